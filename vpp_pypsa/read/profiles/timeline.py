"""The rows' times as evenly spaced snapshots, with the length of a period."""

import datetime as dt
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.numbers import is_gap
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.profiles.intervals import HOUR, as_starts, usual_step
from vpp_pypsa.read.profiles.stamps import read_stamps
from vpp_pypsa.read.profiles.zones import (
    EUROPEAN_ZONES,
    OTHER_ZONES,
    is_even,
    localize,
    read_zone,
    settled,
    zone_of_clock_change,
)

PERIOD_RANGE = (pd.Timedelta(seconds=1), pd.Timedelta(days=7))
# So many rows are a day in steps of 30, 15, 10, 5 or 1 minutes as likely as they are hours.
_ROWS_OF_A_DAY = (46, 48, 50, 92, 96, 100, 144, 288, 1440)
_LATEST_CHANGE = 4  # o'clock; clocks change at night


@dataclass(frozen=True)
class Clock:
    """What the caller says of the times."""

    timezone: Any = None
    period: pd.Timedelta | None = None
    dayfirst: bool | None = None
    gaps: bool = False  # whether rows may be missing, as in a series that is yet to be cut
    stamped: str | None = "start"  # what a row's time marks: "start", "end", or None if not known
    export: bool = False  # whether the file is one that somebody else's program wrote

    @property
    def counted_as(self) -> str:
        """The limit on size that holds for the rows."""
        return "rows" if self.gaps else "periods"

    @classmethod
    def read(cls, timezone: Any, period: Any, dayfirst: Any) -> "Clock":
        """Check the caller's arguments."""
        if not isinstance(dayfirst, bool | np.bool_ | None):
            raise InputError(f"dayfirst={dayfirst!r} is not allowed. Give True, False or None.")
        length = None if period is None else _read_period(period)
        return cls(read_zone(timezone), length, None if dayfirst is None else bool(dayfirst))


@dataclass(frozen=True, eq=False)
class Timeline:
    """When the periods are."""

    snapshots: pd.Index  # timestamps, or integers where no date is known
    rows: Ints  # (periods,) the table's row for each snapshot
    period: pd.Timedelta
    labels: pd.Index  # (periods,) the times as the table has them
    notes: tuple[str, ...]
    zone_guessed: bool = False  # whether only a change of clocks tells the zone


def read_timeline(table: Table, clock: Clock) -> Timeline:
    """Sort a table's rows by time, and refuse gaps and repeats."""
    stamps = read_stamps(
        table, clock.dayfirst, clock.timezone, clock.export or bool(clock.timezone)
    )
    times, notes, rows = stamps.times, list(stamps.notes), np.arange(len(table.cells))
    zone, later, guessed = clock.timezone, pd.Timedelta(0), False
    if times.dtype.kind in "mM" and not is_even(times):
        times = _to_the_second(times)
    if stamps.zone is not None:
        zone = settled(stamps.zone, times.delete(_empty_at_night(table, times)))
        notes.append(f"The times of {table.source} are in {zone}, as it states.")
    if times.dtype.kind in "mM" and clock.stamped != "start":
        times, later = as_starts(table, times, clock.stamped, zone, notes)
    if isinstance(times, pd.DatetimeIndex):
        if times.tz is None:
            rows, found = _without_skipped_hour(table, times, zone, notes)
            guessed, times = zone is None, times[rows]
            if clock.gaps and zone is not None and stamps.zone is None:
                notes.append(f"The times of {table.source} have no zone, and are taken as {zone}.")
            times = _in_zone(table, times, rows, zone or _guess(table, times, found, notes))
        if times.tz is not None and (shown_in := clock.timezone or stamps.local_zone) is not None:
            times = times.tz_convert(shown_in)
    elif clock.timezone is not None:
        notes.append(f"timezone= has no effect, since there are no dates in {table.source}.")
    order = np.argsort(times.values, kind="stable")
    times, rows = times[order] - later if later else times[order], rows[order]
    _check_even(table, times, rows, clock.gaps)
    if times.dtype.kind in "mM":
        stated = None if clock.gaps and len(times) > 1 else clock.period
        period = _timed_period(table, times, stated, notes)
    else:
        period = clock.period or (HOUR if clock.export else _assumed_period(table, times, notes))
    if isinstance(times, pd.DatetimeIndex):
        snapshots = times.as_unit("ns")
    else:
        snapshots = times if times.dtype.kind == "i" else pd.RangeIndex(len(times))
    return Timeline(snapshots.rename(None), rows, period, times, tuple(notes), guessed)


