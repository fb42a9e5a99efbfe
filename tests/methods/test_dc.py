import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest

import vpp_pypsa as vpp
from tests.benchmarks.value import price_days
from tests.methods.chains import add_store, add_unit, bill, chain, hours
from tests.random_nets import random_case, random_net


def dc_bid(net, profiles=None, prices=None, **options):
    feeder = vpp.read_feeder(net, profiles, **options)
    return feeder, vpp.compute_bid(feeder, "dc", prices=prices)


def test_with_nothing_flexible_the_bid_is_pandapowers_dc_power_flow():
    net = random_net(3, features=("numbering", "charging", "shunts", "motors", "scaling", "fused"))
    feeder, bid = dc_bid(net)
    pp.rundcpp(net, numba=False)
    point = bid.region(bid.snapshots[0]).to_numpy()
    assert point == pytest.approx(np.array([[net.res_ext_grid.p_mw.sum(), 0]]), abs=1e-9)
    assert len(vpp.Operator(feeder, bid, bid.respond(50)).step()) == 0


def test_a_rating_cuts_the_segment_and_a_voltage_limit_does_not():
    net = chain(loads=(0.5, 1.0), ohm=5.0, mva=2.0, vm=(0.999, 1.001))
    add_unit(net, 2, mw=5.0, mvar=1.0)
    _, bid = dc_bid(net)
    # Line 1 lets the unit send back 2 MW, of which the first load takes 0.5.
    ends = bid.region(bid.snapshots[0]).sort_values("p_mw").to_numpy()
    assert ends == pytest.approx(np.array([[-1.5, 0], [1.5, 0]]), abs=1e-6)


def test_ramps_and_a_lossy_store_give_the_bill_worked_out_by_hand():
    net = chain()
    add_unit(net, 1, cost=50.0, ramp=0.4)
    add_store(net, 2, mw=0.5, mwh=0.6, efficiency=0.9)
    prices = np.array([20.0, 120.0])
    _, bid = dc_bid(net, hours(net, 1, 1), prices)
    unit = 0.6 * (50 - 20) + 1.0 * (50 - 120)
    store = 0.3 / 0.9 * 20 - 0.3 * 0.9 * 120  # it fills up, and returns to half
    assert bill(bid, prices) == pytest.approx(2 * prices.sum() + unit + store, abs=1e-4)


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_a_quadratic_cost_is_followed_at_every_price(solver):
    net = chain()
    add_unit(net, 2, mw=2.0, cost=10.0, quadratic=20.0)
    bid = vpp.compute_bid(vpp.read_feeder(net), "dc", solver=solver)
    for price in (15.0, 42.0, 77.0):
        assert bill(bid, price) == pytest.approx(2 * price - (price - 10) ** 2 / 80, abs=0.02)


def test_the_operator_covers_losses_and_errors_with_the_cheaper_unit():
    net = chain()
    add_unit(net, 1, cost=90.0), add_unit(net, 2, mw=2.0, cost=40.0)
    feeder, bid = dc_bid(net, uncertainty={"load": 0.1}, tolerance_mw=0.01)
    set_points = vpp.Operator(feeder, bid, bid.schedule(1.5)).step({"load.0.p_mw": 1.1})
    net.load.loc[0, ["p_mw", "q_mvar"]] = 1.1, 0.33
    net.sgen["p_mw"] = set_points[["sgen.0.p_mw", "sgen.1.p_mw"]].to_numpy()
    pp.runpp(net, numba=False)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(1.5, abs=1e-5)
    assert net.sgen.p_mw[0] == pytest.approx(0, abs=1e-6)


def test_the_operator_holds_the_voltage_and_exports_as_much_as_runopp_can():
    net = chain(loads=(0.2, 0.2), ohm=2.0, vm=(0.95, 1.05))
    add_unit(net, 2, mw=3.0, mvar=0.5, cost=0.0)
    feeder, bid = dc_bid(net, tolerance_mw=0.01)
    day = vpp.replay(feeder, bid, bid.respond(100))
    best = copy.deepcopy(net)
    pp.create_poly_cost(best, 0, "ext_grid", 100.0)
    pp.runopp(best, numba=False)
    assert best.res_ext_grid.p_mw[0] > -2  # well short of the 2.6 MW that the bid sold
    assert day.periods["p_mw"].iloc[0] == pytest.approx(best.res_ext_grid.p_mw[0], abs=1e-3)
    assert list(day.worst.index[day.worst["excess"] > 1e-4]) == ["pcc_p"]


def test_the_operator_spends_its_tolerance_before_energy_that_the_plan_needs():
    net = chain()
    add_store(net, 2, mw=1.0, mwh=1.0, efficiency=1.0)
    feeder, bid = dc_bid(net, hours(net, 1, 1, 1), tolerance_mw=0.06)
    day = vpp.replay(feeder, bid, bid.schedule([2.0, 1.5, 2.5]))
    assert day.delivered
    assert day.set_points["storage.0.p_mw"].to_numpy() == pytest.approx([0, -0.5, 0.5], abs=1e-6)


