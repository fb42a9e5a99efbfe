"""Lin and Zhao's first experiment: the policy on sampled schedules, and the bid against the cost.

From the checkout: `python -m examples.paper_three_bus`. To step 100,000 days in one go and to
solve (36)-(37) itself, this script uses the method's inner parts, which are not public names.
"""

import os

import cvxpy as cp
import numpy as np
import pandas as pd

import vpp_pypsa as vpp
from networks import three_bus
from vpp_pypsa.feeder.sweep import power_flow
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.costs import cost_rows
from vpp_pypsa.methods.baselines.scenario.corners import scenarios_of
from vpp_pypsa.methods.baselines.scenario.relaxation import Relaxation, tolerance_of

SCHEDULES, REPLAYS = (100, 3) if os.environ.get("VPP_QUICK") else (10_000, 200)
REALISATIONS = 10
ACCURACY = 1e-4
UNIT, STORE = 0, 1  # their places among the feeder's devices

feeder = three_bus.case().feeder()
devices, scenarios = feeder.devices, scenarios_of(feeder, None)
bid = vpp.compute_bid(feeder, "scenario", prices=three_bus.PRICES)
schedules = bid.sample(SCHEDULES)
exchange = np.array([each.p_mw + 1j * each.q_mvar for each in schedules])  # (schedules, periods)
weights = np.array([each.weights for each in schedules])
print(bid)

# The policy (38)-(41), one period after the other, with errors drawn evenly from the box.
rng = np.random.default_rng(0)
fall, rise = feeder.sources.error_range
errors = rng.uniform(-fall, rise, (SCHEDULES, REALISATIONS, *fall.shape))
injections, broken = [], np.zeros((SCHEDULES, REALISATIONS), dtype=bool)
for period, each in enumerate(scenarios):
    own, error = bid.offer.period == period, errors[:, :, period]
    plans = (weights[:, own] @ bid.private.plans[own]).reshape(SCHEDULES, len(each), -1)
    p, q = np.split(np.apply_along_axis(each.shares, -1, error) @ plans, 2, axis=-1)
    injections.append(p)
    gather = feeder.grid.tree.gather
    extra = gather(feeder.sources.node, error * (1 + 1j * feeder.sources.q_per_p[period]))
    demand = feeder.demand[period] + extra - gather(devices.node, p + 1j * q)
    ac = power_flow(feeder.grid, feeder.vm_pcc[period], demand)
    miss = ac.pcc - exchange[:, [period]]
    broken |= np.abs(miss.real) > bid.tolerance_mw + ACCURACY
    broken |= np.abs(miss.imag) > bid.tolerance_mvar + ACCURACY
    broken |= (ac.vm_pu < feeder.grid.vm_min - ACCURACY).any(axis=-1)
    broken |= (ac.vm_pu > feeder.grid.vm_max + ACCURACY).any(axis=-1)
    broken |= (ac.loading > 1 + ACCURACY).any(axis=-1)
first, second = injections
gained = (devices.gain(first, 0) + devices.gain(second, 1))[..., STORE] * feeder.hours
ranges = {
    "change of the unit's output, MW (limit ±1.2)": (second - first)[..., UNIT],
    "charge in period 1, MW (0 to 0.5)": -first[..., STORE],
    "discharge in period 2, MW (0 to 0.5)": second[..., STORE],
    "energy gained by the end, MWh (at least 0)": gained,
}

# The true cost of each schedule: the cone program (36)-(37) with all corners, at that exchange.
flow, details, links = BranchFlow(feeder), bid.private.details, bid.links
model = Relaxation(
    [flow] * len(scenarios),
    [(each, np.arange(len(each))) for each in scenarios],
    np.array(details["p_low"]),
    np.array(details["p_high"]),
)
p = model.dispatch(np.arange(len(devices)))
cost, rows = cost_rows(devices, p[model.forecast], flow.size, 100.0)
rows += model.linear() + model.cones() + model.limits() + model.strays(tolerance_of(flow))[1]
charging = np.array(details["modes"])[model.period, 0] < 0
rate = np.where(
    charging, devices.efficiency_store[0, STORE], 1 / devices.efficiency_dispatch[STORE]
)
gain = cp.multiply(-rate * flow.size * feeder.hours, p[:, STORE])
low, high, wanted = cp.Variable(2), cp.Variable(2), cp.Parameter((2, 2))
rows += [low[model.period] <= gain, gain <= high[model.period]]
rows += [cp.cumsum(low) >= links.energy_floor[:, 0], cp.cumsum(high) <= links.energy_ceiling[:, 0]]
# A steep price in place of an equality, which rounding could break on the region's boundary.
off = cp.sum(cp.abs(model.pcc[model.forecast] - wanted))
problem = cp.Problem(cp.Minimize(cp.sum(cost) + 100 * off), rows)
true_cost = np.zeros(SCHEDULES)
for number, each in enumerate(exchange):
    wanted.value = np.column_stack([each.real, each.imag]) / flow.size
    problem.solve(solver=cp.CLARABEL)
    true_cost[number] = cost.value.sum() * 100.0 * flow.size * feeder.hours

surface = bid.surface()
offered = np.array([surface.cost(each.real, each.imag) for each in exchange])
ranges["true cost"] = true_cost
ranges["bid Σ z + ε, less the true cost"] = offered - true_cost
table = {name: (each.min(), each.mean(), each.max()) for name, each in ranges.items()}
print(pd.DataFrame(table, index=["least", "mean", "most"]).T.round(4).to_string())
print(f"ε = {surface.compensation:.3f}")
print(f"Days on which the policy alone breaks a limit or tolerance in AC: {broken.mean():.1%}")

# With the operator's re-dispatch, and pandapower as the judge, for the first few schedules.
keys = [f"{label}.p_mw" for label in feeder.sources.labels]
days = [pd.DataFrame(feeder.sources.p_mw + e, feeder.snapshots, keys) for e in errors[:REPLAYS, 0]]
failed = [
    not vpp.replay(feeder, bid, each, day).delivered
    for each, day in zip(schedules, days, strict=False)
]
print(f"Days on which the operator does, of {REPLAYS}: {np.mean(failed):.1%}")
