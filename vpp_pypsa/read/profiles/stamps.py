"""The columns that say when each row is, as one index in the order of the rows."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import (
    DAY_FIRST,
    MONTH_FIRST,
    Moment,
    is_blank,
    read_moment,
    shown,
    split_interval,
)
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.keys import fold
from vpp_pypsa.read.profiles.zones import FURTHEST_HOURS, stated_zones, with_offsets

YEARS = (1900, 2200)  # inside what pandas can hold, with room for any offset
_EXAMPLE = "Write it like 2026-06-01 13:00"
_COUNT = re.compile(r"(?:[a-z_]{1,9} ?)?([+-]?[0-9]{1,19}(?:[.,][0-9]{1,20})?)")
_COMPACT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# From 1973 to 2096 each unit of Unix time has a range of its own.
_UNIX_RANGE = (1e8, 4e9)
_UNIX_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL_RANGE = (20_000, 80_000)  # days from Excel's origin to 1954 and to 2119
_EXCEL_ORIGIN = "1899-12-30"
_MOST_HOURS = 1e6  # pandas holds spans of up to 2.5e6 hours
_HOUR_NAME = re.compile(r"(?:hours?|h|hr|stunde|heure|hora)\b.*|.*[\[(]h[\])]")
_MINUTE_NAME = re.compile(r"minutes?|.*[\[(]min[\])]")

_END_NAME = re.compile(r"(?<![a-z])(?:bis|to|end|ende|ending|until)(?![a-z])|end(?:time|date|zeit)")
_START_NAME = re.compile(r"(?<![a-z])(?:von|from|ab)(?![a-z])|start|begin|anfang")
# A year of these is read at once; any other spelling is read cell by cell.
_USUAL_FORMATS = tuple(
    f"{date}{time}"
    for date in ("%Y-%m-%d ", "%Y-%m-%dT", "%d.%m.%Y ")
    for time in ("%H:%M", "%H:%M:%S")
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """When each row is."""

    times: pd.Index  # timestamps, times since midnight or plain numbers
    zone: Any = None  # that the file states for timestamps without one
    local_zone: Any = None  # that it states for another column of times
    notes: tuple[str, ...] = ()


def is_end(name: object) -> bool:
    """Whether a column's name says that its times are the ends of periods."""
    return _END_NAME.search(fold(name)) is not None and not is_start(name)


def is_start(name: object) -> bool:
    """Whether a column's name says that its times are the starts of periods."""
    return _START_NAME.search(fold(name)) is not None


def read_stamps(table: Table, dayfirst: bool | None, timezone: Any, unix_zoned: bool) -> Stamps:
    """Read the columns of times. `unix_zoned` says whether Unix time is marked as UTC."""
    if any(is_start(column.name) for column in table.times):
        table = replace(table, times=[column for column in table.times if not is_end(column.name)])
    columns = [_read_column(table, column, unix_zoned) for column in table.times]
    names = [fold(column.name) for column in table.times]
    dated = [place for place, column in enumerate(columns) if _has_dates(column)]
    if not dated:
        return Stamps(_untimed(table, columns, names))
    if len(dated) > 1:  # one whose zone is known comes first
        dated.sort(key=lambda place: not _has_zone(table, columns[place], place))
        if not _has_zone(table, columns[dated[0]], dated[0]):
            dated = _local_first(table, dated, timezone)
    first = columns[dated[0]]
    if isinstance(first, pd.DatetimeIndex):
        _check_years(table, first.year)
        wall = first.tz_localize(None)
    if isinstance(first, pd.DatetimeIndex) and (
        len(columns) == 1 or first.is_unique or (wall != wall.normalize()).any()
    ):
        times, used = first, dated[:1]
        zones = (None, None) if first.tz else stated_zones(table, used, timezone)
    else:
        moments = first if isinstance(first, list) else _moments(table, first)
        moments, used = _with_clock(moments, columns, names, dated[0], table)
        complete = all(moment.offset is not None for moment in moments)
        zones = (None, None) if complete else stated_zones(table, used, timezone)
        if zones[0] is not None:  # ENTSO-E marks only the rows around a change of clocks
            moments = [Moment(m.dates, m.clock, None) if m.offset else m for m in moments]
        times = _resolve(table, moments, table.times[dated[0]], dayfirst)
    notes = [
        f"The column {names[place]!r} of {table.source} is left out: another one gives the times."
        for place, column in enumerate(columns)
        if place not in used and not _is_numbers(column)
    ]
    return Stamps(times, zones[0], zones[1], tuple(notes))


