"""The robust bid against closed forms."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import assert_delivered, bad_days
from tests.methods.nets import add_store, add_unit, hourly, line_net
from vpp_pypsa.methods.robust import build

SAMPLE = Path(__file__).parent / "samples" / "robust-v1.json"


def bid_for(net, profiles=None, **options):
    feeder = vpp.read_feeder(net, profiles, **options)
    return feeder, vpp.compute_bid(feeder)


def span(bid):
    return bid.vertices.p_mw.min(), bid.vertices.p_mw.max()


def bill(schedule, prices):
    return schedule.cost + np.dot(prices, schedule.p_mw)


def test_with_nothing_flexible_the_bid_is_the_power_flow():
    net = line_net(0.02, 0.03)
    _, bid = bid_for(net)
    pp.runpp(net, numba=False)
    assert bid.vertices[["p_mw", "q_mvar"]].to_numpy() == pytest.approx(net.res_ext_grid, abs=1e-7)


def test_with_nothing_flexible_the_band_is_the_largest_miss():
    net = line_net(0.02, 0.03)
    _, bid = bid_for(net, uncertainty={"load": 0.1})
    net.load.p_mw = 1.1
    pp.runpp(net, numba=False)
    miss = net.res_ext_grid.p_mw.iloc[0] - bid.vertices.p_mw.iloc[0]
    assert bid.tolerance_mw == pytest.approx(miss, rel=1e-4)


@pytest.mark.parametrize(("tolerance", "reserve"), [(0.0, 0.2), (0.05, 0.15), (None, 0.0)])
def test_a_unit_keeps_back_the_error_that_the_tolerance_does_not_take(tolerance, reserve):
    net = line_net(load_mw=2.0)
    add_unit(net)
    _, bid = bid_for(net, uncertainty={"load": 0.1}, tolerance_mw=tolerance)
    assert span(bid) == pytest.approx((1 + reserve, 2 - reserve), abs=1e-4)


def test_unequal_widths_keep_back_unequal_reserves():
    net = line_net(load_mw=2.0)
    add_unit(net)
    bounds = hourly(load_0_p_mw=[1.9]), hourly(load_0_p_mw=[2.3])
    _, bid = bid_for(net, hourly(load_0_p_mw=[2.0]), uncertainty=bounds, tolerance_mw=0)
    assert span(bid) == pytest.approx((1.3, 1.9), abs=1e-4)


@pytest.mark.parametrize(("budget", "reserve"), [(0, 0), (1, 0.15), (1.5, 0.2), (None, 0.3)])
def test_a_budget_keeps_back_the_largest_errors(budget, reserve):
    net = line_net(load_mw=0.5)
    pp.create_loads(net, [1, 1], [1.0, 1.5])
    add_unit(net)
    _, bid = bid_for(net, uncertainty={"load": 0.1}, budget=budget, tolerance_mw=0)
    assert span(bid) == pytest.approx((2 + reserve, 3 - reserve), abs=1e-4)


def test_an_idle_unit_covers_rises_while_a_full_one_covers_falls():
    net = line_net(load_mw=2.0)
    add_unit(net, cost=[10])
    add_unit(net, cost=[100])
    _, bid = bid_for(net, uncertainty={"load": 0.1}, tolerance_mw=0)
    schedule = bid.respond(50)
    assert (schedule.p_mw.iloc[0], schedule.cost) == pytest.approx((1, 10), abs=1e-2)


@pytest.mark.parametrize(("backed", "firm"), [(False, 0.7), (True, 1.0)])
def test_a_plant_sells_what_is_sure_or_what_a_unit_backs(backed, firm):
    net = line_net(load_mw=2.0)
    pp.create_sgen(net, 1, 1.0, curtailable=True)
    if backed:
        add_unit(net, cost=[100])
    feeder, bid = bid_for(net, uncertainty=0.3, tolerance_mw=0)
    schedule = bid.respond(50)
    assert schedule.p_mw.iloc[0] == pytest.approx(2 - firm, abs=1e-3)
    for day in bad_days(feeder, random=0)[:2]:
        assert_delivered(net, feeder, bid, schedule, day)


def test_the_voltage_limit_caps_the_import_where_the_closed_form_does():
    net = line_net(r_pu=0.05, load_mw=2.0)
    add_unit(net, high=2.0)
    _, bid = bid_for(net, vm_limits=(0.95, 1.05))
    exact = (1 - 0.95) / 0.05  # the current, and so the power at 1 pu
    assert 0.97 * exact < span(bid)[1] <= exact


def test_a_quadratic_cost_is_met_at_the_forecast_price():
    net = line_net()
    add_unit(net, cost=[20, 50])
    bid = vpp.compute_bid(vpp.read_feeder(net), prices=63)
    output = (63 - 20) / 100
    best = 20 * output + 50 * output**2 + 63 * (1 - output)
    assert bill(bid.respond(63), [63]) == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize("soc", [0.0, 50.0, 100.0])
def test_a_store_earns_the_closed_form_spread(soc):
    net = line_net()
    add_store(net, mwh=0.9, soc=soc, efficiency=0.9)
    prices = [100, 10] if soc == 100 else [10, 100]
    feeder = vpp.read_feeder(net, hourly(load_0_p_mw=[1.0, 1.0]))
    bid = vpp.compute_bid(feeder, prices=prices)
    moved = 0.45 if soc == 50 else 0.9
    earned = 100 * moved * 0.9 - 10 * moved / 0.9
    assert bill(bid.respond(prices), prices) == pytest.approx(110 - earned, abs=0.02)
    assert_delivered(net, feeder, bid, bid.respond(prices))


def test_a_feeder_that_is_safe_only_while_its_unit_runs_gets_a_bid():
    net = line_net(r_pu=0.05, x_pu=0.05, load_mw=6.0)  # no power flow exists without the unit
    add_unit(net, high=5.2, ramp=0.05)
    feeder, bid = bid_for(net, hourly(load_0_p_mw=[6.0, 5.5, 6.0, 5.5]), vm_limits=(0.95, 1.05))
    for price in (-100, 100):
        assert_delivered(net, feeder, bid, bid.respond(price))


def test_limits_far_beyond_what_the_grid_carries_do_not_shrink_the_bid():
    net = line_net(r_pu=0.05, x_pu=0.02)
    add_unit(net, high=1e5, mvar=1e5)
    feeder, bid = bid_for(net, vm_limits=(0.95, 1.05))
    assert bid.contains(-0.9) and bid.contains(0.85)
    assert_delivered(net, feeder, bid, bid.respond(50))


def test_many_unlike_stores_share_few_rows_and_each_keeps_its_own_limits():
    net, rng = line_net(0.01, 0.01), np.random.default_rng(1)
    for mw, hours, soc, efficiency in rng.uniform([0.02, 1, 20, 0.85], [0.1, 4, 80, 1], (20, 4)):
        add_store(net, mw, mw * hours, soc, efficiency)
    profiles = hourly(load_0_p_mw=[0.5, 0.5, 1.0, 1.0])
    feeder, bid = bid_for(net, profiles, uncertainty={"load": 0.05}, tolerance_mw=0.02)
    assert bid.offer.gain_low.shape[1] <= 8
    schedule = bid.respond([10, 10, 100, 100])
    assert schedule.p_mw.iloc[2:].sum() < 1.2
    for day in [None, *bad_days(feeder, random=0)]:
        assert_delivered(net, feeder, bid, schedule, day)


def test_unlike_units_in_a_fleet_keep_their_own_ramps_and_costs():
    net, rng = line_net(0.01, 0.01), np.random.default_rng(2)
    for mw, ramp, linear, square in rng.uniform([0.02, 0.2, 30, 0], [0.1, 0.6, 90, 300], (16, 4)):
        unit = add_unit(net, high=mw, mvar=mw / 2, ramp=ramp * mw)
        if unit % 2:
            pp.create_poly_cost(net, unit, "sgen", linear, cp0_eur=1, cp2_eur_per_mw2=square)
        else:
            pp.create_pwl_cost(net, unit, "sgen", [[0, ramp * mw, linear], [ramp * mw, mw, 120]])
    feeder, bid = bid_for(net, hourly(load_0_p_mw=[1.0] * 3), uncertainty={"load": 0.05})
    assert bid.offer.range_low.shape[1] <= 8
    for schedule in (bid.respond([0, 80, 200]), *bid.sample(2)):
        assert_delivered(net, feeder, bid, schedule)


def test_twins_stay_apart_where_the_grid_holds_one_back():
    net = line_net(load_mw=5.0)
    pp.create_line_from_parameters(
        net, 1, pp.create_bus(net, 10.0), 1, 1e-4, 1e-4, 0, 0.2 / 300**0.5
    )
    for bus in (1, 1, 1, 1, 1, 2):
        add_store(net, mwh=4.0, bus=bus)
    _, bid = bid_for(net, hourly(load_0_p_mw=[5.0, 5.0]))
    assert bid.offer.gain_low.shape[1] == 2
    assert span(bid) == pytest.approx((5 - 5.2, 5 + 5.2), abs=0.01)


def test_twins_stay_apart_where_their_limits_vary_differently():
    net, limits = line_net(load_mw=5.0), {}
    for early in (True, False) * 3:
        store = add_store(net, mwh=8.0)
        mw = np.array([1, 1, 0.1, 0.1] if early else [0.1, 0.1, 1, 1])
        limits |= {f"storage_{store}_max_p_mw": mw, f"storage_{store}_min_p_mw": -mw}
    _, bid = bid_for(net, hourly(**limits))
    assert bid.offer.gain_low.shape[1] == 2
    swing = bid.respond([10, 100, 10, 100]).p_mw.to_numpy() - 5
    assert swing == pytest.approx([3.3, -3.3, 3.3, -3.3], abs=0.01)


def test_an_external_grid_that_takes_no_q_leaves_p_free():
    net = line_net(0.01, 0.02)
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    add_unit(net, mvar=1.0)
    feeder, bid = bid_for(net)
    assert span(bid) == pytest.approx((0, 1.01), abs=0.03)
    for schedule in bid.sample(3):
        assert_delivered(net, feeder, bid, schedule)


def sample_case():
    net = line_net(0.02, 0.02)
    add_unit(net, mvar=0.3, cost=[40], ramp=0.5)
    add_store(net, 0.3, 0.6, efficiency=0.9)
    pp.create_sgen(net, 1, 0.4, curtailable=True)
    options = {"uncertainty": {"load": 0.05, "sgen": 0.2}, "tolerance_mw": 0.02}
    return net, vpp.read_feeder(net, hourly(load_0_p_mw=[0.8, 1.2]), **options)


def test_a_stored_private_bid_can_still_be_operated_and_refined():
    net, feeder = sample_case()
    bid = build.extended(feeder, vpp.load_bid(SAMPLE), np.array([-30.0, 200]), np.ones(2), None)
    for schedule in (bid.respond([-30, 200]), *bid.sample(2)):
        for day in [None, *bad_days(feeder, random=0)[:2]]:
            assert_delivered(net, feeder, bid, schedule, day)


def test_the_bid_does_not_depend_on_the_number_of_threads(monkeypatch):
    _, feeder = sample_case()
    bids = []
    for count in (1, 3):
        monkeypatch.setattr(build, "thread_count", lambda count=count: count)
        bids.append(vpp.compute_bid(feeder))
    pd.testing.assert_frame_equal(bids[0].vertices, bids[1].vertices, check_exact=True)


def test_beyond_the_set_the_operator_uses_the_room_that_is_left():
    net = line_net()
    unit = add_unit(net, cost=[100])
    feeder, bid = bid_for(net, tolerance_mw=0.05)
    with pytest.warns(vpp.VppWarning):
        set_points = vpp.Operator(feeder, bid, bid.respond(10)).step({"load.0.p_mw": 1.5})
    assert set_points[f"sgen.{unit}.p_mw"] == pytest.approx(0.5, abs=1e-3)  # the whole error


def test_the_default_path_leaves_cvxpy_unloaded():
    code = (
        "import sys, vpp_pypsa as vpp; from tests.methods.test_robust import sample_case;"
        "vpp.compute_bid(sample_case()[1]); sys.exit('cvxpy' in sys.modules)"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)
