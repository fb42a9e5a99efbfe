"""From a solver's weights to an award that keeps the bid's rows.

Asking for the same P and Q again, as equations, can take a hundred times as long as the dispatch:
an award lies on the bid's boundary, where the simplex method stalls. These programs do not.
"""

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.lp import Program, Solver
from vpp_pypsa.bid.mixing import Mixing

# Changes are solved for at this magnification, so that the solver's tolerance lies below `CLEAN`.
ZOOM = 10.0
# What it costs to move a weight at all, as a share of a move across the whole bid.
LEAST_MOVE = 1e-2
# The price on leaving an exchange, as a multiple of the largest cost over the bid's size.
MISS_PRICE = 1e4


def least_change(
    mixing: Mixing, program: Program, weights: Floats, importance: Floats
) -> Floats | None:
    """The admitted weights that move P and Q least from these, or None if there are none.

    `importance` weighs each weight. Variables: the rise of each, its fall, then the program's own.
    """
    count, offer = mixing.count, mixing.offer
    own, rows = program.matrix[:, :count], program.matrix[:, :count] @ weights
    low, high = program.low[:count] - weights, program.high[:count] - weights
    used = np.flatnonzero(weights)
    changes = Program(
        sparse.hstack([own, -own[:, used], program.matrix[:, count:]], format="csr"),
        ZOOM * (program.row_low - rows),
        ZOOM * (program.row_high - rows),
        ZOOM * np.concatenate([np.zeros(count + len(used)), program.low[count:]]),
        ZOOM * np.concatenate([high, -low[used], program.high[count:]]),
    )
    away = sum(np.abs(x - mixing.mix(weights, x)[offer.period]) for x in (offer.p_mw, offer.q_mvar))
    rise = importance * (LEAST_MOVE + mixing.padded(np.asarray(away)) / mixing.size)
    found = Solver(changes).minimise(np.concatenate([rise, LEAST_MOVE * importance[used]]))
    if found is None:
        return None
    changed = weights + found[:count] / ZOOM
    changed[used] -= found[count : count + len(used)] / ZOOM
    return mixing.tidy(changed)


def cheapest_alike(mixing: Mixing, program: Program, weights: Floats) -> Floats:
    """The admitted weights of least cost that have the P and Q of these."""
    targets = [(x, mixing.mix(weights, x)) for x in (mixing.offer.p_mw, mixing.offer.q_mvar)]
    elastic = mixing.with_misses(program, targets)
    cost = np.zeros(elastic.width)
    cost[: mixing.count] = mixing.cost / (np.abs(mixing.cost).max() or 1)
    cost[program.width :] = MISS_PRICE * mixing.unit / mixing.size
    found = mixing.best(elastic, cost)
    if found is not None:
        miss = max(np.abs(mixing.mix(found, values) - wish).max() for values, wish in targets)
        if miss <= mixing.accuracy / ZOOM:
            return found
    for values, wish in targets:
        program = mixing.bounded(program, values, wish, wish)
    found = mixing.best(program, mixing.cost)
    return weights if found is None else found
