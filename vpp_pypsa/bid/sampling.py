"""Random schedules from the boundary and the inside of a bid."""

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.lp import Solver
from vpp_pypsa.bid.mixing import Mixing

# Mixing more boundary points than this crowds the samples around the centre.
MOST_MIXED = 3
# The pull of single plans against that of the prices, as powers of ten: from none to all.
PLAN_PULL = (-2.5, 1.5)


def sample_weights(mixing: Mixing, count: int, seed: int) -> list[Floats] | None:
    """Two boundary points, then a mix of earlier ones, and so on. None if nothing is admitted."""
    random = np.random.default_rng(seed)
    solver = Solver(mixing.program)
    boundary: list[Floats] = []
    samples = []
    for index in range(count):
        if index % 3 == 2:
            picked = random.choice(len(boundary), min(MOST_MIXED, len(boundary)), replace=False)
            shares = random.dirichlet(np.ones(len(picked)))
            samples.append(shares @ np.array([boundary[pick] for pick in picked]))
            continue
        solution = solver.minimise(_direction(mixing, random))
        if solution is None:
            return None
        boundary.append(mixing.tidy(solution))
        samples.append(boundary[-1])
    return samples


def _direction(mixing: Mixing, random: np.random.Generator) -> Floats:
    """Prices on P and Q. A level that lasts all day strains the stores, and jitter the ramps."""
    offer = mixing.offer
    level, jitter = random.normal(size=(2, 1)), random.normal(size=(2, mixing.periods))
    lasting = random.uniform()
    on_p, on_q = (lasting * level + (1 - lasting) * jitter)[:, offer.period]
    parts = [on_p * offer.p_mw + on_q * offer.q_mvar]
    for menu in mixing.menus:
        # Prices alone would never pick a plan whose totals are a mix of the others'.
        scale = mixing.size * np.sqrt(menu.stop - menu.start) * 10 ** random.uniform(*PLAN_PULL)
        parts.append(scale * random.normal(size=len(menu)))
    return np.concatenate(parts)
