"""Fleets that mix whole-day plans, and stores that leak."""

import base64
import json
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.bid.cases import battery_bid, day, fleet_bid, leaky_bid, make_bid
from vpp_pypsa import InputError, load_bid, load_schedule
from vpp_pypsa.bid.offer import Menu, Vertices

SAMPLES = Path(__file__).parent / "samples"


def test_each_day_takes_its_cheapest_plan():
    bid = fleet_bid(2)
    schedule = bid.respond([10, 8, 7.5, 9, 5, 5, 5, 1])
    np.testing.assert_allclose(schedule.p_mw, [0, 1, 0, 0, 0, 0, 0, 1], atol=1e-9)
    assert schedule.cost == pytest.approx(1 + 3)
    np.testing.assert_allclose(bid.plan_weights(schedule), [[0, 1, 0, 0], [0, 0, 0, 1]], atol=1e-9)
    assert bid.weights(schedule) @ bid.vertices.fleet_0_mw == pytest.approx(-2)


def test_only_mixes_of_plans_are_admitted():
    bid = fleet_bid()
    assert bid.schedule([0.5, 0, 0.25, 0.25]).cost == pytest.approx(0.25 * 2 + 0.25 * 3)
    assert not bid.contains([1, 1, 0, 0])
    assert not bid.contains(0)


def test_menus_over_the_same_periods_add_up():
    plain = make_bid(day(2), [0, 3], [0, 0], [0, 0])
    menus = [Menu(0, 0, -size * np.eye(2), np.zeros((2, 2))) for size in (1, 2)]
    offer = replace(plain.offer, fleet_mw=-plain.offer.p_mw[:, None])
    bid = replace(plain, offer=offer, menus=menus)
    np.testing.assert_allclose(bid.respond([2, 1]).p_mw, [0, 3], atol=1e-9)


def test_plan_weights_that_do_not_match_the_vertices_are_refused():
    bid = fleet_bid(cost=0)
    schedule = bid.respond([1, 2, 3, 4])
    other = np.concatenate([schedule.weights[:-4], [0, 1, 0, 0]])
    with pytest.raises(InputError, match="plans"):
        bid.plan_weights(replace(schedule, weights=other))


def test_samples_reach_a_plan_that_no_price_picks():
    bid = fleet_bid()
    even = Menu(0, 0, np.vstack([-np.eye(4), np.full(4, -0.25)]), np.zeros((5, 4)))
    bid = replace(bid, menus=[even])
    shares = np.array([bid.plan_weights(schedule)[0] for schedule in bid.sample(90)])
    np.testing.assert_allclose(shares.max(axis=0), 1)


def test_the_surface_covers_the_cost_of_the_plans():
    bid = fleet_bid()
    menu = Menu(0, 0, np.vstack([-np.eye(4), -np.eye(4)[0]]), np.diag([0, 1, 2, 3, 0.0])[:, :4])
    menu.cost_per_h[4, 1] = 7
    bid = replace(bid, menus=[menu])
    surface = bid.surface()
    for schedule in bid.sample(20):
        assert surface.cost(schedule.p_mw, schedule.q_mvar) >= schedule.cost - 1e-9
    assert surface.tightest.cost == pytest.approx(7)
    assert surface.cost(surface.tightest.p_mw, 0) == pytest.approx(7)
    assert fleet_bid().surface().compensation == pytest.approx(0, abs=1e-9)


def test_a_leaky_store_gives_back_what_is_left():
    assert leaky_bid().contains([0, 0, 1, -0.5])
    assert not leaky_bid().contains([0, 0, 1, -0.51])
    assert leaky_bid().contains([1, 0.5, 0.5, 0.5])
    assert not battery_bid().contains([1, 0.5, 0.5, 0.5])


def test_vertices_carry_their_fleets():
    offer = fleet_bid().offer
    joined = Vertices.join([offer.take(np.array([1])), offer.take(np.array([0, 3]))])
    np.testing.assert_array_equal(joined.fleet_mw, [[-1], [0], [-1]])


def test_each_part_counts_in_the_id():
    bid = fleet_bid()
    others = [fleet_bid(cost=2), replace(bid, forecast_tolerance_mw=0), leaky_bid(), battery_bid()]
    assert len({bid.id, *(other.id for other in others)}) == 5
    assert bid.public().id == bid.id


@pytest.mark.parametrize("bid", [fleet_bid(2), leaky_bid()])
def test_files_give_back_the_bid_and_its_schedule(bid, tmp_path):
    bid.save(tmp_path / "bid.json")
    schedule = bid.sample(3)[-1]
    schedule.save(tmp_path / "award.json")
    assert load_bid(tmp_path / "bid.json") == bid
    assert load_schedule(tmp_path / "award.json") == schedule
    bid.public().save(tmp_path / "public.json")
    assert "arrays" not in (tmp_path / "public.json").read_text()


def test_the_stored_sample_opens():
    bid = load_bid(SAMPLES / "bid-v2.json")
    assert bid == fleet_bid(2)
    assert bid.forecast_tolerance_mw == 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shape": [10**6, 10**6]}, "is too large"),
        ({"shape": [2, 3]}, "damaged.*shape"),
        ({"data": base64.b64encode(zlib.compress(bytes(10**7))).decode()}, "damaged.*shape"),
        ({"data": base64.b64encode(zlib.compress(bytes(24 * 8))).decode()}, "damaged.*digest"),
        ({"data": "é"}, "damaged"),
    ],
)
def test_a_changed_array_is_refused(change, words, tmp_path):
    document = json.loads((SAMPLES / "bid-v2.json").read_text())
    document["private"]["arrays"]["plans"] |= change
    (tmp_path / "bid.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=words):
        load_bid(tmp_path / "bid.json")
