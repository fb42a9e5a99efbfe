"""The figures of docs/performance.md: `make bench`, or `python -m tests.benchmarks day market`."""

import logging
import sys
import time
import warnings
from functools import cache
from itertools import zip_longest
from statistics import median

import numpy as np
import pandapower as pp
import pypsa
from scipy.spatial import ConvexHull

import vpp_pypsa as vpp
from networks import Case, simbench_mvlv
from networks.flexible import LARGE_GRID, LV_GRID
from tests.benchmarks import flexible, horizons, scaling, voltage
from tests.benchmarks import market as scigrid
from tests.benchmarks.fresh import first_call
from tests.benchmarks.outline import opf_outline
from tests.benchmarks.value import bid_bills, foresight_bills, idle_bills, price_days, value
from tests.judge import assert_delivered, bad_days
from vpp_pypsa.demo.case33bw import day_case, outline_case

# On usual prices; on another shape with a forecast, and without; and on the very prices.
FLOORS = {
    "Batteries": ("≥ 90%, ≤ 3", "≥ 86%", "≥ 68%", "≥ 93%"),
    "Heat pumps": ("≥ 92%, ≤ 3", "≥ 91%", "≥ 78%", "≥ 96%"),
    "Cars": ("≥ 87%, ≤ 3", "≥ 90%", "≥ 80%", "≥ 96%"),
    "Trondheim": ("≥ 95%, ≤ 3", "≥ 93%", "", "≥ 96%"),
    "Crowded cars": ("",),
    "Shiftable": ("≥ 93%, ≤ 3",),
    "Solar": ("≥ 94%, ≤ 3",),
    "Solar at ±20 %": ("≥ 94%, ≤ 3",),
}


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def show(work, figure, target=""):
    print(f"| {work} | {figure} | {target} |", flush=True)


@cache
def unit():
    """The seconds of one OPF outline."""
    seconds = median(timed(lambda: opf_outline(outline_case()))[0] for _ in range(3))
    show("One OPF outline: 16 `runopp` calls", f"{seconds:.1f} s")
    return seconds


def outlines(seconds):
    return f"{seconds / unit():.2f} outlines ({seconds:.1f} s)"


