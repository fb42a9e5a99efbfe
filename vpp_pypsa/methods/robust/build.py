"""A robust bid from a feeder."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.grouping import fleets_of
from vpp_pypsa.methods.fleets.proportional import alone
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.diagnose import rescue
from vpp_pypsa.methods.robust.probes import held_back
from vpp_pypsa.methods.robust.propose.horizon import Horizon, thread_count
from vpp_pypsa.methods.robust.stored import bid_of, problem_in
from vpp_pypsa.methods.robust.tuning import centred, first_problem
from vpp_pypsa.methods.search.period import Found, Settings
from vpp_pypsa.methods.search.pool import Effort, Search, UnlinkedError, UnsolvedError

CURVES = (18, 36)  # sampled price curves: the fewest, and the number for up to 24 periods
VERTICES = (24, 40)  # for each period; each one slows the buyer's dispatch
SHORT = 3  # periods up to which the region matters most, and there is time to tune for it


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    """The bid, or an `InfeasibleError` that says which limit cannot be kept."""
    apart = first_problem(feeder, errors_of(feeder), alone(feeder), settings.prices)
    with ThreadPoolExecutor(thread_count()) as threads:
        fleets = fleets_of(feeder, lambda: held_back(apart, settings.solver, threads))
        if len(fleets) < len(feeder.devices):
            # Devices that move one by one may still manage what fleets cannot.
            with suppress(InfeasibleError, SolverError):
                return _bid(
                    first_problem(feeder, apart.errors, fleets, settings.prices), settings, threads
                )
        return _bid(apart, settings, threads)


def extended(feeder: Feeder, bid: Bid, prices: Floats, worth: Floats, solver: str | None) -> Bid:
    """The bid with the vertices that it lacks at these prices, or itself if it lacks none."""
    assert bid.private is not None
    problem, known = problem_in(feeder, bid), Found(bid.offer, bid.private.plans)
    settings = Settings(prices[None], solver, lambda done, total: None)
    with ThreadPoolExecutor(thread_count()) as threads:
        search = Search(Horizon(problem, solver, threads).solve, bid.links, feeder, settings)
        new = search.extend(known, prices, worth / (worth.mean() or 1.0))
    if not len(new):
        return bid
    found = Found.join([known, new])
    found = found.take(np.argsort(found.vertices.period, kind="stable"))
    return replace(bid_of(problem, found), links=bid.links)


def _bid(problem: Problem, settings: Settings, threads: Executor) -> Bid:
    if len(problem.reference) <= SHORT:
        problem = centred(problem, settings.solver, threads)
    try:
        return _searched(problem, settings, threads, [])
    except UnsolvedError as error:
        unsolved = error.periods
    except UnlinkedError:
        unsolved = []
    problem, day = rescue(problem, settings.solver, unsolved)
    return _searched(problem, settings, threads, [day])


def _effort(problem: Problem) -> Effort:
    """Short periods need fewer curves; more fleets need more vertices."""
    curves = round(CURVES[1] * (24 / len(problem.reference)) ** 0.25)
    vertices = 18 + 2 * len(problem.fleets)
    return Effort(curves=int(np.clip(curves, *CURVES)), vertices=int(np.clip(vertices, *VERTICES)))


def _searched(problem: Problem, settings: Settings, threads: Executor, seeds: list[Found]) -> Bid:
    horizon = Horizon(problem, settings.solver, threads)
    search = Search(horizon.solve, problem.links, problem.feeder, settings)
    return bid_of(problem, search.run(_effort(problem), [*seeds, *horizon.references()]))
