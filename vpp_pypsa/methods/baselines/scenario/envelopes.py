"""The Appendix: envelopes that keep the ramps, and the mode of each store in each period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Links
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.costs import cost_rows
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios
from vpp_pypsa.methods.baselines.scenario.relaxation import Relaxation, tolerance_of
from vpp_pypsa.methods.search.curves import price_level
from vpp_pypsa.methods.search.linking import links_of, ramped, stores
from vpp_pypsa.methods.search.period import Settings
from vpp_pypsa.methods.solvers.compiled import Compiled

CHARGE, IDLE, DISCHARGE = -1, 0, 1
XI = 1e-3  # ξ of (A1)
# Width up to an even share of the ramp counts this much more. (A1) alone would close every
# second envelope of an odd number of periods to a point.
EVEN_BONUS = 2.0
WIDTH_VALUE = 0.003  # with prices: what a MW of width is worth, as a share of the price level
MOVING = 1e-4  # of a store's power: less is the solver's rounding
# Of a store's power over a period. An energy envelope may be a point, which no mix of rounded
# vertices would hit; safety rests on the store's own limits, which get no margin.
MARGIN = 1e-3
MIXED_INTEGER_ROUNDS = 8
MIXED_INTEGER = {"mip_rel_gap": 1e-3, "mip_max_nodes": 500}  # counts, so that results repeat


@dataclass(frozen=True, eq=False)
class Envelopes:
    """What each period may do, whatever the other periods do."""

    p_low: Floats  # (periods, devices) MW
    p_high: Floats
    modes: Ints  # (periods, stores)
    links: Links  # the energy envelopes; the ramps need no rows
    mixed_integer: bool = False  # whether the modes took the fallback


def physical(feeder: Feeder) -> Envelopes:
    """The devices' own limits, for a feeder in which nothing ties the periods together."""
    links = replace(links_of(feeder), ramp_up=np.zeros(0), ramp_down=np.zeros(0))
    modes = np.zeros(links.energy_floor.shape, dtype=np.int64)
    return Envelopes(feeder.devices.p_min, feeder.devices.p_max, modes, links)


