"""One period of the cone program (36)-(37): the forecast and its corners, around one exchange."""

from typing import Any

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Vertices
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.costs import cost_rows
from vpp_pypsa.methods.baselines.scenario.complete import Solved, complete
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios
from vpp_pypsa.methods.baselines.scenario.envelopes import CHARGE, Envelopes
from vpp_pypsa.methods.baselines.scenario.relaxation import Relaxation, tolerance_of
from vpp_pypsa.methods.search.curves import price_level
from vpp_pypsa.methods.search.linking import stores
from vpp_pypsa.methods.search.period import Found, Objective
from vpp_pypsa.methods.solvers.compiled import RESIDUAL, Compiled

# The paper gives a corner no objective, so a solver would fill it with false losses that nothing
# needs. These weights break such ties. The largest weight of an objective is 1.
TIE_LOSSES = 1e-3
TIE_STRAY = 3e-4  # below the losses, or false losses would be used to stay on schedule
TIE_SPREAD = 7e-4  # between the two, since a store that balances errors uses up its energy range
TIE_MOVE = 1e-4  # above the marginal losses, so that a corner keeps near the forecast's dispatch
TIE_COST = 1e-4
# Without a tolerance, a corner strays further than its errors would take it only if it must.
TIE_FURTHER = 3e-3
LOSS_SHARE = 0.15  # of an error: what its marginal losses may add at the PCC
REPORTED = 3  # a plan begins with the relaxation gap, and how far P and Q stray


