"""Elastic solves: when the search finds no safe day, miss the limits by as little as possible.

A search can fail only because its tangent lies far from the few safe points. So each solve moves
the tangent to its own result and repeats, and ends with either a safe day or the least miss.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Links
from vpp_pypsa.methods.robust.check.certify import Verdict, certify, tidied, vertices_of
from vpp_pypsa.methods.robust.check.plan import unpack
from vpp_pypsa.methods.robust.check.problem import GRID_LIMITS, Problem
from vpp_pypsa.methods.robust.propose.horizon import Period
from vpp_pypsa.methods.robust.propose.model import Model
from vpp_pypsa.methods.search.period import Found, Objective
from vpp_pypsa.methods.solvers.conic import Affine, Program, Solver, stack

LIMITS = (*GRID_LIMITS, "supply")
TOLERANCES = ("tolerance_mw", "tolerance_mvar")
ROUNDS = 10
EXACT_WORK = 2000  # nodes × periods up to which the full tree is solved at once
STALLED = 1e-3  # the relative gain in a round below which another is not worth it
ROOM = 1e-4  # how far inside a soft limit a solve tries to land, as a share of the limit's size
WIDE = 100  # times `ROOM` for the grid's limits, so that the tangent lands well inside them
VOLTAGE_SIZE = 0.1  # pu² that weigh as much as a whole rating: about the width of a voltage band
TRIM_WEIGHT = 30.0  # a missed trim beside a missed tolerance: no tolerance makes up for it
LINK_WEIGHT = 4.0  # a missed linking row, beside all that it could save in tolerances
MOVING = 1e-3  # the share of its size from which a store counts as charging or discharging
CALM = 1e-4  # the weight that keeps ranges narrow and costs bounded, beside 1 for a miss
LIGHTER = (3e-2, 1e-3, 0.0)  # the tolerances' weights to try while a firmer row is missed
TRADED = 1e-3  # the share of the feeder's size below which a miss may be due to a tolerance


@dataclass(frozen=True, eq=False)
class Attempt:
    """The plans that come nearest, as the full tree judges them."""

    problem: Problem
    verdict: Verdict
    found: Found  # vertices only where the verdict is safe

    @staticmethod
    def of(problem: Problem, verdict: Verdict) -> "Attempt":
        """The attempt with these plans."""
        lean = np.zeros((len(verdict.period), 2))
        return Attempt(problem, verdict, vertices_of(problem, verdict, lean))

    def miss(self, names: Sequence[str]) -> Floats:
        """Each plan's worst excess over these limits, beyond rounding. Infinite with no box."""
        over = [self.verdict.excess[n].max(axis=1) - self.problem.allowance(n) for n in names]
        return np.nan_to_num(np.max(over, axis=0), nan=np.inf).clip(min=0)

    def link_excess(self) -> tuple[Floats, Floats]:
        """Beyond each ramp limit in MW (periods, ramps), and each energy limit in MWh."""
        v = self.found.vertices
        numbers = v.range_low, v.range_high, v.gain_low, v.gain_high
        low, high, *gains = numbers
        links = self.problem.links
        least, most = (links.levels(gain) for gain in gains)
        ramp = np.maximum(
            high[1:] - low[:-1] - links.ramp_up, high[:-1] - low[1:] - links.ramp_down
        )
        ramp = np.vstack([np.full((1, low.shape[1]), -np.inf), ramp])
        return ramp, np.maximum(links.energy_floor - least, most - links.energy_ceiling)

    def link_miss(self) -> float:
        """The worst excess over a linking row, in MW."""
        ramp, energy = self.link_excess()
        hours = min(self.problem.feeder.hours, 1)
        return float(max(ramp.max(initial=0), energy.max(initial=0) / hours))

    def firm_miss(self) -> float:
        """In MW and beyond rounding, the worst miss of the linking rows or the trim."""
        return float(max(self.link_miss() - self.problem.slack / 2, self.miss(["trim"]).max()))


Soften = Callable[[Program, list[Model], list[dict[str, Floats]]], Affine]


def limit_size(problem: Problem, name: str) -> float:
    """The miss of a limit of this name that weighs 1."""
    sizes = {"supply": float(problem.flow_size[0]), "current": 1.0}
    return sizes.get(name, VOLTAGE_SIZE)


def nearest_limits(problem: Problem, period: int, solver: str | None) -> Attempt | None:
    """The least miss of the grid's limits in one period, whatever the PCC's tolerances."""

    def soften(program: Program, models: list[Model], margins: list[dict[str, Floats]]) -> Affine:
        rows = {name: models[0].limits[name] + margins[0][name] for name in LIMITS}
        return stack([_soft(program, rows[n], limit_size(problem, n), WIDE) for n in LIMITS]).sum()

    def done(attempt: Attempt) -> bool:
        return not attempt.miss(LIMITS).any()

    return _iterate(problem, np.array([period]), solver, soften, done, hard=())


def nearest_day(problem: Problem, solver: str | None) -> Attempt | None:
    """Within the grid's limits, the least miss of the linking rows, and then of the tolerances.

    Where P cannot be trimmed, a tolerance or some room gains much from a tiny miss of the trim or
    of a linking row. Such a miss goes once those weigh less; one that the devices force does not.
    """
    attempt = _nearest_day(problem, solver, 1.0, room=1.0)
    none_given = problem.feeder.tolerance_mw is None and problem.feeder.tolerance_mvar is None
    weights, before = (LIGHTER[-1:], 0.0) if none_given else (LIGHTER, np.inf)
    for weight in weights:
        if attempt is None:
            break
        miss = attempt.firm_miss()
        if not 0 < miss <= max(before / 2, TRADED * problem.flow_size[0]):
            break
        again = _nearest_day(attempt.problem, solver, weight, room=0.0)
        if again is None or again.miss(LIMITS).any():
            break
        attempt, before = again, miss
    return attempt


