"""Rows that are stamped with the end of their period, or with its start and its end."""

import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import read_moment, shown, split_interval
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.profiles.stamps import is_end, is_start
from vpp_pypsa.read.profiles.zones import EUROPEAN_ZONES, is_even, localize

DAY, HOUR, MINUTE, ZERO = (pd.Timedelta(minutes=count) for count in (1440, 60, 1, 0))
_ENDS_CHECKED = 500  # rows of a file, spread over it: a change of step lasts for many


def usual_step(times: pd.Index) -> pd.Timedelta:
    """The most frequent step between times, and the shortest among equals; zero if none."""
    steps = times.unique().sort_values().to_series().diff().mode()
    return steps.iloc[0] if len(steps) else ZERO


def what_is_stamped(table: Table) -> str | None:
    """Either "start" or "end", where the names or the cells of the columns of times say so."""
    if any(is_start(times.name) or split_interval(times[0])[1] for times in table.times):
        return "start"
    # Hours that count from 1 are already read by their start.
    timed = [times for times in table.times if not str(times[0]).strip().isdigit()]
    ends = [is_end(times.name) for times in timed]
    clocks = [(moment := read_moment(times[0])) and moment.clock is not None for times in timed]
    if any(ends):
        return "start" if any(c and not end for c, end in zip(clocks, ends, strict=True)) else "end"
    return "start" if timed and len(timed) < len(table.times) and not any(clocks) else None


def without_ends(table: Table) -> tuple[Table, Any]:
    """The table with only the starts of its periods, and the cells that give their ends."""
    ends = [times for times in table.times if is_end(times.name)]
    if ends and what_is_stamped(table) == "start":
        starts = [times for times in table.times if not is_end(times.name)]
        return (replace(table, times=starts), ends[-1]) if starts else (table, None)
    return table, next((times for times in table.times if split_interval(times[0])[1]), None)


def stated_lengths(table: Table, ends: Any) -> dict[int, pd.Timedelta]:
    """The time on the clock from start to end, less whole days, for some of the rows."""
    lengths = {}
    for row in np.unique(np.linspace(0, len(ends) - 1, _ENDS_CHECKED, dtype=int)).tolist():
        end = _clock(split_interval(ends[row])[1] or ends[row])
        starts = [clock for times in table.times if (clock := _clock(times[row])) is not None]
        if starts and end is not None:
            # An end such as 00:14:59 is the last moment of its period.
            length = pd.Timedelta(end - starts[0]).ceil("min") % DAY
            lengths[row] = length + (MINUTE if length // MINUTE % 5 == 4 else ZERO)
    return lengths


def check_lengths(table: Table, lengths: dict[int, pd.Timedelta], period: pd.Timedelta) -> None:
    """Refuse a row that lasts longer or shorter than the step between rows."""
    changes = 0
    for row, length in lengths.items():
        if period < MINUTE or length == period % DAY:
            continue
        changes += 1  # the clocks change twice a year
        if (length - period) % DAY not in (HOUR, DAY - HOUR) or changes > 2 + len(lengths) // 100:
            raise InputError(
                f"The period at {table.place(row)} lasts {length / MINUTE:g} min, but most rows "
                f"are {period / MINUTE:g} min apart. Export a span with one length of period, and "
                "with a row for each."
            )


def _clock(cell: object) -> dt.timedelta | None:
    moment = read_moment(cell)
    return None if moment is None else moment.clock


def as_starts(
    table: Table, times: pd.Index, stamped: str | None, zone: Any, notes: list[str]
) -> tuple[pd.Index, pd.Timedelta]:
    """Times that may be ends as starts, and what is still to be taken off once they have a zone."""
    step = usual_step(times)
    if isinstance(times, pd.DatetimeIndex) and times.tz is None:
        # Some files end each day with 00:00 of the same date.
        wraps = (times == times.normalize()) & (times.diff() == step - DAY)
        times = times + pd.to_timedelta(wraps.astype(int), unit="D")
    if not step or not (stamped or _fills_days_by_ends(table, times, step, zone)):
        return times, ZERO
    notes.append(f"The times of {table.source} are taken as the ends of their periods.")
    if isinstance(times, pd.DatetimeIndex) and times.tz is None and not is_even(times):
        # The period before a change of clocks may end on the old clock or on the new one.
        for candidate in (zone,) if zone else EUROPEAN_ZONES:
            if is_even(localize(times - step, candidate)):
                break
            if is_even(localize(times, candidate)):
                return times, step
    return times - step, ZERO


def _fills_days_by_ends(table: Table, times: pd.Index, step: pd.Timedelta, zone: Any) -> bool:
    """Whether times run from one step after a midnight to a later midnight, as meters' do."""
    dated = isinstance(times, pd.DatetimeIndex)
    wall = times.tz_localize(None) - pd.Timestamp(0) if dated else times
    if step >= DAY or wall.min() % DAY != step or wall.max() % DAY != ZERO:
        return False
    last = [str(column[int(wall.argmax())]) for column in table.times]
    if step < HOUR or not dated or any("24:00" in cell for cell in last):
        return True
    if zone is not None or times.tz is not None:
        return False  # days in UTC, as they read one hour east of it
    raise InputError(
        f"The times of {table.source} run from {times.min()} to {shown(' '.join(last))}, so it is "
        "ambiguous whether they are the starts or the ends of their periods. Pass stamped='start' "
        "or stamped='end'."
    )
