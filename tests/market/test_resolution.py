"""Networks whose snapshots are not the bid's periods, and links that stand for many feeders."""

import numpy as np
import pandas as pd
import pypsa
import pytest

from tests.bid.cases import battery_bid, day, random_bid, unit_bid
from tests.market.networks import (
    MODEL,
    PRICES,
    RAMPED_BILL,
    RAMPED_COST,
    RAMPED_IMPORT,
    SOLVE,
    priced,
    solve,
)
from vpp_pypsa import InputError, add_vpp, attach, get_schedule
from vpp_pypsa.market.network import nodal_prices
from vpp_pypsa.market.timeline import overlap_hours

SIX_PRICES = [20.0, 130.0, -15.0, 60.0, 150.0, 30.0]


def at_hours(hours, last):
    return day()[0] + pd.to_timedelta(hours, unit="h"), np.append(np.diff(hours), last)


def weigh(n, weightings):
    for column in n.snapshot_weightings:
        n.snapshot_weightings[column] = np.ones(len(n.snapshots)) * weightings


def bare(snapshots, weightings):
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    weigh(n, weightings)
    return n


def best_bill(bid, prices):
    best = bid.respond(prices)
    return best.cost + best.p_mw @ np.asarray(prices)


@pytest.mark.parametrize(
    ("snapshots", "weightings", "periods", "shared"),
    [
        (day(2, "2h"), 2.0, day(), [[1, 1, 0, 0], [0, 0, 1, 1]]),
        (day(2, "2h"), 730.0, day(), [[1, 1, 0, 0], [0, 0, 1, 1]]),
        (day(1), 2.0, day(2), [[1, 1]]),
        (day(2), [1.0, 3.0], day(), [[1, 0, 0, 0], [0, 1, 1, 1]]),
        (day(2), [1.0, 9.0], day(2), [[1, 0], [0, 1]]),
        (day(2), [2.0, 0.5], day(2), [[1, 0], [0, 1]]),
        (day(4, "30min"), 1.0, day(2), [[0.5, 0], [0.5, 0], [0, 0.5], [0, 0.5]]),
        (day(2, "90min"), 1.5, pd.RangeIndex(3), [[1, 0.5, 0], [0, 0.5, 1]]),
        (pd.Index(["night", "day"]), [1.0, 2.0], pd.RangeIndex(3), [[1, 0, 0], [0, 1, 1]]),
        (
            pd.DatetimeIndex(["2030-03-31 00:00", "2030-03-31 04:00"]),
            [3.0, 1.0],
            pd.date_range("2030-03-31", periods=4, freq="h", tz="Europe/Berlin"),
            [[1, 1, 1, 0], [0, 0, 0, 1]],
        ),
    ],
)
def test_a_snapshot_lasts_until_the_next(snapshots, weightings, periods, shared):
    hours = overlap_hours(bare(snapshots, weightings), periods, 1.0, "The bid")
    np.testing.assert_allclose(hours.toarray(), shared)


@pytest.mark.parametrize(
    ("hours", "last", "words"),
    [
        ([0, 0.5, 2], 1, "needs a weighting of 2"),
        ([0, 2], 5, "lasts 5 h.*leaves it 2 h"),
        ([1, 2], 2, "same time"),
        ([0, 2, 1], 3, "in order"),
    ],
)
def test_snapshots_that_span_another_time_are_refused(hours, last, words):
    with pytest.raises(InputError, match=words):
        overlap_hours(bare(*at_hours(hours, last)), day(), 1.0, "The bid")


def test_uneven_snapshots_get_the_bids_best_answer():
    (snapshots, lengths), bid = at_hours([0, 0.5, 1, 2.5], 3.5), random_bid(1)
    n = priced([10.0, 90.0, 150.0, 20.0], snapshots)
    weigh(n, lengths)
    add_vpp(n, "north", "grid", bid)
    hourly = [50, 150, 85, 20, 20, 20]
    assert solve(n).objective == pytest.approx(best_bill(bid, hourly))
    p = get_schedule(n, "north").p_mw.to_numpy()
    means = [p[0], p[0], (p[1] + p[2] / 2) / 1.5, (p[2] / 2 + p[3:].sum()) / 3.5]
    assert n.generators_t.p["market"].tolist() == pytest.approx(means)
    assert n.statistics.opex().sum() == pytest.approx(n.objective)
    assert nodal_prices(n, "north").tolist() == pytest.approx(hourly)


def test_a_period_keeps_its_power_when_a_window_cuts_it():
    n = priced([10.0, 10.0, 10.0, 500.0, 90.0, 90.0], day(6, "30min"))
    weigh(n, 0.5)
    add_vpp(n, "north", "grid", unit_bid(day(3)))
    n.optimize.optimize_with_rolling_horizon(horizon=3, **MODEL, **SOLVE)
    assert n.generators_t.p["market"].tolist() == pytest.approx([2, 2, 2, 2, 1, 1])


def segment(temporal):
    pytest.importorskip("tsam")
    return temporal.segment(3)


@pytest.mark.parametrize(
    "cluster", [lambda t: t.downsample(2), lambda t: t.resample("4h"), segment]
)
def test_a_clustered_network_gets_the_bids_best_answer(cluster):
    n, bid = priced(SIX_PRICES), random_bid(2)
    add_vpp(n, "north", "grid", bid)
    n = cluster(n.cluster.temporal)
    held = n.generators_t.marginal_cost["market"].reindex(bid.snapshots, method="ffill")
    assert solve(n).objective == pytest.approx(best_bill(bid, held))
    award = get_schedule(n, "north")
    assert award.cost + award.p_mw @ held == pytest.approx(n.objective)


def test_a_p_set_given_after_clustering_holds(n):
    n = n.cluster.temporal.resample("2h")
    n.links_t.p_set.loc[day()[0], "north"] = 1.9
    assert solve(n).links_t.p0["north"].iloc[0] == pytest.approx(1.9)


def test_copies_scale_the_link_but_not_the_award_or_the_model(solved, tmp_path):
    n = priced(PRICES)
    add_vpp(n, "north", "grid", unit_bid(ramp=0.4), copies=2500.5, q_limits=(0.2, 0.2))
    n.export_to_netcdf(tmp_path / "n.nc")
    n = solve(attach(pypsa.Network(tmp_path / "n.nc")))
    award = get_schedule(n, "north")
    assert (*award.p_mw, award.cost) == pytest.approx((*RAMPED_IMPORT, RAMPED_COST))
    assert (n.generators_t.p["market"] / 2500.5).tolist() == pytest.approx(RAMPED_IMPORT)
    assert n.loads_t.q_set["north reactive"].tolist() == pytest.approx([500.1] * 4)
    assert (n.objective, n.statistics.opex().sum()) == pytest.approx((2500.5 * RAMPED_BILL,) * 2)
    assert n.model.nvars == solved.model.nvars


@pytest.mark.parametrize("copies", [0, -1, np.nan, np.inf, True, "3", None])
def test_copies_must_be_a_positive_number(solved, copies):
    with pytest.raises(InputError, match=r"copies is.*positive"):
        add_vpp(solved, "south", "grid", battery_bid(), copies=copies)
