"""The problem of a feeder whose unlike stores follow whole-day plans."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.methods.fleets.grouping import fleets_of
from vpp_pypsa.methods.fleets.members import standing_by
from vpp_pypsa.methods.fleets.menu import Plans, plans_for
from vpp_pypsa.methods.fleets.pool import bounded, pool_of
from vpp_pypsa.methods.fleets.proportional import with_pool
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.probes import held_back
from vpp_pypsa.methods.robust.room import room_at
from vpp_pypsa.methods.robust.tuning import first_problem
from vpp_pypsa.methods.search.period import Settings

# The gap between the bounds on the losses over a usual day, as a share of that at full power.
USUAL_GAP = 1.0


def members_of(apart: Problem, candidates: Ints, caution: float) -> Ints:
    """The candidates less those that must stand by to meet the schedule, `caution` times over."""
    feeder, errors, devices = apart.feeder, apart.errors, apart.devices
    grid, half_range = feeder.grid, (devices.p_max - devices.p_min) / 2
    fed = grid.tree.below(grid.tree.gather(devices.node[candidates], half_range[:, candidates]))
    need = np.maximum(
        USUAL_GAP * fed**2 @ np.abs(grid.impedance.real) - 2 * apart.forecast_tolerance, 0
    )
    if feeder.tolerance_mw is not None:
        error = (errors.p.up + errors.p.down + errors.short_below)[:, 0]
        others = np.delete(half_range, candidates, axis=1).sum(axis=1)
        need += np.maximum(error - 2 * feeder.tolerance_mw - others / caution, 0)
    return np.setdiff1d(candidates, standing_by(feeder, candidates, caution * need))


def plans_of(apart: Problem, members: Ints, settings: Settings, threads: Executor) -> Plans:
    """The members' plans, within about the room that the check will leave them."""
    return plans_for(apart.feeder, members, settings, partial(room_at, apart), threads)


def pooled_problem(apart: Problem, plans: Plans, settings: Settings, threads: Executor) -> Problem:
    """The problem to search first with these plans. The other devices form fleets as usual."""
    feeder, members = apart.feeder, plans.members
    fit = partial(pool_of, feeder, members, plans.p, plans.starts, plans.slope)

    def held() -> Floats:
        alone = with_pool(np.arange(len(feeder.devices)), np.ones(len(feeder.devices)), rough)
        problem = first_problem(feeder, apart.errors, alone, settings.prices)
        return held_back(problem, settings.solver, threads)[alone.of]

    rough = fit(apart.tangent.real)
    fleets = fleets_of(feeder, held, members)
    problem = first_problem(
        feeder, apart.errors, with_pool(fleets.of, fleets.weight, rough), settings.prices
    )
    # The residual drops out of the losses only at the tangent that the pool was fitted for.
    pool = bounded(fit(problem.tangent.real), feeder, plans.room)
    reference = problem.reference.copy()
    p = rough.injections(slice(None), reference[:, -1:]).real
    reference.real[:, -1] = np.clip(pool.power(p), pool.totals.min(axis=0), pool.totals.max(axis=0))
    return replace(problem, fleets=replace(problem.fleets, pool=pool), reference=reference)