def spoken(time: Any) -> str:
    """A time as a message shows it."""
    if isinstance(time, pd.Timedelta):
        return str(time).removeprefix("0 days ")
    return str(time) if isinstance(time, pd.Timestamp) else f"step {time:g}"


def spoken_length(period: pd.Timedelta) -> str:
    """A period's length as a message shows it."""
    return f"{period / HOUR:g} h" if period >= HOUR else f"{period / HOUR * 60:g} min"


def _read_period(period: Any) -> pd.Timedelta:
    length = pd.NaT
    try:
        if isinstance(period, str):
            parts = re.fullmatch(r"([0-9.]*) ?([a-z]*)", period.strip().lower())
            number, unit = parts.groups() if parts and period.strip() else (period, "")
            unit = {"t": "min", "d": "D", "": "h" if parts else ""}.get(unit, unit)
            length = pd.Timedelta(f"{number or 1}{unit}")
        elif isinstance(period, dt.timedelta | np.timedelta64 | pd.offsets.Tick):
            length = pd.Timedelta(period)
        elif isinstance(period, numbers.Real) and not isinstance(period, bool):
            length = (float(period) * HOUR).round("ms")
    except (ValueError, OverflowError):
        pass
    if pd.isna(length) or not PERIOD_RANGE[0] <= length <= PERIOD_RANGE[1]:
        raise InputError(
            f"period={period!r} is not a length between a second and a week. "
            "Give one such as '15min', or a number of hours."
        )
    return length


def _to_the_second(times: pd.Index) -> pd.Index:
    """Undo the drift of a spreadsheet's times. pandas cannot round in a repeated local hour."""
    zone = getattr(times, "tz", None)
    return times.round("s") if zone is None else times.tz_convert("UTC").round("s").tz_convert(zone)


def _empty_at_night(table: Table, wall: pd.DatetimeIndex) -> Ints:
    night = np.flatnonzero((wall.hour < _LATEST_CHANGE) & bool(table.names))
    return night[[all(map(is_gap, table.cells[row])) for row in night]]


def _without_skipped_hour(
    table: Table, wall: pd.DatetimeIndex, zone: Any, notes: list[str]
) -> tuple[Ints, Any]:
    """All rows but the empty ones in an hour that spring skips, and the zone that skips it."""
    rows, empty = np.arange(len(wall)), _empty_at_night(table, wall)
    for candidate in (zone,) if zone else EUROPEAN_ZONES + OTHER_ZONES:
        skipped = empty[localize(wall[empty], candidate).isna()] if len(empty) else empty
        if 0 < len(skipped) < len(rows):
            notes.append(
                f"The empty row for {wall[skipped[0]]} in {table.source} is left out: the clocks "
                "skip that hour."
            )
            return np.delete(rows, skipped), candidate
    return rows, None


def _guess(table: Table, wall: pd.DatetimeIndex, zone: Any, notes: list[str]) -> Any:
    """The zone that a change of clocks tells, if any. `zone` is one that is known to fit."""
    zone = zone or (None if is_even(wall) else zone_of_clock_change(wall))
    if zone in OTHER_ZONES:
        raise InputError(
            f"The times of {table.source} skip or repeat an hour when clocks change in {zone}, "
            "but state no time zone, so they are ambiguous. Pass yours, such as "
            f"timezone={zone!r}, or write each time with its offset from UTC."
        )
    if zone is not None:
        notes.append(
            f"The times of {table.source} skip or repeat the hour in which clocks change in "
            f"{zone}, so they are taken as that zone's. Pass timezone= for another."
        )
    return zone


