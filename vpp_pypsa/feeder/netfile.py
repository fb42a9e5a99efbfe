"""Loading a pandapower net from a file, without running any code that the file names."""

import json
import re
import warnings
from ast import literal_eval
from typing import Any

import pandapower as pp
import pandas as pd
from pandapower.io_utils import from_dict_of_dfs

from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder import netjson
from vpp_pypsa.feeder.filetypes import decode, is_workbook, read_bytes, workbook
from vpp_pypsa.feeder.limits import check_size
from vpp_pypsa.files import PathLike

EXCEL_CELL_LIMIT = 32_767  # characters; a longer text is cut off when it is saved
# pandapower would pass these columns of a workbook to its own decoder.
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")
_WRITERS = "Give a file that pandapower.to_json or pandapower.to_excel wrote"


def load_net(path: PathLike) -> pp.pandapowerNet:
    """Load a net from pandapower's JSON or Excel format. Pickles are refused."""
    data, source = read_bytes(path, "a pandapower net"), str(path)
    content = _sheets(data, source) if is_workbook(data) else decode(data, source)
    try:
        with warnings.catch_warnings():
            # What pandapower's converters and pandas have to tell each other is not for the user.
            warnings.simplefilter("ignore")
            net = _from_json(content) if isinstance(content, str) else _from_sheets(content)
            _check_version(net)
            check_size(len(net.bus), "buses", "it")
            pp.convert_format(net)
    except InputError as error:
        raise InputError(f"Cannot load a net from {source}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # damage can surface as any error of pandas or pandapower
        raise InputError(
            f"Cannot load a net from {source}: it is damaged ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again with pandapower."
        ) from error
    return net


def _from_json(text: str) -> pp.pandapowerNet:
    if not text.lstrip().startswith(("{", "[")):
        raise InputError(f"it is neither JSON nor a workbook. {_WRITERS}, without encryption")
    try:
        net = netjson.loads(text)
    except json.JSONDecodeError as error:
        if error.doc is not text:
            raise
        ended = error.pos >= len(text.rstrip()) - len("-Infinity") or "Unterminated" in error.msg
        state = "it is cut off, as its JSON ends early" if ended else "its JSON is damaged"
        raise InputError(
            f"{state} (line {error.lineno}, column {error.colno}). Save or copy it again"
        ) from None
    if not isinstance(net, pp.pandapowerNet):
        stated = net.get("format") if isinstance(net, dict) else None
        kind = f"a file of the kind {stated[:50]!r}" if isinstance(stated, str) else "JSON"
        raise InputError(f"it is {kind}, but no pandapower net. {_WRITERS}")
    return net


def _check_version(net: pp.pandapowerNet) -> None:
    stated, known = net.get("format_version"), pp.__format_version__
    ours, theirs = ([*map(int, re.findall(r"\d+", str(v))[:3])] for v in (known, stated))
    if theirs > ours:
        raise InputError(
            f"its format version {stated} is newer than the {known} that this pandapower reads. "
            "Run pip install --upgrade pandapower"
        )


def _sheets(data: bytes, source: str) -> dict[str, pd.DataFrame]:
    with workbook(data, source) as stream, pd.ExcelFile(stream, engine="openpyxl") as book:
        if not {"bus", "parameters"} <= set(book.sheet_names):
            raise InputError(
                f"{source} is a workbook, but no pandapower net: it lacks the sheets 'bus' and "
                f"'parameters'. {_WRITERS}."
            )
        # pandas fills in every cell up to the last one in use, however far away that is.
        cells = sum((sheet.max_row or 0) * (sheet.max_column or 0) for sheet in book.book)
        check_size(cells, "values", source)
        names = [str(name) for name in book.sheet_names if not str(name).startswith("_")]
        return {name: book.parse(name, index_col=0) for name in names}


def _from_sheets(sheets: dict[str, pd.DataFrame]) -> pp.pandapowerNet:
    decoded = {}
    for name, sheet in sheets.items():
        # An empty row among the elements; every element has at least its index.
        sheets[name] = sheet = sheet[sheet.index.notna() | sheet.notna().any(axis=1)].copy()
        for column in sheet.columns.intersection(_JSON_COLUMNS):
            decoded[name, column] = [_json_cell(cell, name, column) for cell in sheet[column]]
        for cell in sheet.select_dtypes(exclude="number").to_numpy().flat:
            _check_text(cell)
    if "dtypes" in sheets:
        sheets["dtypes"] = _safe_dtypes(sheets)
    bare = {
        name: sheet.drop(columns=list(_JSON_COLUMNS), errors="ignore")
        for name, sheet in sheets.items()
    }
    net = from_dict_of_dfs(bare)
    for (name, column), cells in decoded.items():
        net[name][column] = pd.Series(cells, index=net[name].index, dtype=object)
    if "points" in net.pwl_cost:
        net.pwl_cost["points"] = [_points(*row) for row in net.pwl_cost["points"].items()]
    return net


def _json_cell(cell: Any, sheet: str, column: str) -> Any:
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    if len(cell) < EXCEL_CELL_LIMIT:
        return netjson.loads(cell)
    if column == "geo":
        return None
    raise InputError(
        f"a cell of {sheet}.{column} was cut off at Excel's {EXCEL_CELL_LIMIT:,} characters. "
        "Save the net with pandapower.to_json"
    )


def _check_text(cell: Any) -> None:
    """Refuse an unknown class in any cell, in case a later pandapower decodes more columns."""
    if isinstance(cell, str) and cell.lstrip().startswith(("{", "[")):
        try:
            netjson.loads(cell)
        except json.JSONDecodeError:
            return


def _safe_dtypes(sheets: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The stated types, but for bool where it would turn an empty cell or a word into True."""
    dtypes, keep = sheets["dtypes"], []
    for name, column, dtype in dtypes[["element", "column", "dtype"]].to_numpy():
        netjson.check_dtype(dtype)
        cells = sheets[name].get(column) if name in sheets else None
        keep.append(dtype != "bool" or cells is None or bool(cells.isin([0, 1]).all()))
    return dtypes[keep]


def _points(index: int, cell: Any) -> Any:
    """The pieces of a cost, which a workbook holds as the text of a Python list."""
    try:
        text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell) if isinstance(cell, str) else None
        return cell if text is None else literal_eval(text.strip())
    except (ValueError, SyntaxError):
        raise InputError(
            f"pwl_cost.{index}.points is {cell[:60]!r}. Write it like [[0, 1, 45], [1, 2, 65]]"
        ) from None