def _local_first(table: Table, dated: list[int], timezone: Any) -> list[int]:
    """Beside a column of local times, other times are in a zone that the file does not state."""
    first = table.times[dated[0]]
    for place in dated[1:]:
        local = table.times[place]
        if "local" in fold(local.name) and not local.equals(first):
            if timezone is None:
                raise InputError(
                    f"The columns {first.name!r} and {local.name!r} of {table.source} differ, and "
                    "no zone is stated, so the times are ambiguous. Pass the local one, such as "
                    "timezone='Europe/Berlin'."
                )
            return [place, *dated]
    return dated


def _has_zone(table: Table, column: Any, place: int) -> bool:
    own = column[0].offset if isinstance(column, list) else column.tz
    return own is not None or stated_zones(table, [place], "UTC")[0] is not None


def _is_numbers(column: Any) -> bool:
    return isinstance(column, pd.Index) and column.dtype.kind in "fi"


def _has_dates(column: Any) -> bool:
    if isinstance(column, list):
        return any(moment.dates for moment in column)
    return isinstance(column, pd.DatetimeIndex)


def _read_column(table: Table, column: pd.Index, zoned: bool) -> pd.Index | list[Moment]:
    if isinstance(column, pd.DatetimeIndex) and not column.hasnans:
        return column
    if (usual := _in_usual_format(column)) is not None:
        return usual
    for row, cell in enumerate(column):
        if is_blank(cell):
            raise InputError(f"The time is empty at {table.place(row)}. {_EXAMPLE}.")
    counts = [_COUNT.fullmatch(fold(cell)) for cell in column]
    texts = [count[1].replace(",", ".") for count in counts if count]
    if len(texts) == len(column):
        return _from_numbers(texts, zoned)
    if len(texts) > len(column) / 2:
        row = counts.index(None)
        raise InputError(
            f"The time {shown(column[row])} at {table.place(row)} is not a number like the others."
        )
    return _moments(table, column)


def _in_usual_format(column: pd.Index) -> pd.DatetimeIndex | None:
    if column.inferred_type != "string":
        return None
    first, end = split_interval(column[0])
    for form in _USUAL_FORMATS:
        try:
            dt.datetime.strptime(first, form)
        except ValueError:
            continue
        starts = column if end is None else [split_interval(cell)[0] for cell in column]
        times = pd.to_datetime(starts, format=form, errors="coerce")
        # pandas would take the word "now" for a time.
        sound = not times.hasnans and not (times != times.floor("min")).any()
        return times if sound else None
    return None


def _moments(table: Table, column: pd.Index) -> list[Moment]:
    moments = []
    for row, cell in enumerate(column):
        moment = read_moment(cell)
        if moment is None:
            raise InputError(f"{shown(cell)} at {table.place(row)} is not a time. {_EXAMPLE}.")
        moments.append(moment)
    return moments


def _from_numbers(texts: list[str], zoned: bool) -> pd.Index:
    """Dates that are written as numbers, or else the numbers themselves."""
    values = np.array(texts, dtype=float)
    whole = bool((values == values.round()).all())
    digits = [text.partition(".")[0] for text in texts]
    form = _COMPACT_FORMATS.get(len(digits[0]))
    if whole and form and all(len(d) == len(digits[0]) and d[:2] in ("19", "20") for d in digits):
        compact = pd.to_datetime(digits, format=form, errors="coerce")
        if not compact.hasnans:
            return compact
    for per_second in _UNIX_UNITS.values():
        seconds = values / per_second
        if _UNIX_RANGE[0] <= seconds.min() and seconds.max() <= _UNIX_RANGE[1]:
            return pd.to_datetime(seconds.round().astype(np.int64), unit="s", utc=zoned)
    if not whole and _EXCEL_RANGE[0] <= values.min() and values.max() <= _EXCEL_RANGE[1]:
        return pd.to_datetime(values, unit="D", origin=_EXCEL_ORIGIN).round("min")
    return pd.Index(values.astype(np.int64) if whole and abs(values).max() < 1e15 else values)


def _untimed(table: Table, columns: list[Any], names: list[str]) -> pd.Index:
    """Times of day if there are any, else the last column that numbers the rows."""
    for column in columns:
        if isinstance(column, list):
            clocks = pd.to_timedelta([moment.clock for moment in column])
            # A day that runs past midnight starts again at 00:00.
            wraps = np.diff(clocks.total_seconds(), prepend=0) < -12 * 3600
            forward = len(clocks) > 2 and (np.diff(clocks.total_seconds()) > 0).mean() > 0.5
            return clocks + pd.to_timedelta(wraps.cumsum() * forward, unit="D")
    if not columns:
        return pd.RangeIndex(len(table.cells))
    numbers, name = columns[-1], names[-1]
    unit = "h" if _HOUR_NAME.fullmatch(name) else "min" if _MINUTE_NAME.fullmatch(name) else None
    counts_hours = unit == "h" and numbers.dtype.kind == "i" and 1 in np.abs(np.diff(numbers))
    if unit and not counts_hours and np.abs(numbers).max() < _MOST_HOURS:
        return pd.to_timedelta(numbers, unit=unit)
    return numbers


