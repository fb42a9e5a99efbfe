"""Flexible devices and their costs."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.feeder.against_runpp import solved
from tests.random_nets import DEVICES, empty_net, random_net
from vpp_pypsa import InputError, read_feeder

HALF_HOURS = pd.date_range("2026-06-01", periods=2, freq="30min")


@pytest.fixture(scope="module")
def template():
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    limits = {"controllable": True, "min_p_mw": -1.0, "max_p_mw": 2.0}
    pp.create_sgen(net, 1, 0.0, q_mvar=0.4, scaling=0.5, **limits)
    pp.create_sgen(net, 1, 3.0, q_mvar=0.2, scaling=0.5, controllable=False, curtailable=True)
    pp.create_gen(net, 1, 0.0, min_q_mvar=-0.3, max_q_mvar=0.6, **limits)
    pp.create_storage(net, 1, 0.0, 4.0, soc_percent=25.0, min_e_mwh=0.5, **limits)
    pp.create_load(net, 1, 0.0, min_q_mvar=0.1, max_q_mvar=0.3, **limits)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def test_limits_are_injections_that_scaling_does_not_change(net):
    devices = read_feeder(net).devices
    assert devices.labels == ("sgen.0", "sgen.1", "gen.0", "storage.0", "load.0")
    assert devices.p_min.tolist() == [[-1, 0, -1, -2, -2]]
    assert devices.p_max.tolist() == [[2, 1.5, 2, 1, 1]]
    assert devices.q_min.tolist() == [[0.2, 0.1, -0.3, 0, -0.3]]
    assert devices.q_max.tolist() == [[0.2, 0.1, 0.6, 0, -0.1]]
    assert (devices.energy_start[3], devices.energy_min[0, 3], devices.energy_max[0, 3]) == (
        1,
        0.5,
        4,
    )


@pytest.mark.parametrize("seed", range(3))
def test_set_points_give_the_devices_injections_in_pandapower(seed):
    net = random_net(seed, buses=5, devices=DEVICES)
    feeder = read_feeder(net)
    devices, rng = feeder.devices, np.random.default_rng(seed)
    p, q = rng.uniform(devices.p_min, devices.p_max), rng.uniform(devices.q_min, devices.q_max)
    flow = feeder.flow(p + 1j * q)
    values = {}
    for k, label in enumerate(devices.labels):
        values[f"{label}.p_mw"] = p[0, k] / devices.factor[k]
        if label.startswith("gen"):
            values[f"{label}.vm_pu"], gen_q = flow.vm_pu[0, devices.node[k]], q[0, k]
        else:
            values[f"{label}.q_mvar"] = q[0, k] / devices.q_factor[k]
    result = solved(net, pd.Series(values))
    assert flow.pcc[0] == pytest.approx(complex(*result.res_ext_grid.iloc[0]), abs=1e-6)
    assert result.res_gen["q_mvar"].iloc[0] == pytest.approx(gen_q, abs=1e-6)


def test_ramps_follow_each_tables_sign_and_the_period(net):
    for table in ("gen", "load"):
        net[table]["ramp_up_mw_per_h"], net[table]["ramp_down_mw_per_h"] = 0.4, 1.0
    devices = read_feeder(net, pd.DataFrame({"sgen.1.p_mw": 1.0}, HALF_HOURS)).devices
    assert devices.ramp_up.tolist() == [np.inf, np.inf, 0.2, np.inf, 0.5]
    assert devices.ramp_down.tolist() == [np.inf, np.inf, 0.5, np.inf, 0.2]


def test_limits_may_vary_by_period(net):
    columns = {
        "sgen.0.max_p_mw": [1, 0],
        "load.0.min_p_mw": [0.5, 1],
        "ext_grid.0.max_p_mw": [3, 4],
    }
    feeder = read_feeder(net, pd.DataFrame(columns, HALF_HOURS))
    assert feeder.devices.p_max[:, [0, 4]].tolist() == [[1, -0.5], [0, -1]]
    assert feeder.pcc_max.tolist() == [[3, np.inf], [4, np.inf]]


def test_a_plant_can_give_what_is_available_up_to_its_own_limit(net):
    net.sgen.at[1, "max_p_mw"] = 1.1
    profiles = pd.DataFrame({"sgen.1.p_mw": [2.0, -0.01]}, HALF_HOURS)
    feeder = read_feeder(net, profiles, uncertainty=0.25)
    assert feeder.devices.p_max[:, 1].tolist() == [1.1, 0]
    assert feeder.available()[:, 1].tolist() == [1.0, 0]
    assert feeder.sources.low_mw.tolist() == [[1.5], [0]]
    assert not feeder.demand.any()


def test_one_missing_q_limit_stops_at_the_tables_value(net):
    net.sgen.at[0, "min_q_mvar"] = -0.5
    devices = read_feeder(net).devices
    assert (devices.q_min[0, 0], devices.q_max[0, 0]) == (-0.5, 0.2)


def test_costs_are_on_each_tables_own_power(net):
    pp.create_pwl_cost(net, 0, "sgen", [[-1, 0.5, -10], [0.5, 1, 20], [1, 1.5, 50]])
    pp.create_poly_cost(net, 0, "gen", 30, cp0_eur=7, cp2_eur_per_mw2=2)
    pp.create_pwl_cost(net, 0, "storage", [[-1, 0, -3], [0, 2, 1]])
    pp.create_poly_cost(net, 0, "load", -80, cp2_eur_per_mw2=5)
    cost = read_feeder(net).devices.cost
    assert cost(np.array([2.0, 1, 2, 1, -2])).tolist() == [-5 + 10 + 50, 0, 75, 3, -160 + 20]
    assert cost(np.array([-1.0, 1, 0, -2, 1])).tolist() == [10, 0, 7, 2, 85]


def test_input_without_effect_gets_a_note(net):
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    net.storage["efficiency_percent"], net.gen["ramp_up"] = 0.95, 1.0
    net.ext_grid["min_p_mw"] = 0.0
    notes = " ".join(read_feeder(net, pd.DataFrame({"sgen.0.p_mw": 1.0}, HALF_HOURS)).notes)
    for words in (
        "cost of ext_grid.0",
        "efficiency_percent",
        "gen.ramp_up",
        "sgen.0.p_mw",
        "export",
    ):
        assert words in notes


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("storage.0.max_e_mwh", np.nan, "not set"),
        ("storage.0.soc_percent", np.nan, "not set"),
        ("storage.0.soc_percent", 5.0, "min_e_mwh"),
        ("storage.0.soc_percent", 120.0, "at most 100"),
        ("storage.0.min_e_mwh", 5.0, "max_e_mwh"),
        ("storage.0.efficiency_store", 95.0, "0.95"),
        ("sgen.0.min_p_mw", 3.0, "above sgen.0.max_p_mw of 2"),
        ("load.0.min_q_mvar", 3.0, "above load.0.max_q_mvar"),
        ("load.0.max_p_mw", np.nan, "finite"),
        ("sgen.0.scaling", 0.0, "set-point"),
        ("sgen.0.ramp_up_mw_per_h", -1.0, "0 or more"),
        ("sgen.0.ramp_up_mw_per_h", "fast", "a number"),
        ("sgen.1.min_p_mw", 2.0, "only 1.5 MW available"),
        ("sgen.1.curtailable", "no", "True or False"),
        ("load.0.curtailable", True, "Only an sgen"),
        ("gen.0.controllable", False, "holds its bus's voltage"),
        ("gen.0.min_p_mw", np.nan, "holds its bus's voltage"),
        ("gen.0.slack", True, "only slack"),
        ("gen.0.bus", 0, "PCC"),
    ],
)
def test_a_wrong_device_is_refused_by_element_and_column(net, key, value, words):
    table, index, column = key.split(".")
    net[table] = net[table].astype(object)
    net[table][column] = net[table].get(column)
    net[table].at[int(index), column] = value
    with pytest.raises(InputError, match=f"^{key} is .*{words}"):
        read_feeder(net)


def test_a_capability_curve_is_refused_only_if_it_is_named(net):
    net.sgen["reactive_capability_curve"] = True
    assert len(read_feeder(net).devices) == 5
    net.sgen["id_q_capability_characteristic"] = 0
    with pytest.raises(InputError, match=r"sgen.0.reactive_capability_curve is True"):
        read_feeder(net)


def test_adding_a_unit_leaves_sgens_with_empty_flags_fixed(net):
    plant = pp.create_sgen(net, 1, 0.7)
    for column in ("controllable", "reactive_capability_curve"):  # as SimBench has them
        net.sgen[column] = net.sgen[column].astype(object).mask(net.sgen.index == plant)
    unit = pp.create_sgen(net, 1, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
    feeder = read_feeder(net)
    assert f"sgen.{unit}" in feeder.devices.labels
    assert f"sgen.{plant}" not in feeder.devices.labels
    assert feeder.demand.sum() == -0.7


def test_limits_that_cross_in_one_period_name_it(net):
    with pytest.raises(InputError, match=r"sgen.0.max_p_mw of -2 at 2026-06-01 00:30"):
        read_feeder(net, pd.DataFrame({"sgen.0.max_p_mw": [1.0, -2.0]}, HALF_HOURS))


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([[0, 1, 50], [1, 2, 40]], r"not convex: piece 2, \[1, 2, 40\]"),
        ([[0, 1, 50], [1.5, 2, 60]], "piece 2.* does not start at 1"),
        ([[1, 0, 50]], "piece 1.* upwards"),
        ([[0, 1, np.nan]], "finite slope"),
        ([[0, 1], [1, 2]], "list of pieces"),
        ([[k, k + 1, k] for k in range(1001)], "at most 1000"),
    ],
)
def test_a_wrong_piecewise_cost_is_refused_with_its_piece(net, points, words):
    pp.create_pwl_cost(net, 0, "storage", points)
    with pytest.raises(InputError, match=f"storage.0.*{words}"):
        read_feeder(net)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"cp2_eur_per_mw2": -1}, "gen.0.* not convex.*cp2_eur_per_mw2"),
        ({"cq1_eur_per_mvar": 1}, "reactive power.*gen.0"),
    ],
)
def test_a_wrong_polynomial_cost_is_refused(net, terms, words):
    pp.create_poly_cost(net, 0, "gen", 10, **terms)
    with pytest.raises(InputError, match=words):
        read_feeder(net)


def test_two_costs_for_one_device_are_refused(net):
    pp.create_poly_cost(net, 0, "gen", 10)
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 5]], check=False)
    with pytest.raises(InputError, match=r"gen.0 has two costs"):
        read_feeder(net)


def test_an_option_that_would_clip_a_set_point_is_refused(net):
    pp.set_user_pf_options(net, enforce_p_lims=True)
    with pytest.raises(InputError, match=r"sgen.0.p_mw is -2.*enforce_p_lims"):
        read_feeder(net)
    net.sgen["scaling"] = 1.0
    assert len(read_feeder(net).devices) == 5
