"""Following a DC award: its dispatch, mended in AC as far as the devices allow."""

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.branchflow import BranchFlow
from vpp_pypsa.methods.policy import Policy, Situation
from vpp_pypsa.methods.redispatch import Aim, Redispatch, awarded


def make_policy(feeder: Feeder, bid: Bid, weights: Floats) -> Policy:
    """The operator covers losses and errors, and uses Q freely to hold the grid's limits."""
    devices = feeder.devices
    flow = BranchFlow(feeder)
    pcc, plans = awarded(bid, weights)
    tolerance = np.array([bid.tolerance_mw, np.inf])
    floor, ceiling = _levels_for_the_plan(feeder, plans)

    def policy(now: Situation) -> Complexes:
        period = now.period
        spare = (now.energy - np.stack([ceiling[period], floor[period]])) / feeder.hours
        ends = np.minimum(spare * devices.efficiency_dispatch, spare / devices.efficiency_store)
        room = np.where(devices.is_store, ends, [[-np.inf], [np.inf]])
        if period + 1 < len(plans):
            ahead = plans[period + 1]
            room = np.clip(room, ahead - devices.ramp_up, ahead + devices.ramp_down)
        aim = Aim(plans[period] + 0j, (room[0], room[1]), pcc[period], tolerance)
        return Redispatch(flow, now, aim).best()

    return policy


def _levels_for_the_plan(feeder: Feeder, plans: Floats) -> tuple[Floats, Floats]:
    """The energy after each period from which the rest of the plan fits (periods, devices)."""
    devices = feeder.devices
    gained = np.cumsum(devices.gain(plans) * feeder.hours, axis=0)
    lowest = np.tile(devices.energy_min, (len(plans), 1))
    lowest[-1] = np.maximum(lowest[-1], devices.energy_start)
    floor = np.maximum.accumulate((lowest - gained)[::-1])[::-1] + gained
    ceiling = np.minimum.accumulate((devices.energy_max - gained)[::-1])[::-1] + gained
    return floor, np.maximum(floor, ceiling)
