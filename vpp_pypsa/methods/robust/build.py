"""A robust bid from a feeder."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.attempts import MOST_APART, widest_bid
from vpp_pypsa.methods.fleets.grouping import fleets_of, may_group
from vpp_pypsa.methods.fleets.members import pool_candidates
from vpp_pypsa.methods.fleets.proportional import alone
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.diagnose import rescue
from vpp_pypsa.methods.robust.existing import as_it_was_bid, with_periods_at_rest
from vpp_pypsa.methods.robust.growing import with_best_plans
from vpp_pypsa.methods.robust.pooling import members_of, plans_of, pooled_problem
from vpp_pypsa.methods.robust.probes import held_back, widest_import
from vpp_pypsa.methods.robust.propose.horizon import Horizon
from vpp_pypsa.methods.robust.stored import bid_of, problem_in
from vpp_pypsa.methods.robust.tuning import FORECAST_SHARE, centred, first_problem
from vpp_pypsa.methods.robust.widest import widest_range
from vpp_pypsa.methods.search.period import Found, Settings, thread_count
from vpp_pypsa.methods.search.vertices import Effort, Search, UnlinkedError, UnsolvedError
from vpp_pypsa.methods.solvers.accuracy import watching

CURVES = (18, 36)  # sampled price curves: the fewest, and the number for up to 24 periods
VERTICES = (24, 40)  # for each period; each one slows the buyer's dispatch
SKETCH = Effort(outline=4, curves=1)
SHORT = 3  # periods up to which the region matters most, and there is time to tune for it
SHARES = (0.95, 0.5, 0.0)  # of the tolerance on the forecast that a range allows, tried in turn
CAUTIONS = (1.0, 4.0)  # times the estimated need, the stores that stand by beside a pool


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    """The bid, or an `InfeasibleError` that says which limit cannot be kept."""
    try:
        return _build(feeder, settings)
    except InfeasibleError as error:
        if (bid := with_periods_at_rest(lambda own: _build(own, settings), feeder)) is not None:
            return bid
        apart = first_problem(feeder, errors_of(feeder), alone(feeder), settings.prices)
        raise InfeasibleError(f"{error}{widest_range(apart, settings.solver)}") from None


def _build(feeder: Feeder, settings: Settings) -> Bid:
    apart = first_problem(feeder, errors_of(feeder), alone(feeder), settings.prices)
    with ThreadPoolExecutor(thread_count()) as threads:
        candidates = pool_candidates(feeder, settings.prices, threads)
        for members, last in _pools(apart, candidates):
            try:
                return _pooled_bid(apart, members, settings, threads)
            except (InfeasibleError, SolverError):
                if last:
                    raise
        fleets = fleets_of(feeder, lambda: held_back(apart, settings.solver, threads))
        if len(fleets) < len(feeder.devices):
            # Devices that move one by one may still manage what fleets cannot.
            with suppress(InfeasibleError, SolverError):
                return _bid(
                    first_problem(feeder, apart.errors, fleets, settings.prices), settings, threads
                )
        return _bid(apart, settings, threads)


def _pools(apart: Problem, candidates: Ints) -> Iterator[tuple[Ints, bool]]:
    """Ever fewer members for a pool, and whether nothing is left to try after them."""
    if not len(candidates):
        return
    with_duty = candidates[~may_group(apart.feeder.devices)[candidates]]
    tried = [members_of(apart, candidates, caution) for caution in CAUTIONS]
    tried.append(np.intersect1d(tried[-1], with_duty))
    # Past half, the stores that stand by are better off in fleets with the rest.
    tried = [
        members for members in tried if 2 * len(members) > len(candidates) or members is tried[-1]
    ]
    tried = list({members.tobytes(): members for members in tried if len(members)}.values())
    for members in tried:
        yield members, members is tried[-1] and len(with_duty) > MOST_APART


def _pooled_bid(apart: Problem, members: Ints, settings: Settings, threads: Executor) -> Bid:
    """The bid with the plans as they are, or else drawn towards one day that the grid carries."""
    plans = plans_of(apart, members, settings, threads)
    return widest_bid(
        plans,
        lambda chosen: _bid(pooled_problem(apart, chosen, settings, threads), settings, threads),
    )


def sketched(feeder: Feeder, prices: Floats, solver: str | None) -> Bid:
    """A quick bid that is as safe as any, but has few plans and vertices for other prices."""
    with watching(solver):
        return build_bid(feeder, Settings(prices[None], solver, _unseen, sketch=True))


def extended(feeder: Feeder, bid: Bid, prices: Floats, worth: Floats, solver: str | None) -> Bid:
    """The bid with the vertices and plans that it lacks at these prices, or itself if none."""
    with watching(solver):
        return as_it_was_bid(lambda own: _extended(own, bid, prices, worth, solver), feeder, bid)


def _extended(feeder: Feeder, bid: Bid, prices: Floats, worth: Floats, solver: str | None) -> Bid:
    assert bid.private is not None
    problem, known = problem_in(feeder, bid), Found(bid.offer, bid.private.plans)
    settings, worth = Settings(prices[None], solver, _unseen), worth / (worth.mean() or 1.0)
    with ThreadPoolExecutor(thread_count()) as threads:
        grown = with_best_plans(problem, bid, prices, worth)
        search = Search(
            Horizon(grown, solver, threads).solve, bid.links, feeder, settings, grown.menus
        )
        new = search.extend(known, prices, worth)
    if not len(new) and grown is problem:
        return bid
    found = Found.join([known, new])
    found = found.take(np.argsort(found.vertices.period, kind="stable"))
    return replace(bid_of(grown, found), links=bid.links)


def _unseen(done: int, total: int) -> None:
    """The progress of a search that is one step of a longer call."""


def _bid(problem: Problem, settings: Settings, threads: Executor) -> Bid:
    """The bid, with a tolerance on the forecast that is small beside the range that it offers."""
    if problem.forecast_tolerance:  # a first look at the range saves a second search
        allowed = SHARES[0] * FORECAST_SHARE * widest_import(problem, settings.solver, threads)
        problem = replace(
            problem, forecast_tolerance=min(problem.forecast_tolerance, max(allowed, 0))
        )
    for share in (*SHARES, None):
        bid = _safe_bid(problem, settings, threads)
        low, high = bid.mixing.span(bid.offer.p_mw)
        allowed = FORECAST_SHARE * float((high - low).max())
        if share is None or bid.forecast_tolerance_mw <= allowed:
            break
        problem = replace(problem, forecast_tolerance=share * allowed)
    return bid


def _safe_bid(problem: Problem, settings: Settings, threads: Executor) -> Bid:
    if len(problem.reference) <= SHORT:
        problem = centred(problem, settings.solver, threads)
    try:
        return _searched(problem, settings, threads, [])
    except UnsolvedError as error:
        unsolved = error.periods
    except UnlinkedError:
        unsolved = []
    problem, day = rescue(problem.on_first_plan(), settings.solver, unsolved)
    return _searched(replace(problem, first_plan=False), settings, threads, [day])


def _effort(problem: Problem) -> Effort:
    """Short periods need fewer curves; more fleets need more vertices."""
    curves = round(CURVES[1] * (24 / len(problem.reference)) ** 0.25)
    vertices = 18 + 2 * len(problem.fleets)
    return Effort(curves=int(np.clip(curves, *CURVES)), vertices=int(np.clip(vertices, *VERTICES)))


def _searched(problem: Problem, settings: Settings, threads: Executor, seeds: list[Found]) -> Bid:
    horizon = Horizon(problem, settings.solver, threads)
    search = Search(horizon.solve, problem.links, problem.feeder, settings, problem.menus)
    effort = SKETCH if settings.sketch else _effort(problem)
    return bid_of(problem, search.run(effort, [*seeds, *horizon.references()]))
