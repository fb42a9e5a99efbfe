"""One period's convex model: the enclosure's equations on the segments, with the plan free."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.robust.check.certify import (
    Exchange,
    Verdict,
    current_excess,
    exchange,
    half_clash,
    held_excess,
    is_unsure,
    supply_excess,
    terminal_excess,
    voltage_excess,
)
from vpp_pypsa.methods.robust.check.enclosure import Box, Flows, widened, with_residual
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings, Widths, swings
from vpp_pypsa.methods.robust.propose.devices import cost_bound, cost_size, free_plan, gains
from vpp_pypsa.methods.robust.propose.pool import Pooled
from vpp_pypsa.methods.robust.propose.reduced import MOST_L, MOST_V, Reduced
from vpp_pypsa.methods.robust.propose.segments import Segments
from vpp_pypsa.methods.search.period import Objective
from vpp_pypsa.methods.solvers.conic import Affine, Program, stack

# An interior-point solver leaves ranges as wide as it may, and wide ranges mix badly. This weight,
# as a share of the largest in the objective, keeps them narrow.
NARROWING = 1e-4
DENSE_SUMS = 5  # terms for each segment, on average, up to which a sum needs no variables
ROUNDING = 1e-12  # what is left of a fleet's weights where a running sum cancels


@dataclass(frozen=True, eq=False)
class Model:
    """A period's variables, and the limits that the caller makes hard or soft."""

    plan: Plan[Affine]
    p_mw: Affine
    on_forecast: Exchange
    cost: Affine
    ranges: tuple[Affine, Affine, Affine, Affine]
    gain_low: Affine  # (stores,)
    gain_high: Affine
    limits: dict[str, Affine]  # each should be at most 0; named like `Verdict.excess`

    def gradient(self, problem: Problem, goal: Objective, size: int) -> Floats:
        """The objective over the program's variables."""
        ramps, _ = problem.linked
        per_mw = [goal.p_mw, goal.q_mvar, goal.pool_mw, *goal.range_low, *goal.range_high]
        per_mw += [*(problem.feeder.hours * np.append(goal.gain_low, goal.gain_high))]
        narrow = NARROWING * (np.abs(per_mw).max() or goal.cost_per_h or 1.0)
        low, high = np.full((2, len(problem.reach)), narrow)
        low[ramps] -= goal.range_low
        high[ramps] += goal.range_high
        q_mvar = self.on_forecast.q_least if goal.q_mvar > 0 else self.on_forecast.q_most
        # The cost's own variables need some weight to stay bounded.
        cost = max(goal.cost_per_h, narrow * problem.reach.sum() / cost_size(problem).sum())
        terms: list[tuple[Affine, Any]] = [
            (self.p_mw, goal.p_mw),
            (q_mvar, goal.q_mvar),
            (self.cost, cost),
            (self.plan.p_low[problem.pooled], goal.pool_mw),
            *zip(self.ranges, (-low, high, -narrow, narrow), strict=True),
            (self.gain_low, goal.gain_low - narrow),
            (self.gain_high, goal.gain_high + narrow),
        ]
        return np.sum([term.gradient(weights, size) for term, weights in terms], axis=0)


