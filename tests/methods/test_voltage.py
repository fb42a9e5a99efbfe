"""Robust bids with a supply range, tap changers and existing violations, judged by pandapower."""

import re

import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.feeder.tap_nets import tap_net, tap_profiles
from tests.judge import Judge, bad_days
from tests.methods.nets import add_store, add_unit, hourly, line_net
from vpp_pypsa.methods.robust.build import extended


def assert_extremes_delivered(judge, bid):
    """The most export in one period and the most import in the other, on good and bad days."""
    schedule = bid.respond([1000, -1000])
    for day in (None, *bad_days(judge.feeder, random=0)[:2]):
        judge.assert_delivered(bid, schedule, day)
    return schedule


@pytest.mark.parametrize("kind", ["parallel", "continuous", "nested", "runs out", "star point"])
def test_a_bid_behind_tap_changers_is_delivered(kind):
    net, profiles = tap_net(kind), tap_profiles()
    feeder = vpp.read_feeder(net, profiles, pcc_voltage=(0.96, 1.04), uncertainty=0.2)
    schedule = assert_extremes_delivered(Judge(net, feeder, quick=True), vpp.compute_bid(feeder))
    assert np.ptp(schedule.p_mw) > 3


@pytest.mark.parametrize("device", ["none", "tiny battery", "Q only"])
def test_devices_too_small_to_make_up_for_a_tap_step_still_hit_the_schedule(device):
    net, profiles = tap_net("nested"), tap_profiles()
    net.sgen.loc[1, "max_p_mw"] = 0
    net.sgen.loc[1, "in_service"] = device == "Q only"
    if device == "tiny battery":
        add_store(net, mw=0.002, mwh=0.004, bus=3)
    feeder = vpp.read_feeder(net, profiles, pcc_voltage=(0.96, 1.04))
    bid = vpp.compute_bid(feeder)
    assert bid.forecast_tolerance_mw == 0
    assert_extremes_delivered(Judge(net, feeder, quick=True), bid)


def test_a_supply_range_costs_the_export_that_ohms_law_says():
    net = line_net(r_pu=0.02, load_mw=0.0)
    add_unit(net, high=5.0)
    feeder = vpp.read_feeder(net, pcc_voltage=(0.99, 1.01), vm_limits=(0.9, 1.05))
    current = (1.05 - 1.01) / 0.02
    export = -vpp.compute_bid(feeder).respond([100]).p_mw.iloc[0]
    assert 0.97 * current * 1.01 < export <= current * 1.01


def test_a_range_that_cannot_be_served_is_refused_with_the_widest_that_can():
    net = line_net(r_pu=0.03)
    add_unit(net, high=0.5)
    profiles, limits = hourly(load_0_p_mw=[1.0, 1.5]), (0.95, 1.05)
    with pytest.raises(vpp.InfeasibleError, match="supply voltage") as refusal:
        vpp.compute_bid(vpp.read_feeder(net, profiles, pcc_voltage=(0.9, 1.02), vm_limits=limits))
    low, high = map(
        float, re.search(r"pcc_voltage=\(([\d.]+), ([\d.]+)\)", str(refusal.value)).groups()
    )
    assert (low, high) == pytest.approx((0.95 + 0.03 * 1.0 / 0.95, 1.02), abs=2e-4)
    feeder = vpp.read_feeder(net, profiles, pcc_voltage=(low, high), vm_limits=limits)
    assert_extremes_delivered(Judge(net, feeder, vm_limits=limits), vpp.compute_bid(feeder))


@pytest.mark.parametrize("broken", ["low voltage", "high voltage", "import", "export"])
def test_a_limit_that_is_broken_at_rest_gets_no_worse(broken):
    net = tap_net("hv tap")
    net.controller["in_service"] = False
    net.trafo["tap_pos"] = 0
    net.sgen.loc[1, "in_service"] = False
    add_store(net, mw=0.3, mwh=1.2, bus=3)
    net.bus["min_vm_pu"] = 0.98 if broken == "low voltage" else 0.9
    net.bus["max_vm_pu"] = 1.0 if broken == "high voltage" else 1.1
    net.line["max_i_ka"] = 0.05 if broken in ("import", "export") else 0.5
    sun = [9.0, 2.0] if broken in ("high voltage", "export") else [0.1, 2.0]
    profiles, terms = hourly(sgen_0_p_mw=sun), {"uncertainty": 0.2, "pcc_voltage": (0.995, 1.0)}
    with pytest.raises(vpp.InfeasibleError, match="allow_existing_violations=True"):
        vpp.compute_bid(vpp.read_feeder(net, profiles, uncertainty=0.2))
    feeder = vpp.read_feeder(net, profiles, allow_existing_violations=True, **terms)
    assert any(note.startswith("With the devices at rest") for note in feeder.notes)
    days = bad_days(feeder, random=0)[:2]
    days += [day.assign(**{"ext_grid.0.vm_pu": 1.995 - day["ext_grid.0.vm_pu"]}) for day in days]
    judge = Judge(net, feeder, quick=True).ease(pd.DataFrame(index=profiles.index), days)
    bid = vpp.compute_bid(feeder)
    if broken == "high voltage":  # here the battery is too small to make up for the bounds' width
        bid = extended(feeder, bid, np.array([10.0, 90.0]), np.ones(2), None)
        assert bid.private.details["periods_at_rest"] == [0]
    for day in days:
        judge.assert_delivered(
            bid, bid.respond([1000, -1000] if day is days[0] else [-1000, 1000]), day
        )
    judge.assert_delivered(bid, bid.respond([1000, -1000]), days[3])
