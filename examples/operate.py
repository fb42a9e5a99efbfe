"""Follow an award through a cloudy day, check the day in pandapower, and go on to the next."""

import os
import warnings

import numpy as np
import pandas as pd

import vpp_pypsa as vpp
from vpp_pypsa.demo.case33bw import day_case

periods = 4 if os.environ.get("VPP_QUICK") else 24
net, forecast = day_case(periods)
feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05, tolerance_mvar=0.05)
bid = vpp.compute_bid(feeder)
hour = forecast.index.hour.to_numpy()
schedule = bid.respond(50 + 70 * np.exp(-(((hour - 19) / 3) ** 2)))

# On the day, each period's solar output becomes known only as that period begins.
cloudy = 0.8 * forecast.filter(like="sgen")
operator = vpp.Operator(feeder, bid, schedule)
set_points = pd.DataFrame([operator.step(observed) for _, observed in cloudy.iterrows()])
print(set_points.filter(like="p_mw").round(3))

day = vpp.replay(feeder, bid, schedule, cloudy, set_points=set_points)
print(day)
print(day.periods[["p_mw", "miss_mw", "vm_min_pu", "vm_max_pu", "loading_percent"]].round(4))

# Set-points that ignore the clouds miss the schedule, and the replay says by how much.
blind = vpp.Operator(feeder, bid, schedule).run()
print(vpp.replay(feeder, bid, schedule, cloudy, set_points=blind).worst)

# A supply voltage that the bid does not cover: the operator protects the grid, and says how.
with warnings.catch_warnings(record=True, action="always", category=vpp.VppWarning) as told:
    vpp.Operator(feeder, bid, schedule).step({"ext_grid.0.vm_pu": 0.96})
print(told[0].message)

# Tomorrow's stores and ramps start where today's ended.
tomorrow = forecast.shift(periods, freq=pd.Timedelta(hours=feeder.hours))
print(vpp.read_feeder(net, tomorrow, uncertainty=0.2, start=operator))
print(operator.energy_mwh)
