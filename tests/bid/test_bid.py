import dataclasses
import pickle
from pathlib import Path

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from tests.bid.cases import battery_bid, day, make_bid, random_bid, unit_bid, worst_excess
from vpp_pypsa import InfeasibleError, InputError, load_bid
from vpp_pypsa.bid import lp


def dense_optimum(bid, prices):
    """The linking rows as the docs state them, with running sums, solved by scipy."""
    offer, links, periods = bid.offer, bid.links, len(bid.snapshots)
    pick = (offer.period == np.arange(periods)[:, None]).astype(float)
    rows, bounds = [], []
    for unit in range(len(links.ramp_up)):
        low, high = pick * offer.range_low[:, unit], pick * offer.range_high[:, unit]
        rows += [high[1:] - low[:-1], high[:-1] - low[1:]]
        bounds += [[links.ramp_up[unit]] * (periods - 1), [links.ramp_down[unit]] * (periods - 1)]
    for store in range(offer.gain_low.shape[1]):
        rows += [-(pick * offer.gain_low[:, store]).cumsum(axis=0)]
        rows += [(pick * offer.gain_high[:, store]).cumsum(axis=0)]
        bounds += [-links.energy_floor[:, store], links.energy_ceiling[:, store]]
    cost = offer.cost_per_h + prices[offer.period] * offer.p_mw
    return linprog(cost, np.vstack(rows), np.concatenate(bounds), pick, np.ones(periods)).fun


def test_a_unit_runs_when_the_price_is_above_its_cost():
    schedule = unit_bid().respond([10, 90, -5, 51])
    assert schedule.p_mw.tolist() == pytest.approx([2, 1, 2, 1])
    assert schedule.cost == pytest.approx(100)
    assert schedule.p_mw.index.equals(day())


def test_a_ramp_limit_spreads_the_response():
    schedule = unit_bid(ramp=0.4).respond([40, 40, 500, 40])
    assert schedule.p_mw.tolist() == pytest.approx([1.8, 1.4, 1.0, 1.4])


def test_a_battery_buys_low_sells_high_and_ends_as_full():
    schedule = battery_bid().respond([10, 80, 90, 20])
    assert schedule.p_mw.tolist() == pytest.approx([1, -1, -1, 1])
    assert schedule.cost == pytest.approx(4)


def test_cost_counts_the_length_of_a_period():
    assert unit_bid(day(freq="15min"), hours=0.25).respond(90).cost == pytest.approx(50)


@pytest.mark.parametrize("seed", range(5))
def test_respond_agrees_with_a_dense_program(seed):
    bid, prices = random_bid(seed), np.random.default_rng(seed).uniform(-20, 150, 6)
    schedule = bid.respond(prices)
    assert schedule.cost + prices @ schedule.p_mw == pytest.approx(dense_optimum(bid, prices))


@pytest.mark.parametrize("size", [1e-4, 1, 1e3])
def test_schedules_keep_the_linking_rows_at_any_size(size):
    bid = random_bid(7, size=size)
    for schedule in [*bid.sample(12), bid.respond(-30), bid.respond(200)]:
        assert worst_excess(bid, schedule) <= 1e-8 * size
        assert bid.contains(schedule.p_mw, schedule.q_mvar)
    assert not bid.contains(bid.respond(-1e6).p_mw + 1e-3 * size)


def test_schedule_is_the_cheapest_way_to_deliver():
    schedule = battery_bid().schedule([0.5, 0, -0.5, 0])
    assert schedule.cost == pytest.approx(1.0)
    assert unit_bid().schedule(1.25, 0.3).q_mvar.tolist() == pytest.approx([0.3] * 4)


