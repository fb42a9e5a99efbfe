"""The check that the promise rests on: a plan becomes a vertex only if its enclosure is safe.

It uses the full tree and no solver. The plans that pass in a period form a convex set, so any mix
of vertices passes too. The numbers (R15) to (R23) are those of docs/mathematics.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.offer import Vertices
from vpp_pypsa.methods.robust.check.conditions import Terminals
from vpp_pypsa.methods.robust.check.enclosure import (
    Box,
    Flows,
    enclose,
    ends,
    widened,
    with_residual,
)
from vpp_pypsa.methods.robust.check.expansion import import_bounds
from vpp_pypsa.methods.robust.check.plan import Plan, pack
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings, swings
from vpp_pypsa.methods.search.period import Found

SHARE_ROUNDING = 1e-12  # by which shares that were scaled to add up to 1 may exceed it
NOISE = 2e-7  # of a device's size, or of a share: about twice the solver's accuracy


class Exchange(NamedTuple):
    """What the trims can surely do at the PCC: bring it down to `least`, and up to `most`."""

    p_least: Any
    p_most: Any
    q_least: Any
    q_most: Any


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
    feeder, grid, conditions = problem.feeder, problem.feeder.grid, problem.conditions
    least, most = (
        feeder.demand[period] - problem.supply(period, p + 1j * q)
        for p, q in ((plan.p_high, plan.q_high), (plan.p_low, plan.q_low))
    )
    given = (least, most), problem.tangent[period]
    residual, pool = problem.residual(period, plan), problem.fleets.pool
    forecast = worst = enclose(grid, conditions.on_forecast(period), *given, residual=residual)
    bands = (plan.p_high - plan.p_low).sum(axis=-1), (plan.q_high - plan.q_low).sum(axis=-1)
    at_pcc = [flow[:, 0] for flow in forecast[:4]]
    if pool is not None and residual is not None:
        tangents = problem.tangent[period], pool.tangent[period]
        at_pcc[:2] = import_bounds(grid.impedance.real, *tangents, forecast, residual)
    on_forecast = at_worst = exchange(at_pcc, *bands)
    unsure, swing = np.array([is_unsure(problem, t) for t in period]), None
    if unsure.any() or len(feeder.taps):
        swing = swings_of(problem, period, plan) if unsure.any() else None
        worst = enclose(grid, conditions.at_worst(period), *given, swing, forecast, residual)
    flows = with_residual(widened(worst, swing), residual)
    if unsure.any():
        wide = exchange([flow[:, 0] for flow in flows], *bands)
        at_worst = Exchange(*np.where(unsure, wide, on_forecast))
    promised = loosened(on_forecast, problem.forecast_tolerance)
    excess = {
        **_grid_excess(problem, period, forecast, worst, flows),
        "trim": np.column_stack([half_clash(promised.p_least, promised.p_most)] * 2),
        "tolerance_mw": p_misses(promised, at_worst) - _or_infinite(feeder.tolerance_mw),
        "tolerance_mvar": half_clash(*at_worst[2:])[:, None] - _or_infinite(feeder.tolerance_mvar),
        "supply": np.column_stack(supply_excess(problem, period, at_worst)),
    }
    safe = _keeps_devices(problem, period, plan)
    for name, rows in excess.items():
        safe &= (rows <= problem.allowance(name)).all(axis=1)
    return Verdict(period, plan, forecast, worst, on_forecast, at_worst, excess, safe)


def is_unsure(problem: Problem, period: int) -> bool:
    """Whether this period can differ from its forecast, by an error or by the supply voltage."""
    return problem.errors.uncertain(period) or bool(problem.conditions.supply_moves[period])


def _grid_excess(
    problem: Problem, period: Ints, forecast: Box, worst: Box, flows: Flows
) -> dict[str, Floats]:
    """Beyond the grid's limits (plans, nodes). A held tap's band counts as a voltage limit."""
    conditions, sensed = problem.conditions, problem.feeder.taps.sensed
    low, high = voltage_excess(conditions.voltage_limits(period), worst)
    if len(sensed):
        held = held_excess(conditions.held_limits(period), forecast, sensed)
        for rows, beyond in zip((low, high), held, strict=True):
            rows[:, sensed] = np.maximum(rows[:, sensed], beyond)
    terminals = conditions.terminals(period)
    if terminals is None:
        current = current_excess(1 / conditions.current_limit, worst)
    else:
        current = -1 + 0 * worst.l_high
        np.maximum.at(
            current.T, terminals.node, np.nan_to_num(terminal_excess(terminals, worst, flows)).T
        )
    return {"voltage_low": low, "voltage_high": high, "current": current}


def voltage_excess(limits: Any, worst: Box) -> tuple[Any, Any]:
    """(R15) How far v can be below its lowest, and above its highest."""
    return limits[0] - worst.v_low, worst.v_high - limits[1]


def current_excess(per_limit: Floats, worst: Box) -> Any:
    """(R16) The share by which l can be above its limit."""
    return worst.l_high * per_limit - 1


def terminal_excess(terminals: Terminals, worst: Box, flows: Flows) -> Any:
    """(R17) The share by which each terminal's squared current can be above its limit."""
    at, power = terminals.node, terminals.power
    p_low, p_high, q_low, q_high, v, current = (
        _columns(rows, at) for rows in (*flows, worst.v_high, worst.l_high)
    )
    p, q = ends(power.real, p_low, p_high)[1], ends(power.imag, q_low, q_high)[1]
    return current * terminals.current + v * terminals.voltage + p + q - 1


