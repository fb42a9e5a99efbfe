"""Raw exports, whose columns are no keys: finding the header from where the periods begin."""

import calendar
import datetime as dt
import re
from collections import Counter
from dataclasses import replace
from itertools import accumulate
from typing import Any

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, is_time
from vpp_pypsa.read.files.numbers import is_number
from vpp_pypsa.read.files.remarks import as_remark
from vpp_pypsa.read.files.rows import Row, Sheet
from vpp_pypsa.read.files.sheets import below_header, is_data
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.files.units import read_unit

_MOST_HEADER_ROWS = 3
_LOOKED_AT = 12  # the times are among this many columns
_EXCEL_MIDNIGHT = dt.datetime(1900, 1, 1)  # how a sheet's 24:00 is read


def count_periods(head: list[Row]) -> int:
    """How many rows look like the periods of one table."""
    return _periods(head)[1]


def fit(head: list[Row]) -> tuple[bool, int, bool]:
    """How well a delimiter splits a text: whether a header spans the periods, then their number."""
    first, count = _periods(head)
    widest = max(
        (len(cells) for _, cells in head[max(first - _MOST_HEADER_ROWS, 0) : first]), default=0
    )
    return count > 0 and all(map(is_blank, head[first][1][widest:])), count, len(head[first][1]) > 1


def read_export(sheet: Sheet, rows: list[Row]) -> Table:
    """The table of a sheet whose `head` has periods."""
    first, _ = _periods(sheet.head)
    named = [place for place in range(first) if _may_be_header(rows[place][1], rows[first][1])]
    if not named:
        raise InputError(
            f"{sheet.source} has no header. Put a row above the values that names each column."
        )
    place = named[-1]
    if place - 1 in named and _is_units(rows[place][1]):
        place -= 1
    if sum(map(is_time, rows[place][1])) > 1 and not _is_months(rows[place][1]):
        raise InputError(
            f"{sheet.source} has its times across the columns. Give one row a period instead."
        )
    for _, cells in rows[first:]:
        if isinstance(cells[0], dt.datetime) and cells[0] <= _EXCEL_MIDNIGHT:
            cells[0] = "24:00"
    table = below_header(sheet, rows, place, _stacked([cells for _, cells in rows[: place + 1]]))
    # BDEW puts the unit of all columns above the times.
    corner = [as_remark(rows[place][1][:1], None)] if read_unit(rows[place][1][0]) else []
    return replace(table, remarks=(*table.remarks, *corner))


def _periods(head: list[Row]) -> tuple[int, int]:
    """The place of the first period, and the number of rows that are laid out like it."""
    layouts = [_layout(cells) for _, cells in head]
    counts = Counter(layout for layout in reversed(layouts) if layout is not None)
    if not counts:
        return 0, 0
    layout, count = counts.most_common(1)[0]
    return layouts.index(layout), count


def _layout(cells: list[Any]) -> int | None:
    """The column in which a row's times begin; -1 for a row of numbers, None for any other."""
    filled = [cell for cell in cells[:_LOOKED_AT] if not is_blank(cell)]
    if not filled or str(filled[0]).startswith("#"):
        return None
    timed = next((place for place, cell in enumerate(cells[:_LOOKED_AT]) if is_time(cell)), None)
    if timed is not None:
        return timed if len(cells) > 1 or not isinstance(filled[0], str) else None
    return -1 if is_number(filled[0]) else None


def _may_be_header(cells: list[Any], period: list[Any]) -> bool:
    filled = sum(not is_blank(cell) for cell in cells)
    comment = re.match("#[ #]", str(cells[0])) and len(cells) != len(period)
    return not comment and (filled > 1 or len(cells) == len(period) or not is_data(cells[0]))


def _is_units(cells: list[Any]) -> bool:
    """Whether a row holds units, and not names with one unit in the corner."""
    return any(read_unit(cell) or re.fullmatch(r"\[.*\]|\S+/\S+", str(cell)) for cell in cells[1:])


def _is_months(cells: list[Any]) -> bool:
    return all(isinstance(cell, dt.datetime) for cell in cells if is_time(cell))


def _stacked(rows: list[list[Any]]) -> list[Any]:
    """The last row's names, with those of the rows above it for as long as they repeat."""
    names = [_text(cell) for cell in rows[-1]]
    for above in rows[-2 : -_MOST_HEADER_ROWS - 1 : -1]:
        filled = list(filter(None, names))
        if len(set(filled)) == len(filled) or sum(not is_blank(cell) for cell in above[1:]) < 2:
            break
        # A merged cell holds its text only in its first column.
        texts = [_text(cell) for cell in above[1:]] + [""] * len(names)
        groups = accumulate(texts, lambda left, text: text or left, initial="")
        names = [
            name and f"{group} {name}".strip() for group, name in zip(groups, names, strict=False)
        ]
    return names


def _text(cell: object) -> str:
    if isinstance(cell, dt.datetime):
        return calendar.month_name[cell.month]  # BDEW's months are dates, shown as names
    return "" if is_blank(cell) else " ".join(str(cell).split())
