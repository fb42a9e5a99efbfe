"""The scenarios of each period: the forecast, and the corners of the uncertainty set (18)."""

from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np
from scipy.optimize import nnls

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder

# Every vertex is checked at every corner, and keeps a dispatch for each.
MAX_CORNERS = 512
QUICK_CORNERS = 32
MAX_CORNER_NODES = 50_000
MAX_PAIR_NODES = 100_000  # over the horizon; (26) and (27) add two cones for each


@dataclass(frozen=True, eq=False)
class Scenarios:
    """One period's scenarios. Row 0 is the forecast, and the other rows are the corners."""

    feeder: Feeder
    period: int
    sources: Ints  # (uncertain,) their places in `feeder.sources`
    widths: Floats  # (2, uncertain) MW by which their demand may fall and rise
    errors: Floats  # (scenarios, uncertain) MW of demand above the forecast

    def __len__(self) -> int:
        return len(self.errors)

    @property
    def extremes(self) -> Ints:
        """The forecast, and the corners with the least and the most demand in all."""
        total = self.errors.sum(axis=1)
        return np.unique([0, total.argmin(), total.argmax()])

    def demand(self, rows: Ints) -> Complexes:
        """P + jQ of all but the devices (rows, nodes)."""
        sources, kept = self.feeder.sources, self.sources
        per_mw = (1 + 1j * sources.q_per_p[self.period, kept]) * (sources.device[kept] < 0)
        errors = self.feeder.grid.tree.gather(sources.node[kept], self.errors[rows] * per_mw)
        return self.feeder.demand[self.period] + errors

    def bounds(self, rows: Ints, p_low: Floats, p_high: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest dispatch [p, q] (rows, 2 × devices), given what is available."""
        devices, period = self.feeder.devices, self.period
        available, each = self._available(self.errors[rows]), np.ones((len(rows), 1))
        low = np.hstack([np.minimum(p_low, available), each * devices.q_min[period]])
        return low, np.hstack([np.minimum(p_high, available), each * devices.q_max[period]])

    def least_available(self) -> Floats:
        """The MW that each device can count on; infinite if it is no curtailable plant."""
        return self._available(self.errors.max(axis=0, keepdims=True))[0]

    def _available(self, errors: Floats) -> Floats:
        sources = self.feeder.sources
        supply = np.tile(-sources.factor * sources.p_mw[self.period], (len(errors), 1))
        supply[:, self.sources] -= errors
        plants = sources.device >= 0
        available = np.full((len(errors), len(self.feeder.devices)), np.inf)
        available[:, sources.device[plants]] = np.maximum(supply[:, plants], 0)
        return available

    def shares(self, error: Floats) -> Floats:
        """The weights λ of (39)-(41), which mix the scenarios into an observed error (sources,).

        The forecast takes as much weight as it can, so that no error means the awarded dispatch.
        An error outside the set is moved onto its boundary.
        """
        shares = np.zeros(len(self))
        error = np.clip(error[self.sources], -self.widths[0], self.widths[1])
        width = np.where(error > 0, self.widths[1], self.widths[0])
        used = np.divide(np.abs(error), width, out=np.zeros_like(error), where=width > 0)
        budget = self.feeder.budget
        out = max(used.max(initial=0.0), used.sum() / budget if budget else 0.0)
        if out > 0:
            unit = self.widths.max(axis=0)
            corners = np.vstack([(self.errors[1:] / unit).T, np.ones(len(self) - 1)])
            mix = nnls(corners, np.append(error / unit / out, 1.0))[0]
            shares[1:] = min(out, 1.0) * mix / mix.sum()
        shares[0] = 1 - min(out, 1.0)
        return shares


def scenarios_of(feeder: Feeder, critical: int | None) -> list[Scenarios]:
    """Each period's scenarios, for its `critical` sources of most impact or else for all."""
    ranges = np.array(feeder.sources.error_range)
    result = []
    for period, ranked in enumerate(ranking(feeder)):
        kept = np.sort(ranked[:critical])
        widths = ranges[:, period, kept]
        unit = _unit_corners(len(kept), feeder.budget)
        corners = np.unique(unit * np.where(unit > 0, widths[1], widths[0]) + 0.0, axis=0)
        errors = np.vstack([np.zeros((1, len(kept))), corners if len(kept) else corners[:0]])
        result.append(Scenarios(feeder, period, kept, widths, errors))
    return result


def ranking(feeder: Feeder) -> list[Ints]:
    """Each period's uncertain sources, by falling impact: (1 + |tan β|) × their range."""
    sources = feeder.sources
    impact = (1 + np.abs(sources.q_per_p)) * np.add(*sources.error_range) * (feeder.budget != 0)
    return [np.argsort(-row, kind="stable")[: np.count_nonzero(row)] for row in impact]


def dropped(feeder: Feeder, critical: int | None) -> tuple[str, ...]:
    """The sources whose error is left out in some period."""
    left = [ranked[critical:] for ranked in ranking(feeder) if critical is not None]
    return tuple(feeder.sources.labels[each] for each in sorted(set().union(*left)))


def count_corners(sources: int, budget: float | None) -> int:
    """How many corners the set has, without listing them."""
    if budget is None or budget >= sources:
        return 2**sources
    whole = int(budget)
    return comb(sources, whole) * 2**whole * (2 * (sources - whole) if budget > whole else 1)


def affordable_critical(feeder: Feeder) -> int | None:
    """None if all corners fit, or else a `critical` that is quick, since errors must go anyway."""
    return None if _largest(feeder, MAX_CORNERS) is None else _largest(feeder, QUICK_CORNERS)


def _largest(feeder: Feeder, corners: int, pairwise: bool = False) -> int | None:
    """None if all corners are within the limits, or else the largest `critical` that is."""
    uncertain = np.array([len(ranked) for ranked in ranking(feeder)])
    nodes = len(feeder.grid.tree)
    for critical in range(1, uncertain.max() + 1):
        counts = [count_corners(int(min(critical, each)), feeder.budget) for each in uncertain]
        pairs = sum(count * (count - 1) for count in counts) if pairwise else 0
        too_many = max(counts) > min(corners, MAX_CORNER_NODES // nodes)
        if too_many or pairs * nodes > MAX_PAIR_NODES:
            return critical - 1
    return None


def check_size(feeder: Feeder, critical: int | None, pairwise: bool) -> None:
    """Refuse at once what would take hours."""
    allowed = _largest(feeder, MAX_CORNERS, pairwise)
    if allowed is None or (critical is not None and critical <= allowed):
        return
    uncertain = [len(ranked[:critical]) for ranked in ranking(feeder)]
    most, count = max(uncertain), count_corners(max(uncertain), feeder.budget)
    corners = (
        f"{count:,}" if count < 10**9 else f"over 10^{int(0.30102 * (count.bit_length() - 1))}"
    )
    raise InputError(
        f"{most} uncertain sources at {feeder.snapshots[uncertain.index(most)]} give {corners} "
        f"corners, too many for the scenario method{' with pairwise=True' if pairwise else ''} on "
        f"this feeder. Give critical={allowed} or less to keep only the sources of most impact, or "
        "use method='robust', which covers them all."
    )


def _unit_corners(sources: int, budget: float | None) -> Floats:
    """The corners of {|z| ≤ 1, Σ |z| ≤ budget}: whole errors, and one with the rest (Remark 1)."""
    whole = sources if budget is None else min(int(budget), sources)
    rest = budget - whole if budget is not None and whole < sources else 0.0
    corners = []
    for full in combinations(range(sources), whole):
        others = [[each] for each in range(sources) if each not in full] if rest else [[]]
        for other, signs in product(others, product((-1.0, 1.0), repeat=whole + bool(rest))):
            corner = np.zeros(sources)
            corner[[*full, *other]] = signs
            corner[other] *= rest
            corners.append(corner)
    return np.array(corners)
