"""Dispatch two feeders in the IEEE 24-bus system, and see what the day makes of the plan."""

import logging
import os

import vpp_pypsa as vpp
from vpp_pypsa.demo import case33bw, cigre_mv
from vpp_pypsa.demo.transmission import transmission_case

logging.disable(logging.INFO)  # PyPSA's account of each solve
periods, realisations = (3, 2) if os.environ.get("VPP_QUICK") else (24, 20)
north = vpp.read_feeder(*case33bw.day_case(periods), uncertainty=0.2, tolerance_mw=0.05)
south = vpp.read_feeder(*cigre_mv.day_case(periods), uncertainty=0.2, tolerance_mw=0.1)
n = transmission_case(north.snapshots)
sites = [vpp.Site("north", "Bus 14", north), vpp.Site("south", "Bus 6", south)]

study = vpp.cosimulate(n, sites, realisations=realisations)
print(study)
print(study.summary.round(3).T)
print(study.system.groupby("kind")["rebalancing_cost"].mean().round(2))

# Any of the study's days can be looked at bus by bus.
observed = study.observed("north", 0)
day = vpp.replay(north, study.bids["north"], study.schedules["north"], observed)
print(f"On north's short day the lowest voltage is at bus {day.vm_pu.min().idxmin()}.")
