"""One period's convex model: the enclosure's equations on the segments, with the plan free."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.robust.check.certify import Exchange, Verdict, exchange, supply_excess
from vpp_pypsa.methods.robust.check.enclosure import (
    Box,
    active_drop,
    ends,
    least_current,
    widened,
    with_residual,
)
from vpp_pypsa.methods.robust.check.expansion import departures, import_shifts, planes
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings, Widths, swings
from vpp_pypsa.methods.robust.propose.devices import cost_bound, cost_size, free_plan, gains
from vpp_pypsa.methods.robust.propose.segments import Segments
from vpp_pypsa.methods.search.period import Objective
from vpp_pypsa.methods.solvers.conic import Affine, Program, stack

# An interior-point solver leaves ranges as wide as it may, and wide ranges mix badly. This weight,
# as a share of the largest in the objective, keeps them narrow.
NARROWING = 1e-4
DENSE_SUMS = 5  # terms for each segment, on average, up to which a sum needs no variables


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
    """Writes one period into a program.

    On the full tree the equations are exact. On fewer segments each is shifted to hold at the
    reference plan, whose `Verdict` is then needed.
    """

    def __init__(
        self, program: Program, problem: Problem, period: int, segments: Segments, start: Verdict
    ) -> None:
        self.program, self.problem, self.period, self.segments = program, problem, period, segments
        self.start = start
        self._pool_mw = Affine.of(0.0)  # the pool's power, once the plan's variables exist
        self.size = problem.flow_size[segments.node]
        self.size[1:] = np.maximum(self.size, segments.mean @ problem.flow_size)[1:]
        self.branch = (segments.node > 0).astype(float)

    def model(self) -> Model:
        """Add the period's variables and equations."""
        problem, period, program = self.problem, self.period, self.program
        feeder, node = problem.feeder, self.segments.node
        plan, common = free_plan(program, problem, period)
        self._pool_mw = plan.p_low[problem.pooled]
        residual = self._residual()
        bands = (plan.p_high - plan.p_low).sum(), (plan.q_high - plan.q_low).sum()
        box = self._enclosure(plan, None, self.start.forecast, residual)
        at_pcc = [flow[0] for flow in box[:4]]
        if residual is not None:
            at_pcc[:2] = self._import_bounds(box, residual)
        on_forecast = at_worst = exchange(at_pcc, *bands)
        if problem.errors.uncertain(period):
            swing = self._swings(plan, common)
            box = self._enclosure(plan, swing, self.start.worst, residual)
            wide = with_residual(widened(box, swing), residual)
            at_worst = exchange([flow[0] for flow in wide], *bands)
        p_mw = program.variables(self.size[:1])
        v_min, v_max = feeder.grid.squared_voltage_limits
        rating = np.maximum(feeder.grid.current_limit[node], 1e-12) ** 2
        limits = {
            "voltage_low": v_min[node] - box.v_low,
            "voltage_high": box.v_high - v_max[node],
            "current": box.l_high * (self.segments.single * (rating < 9 * self.size**2) / rating)
            - 1,
            "trim": stack([on_forecast.p_least - p_mw, p_mw - on_forecast.p_most])
            - (problem.slack + problem.forecast_tolerance),
            "supply": stack(supply_excess(problem, period, at_worst)),
        }
        if feeder.tolerance_mw is not None:
            miss = stack([at_worst.p_least - p_mw, p_mw - at_worst.p_most])
            limits["tolerance_mw"] = miss - feeder.tolerance_mw - problem.slack
        if feeder.tolerance_mvar is not None:
            miss = (at_worst.q_least - at_worst.q_most) * 0.5
            limits["tolerance_mvar"] = miss - feeder.tolerance_mvar - problem.slack
        program.nonpositive(feeder.pcc_min[period, 0] - problem.slack - p_mw)
        ranges = problem.ranges(period, plan)
        return Model(
            plan,
            p_mw,
            on_forecast,
            cost_bound(program, problem, plan),
            ranges,
            *gains(program, problem, period, ranges),
            limits,
        )

    def _at_segments(self, values: Affine) -> Affine:
        fleets, home = self.problem.fleets, self.segments.home
        place = home[self.problem.feeder.devices.node]
        return (values[fleets.of] * fleets.weight).gathered(place, len(self.size))

    def _fed_by_pool(self, values: Floats) -> Floats:
        """The sum of the pool's members' `values` at and below each node of the full tree."""
        feeder, pool = self.problem.feeder, self.problem.fleets.pool
        assert pool is not None
        return feeder.grid.tree.below(
            feeder.grid.tree.gather(feeder.devices.node[pool.members], values)
        )

    def _supply(self, values: Affine, reactive: bool) -> Affine:
        """The fleets' injections at the segments. A pool's are placed to give the mean flows."""
        pool, segments = self.problem.fleets.pool, self.segments
        if pool is None:
            return self._at_segments(values)
        line = pool.q_line if reactive else (pool.offset, pool.share)
        offset, share = (segments.mean @ self._fed_by_pool(part[self.period]) for part in line)
        fed = values[np.full(len(share), -1)] * share + offset
        others = np.arange(len(values)) < len(values) - 1
        return self._at_segments(values * others) + fed - self._from_children(fed)

    def _residual(self) -> Residual | None:
        """(F5) on the segments."""
        pool, grid, segments = self.problem.fleets.pool, self.problem.feeder.grid, self.segments
        if pool is None:
            return None
        above = segments.node[np.maximum(segments.tree.parent, 0)]

        def reduced(line: Residual) -> list[Floats]:
            drops = (grid.tree.along(drop) for drop in line[2:])
            return [
                *(segments.mean @ p for p in line[:2]),
                *(d[segments.node] - d[above] for d in drops),
            ]

        power = self._pool_mw[np.zeros(len(above), dtype=int)]
        lines = zip(*map(reduced, pool.residual_lines(grid, self.period)), strict=True)
        return Residual(*(power * per_mw + at_zero for at_zero, per_mw in lines))

    def _midway(self, v: Any) -> Any:
        upstream, parent = self.segments.upstream, np.maximum(self.segments.tree.parent, 0)
        return v * upstream + v[parent] * (1 - upstream)

    def _from_children(self, values: Affine) -> Affine:
        parent = np.maximum(self.segments.tree.parent, 0)
        return (values * self.branch).gathered(parent, len(self.size))

    def _below(self, values: Affine, size: Floats) -> Affine:
        """The sum over the fleets' parts at and below each segment."""
        tree = self.segments.tree
        if not len(values.rows):
            return Affine.of(np.zeros(len(tree)))
        fleets, place = self.problem.fleets, self.segments.home[self.problem.feeder.devices.node]
        parts = np.zeros((len(fleets), len(tree)))
        np.add.at(parts, (fleets.of, place), fleets.weight)
        parts = tree.below(parts) * (np.bincount(values.rows, minlength=len(fleets)) > 0)[:, None]
        fleet, segment = np.nonzero(parts > 1e-12)
        if len(fleet) <= DENSE_SUMS * len(tree):
            return (values[fleet] * parts[fleet, segment]).gathered(segment, len(tree))
        total = self.program.variables(size)
        self.program.zero(total - self._from_children(total) - self._at_segments(values))
        return total

    def _swings(self, plan: Plan[Affine], common: Affine) -> Swings:
        problem, mean, whole = self.problem, self.segments.mean, np.ones(len(self.size))
        p, q, *short = problem.errors.terms(self.period)
        p, q = (Widths(*(mean @ term for term in widths)) for widths in (p, q))
        below = [self._below(share, whole) for share in plan.answers]
        beyond = plan.follow - common[np.zeros(len(plan.follow), dtype=int)]
        own = self._below(beyond * problem.shortfall[self.period], self.size)
        common = common[np.zeros(len(whole), dtype=int)]
        return swings((p, q, mean @ short[0], mean @ short[1]), below, common, own)

    def _enclosure(
        self, plan: Plan[Affine], swing: Swings | None, start: Box, residual: Residual | None
    ) -> Box:
        """The same equations as `enclose`, with the upper current as a cone."""
        program, segments, size, branch = self.program, self.segments, self.size, self.branch
        feeder, shifted = self.problem.feeder, not segments.exact
        r, x, upstream = segments.impedance.real, segments.impedance.imag, segments.upstream
        parent = np.maximum(segments.tree.parent, 0)
        tangent = segments.mean @ self.problem.tangent[self.period]

        midway = self._midway
        v_pcc = feeder.vm_pcc[self.period] ** 2
        flows = [program.variables(size, segments.mean @ flow[0]) for flow in start[:4]]
        v_low, v_high = (
            program.variables(branch, np.where(branch, v[0, segments.node], v_pcc))
            for v in start[4:6]
        )
        swung = widened(flows, swing)
        wide = with_residual(swung, residual)
        tangent_plane = least_current(tangent, wide, midway(v_high)) * branch
        at = [np.nan_to_num(part.at(program.start)) for part in (*wide, midway(v_low))]
        largest = np.maximum(at[1], -at[0]), np.maximum(at[3], -at[2])
        current = (largest[0] ** 2 + largest[1] ** 2) / np.maximum(at[4], 1e-3)
        l_low = program.variables(branch * size**2, tangent_plane.at(program.start))
        l_high = program.variables(branch * size**2, branch * current)
        program.zero(l_low - tangent_plane)

        demand = segments.tree.gather(segments.home, feeder.demand[self.period])
        supplies = [
            [self._supply(values, reactive) for values in band]
            for band, reactive in (
                ((plan.p_high, plan.p_low), False),
                ((plan.q_high, plan.q_low), True),
            )
        ]
        for bounds, supply, base, shunt, series in (
            (flows[:2], supplies[0], demand.real, segments.admittance.real, r),
            (flows[2:], supplies[1], demand.imag, -segments.admittance.imag, x),
        ):
            sides = bounds, supply, ends(shunt, v_low, v_high), ends(series, l_low, l_high)
            for flow, injection, drawn, loss in zip(*sides, strict=True):
                leaving = self._from_children(flow + loss * upstream) + drawn + base
                arriving = flow - loss * (1 - upstream) + injection
                program.zero(arriving - leaving, shifted)
        active, reactive = active_drop(r, swung, residual), ends(2 * x, *wide[2:])
        squared = (2 * upstream - 1) * (r**2 + x**2)
        for v, side, bound in ((v_low, 1, l_high), (v_high, 0, l_low)):
            program.zero(v - v[parent] + active[side] + reactive[side] + bound * squared, shifted)

        sizes = [program.variables(branch * size) for _ in range(2)]
        for most, (low, high) in zip(sizes, (wide[:2], wide[2:]), strict=True):
            program.nonpositive(stack([(high - most) * branch, (-low - most) * branch]))
        terms = [(most * (1 / size))[1:] for most in sizes]
        program.squares_within(terms, (l_high * size**-2.0)[1:], midway(v_low)[1:])
        program.nonpositive(l_high - 9 * size**2)  # every variable needs a bound
        return Box._make([*flows, v_low, v_high, l_low, l_high])

    def _import_bounds(self, box: Box, residual: Residual) -> tuple[Affine, Affine]:
        """(F6) on the segments, shifted to hold at the reference plan."""
        problem, program, segments, size = self.problem, self.program, self.segments, self.size
        pool, period = problem.fleets.pool, self.period
        assert pool is not None
        tangent = segments.mean @ problem.tangent[period]
        inside = box._replace(v_low=self._midway(box.v_low), v_high=self._midway(box.v_high))
        low, high = planes(tangent, segments.mean @ pool.tangent[period], inside, residual)
        terms, start = [], np.zeros(len(size))
        for least, most in departures(tangent, inside, residual):
            at = np.nan_to_num(np.maximum(most.at(program.start), -least.at(program.start)))
            largest = program.variables(self.branch * size, at)
            program.nonpositive(
                stack([(most - largest) * self.branch, (-least - largest) * self.branch])
            )
            terms.append((largest * (1 / size))[1:])
            start += at**2 / np.fmax(inside.v_low.at(program.start), 1e-3)
        squares = program.variables(self.branch * size**2, start * self.branch)
        program.squares_within(terms, (squares * size**-2.0)[1:], inside.v_low[1:])
        program.nonpositive(squares - 9 * size**2)
        down, up = import_shifts(segments.impedance.real, box, low, high + squares)
        bounds = box.p_low[0] + down.sum(), box.p_high[0] + up.sum()
        if segments.exact:
            return bounds
        # At the reference plan there are no bands, so these are the full tree's bounds.
        true = self.start.on_forecast.p_most, self.start.on_forecast.p_least
        lowest, highest = (b + (t - b.at(program.start)) for b, t in zip(bounds, true, strict=True))
        return lowest, highest + self._folded_losses()

    def _folded_losses(self) -> Affine:
        """About what the pool's power adds to the squares of (F6) in branches that are folded."""
        problem, program, segments = self.problem, self.program, self.segments
        grid, pool = problem.feeder.grid, problem.fleets.pool
        assert pool is not None
        fed = self._fed_by_pool(pool.share[self.period])
        curvature = (
            grid.impedance.real @ fed**2 - segments.impedance.real @ (segments.mean @ fed) ** 2
        )
        reach, square = problem.reach[-1], program.variables(np.ones(1))
        moved = (self._pool_mw - problem.reference[self.period, -1].real) * (1 / reach)
        program.squares_within([moved], square, Affine.of(1.0))
        program.nonpositive(square - 9.0)
        return square * (max(curvature, 0) * reach**2)
