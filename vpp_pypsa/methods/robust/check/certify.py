"""The check that the promise rests on: a plan becomes a vertex only if its enclosure is safe.

It uses the full tree and no solver. The plans that pass in a period form a convex set, so any mix
of vertices passes too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.offer import Vertices
from vpp_pypsa.methods.robust.check.enclosure import Box, enclose, widened, with_residual
from vpp_pypsa.methods.robust.check.expansion import import_bounds
from vpp_pypsa.methods.robust.check.plan import Plan, pack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings, swings
from vpp_pypsa.methods.search.period import Found


class Exchange(NamedTuple):
    """What the trims can surely do at the PCC: bring it down to `least`, and up to `most`."""

    p_least: Any
    p_most: Any
    q_least: Any
    q_most: Any


def exchange(flows: Any, p_band: Any, q_band: Any) -> Exchange:
    """From the PCC's widened flow bounds, which take the far end of each band, and the bands."""
    p_low, p_high, q_low, q_high = flows
    return Exchange(p_high - p_band, p_low + p_band, q_high - q_band, q_low + q_band)


def loosened(on_forecast: Exchange, tolerance: float) -> Exchange:
    """(F7) The schedules that P comes this near to on the forecast."""
    return on_forecast._replace(
        p_least=on_forecast.p_least - tolerance, p_most=on_forecast.p_most + tolerance
    )


@dataclass(frozen=True, eq=False)
class Verdict:
    """The enclosures of several plans, and by how much each limit is passed."""

    period: Ints  # (plans,)
    plan: Plan[Floats]
    forecast: Box
    worst: Box  # with the errors
    on_forecast: Exchange
    at_worst: Exchange
    excess: dict[str, Floats]  # (plans, rows), named like the model's limits
    safe: Bools  # (plans,)


def certify(problem: Problem, period: Ints, plan: Plan[Floats]) -> Verdict:
    """Check each plan (plans, fleets) in its period."""
    feeder, grid = problem.feeder, problem.feeder.grid
    demand = tuple(
        feeder.demand[period] - problem.supply(period, p + 1j * q)
        for p, q in ((plan.p_high, plan.q_high), (plan.p_low, plan.q_low))
    )
    given = grid, feeder.vm_pcc[period] ** 2, (demand[0], demand[1]), problem.tangent[period]
    residual, pool = problem.residual(period, plan), problem.fleets.pool
    forecast = worst = enclose(*given, residual=residual)
    bands = (plan.p_high - plan.p_low).sum(axis=-1), (plan.q_high - plan.q_low).sum(axis=-1)
    at_pcc = [flow[:, 0] for flow in forecast[:4]]
    if pool is not None and residual is not None:
        tangents = problem.tangent[period], pool.tangent[period]
        at_pcc[:2] = import_bounds(grid.impedance.real, *tangents, forecast, residual)
    on_forecast = at_worst = exchange(at_pcc, *bands)
    if any(map(problem.errors.uncertain, np.unique(period))):
        swing = swings_of(problem, period, plan)
        worst = enclose(*given, swing, forecast, residual)
        wide = exchange([f[:, 0] for f in with_residual(widened(worst, swing), residual)], *bands)
        uncertain = np.array([problem.errors.uncertain(t) for t in period])
        at_worst = Exchange(*np.where(uncertain, wide, on_forecast))
    promised = loosened(on_forecast, problem.forecast_tolerance)
    v_min, v_max = grid.squared_voltage_limits
    rating = np.maximum(grid.current_limit, 1e-12) ** 2
    p_miss = p_misses(promised, at_worst) - _or_infinite(feeder.tolerance_mw)
    q_clash = at_worst.q_least - at_worst.q_most - 2 * _or_infinite(feeder.tolerance_mvar)
    excess = {
        "voltage_low": v_min - worst.v_low,
        "voltage_high": worst.v_high - v_max,
        "current": worst.l_high / rating - 1,
        "trim": np.column_stack([promised.p_least - promised.p_most] * 2) / 2,
        "tolerance_mw": p_miss,
        "tolerance_mvar": q_clash[:, None] / 2,
        "supply": np.column_stack(supply_excess(problem, period, at_worst)),
    }
    safe = _keeps_devices(problem, period, plan)
    for name, rows in excess.items():
        safe &= (rows <= problem.allowance(name)).all(axis=1)
    return Verdict(period, plan, forecast, worst, on_forecast, at_worst, excess, safe)


def p_misses(forecast: Exchange, worst: Exchange) -> Floats:
    """How far P can end above and below (plans, 2) the best schedule that the forecast meets."""
    half = (worst.p_least - worst.p_most) / 2
    sides = worst.p_least - forecast.p_most, forecast.p_least - worst.p_most
    return np.maximum(half[:, None], np.column_stack(sides))


def supply_excess(problem: Problem, period: Any, at_worst: Exchange) -> list[Any]:
    """Beyond the external grid's lowest P, highest P, lowest Q and highest Q."""
    low, high = problem.feeder.pcc_min[period].T, problem.feeder.pcc_max[period].T
    return [
        low[0] - at_worst.p_most,
        at_worst.p_least - high[0],
        low[1] - at_worst.q_most,
        at_worst.q_least - high[1],
    ]


