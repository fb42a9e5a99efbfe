"""Typical days of prices: curves of which one is near any likely day.

Each is the centre of a cluster of sampled days. The best plan for a centre suits a new day better
than that for a sampled day, whose own noise it would also follow.
"""

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.prices import sampled_days

CLUSTER = 30  # sampled days for each typical one
ROUNDS = 2  # of k-means
LEVEL_WEIGHT = 0.1  # of a day's mean price, beside 1 for its shape


class TypicalDays:
    """`count` curves, clustered for each stage by itself, since each mixes its own plans."""

    def __init__(
        self, feeder: Feeder, forecast: Floats | None, count: int, stages: list[slice]
    ) -> None:
        days = sampled_days(feeder, forecast, CLUSTER * count)
        self._days, self._stages, self.curves = days, stages, days[:count].copy()
        for stage in stages:
            # A store earns from the shape; the level only decides whether a cycle pays its losses.
            shapes = days[:, stage] - (1 - LEVEL_WEIGHT) * days[:, stage].mean(
                axis=1, keepdims=True
            )
            shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-12)
            centres = shapes[:count]
            for _ in range(ROUNDS):
                nearest = _best(shapes, centres, (centres**2).sum(axis=1) / 2)
                centres = _means(shapes, nearest, centres)
            self.curves[:, stage] = _means(days[:, stage], nearest, self.curves[:, stage])

    def recentre(self, p_mw: Floats, cost_per_h: Floats) -> None:
        """Move each curve to the mean of the days on which its plan (curves, periods) is best."""
        for stage in self._stages:
            days = self._days[:, stage]
            chosen = _best(days, p_mw[:, stage], cost_per_h[:, stage].sum(axis=1))
            self.curves[:, stage] = _means(days, chosen, self.curves[:, stage])


def _best(days: Floats, rows: Floats, cost: Floats) -> Ints:
    """For each day, the row with the largest `day @ row − cost`. In parts, to save memory."""
    parts = np.array_split(days, CLUSTER)
    return np.concatenate([(part @ rows.T - cost).argmax(axis=1) for part in parts])


def _means(values: Floats, cluster: Ints, otherwise: Floats) -> Floats:
    at = cluster, np.arange(len(values))
    belongs = sparse.csr_array((np.ones(len(values)), at), (len(otherwise), len(values)))
    sizes = belongs.sum(axis=1)[:, None]
    return np.divide(belongs @ values, sizes, out=otherwise.copy(), where=sizes > 0)
