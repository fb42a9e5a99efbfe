"""One VPP over weeks or a year, beside a StorageUnit: `python -m tests.benchmarks.horizons`."""

import dataclasses
import logging
import time
import warnings

import numpy as np
import pandas as pd
import pypsa

import vpp_pypsa as vpp
from tests.benchmarks.market import SOLVE
from vpp_pypsa.bid.offer import Vertices


def repeated(bid, days):
    """A day's bid on each of these days. Its stores carry over, and have one end target."""
    offer, links, periods = bid.offer, bid.links, len(bid.snapshots)
    parts = [dataclasses.replace(offer, period=offer.period + periods * d) for d in range(days)]
    floor = np.tile(np.vstack([links.energy_floor[:-1], links.energy_floor[-2]]), (days, 1))
    floor[-1] = links.energy_floor[-1]
    ceiling = np.tile(links.energy_ceiling, (days, 1))
    step = pd.Timedelta(hours=bid.hours)
    return dataclasses.replace(
        bid.public(),
        snapshots=pd.date_range("2030-01-01", periods=periods * days, freq=step),
        offer=Vertices.join(parts),
        links=dataclasses.replace(links, energy_floor=floor, energy_ceiling=ceiling),
        columns={},
    )


def priced(snapshots, hours):
    """One bus with a load, and a generator whose price has two daily peaks and noise."""
    hour = snapshots.hour.to_numpy()
    peaks = 40 * np.exp(-(((hour - 8) / 2) ** 2)) + 70 * np.exp(-(((hour - 19) / 2.5) ** 2))
    prices = 45 + peaks + np.random.default_rng(0).normal(0, 10, len(snapshots))
    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.snapshot_weightings.loc[:, :] = hours
    n.add("Bus", "grid")
    n.add("Load", "town", bus="grid", p_set=50.0)
    n.add("Generator", "market", bus="grid", p_nom=1e3, marginal_cost=prices)
    return n


def seconds(bid, days, *, storage=False, horizon=None, method="choose", clock=time.perf_counter):
    """To add the bid, or else a StorageUnit, and dispatch it: as one LP or a window at a time."""
    long = repeated(bid, days)
    n = priced(long.snapshots, long.hours)
    start = clock()
    if storage:
        losses = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95}
        n.add("StorageUnit", "battery", bus="grid", p_nom=1.0, max_hours=2.0, **losses)
    else:
        vpp.add_vpp(n, "day", "grid", long)
    if horizon:
        n.optimize.optimize_with_rolling_horizon(horizon=horizon, **SOLVE)
    else:
        assert n.optimize(solver_options={"solver": method}, **SOLVE) == ("ok", "optimal")
    if not storage:
        long.weights(vpp.get_schedule(n, "day"))
    return clock() - start


def rows(hourly, three_hourly, clock=time.perf_counter):
    """What was measured and its figure, from a day's bid in 24 periods and one in 8."""
    seconds(hourly, 1, clock=clock)  # the first solve pays for imports
    week, month = (seconds(hourly, days, horizon=24, clock=clock) for days in (7, 28))
    yield "Rolling horizon, 28 days against 7", f"{month / week:.1f} × ({month:.1f} s)"
    for name, bid, days in (
        ("1 week", hourly, 7),
        ("8 weeks", hourly, 56),
        ("a 3-hourly year", three_hourly, 365),
    ):
        ours, theirs = (seconds(bid, days, storage=flag, clock=clock) for flag in (False, True))
        yield f"One LP of {name}", f"{ours / theirs:.1f} × a StorageUnit ({ours:.1f} s)"
        ours = seconds(bid, days, method="ipm", clock=clock)
        yield f"One LP of {name}, interior point", f"{ours / theirs:.1f} × ({ours:.1f} s)"


if __name__ == "__main__":
    from vpp_pypsa.demo.case33bw import day_case

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    errors = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
    bids = (vpp.compute_bid(vpp.read_feeder(*day_case(periods), **errors)) for periods in (24, 8))
    for work, figure in rows(*bids, clock=time.process_time):
        print(f"| {work} | {figure} |", flush=True)
