import numpy as np
import pandapower as pp
import pytest

import vpp_pypsa as vpp
from tests.cli.small import LOAD_MW, PRICES, SOLAR_MW, forecast, small_net
from vpp_pypsa.report.limits import limits_of


def limits_in_full(net, method="robust", copies=1, **options):
    feeder = vpp.read_feeder(net, forecast(), **options)
    bid = vpp.compute_bid(feeder, method)
    return limits_of(feeder, bid, bid.respond(PRICES), np.array(PRICES), copies, "NOK")


def limits(net, **options):
    found = limits_in_full(net, **options)
    return found.brief, " ".join(found.sentences)


def test_a_weak_line_limits_by_voltage_under_the_buss_own_name():
    net = small_net(unit_mw=6)
    net.bus.at[2, "name"] = "Dairy"
    assert limits(net)[0].startswith("the highest voltage of bus.2 (Dairy). Easing it from 1.05 to")


def test_a_thin_line_limits_by_its_rating_also_in_a_report_on_another_method():
    brief, _ = limits(small_net(unit_mw=3, ohm=0.1, max_i_ka=0.1), method="dc")
    assert brief.startswith("the rating of line.0. Easing it by 10 % saves")


def test_a_saving_has_its_unit_and_its_share_of_the_bill_for_all_copies():
    net = small_net(unit_mw=3, ohm=0.001)
    net.ext_grid["min_p_mw"] = -0.5
    table = limits_in_full(net, copies=4).table
    saving, bill = 0.05 * (100 - 50), np.dot(PRICES, np.array(LOAD_MW) - SOLAR_MW)
    assert dict(zip(table.header, *table.rows, strict=True)) == {
        "Limit": "the lowest import of ext_grid.0",
        "Periods": "12:00",
        "Eased": "-0.5 to -0.55 MW",
        "Saving NOK": f"{4 * saving:.1f}",
        "% of bill": f"{100 * saving / bill:.1f}",
    }


def test_a_strong_grid_leaves_the_devices():
    assert limits(small_net())[0] == "the devices' size"


def test_a_feeder_without_a_robust_bid_says_why():
    brief, text = limits(small_net(unit_mw=0.01, ohm=5), method="dc")
    assert (brief, "bus 2" in text) == ("not known", True)


@pytest.mark.parametrize(("budget", "reserve"), [(None, "0.170"), (1, "0.0700")])
def test_a_narrow_tolerance_costs_a_reserve(budget, reserve):
    shares = {"sgen": 0.5, "load": 0.125}  # 0.1 MW each at noon
    brief, text = limits(small_net(), uncertainty=shares, tolerance_mw=0.03, budget=budget)
    assert brief.startswith("the tolerance on P")
    assert f"Up to {reserve} MW" in text


@pytest.mark.parametrize(("ramp", "named"), [(0.3, True), (5.0, False)])
def test_a_ramp_is_named_only_where_the_schedule_reaches_it(ramp, named):
    net = small_net()
    net.sgen.loc[1, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = ramp
    assert ("ramp limit of sgen.1" in limits(net)[1]) == named


@pytest.mark.parametrize(("mwh", "named"), [(0.1, True), (10.0, False)])
def test_a_store_is_named_only_where_the_schedule_fills_or_empties_it(mwh, named):
    net = small_net()
    pp.create_storage(
        net, 1, 0, mwh, soc_percent=50, controllable=True, min_p_mw=-0.2, max_p_mw=0.2
    )
    assert ("energy limit of storage.0" in limits(net)[1]) == named