@pytest.mark.parametrize(
    ("bid", "p", "q", "words"),
    [
        (unit_bid(), [2, 2, 2.5, 2], None, "2.5 at 2030-06-01 02:00.*1 to 2"),
        (unit_bid(), 1.5, 0.6, "q_mvar is 0.6"),
        (unit_bid(ramp=0.4), [2, 1, 1, 1], None, "ramp or energy.*1.4 at 2030-06-01 01:00"),
        (battery_bid(), [1, 1, -1, -1], None, "ramp or energy"),
        (battery_bid(), [0, 0, 0, -0.1], None, "ramp or energy"),
        (make_bid(day(1), [0, 1, 0], [0, 0, 1], [0, 0, 0]), 0.6, 0.6, "P-Q region"),
    ],
)
def test_an_exchange_outside_the_bid_is_refused_with_the_reason(bid, p, q, words):
    assert bid.contains(p, q) is False
    with pytest.raises(InfeasibleError, match=words):
        bid.schedule(p, q)


def test_rounding_on_the_boundary_is_forgiven():
    assert unit_bid(ramp=1 / 3).contains([2.0000001, 1.6666666, 1.3333333, 1]) is True


def test_a_bid_whose_rows_cannot_hold_says_so():
    draining = make_bid(day(), [1], [0], [0], gains=([[-0.1]], [[-0.1]]), room=[1])
    for call in (lambda: draining.respond(1), lambda: draining.sample(1)):
        with pytest.raises(InfeasibleError, match="admits no schedule"):
            call()


def test_samples_are_seeded_and_come_from_the_boundary_and_the_inside():
    bid = unit_bid()
    samples = bid.sample(30, seed=3)
    assert samples == bid.sample(30, seed=3) != bid.sample(30, seed=4)
    p = np.array([schedule.p_mw for schedule in samples])
    assert (p.min(), p.max()) == pytest.approx((1, 2))
    assert ((p > 1.05) & (p < 1.95)).any()
    assert bid.sample(0) == []


def test_a_long_run_of_warm_starts_gives_only_admitted_samples():
    # On this bid, HiGHS 1.16 calls a point optimal that misses a linking row, at sample 742.
    bid = load_bid(Path(__file__).parent / "samples" / "hard-to-sample.json")
    assert max(worst_excess(bid, schedule) for schedule in bid.sample(760)[730:]) <= 1e-7


@pytest.mark.parametrize("name", ["no-down-ramp", "full-store"])
def test_a_bid_whose_rows_leave_no_inside_still_gives_schedules(name):
    # On these bids, HiGHS 1.16 ends most samples, or this response, with the status "Unknown".
    bid = load_bid(Path(__file__).parent / "samples" / f"{name}.json")
    prices = np.random.default_rng(1076).uniform(-100, 200, len(bid.snapshots))
    schedules = [bid.respond(prices), *bid.sample(12, seed=1)]
    assert max(worst_excess(bid, schedule) for schedule in schedules) <= 1e-7
    bills = [schedule.cost + bid.hours * prices @ schedule.p_mw for schedule in schedules]
    assert bills[0] <= min(bills) + 1e-5


@pytest.mark.parametrize("arguments", [(-1,), (2.5,), (10**9,), (1, -1), (1, "a")])
def test_a_bad_count_or_seed_is_refused(arguments):
    with pytest.raises(InputError, match="whole number"):
        unit_bid().sample(*arguments)


@pytest.mark.parametrize(
    ("p", "q", "corners"),
    [
        ([1, 0, 0.5, 1, 0, 0.5], [1, 1, 0.5, 0, 0, 0], [[0, 0], [1, 0], [1, 1], [0, 1]]),
        ([2, 1, 0, 1.5], [4, 2, 0, 3 + 1e-10], [[0, 0], [2, 4]]),
        ([1, 1, 1], [0, 2, 1], [[1, 0], [1, 2]]),
        ([1, 1 + 1e-11, 1], [2, 2, 2 + 1e-11], [[1, 2]]),
        ([0], [0], [[0, 0]]),
    ],
)
def test_a_region_is_a_polygon_a_segment_or_a_point(p, q, corners):
    region = make_bid(day(), p, q, np.zeros(len(p))).region("2030-06-01 01:00")
    assert list(region.columns) == ["p_mw", "q_mvar"]
    np.testing.assert_allclose(region, corners, atol=1e-9)


