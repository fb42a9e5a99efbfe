"""A feeder's owner bids, a market dispatches the bid in PyPSA, and the owner follows the award.

The two sides share nothing but the public bid and the schedule.
"""

import logging
import os
from pathlib import Path

import pypsa

import vpp_pypsa as vpp
from vpp_pypsa.demo.case33bw import day_case
from vpp_pypsa.demo.transmission import transmission_case

logging.disable(logging.INFO)
pypsa.options.general.allow_network_requests = False
folder = Path("out/add_vpp")

# The owner keeps the private bid, and sends the public one.
net, forecast = day_case(periods=6 if os.environ.get("VPP_QUICK") else 24)
feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05)
bid = vpp.compute_bid(feeder)
bid.public().save(folder / "bid.json")

# The market adds it to a transmission network.
offer = vpp.load_bid(folder / "bid.json")
n = transmission_case(offer.snapshots)
vpp.add_vpp(n, "north", bus="Bus 5", bid=offer)
n.optimize(log_to_console=False, include_objective_constant=False)
vpp.get_schedule(n, "north").save(folder / "award.json")
print(n.statistics.opex().groupby("carrier").sum().round().to_string())

# The owner turns the award into set-points, here with one solar plant below its forecast.
schedule = vpp.load_schedule(folder / "award.json")
print(schedule.to_frame().assign(price=n.buses_t.marginal_price["Bus 5"]).round(2))
operator = vpp.Operator(feeder, bid, schedule)
plant = forecast.filter(like="sgen").columns[0]
for snapshot, expected in forecast[plant].items():
    set_points = operator.step({plant: 0.85 * expected})
    print(snapshot, set_points.filter(like="p_mw").round(2).to_dict())
