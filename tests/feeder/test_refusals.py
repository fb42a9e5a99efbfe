"""What `read_feeder` does not model, it refuses by name."""

import copy
import re

import numpy as np
import pandapower as pp
import pandapower.networks as shipped
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl

from tests.feeder.against_runpp import assert_same_flow, solved
from tests.random_nets import DEVICES, FEATURES, PCC, empty_net, random_net
from vpp_pypsa import InputError, read_feeder

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"
HOURS = pd.date_range("2026-06-01", periods=2, freq="h")


@pytest.fixture(scope="module")
def cigre():
    return shipped.create_cigre_network_mv(with_der="pv_wind")


@pytest.fixture
def net(cigre):
    return copy.deepcopy(cigre)


def refusal(net, *args, **options):
    with pytest.raises(InputError) as caught:
        read_feeder(net, *args, **options)
    return str(caught.value)


def test_parallel_transformers_with_different_phase_shifts(net):
    net.trafo["lv_bus"], net.trafo["shift_degree"] = 1, [30.0, 150.0]
    assert re.search("trafo 0 and trafo 1 .* differ by 120 degrees", refusal(net))


@pytest.mark.parametrize(
    ("table", "arguments"),
    [
        ("xward", (5, 0.1, 0.1, 0.1, 0.1, 1.0, 1.0, 1.0)),
        ("dcline", (5, 13, 0.1, 1.0, 0.0, 1.0, 1.0)),
        ("svc", (5, 1.0, -10.0, 1.0, 140.0)),
        ("ssc", (5, 0.1, 5.0)),
        ("tcsc", (5, 13, 1.0, -10.0, 0.1, 140.0)),
    ],
)
def test_an_element_that_is_not_modelled_is_refused_while_in_service(net, table, arguments):
    getattr(pp, f"create_{table}")(net, *arguments)
    assert f"{table}.0 in service" in refusal(net)
    net[table]["in_service"] = False
    assert_same_flow(read_feeder(net), solved(net))


@pytest.mark.parametrize(
    "columns",
    [{"bus": 5, "in_service": True}, {"ac_bus": 5, "p_mw": 1.0}, {"node": 5, "in_service": True}],
)
def test_a_table_from_a_later_pandapower_is_refused(net, columns):
    net["electrolyser"] = pd.DataFrame(columns, index=[4])
    assert "electrolyser.4" in refusal(net)


def test_a_table_of_the_users_own_data_is_no_element(net):
    net["customers"] = pd.DataFrame({"bus": [5], "street": ["Ring"]})
    assert_same_flow(read_feeder(net), solved(net))


def test_what_another_area_holds_does_not_matter():
    net = random_net(0, buses=3, features=FEATURES)
    expected = read_feeder(net, ext_grid=PCC).digest
    source, far = net.ext_grid.at[PCC + 1, "bus"], pp.create_bus(net, 0.4)
    pp.create_xward(net, source, 0.1, 0.1, 0.1, 0.1, 1.0, 1.0, 1.0)
    pp.create_gen(net, far, 0.1, controllable=False)
    ContinuousTapControl(net, pp.create_transformer(net, source, far, "0.4 MVA 20/0.4 kV"), 1.0)
    load = pp.create_load(net, far, 0.1, const_z_p_percent=50)
    feeder = read_feeder(net, pd.DataFrame({f"load.{load}.p_mw": [0.2]}), ext_grid=PCC)
    assert feeder.digest == expected and feeder.profiles.empty
    assert any(f"load.{load}.p_mw is left out" in note for note in feeder.notes)


def test_a_controller_is_refused(net):
    pp.create_transformer(net, 0, pp.create_bus(net, 20.0), "25 MVA 110/20 kV")
    type("OwnControl", (ContinuousTapControl,), {})(net, 2, 1.0)
    assert "controller.0, a OwnControl on trafo.2" in refusal(net)


