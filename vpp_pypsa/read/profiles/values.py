"""A table's cells as finite numbers in pandapower's units."""

from collections.abc import Sequence

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, shown
from vpp_pypsa.read.files.numbers import is_gap, read_numbers
from vpp_pypsa.read.files.remarks import statements, units_in
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.files.units import MVAR, MW, Unit, divisor, read_unit, split_key, unit_of_key
from vpp_pypsa.read.keys import fold
from vpp_pypsa.read.profiles.timeline import HOUR, Timeline, spoken
from vpp_pypsa.read.words import listing

LARGEST = 1e9  # pandapower's stand-in for "no limit"; beyond it squares lose all accuracy


def in_mega(unit: Unit | None) -> Unit | None:
    """MW or Mvar for a power or an energy; nothing for any other unit."""
    return {"w": MW, "var": MVAR}.get(unit.power) if unit else None


def stated_units(table: Table, keys: Sequence[str], notes: list[str]) -> list[Unit | None]:
    """The unit that a table states for each of its `keys`: at the column, or else in a remark."""
    columns = [key.rpartition(".")[2] for key in keys]
    said = statements(table.remarks, [*table.names, *dict.fromkeys(columns)], units_in)
    units = []
    for name, key, column in zip(table.names, keys, columns, strict=True):
        unit, wanted = split_key(name)[1] or read_unit(table.units.get(name)), unit_of_key(key)
        if unit is None and wanted and in_mega(wanted) and (said.by_name or said.general):
            own = said.by_name.get(fold(name)) or said.by_name.get(column)
            unit = _remarked(own or said.general, wanted, f"{key} in {table.source}")
            if unit not in (None, wanted):
                notes.append(f"A remark in {table.source} says {unit.symbol}, which is converted.")
        units.append(unit)
    return units


def _remarked(units: list[Unit], wanted: Unit, what: str) -> Unit | None:
    fitting = [unit for unit in units if unit.base == wanted.base]
    fitting = fitting or [unit for unit in units if unit.power == wanted.base]
    if len(fitting) == 1:
        return fitting[0]
    if not fitting and all(unit.parts == 1 for unit in units):
        return None
    raise InputError(
        f"The unit of {what} is ambiguous: the remarks speak of "
        f"{listing(unit.symbol for unit in units)}. Write its unit after its name in the header, "
        f"such as [{wanted.symbol}] or [k{wanted.symbol[1:]}]."
    )


def read_values(
    table: Table,
    timeline: Timeline,
    labels: Sequence[str],
    units: Sequence[tuple[Unit | None, Unit | None]],
    *,
    periods: Ints | None = None,
    gaps: bool = False,
    gap_advice: str = "Fill it in",
) -> Floats:
    """The values (periods, columns). `units` are the stated and the wanted one of each column.

    `periods` picks some of the timeline's, and `gaps` lets a value be NaN.
    """
    periods = np.arange(len(timeline.rows)) if periods is None else periods
    rows, hours = timeline.rows[periods], timeline.period / HOUR

    def where(row: int) -> str:
        place = table.source if table.lines is None else table.place(rows[row])
        return f"{spoken(timeline.labels[periods[row]])} ({place})"

    def by(column: int, stated: Unit | None) -> float:
        wanted = units[column][1]
        what = f"{labels[column]} in {table.source}"
        return divisor(stated, wanted, hours, what) if stated and wanted else 1.0

    cells = table.cells[rows]
    numbers, with_unit = read_numbers(cells, labels, where, table.spelling)
    values = numbers / [by(column, stated) for column, (stated, _) in enumerate(units)]
    for (column, unit), own in with_unit.items():
        known = units[column][1] is not None or unit == units[column][0]
        values[own, column] = numbers[own, column] / by(column, unit) if known else np.nan
    wrong = ~(np.abs(values) <= LARGEST)
    if gaps:
        wrong[wrong] = [not is_gap(cell) for cell in cells[wrong]]
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        cell, count = cells[row, column], np.count_nonzero(wrong) - 1
        if is_blank(cell):
            fault = f"is empty. {gap_advice}: a gap is never filled for you"
        elif np.isnan(values[row, column]):
            advice = gap_advice if is_gap(cell) else "Write one, such as 0.25"
            fault = f"is {shown(cell)}, which is not a number. {advice}"
        else:
            fault = f"is {shown(cell)}. Give a finite number between -{LARGEST:g} and {LARGEST:g}"
        more = f" The same goes for {count} more of the cells." if count else ""
        raise InputError(f"{labels[column]} at {where(row)} {fault}.{more}")
    return values
