"""Lines without length, and costs without an element."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as shipped
import pytest

from tests.feeder.against_runpp import solved
from vpp_pypsa import compute_bid, read_feeder, replay


@pytest.fixture(scope="module")
def cigre():
    return shipped.create_cigre_network_mv()


@pytest.mark.parametrize("zeros", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]])
def test_a_line_without_impedance_fuses_its_buses_and_keeps_its_rating(cigre, zeros):
    net, fused = copy.deepcopy(cigre), copy.deepcopy(cigre)
    net.line.loc[1, zeros] = 0.0
    fused.line.at[1, "in_service"] = False
    pp.create_switch(fused, *net.line.loc[1, ["from_bus", "to_bus"]], "b")
    expected, feeder = solved(fused), read_feeder(net)
    assert any("line 1 (Line 2-3) is 0" in note for note in feeder.notes)
    found = solved(feeder.net)
    np.testing.assert_allclose(found.res_bus.vm_pu, expected.res_bus.vm_pu, atol=1e-6)
    assert found.res_line.i_ka[1] == pytest.approx(expected.res_line.i_to_ka[0], rel=1e-5)
    assert (net.line.loc[1, zeros] == 0).all()


def test_a_bid_stops_at_the_rating_of_a_line_of_length_0(net):
    net = copy.deepcopy(net)
    far = pp.create_bus(net, 20.0)
    pp.create_line_from_parameters(net, 0, far, 0.0, 0.2, 0.1, 200.0, max_i_ka=0.05)
    pp.create_sgen(net, far, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=5.0)
    feeder = read_feeder(net)
    bid = compute_bid(feeder)
    schedule = bid.respond(100.0)
    fixed = net.load.p_mw.sum() - net.sgen.p_mw.sum()
    assert fixed - schedule.p_mw.iloc[0] == pytest.approx(np.sqrt(3) * 20 * 0.05, rel=0.01)
    assert replay(feeder, bid, schedule).delivered


def test_a_cost_of_an_element_that_does_not_exist_says_just_that(net):
    net = copy.deepcopy(net)
    pp.create_poly_cost(net, 2, "sgen", 10.0)
    net.sgen = net.sgen.drop(2)
    notes = [note for note in read_feeder(net).notes if "sgen.2" in note]
    assert notes == ["poly_cost.0 is left out: its element, sgen.2, does not exist."]