def _with_clock(
    moments: list[Moment], columns: list[Any], names: list[str], dated: int, table: Table
) -> tuple[list[Moment], list[int]]:
    """Join a column of dates and one of times or hours. Also gives the columns used."""
    if any(moment.clock for moment in moments):
        return moments, [dated]
    for place, column in enumerate(columns):
        if isinstance(column, list) and not _has_dates(column):
            clocks = [(moment.clock, moment.offset) for moment in column]
        elif _is_numbers(column) and _HOUR_NAME.fullmatch(names[place]):
            clocks = [(dt.timedelta(hours=hour), None) for hour in _hours(column, table)]
        else:
            continue
        joined = [Moment(m.dates, *clock) for m, clock in zip(moments, clocks, strict=True)]
        return joined, [dated, place]
    return moments, [dated]


def _hours(column: pd.Index, table: Table) -> list[float]:
    """Hours since midnight, from hours that count from 0 or, as markets do, from 1."""
    low, high = column.min(), column.max()
    if low == 0 and high <= 24:
        return list(column.astype(float))
    if low >= 1 and 24 <= high <= 25:
        return list(column - 1.0)
    raise InputError(
        f"The hours of {table.source} run from {low} to {high}, so it is ambiguous whether hour 1 "
        "starts at 00:00 or at 01:00. Give each period's start, such as 01:00."
    )


def _resolve(
    table: Table, moments: list[Moment], cells: pd.Index, dayfirst: bool | None
) -> pd.DatetimeIndex:
    """Timestamps in the one order of day and month that makes sense of all rows."""
    for row, moment in enumerate(moments):
        if moment.dates is None:
            raise InputError(f"{shown(cells[row])} at {table.place(row)} has no date. {_EXAMPLE}.")
        if (moment.offset is None) != (moments[0].offset is None):
            raise InputError(
                f"{shown(cells[0])} and {shown(cells[row])} ({table.place(row)}) are mixed: only "
                "one states its time zone. Give the zone on every row or on none."
            )
    orders = {True: [DAY_FIRST], False: [MONTH_FIRST], None: [DAY_FIRST, MONTH_FIRST]}[dayfirst]
    dates = [[moment.dates[order] for moment in moments if moment.dates] for order in orders]
    readings = [_stamps(table, reading, moments) for reading in dates if None not in reading]
    if not readings:
        row = max(reading.index(None) for reading in dates)
        order = "the other rows" if dayfirst is None else f"dayfirst={dayfirst}"
        raise InputError(
            f"{shown(cells[row])} at {table.place(row)} does not have its day and month in the "
            f"order of {order}. {_EXAMPLE}."
        )
    # Read the wrong way round, the step from one day to the next becomes a month.
    readings.sort(key=lambda stamps: stamps.max() - stamps.min())
    best, other = readings[0], readings[-1]
    if not best.equals(other) and other.max() - other.min() == best.max() - best.min():
        row = int(np.argmax(best != other))
        raise InputError(
            f"The date {shown(cells[row])} at {table.place(row)} is ambiguous: it may be "
            f"{best[row]:%d %B %Y} or {other[row]:%d %B %Y}. Write dates like "
            f"{best[row]:%Y-%m-%d}, or pass dayfirst=True or dayfirst=False."
        )
    return best


def _stamps(table: Table, dates: list[Any], moments: list[Moment]) -> pd.DatetimeIndex:
    _check_years(table, [date.year for date in dates])
    clocks = pd.to_timedelta([moment.clock or dt.timedelta() for moment in moments])
    wall = pd.DatetimeIndex(dates) + clocks
    offsets = [moment.offset for moment in moments if moment.offset is not None]
    if any(abs(offset) > dt.timedelta(hours=FURTHEST_HOURS) for offset in offsets):
        raise InputError(f"A time in {table.source} is over 15 hours off UTC, as no zone is.")
    return with_offsets(wall, pd.to_timedelta(offsets)) if offsets else wall


def _check_years(table: Table, years: Any) -> None:
    years = np.asarray(years)
    for row in np.flatnonzero((years < YEARS[0]) | (years > YEARS[1])):
        raise InputError(
            f"The year {years[row]} at {table.place(int(row))} is outside the years {YEARS[0]} to "
            f"{YEARS[1]}. {_EXAMPLE}."
        )
