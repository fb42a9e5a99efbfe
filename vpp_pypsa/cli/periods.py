"""`--snapshots` and the study key of that name: a span of time, as people write it."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import pandas as pd
import pypsa

from vpp_pypsa.bid.series import clocks
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.profiles.timeline import HOUR, Clock

FORM = (
    "Give a day as 2026-06-01, or the first and the last period as 2026-06-01T12:00 and "
    "2026-06-02T11:00. A step such as 15min may follow; it is 1h otherwise."
)
_STEP = re.compile(r"\s*[\d.]*\s*[a-z]+\s*", re.IGNORECASE)


def read_snapshots(given: Sequence[Any], timezone: Any) -> pd.DatetimeIndex:
    """The periods from `FIRST [LAST] [STEP]`. A date with no time stands for its whole day."""
    parts = [str(part).strip() for part in given]
    clock = Clock.read(timezone, parts.pop() if _STEP.fullmatch(parts[-1]) else None, None)
    step = clock.period or HOUR
    try:
        if len(parts) not in (1, 2):
            raise ValueError
        times = (datetime.fromisoformat(part) for part in (parts[0], parts[-1]))
        first, last = (pd.Timestamp(time).as_unit("ns") for time in times)  # refuses far years
    except ValueError:
        raise InputError(f"snapshots is {' '.join(map(str, given))!r:.80}. {FORM}") from None
    whole_day = _is_date(parts[-1])
    if whole_day:  # before the zone is set, as a day need not have 24 hours
        last += pd.Timedelta(days=1)
    zone = clock.timezone or first.tz or last.tz
    first, last = _on_clock(first, zone), _on_clock(last, zone)
    count = (last - first) / step + (not whole_day)
    if count < 1 or count != round(count):
        raise InputError(
            f"snapshots is {' '.join(map(str, given))!r:.80}, which is no whole number of steps of "
            f"{step / HOUR:g} h forward. {FORM}"
        )
    check_size(round(count), "periods", "snapshots")
    return pd.date_range(first, periods=round(count), freq=step)


def cut_network(n: pypsa.Network, periods: pd.DatetimeIndex, hours: float) -> list[str]:
    """Keep only the network's snapshots that begin within these periods. Says what it assumed."""
    if not isinstance(n.snapshots, pd.DatetimeIndex):
        return []
    readings = [
        (ours >= theirs[0]) & (ours < theirs[-1] + hours * HOUR)
        for ours, theirs in clocks(n.snapshots, periods)
    ]
    # A network has no zone. Like `add_vpp`, take it for UTC if that fits, else for local time.
    inside = max(readings, key=sum)
    if inside.all() or not inside.any():
        return []
    n.set_snapshots(n.snapshots[inside])
    if (readings[0] == readings[-1]).all():
        return []
    clock = "UTC" if inside is readings[0] else "local time"
    return [f"The network's snapshots have no zone. They were taken for {clock}."]


def _is_date(text: str) -> bool:
    try:
        date.fromisoformat(text)
    except ValueError:
        return False
    return True


def _on_clock(time: pd.Timestamp, zone: Any) -> pd.Timestamp:
    if zone is None or time.tz is not None:
        return time if zone is None else time.tz_convert(zone)
    placed = time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed is pd.NaT:
        raise InputError(
            f"snapshots has {time}, which the clock change in {zone} skips or repeats. Add its "
            "offset, as in 2026-10-25T02:00+02:00."
        )
    return placed
