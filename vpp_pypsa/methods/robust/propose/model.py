"""One period's convex model: the enclosure's equations on the segments, with the plan free."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.robust.check.certify import Exchange, Verdict, exchange, supply_excess
from vpp_pypsa.methods.robust.check.enclosure import Box, ends, least_current, widened
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings, Widths, swings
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
        per_mw = [goal.p_mw, goal.q_mvar, *goal.range_low, *goal.range_high]
        per_mw += [*(problem.feeder.hours * np.append(goal.gain_low, goal.gain_high))]
        narrow = NARROWING * (np.abs(per_mw).max() or goal.cost_per_h or 1.0)
        low, high = np.full((2, len(problem.reach)), narrow)
        low[ramps] -= goal.range_low
        high[ramps] += goal.range_high
        q_mvar = self.on_forecast.q_least if goal.q_mvar > 0 else self.on_forecast.q_most
        # The cost's own variables need some weight to stay bounded.
        cost = max(goal.cost_per_h, narrow * problem.reach.sum() / _cost_size(problem).sum())
        terms: list[tuple[Affine, Any]] = [
            (self.p_mw, goal.p_mw),
            (q_mvar, goal.q_mvar),
            (self.cost, cost),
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
        self.size = problem.flow_size[segments.node]
        self.size[1:] = np.maximum(self.size, segments.mean @ problem.flow_size)[1:]
        self.branch = (segments.node > 0).astype(float)

    def model(self) -> Model:
        """Add the period's variables and equations."""
        problem, period, program = self.problem, self.period, self.program
        feeder, node = problem.feeder, self.segments.node
        plan, common = self._plan()
        bands = (plan.p_high - plan.p_low).sum(), (plan.q_high - plan.q_low).sum()
        box = self._enclosure(plan, None, self.start.forecast)
        on_forecast = at_worst = exchange([flow[0] for flow in box[:4]], *bands)
        if problem.errors.uncertain(period):
            swing = self._swings(plan, common)
            box = self._enclosure(plan, swing, self.start.worst)
            at_worst = exchange([flow[0] for flow in widened(box, swing)], *bands)
        p_mw = program.variables(self.size[:1])
        v_min, v_max = feeder.grid.squared_voltage_limits
        rating = np.maximum(feeder.grid.current_limit[node], 1e-12) ** 2
        limits = {
            "voltage_low": v_min[node] - box.v_low,
            "voltage_high": box.v_high - v_max[node],
            "current": box.l_high * (self.segments.single * (rating < 9 * self.size**2) / rating)
            - 1,
            "trim": stack([on_forecast.p_least - p_mw, p_mw - on_forecast.p_most]) - problem.slack,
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
            plan, p_mw, on_forecast, self._cost(plan), ranges, *self._gains(ranges), limits
        )

    def _plan(self) -> tuple[Plan[Affine], Affine]:
        """The bands and shares within the devices' limits, and the share that all plants follow."""
        problem, period, program = self.problem, self.period, self.program
        errors, reach = problem.errors, problem.reach
        at = problem.reference[period]
        moves_p, moves_q = problem.moves[:, period]
        p_low, p_high = (program.variables(reach * moves_p, at.real) for _ in range(2))
        q_low = q_high = program.variables(reach * moves_q, at.imag)
        if problem.trims_q[period]:
            q_high = program.variables(reach * moves_q, at.imag)

        def shares(moves: np.ndarray, width: Floats) -> Affine:
            total = width[period, 0]
            return program.variables(moves * np.minimum(reach / total, 1) if total else 0 * reach)

        plants = problem.shortfall[period] > 0
        plan = Plan(
            p_low,
            p_high,
            q_low,
            q_high,
            rise=shares(moves_p, errors.p.up),
            fall=shares(moves_p, errors.p.down),
            q_rise=shares(moves_q, errors.q.up),
            q_fall=shares(moves_q, errors.q.down),
            cover=shares(moves_p, errors.short_below),
            follow=program.variables(plants * 1.0),
        )
        common = program.variables(np.array([plants.any() * 1.0]))
        rows = [
            *problem.overruns(period, plan),
            p_low - p_high,
            q_low - q_high,
            *(-share for share in plan.answers),
            *(share.sum() - 1.0 for share in plan.answers[:-1]),
            plan.cover.sum() - common,
            (common[np.zeros(len(reach), dtype=int)] - plan.follow) * plants,
            plan.follow - 1.0,
        ]
        program.nonpositive(stack(rows))
        return plan, common

    def _at_segments(self, values: Affine) -> Affine:
        fleets, home = self.problem.fleets, self.segments.home
        place = home[self.problem.feeder.devices.node]
        return (values[fleets.of] * fleets.weight).gathered(place, len(self.size))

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

    def _enclosure(self, plan: Plan[Affine], swing: Swings | None, start: Box) -> Box:
        """The same equations as `enclose`, with the upper current as a cone."""
        program, segments, size, branch = self.program, self.segments, self.size, self.branch
        feeder, shifted = self.problem.feeder, not segments.exact
        r, x, upstream = segments.impedance.real, segments.impedance.imag, segments.upstream
        parent = np.maximum(segments.tree.parent, 0)
        tangent = segments.mean @ self.problem.tangent[self.period]

        def midway(v: Any) -> Any:
            return v * upstream + v[parent] * (1 - upstream)

        v_pcc = feeder.vm_pcc[self.period] ** 2
        flows = [program.variables(size, segments.mean @ flow[0]) for flow in start[:4]]
        v_low, v_high = (
            program.variables(branch, np.where(branch, v[0, segments.node], v_pcc))
            for v in start[4:6]
        )
        wide = widened(flows, swing)
        tangent_plane = least_current(tangent, wide, midway(v_high)) * branch
        at = [np.nan_to_num(part.at(program.start)) for part in (*wide, midway(v_low))]
        largest = np.maximum(at[1], -at[0]), np.maximum(at[3], -at[2])
        current = (largest[0] ** 2 + largest[1] ** 2) / np.maximum(at[4], 1e-3)
        l_low = program.variables(branch * size**2, tangent_plane.at(program.start))
        l_high = program.variables(branch * size**2, branch * current)
        program.zero(l_low - tangent_plane)

        demand = segments.tree.gather(segments.home, feeder.demand[self.period])
        for bounds, supply, base, shunt, series in (
            (flows[:2], (plan.p_high, plan.p_low), demand.real, segments.admittance.real, r),
            (flows[2:], (plan.q_high, plan.q_low), demand.imag, -segments.admittance.imag, x),
        ):
            sides = bounds, supply, ends(shunt, v_low, v_high), ends(series, l_low, l_high)
            for flow, injection, drawn, loss in zip(*sides, strict=True):
                leaving = self._from_children(flow + loss * upstream) + drawn + base
                arriving = flow - loss * (1 - upstream) + self._at_segments(injection)
                program.zero(arriving - leaving, shifted)
        active, reactive = ends(2 * r, *wide[:2]), ends(2 * x, *wide[2:])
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

    def _cost(self, plan: Plan[Affine]) -> Affine:
        """At least the devices' cost at both ends of the trim, and so anywhere between."""
        program, devices = self.program, self.problem.devices
        size, slope = _cost_size(self.problem), devices.cost_slope
        kinked, curved = np.ptp(slope, axis=1) > 0, np.flatnonzero(devices.cost_quadratic)
        new = np.diff(slope, axis=1, prepend=np.inf) != 0
        fleet, piece = np.nonzero(kinked[:, None] & new)
        cost = program.variables(size.sum(keepdims=True))
        for p in (plan.p_low, plan.p_high):
            each = program.variables(size * kinked)
            lines = p[fleet] * slope[fleet, piece] + devices.cost_intercept[fleet, piece]
            # Constants change no choice, and large ones would upset the scaling.
            at_rest = devices.cost_intercept.max(axis=1, initial=-np.inf)
            program.nonpositive(lines - at_rest[fleet] - each[fleet])
            squares = program.variables(np.ones(len(curved)))
            reach = self.problem.reach[curved]
            program.squares_within([p[curved] * (1 / reach)], squares, Affine.of(reach / reach))
            linear = (each + p * (slope[:, 0] * ~kinked)).sum()
            quadratic = (squares * (devices.cost_quadratic[curved] * reach**2)).sum()
            program.nonpositive(linear + quadratic - cost)
        return cost

    def _gains(self, ranges: tuple[Affine, Affine, Affine, Affine]) -> tuple[Affine, Affine]:
        problem, (_, stores) = self.problem, self.problem.linked
        devices, hours = problem.devices, problem.feeder.hours
        least, most = ranges[0][stores], ranges[1][stores]
        low = self.program.variables(hours * problem.reach[stores])
        for slope in devices.slopes:
            self.program.nonpositive(low + most * (hours * slope[self.period, stores]))
        return low, least * (-hours * problem.gain_slope[self.period, stores])


def _cost_size(problem: Problem) -> Floats:
    devices, reach = problem.devices, problem.reach
    per_mw = np.abs(devices.cost_slope).max(axis=1, initial=0) + devices.cost_quadratic * reach
    return reach * np.where(per_mw > 0, per_mw, per_mw.max(initial=0) or 1.0)
