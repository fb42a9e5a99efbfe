"""The choices that never affect a bid's safety, only its size: tangents and stores' modes."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.taps import regulated_flow
from vpp_pypsa.methods.fleets.proportional import Fleets
from vpp_pypsa.methods.robust.check.plan import unpack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Errors
from vpp_pypsa.methods.robust.propose.horizon import Horizon
from vpp_pypsa.methods.search.curves import likely_shape, price_level
from vpp_pypsa.methods.search.outline import trace
from vpp_pypsa.methods.search.period import Found

# Where the tangent may touch, best first, from 0 at rest to 1 in the middle of the devices' ranges.
# It errs least overall in the middle, but its error costs most where the devices rest.
STEPS = (0.75, 0.375, 1.25, 0.15, 0.03, 0.0, 2.0)
TRIAL_DIRECTIONS = 10
# (F7) Cars and heat pumps have no energy to spare for a trim, so P may miss its schedule on the
# forecast by this share of its range.
FORECAST_SHARE = 0.01


def first_problem(feeder: Feeder, errors: Errors, fleets: Fleets, prices: Floats | None) -> Problem:
    """The problem to search first."""
    devices = fleets.merged(feeder)
    charging = (likely_shape(feeder, prices) <= 0)[:, None] * np.ones(len(fleets))
    rest = _at_rest(feeder, fleets, devices)
    problem = Problem(feeder, errors, fleets, rest, charging)
    if feeder.devices.has_duty.any():
        width = np.minimum(devices.p_max - devices.p_min, 2 * problem.reach).sum(axis=1).max()
        given = np.inf if feeder.tolerance_mw is None else feeder.tolerance_mw
        problem = replace(problem, forecast_tolerance=min(FORECAST_SHARE * float(width), given))
    return replace(problem, reference=_central(problem))


def centred(problem: Problem, solver: str | None, threads: Executor) -> Problem:
    """The problem with each period's tangent at whichever of a few points gives most area."""
    references, areas = [problem.reference, _middle(problem)], []
    for reference in references:
        trial = replace(problem, reference=reference)
        horizon = Horizon(trial, solver, threads)
        price = price_level(problem.feeder, None)
        found = trace(horizon.solve, problem.links, price=price, most=TRIAL_DIRECTIONS, accuracy=0)
        area, amid = np.zeros(len(reference)), reference.copy()
        for period in {int(vertex.vertices.period[0]) for vertex in found}:
            own = Found.join([vertex for vertex in found if vertex.vertices.period[0] == period])
            area[period] = _area(own.vertices.p_mw + 1j * own.vertices.q_mvar)
            plan = unpack(own.plans.mean(axis=0))
            amid[period] = (plan.p_low + plan.p_high + 1j * (plan.q_low + plan.q_high)) / 2
        areas.append(area)
        if len(references) < 3:
            references.append(amid)
    best = np.argmax(areas, axis=0)
    return replace(problem, reference=np.array(references)[best, np.arange(len(best))])


def _area(points: Complexes) -> float:
    """Of the polygon with these corners, in any order."""
    corners = points - points.mean()
    corners = corners[np.argsort(np.angle(corners))]
    return float((corners.conj() * np.roll(corners, -1)).imag.sum() / 2)


def _at_rest(feeder: Feeder, fleets: Fleets, devices: Devices) -> Complexes:
    plants = np.isin(
        np.arange(len(fleets)), fleets.of[feeder.sources.device[feeder.sources.device >= 0]]
    )
    p = np.where(plants, devices.p_max, np.clip(0, devices.p_min, devices.p_max))
    if fleets.pool is not None:
        p[:, -1] = fleets.pool.totals.mean(axis=0)
    return p + 1j * np.clip(0, devices.q_min, devices.q_max)


def _middle(problem: Problem) -> Complexes:
    """The middle of the ranges that the grid lets the devices reach. A battery stays at rest."""
    devices = problem.devices
    rest = _at_rest(problem.feeder, problem.fleets, devices)
    p, q = (
        (np.clip(at - problem.reach, low, high) + np.clip(at + problem.reach, low, high)) / 2
        for at, low, high in (
            (rest.real, devices.p_min, devices.p_max),
            (rest.imag, devices.q_min, devices.q_max),
        )
    )
    can_rest = devices.is_store & ~problem.fleets.reduce(
        np.maximum, problem.feeder.devices.has_duty
    )
    if not problem.forecast_tolerance:  # the trim costs least where the pool usually is
        can_rest[problem.pooled] = True
    return np.where(can_rest, rest.real, p) + 1j * q


def _central(problem: Problem) -> Complexes:
    """A point on the way from rest to the middle that the grid can carry."""
    feeder, rest = problem.feeder, problem.reference
    way, limits = _middle(problem) - rest, feeder.limits()
    best, least = rest.copy(), np.full(len(rest), np.inf)
    for step in STEPS:
        point = rest + step * way
        demand = feeder.demand - problem.supply(slice(None), point)
        flow = regulated_flow(feeder.grid, feeder.taps, feeder.vm_pcc, demand, feeder.taps.start)
        voltage, loading = limits.voltage_excess(flow), limits.loading_excess(flow)
        strain = np.maximum(10 * voltage.max(axis=1), loading.max(axis=1, initial=0))
        better = flow.converged & (strain < least)
        best[better], least[better] = point[better], strain[better]
        if not least.any():
            break
    return best
