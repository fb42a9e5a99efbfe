"""Files of profiles: finding the table among titles, units, footers and empty rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.dates import is_blank, is_time, shown
from vpp_pypsa.read.files.numbers import Spelling, is_number
from vpp_pypsa.read.files.remarks import as_remark
from vpp_pypsa.read.files.rows import HEAD_ROWS, Row, Sheet, as_grid, open_sheets
from vpp_pypsa.read.files.table import Table, from_cells, is_key, is_long
from vpp_pypsa.read.files.units import read_unit
from vpp_pypsa.read.keys import KEY_FORM, fold

_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|summe|gesamt|mean|average|min|max)(?:imum|s)?\b.*")
_SHEET_OF_ONE_COLUMN = re.compile(r"([a-z_0-9]+)\.([a-z]+_[a-z_]+|scaling)")


def read_tables(path: PathLike, what: str, counted_as: str) -> tuple[list[Table], list[str]]:
    """The table of a CSV file or those of a workbook's sheets, and notes on sheets left out."""
    with open_sheets(path, what, _fit) as sheets:
        keyed = [s for s in sheets if _header(_named(s.title, s.head))[1]] or sheets[:1]
        rows = [
            _named(s.title, s.rows("rows" if _long_header(s.head) is not None else counted_as))
            for s in keyed
        ]
    others = [sheet.title for sheet in sheets if sheet not in keyed]
    notes = [f"Sheet {title!r} of {path} has no keys and is left out." for title in others]
    return list(map(_table, keyed, rows)), notes


def _named(title: str, rows: list[Row]) -> list[Row]:
    """Complete the header of a sheet such as `load.p_mw`, whose columns are just elements."""
    parts = _SHEET_OF_ONE_COLUMN.fullmatch(fold(title))
    if not parts or _header(rows)[1]:
        return rows
    line, (time, *elements) = rows[0]
    keys = [None if is_blank(name) else f"{parts[1]}.{name}.{parts[2]}" for name in elements]
    return [(line, [time, *keys]), *rows[1:]]


def _fit(rows: list[Row]) -> tuple[int, int]:
    """How well a delimiter splits a text: the keys found, then the rows as wide as the header."""
    place, keys = _header(rows)
    width = len(rows[place][1])
    return keys, sum(len(cells) == width > 1 for _, cells in rows[place + 1 :])


def _long_header(rows: list[Row]) -> int | None:
    """The place of the header of a table that has a row for each time and element."""
    head = [cells for _, cells in rows[:HEAD_ROWS]]
    above = found = None
    for place, cells in enumerate(head):
        if _is_comment(cells) or (not any(map(is_key, cells)) and found is not None):
            continue
        if any(map(is_data, cells)):
            if found is None and above is not None and is_long(head[above], cells):
                found = above
        elif any(map(is_key, cells)):
            return None  # a header of keys, below a preamble such as "Name,North"
        elif not any(map(read_unit, cells)) and sum(not is_blank(cell) for cell in cells) > 2:
            above = place
    return found


def _header(rows: list[Row]) -> tuple[int, int]:
    """The header's place and its number of keys. Without keys it is the widest row of words."""
    if (long := _long_header(rows)) is not None:
        return long, 1
    head = [cells for _, cells in rows[:HEAD_ROWS]]
    keys = [0 if _is_comment(cells) else sum(map(is_key, cells)) for cells in head]
    if not any(keys):  # NumPy writes its header as a comment
        keys = [sum(map(is_key, cells)) for cells in head]
    most = max(keys)
    words = {
        place: 0 if not most and any(map(is_data, cells)) else sum(not is_blank(c) for c in cells)
        for place, cells in enumerate(head)
        if keys[place] == most
    }
    # A title comes before the header, so the last of equals wins, unless it is a mere repeat.
    best = max(reversed(words), key=words.__getitem__)
    return (head.index(head[best]) if words[best] else 0), most


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ")


def is_data(cell: object) -> bool:
    """Whether a cell is a number or a time."""
    return is_number(cell) or is_time(cell)


