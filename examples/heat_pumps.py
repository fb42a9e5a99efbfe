"""Bid heat pumps on a winter day, and see their buffers carry them through the dear hours."""

import os

import numpy as np
import pandas as pd
from pandapower.networks import case33bw

import vpp_pypsa as vpp

count = 2 if os.environ.get("VPP_QUICK") else 30
net = case33bw()
net.load["scaling"] = 0.5
snapshots = pd.date_range("2026-01-14", periods=24, freq="h")
hour = snapshots.hour.to_numpy()
celsius = pd.Series(-1 + 4 * np.sin(np.pi * (hour - 9) / 12), snapshots)

rng = np.random.default_rng(0)
pumps = []
for bus in rng.choice(net.load["bus"], count):
    mw = rng.uniform(0.01, 0.03)
    pump = vpp.create_heat_pump(
        net,
        bus,
        snapshots,
        heat_mw=1.2 * mw * (17 - celsius) / 18,
        cop=3 + 0.08 * celsius,
        max_p_mw=mw,
        buffer_mwh=mw * rng.uniform(4, 10),
        standing_loss=0.01,
    )
    pumps.append(pump)

feeder = vpp.read_feeder(net, pd.concat(pumps, axis=1))
prices = 60 + 40 * np.exp(-(((hour - 8) / 2) ** 2)) + 70 * np.exp(-(((hour - 18) / 2) ** 2))
bid = vpp.compute_bid(feeder, prices=prices)
schedule = bid.respond(prices)
set_points = vpp.Operator(feeder, bid, schedule).run()
print(vpp.replay(feeder, bid, schedule, set_points=set_points))

# The first pump's buffer, worked out from its set-points.
power, size = set_points["storage.0.p_mw"], net.storage.at[0, "max_e_mwh"]
gained = power * pumps[0]["storage.0.efficiency_store"] - pumps[0]["storage.0.outflow_mw"]
levels = [size / 2]
for heat in gained:
    levels.append(0.99 * levels[-1] + heat)
first = {
    "price": prices,
    "power_kw": 1000 * power,
    "buffer_percent": 100 * np.array(levels[1:]) / size,
}
print(pd.DataFrame(first).round(1))