@pytest.mark.parametrize(
    "option",
    [{"tdpf": True}, {"trafo_loading": "power"}, {"distributed_slack": True}, {"from_2030": 1}],
    ids=str,
)
def test_an_option_that_is_not_modelled_is_refused(net, option):
    net.user_pf_options = option
    assert f"user_pf_options sets {next(iter(option))}" in refusal(net)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("load.3.const_z_p_percent", 30.0, "Voltage-dependent"),
        ("load.3.const_i_q_percent", 30.0, "Voltage-dependent"),
        ("load.3.p_mw", np.nan, "finite"),
        ("load.3.bus", 99, "no such bus"),
        ("line.2.to_bus", 99, "no such bus"),
        ("line.2.length_km", -1.0, "0 or above"),
        ("line.2.max_i_ka", 0.0, "above 0"),
        ("switch.2.element", 99, "no such line"),
        ("trafo.1.vkr_percent", 50.0, "exceed vk_percent"),
        ("ext_grid.0.vm_pu", 110.0, "in pu"),
        ("bus.4.vn_kv", np.nan, "finite"),
    ],
)
def test_a_wrong_cell_is_refused_by_its_key(net, key, value, words):
    table, index, column = key.split(".")
    net[table].at[int(index), column] = value
    assert re.match(f"{key} is .*{words}", refusal(net))


def test_branches_that_no_radial_model_fits(net):
    far = pp.create_bus(net, 10.0)
    pp.create_impedance(net, 5, far, 0.01, 0.02, 10.0, xtf_pu=0.03)
    assert "impedance.0.xtf_pu is 0.03" in refusal(net)
    net.impedance["in_service"] = False
    switch = pp.create_switch(net, 5, far, "b")
    assert re.match(f"switch.{switch}.closed .*vn_kv differ", refusal(net))
    net.switch.at[switch, "z_ohm"] = np.nan
    assert f"switch.{switch}.z_ohm is not set" in refusal(net)


@pytest.mark.parametrize("key", ["trafo.0.tap_pos", "switch.1.closed", "load.2.in_service"])
def test_a_profile_that_changes_the_grid_is_refused(net, key):
    message = refusal(net, pd.DataFrame({key: [0.0, 1.0]}, HOURS))
    assert message.startswith(f"{key} is 1 at 2026-06-01 01:00")


def test_an_uncertain_source_needs_one_scaling(net):
    profiles = pd.DataFrame({"sgen.0.scaling": [0.5, 1.0]}, HOURS)
    assert "sgen.0.scaling varies" in refusal(net, profiles, uncertainty=0.1)


@pytest.mark.parametrize(
    "argument",
    [
        {"tolerance_mw": -1},
        {"tolerance_mw": np.nan},
        {"tolerance_mvar": "0.1"},
        {"vm_limits": (1.05, 0.95)},
        {"vm_limits": (95, 105)},
        {"vm_limits": 0.05},
        {"ext_grid": 3},
    ],
    ids=str,
)
def test_a_wrong_argument_is_refused_by_name(net, argument):
    assert refusal(net, **argument).startswith(f"{next(iter(argument))} is ")


def test_what_is_no_feeder_is_refused(net):
    assert "Give a pandapower net" in refusal({"bus": net.bus})
    assert "no ext_grid" in refusal(empty_net())
    net.load.index = [0] * len(net.load)
    assert "load table has the index 0 twice" in refusal(net)


def test_a_net_past_a_limit_is_refused(net):
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "controllable": True}
    net.sgen = net.sgen.iloc[[0] * 20_001].reset_index(drop=True).assign(**limits)
    assert "20,001 devices" in refusal(net)
    assert "values" in refusal(net, pd.DataFrame({"load.0.p_mw": np.ones(5000)}), period="1h")
    net.bus = net.bus.iloc[[0] * 200_001].reset_index(drop=True)
    assert "200,001 buses" in refusal(net)


def test_any_cell_gives_a_finite_feeder_or_an_input_error():
    net, rng = random_net(0, buses=3, devices=DEVICES), np.random.default_rng(0)
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}
    columns = [(name, column) for name, table in tables.items() if len(table) for column in table]
    values = [np.nan, None, pd.NA, 0, -1, np.inf, 1e300, "text", True, [1]]
    refused = 0
    for _ in range(80):
        name, column = columns[rng.integers(len(columns))]
        cells = tables[name][column].to_numpy(dtype=object, copy=True)
        cells[rng.integers(len(cells))] = values[rng.integers(len(values))]
        changed = copy.copy(net)
        changed[name] = tables[name].assign(**{column: cells})
        try:
            feeder = read_feeder(changed)
        except InputError:
            refused += 1
        else:
            arrays = feeder.grid.impedance, feeder.grid.admittance, feeder.demand
            assert all(np.isfinite(array).all() for array in arrays), (name, column)
    assert 0 < refused < 80
