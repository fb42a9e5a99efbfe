import copy
import re

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import vpp_pypsa as vpp
from networks import case136ma, three_bus
from tests.feeder.tap_nets import tap_net, tap_profiles
from tests.judge import assert_delivered, bad_days
from tests.methods.chains import add_store, add_unit, bill, chain, hours
from tests.random_nets import random_case, random_net
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios

TOLERANCES = {"tolerance_mw": 0.05, "tolerance_mvar": 0.05}


def scenario_bid(net, profiles=None, prices=None, **options):
    feeder = vpp.read_feeder(net, profiles, **options)
    return feeder, vpp.compute_bid(feeder, "scenario", prices=prices)


def span(bid):
    return bid.vertices["p_mw"].agg(["min", "max"]).to_numpy()


@pytest.fixture(scope="module")
def published():
    case = three_bus.case()
    feeder = case.feeder()
    return case.net, feeder, vpp.compute_bid(feeder, "scenario", prices=three_bus.PRICES)


def test_without_errors_the_cost_is_runopps_at_prices_that_the_bid_has_not_seen():
    net = pandapower.networks.case33bw()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    for bus, cost in ((17, 45.0), (24, 60.0), (32, 90.0)):
        add_unit(net, bus, mvar=0.5, cost=cost, quadratic=8.0)
    _, bid = scenario_bid(net)
    for price in (20.0, 65.0, 130.0):  # at the first, the voltage floor keeps two units running
        net.poly_cost.loc[net.poly_cost.et == "ext_grid", "cp1_eur_per_mw"] = price
        pp.runopp(net, numba=False)
        assert bill(bid, price) == pytest.approx(net.res_cost, rel=2e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_least_import_of_a_fixed_feeder_is_its_power_flow(seed):
    net = random_net(seed, buses=6)
    _, bid = scenario_bid(net)
    pp.runpp(net, numba=False)
    least = bid.vertices.sort_values("p_mw").iloc[0]
    assert least["p_mw"] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-5)
    assert least["relaxation_gap"] < 1e-3


def test_a_net_of_one_bus_offers_its_units_box():
    net = chain(loads=())
    add_unit(net, 0, mw=2.0, mvar=1.0)
    feeder, bid = scenario_bid(net)
    assert all(bid.contains(p, q) for p in (-1.9999, -0.0001) for q in (-0.9999, 0.9999))
    assert span(bid) == pytest.approx([-2, 0], abs=1e-5)
    assert_delivered(net, feeder, bid, bid.schedule(-1.0, 0.5))


def test_the_gap_at_the_largest_import_is_the_power_that_nothing_consumes():
    net = chain(loads=(1.0,), mva=3.0)
    feeder, bid = scenario_bid(net)
    most = bid.vertices.sort_values("p_mw").iloc[-1]
    pp.runpp(net, numba=False)
    real = net.res_ext_grid.iloc[0]
    assert most["p_mw"] == pytest.approx(1 + 0.005 * 3**2, abs=1e-5)  # r l at the rating
    false = np.hypot(most["p_mw"] - real.p_mw, most["q_mvar"] - real.q_mvar)
    assert most["relaxation_gap"] == pytest.approx(false, rel=1e-3)
    assert not vpp.replay(feeder, bid, bid.respond(-10)).delivered


def test_a_schedule_at_a_high_price_is_delivered_on_bad_days(published):
    net, feeder, bid = published
    schedule = bid.respond(100.0)
    for day in bad_days(feeder):
        assert_delivered(net, feeder, bid, schedule, day)


def test_every_admitted_day_keeps_the_ramps_and_the_stores_limits(published):
    _, feeder, bid = published
    for schedule, day in zip(bid.sample(4), bad_days(feeder), strict=True):
        worst = vpp.replay(feeder, bid, schedule, day).worst["excess"]
        assert worst[["device", "ramp", "energy", "voltage", "loading"]].max() <= 1e-4


def test_the_store_charges_when_cheap_and_discharges_when_dear(published):
    gains = published[2].vertices.filter(like="store_0")
    cheap, dear = (gains.loc[snapshot].to_numpy() for snapshot in published[2].snapshots)
    assert cheap.min() >= 0 and cheap.max() == pytest.approx(0.5 * 0.95, abs=1e-5)
    assert dear.max() <= 0 and dear.min() < -0.4


