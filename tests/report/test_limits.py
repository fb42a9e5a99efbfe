import pandapower as pp
import pytest

import vpp_pypsa as vpp
from tests.cli.small import PRICES, forecast, small_net
from vpp_pypsa.report.limits import limits_of


def limits(net, **options):
    feeder = vpp.read_feeder(net, forecast(), **options)
    bid = vpp.compute_bid(feeder, "robust" if options else "dc")
    found = limits_of(feeder, bid, bid.respond(PRICES))
    return found.brief, " ".join(found.sentences)


def flat_out(net):
    net.sgen.at[1, "p_mw"] = net.sgen.at[1, "max_p_mw"]
    pp.runpp(net, numba=False)
    return net


def test_a_weak_line_limits_by_voltage():
    brief, text = limits(small_net(unit_mw=5))
    assert brief == "the voltage at bus 2"
    assert (
        f"{flat_out(small_net(unit_mw=5)).res_bus.vm_pu.max():.3f} pu against 1.05 at 11:00" in text
    )


def test_a_thin_line_limits_by_its_rating():
    net = small_net(unit_mw=3, ohm=0.1, max_i_ka=0.1)
    brief, text = limits(net)
    assert brief == "the rating of line 0"
    assert f"{flat_out(net).res_line.loading_percent.max():.0f} % of its limit" in text


def test_an_external_grid_that_takes_no_export_is_named():
    net = small_net()
    net.ext_grid["min_p_mw"] = 0.0
    assert limits(net)[0] == "the limits of ext_grid 0"


@pytest.mark.parametrize(("budget", "reserve"), [(None, "0.170"), (1, "0.0700")])
def test_a_strong_grid_leaves_the_devices_and_the_reserve(budget, reserve):
    shares = {"sgen": 0.5, "load": 0.125}  # 0.1 MW each at noon
    brief, text = limits(small_net(), uncertainty=shares, tolerance_mw=0.03, budget=budget)
    assert brief == "the devices' size and a reserve for forecast errors"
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
