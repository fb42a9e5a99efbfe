import numpy as np
import pytest
from scipy.optimize import linprog

from tests.bid.cases import battery_bid, day, make_bid, random_bid, unit_bid
from vpp_pypsa import InfeasibleError


def hull_by_lp(bid, schedule):
    """Σ z_t, as the cheapest mix of each period alone."""
    total = 0
    for snapshot, table in bid.vertices.groupby("snapshot"):
        rows = [table["p_mw"], table["q_mvar"], np.ones(len(table))]
        point = [schedule.p_mw[snapshot], schedule.q_mvar[snapshot], 1]
        total += linprog(table["cost_per_h"], A_eq=rows, b_eq=point).fun
    return total


def test_a_flat_cost_is_one_facet_and_needs_no_compensation():
    surface = unit_bid(day(freq="30min"), hours=0.5).surface()
    np.testing.assert_allclose(surface.facets, [[-50, 0, 100]] * 4, atol=1e-9)
    assert surface.compensation == pytest.approx(0, abs=1e-9)
    assert surface.cost(1.5, 0.1) == pytest.approx(50)


def test_a_segment_has_a_piecewise_cost():
    surface = battery_bid().surface()
    # Mixing full charge with full discharge costs 1 an hour more than standing still.
    assert surface.compensation == pytest.approx(4)
    assert surface.cost([0.5, -0.25, 0, 0], 0) == pytest.approx(0.75 + 4)


def test_a_point_costs_its_cheapest_vertex():
    surface = make_bid(day(2), [1, 1], [2, 2], [7, 9]).surface()
    assert surface.compensation == pytest.approx(4)
    assert surface.cost(1, 2) == pytest.approx(18)


@pytest.mark.parametrize("seed", range(4))
def test_the_surface_is_the_lower_hull_and_covers_every_cost(seed):
    bid = random_bid(seed)
    surface, samples = bid.surface(), bid.sample(30)
    assert all(surface.cost(s.p_mw, s.q_mvar) >= s.cost - 1e-9 for s in samples)
    for schedule in samples[:3]:
        hull = surface.cost(schedule.p_mw, schedule.q_mvar) - surface.compensation
        assert hull == pytest.approx(hull_by_lp(bid, schedule))
    tightest = surface.tightest
    assert bid.contains(tightest.p_mw, tightest.q_mvar)
    assert tightest.cost - hull_by_lp(bid, tightest) == pytest.approx(surface.compensation)


def test_the_surface_scales_with_the_feeder():
    small, large = random_bid(2, size=1e-4).surface(), random_bid(2).surface()
    assert small.compensation == pytest.approx(1e-4 * large.compensation)


@pytest.mark.parametrize("noise", [1e-13, 1e-9, 1e-6, 1e-4])
def test_vertices_that_are_nearly_in_line_do_not_break_the_cover(noise):
    random = np.random.default_rng(0)
    p, q = random.integers(0, 3, (2, 30)) + noise * random.normal(size=(2, 30))
    bid = make_bid(day(2), p, q, random.uniform(0, 100, 30))
    surface = bid.surface()
    assert surface.compensation <= 200
    assert all(surface.cost(s.p_mw, s.q_mvar) >= s.cost - 1e-6 for s in bid.sample(30))


def test_outside_the_region_the_surface_has_no_value():
    with pytest.raises(InfeasibleError, match=r"0\.5 MVA outside"):
        unit_bid().surface().cost(2.5, 0)
