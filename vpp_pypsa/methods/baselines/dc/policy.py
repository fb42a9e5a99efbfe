"""Following a DC award: its dispatch, mended in AC as far as the devices allow."""

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.redispatch import Aim, Redispatch, awarded
from vpp_pypsa.methods.policy import Policy, Situation


def make_policy(feeder: Feeder, bid: Bid, weights: Floats) -> Policy:
    """The operator covers losses and errors, and uses Q freely to hold the grid's limits."""
    devices = feeder.devices
    flow = BranchFlow(feeder)
    pcc, plans = awarded(bid, weights)
    tolerance = np.array([bid.tolerance_mw, np.inf])
    floor, ceiling = devices.levels_that_last(plans, plans)

    def policy(now: Situation) -> Complexes:
        period = now.period
        room = np.array(
            devices.span_to_end_between(now.energy, (floor[period], ceiling[period]), period)
        )
        if period + 1 < len(plans):
            ahead = plans[period + 1]
            room = np.clip(room, ahead - devices.ramp_up, ahead + devices.ramp_down)
        aim = Aim(plans[period] + 0j, (room[0], room[1]), pcc[period], tolerance)
        return Redispatch(flow, now, aim).best()

    return policy
