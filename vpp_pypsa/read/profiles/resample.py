"""`snapshots=`: series of any step, span and zone on the periods that are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.table import Table, from_frame
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.profiles.intervals import DAY
from vpp_pypsa.read.profiles.timeline import (
    HOUR,
    Clock,
    Timeline,
    read_timeline,
    spoken,
    spoken_length,
)
from vpp_pypsa.read.profiles.zones import localize

# These hold at the end of a period, and not throughout it.
_FLOOR, _CEILING = ".min_e_mwh", ".max_e_mwh"


def read_snapshots(snapshots: Any, clock: Clock) -> Timeline:
    """The periods that are asked for."""
    if not pd.api.types.is_list_like(snapshots) or isinstance(snapshots, pd.DataFrame | dict | set):
        raise InputError(
            f"snapshots is a {type(snapshots).__name__}. Give the start of each period, such as "
            "pandas.date_range('2026-06-01', periods=24, freq='h') or a PyPSA network's snapshots."
        )
    index = snapshots if isinstance(snapshots, pd.Index) else pd.Index(snapshots)
    if not len(index):
        raise InputError("snapshots is empty. Give at least one period.")
    table = from_frame(pd.DataFrame(index=index), "snapshots")
    if len(table.cells) < len(index):
        raise InputError("snapshots holds an empty time. Give the start of each period.")
    dated = len(index) > 1 and index.dtype.kind not in "iuf"
    zone = None if getattr(index, "tz", None) else clock.timezone
    return read_timeline(
        table, replace(clock, timezone=zone, period=None if dated else clock.period)
    )


def in_zone_of(wanted: Timeline, timelines: Sequence[tuple[str, Timeline]]) -> Timeline:
    """Snapshots that have a zone if a series states one. Which zone is never guessed."""
    times = wanted.snapshots
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return wanted
    zoned = [(s, t) for s, t in timelines if getattr(t.snapshots, "tz", 0) and not t.zone_guessed]
    if not zoned:
        return wanted
    source, first = zoned[0]
    own = first.snapshots
    # PyPSA's snapshots may be in UTC or in local time. A series of just their span tells which.
    for zone in (own.tz, "UTC"):
        local = localize(times, zone)
        if (local[0], local[-1] + wanted.period) == (own[0], own[-1] + first.period):
            local = local.tz_convert(own.tz)
            return replace(wanted, snapshots=local, labels=local)
    local_zone = own.tz if "/" in str(own.tz) else "Europe/Berlin"
    raise InputError(
        f"The times of {source} are in {own.tz}, but the snapshots have no zone, so they are "
        f"ambiguous. Say which they are in, such as timezone='UTC' or timezone='{local_zone}'."
    )


@dataclass(frozen=True, eq=False)
class Overlap:
    """Which periods of a series make up each snapshot. A piece is a part of one in one."""

    periods: Ints  # those of the series that are needed
    piece: Ints  # (pieces,) a place in `periods`, snapshot by snapshot
    share: Floats  # (pieces,) of its snapshot
    first: Ints  # (snapshots,) the first of its pieces
    ends_together: Bools  # (snapshots,) whether the period of its last piece ends with it

    def apply(self, values: Floats, keys: Sequence[str]) -> Floats:
        """From values (periods, keys) to (snapshots, keys)."""
        counts = np.diff(self.first, append=len(self.piece))
        base = values[self.piece[self.first]]
        # As a change from the first piece, a value that is only held stays exactly what it was.
        change = values[self.piece] - base.repeat(counts, axis=0)
        result = base + np.add.reduceat(change * self.share[:, None], self.first)
        last = self.piece[self.first + counts - 1]
        for column, key in enumerate(keys):
            if key.endswith((_FLOOR, _CEILING)):
                own, floor = values[:, column], key.endswith(_FLOOR)
                before = np.append(0.0 if floor else own[0], own)[last]
                between = (np.minimum if floor else np.maximum)(before, own[last])
                result[:, column] = np.where(self.ends_together, own[last], between)
        return result


def overlap(
    table: Table, timeline: Timeline, wanted: Timeline, keys: Sequence[str], notes: list[str]
) -> Overlap:
    """Lay a series over the snapshots, and refuse one that does not cover them."""
    source = table.source
    starts, period, begins = _on_one_axis(source, timeline, wanted, notes)
    length = wanted.period.value
    low = np.searchsorted(starts + period, begins, side="right")
    counts = np.searchsorted(starts, begins + length) - low
    check_size(int(counts.sum()) * len(keys), "values", f"{source} on the snapshots")
    first, snapshot = np.cumsum(counts) - counts, np.repeat(np.arange(len(begins)), counts)
    row = np.arange(len(snapshot)) + (low - first)[snapshot]
    ends = begins + length
    shared = np.minimum(starts[row] + period, ends[snapshot])
    shared -= np.maximum(starts[row], begins[snapshot])
    covered = np.bincount(snapshot, shared, len(begins)) == length
    if not covered.all():
        labels, missing = timeline.labels, wanted.labels[int(covered.argmin())]
        inside = starts[0] <= begins[covered.argmin()] <= starts[-1] + period - length
        advice = (
            "Add the rows: a gap is never filled for you"
            if inside
            else "Give a series that covers them"
        )
        raise InputError(
            f"The snapshot {spoken(missing)} is missing in {table.title}, which runs from "
            f"{spoken(labels[0])} to {spoken(labels[-1])}. {advice}."
        )
    if period != length:
        how = "averaged over" if period < length else "held for"
        notes.append(
            f"The values of {source} are {spoken_length(pd.Timedelta(period))} apart, and are "
            f"{how} each snapshot of {spoken_length(wanted.period)}."
        )
    elif (shared < length).any():
        notes.append(f"The periods of {source} straddle the snapshots, and are averaged.")
    together = starts[row[first + counts - 1]] + period == ends
    row %= len(timeline.rows)
    needed = np.unique(row)
    if needed[0] and not together[0] and any(key.endswith((_FLOOR, _CEILING)) for key in keys):
        needed = np.append(needed[0] - 1, needed)
    return Overlap(needed, np.searchsorted(needed, row), shared / length, first, together)


def _on_one_axis(
    source: str, timeline: Timeline, wanted: Timeline, notes: list[str]
) -> tuple[Ints, int, Ints]:
    """The starts of a series' periods, their length, and the starts of the snapshots, in ns."""
    own, times, period = timeline.labels, wanted.labels, timeline.period.value
    if isinstance(own, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        if own.tz is not None and times.tz is None:
            times = localize(times, own.tz)  # both follow the clock on the wall
            if times.hasnans:
                raise InputError(
                    f"The snapshots hold an hour that the clocks of {source} skip. Give them a "
                    f"zone, such as tz='{own.tz}'."
                )
        return own.as_unit("ns").asi8, period, times.as_unit("ns").asi8
    if isinstance(own, pd.TimedeltaIndex) and times.dtype.kind in "mM":
        if isinstance(times, pd.DatetimeIndex):
            wall = times.tz_localize(None)
            times = wall - wall[0].normalize()
        starts, begins = own.as_unit("ns").asi8, times.as_unit("ns").asi8
        if own[-1] + timeline.period - own[0] > DAY:
            return starts, period, begins
        notes.append(f"The times of {source} have no date, and are taken for each day.")
        begins = (begins - starts[0]) % DAY.value + starts[0]
        return np.append(starts, starts + DAY.value), period, begins
    steps, length = np.arange(len(own)), wanted.period.value
    begins = np.arange(len(times)) * length
    if own.dtype.kind == times.dtype.kind == "i" and times.isin(own).all():
        return steps * length, length, own.get_indexer(times) * length
    if len(own) * period == len(times) * length:
        return steps * period, period, begins
    if len(own) == len(times) and own.dtype.kind in "if":
        return steps * length, length, begins
    raise InputError(
        f"The {len(own)} rows of {source} cannot be matched to the {len(times)} snapshots of "
        f"{wanted.period / HOUR:g} h, since only one of the two has dates. Give both dates, or one "
        "row for each snapshot, or the length of a row, such as period='15min'."
    )
