"""A solution for each corner that the cone program left out, found without a solver.

Few corners bind, so the cone program holds only those that have proved to. Each other corner gets
a dispatch between those of the solved ones, mended by small Newton steps until a sweep shows that
it keeps every row of (37). The vertex is then optimal for the program with all corners too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.methods.branchflow import BranchFlow
from vpp_pypsa.methods.compiled import RESIDUAL
from vpp_pypsa.methods.scenario.corners import Scenarios

MAX_STEPS = 8
FALSE_LOSS = 1e-5  # of the feeder's size: a branch with less is exact, up to the solver's rounding


@dataclass(frozen=True, eq=False)
class Solved:
    """States and dispatches for some scenarios, in units of the feeder's size."""

    rows: Ints
    state: Floats
    dispatch: Floats


def complete(
    flow: BranchFlow,
    scenarios: Scenarios,
    solved: Solved,
    bounds: tuple[Floats, Floats],
    pcc: tuple[Floats, Floats],
) -> tuple[Solved, Floats]:
    """The other corners, and how far each still misses a row.

    `bounds` (scenarios, entries) hold the dispatch, and `pcc` (2,) the exchange.
    """
    rows = np.setdiff1d(np.arange(len(scenarios)), solved.rows)
    period, size = scenarios.period, np.abs(flow.impedance)
    # A corner may use false losses where a solved scenario does, as the relaxation allows.
    burnt = flow.excess(solved.state) * size
    burning = np.flatnonzero((burnt > FALSE_LOSS).any(axis=0))
    excess_moves = np.zeros((len(burning), flow.nodes))
    excess_moves[np.arange(len(burning)), burning] = 1 / size[burning]
    entries = solved.dispatch.shape[1]
    low = np.hstack([bounds[0][rows], np.zeros((len(rows), len(burning)))])
    high = np.hstack([bounds[1][rows], np.full((len(rows), len(burning)), np.inf)])
    blend = _blend(scenarios.errors.sum(axis=1), solved.rows, rows)
    controls = np.clip(blend @ np.hstack([solved.dispatch, burnt[:, burning]]), low, high)
    state, demand = blend @ solved.state, scenarios.demand(rows)
    capped = 3 * flow.nodes + flow.unrated
    limit = np.concatenate([flow.bounds, pcc[1], -pcc[0], np.full(len(capped), flow.highest_l)])

    def sides(of: Floats) -> Floats:
        return np.hstack([(flow.limits @ of.T).T, of[:, flow.pcc], -of[:, flow.pcc], of[:, capped]])

    free = np.flatnonzero((high > low).any(axis=0))
    moves = np.eye(controls.shape[1])[free]
    misses, open_rows, slopes = np.zeros(len(rows)), np.arange(len(rows)), None
    for step in range(MAX_STEPS + 1):
        now = controls[open_rows]
        net = flow.net_demand(demand[open_rows], now[:, :entries])
        state[open_rows] = flow.sweep(
            period, net, now[:, entries:] @ excess_moves, state[open_rows]
        )
        beyond = sides(state[open_rows]) - limit
        misses[open_rows] = np.nan_to_num(beyond.max(axis=1), nan=np.inf)
        failing = misses[open_rows] > RESIDUAL
        if not failing.any() or step == MAX_STEPS or np.isinf(misses).any() or not len(free):
            break
        if slopes is None:  # the corners are near enough to one another to share them
            worst = misses[open_rows].argmax()
            changes = flow.net_demand(np.zeros(flow.nodes, complex), moves[:, :entries])
            at = net[worst], state[open_rows[worst]]
            slopes = sides(flow.slopes(period, *at, changes, moves[:, entries:] @ excess_moves)).T
        open_rows, beyond = open_rows[failing], beyond[failing]
        for place in np.argsort(-misses[open_rows], kind="stable"):
            row = open_rows[place]
            room = (low[row] - controls[row])[free], (high[row] - controls[row])[free]
            move = _nearest(slopes, RESIDUAL / 4 - beyond[place], *room)
            if move is None:  # this corner binds, so the vertex will move anyway
                misses[row] = np.inf
                return Solved(rows, state, controls[:, :entries]), misses
            controls[row, free] += np.clip(move, *room)
    return Solved(rows, state, controls[:, :entries]), misses


def _blend(total: Floats, solved: Ints, rows: Ints) -> Floats:
    """Weights (rows, solved) between the forecast and the extreme corner on each row's side."""
    side = np.where(total[rows] > 0, total[solved].argmax(), total[solved].argmin())
    far = total[solved][side]
    share = np.divide(total[rows], far, out=np.zeros(len(rows)), where=far != 0)
    weights = np.zeros((len(rows), len(solved)))
    weights[np.arange(len(rows)), side] = share
    weights[:, 0] += 1 - share
    return weights


def _nearest(slopes: Floats, spare: Floats, low: Floats, high: Floats) -> Floats | None:
    """The shortest move with `slopes @ move ≤ spare` inside the bounds, or None.

    Lawson and Hanson's least-distance problem, which is the dual of non-negative least squares.
    """
    unit = np.eye(len(low))
    matrix, spare = np.vstack([slopes, unit, -unit]), np.concatenate([spare, high, -low])
    length = np.maximum(np.sqrt((matrix**2).sum(axis=1)), 1e-12)
    distance = spare / length
    scale = -distance.min()
    near = distance < 1000 * scale
    system = -np.vstack([(matrix[near] / length[near, None]).T, distance[near] / scale])
    target = np.append(np.zeros(len(low)), 1.0)
    try:
        residual = system @ nnls(system, target)[0] - target
    except RuntimeError:  # it ran out of iterations
        return None
    return -scale * residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None
