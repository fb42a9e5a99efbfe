"""Long tables, with a row for each time and element, as one table for each key."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, shown
from vpp_pypsa.read.files.numbers import is_amount, is_gap
from vpp_pypsa.read.files.table import (
    COLUMN_NAME,
    ELEMENT_NAME,
    TABLE_NAME,
    UNIT_NAME,
    Table,
    is_key,
    is_long,
)
from vpp_pypsa.read.files.units import split_key, unit_in_name
from vpp_pypsa.read.keys import KEY_FORM, Keys, fold
from vpp_pypsa.read.profiles.shapes import shape_key
from vpp_pypsa.read.words import listing

_FORMS = "Give the columns time, key and value, or time, element and p_mw"


def is_long_table(table: Table) -> bool:
    """Whether a table has a row for each time and element."""
    return len(table.cells) > 0 and is_long(table.names, table.cells[0])


def split_long(table: Table, keys: Keys | None) -> list[Table]:
    """One table for each key. None is filled out to the times of another, so size stays linear."""
    element = _element_column(table)
    kind, column, unit = (named(table, p, element) for p in (TABLE_NAME, COLUMN_NAME, UNIT_NAME))
    others = [c for c in range(len(table.names)) if c not in (element, kind, column, unit)]
    values = [c for c in others if any(map(is_amount, table.cells[:, c]))]
    keyed = column is not None or is_key(table.cells[0, element])
    if not values or (keyed and len(values) > 1):
        found = listing(shown(table.names[c]) for c in values) or "none"
        raise InputError(
            f"With a row for each time and element, there should be one column of values in "
            f"{table.source}. Found: {found}. {_FORMS}."
        )
    notes = [
        f"The column {shown(table.names[c])} of {table.source} is left out."
        for c in others
        if c not in values
    ]
    table = replace(table, notes=(*table.notes, *notes))
    parts = []
    for rows in groups(table, [c for c in (kind, element, column) if c is not None]):
        cells = table.cells[rows[0]]
        owner = _label(table, rows[0], element)
        if kind is not None and keys is not None and keys.has_table(cells[kind]):
            owner = f"{cells[kind]}.{owner.removeprefix(f'{cells[kind]}.')}"
        elif keys is not None and not is_key(owner):
            owner = keys.with_table(owner, table.place(rows[0]))
        if column is not None:
            owner = f"{owner}.{_label(table, rows[0], column)}"
        for value in values:
            if keyed or not all(map(is_gap, table.cells[rows, value])):
                parts.append(_part(table, rows, value, unit, owner, keyed, keys))
    return parts


def _part(
    table: Table,
    rows: Ints,
    value: int,
    unit: int | None,
    owner: str,
    keyed: bool,
    keys: Keys | None,
) -> Table:
    heading = str(table.names[value]).strip()
    key = owner if keyed else f"{owner}.{heading}"
    if keys is not None and shape_key(keys, split_key(key)[0]) is None:
        keys.resolve(split_key(key)[0])  # before a table is built for each of a million typos
    part = one_column(table, rows, value, unit)
    stated = unit_in_name(heading) if keyed else None
    symbol = part.units.get(table.names[value]) or (stated and stated.symbol)
    # A remark on the column of values speaks of this key.
    remarks = tuple(
        re.sub(rf"\b{re.escape(heading)}\b", "", r) if keyed else r for r in part.remarks
    )
    return replace(part, names=[key], units={key: symbol}, remarks=remarks, key=key)


def _label(table: Table, row: int, column: int) -> str:
    cell = table.cells[row, column]
    if is_blank(cell):
        raise InputError(
            f"The {shown(table.names[column])} is empty at {table.place(row)}. Fill it in: a key "
            f"is {KEY_FORM}."
        )
    return str(cell).strip().removesuffix(".0" if isinstance(cell, float) else "")


def _element_column(table: Table) -> int:
    """The column that holds keys or elements, or else the one that is named so."""
    for column, cell in enumerate(table.cells[0]):
        if is_long((), [cell]):
            return column
    found = [c for c, name in enumerate(table.names) if ELEMENT_NAME.fullmatch(fold(name))]
    return min(found, key=lambda column: fold(table.names[column]) == "name")


def named(table: Table, pattern: re.Pattern[str], but: int | None = None) -> int | None:
    """The first column whose name fits a pattern."""
    fits = (c for c, name in enumerate(table.names) if c != but and pattern.fullmatch(fold(name)))
    return next(fits, None)


def is_counter(times: pd.Index) -> bool:
    """Whether a column numbers the rows of a long table, and so is no time."""
    return str(times[0]).isdigit() and times.is_unique


def groups(table: Table, columns: list[int]) -> Iterator[Ints]:
    """The rows that agree in `columns`, each in the order in which the file first has its times."""
    group = _codes([table.cells[:, column] for column in columns], len(table.cells))
    times = [t for t in table.times if not is_counter(t)]
    order = np.lexsort((_codes(times, len(group)), group))
    yield from np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _codes(columns: list[Any], count: int) -> Ints:
    codes = np.zeros(count, dtype=np.int64)
    for cells in columns:
        own, found = pd.factorize(cells, use_na_sentinel=False)
        # Cells that differ only in their spaces are the same.
        own = pd.factorize(np.array([" ".join(str(cell).split()) for cell in found], object))[0][
            own
        ]
        codes = pd.factorize(codes * (count + 1) + own)[0]
    return codes


def one_column(table: Table, rows: Ints, column: int, unit: int | None) -> Table:
    """Some rows of one column, with what a column of units says of them."""
    part = table.take(rows, [column])
    if len(rows) < len(table.cells):
        kept = [own for own, t in zip(part.times, table.times, strict=True) if not is_counter(t)]
        part = replace(part, times=kept)
    if unit is None:
        return part
    cells = table.cells[rows, unit]
    symbols = {str(cell).strip() for cell in cells if not is_blank(cell)}
    if len(symbols) <= 1:
        return replace(
            part, units=part.units | dict.fromkeys(part.names if symbols else (), *symbols)
        )
    pairs = zip(part.cells[:, 0], cells, strict=True)
    texts = [value if is_gap(value) or is_blank(u) else f"{value} {u}" for value, u in pairs]
    return replace(part, cells=np.array(texts, dtype=object)[:, None])
