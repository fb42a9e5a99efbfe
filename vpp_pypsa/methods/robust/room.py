"""About how much room the grid leaves the devices, for making plans. Safety never rests on it."""

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.fleets.pool import Room, effects
from vpp_pypsa.methods.robust.check.certify import certify, swings_of
from vpp_pypsa.methods.robust.check.enclosure import widened
from vpp_pypsa.methods.robust.check.plan import steady
from vpp_pypsa.methods.robust.check.problem import Problem

# Plans use this share of a rating, and keep this many pu² from a voltage limit. That covers the
# error of the linearisation, so that the check seldom cuts a plan off.
USED, CLEAR = 0.985, 0.001


def room_at(apart: Problem, p: Floats, helped: bool) -> Room:
    """The limits of the check, linearised at each device's injection `p` (periods, devices).

    `apart` has no fleets. If `helped`, the devices' Q does what it can for each limit.
    """
    feeder, devices = apart.feeder, apart.devices
    grid, periods = feeder.grid, np.arange(len(p))
    q_span = devices.q_span(periods, p)
    q = np.clip(0, *q_span)
    plan = steady(p + 1j * q)
    problem = apart.at(p + 1j * q)
    verdict = certify(problem, periods, plan)
    p_low, p_high, q_low, q_high = widened(verdict.worst, swings_of(problem, periods, plan))
    less_q, more_q = (
        helped * grid.tree.below(grid.tree.gather(devices.node, end - q)) for end in q_span
    )
    largest_p, largest_q = np.maximum(p_high, -p_low), np.maximum(q_high, -q_low)
    with np.errstate(divide="ignore", invalid="ignore"):
        rated = (largest_p**2 + largest_q**2) / (1 + verdict.excess["current"])
    rated[(largest_p == 0) & (largest_q == 0)] = np.inf
    least_q = np.maximum(np.maximum(q_high - more_q, less_q - q_low), (q_high - q_low) / 2)
    most_p = np.sqrt(np.maximum(USED**2 * rated - least_q**2, 0))
    less_fed, more_fed = p_high - most_p, p_low + most_p
    supply = verdict.excess["supply"]
    less_fed[:, 0], more_fed[:, 0] = supply[:, 1], -supply[:, 0]
    less_v, more_v = (grid.path_sums(2 * grid.impedance.imag * q) for q in (less_q, more_q))
    now = effects(grid, devices.node, p)
    return Room(
        now + np.hstack([less_fed, verdict.excess["voltage_low"] + CLEAR - more_v]),
        now + np.hstack([more_fed, -verdict.excess["voltage_high"] - CLEAR - less_v]),
    )
