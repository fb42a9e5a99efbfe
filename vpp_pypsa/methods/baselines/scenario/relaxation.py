"""The relaxed branch flow model (1)-(10), for many scenarios side by side."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios

FIXED = 1e-8  # bounds this close, as a share of the feeder's size, are one value
FAR = 100.0  # times the feeder's size: past any flow, false losses included


class Relaxation:
    """One row of variables [state, dispatch] for each chosen scenario of some periods.

    `flows` has each period's equations, and a run of periods that share theirs is one block.
    `chosen` pairs a period's scenarios with the rows to use, of which the first is the forecast.
    `p_low` and `p_high` (periods, devices) bound the devices in MW.
    """

    def __init__(
        self,
        flows: Sequence[BranchFlow],
        chosen: Sequence[tuple[Scenarios, Ints]],
        p_low: Floats,
        p_high: Floats,
    ) -> None:
        self.flow = flow = flows[chosen[0][0].period]
        counts = [len(rows) for _, rows in chosen]
        self.period = np.repeat([each.period for each, _ in chosen], counts)
        self.forecast = np.cumsum([0, *counts[:-1]])  # the row of each period's forecast
        self._blocks: list[tuple[BranchFlow, slice]] = []
        for own, run in groupby(range(sum(counts)), lambda row: flows[self.period[row]]):
            rows_of_run = list(run)
            self._blocks.append((own, slice(rows_of_run[0], rows_of_run[-1] + 1)))
        self._impedance = np.array([flows[period].impedance for period in self.period])
        self.corner = np.setdiff1d(np.arange(sum(counts)), self.forecast)
        self.own_forecast = np.repeat(self.forecast, counts)[self.corner]
        self._demand = np.vstack([each.demand(rows) for each, rows in chosen]) / flow.size
        bounds = [
            each.bounds(rows, p_low[each.period], p_high[each.period]) for each, rows in chosen
        ]
        self.low, self.high = np.concatenate(bounds, axis=1) / flow.size
        self._first = 4 * flow.nodes
        self.x = cp.Variable((sum(counts), self._first + self.low.shape[1]))
        self.state = self.x[:, : self._first]
        self.pcc = self.x[:, flow.pcc]

    def dispatch(self, entries: Ints) -> Any:
        """These entries of [p, q] in every scenario."""
        return self.x[:, self._first + entries]

    def solution(self) -> tuple[Floats, Floats]:
        """The solved states and dispatches."""
        state, dispatch = np.split(self.x.value, [self._first], axis=1)
        return state, np.clip(dispatch, self.low, self.high)

    def linear(self) -> list[Any]:
        """The balances (1)-(2), the voltage drops (3) and the devices' limits."""
        flow, nodes = self.flow, self.flow.nodes
        source = np.zeros((len(self.period), nodes + 1))
        source[:, 0] = flow.feeder.vm_pcc[self.period] ** 2
        known = np.hstack([self._demand.real, self._demand.imag, source])
        rows = [self.x[at] @ _equations(own).T == known[at] for own, at in self._blocks]
        fixed = self.high - self.low <= FIXED
        if fixed.any():
            rows.append(self.x[:, self._first :][fixed] == self.low[fixed])
        if not fixed.all():
            free = self.x[:, self._first :][~fixed]
            rows += [free >= self.low[~fixed], free <= self.high[~fixed]]
        for own, at in self._blocks:
            if len(own.unrated):  # in place of (4), so that false losses stay finite
                rows.append(self.x[at][:, 3 * nodes + own.unrated] <= own.highest_l)
        return rows

    def cones(self) -> list[Any]:
        """(5): l v ≥ P² + Q²."""
        if self.flow.nodes == 1:
            return []
        p, q, voltage, current = self._branches()
        return [_rotated(current, voltage, p, q)]

    def tangents(self, states: Sequence[Floats]) -> list[Any]:
        """The planes that touch (5) at these states: what a linear solver can take of it."""
        if self.flow.nodes == 1:
            return []
        p, q, voltage, current = self._branches()
        rows = [current >= 0]
        for state in states:
            at_p, at_q, at_v, _ = (part[:, 1:] for part in np.split(state, 4, axis=1))
            a, b = at_p / at_v, at_q / at_v
            plane = cp.multiply(2 * a, p) + cp.multiply(2 * b, q)
            rows.append(current >= plane - cp.multiply(a**2 + b**2, voltage))
        return rows

    def pairwise(self) -> list[Any]:
        """(26)-(27) for every two corners of a period, at the sending end as in the paper."""
        period = self.period[self.corner]
        pairs = (period[:, None] == period) & ~np.eye(len(period), dtype=bool)
        one, other = (self.corner[each] for each in np.nonzero(pairs))
        if not len(one) or self.flow.nodes == 1:
            return []
        p, q, _, current = self._branches()
        z = self._impedance[:, 1:]
        voltage = self.x[:, 2 * self.flow.nodes + self.flow.tree.parent[1:]]
        sent = p + cp.multiply(current, z.real), q + cp.multiply(current, z.imag)
        return [_rotated(current[other], voltage[one], each[one], each[other]) for each in sent]

    def limits(self, slack: Any = 0.0) -> list[Any]:
        """The voltage limits (8) and the ratings, each eased by its `slack`."""
        return [
            self.state[at] @ own.limits.T <= np.tile(own.bounds, (at.stop - at.start, 1)) + slack
            for own, at in self._blocks
            if len(own.bounds)
        ]

    def exchange(self, slack: Any = None) -> list[Any]:
        """The external grid's own limits, each eased by its `slack` (scenarios, 4) if given."""
        limits = self.flow.feeder.limits()
        bounds = np.hstack([limits.pcc_max, -limits.pcc_min])[self.period] / self.flow.size
        binds = bounds < FAR
        signed = cp.hstack([self.pcc, -self.pcc])
        signed = signed if slack is None else signed - slack
        return [signed[binds] <= bounds[binds]] if binds.any() else []

    def strays(self, tolerance: Floats) -> tuple[Any, list[Any]]:
        """How far each corner's P and Q are from the forecast's, held to (9)-(10)."""
        if not len(self.corner):
            return cp.Constant(np.zeros((1, 2))), []
        change = self.pcc[self.corner] - self.pcc[self.own_forecast]
        stray = cp.Variable(change.shape)
        rows = [change <= stray, -change <= stray]
        limit = np.minimum(tolerance / self.flow.size, FAR)
        for column in range(2):
            if limit[column] > FIXED:
                rows.append(stray[:, column] <= limit[column])
            else:
                rows += [change[:, column] == 0, stray[:, column] <= 1]
        return stray, rows

    def losses(self) -> Any:
        """Σ |z| l in each scenario of one period."""
        return self.x[:, 3 * self.flow.nodes : self._first] @ np.abs(self.flow.impedance)

    def _branches(self) -> list[Any]:
        nodes = self.flow.nodes
        return [self.x[:, block * nodes + 1 : (block + 1) * nodes] for block in range(4)]


