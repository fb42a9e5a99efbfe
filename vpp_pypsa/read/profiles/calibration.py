"""Joint bounds on forecast errors, calibrated on days that their fit has not seen.

Each source's error is divided by a scale that follows its forecast. A period's score is the
largest such error of any source, and the bounds are those of a quantile of the scores, as in
cross-conformal prediction. All arrays are (periods, sources) unless a comment says otherwise.
"""

from dataclasses import dataclass

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints

FOLDS = 5  # each day is scored by a fit on the four fifths of the days that it is not among
# The share of a scale that does not follow the forecast. Each source takes the likeliest one.
_FLAT_SHARES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)
# A side that has hardly been seen gets this share of the other's spread, so that one error on it
# does not widen every source's bounds.
_LEAST_SIDE = 0.25
_TINY = 1e-12  # MW; less is rounding


@dataclass(frozen=True, eq=False)
class Model:
    """How each source errs. Each field is (sources,)."""

    flat: Floats  # the scale is flat + slope · |forecast|
    slope: Floats
    at_zero: Floats  # the scale where the forecast is zero
    bias: Floats  # in scales
    below: Floats  # the spread around the bias, in scales
    above: Floats

    @classmethod
    def fit(cls, forecast: Floats, error: Floats, idle: Bools) -> "Model":
        """`idle` (sources,) are taken to have no error where the forecast is zero."""
        size = np.abs(forecast)
        active = size > _TINY
        typical = _mean(size, active)
        costs = []
        for share in _FLAT_SHARES:
            scale = np.where(active, share * typical + (1 - share) * size, 1.0)
            ratio = error / scale
            spread = _mean(np.abs(ratio - _mean(ratio, active)), active)
            costs.append(_mean(np.log(scale), active) + np.log(spread + _TINY))  # Laplace's
        flat_share = np.array(_FLAT_SHARES)[np.argmin(costs, axis=0)]
        flat, slope = flat_share * typical, 1 - flat_share
        ratio = error / np.where(active, flat + slope * size, 1.0)
        # A source that was never forecast to run has only its errors at zero to go by.
        seen = active | ~active.any(axis=0)
        flat, slope = np.where(typical > 0, flat, 1.0), np.where(typical > 0, slope, 0.0)
        bias = _mean(ratio, seen)
        below, above = (
            np.sqrt(_mean((ratio - bias) ** 2, seen & side))
            for side in (ratio < bias, ratio > bias)
        )
        least = np.maximum(_LEAST_SIDE * np.maximum(below, above), _TINY)
        below, above = np.maximum(below, least), np.maximum(above, least)
        at_zero = np.sqrt(_mean(error**2, ~active)) / (np.abs(bias) + np.maximum(below, above))
        at_zero = np.where(active.all(axis=0), flat, at_zero)
        return cls(flat, slope, np.where(idle, 0.0, at_zero), bias, below, above)

    def scale(self, forecast: Floats) -> Floats:
        size = np.abs(forecast)
        return np.where(size > _TINY, self.flat + self.slope * size, self.at_zero)

    def scores(self, forecast: Floats, error: Floats) -> Floats:
        """The least level (periods,) at which the bounds hold all errors of a period."""
        scale = self.scale(forecast)
        off = error / np.where(scale > 0, scale, 1.0) - self.bias
        level = np.where(error > 0, off / self.above, -off / self.below)
        level = np.where(np.abs(error) > _TINY, np.where(scale > 0, level, np.inf), 0.0)
        return level.max(axis=1, initial=0.0)

    def bounds(self, forecast: Floats, level: float) -> tuple[Floats, Floats]:
        """The least and the largest error at a level. They always enclose zero."""
        scale = self.scale(forecast)
        low, high = self.bias - level * self.below, self.bias + level * self.above
        return scale * np.minimum(low - _TINY, 0), scale * np.maximum(high + _TINY, 0)


def _mean(values: Floats, where: Bools) -> Floats:
    return values.sum(axis=0, where=where) / np.maximum(where.sum(axis=0), 1)


def idle_sources(forecast: Floats, error: Floats, coverage: float) -> Bools:
    """The sources (sources,) that get no width where their forecast is zero, as solar at night.

    Their errors there, such as at dawn, count as misses, and may use up half of those allowed.
    """
    strays = (np.abs(forecast) <= _TINY) & (np.abs(error) > _TINY)
    order = np.argsort(strays.sum(axis=0), kind="stable")
    missed = np.logical_or.accumulate(strays[:, order], axis=1).mean(axis=0)
    idle = np.zeros(len(order), dtype=bool)
    idle[order] = missed <= (1 - coverage) / 2
    return idle & (np.abs(forecast) <= _TINY).any(axis=0)


def unseen_scores(forecast: Floats, error: Floats, idle: Bools, day: Ints) -> Floats:
    """Each period's score (periods,) under a fit that has not seen its day."""
    scores = np.empty(len(day))
    for fold in range(FOLDS):
        held = day % FOLDS == fold
        model = Model.fit(forecast[~held], error[~held], idle)
        scores[held] = model.scores(forecast[held], error[held])
    return scores


def independent_periods(scores: Floats, day: Ints, coverage: float) -> float:
    """How many independent periods the history is worth, since misses come in whole days.

    This is Kish's effective sample size: between the number of days and that of periods.
    """
    missed = scores > np.quantile(scores, coverage, method="lower")
    centred = missed - missed.mean()
    if not centred.any():
        return len(scores)
    clustering = (np.bincount(day, centred) ** 2).sum() / (centred**2).sum()
    return float(np.clip(len(scores) / max(clustering, 1.0), day.max() + 1, len(scores)))
