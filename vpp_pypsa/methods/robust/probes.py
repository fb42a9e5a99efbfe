"""How far the grid lets each device go, which decides its fleet."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.fleets.grouping import probed_periods, with_any_exchange
from vpp_pypsa.methods.robust.check.plan import unpack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.propose.horizon import Horizon
from vpp_pypsa.methods.search.outline import towards


def held_back(apart: Problem, solver: str | None, threads: Executor) -> Floats:
    """The MW that the grid keeps each device from giving and from taking (devices, 2)."""
    feeder, devices = apart.feeder, apart.devices
    periods = probed_periods(feeder)
    asks = [
        (int(t), towards(np.array([way, 0.0]), apart.links)) for t in periods for way in (-1, 1)
    ]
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