def _table(sheet: Sheet, rows: list[Row]) -> Table:
    source, long = sheet.source, _long_header(rows) is not None
    place, keys = _header(rows)
    names = rows[place][1]
    if keys == 1 and not long and len({str(c[0]) for _, c in rows if is_key(c[0])}) > 2:
        raise InputError(
            f"{source} has its keys down a column. Give one column a key and one row a period."
        )
    if not keys and any(map(is_data, names)):
        raise InputError(
            f"{source} has no header. Put a row above the values that names each column; "
            f"a profile's name is {KEY_FORM}."
        )
    table = below_header(sheet, rows, place)
    spacing = np.diff(table.lines or ())
    if not table.times and not long and len(set(spacing)) > 1:
        raise InputError(
            f"The empty row or remark after {table.place(int(spacing.argmax()))} is ambiguous: "
            "without times it may be a missing period. Delete it, or add a column of times."
        )
    return replace(table, spelling=Spelling.of(table.cells, table.delimiter))


def below_header(
    sheet: Sheet, rows: list[Row], place: int, names: list[Any] | None = None
) -> Table:
    """The table whose header is `rows[place]`, with other `names` if they are given."""
    source, header = sheet.source, rows[place][1]
    body, units, others = _body(rows[place + 1 :], header)
    if not body:
        raise InputError(f"{source} has no rows below its header. Add one row a period.")
    names = names or header
    if is_key(names[0]) and is_time(body[0][1][0]) and len(body[0][1]) > len(names):
        names = ["", *names]  # R gives the column of times no place in the header
    grid = as_grid(body, names, sheet)
    named = max((k for k, name in enumerate(names) if not is_blank(name)), default=0) + 1
    if sheet.delimiter and len(body[-1][1]) < named and is_key(names[named - 1]):
        line, cells = body[-1]
        raise InputError(
            f"{source} looks cut off: its last line ({line}, {shown(cells[0])}) has no value for "
            f"{names[len(cells)].strip() or 'a column'}. Complete it, or save the file again."
        )
    notes = [
        f"Row {line} of {source} ({shown(_first(cells))}) is no period and is left out."
        for line, cells in others
    ]
    table = from_cells(source, names + [None] * (grid.shape[1] - len(names)), grid, units=units)
    remarks = [as_remark(cells, sheet.delimiter) for _, cells in [*rows[:place], *others]]
    return replace(
        table,
        lines=[line for line, _ in body],
        delimiter=sheet.delimiter,
        notes=(*notes, *table.notes),
        remarks=(*remarks, *table.remarks),
    )


def _first(cells: list[Any]) -> Any:
    return next(cell for cell in cells if not is_blank(cell))


def _body(rows: list[Row], names: list[Any]) -> tuple[list[Row], list[Any], list[Row]]:
    """The rows that are periods, the row of units, and the other rows."""
    body: list[Row] = []
    units: list[Any] = []
    others: list[Row] = []
    for row in rows:
        cells = row[1]
        if cells == names:
            continue
        first = _first(cells)
        if not isinstance(first, str) or first[0].isdigit():
            body.append(row)
            continue
        label, wordy = fold(first), not any(map(is_data, cells))
        comment = label.startswith("#") and not re.fullmatch(r"#\S+[!?a]|#{3,}", label)  # not #N/A
        if wordy and not comment and not body and not units and any(map(read_unit, cells)):
            units = cells
        elif (
            comment
            or (_SUMMARY.fullmatch(label) and not any(map(is_time, cells)))
            or (wordy and not _stands_for_values(names, cells))
        ):
            others.append(row)
        else:
            body.append(row)
    return body, units, others


def _stands_for_values(names: list[Any], cells: list[Any]) -> bool:
    """Whether a row of words may be a period whose values are missing, as in `n/a;n/a`."""
    first = str(_first(cells)).strip()
    return first[0].isdigit() or (is_key(names[0]) and " " not in first)
