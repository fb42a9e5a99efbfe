"""After a refusal: the widest range of the supply voltage that the feeder can serve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.diagnose import keeping_limits, rescue
from vpp_pypsa.methods.robust.propose.elastic import LIMITS, recentred

STEP = 1e-4  # pu; the answer is a whole number of these from the forecast
COARSE = 0.04  # of the range: how near the whole day's answer comes, as each trial takes long
MOST_STORES = 40  # ramps and stores up to which the whole day is quick to solve again and again
NO_HELP = " No narrower pcc_voltage helps: it fails with the supply at its forecast too."


def widest_range(problem: Problem, solver: str | None) -> str:
    """A sentence to add to the refusal of this problem; empty if it has no such range."""
    feeder = problem.feeder
    # Eased limits follow the range, so a narrower one would be another feeder.
    if feeder.vm_pcc_range is None or feeder.eased is not None:
        return ""
    steps = np.ceil(np.abs(feeder.vm_pcc_range - feeder.vm_pcc).max(axis=1) / STEP).astype(int)
    periods = range(len(feeder.vm_pcc))
    whole_day = len(np.concatenate(problem.linked)) <= MOST_STORES

    def serves_day(trial: Ints) -> bool:
        nonlocal problem
        try:
            solved, _ = rescue(_within(problem, trial), solver, periods)
        except (InfeasibleError, SolverError):
            return False
        problem = replace(problem, reference=solved.reference, charging=solved.charging)
        return True

    given, at_forecast = steps, _within(problem, 0 * steps)
    if any(keeping_limits(at_forecast, t, solver).miss(LIMITS)[0] for t in periods):
        return NO_HELP
    # The periods that miss most cut the range most, and then the others pass at once.
    misses = [keeping_limits(problem, t, solver).miss(LIMITS)[0] for t in periods]
    for period in np.argsort(np.negative(misses), kind="stable")[: np.count_nonzero(misses)]:
        problem, steps = _for_period(problem, int(period), steps, solver)
    if whole_day and not serves_day(steps):
        if not serves_day(0 * steps):
            return NO_HELP
        steps = _widest(serves_day, steps, COARSE)
    if (steps == given).all():
        return ""
    ends, works = _ends(problem, steps), "works" if whole_day else "each period allows on its own"
    if not np.ptp(ends, axis=1).any():
        low, high = ends[:, 0]
        return f" The widest range that {works} is pcc_voltage=({low:.6g}, {high:.6g})."
    below, above = np.abs(ends - feeder.vm_pcc).max(axis=1)
    return (
        f" The widest pcc_voltage that {works} reaches {below:.4g} pu below the forecast's "
        f"vm_pu, and {above:.4g} pu above it."
    )


def _ends(problem: Problem, steps: Ints) -> Floats:
    """The feeder's range, cut to this many steps below and above the forecast."""
    feeder = problem.feeder
    return np.clip(feeder.supply_range, *(feeder.vm_pcc + STEP * (steps * [-1, 1])[:, None]))


def _within(problem: Problem, steps: Ints) -> Problem:
    return replace(problem, feeder=replace(problem.feeder, vm_pcc_range=_ends(problem, steps)))


def _for_period(
    problem: Problem, period: int, steps: Ints, solver: str | None
) -> tuple[Problem, Ints]:
    """The steps cut to what one period's limits allow, which is quick to find."""

    def serves(trial: Ints) -> bool:
        nonlocal problem
        attempt = keeping_limits(_within(problem, trial), period, solver)
        if attempt.miss(LIMITS)[0]:
            return False
        problem = recentred(problem, attempt.verdict)
        return True

    if not serves(steps):
        steps = _widest(serves, steps, 0.0)
    return problem, steps


def _widest(works: Callable[[Ints], bool], steps: Ints, share: float) -> Ints:
    """For `steps` that fail: each side cut by what it needs, or else both in proportion."""
    sides = [steps * side for side in np.eye(2, dtype=int)]
    alone = [works(side) for side in sides]
    if not any(alone):
        steps = np.sum([_furthest(works, 0 * steps, side, share) for side in sides], axis=0)
        if works(steps):
            return steps
    return _furthest(
        works, sides[alone.index(True)] if sum(alone) == 1 else 0 * steps, steps, share
    )


def _furthest(works: Callable[[Ints], bool], good: Ints, bad: Ints, share: float) -> Ints:
    """The last point that works on the way from `good` to `bad`, to this share of its size."""
    while (bad - good).max() > max(1, share * good.sum()):
        middle = (good + bad) // 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good
