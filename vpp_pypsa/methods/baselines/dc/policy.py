"""Following a DC award: its dispatch, corrected in AC as far as the devices allow."""

import numpy as np

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.stored import pool_in
from vpp_pypsa.methods.policy import Aim, Policy, Room, mixed_plans


def make_policy(feeder: Feeder, bid: Bid, schedule: Schedule) -> Policy:
    """The operator covers losses and errors, and uses Q freely to hold the grid's limits."""
    plans = mixed_plans(bid, schedule)
    if (pool := pool_in(bid)) is not None:
        plans[:, pool.members] = pool.mixed(bid.plan_weights(schedule))
    room, tolerance = Room(feeder.devices, plans, plans), np.array([bid.tolerance_mw, np.inf])
    return lambda now: Aim(plans[now.period] + 0j, room(now), tolerance, "rough")
