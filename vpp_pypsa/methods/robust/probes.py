"""A few solves before the search: how far the grid lets each device go, and all together."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.methods.fleets.grouping import probed_periods, with_any_exchange
from vpp_pypsa.methods.robust.check.plan import unpack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.propose.horizon import Horizon
from vpp_pypsa.methods.search.outline import towards
from vpp_pypsa.methods.search.period import Ask


def held_back(apart: Problem, solver: str | None, threads: Executor) -> Floats:
    """The MW that the grid keeps each device from giving and from taking (devices, 2)."""
    feeder, devices = apart.feeder, apart.devices
    periods = probed_periods(feeder)
    asks = _both_ways(apart, periods)
    answers = Horizon(replace(apart, feeder=with_any_exchange(feeder)), solver, threads).solve(asks)
    held = np.zeros((len(devices), 2))
    for (period, goal), found in zip(asks, answers, strict=True):
        if found is not None:
            plan = unpack(found.plans[0])
            if goal.p_mw > 0:
                held[:, 0] += np.minimum(devices.p_max[period], apart.reach) - plan.p_high
            else:
                held[:, 1] += plan.p_low - np.maximum(devices.p_min[period], -apart.reach)
    return held / len(periods)


def widest_import(problem: Problem, solver: str | None, threads: Executor) -> float:
    """The widest range of P in any period, or infinity if no period shows one."""
    asks = _both_ways(problem, np.arange(len(problem.reference)))
    ends = Horizon(problem, solver, threads).solve(asks)
    widths = [
        float(high.vertices.p_mw[0] - low.vertices.p_mw[0])
        for low, high in zip(ends[::2], ends[1::2], strict=True)
        if low is not None and high is not None
    ]
    return max(widths, default=np.inf)


def _both_ways(problem: Problem, periods: Ints) -> list[Ask]:
    """For the lowest and then the highest import in each period."""
    return [
        (int(t), towards(np.array([way, 0.0]), problem.links)) for t in periods for way in (-1, 1)
    ]
