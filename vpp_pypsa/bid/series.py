"""Lining up a user's values with a bid's snapshots."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InputError

# Far above any price or power, and far below what a solver takes for infinity.
MAX_MAGNITUDE = 1e12


def describe(snapshots: pd.Index) -> str:
    """A short account of an index, for messages."""
    if len(snapshots) < 2:
        return f"1 snapshot, {snapshots[0]}" if len(snapshots) else "no snapshots"
    return f"{len(snapshots)} snapshots from {snapshots[0]} to {snapshots[-1]}"


def by_snapshot(values: Any, snapshots: pd.Index, what: str, *, finite: bool = True) -> Floats:
    """One number for each snapshot, from a Series, a sequence or one number."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if len(getattr(values, "indexes", ())) == 1 and hasattr(values, "to_series"):
        values = values.to_series()  # an xarray, as linopy gives its duals, has labels too
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        values = values.iloc[_rows(values.index, snapshots, what)]
    numbers = _numbers(values, what)
    if numbers.ndim == 0:
        numbers = np.full(len(snapshots), numbers)
    if numbers.shape != (len(snapshots),):
        found = f"{len(numbers)} values" if numbers.ndim == 1 else f"the shape {numbers.shape}"
        raise InputError(
            f"{what} has {found}, but the bid has {describe(snapshots)}. "
            "Give one value for each snapshot, or one number for all."
        )
    usable = (np.abs(numbers) <= MAX_MAGNITUDE) | (np.isinf(numbers) & (not finite))
    if not usable.all():
        first = int(np.argmin(usable))
        raise InputError(
            f"{what} is {numbers[first]} at {snapshots[first]}. "
            f"Give a finite number within ±{MAX_MAGNITUDE:g} for each snapshot."
        )
    return numbers


def index_by(snapshots: pd.Index, period: Ints, name: str) -> pd.MultiIndex:
    """An index by snapshot and number, for rows that are sorted by period."""
    number = np.arange(len(period)) - np.searchsorted(period, period)
    return pd.MultiIndex.from_arrays([snapshots[period], number], names=["snapshot", name])


def position_of(snapshot: Any, snapshots: pd.Index) -> int:
    """Where one snapshot stands. Timestamps may be given as text, or by their position."""
    if isinstance(snapshots, pd.DatetimeIndex):
        if isinstance(snapshot, int | np.integer):
            found = np.flatnonzero(np.arange(len(snapshots)) == snapshot)
        else:
            found = _times_equal_to(snapshot, snapshots)
    else:
        found = np.flatnonzero([np.isscalar(snapshot) and snapshot == s for s in snapshots])
    if len(found) > 1:
        raise InputError(f"The clock shows {snapshot} twice that day. Give its UTC offset too.")
    if not len(found):
        raise InputError(
            f"The bid has no snapshot {snapshot!r}: it has {describe(snapshots)}. "
            "Give one of bid.snapshots."
        )
    return int(found[0])


def clocks(
    first: pd.DatetimeIndex, second: pd.DatetimeIndex
) -> list[tuple[pd.DatetimeIndex, pd.DatetimeIndex]]:
    """Both on one zone-less clock. If only one has a zone, the other may be UTC or local time."""
    utc = [i if i.tz is None else i.tz_convert(None) for i in (first, second)]
    readings = [(utc[0].as_unit("us"), utc[1].as_unit("us"))]
    if (first.tz is None) != (second.tz is None):
        local = [i.tz_localize(None).as_unit("us") for i in (first, second)]
        readings.append((local[0], local[1]))
    return readings


def _numbers(values: Any, what: str) -> Floats:
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(na_value=np.nan) if values.hasnans else values.to_numpy()
        if values is None or np.asarray(values).dtype.kind in "bcmM":
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{what} must be a Series of numbers, a sequence of numbers or one number, "
            f"not {values!r:.80}."
        ) from None


def _times_equal_to(snapshot: Any, snapshots: pd.DatetimeIndex) -> Ints:
    try:
        time = pd.Timestamp(snapshot)
    except (TypeError, ValueError):
        return np.empty(0, dtype=np.int64)
    if time.tz is None or snapshots.tz is None:
        return np.flatnonzero(snapshots.tz_localize(None) == time.tz_localize(None))
    return np.flatnonzero(snapshots == time)


def _as_times(index: pd.Index) -> pd.Index:
    """Timestamps that were read as ISO text, or held as objects, as a DatetimeIndex."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or not len(index):
        return index
    if not all(isinstance(label, str | datetime.date) for label in index):
        return index
    try:
        zoned = {pd.Timestamp(label).tz is not None for label in index}
        if len(zoned) > 1:
            return index
        return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=zoned.pop()))
    except ValueError:
        return index


def _rows(index: pd.Index, snapshots: pd.Index, what: str) -> Ints:
    """The row of a Series that belongs to each snapshot."""
    in_order = np.arange(len(index))
    if not isinstance(snapshots, pd.DatetimeIndex):
        labelled = index.is_unique and index.nlevels == 1 and snapshots.isin(index).all()
        return index.get_indexer(snapshots) if labelled else in_order
    if index.equals(pd.RangeIndex(len(index))):
        return in_order
    times = _as_times(index)
    readings = clocks(times, snapshots) if isinstance(times, pd.DatetimeIndex) else []
    if any(given.equals(wanted) for given, wanted in readings):
        return in_order
    matches = {
        tuple(given.get_indexer(wanted))
        for given, wanted in readings
        if given.is_unique and wanted.is_unique and wanted.isin(given).all()
    }
    if len(matches) > 1:
        raise InputError(
            f"Only one of {what} and the bid has a time zone, and the other's times fit both as "
            f"UTC and as local time. Give {what} for the bid's {describe(snapshots)} alone."
        )
    if not matches:
        twice = f", with {index[index.duplicated()][0]} twice" if index.has_duplicates else ""
        raise InputError(
            f"{what} has {describe(index)}{twice}, but the bid has {describe(snapshots)}. "
            "Index it by bid.snapshots, or give a plain sequence."
        )
    rows = np.array(matches.pop())
    if ((times >= times[rows].min()) & (times <= times[rows].max())).sum() > len(rows):
        raise InputError(
            f"{what} has values between the bid's {describe(snapshots)}. "
            "Resample it to the bid's periods."
        )
    return rows