class ScenarioPeriod:
    """The plan of a vertex is its dispatch in every scenario, padded with zeros to `width`."""

    def __init__(
        self,
        flows: list[BranchFlow],
        scenarios: Scenarios,
        envelopes: Envelopes,
        width: int,
        pairwise: bool,
        solver: str | None,
    ) -> None:
        self._flows, flow = flows, flows[scenarios.period]
        feeder, period = flow.feeder, scenarios.period
        devices = feeder.devices
        self._flow, self._scenarios, self._envelopes = flow, scenarios, envelopes
        self._width, self._pairwise, self._solver = width, pairwise, solver
        self._price = price_level(feeder, None)
        self._stores = kept = stores(devices)
        # In a fixed mode the energy gained is linear in the injection: (23)-(25).
        rates = devices.efficiency_store[0, kept], 1 / devices.efficiency_dispatch[kept]
        self._rate = -np.where(envelopes.modes[period] == CHARGE, *rates)
        everything = np.arange(len(scenarios))
        bounds = scenarios.bounds(everything, envelopes.p_low[period], envelopes.p_high[period])
        self._bounds = np.array(bounds) / flow.size
        change = scenarios.demand(everything).sum(axis=1) - feeder.demand[period].sum()
        passed = np.abs([change.real, change.imag]).max(axis=1)
        passed = np.maximum(passed, [np.abs(scenarios.errors.sum(axis=1)).max(), 0])
        self._usual = (passed + LOSS_SHARE * np.hypot(*passed)) / flow.size
        self.rows = everything if pairwise else scenarios.extremes
        self._compile()

    def solve(self, objective: Objective) -> Found | None:
        """The best vertex over all corners, or None if the solver finds none."""
        hours = self._flow.feeder.hours
        first = [objective.p_mw, objective.q_mvar, objective.cost_per_h * self._price]
        weights = np.concatenate([first, objective.gain_low * hours, objective.gain_high * hours])
        weights /= np.abs(weights).max() or 1.0
        weights[2] = max(weights[2], TIE_COST)
        while self._program.solve(weights):
            solved = Solved(self.rows, *self._model.solution())
            if len(self.rows) == len(self._scenarios):
                return self._vertex([solved])
            others, misses = self._others(solved)
            if misses.max() <= RESIDUAL:
                return self._vertex([solved, others])
            self.rows = np.union1d(self.rows, others.rows[misses.argmax()])
            self._compile()
        return None

    def _compile(self) -> None:
        flow, envelopes, devices = self._flow, self._envelopes, self._flow.feeder.devices
        chosen = [(self._scenarios, self.rows)]
        self._model = model = Relaxation(self._flows, chosen, envelopes.p_low, envelopes.p_high)
        stray, rows = model.strays(tolerance_of(flow))
        rows += model.linear() + model.cones() + model.limits() + model.exchange()
        rows += model.pairwise() if self._pairwise else []
        losses = model.losses()
        # False losses on the forecast would move the exchange for all corners at once.
        ties = TIE_LOSSES * (cp.sum(losses) + len(model.corner) / 3 * losses[0])
        ties += TIE_STRAY * cp.sum(stray)
        for side in np.flatnonzero(np.isinf(tolerance_of(flow))):
            ties += TIE_FURTHER * cp.sum(cp.pos(stray[:, side] - self._usual[side]))
        outputs: list[Any] = [model.pcc[0], np.zeros(1)]
        if len(devices):
            p = model.dispatch(np.arange(len(devices)))
            outputs[1], more = cost_rows(devices, p[:1], flow.size, self._price)
            rows += more
        free = np.flatnonzero((model.high > model.low).any(axis=0))
        if len(free) and len(model.corner):
            dispatch = model.dispatch(free)
            ties += TIE_MOVE * cp.sum(cp.abs(dispatch[model.corner] - dispatch[model.own_forecast]))
        if len(self._stores):
            gain = p[:, self._stores] @ np.diag(self._rate)
            low, high = cp.Variable(len(self._stores)), cp.Variable(len(self._stores))
            each = np.ones((len(self.rows), 1))
            rows += [each @ low[None, :] <= gain, gain <= each @ high[None, :]]
            outputs += [low, high]
            ties += TIE_SPREAD * cp.sum(high - low)
        self._program = Compiled(cp.hstack(outputs), ties, rows, self._solver)

    def _others(self, solved: Solved) -> tuple[Solved, Floats]:
        flow, period, kept = self._flow, self._scenarios.period, self._stores
        low, high = self._bounds.copy()
        low[:, kept] = solved.dispatch[:, kept].min(axis=0)
        high[:, kept] = solved.dispatch[:, kept].max(axis=0)
        exchange, tolerance = solved.state[0, flow.pcc], tolerance_of(flow) / flow.size
        strayed = np.abs(solved.state[:, flow.pcc] - exchange).max(axis=0)
        tolerance = np.where(np.isinf(tolerance), np.maximum(strayed, self._usual), tolerance)
        pcc = (
            np.maximum(exchange - tolerance, flow.feeder.limits(period).pcc_min / flow.size),
            np.minimum(exchange + tolerance, flow.feeder.limits(period).pcc_max / flow.size),
        )
        return complete(flow, self._scenarios, solved, (low, high), pcc)

    def _vertex(self, parts: list[Solved]) -> Found:
        flow, feeder = self._flow, self._flow.feeder
        order: Ints = np.argsort(np.concatenate([part.rows for part in parts]))
        state = np.vstack([part.state for part in parts])[order]
        dispatch = np.vstack([part.dispatch for part in parts])[order] * flow.size
        pcc = state[:, flow.pcc] * flow.size
        gain = dispatch[:, self._stores] * self._rate * feeder.hours
        gap = (np.maximum(flow.gap(state), 0) @ np.abs(flow.impedance)).max() * flow.size
        vertex = Vertices(
            period=np.array([self._scenarios.period]),
            p_mw=pcc[:1, 0],
            q_mvar=pcc[:1, 1],
            cost_per_h=feeder.devices.cost(dispatch[:1, : len(feeder.devices)]).sum(axis=1),
            range_low=np.zeros((1, 0)),
            range_high=np.zeros((1, 0)),
            gain_low=gain.min(axis=0, keepdims=True),
            gain_high=gain.max(axis=0, keepdims=True),
        )
        plan = np.concatenate([[gap], np.abs(pcc - pcc[0]).max(axis=0), dispatch.ravel()])
        return Found(vertex, np.pad(plan, (0, REPORTED + self._width - len(plan)))[None])
