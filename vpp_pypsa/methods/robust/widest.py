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


def widest_range(problem: Problem, solver: str | None) -> str:
    """A sentence to add to the refusal of this problem; empty if it has no such range."""
    feeder = problem.feeder
    # Eased limits follow the range, so a narrower one would be another feeder.
    if feeder.vm_pcc_range is None or feeder.eased is not None:
        return ""
    steps = np.ceil(np.abs(feeder.vm_pcc_range - feeder.vm_pcc).max(axis=1) / STEP).astype(int)
    try:
        problem, _ = rescue(_within(problem, 0 * steps), solver, range(len(feeder.vm_pcc)))
    except (InfeasibleError, SolverError):
        return " No narrower pcc_voltage helps: it fails with the supply at its forecast too."
    problem = replace(problem, feeder=feeder)
    for period in range(len(feeder.vm_pcc)):
        problem, steps = _for_period(problem, period, steps, solver)

    def serves_day(trial: Ints) -> bool:
        try:
            rescue(_within(problem, trial), solver, range(len(feeder.vm_pcc)))
        except (InfeasibleError, SolverError):
            return False
        return True

    ends = _ends(problem, _widest(serves_day, steps))
    if not np.ptp(ends, axis=1).any():
        return f" The widest range that works is pcc_voltage=({ends[0, 0]:.6g}, {ends[1, 0]:.6g})."
    below, above = np.abs(ends - feeder.vm_pcc).max(axis=1)
    return (
        f" The widest pcc_voltage that works reaches {below:.4g} pu below the forecast's vm_pu, "
        f"and {above:.4g} pu above it."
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

    steps = _widest(serves, steps)
    return problem, steps


def _widest(works: Callable[[Ints], bool], steps: Ints) -> Ints:
    """Each side as far as it goes alone, and then both in proportion until they work together."""
    if works(steps):
        return steps
    sides = np.array([_furthest(works, steps * side).max() for side in np.eye(2, dtype=int)])
    return _furthest(works, sides)


def _furthest(works: Callable[[Ints], bool], steps: Ints) -> Ints:
    """The largest part of `steps` that works, by bisection from 0, which is known to."""
    whole = max(int(steps.max()), 1)
    good, bad = (whole, whole) if works(steps) else (0, whole)
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if works(steps * middle // whole) else (good, middle)
    return steps * good // whole
