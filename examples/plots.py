"""Draw the six plots for the 33-bus day case, into out/plots.png."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vpp_pypsa as vpp
from vpp_pypsa.demo.case33bw import day_case

net, forecast = day_case(periods=3 if os.environ.get("VPP_QUICK") else 24)
net.ext_grid["min_p_mw"] = -10.0  # as shipped, the net may not export
feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05, tolerance_mvar=0.05)

hour = feeder.snapshots.hour.to_numpy()
prices = 45 + 30 * np.exp(-(((hour - 8) / 2) ** 2)) + 70 * np.exp(-(((hour - 19) / 2.5) ** 2))
bids = {method: vpp.compute_bid(feeder, method, prices=prices) for method in ("robust", "dc")}
schedule = bids["robust"].respond(prices)
peak = feeder.snapshots[prices.argmax()]

solar = forecast.filter(like="sgen.")
days = [vpp.replay(feeder, bids["robust"], schedule, share * solar) for share in (0.8, 1.2)]

figure = plt.figure(figsize=(11, 12), layout="constrained")
panels = figure.subfigures(3, 2, height_ratios=(1, 1, 1.25)).ravel()
axes = [panel.subplots() for panel in panels[:5]]
vpp.plot_region(bids["robust"], peak, schedule=schedule, currency="EUR", ax=axes[0])
vpp.plot_regions(bids, peak, ax=axes[1])
vpp.plot_day(bids["robust"], schedule, prices, currency="EUR", ax=axes[2])
vpp.plot_voltage(feeder, days, ax=axes[3])
found = vpp.bottlenecks(feeder, prices, bid=bids["robust"])
vpp.plot_feeder(feeder, found, geodata=False, currency="EUR", ax=axes[4])
vpp.plot_devices(feeder, days[0], figure=panels[5])

path = Path("out/plots.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=90)
print(f"Wrote {path}")
