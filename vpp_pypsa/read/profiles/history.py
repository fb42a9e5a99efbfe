"""`fit_uncertainty`: bounds on the forecast from past forecasts and measurements."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.read.files.table import is_key
from vpp_pypsa.read.keys import fold, identifier
from vpp_pypsa.read.profiles import calibration
from vpp_pypsa.read.profiles.forecast import read_history
from vpp_pypsa.read.profiles.timeline import Clock, spoken_length
from vpp_pypsa.read.words import listing, shown

LEAST_DAYS = calibration.FOLDS
ROWS_OF_A_DAY = 24  # where a history has no dates
HIGHEST_LEVEL = 1e4  # spreads; an error beyond it was scored by a fit that had seen none like it
_UNCERTAIN = (".p_mw", ".p_pu")


def fit_uncertainty(
    past_forecast: Any,
    past_actual: Any,
    forecast: Any,
    *,
    coverage: float = 0.9,
    timezone: Any = None,
    dayfirst: bool | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Fit the bounds `(lower, upper)` for `read_feeder(uncertainty=)` to past errors.

    The widths follow the size of each forecast, and a bias widens one side.

    Parameters
    ----------
    past_forecast, past_actual
        What was forecast and what was measured, in MW, with the columns of `forecast`: each a
        DataFrame, a dict of Series or a file. Periods that one of them lacks are left out with a
        warning.
    forecast
        The profiles to bound, in MW. A column without history stays on forecast, and so does any
        key that is not a `p_mw` or `p_pu`.
    coverage
        The share of periods, between 0 and 1, in which all sources are inside at once, on days
        that are like those of the history but not among them.
    timezone, dayfirst
        The zone of times that have none, and whether dates put the day first.

    Returns
    -------
    tuple of pandas.DataFrame
        The lower and the upper bounds in MW, shaped like `forecast`. They enclose it.

    Raises
    ------
    InputError
        If the history is too short for the coverage. The message gives the amount needed.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> hours = pd.date_range("2026-04-01", periods=60 * 24, freq="h")
    >>> past = pd.DataFrame({"sgen.0.p_mw": np.where(abs(hours.hour - 12) < 6, 2.0, 0.0)}, hours)
    >>> actual = past * np.random.default_rng(0).uniform(0.7, 1.1, past.shape)
    >>> tomorrow = past[:24].shift(60, freq="D")
    >>> lower, upper = fit_uncertainty(past, actual, tomorrow)
    >>> lower.iloc[[0, 12], 0].round(1).tolist(), upper.iloc[[0, 12], 0].round(1).tolist()
    ([0.0, 1.5], [0.0, 2.1])
    """
    if (
        isinstance(coverage, bool)
        or not isinstance(coverage, numbers.Real)
        or not 0 < float(coverage) < 1
    ):
        raise InputError(
            f"coverage is {shown(coverage)}. Give a share above 0 and below 1, such as 0.9: no "
            "history can vouch for every period."
        )
    clock = Clock.read(timezone, None, dayfirst)
    ahead, period = _read_forecast(forecast, clock)
    expected = _read_past(past_forecast, "past_forecast", clock, period)
    actual = _read_past(past_actual, "past_actual", clock, period)
    sources = _sources(ahead, expected, actual)
    expected, actual = _aligned(expected[list(sources)], actual[list(sources)])

    past, measured, day = expected.to_numpy(), actual.to_numpy(), _days(expected.index)
    error = measured - past
    _check_enough(day, coverage, len(day))
    idle = calibration.idle_sources(past, error, coverage)
    scores = calibration.unseen_scores(past, error, idle, day)
    worth = calibration.independent_periods(scores, day, coverage)
    _check_enough(day, coverage, worth)
    # The next period ranks among `worth` others, hence the one more.
    level = np.quantile(scores, min(coverage * (worth + 1) / worth, 1), method="inverted_cdf")
    if level > HIGHEST_LEVEL:
        raise InputError(
            f"The history is too short for coverage={coverage:g}: some of its errors occur on too "
            f"few days to be measured. Give at least {2 * (day.max() + 1)} days, or lower it."
        )

    places = list(sources.values())
    values = ahead.to_numpy()[:, places]
    low, high = calibration.Model.fit(past, error, idle).bounds(values, float(level))
    # What has never been negative, or never positive, will not be.
    floor = np.where((measured >= 0).all(axis=0) & (values >= 0), 0, -np.inf)
    ceiling = np.where((measured <= 0).all(axis=0) & (values <= 0), 0, np.inf)
    lower, upper = ahead.copy(), ahead.copy()
    lower.iloc[:, places] = np.maximum(values + low, floor)
    upper.iloc[:, places] = np.minimum(values + high, ceiling)
    return lower, upper


def _read_forecast(given: Any, clock: Clock) -> tuple[pd.DataFrame, pd.Timedelta | None]:
    """The forecast in MW, and the length of its periods if its times tell it."""
    parts = read_history(given, "the forecast", clock)
    first, period = parts[0]
    if any(len(part) != len(first) or not (part.index == first.index).all() for part, _ in parts):
        raise InputError(
            "The series of the forecast have different periods. Give one frame, such as "
            "read_feeder(net, series, snapshots=day).profiles."
        )
    frame = pd.concat([part.set_axis(first.index) for part, _ in parts], axis=1)
    if isinstance(given, pd.DataFrame | pd.Series) and given.index.equals(frame.index):
        frame.index = given.index
    if isinstance(given, pd.DataFrame) and list(map(str, given)) == list(frame):
        frame.columns = given.columns
    return frame, period if len(frame) > 1 and frame.index.dtype.kind in "mM" else None


