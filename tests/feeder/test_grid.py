"""The feeder's own power flow against pandapower's."""

import copy
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as shipped
import pandas as pd
import pytest
import simbench

from tests.feeder.against_runpp import assert_same_flow, solved
from tests.random_nets import FEATURES, PCC, empty_net, random_case, random_net
from vpp_pypsa import compute_bid, read_feeder

RADIAL_NETS = {
    "case33bw": shipped.case33bw,
    "cigre_mv": partial(shipped.create_cigre_network_mv, with_der="all"),
    "cigre_lv": shipped.create_cigre_network_lv,
    "kerber": shipped.create_kerber_landnetz_kabel_1,
    "dickert": partial(shipped.create_dickert_lv_network, "middle", "cable", "multiple", "bad"),
    "synthetic_lv": shipped.create_synthetic_voltage_control_lv_network,
    "oberrhein": shipped.mv_oberrhein,
    "oberrhein_generation": partial(shipped.mv_oberrhein, "generation"),
    "european_lv": shipped.ieee_european_lv_asymmetric,
    "simbench_mv": partial(simbench.get_simbench_net, "1-MV-urban--2-sw"),
    "simbench_lv": partial(simbench.get_simbench_net, "1-LV-rural1--2-sw"),
}


def assert_one_point_bid(net, result, ext_grid):
    """With nothing flexible, and limits that do not bind, the bid is the power flow."""
    net = copy.deepcopy(net)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = 1000.0
    bid = compute_bid(read_feeder(net, ext_grid=ext_grid, vm_limits=(0.8, 1.2)))
    corners = bid.region(bid.snapshots[0])[["p_mw", "q_mvar"]].to_numpy()
    expected = result.res_ext_grid.loc[ext_grid].to_numpy()
    assert np.abs(corners - expected).max() <= 1e-5 * np.hypot(*expected)


@pytest.mark.parametrize("name", RADIAL_NETS)
def test_a_shipped_net_flows_and_bids_as_in_pandapower(name):
    net = RADIAL_NETS[name]()
    result = solved(net)
    for ext_grid in net.ext_grid.index:
        assert_same_flow(read_feeder(net, ext_grid=ext_grid), result)
        assert_one_point_bid(net, result, ext_grid)


def test_all_but_one_area_of_schutterwald_are_radial():
    net = shipped.lv_schutterwald()
    result, refusals = solved(net), []
    for ext_grid in net.ext_grid.index:
        try:
            feeder = read_feeder(net, ext_grid=ext_grid)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert_same_flow(feeder, result)
            assert_one_point_bid(net, result, ext_grid)
    assert len(refusals) == 1 and "loop" in refusals[0]


def test_simbench_from_medium_voltage_down_to_the_homes():
    net = simbench.get_simbench_net("1-MVLV-rural-all-0-sw")
    del net["profiles"]
    result = solved(net)
    assert_same_flow(read_feeder(net), result)
    assert_one_point_bid(net, result, net.ext_grid.index[0])


@pytest.mark.parametrize("seed", range(6))
def test_a_random_net_with_every_feature_flows_and_bids_as_in_pandapower(seed):
    net = random_net(seed, features=FEATURES)
    feeder, result = read_feeder(net, ext_grid=PCC), solved(net)
    assert_same_flow(feeder, result)
    assert_same_flow(feeder, solved(feeder.net))
    assert_one_point_bid(net, result, PCC)


@pytest.fixture(scope="module")
def mixed():
    net = random_net(3, buses=5)
    for table in ("trafo", "trafo3w"):
        net[table]["tap_changer_type"] = "Ratio"
    return net


@pytest.fixture
def net(mixed):
    return copy.deepcopy(mixed)


def check(net):
    feeder = read_feeder(net)
    assert_same_flow(feeder, solved(net))
    assert_same_flow(feeder, solved(feeder.net))
    return feeder


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"trafo3w_losses": "mv"},
        {"trafo3w_losses": "lv"},
        {"trafo3w_losses": "star"},
        {"switch_rx_ratio": 0.3},
        {"neglect_open_switch_branches": True},
        {"consider_line_temperature": True},
        {"enforce_p_lims": True, "enforce_q_lims": True, "calculate_voltage_angles": False},
    ],
    ids=str,
)
def test_the_nets_own_options_count(net, options):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.set_user_pf_options(net, **options)
    check(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("at_star", "degrees"), [(False, 30.0), (True, 30.0), (True, np.nan)])
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:pandapower.build_branch")
def test_three_winding_taps(net, side, at_star, degrees):
    changes = {"tap_side": side, "tap_at_star_point": at_star, "tap_step_degree": degrees}
    net.trafo3w = net.trafo3w.assign(tap_pos=3.0, loss_side=side, **changes)
    check(net)


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
def test_a_three_winding_transformer_with_one_side_open_or_dead(net, side):
    bus = net.trafo3w[f"{side}_bus"].iloc[0]
    switch = pp.create_switch(net, bus, net.trafo3w.index[0], "t3", closed=False)
    check(net)
    if side != "hv":
        net.switch.at[switch, "closed"] = True
        net.bus.at[bus, "in_service"] = False
        dead = solved(net)
        net.switch.at[switch, "closed"] = False
        dead.res_trafo3w = solved(net).res_trafo3w  # at a dead bus, pandapower gives no loading
        net.switch.at[switch, "closed"] = True
        assert_same_flow(read_feeder(net), dead)


