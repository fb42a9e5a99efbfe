import copy
import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import vpp_pypsa as vpp
from tests.feeder.tap_nets import KINDS, tap_net, tap_profiles


def positions(net, feeder):
    return [net[t].tap_pos[int(i)] for t, i in (label.split(".") for label in feeder.taps.labels)]


@pytest.mark.parametrize("kind", KINDS)
def test_the_controllers_leave_the_chosen_taps_alone_and_the_flows_agree(kind):
    net = tap_net(kind)
    feeder = vpp.read_feeder(net)
    for vm_pu, unit in ((0.95, 0), (1.05, 6 + 1j)):
        demand = feeder.net_demand(np.array([[unit]]))[0]
        flow = feeder.operated(0, vm_pu, demand)
        chosen = flow.tap_pos[feeder.taps.changer]
        for label, position in zip(feeder.taps.labels, chosen, strict=True):
            table, index = label.split(".")
            net[table]["tap_pos"] = net[table].tap_pos.mask(
                net[table].index == int(index), position
            )
        net.ext_grid["vm_pu"] = vm_pu
        net.sgen.loc[1, ["p_mw", "q_mvar"]] = np.real(unit), np.imag(unit)
        pp.runpp(net, run_control=True, numba=False)
        assert positions(net, feeder) == list(chosen)
        nodes = [feeder.grid.node_of_bus[bus] for bus in net.bus.index]
        assert flow.vm_pu[nodes] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert flow.pcc == pytest.approx(complex(*net.res_ext_grid.iloc[0]), abs=1e-6)
        for label in feeder.taps.labels:
            table, index = label.split(".")
            own = flow.loading[np.array(feeder.grid.ratings.labels) == f"{table} {index}"]
            expected = net[f"res_{table}"].loading_percent[int(index)]
            assert 100 * own.max() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", ["lv tap", "nested", "runs out"])
def test_on_the_forecast_the_taps_rest_where_pandapower_steps_to(kind):
    net = tap_net(kind)
    net.ext_grid["vm_pu"] = 0.96
    feeder = vpp.read_feeder(net)
    pp.runpp(net, run_control=True, numba=False)
    assert feeder.taps.resting[0].tolist() == positions(net, feeder)
    assert feeder.voltage_errors == feeder.taps.labels


def refusal(net, **options):
    with pytest.raises(vpp.InputError) as error:
        vpp.read_feeder(net, **options)
    return str(error.value)


@pytest.fixture(scope="module")
def parallel():
    return tap_net("parallel")


@pytest.fixture
def net(parallel):
    return copy.deepcopy(parallel)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("tap_step_percent", 1.25, "another kind of tap changer in parallel"),
        ("tap_side", "lv", "another kind of tap changer in parallel"),
        ("tap_changer_type", None, "trafo 1 is in parallel and has no tap controller"),
        ("tap_changer_type", "Ideal", "ideal phase shifter"),
        ("tap_pos", 12, "trafo.1.tap_pos is 12"),
        ("tap_max", np.nan, "trafo.1.tap_max is not set"),
    ],
)
def test_a_changer_that_cannot_be_modelled_is_refused(net, column, value, words):
    net.trafo.loc[1, column] = value
    assert words in refusal(net)


def test_a_controller_of_the_supplying_side_is_refused_unless_that_is_the_external_grid():
    net = tap_net("nested")
    net.controller.object[0].side = "hv"
    feeder = vpp.read_feeder(net)
    assert feeder.taps.labels == ("trafo.1",)
    assert any("controller.0 on trafo.0 moves no voltage" in note for note in feeder.notes)
    net.controller.object[1].side = "hv"
    assert "which supplies the transformer" in refusal(net)


def test_a_controller_that_does_nothing_in_pandapower_is_left_out(net):
    net.trafo["tap_changer_type"] = None
    assert any("moves no voltage" in note for note in vpp.read_feeder(net).notes)
    net.trafo["tap_changer_type"], net.controller["in_service"] = "Ratio", False
    assert not vpp.read_feeder(net).taps.labels


def test_a_band_that_a_step_can_jump_is_refused_with_one_that_works(net):
    control = net.controller.object[0]
    control.vm_upper_pu = control.vm_lower_pu + 0.015
    needed = float(re.search(r"at least (\S+) pu", refusal(net, pcc_voltage=(0.96, 1.04)))[1])
    control.vm_upper_pu = control.vm_lower_pu + needed
    assert needed < 0.02
    assert vpp.read_feeder(net, pcc_voltage=(0.96, 1.04)).taps.labels == ("trafo.0", "trafo.1")


