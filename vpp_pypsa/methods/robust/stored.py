"""What a robust bid keeps, so that its owner can operate it and add vertices to it later."""

from dataclasses import replace
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import SolverError
from vpp_pypsa.feeder.devices import ALL
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.proportional import Fleets
from vpp_pypsa.methods.fleets.stored import damaged, keeping, pool_in
from vpp_pypsa.methods.robust.check.certify import certify
from vpp_pypsa.methods.robust.check.plan import Plan, unpack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.propose.horizon import batches_of
from vpp_pypsa.methods.search.period import Found


def bid_of(problem: Problem, found: Found) -> Bid:
    """The bid with these certified vertices, which are sorted by period."""
    feeder = problem.feeder
    details: dict[str, Any] = {
        "fleet": problem.fleets.of.tolist(),
        "weight": problem.fleets.weight.tolist(),
        "reference_p_mw": problem.reference.real.tolist(),
        "reference_q_mvar": problem.reference.imag.tolist(),
        "charging": problem.charging.tolist(),
    }
    if problem.forecast_tolerance:
        details["forecast_tolerance_mw"] = problem.forecast_tolerance
    ramps, stores = (tuple(problem.devices.labels[f] for f in rows) for rows in problem.linked)
    tolerance_mw, tolerance_mvar = feeder.tolerance_mw, feeder.tolerance_mvar
    on_forecast = 0.0
    if tolerance_mw is None or tolerance_mvar is None or problem.forecast_tolerance:
        kept_mw, kept_mvar, on_forecast = _band_kept(problem, found)
        tolerance_mw = kept_mw if tolerance_mw is None else tolerance_mw
        tolerance_mvar = kept_mvar if tolerance_mvar is None else tolerance_mvar
    return Bid(
        snapshots=feeder.snapshots,
        hours=feeder.hours,
        method="robust",
        tolerance_mw=tolerance_mw,
        tolerance_mvar=tolerance_mvar,
        offer=found.vertices,
        links=problem.links,
        private=keeping(
            Private(feeder.digest, found.plans, ramps, stores, details), problem.fleets.pool
        ),
        menus=problem.menus,
        forecast_tolerance_mw=min(on_forecast, problem.forecast_tolerance, tolerance_mw),
    )


def _band_kept(problem: Problem, found: Found) -> tuple[float, float, float]:
    """The largest miss that any vertex, and so any mix, can be left with.

    In P and in Q with the errors, and then in P on the forecast.
    """
    band = np.zeros(3)
    for rows in batches_of(problem, list(range(len(found)))):
        part = found.take(np.array(rows))
        verdict = certify(problem, part.vertices.period, unpack(part.plans))
        if not verdict.safe.all():
            raise SolverError("A vertex failed its second check. Compute the bid again.")
        worst, p, q = verdict.at_worst, part.vertices.p_mw, part.vertices.q_mvar
        misses = [[worst.p_least - p, p - worst.p_most], [worst.q_least - q, q - worst.q_most]]
        misses.append([verdict.on_forecast.p_least - p, p - verdict.on_forecast.p_most])
        band = np.maximum(band, np.max(misses, axis=(1, 2)))
    return float(band[0]), float(band[1]), float(band[2])


def fleets_in(bid: Bid) -> Fleets:
    """The fleets that a private bid's plans are written for."""
    assert bid.private is not None
    try:
        details = bid.private.details
        fleets = Fleets(np.array(details["fleet"], np.int64), np.array(details["weight"], float))
        whole = bid.private.plans.shape[1] == len(Plan._fields) * len(fleets)
        whole &= np.allclose(np.bincount(fleets.of, fleets.weight), 1)
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise damaged()
    return replace(fleets, pool=pool_in(bid))


def awarded_plans(feeder: Feeder, bid: Bid, schedule: Schedule) -> Plan[Floats]:
    """Each device's plan (periods, devices) under an award."""
    assert bid.private is not None
    fleets, weights = fleets_in(bid), bid.weights(schedule)
    used = np.flatnonzero(weights)
    mixed = np.zeros((len(feeder.snapshots), bid.private.plans.shape[1]))
    np.add.at(mixed, bid.offer.period[used], weights[used, None] * bid.private.plans[used])
    plan = unpack(mixed)
    low, high = (
        fleets.injections(ALL, p + 1j * q)
        for p, q in ((plan.p_low, plan.q_low), (plan.p_high, plan.q_high))
    )
    shares = [fleets.spread(share) for share in plan[4:]]
    if (pool := fleets.pool) is not None:
        p = pool.mixed(bid.plan_weights(schedule))
        low.real[:, pool.members] = high.real[:, pool.members] = p
    return Plan(low.real, high.real, low.imag, high.imag, *shares)


def problem_in(feeder: Feeder, bid: Bid) -> Problem:
    """The problem that a private bid's vertices solve."""
    assert bid.private is not None
    fleets, details = fleets_in(bid), bid.private.details
    p, q, charging = (
        np.array(details[name], float).reshape(len(feeder.snapshots), len(fleets))
        for name in ("reference_p_mw", "reference_q_mvar", "charging")
    )
    return Problem(
        feeder,
        errors_of(feeder),
        fleets,
        p + 1j * q,
        charging,
        forecast_tolerance=float(details.get("forecast_tolerance_mw", 0.0)),
    )