class Builder:
    """Writes one period into a program. `start` is the check of the reference plan."""

    def __init__(
        self, program: Program, problem: Problem, period: int, segments: Segments, start: Verdict
    ) -> None:
        self.program, self.problem, self.period, self.segments = program, problem, period, segments
        self.start = start
        self.size = problem.flow_size[segments.node]
        self.size[1:] = np.maximum(self.size, segments.mean @ problem.flow_size)[1:]

    def model(self) -> Model:
        """Add the period's variables and equations, in the order of `certify`."""
        problem, period, program, start = self.problem, self.period, self.program, self.start
        feeder, conditions, pool = problem.feeder, problem.conditions, problem.fleets.pool
        reduced = Reduced(program, problem, period, self.segments, self.size)
        plan, common = free_plan(program, problem, period)
        pooled = None if pool is None else Pooled(reduced, pool, plan.p_low[problem.pooled])
        residual = pooled.residual() if pooled else None
        bands = (plan.p_high - plan.p_low).sum(), (plan.q_high - plan.q_low).sum()
        injections = (
            (self._supply(plan.p_high, pooled, False), self._supply(plan.p_low, pooled, False)),
            (self._supply(plan.q_high, pooled, True), self._supply(plan.q_low, pooled, True)),
        )
        supply = conditions.on_forecast(start.period)
        forecast = worst = reduced.enclosure(supply, injections, None, residual, start.forecast)
        at_pcc = [flow[0] for flow in forecast[:4]]
        if pooled and residual:
            at_pcc[:2] = pooled.import_bounds(forecast, residual, start.on_forecast)
        on_forecast = at_worst = exchange(at_pcc, *bands)
        swing = self._swings(plan, common) if problem.errors.uncertain(period) else None
        if is_unsure(problem, period) or len(feeder.taps):
            supply = conditions.at_worst(start.period)
            worst = reduced.enclosure(supply, injections, swing, residual, start.worst)
        flows = with_residual(widened(worst, swing), residual)
        if is_unsure(problem, period):
            at_worst = exchange([flow[0] for flow in flows], *bands)
        p_mw = program.variables(self.size[:1])
        limits = {
            **self._voltage_limits(forecast, worst),
            "current": self._current_limits(worst, flows),
            **self._exchange_limits(p_mw, on_forecast, at_worst),
        }
        program.nonpositive(conditions.exchange_limits(period)[0][0] - problem.slack - p_mw)
        ranges = problem.ranges(period, plan)
        cost, stores = cost_bound(program, problem, plan), gains(program, problem, period, ranges)
        return Model(plan, p_mw, on_forecast, cost, ranges, *stores, limits)

    def _voltage_limits(self, forecast: Box, worst: Box) -> dict[str, Affine]:
        """(R15) at the segments' ends; at a held tap's bus, the greater of it and (R18)."""
        conditions, taps, node = (
            self.problem.conditions,
            self.problem.feeder.taps,
            self.segments.node,
        )
        limits = [limit[node] for limit in conditions.voltage_limits(self.period)]
        rows = list(voltage_excess(limits, worst))
        if len(taps) and (held := taps.held[self.period] & np.isin(taps.sensed, node)).any():
            sensed = np.searchsorted(node, taps.sensed[held])
            band = conditions.held_limits(self.period)[:, held]
            for side, beyond in enumerate(held_excess(band, forecast, sensed)):
                more = self.program.variables(np.ones(len(sensed)))
                self.program.nonpositive(
                    stack([beyond - rows[side][sensed] - more, -more, more - MOST_V])
                )
                rows[side] += more.gathered(sensed, len(node))
        return {"voltage_low": rows[0], "voltage_high": rows[1]}

    def _current_limits(self, worst: Box, flows: Flows) -> Affine:
        """(R16) for each segment that is one branch and can reach its limit, or else (R17).

        (R17) takes the terminal that is most loaded under the reference plan.
        """
        conditions, segments, start = self.problem.conditions, self.segments, self.start.worst
        limit = conditions.current_limit[segments.node]
        binds = segments.single & (limit < MOST_L * self.size**2)
        terminals = conditions.terminals(self.period)
        if terminals is None:
            return current_excess(binds / limit, worst)
        order = np.argsort(-terminal_excess(terminals, start, start[:4])[0], kind="stable")
        order = order[np.isin(terminals.node[order], segments.node[binds])]
        terminals = terminals.take(order[np.unique(terminals.node[order], return_index=True)[1]])
        at = np.searchsorted(segments.node, terminals.node)
        shares = terminal_excess(terminals._replace(node=at), worst, flows) + 1
        return shares.gathered(at, len(limit)) - 1

    def _exchange_limits(
        self, p_mw: Affine, on_forecast: Exchange, at_worst: Exchange
    ) -> dict[str, Affine]:
        """(R20) and (R21) for the schedule `p_mw`."""
        problem, feeder = self.problem, self.problem.feeder
        limits = {
            "trim": stack([on_forecast.p_least - p_mw, p_mw - on_forecast.p_most])
            - (problem.slack + problem.forecast_tolerance),
            "supply": stack(supply_excess(problem, self.period, at_worst)),
        }
        if feeder.tolerance_mw is not None:
            miss = stack([at_worst.p_least - p_mw, p_mw - at_worst.p_most])
            limits["tolerance_mw"] = miss - feeder.tolerance_mw - problem.slack
        if feeder.tolerance_mvar is not None:
            miss = half_clash(at_worst.q_least, at_worst.q_most)
            limits["tolerance_mvar"] = miss - feeder.tolerance_mvar - problem.slack
        return limits

    def _at_segments(self, values: Affine) -> Affine:
        fleets, home = self.problem.fleets, self.segments.home
        place = home[self.problem.feeder.devices.node]
        return (values[fleets.of] * fleets.weight).gathered(place, len(self.size))

    def _supply(self, values: Affine, pooled: Pooled | None, reactive: bool) -> Affine:
        """The fleets' injections at the segments. A pool's are placed to give the mean flows."""
        if pooled is None:
            return self._at_segments(values)
        fed, others = pooled.fed(values[-1], reactive), np.arange(len(values)) < len(values) - 1
        return self._at_segments(values * others) + fed - self.segments.from_children(fed)

    def _below(self, values: Affine, size: Floats) -> Affine:
        """The sum over the fleets' parts at and below each segment."""
        tree = self.segments.tree
        if not len(values.rows):
            return Affine.of(np.zeros(len(tree)))
        fleets, place = self.problem.fleets, self.segments.home[self.problem.feeder.devices.node]
        parts = np.zeros((len(fleets), len(tree)))
        np.add.at(parts, (fleets.of, place), fleets.weight)
        parts = tree.below(parts) * (np.bincount(values.rows, minlength=len(fleets)) > 0)[:, None]
        fleet, segment = np.nonzero(parts > ROUNDING)
        if len(fleet) <= DENSE_SUMS * len(tree):
            return (values[fleet] * parts[fleet, segment]).gathered(segment, len(tree))
        total = self.program.variables(size)
        self.program.zero(total - self.segments.from_children(total) - self._at_segments(values))
        return total

    def _swings(self, plan: Plan[Affine], common: Affine) -> Swings:
        """(R7) with each segment's mean widths."""
        problem, mean, whole = self.problem, self.segments.mean, np.ones(len(self.size))
        p, q, *short = problem.errors.terms(self.period)
        p, q = (Widths(*(mean @ term for term in widths)) for widths in (p, q))
        below = [self._below(share, whole) for share in plan.answers]
        beyond = plan.follow - common[np.zeros(len(plan.follow), dtype=int)]
        own = self._below(beyond * problem.shortfall[self.period], self.size)
        common = common[np.zeros(len(whole), dtype=int)]
        return swings((p, q, mean @ short[0], mean @ short[1]), below, common, own)