def test_controllers_survive_a_file_and_the_given_net_is_unchanged(net, tmp_path):
    net.trafo.loc[1, "tap_pos"] = -2
    pp.to_json(net, tmp_path / "net.json")
    feeder = vpp.read_feeder(net, tap_profiles())
    assert net.trafo.tap_pos.tolist() == [1, -2]
    assert any("move as one" in note for note in feeder.notes)
    assert vpp.read_feeder(tmp_path / "net.json", tap_profiles()).digest == feeder.digest
    net.controller.object[0].vm_upper_pu += 0.001
    assert vpp.read_feeder(net, tap_profiles()).digest != feeder.digest


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (0.01, "Give (low, high)"),
        ((1.02, 0.98), "0 < low ≤ high"),
        ((105, 115), "0 < low ≤ high"),
        ((1.01, 1.03), "leaves out its forecast"),
        ((0.99, [1.01, 1.02]), "high end of pcc_voltage has 2 values"),
        ((np.nan, 1.01), "low end of pcc_voltage is nan"),
    ],
)
def test_a_wrong_supply_range_is_refused(parallel, given, words):
    assert words in refusal(parallel, pcc_voltage=given)


def test_each_end_of_the_supply_range_may_be_a_series(parallel):
    profiles = tap_profiles()
    low = pd.Series([0.98, 0.99], profiles.index[::-1])
    feeder = vpp.read_feeder(parallel, profiles, pcc_voltage=(low, 1.01))
    assert feeder.supply_range.tolist() == [[0.99, 0.98], [1.01, 1.01]]
    assert feeder.voltage_errors == ("ext_grid.0", "trafo.0", "trafo.1")


def test_only_the_periods_and_limits_that_are_broken_at_rest_are_eased():
    net, profiles = tap_net("hv tap"), tap_profiles()
    net.controller["in_service"], net.bus["min_vm_pu"] = False, 0.9
    net.trafo["max_loading_percent"] = 40.0
    net.trafo["name"] = "Mill Road"
    feeder = vpp.read_feeder(net, profiles, allow_existing_violations=True)
    net.load.loc[0, "p_mw"] = profiles.iloc[1, 0]
    pp.runpp(net, numba=False)
    eased = feeder.limits().loading.max(axis=1)
    assert eased == pytest.approx([1, net.res_trafo.loading_percent[0] / 40 + 4e-4])
    assert (feeder.limits().vm_min == feeder.limits(eased=False).vm_min).all()
    (note,) = [note for note in feeder.notes if "at rest" in note]
    assert "trafo 0 (Mill Road)" in note and "1 of 2 periods" in note


def test_a_tap_and_an_impedance_curve_in_the_columns_of_pandapower_2_are_read():
    net = tap_net("hv tap")
    net.controller["in_service"] = False
    curve = pp.control.Characteristic(net, [-9, 9], [7.0, 14.0])
    net.trafo = net.trafo.drop(columns=["tap_dependency_table", "tap_changer_type"])
    net.trafo["tap_phase_shifter"] = False
    net.trafo["tap_dependent_impedance"], net.trafo["vk_percent_characteristic"] = True, curve.index
    feeder = vpp.read_feeder(net)
    flow = feeder.flow(np.zeros((1, 1)))
    pp.runpp(feeder.net, numba=False)
    assert flow.pcc[0] == pytest.approx(complex(*feeder.net.res_ext_grid.iloc[0]), abs=1e-6)
    net.trafo["tap_changer_type"] = "Ratio"  # runpp fails on tap_phase_shifter alone
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        pp.runpp(net, numba=False)
    assert flow.pcc[0] == pytest.approx(complex(*net.res_ext_grid.iloc[0]), abs=1e-6)


def test_a_controller_of_the_supplys_price_is_left_out_with_a_note(net):
    cost = pp.create_poly_cost(net, 0, "ext_grid", 40)
    data = DFData(pd.DataFrame({"price": [30.0, 60.0], "load": [1.0, 2.0]}))
    ConstControl(net, "poly_cost", "cp1_eur_per_mw", cost, "price", data)
    ConstControl(net, "load", "p_mw", 0, "load", data)
    feeder = vpp.read_feeder(net, period="1h")
    assert list(feeder.profiles) == ["load.0.p_mw"]
    assert any(f"poly_cost.{cost}.cp1_eur_per_mw is left out" in note for note in feeder.notes)
