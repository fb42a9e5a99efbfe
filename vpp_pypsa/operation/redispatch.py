"""An operator's best effort in AC, wherever the method's own plan may not be deliverable.

It solves a short series of LPs, each linearised at an AC power flow. Within the devices' limits,
and in order of importance, it keeps the grid's limits, the tolerances, the room that later periods
need, and P on schedule. Among equals it takes the cheapest move from the plan.

A *dispatch* is the devices' injections [p, q] as shares of the feeder's size.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.feeder.taps import regulated_flow
from vpp_pypsa.methods.policy import Aim, Situation

# The price of a miss of each kind, where the dearest device costs 1. The ratios make the order
# strict even where a voltage hardly follows the devices. Each of the grid's limits counts by
# itself, so that one that is out of reach does not excuse the others.
GRID, TOLERANCE, SCHEDULE = 1e6, 1e3, 1.5
ROOM_PENALTY = 100.0
MOVE_PENALTY = 0.1  # above the marginal losses, so that nothing moves just to trim those
MAX_STEPS = 15  # three are usual
ACCURACY = 1e-7  # of the feeder's size: watts, on an MV feeder
SETTLED = 1e-4  # a step that promises less than this share of the penalty is not worth a sweep
SLOPE_STEP = 1e-6  # of the feeder's size: far above the sweep's accuracy, far below any curvature
BATCH = 2**19  # values in one array of power flows, which keeps a large feeder's memory small
MAX_ROWS = 300  # of one LP. Neighbours move alike, so the worst of a large feeder's stand for all
FACETS = 32  # of the polygon inside a kVA limit, which reaches 99.5 % of it


class Redispatch:
    """One period's misses as a function of the dispatch.

    `scheduled` is the exchange P + jQ, and `size` the MVA that serve as the unit of power.
    """

    def __init__(self, now: Situation, aim: Aim, scheduled: complex, size: float) -> None:
        feeder, period = now.feeder, now.period
        self._now, self._size = now, size
        self._low = np.concatenate([now.p_min, now.q_min]) / size
        self._high = np.concatenate([now.p_max, now.q_max]) / size
        self.plan = now.possible(np.clip(aim.plan.real, *aim.room) + 1j * aim.plan.imag)
        self._room = np.clip(aim.room, now.p_min, now.p_max) / size
        self._plan = np.concatenate([self.plan.real, self.plan.imag]) / size
        self._move_cost = self._marginal_costs()
        # Rows on the squared voltages and loadings, and then on [P, Q, −P, −Q] at the PCC.
        limits = feeder.limits(period)
        squared = [limits.vm_max[1:] ** 2, -(limits.vm_min[1:] ** 2), limits.loading**2]
        pcc = np.array([scheduled.real, scheduled.imag, -scheduled.real, -scheduled.imag])
        bounds = np.concatenate(
            [
                np.concatenate([limits.pcc_max, -limits.pcc_min]),
                pcc + np.tile(aim.tolerance, 2),
                pcc + np.tile([0, np.inf], 2),
            ]
        )
        self._pcc_rows = np.flatnonzero(np.isfinite(bounds))
        self._bounds = np.concatenate([*squared, bounds[self._pcc_rows] / size])
        self._prices = np.full(len(self._bounds), GRID)
        self._prices[-len(self._pcc_rows) :] = np.repeat([GRID, TOLERANCE, SCHEDULE], 4)[
            self._pcc_rows
        ]
        self.planned_flow = now.flow(self.plan, aim.flow)

    def plan_holds(self, rounding: float) -> bool:
        """Whether the plan keeps the limits and tolerances, up to `rounding` in their own units."""
        allowed = np.full(len(self._bounds), rounding)
        allowed[-len(self._pcc_rows) :] /= self._size
        holds = self._misses(self.planned_flow) <= np.maximum(allowed, ACCURACY)
        return bool(holds[self._prices > SCHEDULE].all())

    def best(self) -> tuple[Complexes, Flow]:
        """The injections that come nearest to the aim, and their power flow."""
        dispatch, flow = self._plan, self.planned_flow
        if not (self._high > self._low).any():
            return self.plan, flow
        if not flow.converged:
            dispatch, flow = self._restart()
        radius = 1.0
        for _ in range(MAX_STEPS):
            if not flow.converged or (self._misses(flow) <= ACCURACY).all():
                break
            penalty = self._penalty(dispatch, flow)
            trial, gain = self._step(dispatch, flow, radius)
            # A limit that is out of reach must not end the search for what matters less.
            if gain <= SETTLED * abs(penalty - self._penalty(dispatch, flow, GRID)):
                break
            reached = self._flow(trial, flow)
            if self._penalty(trial, reached) < penalty:
                dispatch, flow = trial, reached
                continue
            # Curvature alone may have spoilt a good step; a second one then corrects it.
            if reached.converged:
                corrected, _ = self._step(trial, reached, radius)
                reached = self._flow(corrected, reached)
                if self._penalty(corrected, reached) < penalty:
                    dispatch, flow = corrected, reached
                    continue
            radius = np.abs(trial - dispatch).max() / 4
        return self._now.possible(self._injection(dispatch)), flow

    def _restart(self) -> tuple[Floats, Flow]:
        """Where the plan has no power flow, a dispatch that has one: the least loaded of a few."""
        spread = self._now.possible(self._injection(np.linspace(self._low, self._high, 5)))
        starts = [self._plan, *np.hstack([spread.real, spread.imag]) / self._size]
        tried = [(start, self._flow(start)) for start in starts]
        return min(tried, key=lambda pair: self._penalty(pair[0], pair[1], GRID))

    def _injection(self, dispatch: Floats) -> Complexes:
        p, q = np.split(dispatch * self._size, 2, axis=-1)
        return p + 1j * q

    def _flow(self, dispatch: Floats, near: Flow | None = None) -> Flow:
        return self._now.flow(self._injection(dispatch), near)

    def _marginal_costs(self) -> Floats:
        """The cost of moving each entry of the dispatch up from the plan, and down (2, entries)."""
        devices, planned = self._now.feeder.devices, self.plan.real
        step = 1e-3 * self._size  # past a kink that the plan misses only by rounding
        slopes = devices.cost(planned + np.array([[step], [-step]])) - devices.cost(planned)
        slopes /= np.abs(slopes).max(initial=0.0) or 1.0
        return np.hstack([slopes, np.zeros_like(slopes)]) + MOVE_PENALTY

    def _rows(self, flow: Flow) -> Floats:
        """The left side of every row (..., rows)."""
        pcc, voltage = flow.pcc / self._size, flow.vm_pu[..., 1:] ** 2
        signed = np.stack([pcc.real, pcc.imag, -pcc.real, -pcc.imag], axis=-1)
        return np.concatenate(
            [voltage, -voltage, flow.loading**2, signed[..., self._pcc_rows % 4]], axis=-1
        )

    def _misses(self, flow: Flow) -> Floats:
        if not flow.converged:
            return np.full(len(self._bounds), np.inf)
        return np.maximum(self._rows(flow) - self._bounds, 0)

    def _penalty(self, dispatch: Floats, flow: Flow, only: float | None = None) -> float:
        """The price of all that this dispatch misses and moves, or `only` of one kind of miss."""
        priced = self._prices * self._misses(flow)
        if only is not None:
            return float(priced[self._prices == only].sum())
        p, move = np.split(dispatch, 2)[0], dispatch - self._plan
        return float(
            priced.sum()
            + ROOM_PENALTY * np.abs(p - np.clip(p, *self._room)).sum()
            + (self._move_cost * np.maximum([move, -move], 0)).sum()
        )

    def _slopes(self, dispatch: Floats, flow: Flow, free: Ints) -> Floats:
        """How each row follows each free entry of the dispatch (rows, free)."""
        now, feeder = self._now, self._now.feeder
        nodes, count = feeder.devices.node, len(now.demand)
        # A continuous tap follows a small move. A discrete one must not jump at its band's edge.
        taps = replace(feeder.taps, band=feeder.taps.band + np.array([[-1.0], [1.0]]))
        # Devices at one node move the grid alike.
        places = np.concatenate([nodes, count + nodes])[free]
        _, first, same = np.unique(places, return_index=True, return_inverse=True)
        found = []
        for entries in np.array_split(
            free[first], min(1 + len(first) * count // BATCH, len(first))
        ):
            moved = dispatch + SLOPE_STEP * (entries[:, None] == np.arange(len(dispatch)))
            demand = now.net_demand(self._injection(moved))
            near = flow.tap_pos, flow.voltage
            found.append(self._rows(regulated_flow(feeder.grid, taps, now.vm_pcc, demand, *near)))
        return np.nan_to_num((np.vstack(found) - self._rows(flow)) / SLOPE_STEP)[same].T

    def _ratings(self) -> tuple[sparse.csr_array, Floats]:
        """Rows on the move from the plan for each kVA limit: a polygon with a corner by it."""
        limit = self._now.feeder.devices.s_max / self._size
        reach = np.hypot(*np.split(np.maximum(-self._low, self._high), 2))
        rated = np.flatnonzero(limit < reach).repeat(FACETS)
        row = np.arange(len(rated))
        angle = np.angle(self.plan[rated]) + 2 * np.pi * (row % FACETS + 0.5) / FACETS
        places = np.tile(row, 2), np.concatenate([rated, len(limit) + rated])
        rows = sparse.csr_array(
            (np.concatenate([np.cos(angle), np.sin(angle)]), places), (len(row), len(self._plan))
        )
        return rows, np.maximum(limit[rated] * np.cos(np.pi / FACETS) - rows @ self._plan, 0)

    def _step(self, dispatch: Floats, flow: Flow, radius: float) -> tuple[Floats, float]:
        """The best dispatch within `radius` if the grid were linear, and the penalty it saves."""
        plan, free = self._plan, np.flatnonzero(self._high > self._low)
        slopes, beyond = self._slopes(dispatch, flow, free), self._rows(flow) - self._bounds
        low = (np.maximum(self._low, dispatch - radius) - plan)[free]
        high = (np.minimum(self._high, dispatch + radius) - plan)[free]
        spare = slopes @ (dispatch - plan)[free] - beyond
        rows = np.flatnonzero(np.maximum(slopes * low, slopes * high).sum(axis=1) > spare)
        urgency = np.where(self._prices < GRID, np.inf, beyond)[rows]
        rows = np.sort(rows[np.argsort(-urgency, kind="stable")[:MAX_ROWS]])
        # Each entry moves up within its room, up past it, down within it, and down past it.
        room = np.hstack([self._room, np.array([self._low, self._high])[:, len(plan) // 2 :]])
        below, above = np.abs(room - plan)[:, free]

        def parts(move: Floats) -> Floats:
            up, down = np.maximum([move, -move], 0)
            inside = np.minimum(up, above), np.minimum(down, below)
            return np.concatenate([inside[0], up - inside[0], inside[1], down - inside[1]])

        signs = np.array([1.0, 1.0, -1.0, -1.0])
        cost = np.repeat(self._move_cost[:, free], 2, axis=0) + [[0], [ROOM_PENALTY]] * 2
        cost = np.concatenate([cost.ravel(), self._prices[rows]])
        ends = np.array([parts(low), parts(high)])
        rated, rated_spare = self._ratings()
        moves = sparse.vstack([sparse.csr_array(slopes[rows]), rated[:, free]])
        slacks = -sparse.eye_array(moves.shape[0], len(rows))
        result = milp(
            cost,
            constraints=LinearConstraint(
                sparse.hstack([*(sign * moves for sign in signs), slacks], "csc"),
                ub=np.concatenate([spare[rows], rated_spare]),
            ),
            bounds=Bounds(
                np.concatenate([ends.min(axis=0), np.zeros(len(rows))]),
                np.concatenate([ends.max(axis=0), np.full(len(rows), np.inf)]),
            ),
            options={"presolve": False},
        )
        if result.x is None:
            return dispatch, 0.0
        trial = plan.copy()
        trial[free] += signs @ result.x[: 4 * len(free)].reshape(4, len(free))
        standing = np.concatenate([parts((dispatch - plan)[free]), np.maximum(beyond[rows], 0)])
        return np.clip(trial, self._low, self._high), float(cost @ standing - result.fun)