def tolerance_of(flow: BranchFlow) -> Floats:
    """The thresholds of (9)-(10), infinite where they are left out."""
    given = flow.feeder.tolerance_mw, flow.feeder.tolerance_mvar
    return np.array([np.inf if each is None else each for each in given])


def _rotated(first: Any, second: Any, *parts: Any) -> Any:
    """first × second ≥ the sum of the parts' squares, entry by entry."""
    sides = [2 * part for part in parts] + [first - second]
    return cp.SOC(cp.vec(first + second, "F"), cp.vstack([cp.vec(each, "F") for each in sides]))


def _equations(flow: BranchFlow) -> sparse.csr_array:
    """The rows of P, Q and v at each node, and l = 0 at the PCC, on [state, dispatch]."""
    nodes, at = flow.nodes, flow.feeder.devices.node
    z, y, diagonal = flow.impedance, flow.admittance, sparse.diags_array
    inner = np.arange(1, nodes)
    children = sparse.csr_array((np.ones(nodes - 1), (flow.tree.parent[1:], inner)), (nodes, nodes))
    supply = sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), (nodes, len(at)))
    net = sparse.eye_array(nodes) - children
    return sparse.block_array(
        [
            [net, None, diagonal(-y.real), -children @ diagonal(z.real), supply, None],
            [None, net, diagonal(y.imag), -children @ diagonal(z.imag), None, supply],
            [diagonal(2 * z.real), diagonal(2 * z.imag), net.T, diagonal(abs(z) ** 2), None, None],
            [None, None, None, sparse.eye_array(1, nodes), None, None],
        ],
        format="csr",
    )
