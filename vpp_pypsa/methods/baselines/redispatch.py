"""An operator's best effort in AC, for the methods whose own plan may not be deliverable.

It solves a short series of LPs, each linearised at an AC power flow. In order of importance it
keeps the grid's limits, the tolerances, the room that later periods need, and P on schedule.
Among equals it takes the cheapest move from the plan.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.policy import Situation

# The price of a miss of each kind, where the dearest device costs 1. The ratios make the order
# strict even where a voltage hardly follows the devices.
GRID, TOLERANCE_P, TOLERANCE_Q, SCHEDULE = range(4)
PENALTY = np.array([1e6, 1e3, 1e3, 1.5])
ROOM_PENALTY = 100.0
MOVE_PENALTY = 0.1  # above the marginal losses, so that nothing moves just to trim those
MAX_STEPS = 15  # three are usual
ACCURACY = 1e-7  # of the feeder's size: watts, on an MV feeder
SETTLED = 1e-4  # a step that promises less than this share of the penalty is not worth a sweep


@dataclass(frozen=True, eq=False)
class Aim:
    """What a method wants of one period, in MW and Mvar."""

    plan: Complexes  # (devices,) injections
    room: tuple[Floats, Floats]  # (devices,) the P that leaves the later plans intact
    pcc: Floats  # (2,) the scheduled P and Q
    tolerance: Floats  # (2,) inf for what was not promised


class Redispatch:
    """One period's misses as a function of the dispatch."""

    def __init__(self, flow: BranchFlow, now: Situation, aim: Aim) -> None:
        feeder, size, period = flow.feeder, flow.size, now.period
        devices = feeder.devices
        self._flow, self._now = flow, now
        self._low = np.concatenate([now.p_min, devices.q_min[period]]) / size
        self._high = np.concatenate([now.p_max, devices.q_max[period]]) / size
        self._room = np.clip(aim.room, now.p_min, now.p_max) / size
        plan = np.concatenate([np.clip(aim.plan.real / size, *self._room), aim.plan.imag / size])
        self._plan = np.clip(plan, self._low, self._high)
        self._move_cost = self._marginal_costs()
        # Rows on [P, Q, −P, −Q] at the PCC, after those of the grid.
        scheduled = np.concatenate([aim.pcc, -aim.pcc])
        bounds = np.concatenate(
            [
                np.concatenate([feeder.pcc_max[period], -feeder.pcc_min[period]]),
                scheduled + np.tile(aim.tolerance, 2),
                scheduled + np.tile([0, np.inf], 2),
            ]
        )
        kinds = np.array([GRID] * 4 + [TOLERANCE_P, TOLERANCE_Q] * 2 + [SCHEDULE] * 4)
        self._pcc_rows = np.flatnonzero(np.isfinite(bounds))
        self._bounds = np.concatenate([flow.bounds, bounds[self._pcc_rows] / size])
        self._kinds = np.concatenate([np.full(len(flow.bounds), GRID), kinds[self._pcc_rows]])
        self._state = flow.sweep(period, flow.net_demand(now.demand, self._plan))

    def plan_holds(self) -> bool:
        """Whether the plan as it is keeps the limits and the tolerances."""
        return bool((self._misses(self._state)[:SCHEDULE] <= ACCURACY).all())

    def plan(self) -> Complexes:
        """The plan, cut to what the devices can do now."""
        return self._injection(self._plan)

    def best(self) -> Complexes:
        """The injections that come nearest to the aim."""
        flow, now = self._flow, self._now
        dispatch, state = self._plan, self._state
        if not len(dispatch):
            return self.plan()
        if np.isnan(state).any():
            dispatch, state = self._restart()
        radius = 1.0
        for _ in range(MAX_STEPS):
            misses = self._misses(state)
            if np.isnan(misses).any() or (misses <= ACCURACY).all():
                break
            penalty = self._penalty(dispatch, state)
            trial, promised = self._step(dispatch, state, radius)
            if penalty - promised <= SETTLED * abs(penalty):
                break
            reached = flow.sweep(now.period, flow.net_demand(now.demand, trial), start=state)
            if self._penalty(trial, reached) < penalty:
                dispatch, state = trial, reached
                continue
            # Curvature alone may have spoilt a good step; a second one then mends it.
            if not np.isnan(reached).any():
                mended, _ = self._step(trial, reached, radius)
                reached = flow.sweep(now.period, flow.net_demand(now.demand, mended), start=reached)
                if self._penalty(mended, reached) < penalty:
                    dispatch, state = mended, reached
                    continue
            radius = np.abs(trial - dispatch).max() / 4
        return self._injection(dispatch)

    def _restart(self) -> tuple[Floats, Floats]:
        """Where the plan has no power flow, a dispatch that has one: the least loaded of a few."""
        flow, now = self._flow, self._now
        starts = np.linspace(self._low, self._high, 5)
        states = flow.sweep(now.period, flow.net_demand(now.demand, starts))
        best = np.argmin(np.nan_to_num(flow.beyond(states).max(axis=1), nan=np.inf))
        return (self._plan if np.isnan(states[best]).any() else starts[best]), states[best]

    def _injection(self, dispatch: Floats) -> Complexes:
        p, q = np.split(dispatch * self._flow.size, 2)
        return p + 1j * q

    def _marginal_costs(self) -> Floats:
        """The cost of moving each entry of the dispatch up from the plan, and down (2, entries)."""
        devices, size = self._flow.feeder.devices, self._flow.size
        planned = np.split(self._plan, 2)[0] * size
        step = 1e-3 * size  # past a kink that the plan misses only by rounding
        slopes = devices.cost(planned + np.array([[step], [-step]])) - devices.cost(planned)
        slopes /= np.abs(slopes).max(initial=0.0) or 1.0
        return np.hstack([slopes, np.zeros_like(slopes)]) + MOVE_PENALTY

    def _rows(self, state: Floats) -> Floats:
        """The left side of every row, which is linear in the state."""
        pcc = state[..., self._flow.pcc]
        signed = np.concatenate([pcc, -pcc], axis=-1)[..., self._pcc_rows % 4]
        return np.concatenate([(self._flow.limits @ state.T).T, signed], axis=-1)

    def _misses(self, state: Floats) -> Floats:
        """The worst miss of each kind."""
        if np.isnan(state).any():
            return np.full(len(PENALTY), np.nan)
        worst = np.zeros(len(PENALTY))
        np.maximum.at(worst, self._kinds, self._rows(state) - self._bounds)
        return worst

    def _penalty(self, dispatch: Floats, state: Floats) -> float:
        p, move = np.split(dispatch, 2)[0], dispatch - self._plan
        return float(
            PENALTY @ self._misses(state)
            + ROOM_PENALTY * np.abs(p - np.clip(p, *self._room)).sum()
            + (self._move_cost * np.maximum([move, -move], 0)).sum()
        )

    def _step(self, dispatch: Floats, state: Floats, radius: float) -> tuple[Floats, float]:
        """The best dispatch within `radius` if the grid were linear, and its penalty."""
        flow, now, plan = self._flow, self._now, self._plan
        free = np.flatnonzero(self._high > self._low)
        moves = flow.net_demand(np.zeros(flow.nodes, complex), np.eye(len(plan))[free])
        demand = flow.net_demand(now.demand, dispatch)
        slopes = self._rows(flow.slopes(now.period, demand, state, moves)).T
        low = (np.maximum(self._low, dispatch - radius) - plan)[free]
        high = (np.minimum(self._high, dispatch + radius) - plan)[free]
        spare = self._bounds - self._rows(state) + slopes @ (dispatch - plan)[free]
        rows = np.flatnonzero(np.maximum(slopes * low, slopes * high).sum(axis=1) > spare)
        # Each entry moves up within its room, up past it, down within it, and down past it.
        room = np.hstack([self._room, np.array([self._low, self._high])[:, len(plan) // 2 :]])
        below, above = np.abs(room - plan)[:, free]

        def parts(move: Floats) -> Floats:
            up, down = np.maximum([move, -move], 0)
            inside = np.minimum(up, above), np.minimum(down, below)
            return np.array([inside[0], up - inside[0], inside[1], down - inside[1]])

        signs = np.array([1.0, 1.0, -1.0, -1.0])
        cost = np.repeat(self._move_cost[:, free], 2, axis=0) + [[0], [ROOM_PENALTY]] * 2
        ends = np.array([parts(low), parts(high)]).reshape(2, -1)
        matrix = np.hstack([np.kron(signs, slopes[rows]), -np.eye(len(PENALTY))[self._kinds[rows]]])
        result = milp(
            np.concatenate([cost.ravel(), PENALTY]),
            constraints=LinearConstraint(sparse.csc_array(matrix), ub=spare[rows]),
            bounds=Bounds(
                np.concatenate([ends.min(axis=0), np.zeros(len(PENALTY))]),
                np.concatenate([ends.max(axis=0), np.full(len(PENALTY), np.inf)]),
            ),
            options={"presolve": False},
        )
        if result.x is None:
            return dispatch, np.inf
        trial = plan.copy()
        trial[free] += signs @ result.x[: -len(PENALTY)].reshape(4, len(free))
        return np.clip(trial, self._low, self._high), float(result.fun)


def awarded(bid: Bid, weights: Floats) -> tuple[Floats, Floats]:
    """Each period's scheduled P and Q (periods, 2), and its mix of the private plans."""
    assert bid.private is not None
    offer = bid.offer
    mix = sparse.csr_array((weights, (offer.period, np.arange(len(offer)))))
    return mix @ np.column_stack([offer.p_mw, offer.q_mvar]), mix @ bid.private.plans
