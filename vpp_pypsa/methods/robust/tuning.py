"""The choices that never affect a bid's safety, only its size: fleets, tangents and modes."""

from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.feeder.model import Devices, Feeder
from vpp_pypsa.feeder.sweep import power_flow
from vpp_pypsa.methods.curves import likely_shape
from vpp_pypsa.methods.outline import AXES, towards
from vpp_pypsa.methods.robust.fleets import Fleets, fleets_of
from vpp_pypsa.methods.robust.horizon import Horizon
from vpp_pypsa.methods.robust.plan import unpack
from vpp_pypsa.methods.robust.problem import Problem, grid_room
from vpp_pypsa.methods.robust.swing import errors_of

# Where the tangent may touch, best first, from 0 at rest to 1 in the middle of the devices' ranges.
# It errs least overall in the middle, but its error costs most where the devices rest.
STEPS = (0.75, 0.375, 1.25, 0.15, 0.03, 0.0, 2.0)


def first_problem(feeder: Feeder, prices: Floats | None, fleets: Fleets | None = None) -> Problem:
    """The problem to search first."""
    if fleets is None:
        fleets = fleets_of(feeder, _usable(feeder))
    devices = fleets.merged(feeder)
    charging = (likely_shape(feeder, prices) <= 0)[:, None] * np.ones(len(fleets))
    rest = _at_rest(feeder, fleets, devices)
    problem = Problem(feeder, errors_of(feeder), fleets, rest, charging)
    return replace(problem, reference=_central(problem))


def centred(horizon: Horizon) -> Problem:
    """The problem with each tangent amid its period's four extreme vertices."""
    problem = horizon.problem
    reference = problem.reference.copy()
    asks = [(t, towards(axis, problem.links)) for t in range(len(reference)) for axis in AXES]
    answers = horizon.solve(asks)
    for period in range(len(reference)):
        found = answers[period * len(AXES) : (period + 1) * len(AXES)]
        plans = [vertex.plans[0] for vertex in found if vertex is not None]
        if len(plans) == len(AXES):
            plan = unpack(np.mean(plans, axis=0))
            reference[period] = (plan.p_low + plan.p_high + 1j * (plan.q_low + plan.q_high)) / 2
    return replace(problem, reference=reference)


def _usable(feeder: Feeder) -> Floats:
    devices = feeder.devices
    return np.minimum(np.maximum(-devices.p_min, devices.p_max).max(axis=0), grid_room(feeder, 0.1))


def _at_rest(feeder: Feeder, fleets: Fleets, devices: Devices) -> Complexes:
    plants = np.isin(
        np.arange(len(fleets)), fleets.of[feeder.sources.device[feeder.sources.device >= 0]]
    )
    p = np.where(plants, devices.p_max, np.clip(0, devices.p_min, devices.p_max))
    return p + 1j * np.clip(0, devices.q_min, devices.q_max)


def _central(problem: Problem) -> Complexes:
    """A point between rest and the middle of the devices' ranges that the grid can carry."""
    feeder, devices, rest = problem.feeder, problem.devices, problem.reference
    p, q = (
        (np.clip(at - problem.reach, low, high) + np.clip(at + problem.reach, low, high)) / 2
        for at, low, high in (
            (rest.real, devices.p_min, devices.p_max),
            (rest.imag, devices.q_min, devices.q_max),
        )
    )
    way = np.where(devices.is_store, 1j * q + rest.real, p + 1j * q) - rest
    best, least = rest.copy(), np.full(len(rest), np.inf)
    for step in STEPS:
        point = rest + step * way
        flow = power_flow(feeder.grid, feeder.vm_pcc, feeder.demand - problem.at_nodes(point))
        voltage = np.maximum(feeder.grid.vm_min - flow.vm_pu, flow.vm_pu - feeder.grid.vm_max)
        strain = np.maximum(10 * voltage.max(axis=1), (flow.loading - 1).max(axis=1, initial=0))
        better = flow.converged & (strain < least)
        best[better], least[better] = point[better], strain[better]
        if not least.any():
            break
    return best
