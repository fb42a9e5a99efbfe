# %% [markdown]
# # Tutorial
#
# In twenty minutes you go from a pandapower net and a downloaded time series to a bid, a PyPSA
# dispatch and set-points. Then you ask what holds the bid back, and whether a simpler one would do.
#
# This is [examples/tutorial.py](../examples/tutorial.py). Run it from the clone's top folder, as a
# script or cell by cell: Jupyter with Jupytext, VS Code and Spyder open it as a notebook.
#
# ## 1. Your net
#
# Any radial pandapower net will do: load yours with `pp.from_json`. Here it is the 33-bus feeder
# that pandapower ships. A bid keeps the limits that stand in the net, so check those first.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks
import pandas as pd
import pypsa

import vpp_pypsa as vpp

net = pandapower.networks.case33bw()
net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
net.ext_grid[["vm_pu", "min_p_mw"]] = 1.02, -10.0  # as shipped, it may not export

# %% [markdown]
# What has `controllable=True` is flexible, within its limits and at its pandapower cost. Add a gas
# engine and a battery, and a solar plant that just feeds in. [Devices](devices.md) has cars, heat
# pumps and the rest.

# %%
engine = pp.create_sgen(net, 32, 0.0, name="Engine", controllable=True, min_p_mw=0.0, max_p_mw=1.5)
pp.create_poly_cost(net, engine, "sgen", cp1_eur_per_mw=70.0)
limits = {"min_p_mw": -1.2, "max_p_mw": 1.2, "max_e_mwh": 4.0}
pp.create_storage(net, 17, 0.0, name="Battery", controllable=True, soc_percent=50, **limits)
net.storage[["efficiency_store", "efficiency_dispatch"]] = 0.95
pp.create_sgen(net, 14, 1.0, name="Solar", controllable=False)

# %% [markdown]
# ## 2. Your forecast
#
# `read_series` takes one column of an export as it was downloaded, and returns power in MW.
# [This file](../examples/data/export.csv) is made up, with the usual habits: semicolons, decimal
# commas, kW and quarter-hours.

# %%
export = Path("examples/data/export.csv")
load, solar = (vpp.read_series(export, column) for column in ("Load", "Solar"))
print(load.head(3))

# %% [markdown]
# A forecast's columns are keys: `table.element.column`. `load.*.p_pu` gives all loads one shape,
# times their own size.
#
# Then say what the bid must withstand. Here the solar plant may be 20 % off its forecast in any
# hour, and the buyer accepts 0.05 MW of deviation. The devices have to balance the rest.

# %%
forecast = pd.DataFrame({"load.*.p_pu": load / net.load["p_mw"].sum(), "sgen.Solar.p_mw": solar})
hours = pd.date_range("2026-06-01", periods=24, freq="h")
feeder = vpp.read_feeder(net, forecast, snapshots=hours, uncertainty=0.2, tolerance_mw=0.05)
print(feeder, *feeder.notes, sep="\n")

# %% [markdown]
# Read the notes: they say all that was assumed or left out.
#
# ## 3. The bid
#
# A bid is the set of whole-day schedules that the feeder can deliver, with their cost. Import is
# positive. `bid.public()` is what goes to the market: it shows no grid and no device names.

# %%
bid = vpp.compute_bid(feeder)
print(bid)

# %% [markdown]
# ## 4. A PyPSA dispatch
#
# Take any PyPSA network with the same snapshots. `add_vpp` puts the bid at a bus, and PyPSA's own
# `optimize` dispatches it along with all else.

# %%
n = pypsa.Network()
n.set_snapshots(hours)
n.add("Carrier", "AC")
n.add("Bus", "town", carrier="AC")
plants = {"p_nom": [70, 20, 50], "marginal_cost": [25, 60, 140]}
n.add("Generator", ["base", "mid", "peak"], bus="town", **plants)
n.add("Load", "demand", bus="town", p_set=40 * load.resample("h").mean())

market = n.copy()
vpp.add_vpp(market, "north", bus="town", bid=bid.public())
market.optimize(include_objective_constant=False, log_to_console=False)
schedule = vpp.get_schedule(market, "north")
prices = market.buses_t.marginal_price["town"]

vpp.plot_day(bid, schedule, prices, currency="EUR")

# %% [markdown]
# The feeder imports more while power is cheap, and less in the evening peak.
#
# ## 5. Set-points
#
# On the day, an `Operator` turns the schedule into set-points. Each `step` is told only what is
# observed in that hour. Let the day be cloudy.

# %%
cloudy = pd.DataFrame({"sgen.Solar.p_mw": 0.8 * solar.resample("h").mean()})
operator = vpp.Operator(feeder, bid, schedule)
set_points = pd.DataFrame([operator.step(cloudy.loc[hour]) for hour in hours], hours)
print(set_points.filter(like="p_mw").iloc[11:14].round(3))

# %% [markdown]
# Do not take that on trust. `replay` runs the set-points through pandapower's AC power flow, and
# checks every limit.

# %%
day = vpp.replay(feeder, bid, schedule, cloudy, set_points=set_points)
print(day)
vpp.plot_devices(feeder, day, by="device")

# %% [markdown]
# ## 6. What holds the bid back
#
# `bottlenecks` lists the limits that bind at these prices. `saving` is what the day would cost less
# with that one limit eased.

# %%
found = vpp.bottlenecks(feeder, prices, bid=bid)
print(found[["limit", "eased", "saving"]].round(2))
vpp.plot_feeder(feeder, found, currency="EUR")

# %% [markdown]
# ## 7. Would a DC region do?
#
# The usual shortcut ignores losses, voltages and forecast errors. `compare` dispatches each kind of
# bid, and replays both on the same sampled outcomes of the day.

# %%
site = vpp.Site("north", "town", feeder, bid)
result = vpp.compare(n, [site], methods=["robust", "dc"], realisations=3, samples=0)
table = result.summary.assign(system_saving=result.system_saving)
print(table[["system_saving", "violations", "limit_violations"]].round())

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, (method, study) in zip(axes, result.studies.items(), strict=True):
    vpp.plot_voltage(feeder, study.voltages.loc["north"], ax=ax).set_title(method, loc="right")

# %% [markdown]
# The DC region promises the system more, but the feeder cannot keep that promise: `violations`
# counts the periods that break a limit or miss the schedule.
#
# ## Next
#
# - [Downloaded series](series.md), and [uncertainty](uncertainty.md) fitted to your own history.
# - [Feeders](feeders.md): tap changers, a supply voltage that moves, and limits already broken.
# - [Command line](command-line.md): the same from files, with a report.
