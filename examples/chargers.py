"""Bid a night's charging sessions, and check that every car leaves with its energy."""

import os
import warnings

import numpy as np
import pandas as pd
from pandapower.networks import case33bw

import vpp_pypsa as vpp

count = 4 if os.environ.get("VPP_QUICK") else 60
net = case33bw()
net.load["scaling"] = 0.5
snapshots = pd.date_range("2026-06-01 16:00", periods=16, freq="h", tz="Europe/Oslo")

rng = np.random.default_rng(0)
log = pd.DataFrame(
    {
        "bus": rng.choice(net.load["bus"], count),
        "arrival": snapshots[0] + pd.to_timedelta(rng.integers(0, 300, count), unit="min"),
        "departure": snapshots[-1] - pd.to_timedelta(rng.integers(0, 150, count), unit="min"),
        "energy_mwh": rng.uniform(0.005, 0.04, count),
        "max_p_mw": 0.011,
    }
)
# As in any real log: one car came before the horizon, one never left, and one meter is wrong.
log.loc[0, "arrival"] -= pd.Timedelta(hours=8)
log.loc[1, "departure"] = pd.NaT
log.loc[2, "energy_mwh"] = 0.4
try:
    vpp.create_chargers(net, log, snapshots)
except vpp.InputError as error:
    print(error)

with warnings.catch_warnings(record=True) as caught:
    profiles = vpp.create_chargers(net, log.drop([1, 2]), snapshots)
print(caught[0].message)

feeder = vpp.read_feeder(net, profiles)
prices = 50 + 70 * np.exp(-(((snapshots.hour.to_numpy() - 19) / 3) ** 2)) + np.arange(16) % 5
bid = vpp.compute_bid(feeder, prices=prices)
schedule = bid.respond(prices)
set_points = vpp.Operator(feeder, bid, schedule).run()
print(vpp.replay(feeder, bid, schedule, set_points=set_points))

charging = set_points[[f"storage.{car}.p_mw" for car in net.storage.index]]
cars = net.storage[["name", "bus"]].assign(
    wanted_kwh=1000 * net.storage["max_e_mwh"], charged_kwh=1000 * charging.sum().to_numpy()
)
print(cars.head(10).round(2))
print(pd.DataFrame({"price": prices, "charging_kw": 1000 * charging.sum(axis=1)}).round(1))
