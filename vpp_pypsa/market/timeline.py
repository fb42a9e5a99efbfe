"""Where a network's snapshots lie in a bid's periods.

A snapshot lasts until the next, and the last for its weighting. Time is counted in periods from
the bid's start, so period t runs from t to t + 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.series import clocks, describe
from vpp_pypsa.errors import InputError

# Times this close, in periods, are the same: a weighting of 1/3 h may be typed as 0.3333.
SAME_TIME = 1e-3
# PyPSA counts elapsed time by the first, but many models set only one of the others.
_WEIGHTINGS = ("stores", "objective", "generators")
_HOUR, _SECOND = pd.Timedelta(hours=1), np.timedelta64(1, "s")


@dataclass(frozen=True, eq=False)
class Clock:
    """A bid's horizon, in the network's words."""

    labels: tuple[str, ...]  # snapshots as text; if they are times, one for each period
    starts: Floats  # when each of them begins
    periods: int
    hours: float  # the length of a period

    def edges(self, n: pypsa.Network, what: str) -> Floats:
        """(snapshots + 1,) when each snapshot begins, and when the last ends."""
        snapshots = n.snapshots
        starts = _rounded(self._starts_of(snapshots))
        covers = f"{what} covers {self.periods * self.hours:g} h from {self.labels[0]}"
        if (outside := ~((starts >= 0) & (starts < self.periods))).any():
            raise InputError(
                f"The network has the snapshot {snapshots[outside.argmax()]}, but {covers}. "
                "Use remove_vpp, and add a bid for the new snapshots."
            )
        if (back := np.diff(starts) <= 0).any():
            raise InputError(
                f"The network's snapshot {snapshots[back.argmax() + 1]} does not come after the "
                "one before it. VPPs need each snapshot once, and in order."
            )
        end = self._end(n, starts)
        if end > self.periods:
            left = (self.periods - starts[-1]) * self.hours
            raise InputError(
                f"The network's last snapshot, {snapshots[-1]}, lasts "
                f"{(end - starts[-1]) * self.hours:g} h by its weighting, but {covers}, which "
                f"leaves it {left:g} h. Lower its weighting, or bid for longer."
            )
        return np.append(starts, end)

    def _starts_of(self, snapshots: pd.Index) -> Floats:
        """NaN for a snapshot that this clock cannot place."""
        times = _as_times(self.labels) if isinstance(snapshots, pd.DatetimeIndex) else None
        if times is None:
            found = pd.Index(self.labels).get_indexer(labels_of(snapshots))
            return np.where(found >= 0, self.starts[found], np.nan)
        found = times.get_indexer(snapshots)
        starts = np.where(found >= 0, self.starts[found], np.nan)
        if (found >= 0).all() or not _is_timed(times) or not times.is_monotonic_increasing:
            return starts
        before = np.maximum(np.searchsorted(times.values, snapshots.values, "right") - 1, 0)
        into = ((snapshots - times[before]) / _HOUR).to_numpy() / self.hours
        # Where a local clock jumps ahead, no time passes.
        return self.starts[before] + np.minimum(into, 1)

    def _end(self, n: pypsa.Network, starts: Floats) -> float:
        """When the last snapshot ends.

        Weightings are often scaled, as for a day that stands for a year. If they are in proportion
        to the other snapshots' lengths, the last one's is read at that scale.
        """
        gaps, scaled, plain = np.diff(starts), [], []
        for weights in n.snapshot_weightings[list(_WEIGHTINGS)].to_numpy(float).T:
            plain.append(weights[-1] / self.hours)
            if len(gaps) and weights[0] > 0:
                lengths = weights * (gaps[0] / weights[0])
                if np.allclose(lengths[:-1], gaps, SAME_TIME):
                    scaled.append(lengths[-1])
        ends = _rounded(starts[-1] + np.array([x for x in (*scaled, *plain) if x > SAME_TIME]))
        if self.periods in ends:
            return self.periods
        # With one snapshot a period, the last is one too, unless it is made to cover more.
        one_each = (gaps == 1).all() and not starts[-1] % 1 and (len(gaps) or self.periods == 1)
        if not len(ends) or (one_each and not starts[-1] + 1 <= ends[0] <= self.periods):
            return float(np.floor(starts[-1]) + 1)
        return float(ends[0])


def fit(n: pypsa.Network, snapshots: pd.Index, hours: float, what: str) -> Clock:
    """The clock on which the network's snapshots span these periods, else `InputError`."""
    periods, short = len(snapshots), ""
    for labels, starts in _readings(n, snapshots, hours):
        clock = Clock(tuple(labels_of(labels)), starts, periods, hours)
        placed = _rounded(clock._starts_of(n.snapshots))
        if not len(placed) or placed[0] != 0 or not (placed < periods).all():
            continue
        end = clock.edges(n, what[0].lower() + what[1:])[-1]
        if end == periods:
            return clock
        short = (
            f" The last snapshot lasts {(end - placed[-1]) * hours:g} h by its weighting; to reach "
            f"the end it needs a weighting of {(periods - placed[-1]) * hours:g}."
        )
    steps = np.unique(np.diff(n.snapshots.values)) if _is_timed(n.snapshots) else np.empty(0)
    apart = f", {steps[0] / np.timedelta64(1, 'h'):g} h apart" if len(steps) == 1 else ""
    ours = "bid.snapshots" + (".tz_convert(None)" if getattr(snapshots, "tz", None) else "")
    raise InputError(
        f"{what} has {describe(snapshots)}, of {hours:g} h each, but the network has "
        f"{describe(n.snapshots)}{apart}. Both must span the same time, in steps of any length."
        f"{short} Use n.set_snapshots({ours}), or compute the bid for the network's time span."
    )


