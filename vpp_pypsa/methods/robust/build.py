"""A robust bid from a feeder."""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.curves import likely_shape
from vpp_pypsa.methods.period import Found, Settings
from vpp_pypsa.methods.robust.certify import certify
from vpp_pypsa.methods.robust.fleets import Fleets, fleets_of
from vpp_pypsa.methods.robust.horizon import Horizon
from vpp_pypsa.methods.robust.plan import unpack
from vpp_pypsa.methods.robust.problem import Problem, grid_room
from vpp_pypsa.methods.robust.stored import bid_of
from vpp_pypsa.methods.robust.swing import errors_of
from vpp_pypsa.methods.search import Effort, Search


def first_problem(feeder: Feeder, prices) -> Problem:
    d = feeder.devices
    fleets = fleets_of(feeder, np.maximum(-d.p_min, d.p_max).max(axis=0))
    devices = fleets.merged(feeder)
    reference = (devices.p_min + devices.p_max) / 2 + 1j * (devices.q_min + devices.q_max) / 2
    charging = (likely_shape(feeder, prices) < 0)[:, None] * np.ones(len(fleets))
    return Problem(feeder, errors_of(feeder), fleets, reference, charging)


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    problem = first_problem(feeder, settings.prices)
    with ThreadPoolExecutor(2) as threads:
        horizon = Horizon(problem, settings.solver, threads)
        found = Search(horizon.solve, problem.links, feeder, settings).run(Effort())
    return bid_of(problem, found)