def test_without_a_tolerance_the_band_is_the_sum_of_the_errors_that_the_budget_allows():
    net = chain(loads=(1.0, 2.0, 0.5))
    assert dc_bid(net, uncertainty={"load": 0.1})[1].tolerance_mw == pytest.approx(0.35)
    assert dc_bid(net, uncertainty={"load": 0.1}, budget=1.5)[1].tolerance_mw == pytest.approx(0.25)


@pytest.mark.parametrize("seed", [0, 1])
def test_on_random_feeders_the_operator_keeps_every_limit_of_the_plant(seed):
    net, profiles = random_case(seed, periods=3)
    feeder, bid = dc_bid(net, profiles)
    assert (bid.vertices["q_mvar"] == 0).all()
    for schedule in bid.sample(2, seed):
        worst = vpp.replay(feeder, bid, schedule).worst["excess"]
        assert worst.drop(["pcc_p", "pcc_q"]).max() <= 1e-4


def test_forty_unlike_devices_earn_most_of_what_an_exact_dispatch_does():
    net, rng = chain(ohm=0.01, mva=50.0), np.random.default_rng(1)
    mw, cost, duration = rng.uniform([0.05, 40, 1], [0.15, 100, 4], (20, 3)).T
    for each in range(20):
        add_unit(net, 1, mw[each], cost=cost[each], ramp=mw[each] / 2)
        add_store(net, 2, mw[each], mw[each] * duration[each])
    feeder, bid = dc_bid(net, hours(net, *[1] * 24))
    prices = price_days(feeder)[0]
    # Each device's own day, as shares of its rating.
    unit, charge, discharge = (cp.Variable((24, 20), bounds=[0, 1]) for _ in range(3))
    gained = cp.cumsum(0.9 * charge - discharge / 0.9, axis=0)
    rows = [cp.abs(cp.diff(unit, axis=0)) <= 0.5, gained[-1] >= 0]
    rows.append(cp.abs(gained) <= np.tile(duration / 2, (24, 1)))
    saving = prices @ (unit + discharge - charge) @ mw - cp.sum(unit @ (cost * mw))
    best = cp.Problem(cp.Maximize(saving), rows).solve("CLARABEL")
    assert 0.8 * best <= 2 * prices.sum() - bill(bid, prices) <= best


@pytest.mark.parametrize("forecast", [None, [10.0, 20.0, 90.0, 120.0]])
def test_unlike_stores_in_a_fleet_keep_their_own_energy_limits(forecast):
    net, rng = chain(ohm=1e-4), np.random.default_rng(4)
    for mw, mwh, soc, eta in rng.uniform([0.05, 0.1, 30, 0.8], [0.1, 0.2, 70, 1], (26, 4)):
        add_store(net, 2, mw, mwh, soc, eta)
    feeder, bid = dc_bid(net, hours(net, 1, 1, 1, 1), forecast, tolerance_mw=1e-3)
    assert bid.offer.gain_low.shape[1] <= 8
    for schedule in (bid.respond([10, 20, 90, 120]), bid.respond(-50), *bid.sample(2)):
        assert vpp.replay(feeder, bid, schedule).delivered


def test_a_twin_behind_a_weak_line_does_not_hold_back_its_fleet():
    net = chain(loads=(5.0, 0.0), mva=20.0)
    net.line.loc[1, "max_i_ka"] /= 100
    for bus in (1, 1, 1, 1, 1, 2):
        add_store(net, bus, mw=1.0, mwh=4.0)
    _, bid = dc_bid(net, hours(net, 1, 1))
    ends = np.sort(bid.region(bid.snapshots[0])["p_mw"])
    assert bid.offer.gain_low.shape[1] == 2
    assert ends == pytest.approx([5 - 5.2, 5 + 5.2], abs=1e-5)


def test_devices_move_one_by_one_where_their_fleet_cannot_keep_a_limit():
    net = chain(loads=(3.0, 3.0))
    net.ext_grid["max_p_mw"] = 3.0
    # The second hour needs all that each store holds, and a fleet has only its least for each.
    for mwh in 1 + np.linspace(-0.02, 0.02, 6):
        add_store(net, 2, mw=1.5, mwh=mwh, efficiency=1.0)
    _, bid = dc_bid(net, hours(net, 0, 1.499, 0))
    assert bid.offer.gain_low.shape[1] == 6
    assert bid.respond([0, 50, 0]).p_mw.iloc[1] == pytest.approx(6 * 1.499 - 6, abs=1e-4)


def test_an_overload_names_the_line_the_period_and_the_miss():
    net = chain(mva=2.5)
    add_unit(net, 2, mw=0.2)
    with pytest.raises(vpp.InfeasibleError, match=r"line 0 at .*01:00.* by 0\.3 MW"):
        dc_bid(net, hours(net, 1, 1.5))


def test_the_external_grids_limit_is_named_where_nothing_is_flexible():
    net = chain()
    net.ext_grid["max_p_mw"] = 1.5
    with pytest.raises(vpp.InfeasibleError, match=r"max_p_mw = 1\.5 of ext_grid 0.* by 0\.5 MW"):
        dc_bid(net)


def test_a_store_that_cannot_recharge_is_named():
    net = chain()
    net.ext_grid["max_p_mw"] = 1.8
    add_store(net, 2)
    with pytest.raises(vpp.InfeasibleError, match=r"energy limits of storage\.0"):
        dc_bid(net, hours(net, 1, 1))