def overlap_hours(
    n: pypsa.Network, snapshots: pd.Index, hours: float, what: str
) -> sparse.csr_array:
    """(the network's snapshots, periods) the hours that they share, else `InputError`."""
    return hours * overlap(fit(n, snapshots, hours, what).edges(n, what), len(snapshots))


def overlap(edges: Floats, periods: int) -> sparse.csr_array:
    """(snapshots, periods) the share of each period that each snapshot covers."""
    cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
    at = np.searchsorted(edges, cuts[:-1], "right") - 1, cuts[:-1].astype(np.int64)
    return sparse.csr_array((np.diff(cuts), at), shape=(len(edges) - 1, periods))


def labels_of(snapshots: pd.Index) -> list[str]:
    """Snapshots in the form that every file format gives back."""
    return [str(snapshot) for snapshot in snapshots]


def _readings(n: pypsa.Network, theirs: pd.Index, hours: float) -> list[tuple[pd.Index, Floats]]:
    """The ways to name a bid's periods in the network: labels, and when each begins."""
    ours, counted = n.snapshots, np.arange(float(len(theirs)))
    if isinstance(theirs, pd.DatetimeIndex):
        readings = clocks(ours, theirs) if isinstance(ours, pd.DatetimeIndex) else []
        return [(times, counted) for _, times in readings if times.is_unique]
    if _is_timed(ours):
        return [(ours[0] + pd.to_timedelta(counted * hours, unit="h").round("ms"), counted)]
    if not ours.is_unique:
        return []
    if len(ours) == len(theirs):
        return [(ours, counted)]
    lengths = n.snapshot_weightings[list(_WEIGHTINGS)].to_numpy(float).T / hours
    spans = [each for each in lengths if abs(each.sum() - len(theirs)) <= SAME_TIME]
    return [(ours, _rounded(each.cumsum() - each)) for each in spans]


def _rounded(times: Floats) -> Floats:
    return np.where(np.abs(times - np.round(times)) <= SAME_TIME, np.round(times), times)


def _is_timed(snapshots: pd.Index) -> bool:
    """From a CSV folder, PyPSA reads numbered snapshots as the first nanoseconds of 1970."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return False
    return not (np.abs(snapshots.values - np.datetime64(0, "s")) < _SECOND).all()


@lru_cache(maxsize=4)
def _as_times(labels: tuple[str, ...]) -> pd.DatetimeIndex | None:
    """The labels as PyPSA reads them from a CSV folder, if that makes them distinct times."""
    try:
        if all(label.removeprefix("-").isdigit() for label in labels):
            times = pd.to_datetime([int(label) for label in labels], unit="ns")
        else:
            times = pd.DatetimeIndex([pd.Timestamp(label) for label in labels])
    except (TypeError, ValueError, OverflowError):
        return None
    return times if times.is_unique else None