def _read_past(given: Any, what: str, clock: Clock, period: pd.Timedelta | None) -> pd.DataFrame:
    """A history with folded names, in periods of the forecast's length where it is finer."""
    frames = []
    for frame, own in read_history(given, what, replace(clock, gaps=True)):
        if period is not None and isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1:
            if own < period and not period % own:
                parts = frame.groupby(_floor(frame.index, period))
                frame = parts.mean().where(parts.count() == period // own)
            elif own != period:
                _warn(
                    f"The periods of {what} last {spoken_length(own)}, and those of the forecast "
                    f"{spoken_length(period)}. Errors of longer periods are smaller, so the "
                    "coverage may fall short."
                )
        frames.append(frame)
    _check_comparable([frame.index for frame in frames], f"the series of {what}")
    joined = pd.concat(frames, axis=1, sort=True).rename(columns=_folded)
    if joined.columns.has_duplicates:
        twice = joined.columns[joined.columns.duplicated()][0]
        raise InputError(f"{twice} is given twice in {what}. Keep one of the two columns.")
    return joined


def _floor(times: pd.DatetimeIndex, period: pd.Timedelta) -> pd.DatetimeIndex:
    """The start of the period that holds each time. pandas' own fails in a repeated hour."""
    wall = times.tz_localize(None)
    return times - (wall - wall.floor(period))


def _folded(name: object) -> str:
    text = ".".join(map(str, name)) if isinstance(name, tuple) else str(name)
    *parts, last = map(fold, text.split("."))
    return ".".join([*parts, identifier(last)])


def _sources(ahead: pd.DataFrame, expected: pd.DataFrame, actual: pd.DataFrame) -> dict[str, int]:
    """The names that can be fitted, with their places in the forecast."""
    places = {_folded(name): place for place, name in enumerate(ahead.columns)}
    known = [
        {name for name in frame.columns[frame.notna().any()] if _may_be_uncertain(name)}
        for frame in (expected, actual)
    ]
    sources = {name: place for name, place in places.items() if name in known[0] & known[1]}
    if not sources:
        raise InputError(
            f"No column of the forecast ({listing(places)}) is a power that both past_forecast "
            f"({listing(expected.columns)}) and past_actual ({listing(actual.columns)}) have. "
            "Name the columns alike."
        )
    if unused := sorted(known[1] - sources.keys()):
        _warn(
            f"The measurements of {listing(unused)} are left out: past_forecast or the forecast "
            "has no such column."
        )
    return sources


def _may_be_uncertain(name: str) -> bool:
    return name.endswith(_UNCERTAIN) or not is_key(name)


def _check_comparable(indexes: list[pd.Index], what: str) -> None:
    if len({(index.dtype.kind, getattr(index, "tz", None) is None) for index in indexes}) > 1:
        raise InputError(
            f"The times of {what} cannot be matched: only some have dates, or a time zone. Give "
            "all of them dates, and pass timezone= for those without a zone."
        )


def _aligned(expected: pd.DataFrame, actual: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The periods that have all values in both."""
    _check_comparable([expected.index, actual.index], "past_forecast and past_actual")
    if getattr(expected.index, "tz", None) is not None:
        actual = actual.tz_convert(expected.index.tz)
    steps = {frame.index.to_series().diff().min() for frame in (expected, actual) if len(frame) > 1}
    both = expected.dropna().index.intersection(actual.dropna().index).sort_values()
    if len(steps) > 1 or not len(both):
        spans = [f"{len(f)} periods from {f.index[0]} to {f.index[-1]}" for f in (expected, actual)]
        raise InputError(
            f"past_forecast has {spans[0]}, and past_actual {spans[1]}. Give both for the same "
            "periods, with a value for each source."
        )
    total = len(expected.dropna(how="all").index.union(actual.dropna(how="all").index))
    if len(both) < total:
        _warn(
            f"{total - len(both):,} of the {total:,} periods of the history are left out: a "
            "forecast or a measurement is missing."
        )
    return expected.loc[both], actual.loc[both]


def _days(times: pd.Index) -> Ints:
    """The number of each period's day, from 0."""
    if isinstance(times, pd.DatetimeIndex):
        return pd.factorize(times.tz_localize(None).normalize())[0]
    return np.arange(len(times)) // ROWS_OF_A_DAY


def _check_enough(day: Ints, coverage: float, worth: float) -> None:
    """Refuse a history in which not even the worst period is rare enough."""
    periods, days = len(day), int(day.max()) + 1
    independent = math.ceil(coverage / (1 - coverage) - 1e-9)
    if days >= LEAST_DAYS and worth >= independent:
        return
    if worth < periods:
        need = f"Its errors last for hours, so give up to {independent:,} days"
    else:
        need = f"Give at least {independent:,} periods, from at least {LEAST_DAYS} days"
        if days > 1 or periods >= ROWS_OF_A_DAY:
            whole = max(LEAST_DAYS, math.ceil(independent * days / periods))
            need = f"Give at least {whole:,} days ({math.ceil(whole * periods / days):,} periods)"
    need += ", or lower the coverage" if days >= LEAST_DAYS else ""
    raise InputError(
        f"The history has {periods:,} periods on {days:,} {'day' if days == 1 else 'days'}, which "
        f"is too little for coverage={coverage:g}. {need}."
    )


def _warn(message: str) -> None:
    warnings.warn(message, VppWarning, stacklevel=4)