def test_the_same_input_gives_the_same_bid_and_a_saved_one_operates_alike(published, tmp_path):
    _, feeder, bid = published
    assert vpp.compute_bid(feeder, "scenario", prices=three_bus.PRICES) == bid
    bid.save(tmp_path / "bid.json")
    loaded, schedule, day = (
        vpp.load_bid(tmp_path / "bid.json"),
        bid.respond(60),
        bad_days(feeder)[3],
    )
    runs = [vpp.Operator(feeder, each, schedule).run(day) for each in (bid, loaded)]
    assert runs[0].equals(runs[1])


def test_without_prices_the_store_is_idle_and_a_warning_says_so(published):
    with pytest.warns(vpp.VppWarning, match=r"storage\.0 idle .* prices="):
        bid = vpp.compute_bid(published[1], "scenario")
    assert not bid.vertices.filter(like="store_0").to_numpy().any()


def test_envelopes_keep_the_ramp_between_any_two_vertices_and_none_is_a_point():
    net = chain(ohm=1e-6)
    add_unit(net, 2, mw=2.0, ramp=0.4)
    _, bid = scenario_bid(net, hours(net, 1, 1, 1))
    low, high = (bid.vertices["p_mw"].groupby("snapshot").agg(how) for how in ("min", "max"))
    assert (high - low.shift()).max() <= 0.4 + 1e-4 and (high.shift() - low).max() <= 0.4 + 1e-4
    assert (high - low).to_numpy() == pytest.approx(0.4, abs=1e-3)


def test_where_burning_energy_would_pay_the_fallback_picks_the_best_modes():
    net = chain(ohm=1e-5)
    add_store(net, 2, mw=0.5, mwh=1.0, soc=100.0, efficiency=0.8)
    add_unit(net, 1, quadratic=5.0)
    prices = np.array([-50.0, -50.0])
    feeder, bid = scenario_bid(net, hours(net, 1, 1), prices)
    assert bid.private.details["mixed_integer"]
    # Full at first, it must discharge 0.32 MW before it can charge 0.5 MW.
    assert bill(bid, prices) == pytest.approx(-50 * (4 + 0.5 - 0.32), abs=0.02)
    assert_delivered(net, feeder, bid, bid.respond(prices))


def test_a_store_alone_gets_a_mode_in_which_it_can_balance_the_errors():
    net = chain(ohm=1e-4)
    add_store(net, 2)
    feeder, bid = scenario_bid(net, hours(net, 1, 1), uncertainty={"load": 0.04}, **TOLERANCES)
    for day in bad_days(feeder):
        assert_delivered(net, feeder, bid, bid.respond([30, 80]), day)


@pytest.mark.parametrize(("budget", "error"), [(None, 0.3), (1, 0.2), (1.5, 0.25), (0, 0.0)])
def test_the_unit_holds_back_what_the_errors_need_past_the_tolerance(budget, error):
    net = chain(loads=(2.0, 1.0), ohm=1e-6)
    add_unit(net, 2)
    _, bid = scenario_bid(net, uncertainty={"load": 0.1}, budget=budget, tolerance_mw=0.05)
    reserve = max(error - 0.05, 0)
    assert span(bid) == pytest.approx([2 + reserve, 3 - reserve], abs=2e-4)


def test_without_a_tolerance_the_bid_states_the_band_that_the_errors_need():
    net = chain(ohm=1e-6)
    add_unit(net, 2)
    _, bid = scenario_bid(net, uncertainty={"load": 0.1})
    assert (bid.tolerance_mw, bid.tolerance_mvar) == pytest.approx((0.2, 0.06), abs=1e-4)


def test_a_curtailable_plant_sells_only_what_it_can_count_on():
    net = chain(ohm=1e-5)
    pp.create_sgen(net, 2, 1.0)
    net.sgen["curtailable"] = True
    feeder, bid = scenario_bid(net, uncertainty=0.3, tolerance_mw=0.0)
    assert span(bid) == pytest.approx([1.3, 2.0], abs=1e-4)
    for day in bad_days(feeder, random=0):
        assert_delivered(net, feeder, bid, bid.respond(50), day)


