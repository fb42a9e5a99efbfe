"""The four points of the promise, judged by pandapower on reference and random feeders."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import vpp_pypsa as vpp
from tests.benchmarks.outline import opf_outline
from tests.benchmarks.value import foresight_bills, price_days, value
from tests.judge import Judge, bad_days
from tests.random_nets import SMALL_DEVICES, random_case
from vpp_pypsa.demo import case33bw, cigre_mv

TERMS = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}


def case_of(net, profiles, **options):
    feeder = vpp.read_feeder(net, profiles, **options)
    return Judge(net, feeder, profiles, quick=True), feeder, vpp.compute_bid(feeder)


@pytest.fixture(scope="module")
def day():
    return case_of(*case33bw.day_case(), **TERMS)


@pytest.fixture(scope="module")
def cigre():
    return case_of(*cigre_mv.day_case(), **TERMS)


@pytest.mark.parametrize("name", ["day", "cigre"])
@pytest.mark.parametrize("kind", ["usual", "negative", "sampled"])
def test_a_reference_day_is_delivered(request, name, kind):
    judge, feeder, bid = request.getfixturevalue(name)
    prices = price_days(feeder)[0]
    up, down, flipping, corners = bad_days(feeder)
    schedule, days = {
        "usual": (bid.respond(prices), [None, up, flipping]),
        "negative": (bid.respond(prices - 90), [None, down]),
        "sampled": (bid.sample(1, seed=3)[0], [corners]),
    }[kind]
    judge.assert_all_delivered(bid, [(schedule, errors) for errors in days])


def lopsided(profiles, rng):
    """Lower and upper frames of unequal width."""
    power = profiles.filter(regex=r"\.p_mw$")
    below, above = (power.abs() * rng.uniform(0, 0.15, power.shape[1]) for _ in range(2))
    return power - below, power + above


@pytest.mark.parametrize("seed", range(8))
def test_a_random_feeder_is_delivered(seed):
    rng = np.random.default_rng(seed)
    periods, buses = [(4, 8), (7, 40)][seed % 2]  # the larger is searched on a reduced tree
    net, profiles = random_case(100 + seed, periods, buses=buses)
    options = [
        {"uncertainty": 0.2, "tolerance_mw": 0.02},
        {"uncertainty": {"sgen": 0.2, "load": 0.05}, "budget": 1.5, "tolerance_mw": 0.0},
        {"uncertainty": lopsided(profiles, rng), "tolerance_mvar": 0.1},
        {"uncertainty": {"sgen": 0.3, "load": 0.03}},
    ][seed // 2]
    judge, feeder, bid = case_of(net, profiles, **options)
    schedules = [bid.respond(rng.uniform(-80, 150, periods)), *bid.sample(2, seed)]
    judge.assert_delivered(bid, schedules[0])
    for number, errors in enumerate(bad_days(feeder)):
        judge.assert_delivered(bid, schedules[number % 3], errors)


@pytest.mark.parametrize(
    "devices",
    [
        ["session", "car", "heat_pump", "unit"],
        ["shiftable", "rated_plant", "rated_store", "running_unit"],
        [*SMALL_DEVICES, *SMALL_DEVICES[:5]],
    ],
    ids=["few with a duty", "rated and running", "a fleet of all"],
)
def test_each_kind_of_device_is_delivered(devices):
    seed = len(devices[0])
    net, profiles = random_case(seed, 4, buses=6, features=["scaling"], devices=devices)
    judge, feeder, bid = case_of(net, profiles, uncertainty={"sgen": 0.2, "load": 0.03})
    assert bool(bid.menus) == (len(devices) > 12)
    schedules = [bid.respond([90, -40, 10, 140]), *bid.sample(2, seed)]
    for number, errors in enumerate([None, None, *bad_days(feeder)]):
        judge.assert_delivered(bid, schedules[number % 3], errors)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_day_bid_earns_94_percent_of_foresight(day):
    _, feeder, bid = day
    days = price_days(feeder)
    assert 0.94 <= value(feeder, bid, days, foresight_bills(feeder, days)) <= 1


def test_the_outline_covers_95_percent_of_the_opfs():
    net = case33bw.outline_case()
    _, _, bid = case_of(net, None, tolerance_mw=0, tolerance_mvar=0)
    area = ConvexHull(bid.region(bid.snapshots[0])).volume
    assert area >= 0.95 * ConvexHull(opf_outline(net)).volume


def test_a_smaller_set_gives_no_smaller_region():
    net, profiles = case33bw.day_case()
    areas = []
    for terms in ({}, {"budget": 2}, {"budget": 1}, {"uncertainty": 0.02}, {"uncertainty": None}):
        _, _, bid = case_of(net, profiles.iloc[[12]], **(TERMS | terms))
        areas.append(ConvexHull(bid.region(bid.snapshots[0])).volume)
    assert (np.diff(areas) > -0.005 * areas[0]).all() and areas[-1] > 1.03 * areas[0]
