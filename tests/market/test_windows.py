"""A long horizon, dispatched a window at a time."""

from dataclasses import replace

import numpy as np
import pytest

from tests.bid.cases import battery_bid, day, fleet_bid, make_bid, random_bid
from tests.market.networks import MODEL, SOLVE, priced, solve
from vpp_pypsa import InfeasibleError, add_vpp, attach, get_schedule
from vpp_pypsa.bid.offer import Menu
from vpp_pypsa.market.stretch import stretch


def with_a_fleet(bid, random):
    """With a fleet whose menus overlap, and a first store that leaks."""
    fleet_mw = np.where(np.arange(len(bid.offer)) % 2, 2.0, -2.0)[:, None]
    spans = [(0, 4), (4, 4), (8, 4), (2, 5)]
    menus = [Menu(0, at, *random.uniform(-0.2, 0.2, (2, 5, length))) for at, length in spans]
    links = replace(bid.links, retention=np.array([0.9, 1.0]))
    return replace(bid, offer=replace(bid.offer, fleet_mw=fleet_mw), menus=menus, links=links)


@pytest.mark.parametrize("seed", range(6))
def test_a_stretch_admits_just_what_the_whole_bid_does_with_the_rest_fixed(seed):
    random = np.random.default_rng(seed)
    bid = with_a_fleet(random_bid(seed, day(12)), random)
    whole, standing = bid.mixing, bid.sample(3, seed)[-1].weights
    free = np.isin(np.arange(12), random.integers(10) + np.arange(3))
    part = stretch(whole, standing, free)
    cost = random.normal(size=whole.count)
    program = part.mixing.holding(part.mixing.program, standing[part.columns], part.held)
    weights = standing.copy()
    weights[part.columns] = part.mixing.best(program, cost[part.columns])
    assert whole.excess(weights) < 1e-7

    program = whole.holding(whole.program, standing, ~free)
    outside = np.setdiff1d(np.arange(whole.count), part.columns)
    program.low[outside] = program.high[outside] = standing[outside]
    assert cost @ weights == pytest.approx(cost @ whole.best(program, cost), abs=1e-6)


def test_a_windows_model_does_not_grow_with_the_horizon():
    sizes = []
    for days in (4, 16):
        n = priced([50.0] * 24 * days)
        add_vpp(n, "north", "grid", battery_bid(day(24 * days)))
        sizes.append(n.optimize.create_model(n.snapshots[24:48], **MODEL).nvars)
    assert sizes[0] == sizes[1]


def test_a_later_window_pays_for_what_its_plans_add_to_the_past():
    # Both plans idle in the first hour, but the one that exports later costs 30 in it.
    plain = make_bid(day(2), [0, -1], [0, 0], [0, 0])
    menu = Menu(0, 0, np.array([[0, 0], [0, 1.0]]), np.array([[0, 0], [30.0, 0]]))
    bid = replace(
        plain, offer=replace(plain.offer, fleet_mw=-plain.offer.p_mw[:, None]), menus=[menu]
    )
    n = priced([5.0, 20.0])
    add_vpp(n, "north", "grid", bid)
    solve(solve(n, day(2)[:1]), day(2)[1:])
    assert get_schedule(n, "north").p_mw.tolist() == pytest.approx([0, 0])
    n.generators_t.marginal_cost["market"] = 50.0
    assert solve(n, day(2)[1:]).objective == pytest.approx(30 - 50)
    assert get_schedule(n, "north").cost == pytest.approx(30)
    assert n.statistics.opex().sum() == pytest.approx(30 - 50)


def test_fleets_are_dispatched_day_by_day():
    n, bid = priced([10, 8, 7.5, 9, 5, 5, 5, 1]), fleet_bid(2)
    for cost in ("exact", "surface"):
        add_vpp(n, cost, "grid", bid, cost=cost)
    n.optimize.optimize_with_rolling_horizon(horizon=4, **MODEL, **SOLVE)
    assert n.statistics.opex().sum() == pytest.approx(2 * (8 + 1 + 1 + 3))
    n.model.solver_model = None
    n = attach(n.copy(snapshots=n.snapshots))
    for cost in ("exact", "surface"):
        plans = bid.plan_weights(get_schedule(n, cost))
        np.testing.assert_allclose(plans, [[0, 1, 0, 0], [0, 0, 0, 1]], atol=1e-9)


def test_an_infeasible_window_leaves_no_award_until_it_is_solved(n):
    n.add("Load", "town", bus="grid", p_set=[1e6, 0, 0, 0])
    n.optimize.optimize_with_rolling_horizon(horizon=2, **MODEL, **SOLVE)
    n.model.solver_model = None
    for network in (n, n.copy(snapshots=n.snapshots)):
        with pytest.raises(InfeasibleError, match="from 2030-06-01 00:00:00 to 2030-06-01 01:00"):
            get_schedule(network, "north")
    n.loads_t.p_set["town"] = 0.0
    assert get_schedule(solve(n, day()[:2]), "north").p_mw.iloc[0] == pytest.approx(2)
