"""`read_series`: one column of a raw export."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files import exports
from vpp_pypsa.read.files.dates import is_blank, shown
from vpp_pypsa.read.files.numbers import Spelling, is_amount, is_gap, may_be_thousands, unit_after
from vpp_pypsa.read.files.remarks import statements, units_in
from vpp_pypsa.read.files.rows import open_sheets
from vpp_pypsa.read.files.table import UNIT_NAME, Table
from vpp_pypsa.read.files.units import Unit, has_foreign_unit, read_unit, split_key, unit_in_name
from vpp_pypsa.read.keys import fold, nearest
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.profiles import intervals
from vpp_pypsa.read.profiles.long import groups, is_counter, named, one_column
from vpp_pypsa.read.profiles.timeline import Clock, Timeline, read_timeline
from vpp_pypsa.read.profiles.values import in_mega, read_values
from vpp_pypsa.read.profiles.zones import zones_in
from vpp_pypsa.read.words import listing

MOST_LISTED = 40  # columns in a message; BDEW's tables have 36
_LEAST_PERIODS = 6  # of a sheet beside longer ones; a cover has a few dates and numbers too
_GAP_ADVICE = "Fill it in, or pass allow_gaps=True to get NaN there"
_PVGIS_TIME = re.compile(r"(\d{8}:\d\d)\d\d")
_SMARD = {
    ",": re.compile(r"(original|berechnete )auflösung"),
    ".": re.compile(r"(original|calculated) resolution"),
}


def read_series(
    path: PathLike,
    column: str | None = None,
    *,
    unit: str | None = None,
    timezone: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    stamped: str | None = None,
    allow_gaps: bool = False,
) -> pd.Series:
    """Read one column of a CSV file or a workbook, as it was downloaded.

    It reads the exports of renewables.ninja, PVGIS, ENTSO-E and SMARD, BDEW's standard profiles
    and meters' files.

    Parameters
    ----------
    path
        The file.
    column
        The column's name, or words that only its name has. Left out: the only column of numbers.
    unit
        Such as "kW" or "kWh", for a file that states none.
    timezone
        The zone of times that have none. Times in a zone that the file states are converted to it.
    dayfirst
        Whether a date such as 01/06/2026 has the day first, where no other row decides.
    decimal
        The decimal mark, "." or ",", where a number such as 1.234 is ambiguous.
    stamped
        Whether a row's time is the "start" or the "end" of its period, where the file does not say.
    allow_gaps
        Whether a missing value or row gives NaN, and no error. `read_feeder` refuses it only if it
        lies within the snapshots.

    Returns
    -------
    pandas.Series
        By the start of each period. Power, and energy for each interval, are in MW or Mvar; any
        other values are as in the file. `attrs["notes"]` says what was assumed or left out.

    Raises
    ------
    InputError
        If the file is ambiguous or has a gap. With several columns and none named, it lists them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "meter.csv")
    ...     _ = path.write_text("von;bis;Bezug [kWh]\\n01.06.2026 13:00;01.06.2026 13:15;12,5\\n")
    ...     print(read_series(path).to_string())
    2026-06-01 13:00:00    0.05
    """
    given = None if unit is None else read_unit(unit)
    if unit is not None and in_mega(given) is None:
        raise InputError(
            f"unit={unit!r} is not a power or an energy. Give one such as 'kW' or 'kWh'."
        )
    for name, value, allowed in (
        ("decimal", decimal, ".,"),
        ("stamped", stamped, ("start", "end")),
    ):
        if value not in (None, *allowed):
            raise InputError(
                f"{name}={value!r} is not allowed. Give {allowed[0]!r} or {allowed[1]!r}."
            )
    clock = replace(Clock.read(timezone, None, dayfirst), gaps=bool(allow_gaps), export=True)
    choice = _choose(path, column)
    whole, label = choice.table, choice.label
    table = one_column(whole, choice.rows, choice.column, named(whole, UNIT_NAME))
    table = replace(table, spelling=_spelling(whole, table, label, decimal))
    stated = _unit(whole, table, label, given)
    timeline = _timeline(
        table, clock, stamped, is_energy=bool(stated and stated.base != stated.power)
    )
    units = [(stated, in_mega(stated))]
    values = read_values(table, timeline, [label], units, gaps=clock.gaps, gap_advice=_GAP_ADVICE)
    index = timeline.labels.rename(None)
    series = pd.Series(
        values[:, 0], index.as_unit("ns") if index.dtype.kind in "mM" else index, name=label
    )
    if clock.gaps and index.dtype.kind in "mM":
        count = (index[-1] - index[0]) // timeline.period + 1
        check_size(count, "rows", f"{table.source}, with its gaps")
        series = series.reindex(
            index[0] + pd.timedelta_range(0, periods=count, freq=timeline.period)
        )
    result = in_mega(stated) or stated
    series.attrs = {"unit": result and result.symbol, "notes": (*table.notes, *timeline.notes)}
    return series


@dataclass(frozen=True, eq=False)
class _Choice:
    """A series that a file holds."""

    label: str
    table: Table
    column: int
    rows: Ints


def _choose(path: PathLike, column: object) -> _Choice:
    with open_sheets(path, "a series", exports.fit) as sheets:
        filled = [sheet for sheet in sheets if exports.count_periods(sheet.head)]
        most = max((exports.count_periods(sheet.head) for sheet in filled), default=0)
        filled = [s for s in filled if exports.count_periods(s.head) >= min(most, _LEAST_PERIODS)]
        rows = [sheet.rows("rows") for sheet in filled]
    choices = [
        replace(choice, label=f"{sheet.title} {choice.label}") if len(filled) > 1 else choice
        for sheet, own in zip(filled, rows, strict=True)
        for choice in _choices(exports.read_export(sheet, own))
    ]
    if not choices:
        raise InputError(f"{path} has no column of numbers. Give a table with one row a period.")
    found = choices if column is None else _matching(choices, str(column))
    if len(found) == 1:
        return found[0]
    names = listing((repr(choice.label) for choice in found or choices), MOST_LISTED)
    if found:
        fitting = "" if column is None else f" that fit {column!r}"
        raise InputError(
            f"{path} has {len(found)} columns{fitting}: {names}. Name one, such as "
            f"column={found[0].label!r}."
        )
    near = nearest(str(column), [choice.label for choice in choices], 0.6)
    hint = f" The nearest is {near!r}." if near else ""
    raise InputError(f"{path} has no column of numbers {column!r}. It has {names}.{hint}")


def _choices(table: Table) -> list[_Choice]:
    """The columns of numbers; in a long table, once for each of the things that it lists."""
    cells, every = table.cells, np.arange(len(table.cells))
    columns = range(len(table.names))
    numeric = [column for column in columns if any(map(is_amount, cells[:, column]))]
    times = pd.DataFrame(dict(enumerate(table.times))).astype(str)
    repeats = times.loc[:, [not is_counter(t) for t in table.times]]
    parts = [("", every)]
    if repeats.size and repeats.duplicated().mean() > 1 / 3:
        texts = [c for c in columns if c not in numeric and c != named(table, UNIT_NAME)]
        by = [c for c in texts if not any(map(is_blank, cells[:, c])) and len(set(cells[:, c])) > 1]
        for column in by:
            if not repeats.assign(label=cells[:, column]).duplicated().mean() > 1 / 3:
                parts = [(str(cells[rows[0], column]), rows) for rows in groups(table, [column])]
                break
    return [
        _Choice(f"{part} {table.names[column]}".strip(), table, column, rows)
        for part, rows in parts
        for column in numeric
    ]


def _matching(choices: list[_Choice], column: str) -> list[_Choice]:
    """The choices with exactly this name, or else those that come closest to having it."""
    text = fold(column)
    words = set(re.findall(r"\w+", text))
    for fits in (
        lambda label: label == column,
        lambda label: fold(label) == text,
        lambda label: fold(re.split(r"[\[(]", label)[0]) == text,
        lambda label: re.search(rf"(?<!\w){re.escape(text)}(?!\w)", fold(label)),
        lambda label: words <= set(re.findall(r"\w+", fold(label))),
    ):
        if words and (found := [choice for choice in choices if fits(choice.label)]):
            return found
    return []


def _spelling(whole: Table, table: Table, label: str, decimal: str | None) -> Spelling:
    """How the numbers are written, by all columns of the file."""
    names = fold(" ".join(map(str, whole.names)))
    spelling = Spelling.of(whole.cells, whole.delimiter)
    if decimal is None and len(spelling.marks) <= 1:
        # SMARD parts thousands in the way of its language, even where all values are whole.
        smard = [mark for mark, words in _SMARD.items() if words.search(names)]
        decimal = next((mark for mark in smard if spelling.marks <= {mark}), None)
    if decimal is not None:
        return Spelling(frozenset(decimal), grouped=True)
    dotted = any(re.match(r"\d\d?\.\d\d?\.", str(times[0])) for times in table.times)
    if (
        spelling.marks == {"."}
        or spelling.grouped
        or not (spelling.marks or (dotted and spelling.semicolons))
    ):
        return spelling
    cells = table.cells[:, 0]
    doubtful = next((row for row, cell in enumerate(cells) if may_be_thousands(cell)), None)
    if doubtful is not None and Spelling.of(cells, None).marks != {"."}:
        cell = cells[doubtful].strip()
        raise InputError(
            f"{label} at {table.place(doubtful)} is {shown(cell)}, which is ambiguous: it may be "
            f"{cell} or {cell.replace('.', '')}. Pass decimal='.' for the first, or decimal=','."
        )
    return spelling


def _unit(whole: Table, table: Table, label: str, given: Unit | None) -> Unit | None:
    """The unit of a column: in its cells, in its name, below its name, or in a remark."""
    name = str(table.names[0])
    below = table.units.get(table.names[0])
    first = next((cell for cell in table.cells[:, 0] if not is_gap(cell)), None)
    own = unit_after(first) or read_unit(below) or split_key(name)[1]
    foreign = has_foreign_unit(f"{name} [{str(below).strip('[]()')}]")
    own = own or unit_in_name(name) or (None if foreign else unit_in_name(label))
    if own is None and not foreign:
        said = statements(table.remarks, whole.names, units_in)
        units = said.by_name.get(fold(name)) or said.general
        if len(units) > 1 and given not in units:
            raise InputError(
                f"The unit of {label} in {table.source} is ambiguous: the remarks speak of "
                f"{listing(unit.symbol for unit in units)}. Pass the right one as unit=."
            )
        own = given if given in units else next(iter(units), None)
    if given is not None and ((foreign and not own) or own not in (None, given)):
        raise InputError(
            f"unit={given.symbol!r} is for a file that states none, but {table.source} gives "
            f"{label} in {own.symbol if own else 'another unit'}. Leave it out."
        )
    return own or given


def _by_provider(table: Table, clock: Clock) -> tuple[Table, Clock]:
    """Add what PVGIS and ENTSO-E leave unsaid of their times."""
    first = table.times[0]
    if all(isinstance(cell, str) and _PVGIS_TIME.fullmatch(cell) for cell in first):
        # PVGIS is in UTC, and stamps each hour with the minute of its satellite's picture.
        hours = pd.to_datetime(first.str[:-2], format="%Y%m%d:%H", errors="coerce", utc=True)
        if not hours.hasnans and hours.is_unique:
            return replace(table, times=[hours.rename("start")]), clock
    if str(first.name).startswith("mtu") and clock.dayfirst is None:
        clock = replace(clock, dayfirst=True)  # ENTSO-E's market time unit
    zones = [match[0] for match, _ in zones_in(str(first[0])) if "/" in match[0]]
    return replace(table, remarks=(*table.remarks, *zones)), clock


def _timeline(table: Table, clock: Clock, stamped: str | None, is_energy: bool) -> Timeline:
    """The periods by their starts, checked against the ends that the file gives."""
    if table.times:
        table, clock = _by_provider(table, clock)
    stamped = stamped or intervals.what_is_stamped(table)
    table, ends = intervals.without_ends(table)
    lengths = {} if ends is None else intervals.stated_lengths(table, ends)
    period = lengths.get(0) if len(table.cells) == 1 else None
    clock = replace(clock, stamped="start" if ends is not None else stamped, period=period or None)
    timeline = read_timeline(table, clock)
    if is_energy and (
        timeline.labels.dtype.kind not in "mM" or (len(table.cells) == 1 and not period)
    ):
        raise InputError(
            f"{table.source} gives energies, but not how long a period lasts, so their power is "
            "not known. Give each row its start and its end."
        )
    intervals.check_lengths(table, lengths, timeline.period)
    return timeline
