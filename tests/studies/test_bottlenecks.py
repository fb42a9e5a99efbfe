"""Savings against closed forms, pandapower, and new bids from a net with the limit eased."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl
from scipy.optimize import brentq

import vpp_pypsa as vpp
from networks import flexible
from tests.benchmarks.bottlenecks import bill, ease, peaked_prices
from tests.benchmarks.value import bid_bills
from tests.cli.small import HOURS, LOAD_MW, PRICES, forecast, small_net

MARGIN = PRICES[1] - 50  # what the unit earns for each MWh of the dear hour


def found(net, **options):
    return vpp.bottlenecks(vpp.read_feeder(net, forecast(), **options), PRICES)


def dear_hours_bill(net, excess):
    """By pandapower, with the unit raised until `excess(net)` is 0."""
    net.load.at[0, "p_mw"] = LOAD_MW[1]

    def at(unit_mw):
        net.sgen.at[1, "p_mw"] = unit_mw
        pp.runpp(net, numba=False)
        return excess(net)

    return 50 * brentq(at, 1, 6, xtol=1e-5) + PRICES[1] * net.res_ext_grid.at[0, "p_mw"]


def test_a_voltage_limit_saves_what_pandapower_says():
    net = small_net(unit_mw=6)
    net.bus.at[2, "name"] = "Dairy"
    table = found(net)
    before, after = (
        dear_hours_bill(net, lambda net, vm=vm: net.res_bus.vm_pu.max() - vm) for vm in (1.05, 1.06)
    )
    assert table.index.tolist() == ["bus.2"]
    assert table.iloc[0, :4].tolist() == ["Dairy", "max_vm_pu", "1.05 to 1.06 pu", [HOURS[1]]]
    assert table.at["bus.2", "saving"] == pytest.approx(before - after, rel=0.05)


def test_a_line_saves_only_until_the_next_in_series_binds():
    net = small_net(unit_mw=6, ohm=0.1, max_i_ka=0.1)
    net.line.at[1, "max_i_ka"] = 0.092  # the solar plant leaves it 4 % of room
    table = found(net)
    before, after = (
        dear_hours_bill(net, lambda net, k=k: net.res_line.loading_percent[k] - 100) for k in (0, 1)
    )
    assert table["limit"].to_dict() == {"line.0": "rating"}
    assert table.at["line.0", "saving"] == pytest.approx(before - after, rel=0.05)
    assert before - after < 0.5 * MARGIN * 0.1 * np.sqrt(3)


@pytest.mark.parametrize(("limit", "freed"), [(-0.5, 0.05), (0.0, 0.06)])
def test_an_export_limit_saves_the_margin_on_what_it_frees(limit, freed):
    net = small_net(unit_mw=3, ohm=0.01)
    net.ext_grid["min_p_mw"] = limit  # where it is 0, a tenth of the peak demand of 0.6 MW
    row = found(net).loc["ext_grid.0"]
    assert row["eased"] == f"{limit:g} to {limit - freed:g} MW"
    assert row["saving"] == pytest.approx(MARGIN * freed, rel=0.01)


def test_a_tolerance_frees_a_reserve_in_each_period():
    table = found(small_net(ohm=0.01), uncertainty=0.5, tolerance_mw=0.04)
    assert table.at["tolerance_mw", "periods"] == HOURS.tolist()
    saving = 0.004 * np.abs(np.array(PRICES) - 50).sum()
    assert table.at["tolerance_mw", "saving"] == pytest.approx(saving, rel=0.02)


def test_a_transformer_in_front_of_a_battery_saves_what_a_new_bid_earns():
    net = small_net(unit_mw=0)
    low = pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 1, low, "0.25 MVA 10/0.4 kV")
    limits = {"controllable": True, "min_p_mw": -0.4, "max_p_mw": 0.4}
    pp.create_storage(net, low, 0, 2.0, soc_percent=50, **limits)
    table, prices = found(net), np.array(PRICES)
    looser, _ = ease(net, {}, "trafo.0", "rating")
    real = bill(net, forecast(), {}, prices) - bill(looser, forecast(), {}, prices)
    assert table.at["trafo.0", "saving"] == pytest.approx(real, rel=0.05)
    assert real > 1


def test_a_transformer_that_crowds_a_pool_of_cars_saves_what_a_new_bid_earns():
    net, profiles = flexible.crowded_cars(count=12)
    prices = peaked_prices(profiles.index)
    feeder = vpp.read_feeder(net, profiles)
    bid = vpp.compute_bid(feeder, prices=prices)
    assert bid.menus
    looser, _ = ease(net, {}, "trafo.0", "rating")
    real = bid_bills(feeder, bid, [prices])[0] - bill(looser, profiles, {}, prices)
    table = vpp.bottlenecks(feeder, prices, bid=bid)
    assert table.at["trafo.0", "saving"] == pytest.approx(real, rel=0.15)
    assert real > 0.1


def test_the_dead_band_of_a_tap_is_not_shown_as_a_voltage_limit():
    net = small_net(unit_mw=0, ohm=7.0)
    net.bus["min_vm_pu"] = 0.8
    low = pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer(net, 1, low, "0.63 MVA 10/0.4 kV")
    net.trafo[["tap_min", "tap_max", "tap_step_percent", "pfe_kw"]] = -9, 9, 1.0, 60.0
    DiscreteTapControl(net, 0, vm_lower_pu=0.98, vm_upper_pu=1.02)
    charging = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.3}
    pp.create_storage(net, low, 0, 0.3, soc_percent=0, end_soc_percent=100, **charging)
    feeder = vpp.read_feeder(net, forecast())
    assert feeder.taps.held.all()
    # The tap keeps this bus near 1 pu, a long way from its limits.
    assert vpp.bottlenecks(feeder, [100, 20, 60]).empty


def test_a_strong_grid_gives_an_empty_table_with_its_columns():
    table = found(small_net())
    assert table.empty
    assert table.columns.tolist() == ["name", "limit", "eased", "periods", "saving"]


def test_beyond_the_most_a_limit_is_listed_last_without_a_saving():
    feeder = vpp.read_feeder(small_net(unit_mw=6), forecast(), uncertainty=0.5, tolerance_mw=0.04)
    with pytest.warns(vpp.VppWarning, match="most=2"):
        table = vpp.bottlenecks(feeder, PRICES, bid=vpp.compute_bid(feeder), most=1)
    assert table["saving"].isna().to_dict() == {"tolerance_mw": False, "bus.2": True}


def test_wrong_arguments_are_refused():
    feeder, other = (vpp.read_feeder(small_net(mw), forecast()) for mw in (1, 2))
    dc = vpp.compute_bid(feeder, "dc")
    for arguments, words in (
        ({"feeder": small_net()}, "read_feeder"),
        ({"prices": [1, 2]}, "2 values"),
        ({"most": -1}, "most"),
        ({"bid": dc}, "robust"),
        ({"bid": dc.public()}, "private"),
        ({"bid": dc, "feeder": other}, "another feeder"),
    ):
        with pytest.raises(vpp.InputError, match=words):
            vpp.bottlenecks(**{"feeder": feeder, "prices": PRICES, **arguments})
