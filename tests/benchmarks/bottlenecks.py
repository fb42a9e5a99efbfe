"""`bottlenecks` against new bids from nets in which one limit is eased.

Run `python -m tests.benchmarks.bottlenecks [CASE ...]`. Times are CPU times.
"""

import copy
import sys
import time

import numpy as np

import vpp_pypsa as vpp
from networks import flexible
from tests.benchmarks.value import bid_bills
from vpp_pypsa.demo import case33bw, cigre_mv, residential

ROWS = 3  # of each table, from the top
PEAKS = ((3, 1.5, -35), (8, 2, 30), (19, 2.5, 70))  # of the prices: hour, width and height


def bill(net, profiles, options, prices):
    """From a new bid that is computed for these prices."""
    feeder = vpp.read_feeder(net, profiles, **options)
    return bid_bills(feeder, vpp.compute_bid(feeder, prices=prices), [prices])[0]


def peaked_prices(snapshots):
    hour = snapshots.hour.to_numpy()
    return 45 + sum(size * np.exp(-(((hour - at) / wide) ** 2)) for at, wide, size in PEAKS)


def ease(net, options, element, limits):
    """The net and the reader's options, changed as a user would change them."""
    net, options = copy.deepcopy(net), dict(options)
    if element in options:
        options[element] *= 1.1
        return net, options
    table, index = element.split(".")
    row = net[table].loc[int(index)]
    for limit in limits.split(" and "):
        sign = -1 if limit.startswith("min") else 1
        if limit == "rating":
            limit, value = "max_loading_percent", 1.1 * row.get("max_loading_percent", 100)
            value = 110.0 if np.isnan(value) else value
        else:
            value = row[limit] + sign * (0.01 if table == "bus" else 0.1 * abs(row[limit]))
        net[table].loc[int(index), limit] = value
    return net, options


def day():
    net, profiles = case33bw.day_case()
    net.ext_grid["min_p_mw"] = -2.0
    return net, profiles, {"uncertainty": 0.2, "tolerance_mw": 0.05}


def thin_lines():
    net, profiles, options = day()
    net.ext_grid["min_p_mw"] = -10.0
    net.line.loc[[14, 15, 16, 22, 23], "max_i_ka"] = 0.035
    return net, profiles, options


def cigre():
    return *cigre_mv.day_case(), {"uncertainty": 0.2, "tolerance_mw": 0.1}


def homes():
    options = {"uncertainty": 0.2, "tolerance_mw": 0.025, "pcc_voltage": (0.98, 1.02)}
    return *residential.day_case(), options


def crowded_cars():
    return *flexible.crowded_cars(), {}


def batteries_on_thin_lines():
    net, profiles = flexible.batteries(count=20)
    net.line.loc[0, "max_i_ka"] = 0.12
    return net, profiles, {}


CASES = {
    case.__name__: case
    for case in (day, thin_lines, cigre, homes, crowded_cars, batteries_on_thin_lines)
}


def measure(net, profiles, options):
    prices = peaked_prices(profiles.index)
    start = time.process_time()
    before = bill(net, profiles, options, prices)
    middle = time.process_time()
    found = vpp.bottlenecks(vpp.read_feeder(net, profiles, **options), prices)
    ratio = (time.process_time() - middle) / (middle - start)
    print(f"{len(found)} elements bind; {ratio:.1f} bids' time; the bill is {before:.5g}")
    for element, row in found.head(ROWS).iterrows():
        looser, own = ease(net, options, element, row["limit"])
        real = before - bill(looser, profiles, own, prices)
        print(f"  {element:15} {row['limit']:15} {row['saving']:9.4g}, by a new bid {real:9.4g}")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(name, end=": ", flush=True)
        measure(*CASES[name]())