class Appendix:
    """Problem (A1)-(A5) over the forecast and the chosen corners of every period."""

    def __init__(
        self,
        flows: Sequence[BranchFlow],
        chosen: Sequence[tuple[Scenarios, Ints]],
        settings: Settings,
        pairwise: bool,
    ) -> None:
        flow = flows[0]
        feeder, devices = flow.feeder, flow.feeder.devices
        self._flow, self._settings = flow, settings
        self._units, self._stores = ramped(devices), stores(devices)
        self.model = model = Relaxation(flows, chosen, devices.p_min, devices.p_max)
        self._cones = model.cones() + (model.pairwise() if pairwise else [])
        self._rows = model.linear() + model.limits() + model.exchange()
        self._rows += model.strays(tolerance_of(flow))[1]
        self._reward: Any = 0.0
        # The rows that tie periods together, each as an expression that must not be positive.
        self._ties: list[tuple[str, Any]] = []
        self._periods = len(feeder.snapshots)
        if len(self._units):
            self._add_units(np.array([each.least_available() for each, _ in chosen]))
        if len(self._stores):
            self._add_stores()

    def solve(self) -> Envelopes | None:
        """The envelopes and modes, or None if there are none."""
        if not self._solve_with([]):
            return None
        if not len(self._stores):
            return self._envelopes(np.zeros((self._periods, 0), dtype=np.int64), False)
        charges, discharges = self._moving()
        if not (charges & discharges).any():
            modes = DISCHARGE * discharges + CHARGE * charges
            if self._solve_with(self._held_to(modes)):
                return self._envelopes(modes, False)
        return self._mixed_integer()

    def constraints(self) -> list[Any]:
        """All that the day must keep, but for (15)."""
        return self._rows + self._cones + [tie <= 0 for _, tie in self._ties]

    def misses(self) -> dict[str, Floats] | None:
        """The least MW by which "ramp" rows, and MWh by which "energy" rows, must be missed."""
        slacks = [(kind, cp.Variable(tie.shape, nonneg=True)) for kind, tie in self._ties]
        rows = [tie <= slack for (_, tie), (_, slack) in zip(self._ties, slacks, strict=True)]
        total = cp.hstack([cp.sum(slack) for _, slack in slacks])
        program = Compiled(total, 0, self._rows + self._cones + rows, self._settings.solver)
        if not program.solve(np.ones(total.size)):
            return None
        size, hours = self._flow.size, self._flow.feeder.hours
        misses: dict[str, Floats] = {}
        for kind, slack in slacks:
            missed = np.zeros((self._periods, slack.shape[1]))
            missed[-slack.shape[0] :] = slack.value * size * (hours if kind == "energy" else 1)
            misses[kind] = misses.get(kind, 0) + missed
        return misses

    def _add_units(self, least_available: Floats) -> None:
        """(6) and (28)-(30)."""
        devices, size, units = self._flow.feeder.devices, self._flow.size, self._units
        shape = self._periods, len(units)
        self._low, self._high = low, high = cp.Variable(shape), cp.Variable(shape)
        floor = np.minimum(devices.p_min[:, units], least_available[:, units]) / size
        ceiling = devices.p_max[:, units] / size
        span = ceiling.max(axis=0) - floor.min(axis=0)
        up, down = (np.minimum(r[units] / size, span) for r in (devices.ramp_up, devices.ramp_down))
        p, period = self.model.dispatch(units), self.model.period
        self._rows += [low[period] <= p, p <= high[period], low >= floor, high <= ceiling]
        self._rows.append(low <= np.minimum(least_available[:, units] / size, ceiling))
        later = np.ones((self._periods - 1, 1))
        self._ties.append(("ramp", high[1:] - low[:-1] - later * up))
        self._ties.append(("ramp", high[:-1] - low[1:] - later * down))
        self._reward_width(high - low, (up + down) / 2, span)

    def _add_stores(self) -> None:
        """(11)-(14), (17), (31), (A4) and (A5), with energy in units of size × hours."""
        feeder, size, kept = self._flow.feeder, self._flow.size, self._stores
        devices, model, links = feeder.devices, self.model, links_of(feeder)
        self._most = np.maximum([-devices.p_min[:, kept], devices.p_max[:, kept]], 0) / size
        self._power = np.maximum(self._most.max(axis=(0, 1)), 1e-9)
        rates = devices.efficiency_store[0, kept], 1 / devices.efficiency_dispatch[kept]
        shape, period = (self._periods, len(kept)), model.period
        self._charge, self._discharge = charge, discharge = [
            cp.Variable((len(period), len(kept)), nonneg=True) for _ in range(2)
        ]
        gain = charge @ np.diag(rates[0]) - discharge @ np.diag(rates[1])
        least, most, low, high = (cp.Variable(shape) for _ in range(4))
        self._empty, self._full = low, high
        before = np.eye(self._periods, k=-1)
        self._rows += [
            model.dispatch(kept) == discharge - charge,
            charge <= self._most[0][period],
            discharge <= self._most[1][period],
            (least - before @ least)[period] <= gain,
            gain <= (most - before @ most)[period],
            low <= least,
            most <= high,
            high - before @ low <= self._most[0] * rates[0],
            before @ high - low <= self._most[1] * rates[1],
        ]
        unit = size * feeder.hours
        self._ties.append(("energy", links.energy_floor / unit - low))
        self._ties.append(("energy", high - links.energy_ceiling / unit))
        capacity = (devices.energy_max - devices.energy_min)[0, kept] / unit
        even = (self._most.max(axis=1) * rates).sum(axis=0) / 2
        self._reward_width(high - low, even, np.maximum(capacity, self._power))
        worth = XI / self._power if self._settings.prices is None else np.full(len(kept), XI)
        self._reward -= cp.sum((charge + discharge) @ worth)

    def _reward_width(self, width: Any, even: Floats, span: Floats) -> None:
        within = cp.Variable(width.shape)
        self._rows += [within <= width, within <= np.tile(even, (self._periods, 1))]
        priced = self._settings.prices is not None
        worth = np.full(len(span), WIDTH_VALUE) if priced else 1 / np.maximum(span, 1e-9)
        self._reward += cp.sum((width + EVEN_BONUS * within) @ worth)

    def _objective(self, devices: Devices) -> tuple[Any, list[Any]]:
        """What to minimise: minus (A1), and with prices the forecast's bill."""
        feeder, model, prices = self._flow.feeder, self.model, self._settings.prices
        rows = self._rows + [tie <= 0 for _, tie in self._ties]
        if prices is None:
            return -self._reward / self._periods, rows
        level = price_level(feeder, prices)
        p = model.dispatch(np.arange(len(devices)))[model.forecast]
        cost, more = cost_rows(devices, p, self._flow.size, level)
        bill = cp.sum(cost) + model.pcc[model.forecast, 0] @ (prices.mean(axis=0) / level)
        return bill - self._reward, rows + more

    def _solve_with(self, more: list[Any]) -> bool:
        objective, rows = self._objective(self._flow.feeder.devices)
        program = Compiled(
            cp.hstack([objective]), 0, rows + self._cones + more, self._settings.solver
        )
        return program.solve(np.ones(1))

    def _moving(self) -> Any:
        """Whether each store charges, and whether it discharges, in any scenario of each period."""
        power = np.array([self._charge.value, self._discharge.value])
        return np.maximum.reduceat(power, self.model.forecast, axis=1) > MOVING * self._power

    def _held_to(self, modes: Ints) -> list[Any]:
        """(20)-(21)."""
        modes = modes[self.model.period]
        barred = (self._charge, modes != CHARGE), (self._discharge, modes != DISCHARGE)
        return [power[mask] == 0 for power, mask in barred if mask.any()]

    def _mixed_integer(self) -> Envelopes | None:
        """The fallback with a binary for (15), by outer approximation.

        HiGHS picks modes under tangents of the cones, and the cone program then tries them. Where
        they fail, the next round has tangents at the point that misled it.
        """
        model = self.model
        charging = cp.Variable((self._periods, len(self._stores)), boolean=True)
        objective, rows = self._objective(_piecewise(self._flow.feeder.devices))
        rows += [
            self._charge <= cp.multiply(self._most[0], charging)[model.period],
            self._discharge <= cp.multiply(self._most[1], 1 - charging)[model.period],
        ]
        states = [model.solution()[0]]
        for _ in range(MIXED_INTEGER_ROUNDS):
            problem = cp.Problem(cp.Minimize(objective), rows + model.tangents(states))
            data, chain, inverse = problem.get_problem_data(cp.HIGHS)
            raw = chain.solve_via_data(problem, data, False, False, dict(MIXED_INTEGER))
            solution = chain.invert(raw, inverse)
            if solution.status not in cp.settings.SOLUTION_PRESENT:
                return None
            states.append(solution.primal_vars[model.x.id][:, : 4 * self._flow.nodes])
            modes = np.where(solution.primal_vars[charging.id] > 0.5, CHARGE, DISCHARGE)
            if self._solve_with(self._held_to(modes)):
                return self._envelopes(modes, True)
        return None

    def _envelopes(self, modes: Ints, mixed_integer: bool) -> Envelopes:
        feeder, size = self._flow.feeder, self._flow.size
        devices, units, kept = feeder.devices, self._units, self._stores
        low, high, links = devices.p_min.copy(), devices.p_max.copy(), physical(feeder).links
        if len(units):
            high[:, units] = np.clip(self._high.value * size, low[:, units], high[:, units])
            low[:, units] = np.clip(self._low.value * size, low[:, units], high[:, units])
        if len(kept):
            ends = low[:, kept], high[:, kept]
            low[:, kept] = np.clip(np.where(modes == CHARGE, -np.inf, 0), *ends)
            high[:, kept] = np.clip(np.where(modes == DISCHARGE, np.inf, 0), *ends)
            margin, unit = MARGIN * self._power, size * feeder.hours
            links = replace(
                links,
                energy_floor=np.maximum(links.energy_floor, (self._empty.value - margin) * unit),
                energy_ceiling=np.minimum(links.energy_ceiling, (self._full.value + margin) * unit),
            )
        return Envelopes(low, high, modes, links, mixed_integer)


def _piecewise(devices: Devices) -> Devices:
    """The devices with each quadratic cost replaced by its tangents at nine points."""
    if not devices.cost_quadratic.any():
        return devices
    at = np.linspace(devices.p_min.min(axis=0), devices.p_max.max(axis=0), 9).T[:, None, :]
    curvature = devices.cost_quadratic[:, None, None]
    slope = devices.cost_slope[:, :, None] + 2 * curvature * at
    intercept = devices.cost_intercept[:, :, None] - curvature * at**2
    return replace(
        devices,
        cost_quadratic=np.zeros(len(devices)),
        cost_slope=slope.reshape(len(devices), -1),
        cost_intercept=intercept.reshape(len(devices), -1),
    )