def _in_zone(table: Table, wall: pd.DatetimeIndex, rows: Ints, zone: Any) -> pd.DatetimeIndex:
    local = wall if zone is None else localize(wall, zone)
    if local.hasnans:
        at = int(np.argmax(local.isna()))
        raise InputError(
            f"{wall[at]} ({table.place(rows[at])}) does not exist in {zone}: the clocks skip that "
            "hour. Delete the row or, if the times follow no summer time, pass their zone, such "
            "as timezone='UTC', or 'Etc/GMT-1' for central European winter time."
        )
    return local


def _check_even(table: Table, times: pd.Index, rows: Ints, gaps: bool) -> None:
    steps = times[1:] - times[:-1]
    if times.has_duplicates:
        at = int(np.argmax(times.duplicated()))
        raise InputError(
            f"{spoken(times[at])} appears twice, at {table.place(rows[at - 1])} and at "
            f"{table.place(rows[at])}. Keep one row a period. If the clocks go back then, give "
            "dates with timezone=, or each time with its offset from UTC."
        )
    if len(steps) < 2:
        return
    step = steps.to_series().mode().iloc[0]
    ratio = np.asarray(steps / step, dtype=float)
    whole = ratio.round().clip(1) if gaps and times.dtype.kind in "mM" else 1
    uneven = np.flatnonzero(np.abs(ratio - whole) > (1e-3 if times.dtype.kind == "f" else 0))
    if not len(uneven):
        return
    at = int(uneven[0])
    jump = f"from {spoken(times[at])} to {spoken(times[at + 1])} ({table.place(rows[at + 1])})"
    if ratio[at] == round(ratio[at]):
        raise InputError(
            f"The row for {spoken(times[at] + step)} is missing: the times jump {jump}. "
            "Add every period: a gap is never filled for you."
        )
    usual = spoken_length(step) if isinstance(step, pd.Timedelta) else f"{step:g}"
    raise InputError(
        f"The times are not evenly spaced: most are {usual} apart, but not those {jump}. "
        "Resample them to one period length."
    )


def _timed_period(
    table: Table, times: pd.Index, stated: pd.Timedelta | None, notes: list[str]
) -> pd.Timedelta:
    if len(times) == 1:
        frequency = getattr(table.times[0], "freq", None)
        if stated is None and not isinstance(frequency, pd.offsets.Tick):
            notes.append(f"The one row of {table.source} is taken as an hour; period= changes it.")
            return HOUR
        return stated or _read_period(frequency)
    period = usual_step(times)
    if not PERIOD_RANGE[0] <= period <= PERIOD_RANGE[1]:
        raise InputError(
            f"The times of {table.source} are {period} apart. A period must last between a "
            "second and a week."
        )
    if stated is not None and stated != period:
        raise InputError(
            f"The times of {table.source} are {spoken_length(period)} apart, but a period is to "
            f"last {spoken_length(stated)}. Pass snapshots= for other periods; period= is only "
            "for rows without times."
        )
    return period


def _assumed_period(table: Table, steps: pd.Index, notes: list[str]) -> pd.Timedelta:
    mend = "Give timestamps, or pass the length of a period, such as period='15min' or period='1h'"
    if len(steps) in _ROWS_OF_A_DAY:
        raise InputError(
            f"The {len(steps)} rows of {table.source} have no times, so they are ambiguous: they "
            f"may be one day or {len(steps)} hours. {mend}."
        )
    if len(steps) > 1 and steps[1] - steps[0] != 1:
        raise InputError(
            f"The rows of {table.source} are numbered {steps[0]:g}, {steps[1]:g} and so on, so "
            f"the length of a period is ambiguous. {mend}."
        )
    notes.append(f"There are no times in {table.source}, so each row is taken as one hour.")
    return HOUR
