import itertools

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import linprog

import vpp_pypsa as vpp
from tests.methods.chains import add_unit, chain, hours
from vpp_pypsa.methods.baselines.scenario.corners import (
    affordable_critical,
    count_corners,
    scenarios_of,
)

FALL, RISE = np.array([0.1, 0.0, 0.3, 0.2]), np.array([0.2, 0.4, 0.1, 0.2])


@pytest.fixture(scope="module", params=[None, 0.5, 1, 2.5, 7])
def uneven(request):
    net = chain(loads=(1.0,) * 4)
    forecast = hours(net, 1).filter(like="p_mw")
    ends = forecast - FALL, forecast + RISE
    feeder = vpp.read_feeder(net, forecast, uncertainty=ends, budget=request.param)
    return scenarios_of(feeder, None)[0], request.param


def worst_case(direction, budget):
    """The error furthest in a direction, by an LP on the definition of the set."""
    moves = np.hstack([np.diag(RISE), -np.diag(FALL)])
    rows = np.vstack([np.hstack([np.eye(4)] * 2), np.ones(8)])
    return moves @ linprog(-direction @ moves, rows, [1, 1, 1, 1, budget or 4]).x


def test_the_corners_span_the_set_and_no_more(uneven):
    scenarios, budget = uneven
    for direction in np.random.default_rng(0).normal(size=(25, 4)):
        furthest = direction @ worst_case(direction, budget)
        assert (scenarios.errors @ direction).max() == pytest.approx(furthest)


def test_the_policys_weights_are_convex_and_give_back_the_error(uneven):
    scenarios, budget = uneven
    rng = np.random.default_rng(1)
    points = [worst_case(direction, budget) for direction in rng.normal(size=(6, 4))]
    for error in [*points, *(rng.dirichlet(np.ones(6), 10) @ points)]:
        shares = scenarios.shares(error)
        assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
        assert shares @ scenarios.errors == pytest.approx(error, abs=1e-9)
    assert scenarios.shares(np.zeros(4))[0] == 1
    assert scenarios.shares(np.full(4, 9.0)).sum() == pytest.approx(1)


@pytest.mark.parametrize("budget", [1, 1.5, 3, 4])
def test_the_count_of_corners_is_that_of_a_search_over_the_grid(budget):
    grid = np.abs(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=4)))
    assert count_corners(4, budget) == ((grid.sum(1) == budget) & ((grid == 0.5).sum(1) < 2)).sum()


def test_critical_keeps_the_source_of_most_impact_whatever_the_sign_of_its_q():
    net = chain(loads=(1.0, 0.9, 0.2))
    net.load["q_mvar"] = [0.0, -0.45, 0.0]  # impacts 1, 1.35 and 0.2
    feeder = vpp.read_feeder(net, uncertainty={"load": 0.1})
    assert vpp.compute_bid(feeder, "scenario", critical=1).dropped == ("load.0", "load.2")
    assert vpp.compute_bid(feeder, "scenario", critical=3).dropped == ()


def test_too_many_corners_are_refused_with_the_two_ways_out():
    net = chain()
    pp.create_sgens(net, [1] * 200, 0.01)
    add_unit(net, 2)
    feeder = vpp.read_feeder(net, uncertainty=0.1)
    with pytest.raises(vpp.InputError, match=r"200 uncertain .* over 10\^60 .*critical=9 .*robust"):
        vpp.compute_bid(feeder, "scenario")
    with pytest.raises(vpp.InputError, match=r"12 uncertain sources .* 4,096 corners"):
        vpp.compute_bid(feeder, "scenario", critical=12)
    with pytest.raises(vpp.InputError, match=r"pairwise=True .* critical=7 "):
        vpp.compute_bid(feeder, "scenario", critical=9, pairwise=True)
    assert affordable_critical(feeder) == 5


@pytest.mark.parametrize(
    "options", [{"critical": -1}, {"critical": 1.5}, {"critical": True}, {"pairwise": "yes"}]
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(vpp.InputError, match=f"{next(iter(options))} is"):
        vpp.compute_bid(vpp.read_feeder(chain()), "scenario", **options)