def test_leaving_corners_out_of_the_cone_program_changes_nothing(monkeypatch):
    net = chain(loads=(0.5, 0.5, 0.5), ohm=1.5, mva=2.0, vm=(0.96, 1.02))
    net.load["q_mvar"] = [0.4, -0.4, 0.1]
    add_unit(net, 3, mw=2.0, mvar=0.3), add_unit(net, 1, mvar=0.3, cost=70.0)
    feeder, lazy = scenario_bid(net, uncertainty={"load": 0.2}, **TOLERANCES)
    monkeypatch.setattr(Scenarios, "extremes", property(lambda self: np.arange(len(self))))
    full = vpp.compute_bid(feeder, "scenario")
    for price in (-30.0, 20.0, 60.0, 200.0):
        assert bill(lazy, price) == pytest.approx(bill(full, price), abs=0.02)
    for day in bad_days(feeder, random=4):
        assert_delivered(net, feeder, lazy, lazy.respond(200.0), day)


def test_the_pairwise_cones_force_false_losses():
    net = chain()
    add_unit(net, 1, mvar=0.5)
    feeder, plain = scenario_bid(net, uncertainty={"load": 0.05}, **TOLERANCES)
    paired = vpp.compute_bid(feeder, "scenario", pairwise=True)
    assert plain.vertices["relaxation_gap"].min() < 1e-5
    assert paired.vertices["relaxation_gap"].min() > 1e-3
    assert span(paired)[0] > span(plain)[0] + 1e-3


def test_all_kinds_of_device_on_a_random_grid_are_delivered_at_a_high_price():
    net, profiles = random_case(3, periods=2)
    feeder, bid = scenario_bid(net, profiles, [120, 150], uncertainty=0.1, budget=1, **TOLERANCES)
    for day in bad_days(feeder, random=0):
        assert_delivered(net, feeder, bid, bid.respond([120, 150]), day)


def test_a_voltage_that_nothing_can_hold_is_named_with_its_value():
    net = chain(ohm=2.0, vm=(0.95, 1.05))
    profiles = hours(net, 0.3, 1)
    pp.runpp(checked := copy.deepcopy(net), numba=False)
    message = rf"01:00.*bus 2 is at {checked.res_bus.vm_pu[2]:.4f} pu.* below its limit of 0\.95"
    with pytest.raises(vpp.InfeasibleError, match=message):
        scenario_bid(net, profiles)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mva": 2.2}, r"in a corner .* line 0 is loaded to 10\d"),
        ({"vm": (0.9, 0.99)}, r"ext_grid 0 holds bus 0 at 1 pu"),
        ({"ohm": 50.0}, "cannot carry the demand"),
    ],
)
def test_other_limits_of_the_grid_are_named(changes, message):
    with pytest.raises(vpp.InfeasibleError, match=message):
        scenario_bid(chain(**changes), uncertainty={"load": 0.1})


@pytest.mark.parametrize(("ramp", "least"), [(np.nan, 0.1), (0.1, 0.15)])
def test_too_tight_a_tolerance_gets_the_smallest_that_works(ramp, least):
    net = chain(ohm=1e-6)
    add_unit(net, 2, mw=0.2, ramp=ramp)
    options = {"profiles": hours(net, 1, 1), "uncertainty": {"load": 0.1}}
    with pytest.raises(vpp.InfeasibleError, match=r"tolerance_mw=0\.01 at") as caught:
        scenario_bid(net, tolerance_mw=0.01, **options)
    named = float(re.search(r"work is tolerance_mw=(\d\.\d+)", str(caught.value))[1])
    assert least <= named <= 1.02 * least
    assert scenario_bid(net, tolerance_mw=named, **options)[1].tolerance_mw == named


def test_a_ramp_or_a_store_that_makes_the_day_impossible_is_named():
    net = chain(ohm=1e-6)
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 1.0, 1.0
    with_store = copy.deepcopy(net)
    add_unit(net, 2, mw=2.0, ramp=0.3)
    with pytest.raises(vpp.InfeasibleError, match=r"ramp limits of sgen\.0.* 0\.7 MW.*01:00"):
        scenario_bid(net, hours(net, 0.5, 1))
    add_store(with_store, 2)
    with pytest.raises(vpp.InfeasibleError, match=r"energy limits of storage\.0"):
        scenario_bid(with_store, hours(net, 0.6, 0.6))