def swings_of(problem: Problem, period: Ints, plan: Plan[Floats]) -> Swings:
    """The swings (plans, nodes) under these plans."""
    tree, shortfall = problem.feeder.grid.tree, problem.shortfall[period]

    def below(values: Floats) -> Any:
        return tree.below(problem.at_nodes(values)) if values.any() else 0.0

    common = _common_share(plan, shortfall)
    sums = list(map(below, plan.answers))
    own = below((plan.follow - common) * shortfall)
    return swings(problem.errors.terms(period), sums, common, own)


def vertices_of(problem: Problem, verdict: Verdict, lean: Floats) -> Found:
    """The plans as vertices. Where there is a choice, P and Q go against `lean` (plans, 2)."""
    feeder, period, plan = problem.feeder, verdict.period, verdict.plan
    forecast, worst = verdict.on_forecast, verdict.at_worst
    low, high = feeder.pcc_min[period].T, feeder.pcc_max[period].T
    give = _or_infinite(feeder.tolerance_mw)
    p_low, p_high = (
        np.maximum(worst.p_least - give, low[0]),
        np.minimum(worst.p_most + give, high[0]),
    )
    exact = np.maximum(forecast.p_least, p_low), np.minimum(forecast.p_most, p_high)
    near = loosened(forecast, problem.forecast_tolerance)
    p_low, p_high = np.maximum(near.p_least, p_low), np.minimum(near.p_most, p_high)
    p_mw = _pick(*exact, lean[:, 0])
    p_mw = np.where(p_low <= p_high, np.clip(p_mw, p_low, p_high), (p_low + p_high) / 2)
    give = _or_infinite(feeder.tolerance_mvar)
    q_low, q_high = (
        np.maximum(worst.q_least - give, low[1]),
        np.minimum(worst.q_most + give, high[1]),
    )
    q_mvar = _pick(forecast.q_least, forecast.q_most, lean[:, 1])
    q_mvar = _pick(
        np.maximum(q_low, np.minimum(q_mvar, q_high)),
        np.minimum(q_high, np.maximum(q_mvar, q_low)),
        0 * q_mvar,
    )
    devices, (ramps, stores) = problem.devices, problem.linked
    cost = np.maximum(*(devices.cost(p).sum(axis=-1) for p in (plan.p_low, plan.p_high)))
    least, most, _, _ = problem.ranges(period, plan)
    gain_low = feeder.hours * devices.gain(most, period)[:, stores]
    gain_high = -feeder.hours * (problem.gain_slope[period] * least)[:, stores]
    numbers = p_mw, q_mvar, cost, least[:, ramps], most[:, ramps], gain_low, gain_high
    numbers += (plan.p_low[:, problem.pooled],)
    return Found(Vertices(period, *(values + 0.0 for values in numbers)), pack(plan))


def _pick(low: Floats, high: Floats, lean: Floats) -> Floats:
    return np.where((low > high) | (lean == 0), (low + high) / 2, np.where(lean > 0, low, high))


def _common_share(plan: Plan[Floats], shortfall: Floats) -> Floats:
    return plan.follow.min(axis=-1, where=shortfall > 0, initial=1.0, keepdims=True)


def _keeps_devices(problem: Problem, period: Ints, plan: Plan[Floats]) -> Bools:
    """Whether the plan is well formed and within the devices' limits."""
    shares = np.stack(plan[4:])
    totals = shares[:5].sum(axis=-1)
    totals[4] += 1 - _common_share(plan, problem.shortfall[period])[:, 0]
    ranges = problem.ranges(period, plan)
    return (
        (np.stack(problem.overruns(period, plan)) <= problem.slack).all(axis=(0, 2))
        & (problem.devices.overload(ranges[:2], ranges[2:]) <= problem.slack).all(axis=-1)
        & (ranges[0] == ranges[1])[:, problem.rigid].all(axis=-1)
        & (shares[..., problem.pooled] == 0).all(axis=(0, 2))
        & ((plan.p_low <= plan.p_high) & (plan.q_low <= plan.q_high)).all(axis=-1)
        & ((shares >= 0) & (shares <= 1)).all(axis=(0, 2))
        & (totals <= 1 + 1e-12).all(axis=0)
    )


def tidied(problem: Problem, period: Ints, plan: Plan[Floats]) -> Plan[Floats]:
    """The plans without a solver's noise: on the limits and on zero where they nearly are."""
    noise = 2e-7 * problem.reach
    shares = np.clip(plan[4:], 0, 1)
    shares[shares < 2e-7] = 0
    room = np.ones((5, len(period), 1))
    room[4] = _common_share(plan._replace(follow=shares[5]), problem.shortfall[period])
    total = shares[:5].sum(axis=-1, keepdims=True)
    shares[:5] *= np.divide(room, total, out=np.ones_like(room), where=total > room)
    zero = np.zeros_like(plan.p_low)
    limits = problem.overruns(period, Plan(zero, zero, zero, zero, *shares))
    bands = []
    for band, floor, ceiling in (
        (plan[:2], limits[0], -limits[1]),
        (plan[2:4], limits[2], -limits[3]),
    ):
        values = np.sort(band, axis=0)
        values = np.where(values[1] - values[0] < noise, values.mean(axis=0), values)
        for mark in (0.0, floor, ceiling):
            values = np.where(np.abs(values - mark) < noise, mark, values)
        bands += list(np.clip(values, floor, np.maximum(floor, ceiling)))
    return Plan(*bands, *shares)


def _or_infinite(tolerance: float | None) -> float:
    return np.inf if tolerance is None else tolerance
