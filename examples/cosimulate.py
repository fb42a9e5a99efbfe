"""Dispatch feeders in the IEEE 24-bus system, and see what the day makes of the plan."""

import logging
import os

import pandas as pd

import vpp_pypsa as vpp
from vpp_pypsa.demo import case33bw, cigre_mv
from vpp_pypsa.demo.transmission import transmission_case

logging.disable(logging.INFO)  # PyPSA's account of each solve
periods, realisations, days = (2, 1, 2) if os.environ.get("VPP_QUICK") else (24, 3, 3)
net, forecast = case33bw.day_case(periods)
terms = {"uncertainty": 0.2, "tolerance_mw": 0.05}
north = vpp.read_feeder(net, forecast, **terms)
south = vpp.read_feeder(*cigre_mv.day_case(periods), uncertainty=0.2, tolerance_mw=0.1)
n = transmission_case(north.snapshots)
sites = [vpp.Site("north", "Bus 14", north, copies=3), vpp.Site("south", "Bus 9", south)]

study = vpp.cosimulate(n, sites, realisations=realisations)
print(study)
print(study.summary.round(3).T)
print(f"The system saves {study.system_saving:,.0f} of {study.cost_at_rest:,.0f}.")

# Any of the study's days can be looked at bus by bus.
day = vpp.replay(*study.award("north"), study.observed("north", 0))
print(f"On north's short day the lowest voltage is at bus {day.vm_pu.min().idxmin()}.\n")

# No generator holds the voltage at bus 6, so a feeder there must bid for a range of it.
exposed = vpp.read_feeder(net, forecast, pcc_voltage=(1.0, 1.04), **terms)
result = vpp.compare(
    n,
    [vpp.Site("north", "Bus 6", exposed)],
    methods=["robust", "dc"],
    realisations=realisations,
    samples=0,
    transmission="ac",
    imbalance_penalty=200,
)
print(result)
seen = result.studies["robust"].periods["pcc_vm_pu"]
print(f"The supply voltage was {seen.min():.3f} to {seen.max():.3f} pu.")
rows = ["saving", "imbalance_mwh", "imbalance_cost", "realised_cost", "violations", "pcc_miss_mw"]
table = {method: one.summary.loc["north", rows] for method, one in result.studies.items()}
print(pd.DataFrame(table).astype(float).round(3), end="\n\n")

# Day after day: each bid starts from the levels and outputs that the day before ended with.
hours = pd.date_range(forecast.index[0], periods=days * periods, freq="h")
longer = vpp.read_feeder(net, pd.concat([forecast] * days).set_axis(hours), **terms)
site = vpp.Site("north", "Bus 14", longer)
rolling = vpp.cosimulate(transmission_case(hours), [site], realisations=1, horizon=periods)
print(rolling)
for window in range(days):
    day = vpp.replay(*rolling.award("north", 0, window), rolling.observed("north", 0, window))
    print(f"Day {window + 1} ends with {day.energy_mwh.iloc[-1].sum():.3f} MWh in the batteries.")
