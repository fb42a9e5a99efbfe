"""A solution for each corner that the cone program left out, found without a solver.

Few corners bind, so the cone program holds only those that have proved to. Each other corner gets
a dispatch between those of the solved ones, mended by small Newton steps until a sweep shows that
it keeps every row of (37). The vertex is then optimal for the program with all corners too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.methods.baselines.branchflow import BranchFlow
from vpp_pypsa.methods.baselines.scenario.corners import Scenarios
from vpp_pypsa.methods.solvers.compiled import RESIDUAL

MAX_STEPS = 8
FURTHEST = 1000.0  # times its largest miss: a corner that must move further has no solution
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
        below, above = ((each - controls)[open_rows][:, free] for each in (low, high))
        move, stuck = _mend(slopes, RESIDUAL / 4 - beyond, below, above)
        if stuck is not None:  # this corner binds, so the vertex will move anyway
            misses[open_rows[stuck]] = np.inf
            break
        controls[np.ix_(open_rows, free)] += np.clip(move, below, above)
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


def _mend(slopes: Floats, spare: Floats, low: Floats, high: Floats) -> tuple[Floats, int | None]:
    """For each corner a short move with `slopes @ move ≤ spare`, or the one furthest from any.

    The shortest move is Lawson and Hanson's least-distance problem, the dual of non-negative
    least squares. The rows that bind for one corner mostly serve many others too.
    """
    unit = np.eye(low.shape[1])
    matrix = np.vstack([slopes, unit, -unit])
    length = np.maximum(np.sqrt((matrix**2).sum(axis=1)), 1e-12)
    matrix = matrix / length[:, None]
    distance = np.hstack([spare, np.minimum(high, 1), -low]) / length
    target = np.append(np.zeros(len(unit)), 1.0)
    moves, left = np.zeros(low.shape), np.argsort(distance.min(axis=1), kind="stable")
    while len(left):
        own = distance[left[0]]
        near = np.flatnonzero(own < -FURTHEST * own.min())
        system = -np.vstack([matrix[near].T, own[near] / -own.min()])
        try:
            weights, residual = nnls(system, target)
        except RuntimeError:  # it ran out of iterations
            return moves, int(left[0])
        if residual < 1 / FURTHEST:  # these weights add the rows up to 0 ≤ a negative number
            return moves, int((distance[:, near] @ weights).argmin())
        binding = near[weights > 0]
        tried = distance[np.ix_(left, binding)] @ np.linalg.pinv(matrix[binding]).T
        fits = (tried @ matrix.T <= distance[left] + 1e-10).all(axis=1)
        fits[0] = True
        moves[left[fits]], left = tried[fits], left[~fits]
    return moves, None
