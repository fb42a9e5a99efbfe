"""The size and value of each ready-to-run case's bid: `python -m tests.benchmarks.networks`."""

import numpy as np
from scipy.spatial import ConvexHull

import vpp_pypsa as vpp
from networks import case33bw, cigre_mv, oberrhein, simbench_lv, simbench_mv
from tests.benchmarks.value import price_days, value
from tests.judge import assert_delivered, bad_days

CASES = {
    "case33bw": case33bw.case,
    "cigre_mv": cigre_mv.case,
    "oberrhein, area 0": lambda: oberrhein.case(0),
    "oberrhein, area 1": lambda: oberrhein.case(1),
    "simbench_mv": simbench_mv.case,
    "simbench_lv": simbench_lv.case,
}


def main():
    """Print one row a case, once its bid has been delivered in `runpp`."""
    print("| Case | Value | Mean P range (MW) | Mean area (MW·Mvar) | Q band (Mvar) |")
    print("|---|---|---|---|---|")
    for name, build in CASES.items():
        case = build()
        feeder = case.feeder()
        bid = vpp.compute_bid(feeder)
        schedule = bid.respond(price_days(feeder)[0])
        for day in (None, *bad_days(feeder)):
            assert_delivered(case.net, feeder, bid, schedule, day)
        regions = [bid.region(time)[["p_mw", "q_mvar"]].to_numpy() for time in bid.snapshots]
        width = np.mean([np.ptp(region[:, 0]) for region in regions])
        area = np.mean([ConvexHull(region).volume for region in regions])
        figures = f"{value(feeder, bid) * 100:.1f} % | {width:.3g} | {area:.3g}"
        print(f"| {name} | {figures} | {bid.tolerance_mvar:.2g} |", flush=True)


if __name__ == "__main__":
    main()