def the_day(periods=24):
    return Case(
        *day_case(periods), {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
    )


@cache
def day_run():
    return sorted((first_call(the_day()) for _ in range(3)), key=lambda run: run.seconds)[1]


def day():
    feeder, run = the_day().feeder(), day_run()
    show("Day: first call in a process", outlines(run.seconds), "≤ 1")
    days = price_days(feeder)
    best = foresight_bills(feeder, days)
    show("Day: value", f"{value(feeder, run.bid, days, best):.1%}", "≥ 94%")
    shifted = np.array([np.roll(prices, 3 * turn + 2) for turn, prices in enumerate(days)])
    show("Day: value with the peaks at other hours", f"{value(feeder, run.bid, shifted):.1%}")
    exporting = the_day()
    exporting.net.ext_grid["min_p_mw"] = -10.0  # case33bw ships with 0
    free = exporting.feeder()
    show("Day: value where it may export", f"{value(free, vpp.compute_bid(free)):.1%}")
    bills = sum(bid_bills(feeder, refined(feeder, run.bid, prices), [prices])[0] for prices in days)
    idle = idle_bills(feeder, days).sum()
    show("Day: value after `refine`", f"{(idle - bills) / (idle - best.sum()):.1%}", "≥ 95%")
    seconds, bid = timed(lambda: vpp.compute_bid(feeder, "scenario"))
    show(
        "Day by the `scenario` method",
        f"{outlines(seconds)}, value {value(feeder, bid, days, best):.1%}",
    )
    quarters = first_call(the_day(96))
    earned = value(the_day(96).feeder(), quarters.bid)
    show(
        "Day in 96 quarter-hours",
        f"{quarters.seconds / run.seconds:.1f} × hourly, value {earned:.1%}",
        "≤ 5",
    )


def refined(feeder, bid, prices):
    n = pypsa.Network()
    n.set_snapshots(feeder.snapshots)
    n.add("Bus", "market")
    n.add("Generator", "market", bus="market", p_nom=1e3, p_min_pu=-1, marginal_cost=prices)
    return vpp.refine(n, vpp.Site("day", "market", feeder, bid))["day"]


def outline():
    net = outline_case()
    seconds, bid = timed(
        lambda: vpp.compute_bid(vpp.read_feeder(net, tolerance_mw=0, tolerance_mvar=0))
    )
    share = ConvexHull(bid.region(bid.snapshots[0])).volume / ConvexHull(opf_outline(net)).volume
    show("Outline: area against `runopp`", f"{share:.1%}, in {outlines(seconds)}", "≥ 95%")


def step(case=None, bid=None, name="Day"):
    case, bid = case or the_day(), bid or day_run().bid
    feeder = case.feeder()
    operator = vpp.Operator(feeder, bid, bid.respond(price_days(feeder)[0]))
    rows = [row.to_dict() for _, row in bad_days(feeder)[3].iterrows()]
    stepping = median(timed(lambda row=row: operator.step(row))[0] for row in rows)
    flow = median(timed(lambda: pp.runpp(case.net, numba=False))[0] for _ in range(9))
    show(
        f"{name}: `Operator.step`",
        f"{stepping / flow:.2f} × `runpp` ({stepping * 1e3:.1f} ms)",
        "< 1",
    )


def market():
    if not scigrid.SCIGRID.exists():
        return show("100 Day bids in SciGRID", "not run: scigrid-de.nc is missing")
    plain, joint = scigrid.measure(day_run().bid)
    show(
        "100 Day bids in SciGRID",
        f"{joint / plain:.1f} × the plain dispatch ({plain:.1f} s)",
        "≤ 4",
    )


def large():
    for level in ("mv", "lv"):
        case, name = simbench_mvlv.case(level), f"5,479 buses, devices at {level.upper()}"
        run, feeder = first_call(case), case.feeder()
        show(name, f"{outlines(run.seconds)}, {run.peak_gib:.1f} GiB", "≤ 20, ≤ 4 GiB")
        days = price_days(feeder)
        for errors in (None, *bad_days(feeder)):
            assert_delivered(case.net, feeder, run.bid, run.bid.respond(days[0]), errors)
        step(case, run.bid, name)
        show(f"{name}: value", f"{value(feeder, run.bid, days):.1%}, delivered")


def devices(seed=0):
    """Another draw: `python -m tests.benchmarks devices:1`."""
    for name, (case, start) in flexible.cases(seed).items():
        feeder, run = case.feeder(), first_call(case)
        usual = flexible.Yardstick(feeder, start(feeder), flexible.days_of(feeder))
        show(
            f"{name}: usual prices",
            f"{usual.value(run.bid):.1%}, in {outlines(run.seconds)}",
            FLOORS[name][0],
        )
        if not run.bid.menus:
            continue
        other = flexible.Yardstick(feeder, start(feeder), flexible.days_of(feeder, flexible.SHIFT))
        forecast = flexible.days_of(feeder, flexible.SHIFT, flexible.OTHER_DAYS).mean(axis=0)
        prices = other.days[0]
        figures = {
            "another shape, with `prices=`": other.value(vpp.compute_bid(feeder, prices=forecast)),
            "another shape, no forecast": other.value(run.bid),
            "the very prices": other.share(
                [other.bill(vpp.compute_bid(feeder, prices=prices), prices)]
            ),
            "another shape, after `refine`": other.share(
                [other.bill(refined(feeder, run.bid, prices), prices)]
            ),
        }
        for (what, figure), floor in zip_longest(figures.items(), FLOORS[name][1:], fillvalue=""):
            show(f"{name}: {what}", f"{figure:.1%}", floor)


def town():
    runs = {}
    for count, code, target in (
        (46, LV_GRID, "≤ 5"),
        (100, LARGE_GRID, ""),
        (1000, LARGE_GRID, "≤ 20, ≤ 4 GiB"),
    ):
        case = flexible.town(count, code)
        name = f"Town, {count:,} devices on {len(case.net.bus):,} buses"
        feeder, run = case.feeder(), first_call(case)
        runs[count], days = run, flexible.days_of(feeder)[: 8 if code == LV_GRID else 2]
        seconds, schedule = timed(lambda bid=run.bid, days=days: bid.public().respond(days[0]))
        numbers = run.bid.vertices.size + sum(2 * menu.p_mw.size for menu in run.bid.menus)
        show(name, f"{outlines(run.seconds)}, {run.peak_gib:.1f} GiB", target)
        show(f"{name}: public bid", f"{numbers:,} numbers, dispatched in {seconds:.2f} s")
        if count != 100:
            assert_delivered(
                case.net, feeder, run.bid, schedule, bad_days(feeder)[0], profiles=case.profiles
            )
            stick = flexible.Yardstick(feeder, flexible.best_at_a_flat_price(feeder), days)
            show(f"{name}: value", f"{stick.value(run.bid):.1%}, delivered")
    few, most = runs[100], runs[1000]
    show(
        "Town, from 100 to 1,000 devices",
        f"{most.seconds / few.seconds:.1f} × time, {most.added_gib / few.added_gib:.1f} × memory",
    )


def long():
    for work, figure in horizons.rows(day_run().bid, vpp.compute_bid(the_day(8).feeder())):
        show(work, figure)


def supply():
    voltage.day()
    voltage.oberrhein()


def scale():
    base = first_call(scaling.case(**scaling.BASE))
    for grown in (["buses"], ["devices"], ["sources"], list(scaling.BASE)):
        sizes = {name: count * (10 if name in grown else 1) for name, count in scaling.BASE.items()}
        run = first_call(scaling.case(**sizes))
        slower, larger = run.seconds / base.seconds, run.added_gib / base.added_gib
        figure = f"{slower:.1f} × time, {larger:.1f} × memory"
        show(f"Ten times the {', '.join(grown)}", figure, "≤ 15")


def many():
    feeders = {share: the_day().feeder(uncertainty=share) for share in np.linspace(0.1, 0.2, 12)}
    seconds, _ = timed(lambda: vpp.compute_bids(feeders))
    show("`compute_bids`, 12 Day feeders", f"{outlines(seconds / len(feeders))} each")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parts = {
        part.__name__: part
        for part in (day, outline, step, market, many, scale, large, devices, town, supply, long)
    }
    print("| Work | Measured | Target |\n|---|---|---|")
    unit()
    for word in sys.argv[1:] or parts:
        name, *seed = word.split(":")
        parts[name](*map(int, seed))
