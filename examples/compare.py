"""Compare the three methods over a day, and draw their regions over pandapower's own outline.

This prints the tables of docs/comparison.md and writes its picture, comparison.png.
"""

import copy
import logging
import os

import numpy as np
import pandapower as pp
import pandas as pd
from matplotlib.figure import Figure

import vpp_pypsa as vpp
from vpp_pypsa.demo.case33bw import day_case, outline_case
from vpp_pypsa.demo.transmission import transmission_case

logging.disable(logging.INFO)  # PyPSA's account of each solve
periods, days, directions = (2, 1, 3) if os.environ.get("VPP_QUICK") else (24, 20, 16)


def runopp_outline(net: pp.pandapowerNet) -> pd.DataFrame:
    """The exchange that pandapower's AC optimal power flow reaches in each direction."""
    net = copy.deepcopy(net)
    corners = []
    for angle in np.linspace(0, 2 * np.pi, directions, endpoint=False):
        net.poly_cost = net.poly_cost.iloc[:0]
        pp.create_poly_cost(net, 0, "ext_grid", np.cos(angle), cq1_eur_per_mvar=np.sin(angle))
        pp.runopp(net, numba=False)
        corners.append(net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]])
    return pd.DataFrame(corners)


def size(region: pd.DataFrame) -> dict[str, float]:
    p, q = region["p_mw"].to_numpy(), region["q_mvar"].to_numpy()
    area = abs(p @ np.roll(q, -1) - q @ np.roll(p, -1)) / 2
    return {"area": area, "least_mw": p.min(), "most_mw": p.max()}


# A day with ±20 % on the solar plants, dispatched in the IEEE 24-bus system.
net, forecast = day_case(periods)
feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05, tolerance_mvar=0.05)
n = transmission_case(feeder.snapshots)
result = vpp.compare(n, [vpp.Site("north", "Bus 14", feeder)], realisations=days, samples=days)
site = {method: study.summary.loc["north"] for method, study in result.studies.items()}
extra = pd.DataFrame(site).loc[["saving", "pcc_miss_mw"]].astype(float)
print(result)
print(pd.concat([result.summary.T, extra]).to_string(float_format="{:.2f}".format))

# One period with no uncertainty, so that runopp can trace the true region.
net = outline_case()
certain = vpp.read_feeder(net, tolerance_mw=0, tolerance_mvar=0)
bids = {method: vpp.compute_bid(certain, method) for method in result.studies}
outline = runopp_outline(net)
regions = {"runopp": outline} | {method: bid.region(0) for method, bid in bids.items()}
print(pd.DataFrame({name: size(region) for name, region in regions.items()}).round(3))

figure = Figure(figsize=(7, 4.5), layout="constrained")
ax = figure.subplots()
ax.fill(outline["p_mw"], outline["q_mvar"], color="0.85", label="runopp", zorder=0)
vpp.plot_regions(bids, ax=ax)
ax.legend()
ax.set_title("", loc="right")
figure.savefig("comparison.png", dpi=120)
