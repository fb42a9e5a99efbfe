"""What the robust method says when no safe bid exists."""

import re

import pandapower as pp
import pandapower.networks
import pytest

import vpp_pypsa as vpp
from tests.judge import assert_delivered, bad_days
from tests.methods.nets import add_store, add_unit, hourly, line_net
from tests.random_nets import random_case


def refusal(net, profiles=None, **options):
    with pytest.raises(vpp.InfeasibleError) as error:
        vpp.compute_bid(vpp.read_feeder(net, profiles, **options))
    return str(error.value)


def number(pattern, message):
    return float(re.search(pattern + r"(\S+) ", message)[1])


@pytest.mark.parametrize("unit", [False, True])
def test_a_low_voltage_names_period_bus_and_miss(unit):
    net = pandapower.networks.case33bw()
    if unit:
        add_unit(net, high=0.05, mvar=0.05, bus=17)
    profiles = hourly(load_16_p_mw=[0.0, 0.09, 0.01])
    message = refusal(net, profiles, vm_limits=(0.95, 1.05))
    net.sgen[["p_mw", "q_mvar"]] = 0.05
    pp.runpp(net, numba=False)
    assert f"bus {net.res_bus.vm_pu.idxmin()} " in message and "at 2026-06-01 01:00" in message
    assert number("misses by ", message) == pytest.approx(0.95 - net.res_bus.vm_pu.min(), abs=1e-4)


def test_an_overload_names_the_line_and_the_excess():
    net = line_net(load_mw=2.0, max_mva=1.0)
    add_unit(net, high=0.5)
    message = refusal(net)
    assert "line 0" in message
    assert number("carries ", message) == pytest.approx(150, abs=0.01)


def test_a_limit_that_only_errors_break_says_so():
    message = refusal(line_net(load_mw=0.95, max_mva=1.0), uncertainty={"load": 0.2})
    assert "forecast itself is safe" in message
    assert number("carries ", message) == pytest.approx(114, abs=0.01)


def test_the_external_grids_limit_is_named():
    net = line_net(load_mw=2.0)
    net.ext_grid["max_p_mw"] = 1.0
    add_unit(net, high=0.25)
    message = refusal(net)
    assert "max_p_mw of ext_grid 0" in message
    assert number("misses it by ", message) == pytest.approx(0.75, abs=1e-3)


def test_a_pcc_voltage_outside_its_own_limits_is_named():
    net = line_net()
    net.ext_grid["vm_pu"] = 1.06
    net.bus["max_vm_pu"] = [1.05, 1.1]
    add_unit(net)
    assert "bus 0 below 1.05" in refusal(net)


@pytest.mark.parametrize("unit", [False, True])
def test_a_load_that_no_power_flow_serves_is_called_a_collapse(unit):
    net = line_net(0.05, 0.05, load_mw=1000.0, max_mva=1e5)
    if unit:
        add_unit(net)
    assert re.search("collapses towards bus 1.*kW", refusal(net))


@pytest.mark.parametrize(("unit_mw", "smallest"), [(0.0, 0.4), (0.2, 0.3)])
def test_the_smallest_tolerance_is_the_closed_form(unit_mw, smallest):
    net = line_net(load_mw=2.0)
    add_unit(net, high=unit_mw)
    message = refusal(net, uncertainty={"load": 0.2}, tolerance_mw=0.01)
    assert number("works is tolerance_mw=", message) == pytest.approx(smallest, rel=5e-3)


def test_the_smallest_tolerance_counts_a_stores_energy_over_the_day():
    net = line_net()
    add_store(net, mwh=0.4, soc=0.0)
    options = {"uncertainty": {"load": 0.2}, "tolerance_mw": 0.0}
    message = refusal(net, hourly(load_0_p_mw=[1.0] * 4), **options)
    # Four errors of ±(0.2 − tolerance) must fit in 0.4 MWh.
    assert number("works is tolerance_mw=", message) == pytest.approx(0.15, rel=5e-3)
    assert "storage.0" in message


@pytest.mark.parametrize("seed", range(2))
def test_the_suggested_tolerances_work_and_a_tenth_less_does_not(seed):
    net, profiles = random_case(seed, 3, devices=["store"])
    options = {"uncertainty": {"load": 0.4}, "vm_limits": (0.8, 1.2)}
    message = refusal(net, profiles, tolerance_mw=0, **options)
    needed = number("works is tolerance_mw=", message)
    bid = vpp.compute_bid(vpp.read_feeder(net, profiles, tolerance_mw=needed, **options))
    assert bid.tolerance_mw == needed
    assert "smallest tolerance" in refusal(net, profiles, tolerance_mw=0.9 * needed, **options)


def test_a_ramp_that_cannot_follow_names_the_unit_and_the_periods():
    net = line_net()
    add_unit(net, ramp=0.2)
    limits = {"sgen_0_min_p_mw": [0, 0, 0.9, 0], "sgen_0_max_p_mw": [1, 0.1, 1, 1]}
    message = refusal(net, hourly(**limits))
    assert re.search(
        r"ramp limits of sgen\.0.*01:00:00 \(period 1\).*02:00:00 \(period 2\)", message
    )
    assert number("missed by ", message) == pytest.approx(0.6, abs=1e-3)


def test_a_store_too_small_for_an_overload_is_named():
    net = line_net(max_mva=1.0)
    add_store(net, mwh=0.5, soc=100.0)
    message = refusal(net, hourly(load_0_p_mw=[1.4, 1.4, 0.0]))
    assert re.search(r"energy limits of storage\.0.*\(period 1\)", message)
    assert number("missed by ", message) == pytest.approx(0.3, abs=2e-3)


def only_q_can_be_trimmed(device):
    net = line_net(0.01, 0.01, load_mw=2.0)
    net.load["q_mvar"] = 0.6
    if device == "full store":
        add_store(net, soc=100.0, efficiency=0.9)
        net.storage[["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    else:
        add_unit(net, high=0.0, mvar=1.0)
    return net, hourly(load_0_p_mw=[2.0, 1.6])


@pytest.mark.parametrize("device", ["compensator", "full store"])
def test_a_q_tolerance_that_needs_a_trim_of_p_is_blamed(device):
    net, profiles = only_q_can_be_trimmed(device)
    message = refusal(net, profiles, uncertainty={"load": 0.1}, tolerance_mvar=0)
    tolerance = number("works is tolerance_mvar=", message)
    assert tolerance < 0.02  # the error is 0.06 Mvar, and it moves x (P² + Q²) by 0.008
    feeder = vpp.read_feeder(net, profiles, uncertainty={"load": 0.1}, tolerance_mvar=tolerance)
    bid = vpp.compute_bid(feeder)
    for day in [None, *bad_days(feeder, random=0)[:2]]:
        assert_delivered(net, feeder, bid, bid.respond(50), day)


def test_q_limits_that_need_a_trim_of_p_are_blamed():
    net, profiles = only_q_can_be_trimmed("compensator")
    net.ext_grid[["min_q_mvar", "max_q_mvar"]] = 0.0
    assert "q_mvar of ext_grid 0" in refusal(net, profiles, uncertainty={"load": 0.1})


def test_a_full_store_that_must_give_q_is_not_refused():
    net, profiles = only_q_can_be_trimmed("full store")
    # The drop is about r P + x Q: 0.026 at rest, and 0.016 with all of the store's Q.
    feeder = vpp.read_feeder(net, profiles, vm_limits=(0.981, 1.05))
    bid = vpp.compute_bid(feeder)
    assert_delivered(net, feeder, bid, bid.respond([100, 10]), vm_limits=(0.981, 1.05))