@pytest.mark.parametrize("snapshot", ["2031-01-01", "noon", 4, None, [1]])
def test_a_region_needs_one_of_the_snapshots(snapshot):
    with pytest.raises(InputError, match="no snapshot"):
        unit_bid().region(snapshot)


def test_vertices_are_a_frame_by_snapshot_that_cannot_change_the_bid():
    bid = dataclasses.replace(unit_bid(), columns={"relaxation_gap": np.arange(16.0)})
    table = bid.vertices
    assert table.index.names == ["snapshot", "vertex"]
    assert table.loc[(day()[1], 2)].tolist() == [1, -0.5, 50, 1, 1, 6]
    table.iloc[:, :] = 0
    assert bid.vertices["p_mw"].max() == 2


def test_the_public_bid_offers_the_same_without_names_or_plans():
    bid = dataclasses.replace(random_bid(1), dropped=("sgen.3",))
    public = bid.public()
    assert (public.id, public.private, public.dropped) == (bid.id, None, ("source 1",))
    assert b"sgen" not in pickle.dumps(public)
    schedule = public.respond(70)
    np.testing.assert_array_equal(bid.weights(schedule), bid.respond(70).weights)


def test_a_schedule_from_another_bid_is_refused():
    with pytest.raises(InputError, match="another bid"):
        unit_bid(ramp=0.4).weights(unit_bid(ramp=0.5).respond(10))


def test_a_changed_schedule_is_refused():
    bid = unit_bid(ramp=0.4)
    award = bid.respond(10)
    jumping = unit_bid().respond([10, 90, 10, 90])
    for changed, words in (
        (dataclasses.replace(award, p_mw=award.p_mw - 0.1), "p_mw is 1.9"),
        (dataclasses.replace(award, cost=5.0), "cost is 5"),
        (dataclasses.replace(award, weights=award.weights * 2), "add up"),
        (dataclasses.replace(jumping, bid_id=bid.id), "ramp or energy limit by 0.6"),
    ):
        with pytest.raises(InputError, match=words):
            bid.weights(changed)


def test_reprs_are_one_line_and_notebook_views_escape_text():
    bid = unit_bid(pd.Index(["<b>one", "two"]))
    for shown in (bid, bid.respond(1)):
        assert "\n" not in repr(shown)
        assert "1 to 2 MW" in repr(shown) or "2 to 2 MW" in repr(shown)
        assert "&lt;b&gt;one" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_a_bid_answers_when_the_simplex_method_gives_up(monkeypatch):
    bid, prices = random_bid(0), [20.0, 130.0, -15.0, 60.0, 150.0, 30.0]
    best = bid.respond(prices)
    monkeypatch.setattr(lp, "LEAST_STEPS", 1)
    monkeypatch.setattr(lp, "STEPS_A_ROW", 0)
    np.testing.assert_allclose(bid.respond(prices).p_mw, best.p_mw, atol=1e-7)


def test_a_simplex_solve_is_cut_short_and_an_interior_point_takes_over(monkeypatch):
    costs = np.random.default_rng(0).uniform(1, 9, (12, 12))
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("presolve", "off")
    picks = highs.addVariables(*costs.shape, lb=0)
    for line in (*picks, *picks.T):
        highs.addConstr(line.sum() == 1)
    highs.setObjective((costs * picks).sum())
    monkeypatch.setattr(lp, "LEAST_STEPS", 2)
    monkeypatch.setattr(lp, "STEPS_A_ROW", 0)
    assert lp.run(highs) == highspy.HighsModelStatus.kIterationLimit
    assert lp.run_afresh(highs) == highspy.HighsModelStatus.kOptimal
    assert highs.getObjectiveValue() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
