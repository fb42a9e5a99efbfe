"""Lin and Zhao's second experiment: how the region and the time follow the errors that are kept.

Needs `pip install 'vpp-pypsa[matpower]'`. From the checkout: `python -m examples.paper_136_bus`.
"""

import os
import time

import numpy as np
import pandas as pd

import vpp_pypsa as vpp
from networks import case136ma

case = case136ma.case()
feeder = case.feeder()


def only(node):
    return case.feeder(uncertainty={f"sgen.{node}": case.options["uncertainty"]})


runs = {
    "no errors, critical=0 (the paper's case 1)": (feeder, "scenario", {"critical": 0}),
    "node 106, critical=1 (case 2)": (feeder, "scenario", {"critical": 1}),
}
if not os.environ.get("VPP_QUICK"):
    runs |= {
        "node 44 alone (case 3)": (only(44), "scenario", {}),
        "node 8 alone (case 4)": (only(8), "scenario", {}),
        "critical=2": (feeder, "scenario", {"critical": 2}),
        "critical=3": (feeder, "scenario", {"critical": 3}),
        "all five": (feeder, "scenario", {}),
        "all five, robust": (feeder, "robust", {}),
    }
    vpp.compute_bid(feeder, "scenario", critical=0)  # so that no row pays for loading cvxpy

rows = {}
for name, (which, method, options) in runs.items():
    start = time.process_time()
    bid = vpp.compute_bid(which, method, **options)
    seconds = time.process_time() - start
    p, q = bid.region(bid.snapshots[0]).to_numpy().T
    rows[name] = {
        "area_mw_mvar": (p @ np.roll(q, -1) - q @ np.roll(p, -1)) / 2,
        "lowest_p_mw": p.min(),
        "cpu_seconds": seconds,
        "dropped": " ".join(bid.dropped),
    }
print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
