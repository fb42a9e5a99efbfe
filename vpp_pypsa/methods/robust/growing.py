"""Adding plans to a finished bid's pool, within the bounds that its vertices were checked for."""

from dataclasses import replace
from functools import partial

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.methods.fleets.more import MorePlans
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.search.master import Master

ROUNDS = 6
GAIN = 1e-6  # the least gain worth a plan, as a share of what the pool's power is worth


def with_best_plans(problem: Problem, bid: Bid, prices: Floats, worth: Floats) -> Problem:
    """The problem with the plans that lower the bill at these prices, or itself if none do.

    Each plan is the best at the pool's own prices: the duals of its rows in the bid's LP.
    """
    pool, feeder = problem.fleets.pool, problem.feeder
    if pool is None:
        return problem
    best_at = partial(MorePlans(feeder, pool).best, worth=worth)
    master = Master(bid.links, bid.offer, bid.menus)
    master.forbid_excess()
    answer, new = master.cheapest(prices, worth), []
    least_gain = GAIN * np.abs(prices * worth) @ np.abs(pool.totals).max(axis=0)
    plan = best_at(prices * worth)
    for done in range(ROUNDS):
        if plan is None:
            break
        master.add_plans(pool.menus(feeder.devices, plan[None]))
        before, answer = answer, master.cheapest(prices, worth)
        if answer.value < before.value - least_gain or not done:
            new.append(plan)
        elif done > 1:
            break
        plan = best_at(np.array([goal.pool_mw for goal in answer.objectives]))
    new = [plan for plan in new if not (np.abs(pool.plans - plan).max(axis=(1, 2)) < 1e-9).any()]
    if not new:
        return problem
    pool = replace(pool, plans=np.concatenate([pool.plans, new]))
    return replace(problem, fleets=replace(problem.fleets, pool=pool))
