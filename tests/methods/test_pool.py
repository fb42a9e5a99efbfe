"""Many unlike stores as a mix of whole-day plans, judged by pandapower and by closed forms."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import Judge, bad_days
from tests.random_nets import empty_net, random_case
from vpp_pypsa.methods.fleets.check import keep_limits
from vpp_pypsa.methods.robust.build import extended
from vpp_pypsa.methods.robust.check.certify import certify
from vpp_pypsa.methods.robust.check.plan import steady
from vpp_pypsa.methods.robust.stored import problem_in

CAR_MW = 0.011


def street(cars=8, periods=6, hours=1, cable_ka=1.0, spur_ka=1.0, km=0.02):
    """Sessions on two cables behind a third. Car k needs 1 + k % 3 half periods at full power."""
    net = empty_net()
    buses = pp.create_buses(net, 4, 0.4)
    pp.create_ext_grid(net, buses[0])
    for start, end, rating in ((0, 1, cable_ka), (1, 2, spur_ka), (1, 3, 1.0)):
        pp.create_line_from_parameters(net, buses[start], buses[end], km, 0.2, 0.08, 0, rating)
    times = pd.date_range("2026-06-01", periods=periods, freq=f"{hours}h")
    step, car = pd.Timedelta(hours=hours), np.arange(cars)
    arrival = times[(car * (periods - 3)) // cars]
    sessions = pd.DataFrame(
        {
            "bus": buses[2 + car % 2],
            "arrival": arrival,
            "departure": arrival + 4 * step,
            "energy_mwh": CAR_MW * hours * (1 + car % 3) / 2,
            "max_p_mw": CAR_MW,
        }
    )
    return net, vpp.create_chargers(net, sessions, times), sessions


def cheapest_bill(sessions, times, prices):
    """Each car fills its cheapest periods first."""
    bill = 0.0
    for row in sessions.itertuples():
        own = np.sort(prices[(times >= row.arrival) & (times < row.departure)])
        bill += own @ np.clip(row.energy_mwh - CAR_MW * np.arange(len(own)), 0, CAR_MW)
    return bill


def bill_of(bid, prices):
    schedule = bid.respond(prices)
    return schedule.cost + bid.hours * prices @ schedule.p_mw


@cache
def quiet_street():
    net, profiles, sessions = street(km=0.001)
    feeder = vpp.read_feeder(net, profiles)
    return net, profiles, sessions, feeder, vpp.compute_bid(feeder)


def delivered(net, profiles, feeder, bid, count=3):
    pairs = [(one, None) for one in bid.sample(count)]
    pairs += [(pairs[0][0], day) for day in bad_days(feeder)[:2] if day.shape[1]]
    Judge(net, feeder, profiles, quick=True).assert_all_delivered(bid, pairs)


def test_cars_charge_in_their_cheapest_hours_given_those_prices():
    _, profiles, sessions, feeder, _ = quiet_street()
    prices = np.array([50.0, 20, 90, 10, 70, 30])
    best = cheapest_bill(sessions, profiles.index, prices)
    for method in ("robust", "dc"):
        bid = vpp.compute_bid(feeder, method, prices=prices)
        assert bid.menus
        assert bill_of(bid, prices) == pytest.approx(best, rel=1e-3)


def test_refining_adds_the_best_plan_and_keeps_the_old_ones():
    net, profiles, sessions, feeder, bid = quiet_street()
    pool = problem_in(feeder, bid).fleets.pool
    prices = np.array([50.0, 20, 90, 10, 70, 30])
    # The dearest plans that still span the pool's range.
    dearest = np.argsort(pool.totals @ prices)
    totals = pool.totals[dearest].round(6)
    plans = pool.plans[dearest[np.union1d(totals.argmin(axis=0), totals.argmax(axis=0))]]
    few = replace(bid.private, arrays=bid.private.arrays | {"plans": plans})
    poor = replace(bid, private=few, menus=pool.menus(feeder.devices, plans))
    best = cheapest_bill(sessions, profiles.index, prices)
    assert bill_of(poor, prices) > 1.1 * best
    better = extended(feeder, poor, prices, np.ones(6), None)
    assert bill_of(better, prices) == pytest.approx(best, rel=0.02)
    assert better.contains(poor.respond(prices).p_mw)
    judge = Judge(net, feeder, profiles, quick=True)
    judge.assert_delivered(better, better.respond(prices))


def test_a_saved_bid_gives_the_same_set_points_and_its_public_copy_no_member(tmp_path):
    *_, feeder, bid = quiet_street()
    bid.save(tmp_path / "private.json")
    bid.public().save(tmp_path / "public.json")
    assert "members" not in (tmp_path / "public.json").read_text()
    schedule = vpp.load_bid(tmp_path / "public.json").sample(3)[2]
    again = vpp.Operator(feeder, vpp.load_bid(tmp_path / "private.json"), schedule).run()
    pd.testing.assert_frame_equal(again, vpp.Operator(feeder, bid, schedule).run())


def test_plans_that_are_not_the_bids_are_refused():
    *_, feeder, bid = quiet_street()
    arrays = bid.private.arrays | {"plans": bid.private.arrays["plans"][::-1]}
    with pytest.raises(vpp.InputError, match="private plans are damaged"):
        vpp.Operator(
            feeder, replace(bid, private=replace(bid.private, arrays=arrays)), bid.respond(1)
        )


@pytest.mark.parametrize("method", ["robust", "dc"])
@pytest.mark.parametrize("ratings", [{"cable_ka": 0.032}, {"spur_ka": 0.0165}], ids=str)
def test_a_cable_that_cannot_carry_all_cars_at_once_still_gives_a_bid(method, ratings):
    net, profiles, sessions = street(**ratings)
    feeder = vpp.read_feeder(net, profiles)
    bid = vpp.compute_bid(feeder, method)
    rising = np.linspace(10.0, 60, 6)
    assert bid.respond(rising).p_mw.sum() == pytest.approx(sessions["energy_mwh"].sum(), rel=0.01)
    assert (bid.respond(rising).p_mw - bid.respond(-rising).p_mw).abs().max() > CAR_MW / 2
    if method == "robust":
        delivered(net, profiles, feeder, bid)
    else:
        assert vpp.replay(feeder, bid, bid.respond(rising)).worst.at["energy", "excess"] < 1e-6


def test_a_cable_with_two_per_cent_to_spare_gives_a_bid_and_one_with_too_little_a_reason():
    net, profiles, _ = street(cars=9, periods=4, km=0.001)
    profiles = vpp.create_chargers(net := empty_street(net), all_day(9), profiles.index)
    needed_ka = 9 * CAR_MW / 4 / (0.4 * np.sqrt(3))
    net.line.loc[0, "max_i_ka"] = 1.02 * needed_ka
    feeder = vpp.read_feeder(net, profiles)
    delivered(net, profiles, feeder, vpp.compute_bid(feeder))
    net.line.loc[0, "max_i_ka"] = 0.9 * needed_ka
    with pytest.raises(vpp.InfeasibleError, match=r"line 0|energy limits of storage"):
        vpp.compute_bid(vpp.read_feeder(net, profiles))


def empty_street(net):
    net.storage = net.storage.iloc[:0]
    return net


def all_day(cars):
    times = {"arrival": pd.Timestamp("2026-06-01"), "departure": pd.Timestamp("2026-06-01 04:00")}
    return pd.DataFrame(
        {"bus": 2 + np.arange(cars) % 2, "energy_mwh": CAR_MW, "max_p_mw": CAR_MW, **times}
    )


def test_a_long_horizon_mixes_each_day_by_itself():
    net, profiles, _ = street(cars=6, periods=12, hours=6)
    for bus in (2, 3):
        heat = {"heat_mw": 0.004, "cop": 3, "max_p_mw": 0.004, "buffer_mwh": 0.06}
        profiles = profiles.join(
            vpp.create_heat_pump(net, bus, profiles.index, standing_loss=0.01, **heat)
        )
    limits = {"min_p_mw": -0.005, "max_p_mw": 0.005, "ramp_up_mw_per_h": 0.001}
    lossy = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9, "soc_percent": 40}
    pp.create_storage(net, 2, 0, 0.05, controllable=True, **limits, **lossy)
    feeder = vpp.read_feeder(net, profiles)
    bid = vpp.compute_bid(feeder)
    assert len(bid.menus) >= 3
    delivered(net, profiles, feeder, bid, 6)
    prices = np.random.default_rng(0).uniform(10, 100, 12)
    better = extended(feeder, bid, prices, np.ones(12), None)
    Judge(net, feeder, profiles, quick=True).assert_delivered(better, better.respond(prices))


@pytest.mark.parametrize(
    ("seed", "devices"),
    [
        (0, ["car"] * 5 + ["heat_pump"] * 3 + ["shiftable", "session", "running_unit"]),
        (1, ["battery"] * 14),
        (2, ["rated_store"] * 4 + ["car"] * 4 + ["rated_plant"]),
    ],
)
def test_random_feeders_keep_the_promise_and_the_bounds_hold_every_plans_import(seed, devices):
    net, profiles = random_case(seed, devices=devices)
    feeder = vpp.read_feeder(net, profiles, uncertainty={"sgen": 0.1, "load": 0.03})
    bid = vpp.compute_bid(feeder)
    assert bid.menus
    low, high = bid.mixing.span(bid.offer.p_mw)
    most = 0.01 * (high - low).max() if "car" in devices else 0
    assert bid.forecast_tolerance_mw <= most
    delivered(net, profiles, feeder, bid)

    problem, periods = problem_in(feeder, bid), np.arange(4)
    pool, point = problem.fleets.pool, problem.reference.copy()
    for plan in pool.plans[::7]:
        point.real[:, -1] = pool.power(plan)
        bounds = certify(problem, periods, steady(point)).on_forecast
        injection = problem.fleets.injections(periods, point)
        injection.real[:, pool.members] = plan
        imported = feeder.flow(injection).pcc.real  # the sweep, which other tests hold to runpp
        assert (bounds.p_most - 1e-9 <= imported).all()
        assert (imported <= bounds.p_least + 1e-9).all()


def test_the_plans_check_rejects_each_kind_of_excess():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    lossy = {"efficiency_store": 0.8, "efficiency_dispatch": 0.8, "ramp_up_mw_per_h": 1.5}
    pp.create_storage(
        net, 0, 0, 2, soc_percent=50, min_p_mw=-1, max_p_mw=1, controllable=True, **lossy
    )
    load = pp.create_load(net, 0, 0.0, controllable=False)
    profiles = pd.DataFrame({f"load.{load}.p_mw": 0.0}, pd.date_range("2026", periods=3, freq="h"))
    devices = vpp.read_feeder(net, profiles).devices
    charging = {
        "full": ([1, 0.25, 0], True),
        "over its ceiling": ([1, 0.251, 0], False),
        "over its power": ([1.001, 0, 0], False),
        "back to its start": ([-0.64, 0.5, 0.5], True),
        "short at the end": ([-0.64, 0.5, 0.499], False),
        "over its ramp": ([-0.6, 0.901, 0.1], False),
        # Truly 1.82 MWh, but a mix with the first plan could overflow, which the high level shows.
        "over the high level": ([1, -0.4, 0.651], False),
    }
    plans = -np.array([p for p, _ in charging.values()], float)[:, :, None]
    sound = keep_limits(devices, np.full((3, 1), 0.8), plans, np.array([0]))
    assert dict(zip(charging, sound, strict=True)) == {k: ok for k, (_, ok) in charging.items()}


def test_a_stored_bid_with_a_pool_keeps_its_set_points_and_can_be_refined():
    samples = Path(__file__).parent / "samples"
    net, profiles, _ = street(cars=6, periods=5)
    feeder, bid = vpp.read_feeder(net, profiles), vpp.load_bid(samples / "pool-v2.json")
    set_points = vpp.Operator(feeder, bid, vpp.load_schedule(samples / "pool-schedule.json")).run()
    stored = pd.read_csv(samples / "pool-set-points.csv", index_col=0)
    np.testing.assert_allclose(set_points[stored.columns], stored, atol=1e-9)
    prices = np.array([30.0, 80, 10, 60, 20])
    better = extended(feeder, bid, prices, np.ones(5), None)
    Judge(net, feeder, profiles, quick=True).assert_delivered(better, better.respond(prices))
