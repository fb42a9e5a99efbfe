"""pandapower's Excel format, also after someone has edited it by hand."""

import contextlib
import json
import re
from ast import literal_eval
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files import netjson
from vpp_pypsa.read.files.filetypes import workbook
from vpp_pypsa.read.keys import identifier
from vpp_pypsa.read.limits import check_size

CELL_LIMIT = 32_767  # characters; Excel cuts off a longer text
HEAD_ROWS = 20  # a table's header is among this many filled rows
# pandapower would pass these columns to its own decoder.
_JSON_COLUMNS = ["object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo"]
_NUMBER = re.compile(r" *[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)? *")
# Sheets that no power flow reads, and that a bid has no use for.
_UNUSED = re.compile(
    r"_.*|res_.*|.*_profiles|line_geodata|measurement|group|protection|output_writer"
)
_SETTINGS = ("parameters", "user_pf_options", "dtypes")
_FLAGS = {"true": True, "false": False}


def read_sheets(data: bytes, source: str) -> dict[str, pd.DataFrame]:
    """Each sheet's cells, with no row taken as its header yet."""
    with workbook(data, source) as stream, pd.ExcelFile(stream, engine="openpyxl") as book:
        if not {"bus", "parameters"} <= set(map(identifier, book.sheet_names)):
            raise InputError(
                f"{source} is a workbook, but no pandapower net: it lacks the sheets 'bus' and "
                "'parameters'. Give a file that pandapower.to_json or pandapower.to_excel wrote."
            )
        names = [str(name) for name in book.sheet_names if not _UNUSED.fullmatch(identifier(name))]
        # pandas fills in every cell up to the last one in use, however far away that is.
        sheets = [book.book[name] for name in names]
        check_size(sum((s.max_row or 0) * (s.max_column or 0) for s in sheets), "values", source)
        return {name: book.parse(name, header=None, dtype=object) for name in names}


def build_net(cells: dict[str, pd.DataFrame]) -> pp.pandapowerNet:
    """The net in a workbook's sheets."""
    net = pp.create_empty_network()
    sheets, extras, decoded = {}, {}, {}
    for title, sheet in cells.items():
        name = identifier(title)
        if sheet.isna().all(axis=None):
            continue
        is_table = isinstance(net.get(name), pd.DataFrame)
        if not is_table and name not in _SETTINGS and not name.endswith("characteristic"):
            if name not in net:
                extras[name] = _framed(sheet.dropna(how="all"))
            continue
        if name in sheets:
            raise InputError(f"it has two sheets for the table {name!r}. Keep one")
        sheet = (
            _elements(name, sheet, net[name].columns)
            if is_table
            else _framed(sheet.dropna(how="all"))
        )
        for column in sheet.columns.intersection(_JSON_COLUMNS):
            decoded[name, column] = [_json_cell(cell, name, column) for cell in sheet.pop(column)]
        for cell in sheet.select_dtypes(exclude="number").to_numpy().flat:
            _check_text(cell)
        sheets[name] = sheet
    if list(sheets.get("parameters", ())) == ["parameter"]:  # pandapower 1 has one in each row
        sheets["parameters"] = sheets["parameters"].T.reset_index(drop=True)
    if {"element", "column", "dtype"} <= set(dtypes := sheets.pop("dtypes", ())):
        sheets["dtypes"] = _safe_dtypes(dtypes, sheets | extras)
    _add_extras(net, extras)
    net = from_dict_of_dfs(sheets, net)
    for (name, column), values in decoded.items():
        net[name][column] = pd.Series(values, index=net[name].index, dtype=object)
    if "points" in net.pwl_cost and len(net.pwl_cost):
        net.pwl_cost["points"] = [_points(*row) for row in net.pwl_cost["points"].items()]
    return net


def _add_extras(net: pp.pandapowerNet, extras: dict[str, pd.DataFrame]) -> None:
    """Add the sheets that a new net has no table for. None of them stops the loading."""
    for name, table in extras.items():
        if name.endswith("_std_types"):
            with contextlib.suppress(Exception):  # each element holds its own copy of its type
                from_dict_of_dfs({name: table.loc[:, ~table.columns.isin(_JSON_COLUMNS)]}, net)
        else:
            net[name] = table


