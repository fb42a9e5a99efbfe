"""What a robust bid keeps, so that its owner can operate it and add vertices to it later."""

import numpy as np

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.errors import InputError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.proportional import Fleets
from vpp_pypsa.methods.robust.check.certify import certify
from vpp_pypsa.methods.robust.check.plan import Plan, unpack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.propose.horizon import batches_of
from vpp_pypsa.methods.search.period import Found


def bid_of(problem: Problem, found: Found) -> Bid:
    """The bid with these certified vertices, which are sorted by period."""
    feeder = problem.feeder
    details = {
        "fleet": problem.fleets.of.tolist(),
        "weight": problem.fleets.weight.tolist(),
        "reference_p_mw": problem.reference.real.tolist(),
        "reference_q_mvar": problem.reference.imag.tolist(),
        "charging": problem.charging.tolist(),
    }
    ramps, stores = (tuple(problem.devices.labels[f] for f in rows) for rows in problem.linked)
    tolerance_mw, tolerance_mvar = feeder.tolerance_mw, feeder.tolerance_mvar
    if tolerance_mw is None or tolerance_mvar is None:
        kept_mw, kept_mvar = _band_kept(problem, found)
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
        private=Private(feeder.digest, found.plans, ramps, stores, details),
    )


def _band_kept(problem: Problem, found: Found) -> tuple[float, float]:
    """The largest miss in P and in Q that any vertex, and so any mix, can be left with."""
    band = np.zeros(2)
    for rows in batches_of(problem, list(range(len(found)))):
        part = found.take(np.array(rows))
        verdict = certify(problem, part.vertices.period, unpack(part.plans))
        if not verdict.safe.all():
            raise SolverError("A vertex failed its second check. Compute the bid again.")
        worst, p, q = verdict.at_worst, part.vertices.p_mw, part.vertices.q_mvar
        misses = [[worst.p_least - p, p - worst.p_most], [worst.q_least - q, q - worst.q_most]]
        band = np.maximum(band, np.max(misses, axis=(1, 2)))
    return float(band[0]), float(band[1])


def fleets_in(bid: Bid) -> Fleets:
    """The fleets that a private bid's plans are written for."""
    assert bid.private is not None
    try:
        details = bid.private.details
        fleets = Fleets(np.array(details["fleet"], np.int64), np.array(details["weight"], float))
        whole = bid.private.plans.shape[1] == len(Plan._fields) * len(fleets)
        whole &= np.allclose(np.bincount(fleets.of, fleets.weight), 1)
    except (KeyError, TypeError, ValueError, OverflowError):
        whole = False
    if not whole:
        raise InputError(
            "The bid's private plans are damaged. Load the file as compute_bid saved it, or "
            "compute the bid again."
        )
    return fleets


def problem_in(feeder: Feeder, bid: Bid) -> Problem:
    """The problem that a private bid's vertices solve."""
    assert bid.private is not None
    fleets, details = fleets_in(bid), bid.private.details
    p, q, charging = (
        np.array(details[name], float).reshape(len(feeder.snapshots), len(fleets))
        for name in ("reference_p_mw", "reference_q_mvar", "charging")
    )
    return Problem(feeder, errors_of(feeder), fleets, p + 1j * q, charging)
