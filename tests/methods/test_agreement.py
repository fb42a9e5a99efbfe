"""What the three methods have in common."""

import numpy as np
import pytest

import vpp_pypsa as vpp
from networks import three_bus
from tests.methods.chains import add_store, add_unit, bill, chain, hours

METHODS = ("robust", "scenario", "dc")


@pytest.mark.parametrize("method", METHODS)
def test_without_losses_or_errors_the_bill_is_the_merit_order(method):
    net = chain(ohm=1e-5, mva=1e3)
    add_unit(net, 1, mw=1.5, mvar=0.5, cost=40.0), add_unit(net, 2, cost=70.0)
    bid = vpp.compute_bid(vpp.read_feeder(net, hours(net, 1, 0.5, 1.5)), method)
    prices = np.array([30.0, 55.0, 100.0])
    saved = 1.5 * np.maximum(prices - 40, 0) + np.maximum(prices - 70, 0)
    assert bill(bid, prices) == pytest.approx(prices @ [2, 1, 3] - saved.sum(), rel=1e-4)


def test_without_losses_or_errors_all_agree_with_a_ramp_and_a_store_at_the_forecast_prices():
    net = chain(ohm=1e-5, mva=1e3)
    add_unit(net, 1, cost=50.0, ramp=0.4), add_store(net, 2, efficiency=1.0)
    feeder, prices = vpp.read_feeder(net, hours(net, 1, 1, 1, 1)), np.array([20.0, 30, 120, 60])
    unit, store = np.array([0.2, 0.6, 1, 1]), np.array([-0.5, 0, 0.5, 0])
    best = prices @ (2 - unit - store) + 50 * unit.sum()
    for method in METHODS:
        bid = vpp.compute_bid(feeder, method, prices=prices)
        assert bill(bid, prices) == pytest.approx(best, rel=1e-4), method


@pytest.mark.parametrize("method", METHODS)
def test_the_surface_covers_the_cost_and_one_schedule_uses_all_of_the_compensation(method):
    bid = vpp.compute_bid(three_bus.case().feeder(), method, prices=three_bus.PRICES)
    surface = bid.surface()
    for schedule in bid.sample(60):
        assert surface.cost(schedule.p_mw, schedule.q_mvar) >= schedule.cost - 1e-6
    tightest = surface.tightest
    bid.weights(tightest)  # refuses a schedule that the bid does not admit
    assert surface.compensation > 1
    assert surface.cost(tightest.p_mw, tightest.q_mvar) == pytest.approx(tightest.cost, abs=1e-5)
