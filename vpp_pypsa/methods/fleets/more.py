"""Further plans for a pool, which its bounds and its stages' levels already cover."""

from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.check import keep_limits, level_bounds
from vpp_pypsa.methods.fleets.day import Day, Handover, Rows
from vpp_pypsa.methods.fleets.pool import Pool, effects

ROUNDING = 1e-9  # MW or pu² by which a residual may pass its bound
RETREATS = (0.0, 1e-4, 1e-2, 0.1, 0.5)  # of its way to the mean plan, for a plan just outside


class MorePlans:
    """Makes plans that a finished bid's vertices are safe for."""

    def __init__(self, feeder: Feeder, pool: Pool) -> None:
        self._feeder, self._pool = feeder, pool
        self._devices = devices = feeder.devices.take(pool.members)
        # The members' Q was offered beside the P of the plans so far.
        most = np.sqrt(np.maximum(devices.s_max**2 - np.maximum(pool.q_min**2, pool.q_max**2), 0))
        most = np.maximum(most, np.abs(pool.plans).max(axis=0))
        p_min, p_max = (np.clip(p, -most, most) for p in (devices.p_min, devices.p_max))
        offset, share = (effects(feeder.grid, devices.node, p) for p in (pool.offset, pool.share))
        matrix = effects(feeder.grid, devices.node, np.eye(len(devices))).T
        used = np.abs(matrix).max(axis=1) > 1e-9
        low, high = (offset + pool.bounds[:, 0])[..., used]
        rows = Rows(matrix[used], low, high, (share + pool.bounds[:, 1])[..., used], pool.worth)
        self._day = Day(
            replace(devices, p_min=p_min, p_max=p_max), pool.slope, self._handover(), rows
        )

    def best(self, prices: Floats, worth: Floats) -> Floats | None:
        """The best checked plan at these prices for the pool's power, with costs times `worth`."""
        pool = self._pool
        best, mean = self._day.best(prices[:, None] * pool.worth, worth), pool.plans.mean(axis=0)
        for retreat in RETREATS:
            plan = best + retreat * (mean - best)
            if pool.overshoot(self._feeder, plan).max() <= ROUNDING:
                beside = pool.plans if len(pool.starts) > 1 else pool.plans[:0]
                if keep_limits(
                    self._devices, pool.slope, np.vstack([beside, [plan]]), pool.starts
                ).all():
                    return np.asarray(plan)
        return None

    def _handover(self) -> Handover | None:
        """The worst levels at which any plan so far hands over."""
        pool, devices = self._pool, self._devices
        if len(pool.starts) == 1:
            return None
        worst, levels = [np.array([devices.energy_start] * 2)], np.zeros(0)
        for period, p in enumerate(pool.plans.swapaxes(0, 1)):
            before = worst[-1] if period in pool.starts else levels
            levels = level_bounds(devices, pool.slope, p, period, before)
            worst.append(np.array([levels[0].min(axis=0), levels[1].max(axis=0)]))
        low, high = np.swapaxes(worst[1:], 0, 1)
        return Handover(pool.starts[1:] - 1, low, high, pool.plans[0])