def test_second_tap_changers_phase_shifters_and_uneven_leakage(net):
    second = {"side": "lv", "pos": 2, "neutral": 0, "step_percent": 0.7, "changer_type": "Ratio"}
    net.trafo = net.trafo.assign(
        leakage_resistance_ratio_hv=0.2,
        leakage_reactance_ratio_hv=0.9,
        **{f"tap2_{name}": value for name, value in second.items()},
    )
    check(net)
    net.trafo = net.trafo.assign(tap_changer_type="Ideal", tap_pos=3.0, tap_step_degree=0.0)
    check(net)


@pytest.mark.parametrize("at_star", [False, True])
def test_taps_and_shunt_steps_from_characteristic_tables(net, at_star):
    impedances = {
        f"vk{part}{side}_percent": [value, value * 1.1]
        for part, value in (("", 6.0), ("r", 0.5))
        for side in ("", "_hv", "_mv", "_lv")
    }
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 4, "step": [0, 2], "voltage_ratio": [1, 1.02], "angle_deg": [0, 1.0]}
        | impedances
    )
    tabulated = {"tap_dependency_table": True, "id_characteristic_table": 4, "tap_pos": 2.0}
    net.trafo = net.trafo.assign(**tabulated)
    net.trafo3w = net.trafo3w.assign(tap_at_star_point=at_star, **tabulated)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 1, "step": [1, 2], "q_mvar": [-0.1, -0.15], "p_mw": [0.001, 0.003]}
    )
    net.shunt = net.shunt.assign(step_dependency_table=True, id_characteristic_table=1)
    check(net)


def test_unlike_transformers_fed_from_their_low_side():
    net = empty_net()
    low, high = pp.create_bus(net, 20.0), pp.create_bus(net, 110.0)
    pp.create_ext_grid(net, low)
    pp.create_load(net, high, 20.0, 5.0)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=2)
    pp.create_transformer(net, high, low, "40 MVA 110/20 kV", tap_pos=-1)
    assert check(net).grid.branch_labels == ("", "trafo 0 and trafo 1")


def test_a_transformer_to_a_dead_bus_draws_nothing(net):
    net.bus.loc[net.bus["vn_kv"] == 0.4, "in_service"] = False
    check(net)


def test_a_line_that_a_closed_switch_bridges_only_charges(net):
    coupler = net.switch.query("et == 'b' and closed and z_ohm == 0").iloc[0]
    pp.create_line(net, coupler["bus"], coupler["element"], 0.2, "NA2XS2Y 1x95 RM/25 12/20 kV")
    result = solved(net)
    result.res_line.loc[net.line.index[-1], "loading_percent"] = np.nan  # it has no rating here
    assert_same_flow(read_feeder(net), result)


def test_the_rated_current_of_a_switch_is_a_limit(net):
    trafo = net.trafo.iloc[0]
    on_trafo = pp.create_switch(net, trafo["lv_bus"], trafo.name, "t")
    on_line = pp.create_switch(net, net.line["to_bus"].iloc[0], net.line.index[0], "l")
    net.switch["in_ka"] = 0.1
    feeder = check(net)
    assert {f"switch {on_trafo}", f"switch {on_line}"} <= set(feeder.grid.ratings.labels)
    assert any("in_ka" in note for note in feeder.notes)


def test_a_single_bus_is_a_feeder():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4, index=7), vm_pu=1.05)
    pp.create_load(net, 7, 0.002, 0.001)
    pp.create_shunt(net, 7, 0.001, p_mw=0.003)
    feeder = read_feeder(net)
    expected = 0.002 + 0.001j + 1.05**2 * (0.003 + 0.001j)
    assert feeder.flow(np.zeros((1, 0))).pcc == pytest.approx([expected])
    assert feeder.grid.shunt_mw == pytest.approx([0.003])


def test_every_column_that_may_vary_replaces_the_tables_value():
    net, profiles = random_case(1, periods=2, buses=4, devices=())
    load = net.load.index[0]
    for key, values in {
        f"load.{load}.scaling": [0.3, 1.4],
        "ext_grid.0.vm_pu": [0.99, 1.02],
        "motor.0.loading_percent": [20.0, 90.0],
        "ward.0.ps_mw": [0.1, -0.2],
        "asymmetric_load.0.p_b_mw": [0.0, 0.02],
        f"trafo3w.{net.trafo3w.index[0]}.vk_hv_percent": [5.5, 5.5],
        f"line.{net.line.index[0]}.length_km": [7.0, 7.0],
    }.items():
        profiles[key] = values
    feeder = read_feeder(net, profiles)
    for period in range(2):
        assert_same_flow(feeder, solved(net, profiles.iloc[period]), period)


def test_a_constant_profile_can_take_an_element_out_of_service(net):
    load = net.load.index[0]
    feeder = read_feeder(net, pd.DataFrame({f"load.{load}.in_service": [0.0]}))
    net.load.at[load, "in_service"] = False
    assert_same_flow(feeder, solved(net))
    assert_same_flow(feeder, solved(feeder.net))


def test_voltage_limits_are_the_tightest_of_fused_buses_or_the_default():
    net = empty_net()
    pp.create_buses(net, 4, 20.0)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0, 0.97, 0.92, np.nan], [2, 1.15, 1.12, 1.04]
    pp.create_ext_grid(net, 0)
    pp.create_switch(net, 1, 2, "b")
    pp.create_lines(net, [0, 2], [1, 3], 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    grid = read_feeder(net).grid
    nodes = [grid.node_of_bus[bus] for bus in range(4)]
    assert grid.vm_min[nodes].tolist() == [0.9, 0.97, 0.97, 0.9]
    assert grid.vm_max[nodes].tolist() == [1.1, 1.12, 1.12, 1.04]
    grid = read_feeder(net, vm_limits=(0.85, 1.2)).grid
    assert set(grid.vm_min) == {0.85} and set(grid.vm_max) == {1.2}