def _nearest_day(
    problem: Problem, solver: str | None, tolerance_weight: float, room: float
) -> Attempt | None:
    size, periods = float(problem.reach.sum() or problem.flow_size[0]), len(problem.reference)

    def soften(program: Program, models: list[Model], margins: list[dict[str, Floats]]) -> Affine:
        def rows(name: str) -> Affine:
            return stack(
                [m.limits[name] + own[name] for m, own in zip(models, margins, strict=True)]
            )

        for name in LIMITS:
            program.nonpositive(rows(name))
        misses = [
            tolerance_weight * _soft(program, rows(name), size)
            for name in TOLERANCES
            if name in models[0].limits
        ]
        misses.append(TRIM_WEIGHT * _soft(program, rows("trim"), size, room))
        # A tolerance can save at most its own size in every period, so this puts the links first.
        weight = LINK_WEIGHT * max(periods * problem.feeder.hours, 1)
        for linking in _linking_rows(problem, problem.links, models):
            misses.append(weight * _soft(program, linking, size))
        return stack(misses).sum()

    def done(attempt: Attempt) -> bool:
        linked = all((excess <= 0).all() for excess in attempt.link_excess())
        return linked and bool(attempt.verdict.safe.all())

    return _iterate(problem, np.arange(periods), solver, soften, done, hard=(*LIMITS, "trim"))


def _soft(program: Program, rows: Affine, size: float, room: float = 1.0) -> Affine:
    """Let the rows be missed by one new variable, and return that in units of `size`."""
    miss = program.variables(np.array([size], dtype=float))
    varies = np.bincount(rows.rows, minlength=len(rows)) > 0
    program.nonpositive(rows - miss[np.zeros(len(rows), dtype=int)] * varies)
    program.nonpositive(-miss - room * ROOM * size)
    return miss * (1 / size)


def _linking_rows(problem: Problem, links: Links, models: list[Model]) -> list[Affine]:
    """For each ramp and each store, its rows over the day."""
    ramps, stores = problem.linked
    low, high = (stack([m.ranges[end][ramps] for m in models]) for end in (0, 1))
    gain_low, gain_high = stack([m.gain_low for m in models]), stack([m.gain_high for m in models])
    rows = []
    for unit in range(len(ramps)):
        least, most = low[unit :: len(ramps)], high[unit :: len(ramps)]
        up, down = most[1:] - least[:-1], most[:-1] - least[1:]
        rows.append(stack([up - links.ramp_up[unit], down - links.ramp_down[unit]]))
    later, earlier = np.tril_indices(len(models))
    for store in range(len(stores)):
        kept = links.retention[store] ** (later - earlier)
        least, most = (
            (gain[earlier * len(stores) + store] * kept).gathered(later, len(models))
            for gain in (gain_low, gain_high)
        )
        floor, ceiling = links.energy_floor[:, store], links.energy_ceiling[:, store]
        rows.append(stack([floor - least, most - ceiling]))
    return rows


def _iterate(
    problem: Problem,
    periods: Ints,
    solver: str | None,
    soften: Soften,
    done: Callable[[Attempt], bool],
    hard: tuple[str, ...],
) -> Attempt | None:
    parts = [Period(problem, period, solver) for period in periods]
    if len(periods) * len(problem.feeder.grid.tree) <= EXACT_WORK:
        for part in parts:
            part.widen()
    attempt, before = None, np.inf
    for _ in range(ROUNDS):
        program = Program()
        models, margins = map(list, zip(*(part.write(program) for part in parts), strict=True))
        miss = soften(program, models, margins)
        ramps, stores = (np.zeros(len(rows)) for rows in problem.linked)
        idle = Objective(0.0, 0.0, 0.0, ramps, ramps, stores, stores)
        calm = np.sum([model.gradient(problem, idle, program.size) for model in models], axis=0)
        calm *= CALM / len(models) / (np.abs(calm).max() or 1.0)
        x = Solver(program, solver).minimise(miss.gradient(1.0, program.size) + calm)
        if x is None:
            break
        plans = np.array([stack(list(model.plan)).at(x) for model in models])
        verdict = certify(problem, periods, tidied(problem, periods, unpack(plans)))
        attempt = Attempt.of(problem, verdict)
        value = float(miss.at(x)[0])
        if done(attempt):
            break
        problem = recentred(problem, verdict)
        unseen = False
        for row, (part, model) in enumerate(zip(parts, models, strict=True)):
            if not part.segments.exact:
                unseen |= part.learn(_surprises(verdict, row, model, x, hard))
            part.recentre(problem)
        if not unseen and abs(before - value) <= STALLED * abs(value):
            break
        before = value
    return attempt


def _surprises(
    verdict: Verdict, row: int, model: Model, x: Floats, hard: tuple[str, ...]
) -> dict[str, Floats]:
    """The excess beyond what the small model saw itself."""
    return {
        name: np.nan_to_num(verdict.excess[name][row])
        - max(rows.at(x).max(), 0) * (name not in hard)
        for name, rows in model.limits.items()
    }


def recentred(problem: Problem, verdict: Verdict) -> Problem:
    """The problem with its tangents, and its stores' modes, at these plans."""
    plan, reference, charging = verdict.plan, problem.reference.copy(), problem.charging.copy()
    p = (plan.p_low + plan.p_high) / 2
    reference[verdict.period] = p + 0.5j * (plan.q_low + plan.q_high)
    least = problem.ranges(verdict.period, plan)[0]
    moves = np.abs(least) > MOVING * problem.reach
    charging[verdict.period] = np.where(moves, least < 0, charging[verdict.period])
    return replace(problem, reference=reference, charging=charging)