def held_excess(limits: Floats, forecast: Box, sensed: Ints) -> tuple[Any, Any]:
    """(R18) How far the forecast can take a held tap's v below, and above, its band."""
    return limits[0] - _columns(forecast.v_low, sensed), _columns(forecast.v_high, sensed) - limits[
        1
    ]


def _columns(rows: Any, nodes: Ints) -> Any:
    return rows[..., nodes] if isinstance(rows, np.ndarray) else rows[nodes]


def exchange(flows: Any, p_band: Any, q_band: Any) -> Exchange:
    """(R19) From the PCC's flow bounds, which take the far end of each band, and the bands."""
    p_low, p_high, q_low, q_high = flows
    return Exchange(p_high - p_band, p_low + p_band, q_high - q_band, q_low + q_band)


def loosened(on_forecast: Exchange, tolerance: float) -> Exchange:
    """(F7) The schedules that P comes this near to on the forecast."""
    return on_forecast._replace(
        p_least=on_forecast.p_least - tolerance, p_most=on_forecast.p_most + tolerance
    )


def half_clash(least: Any, most: Any) -> Any:
    """(R20) By how much even the best schedule can be missed; at most 0 if one can be met."""
    return (least - most) * 0.5


def p_misses(forecast: Exchange, worst: Exchange) -> Floats:
    """(R20) How far P can end above and below (plans, 2) the best schedule for the forecast."""
    sides = worst.p_least - forecast.p_most, forecast.p_least - worst.p_most
    return np.maximum(half_clash(*worst[:2])[:, None], np.column_stack(sides))


def supply_excess(problem: Problem, period: Any, at_worst: Exchange) -> list[Any]:
    """(R21) Beyond the external grid's lowest P, highest P, lowest Q and highest Q."""
    low, high = problem.conditions.exchange_limits(period)
    return [
        low[0] - at_worst.p_most,
        at_worst.p_least - high[0],
        low[1] - at_worst.q_most,
        at_worst.q_least - high[1],
    ]


def cost_of(problem: Problem, plan: Plan[Floats]) -> Floats:
    """(R22) The most that the devices cost in an hour on the forecast."""
    return np.maximum(*(problem.devices.cost(p).sum(axis=-1) for p in (plan.p_low, plan.p_high)))


def gains_of(problem: Problem, period: Ints, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """(R23) The least and the most MWh that each store gains, for injections in this range."""
    hours, (_, stores) = problem.feeder.hours, problem.linked
    low = hours * problem.devices.gain(most, period)[:, stores]
    return low, -hours * (problem.gain_slope[period] * least)[:, stores]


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
    low, high = problem.conditions.exchange_limits(period)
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
    least, most, _, _ = problem.ranges(period, plan)
    ramps, gains = problem.linked[0], gains_of(problem, period, least, most)
    numbers = p_mw, q_mvar, cost_of(problem, plan), least[:, ramps], most[:, ramps], *gains
    pooled = plan.p_low[:, problem.pooled]
    return Found(Vertices(period, *(values + 0.0 for values in (*numbers, pooled))), pack(plan))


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
        & (totals <= 1 + SHARE_ROUNDING).all(axis=0)
    )


def tidied(problem: Problem, period: Ints, plan: Plan[Floats]) -> Plan[Floats]:
    """The plans without a solver's noise: on the limits and on zero where they nearly are."""
    noise = NOISE * problem.reach
    shares = np.clip(plan[4:], 0, 1)
    shares[shares < NOISE] = 0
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