def _framed(cells: pd.DataFrame) -> pd.DataFrame:
    """The first row as the header, and the first column as the index."""
    index, header = (pd.Index(axis.tolist()) for axis in (cells.iloc[1:, 0], cells.iloc[0, 1:]))
    body = cells.iloc[1:, 1:].set_axis(index).set_axis(header, axis=1)
    return body.loc[:, header.notna()].infer_objects()


def _elements(name: str, cells: pd.DataFrame, usual: pd.Index) -> pd.DataFrame:
    """An element table, wherever on its sheet it stands and however its header is spelled."""
    cells = cells.dropna(how="all")
    head = cells.iloc[:HEAD_ROWS].map(identifier, na_action="ignore")
    known = head.isin(usual.tolist()).to_numpy()
    top = int(known.sum(axis=1).argmax())
    filled = cells.iloc[top:].notna().any().to_numpy()
    # The index has no name, so above an empty table its column is empty too.
    left = min(int(filled.argmax()), int(head.iloc[top].notna().argmax()) - 1)
    if not known[top].any() or known[top, max(left, 0)]:
        raise InputError(
            f"its sheet {name!r} needs the index in its first column, and then a header with "
            f"columns such as {', '.join(usual[:3])}"
        )
    cells = cells.iloc[top:, max(left, 0) :].copy()
    cells.iloc[0] = head.iloc[top, max(left, 0) :]
    table = _framed(cells)
    numbered = pd.to_numeric(table.index, errors="coerce") % 1 == 0
    if not numbered.all():
        raise InputError(
            f"row {cells.index[1 + np.argmin(numbered)] + 1} of its sheet {name!r} has no whole "
            "number in the first column. Give each element an index, and delete all other rows"
        )
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"its sheet {name!r} has the column {twice!r} twice. Keep one")
    for column in table.select_dtypes(object).columns.difference(["name", *_JSON_COLUMNS]):
        table[column] = table[column].map(_from_text)
    return table


def _from_text(cell: Any) -> Any:
    """A flag or a number that was typed into a cell formatted as text."""
    if not isinstance(cell, str):
        return cell
    return float(cell) if _NUMBER.fullmatch(cell) else _FLAGS.get(identifier(cell), cell)


def _json_cell(cell: Any, sheet: str, column: str) -> Any:
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    if column == "geo":
        with contextlib.suppress(json.JSONDecodeError):
            return netjson.loads(cell)
        return None
    if len(cell) < CELL_LIMIT:
        return netjson.loads(cell)
    raise InputError(
        f"a cell of {sheet}.{column} was cut off at Excel's {CELL_LIMIT:,} characters. "
        "Save the net with pandapower.to_json"
    )


def _check_text(cell: Any) -> None:
    """Refuse an unknown class in any cell, in case a later pandapower decodes more columns."""
    if isinstance(cell, str) and cell.lstrip().startswith(("{", "[")):
        try:
            netjson.loads(cell)
        except json.JSONDecodeError:
            return


def _safe_dtypes(dtypes: pd.DataFrame, sheets: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The stated types that the cells still have.

    As bool, an empty cell or the word "no" would become True, and as an integer 2.5 would become
    2. Left as they are, such cells are refused by name if they are read.
    """
    keep = []
    for name, column, dtype in dtypes[["element", "column", "dtype"]].to_numpy():
        cells = None if str(name).endswith("_geodata") else sheets.get(name, {}).get(column)
        if cells is not None:
            netjson.check_dtype(dtype)
        keep.append(cells is not None and _fits(cells, dtype))
    return dtypes[keep]


def _fits(cells: pd.Series, dtype: str) -> bool:
    try:
        return bool((cells.astype(dtype) == cells).where(cells.notna(), dtype != "bool").all())
    except (ValueError, TypeError, OverflowError):
        return False


def _points(index: int, cell: Any) -> Any:
    """The pieces of a cost, which a workbook holds as the text of a Python list."""
    try:
        text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell) if isinstance(cell, str) else None
        return cell if text is None else literal_eval(text.strip())
    except (ValueError, SyntaxError):
        raise InputError(
            f"pwl_cost.{index}.points is {cell[:60]!r}. Write it like [[0, 1, 45], [1, 2, 65]]"
        ) from None