def test_progress_only_rises_and_ends_at_its_total():
    net, steps = chain(), []
    add_unit(net, 2)
    feeder = vpp.read_feeder(net, hours(net, 1, 1))
    vpp.compute_bid(feeder, "scenario", progress=lambda done, total: steps.append(done / total))
    assert steps == sorted(steps) and steps[-1] == 1


def test_case136ma_has_its_published_load_losses_and_lowest_voltage():
    pytest.importorskip("matpower")
    net = case136ma.shipped()
    pp.runpp(net, numba=False)
    assert net.load[["p_mw", "q_mvar"]].sum().tolist() == pytest.approx([18.314, 7.933], abs=5e-4)
    assert 1000 * net.res_line.pl_mw.sum() == pytest.approx(320.364, abs=5e-4)
    assert net.res_bus.vm_pu.min() == pytest.approx(0.93065, abs=5e-6)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("car", r"min_e_mwh .* of storage.\d+; outflow_mw of"),
        ("heat_pump", r"standing_loss of storage.\d+; efficiency_store"),
        ("shiftable", r"shift_hours of load.\d+\."),
        ("rated_plant", r"max_s_mva of sgen.\d+"),
    ],
)
def test_a_device_that_the_paper_lacks_is_refused_by_name(kind, words):
    with pytest.raises(vpp.InputError, match=words):
        scenario_bid(*random_case(0, buses=2, features=(), devices=[kind]))


def test_an_end_target_and_an_initial_output_are_kept():
    net, profiles = random_case(0, 3, buses=2, features=(), devices=["session", "running_unit"])
    prices = [200.0, 100.0, 150.0]
    feeder, bid = scenario_bid(net, profiles, prices)
    points = vpp.Operator(feeder, bid, bid.respond(prices)).run()
    store, unit = net.storage.iloc[-1], net.sgen.iloc[-1]
    assert points[f"storage.{store.name}.p_mw"].sum() == pytest.approx(store.max_e_mwh, abs=1e-5)
    reach = min(unit.initial_p_mw + unit.ramp_up_mw_per_h, unit.max_p_mw)
    assert points[f"sgen.{unit.name}.p_mw"].iloc[0] == pytest.approx(reach, abs=1e-3)


def test_each_period_has_the_taps_that_pandapowers_controller_finds():
    net, profiles = tap_net("hv tap"), tap_profiles()
    profiles["ext_grid.0.vm_pu"] = [0.95, 1.05]
    net.sgen.loc[1, ["max_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0
    add_store(net, 3, mw=1e-3)
    _, bid = scenario_bid(net, profiles, [50.0, 60.0], pcc_voltage=(0.95, 1.05))
    assert bid.dropped == ("ext_grid.0", "trafo.0")
    least = bid.respond([50.0, 60.0]).p_mw
    for snapshot, (load_mw, vm_pu) in profiles.iterrows():
        day = copy.deepcopy(net)
        day.load.at[0, "p_mw"], day.ext_grid["vm_pu"] = load_mw, vm_pu
        pp.runpp(day, run_control=True, numba=False)
        assert least[snapshot] == pytest.approx(day.res_ext_grid.p_mw.sum(), abs=5e-5)


def test_limits_that_are_broken_at_rest_are_eased_period_by_period():
    net = chain(loads=(1.0,))
    add_store(net, 1)
    pp.runpp(net, numba=False)
    net.bus["min_vm_pu"] = net.res_bus.vm_pu.min() + 1e-3
    net.bus["max_vm_pu"] = 1.1
    profiles = hours(net, 0.2, 1.0)
    feeder, bid = scenario_bid(net, profiles, [50.0, 10.0], allow_existing_violations=True)
    points = vpp.Operator(feeder, bid, bid.respond([50.0, 10.0])).run()
    # Charging is cheap, but 0.1 MW of it would lower the voltage by 5e-4 pu.
    assert -1e-3 < points["storage.0.p_mw"].iloc[1] < 0.1
