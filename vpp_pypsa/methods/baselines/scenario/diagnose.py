"""Why the scenario method has no bid, found by letting one kind of limit give way at a time."""

from math import ceil, floor, log10
from typing import Any

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InfeasibleError, SolverError, VppError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.scenario.problem import Problem
from vpp_pypsa.methods.baselines.scenario.relaxation import FAR, Relaxation, tolerance_of
from vpp_pypsa.methods.search.linking import periods_in_words, ramped, stores
from vpp_pypsa.methods.solvers.compiled import RESIDUAL, Compiled

PCC_COLUMNS = ("max_p_mw", "max_q_mvar", "min_p_mw", "min_q_mvar")
TOLERANCES = ("tolerance_mw", "tolerance_mvar")
MISSED = 3 * RESIDUAL  # a smaller miss may be the solver's rounding
# The least tolerance for the chosen corners may not suit the other corners or the stores' modes,
# so it is tried, and widened by these factors in turn until it works.
WIDER = (1.002, 1.05, 1.2, 1.5, 2.0, 4.0)


def check_pcc_voltage(feeder: Feeder) -> None:
    """No device can change the voltage at the PCC."""
    grid, limits = feeder.grid, feeder.limits()
    held = np.clip(feeder.vm_pcc, limits.vm_min[:, 0], limits.vm_max[:, 0])
    for period in np.flatnonzero(np.abs(feeder.vm_pcc - held) > RESIDUAL).tolist():
        raise InfeasibleError(
            f"ext_grid {feeder.ext_grid} holds {grid.labels[0]} at {feeder.vm_pcc[period]:g} pu at "
            f"{periods_in_words(feeder, [period])}, which is past that bus's limit of "
            f"{held[period]:g}. Change its vm_pu, or widen the limit."
        )


def refusal(problem: Problem) -> VppError:
    """The error for a problem that has no solution."""
    cause = _grid(problem) or _tolerance(problem) or (problem.linked and _linking(problem))
    if not cause:
        return SolverError(
            "The solver found no point that passes the scenario method's checks, though no limit "
            "rules one out. Look for a limit that is only just met, or try another solver."
        )
    hint = " pairwise=True forces false losses, which may be the cause." * problem.pairwise
    return InfeasibleError(f"{cause}{hint}")


def _period_model(problem: Problem, period: int) -> tuple[Relaxation, list[Any]]:
    """One period without envelopes, and its rows but for the limits."""
    devices = problem.feeder.devices
    model = Relaxation(problem.flows, [problem.chosen[period]], devices.p_min, devices.p_max)
    return model, model.linear() + model.cones() + (model.pairwise() if problem.pairwise else [])


def _grid(problem: Problem) -> str:
    """The limit of the grid that is missed most, in the first period that must miss one."""
    feeder = problem.feeder
    for period, flow in enumerate(problem.flows):
        when, count = periods_in_words(feeder, [period]), len(flow.bounds)
        model, rows = _period_model(problem, period)
        slack = cp.Variable((len(model.period), count + 4), nonneg=True)
        rows += model.exchange(slack[:, count:]) + (model.limits(slack[:, :count]) if count else [])
        program = Compiled(cp.sum(slack, axis=0), 0, rows, problem.settings.solver)
        if not program.solve(np.ones(count + 4)):
            return (
                f"The grid cannot carry the demand at {when}: it has no power flow at any "
                "dispatch. Check the units of the profiles and of the lines."
            )
        missed = slack.value
        if missed.max() <= MISSED:
            continue
        scenario = 0 if missed[0].max() > MISSED else int(missed.max(axis=1).argmax())
        row = int(missed[scenario].argmax())
        if row < count:
            what = flow.describe(row, missed[scenario, row])
        else:
            what = (
                f"{PCC_COLUMNS[row - count]} of ext_grid {feeder.ext_grid} is missed by "
                f"{missed[scenario, row] * flow.size:.4g} {'Mvar' if (row - count) % 2 else 'MW'}"
            )
        where = ", in a corner of the uncertainty set" if scenario else ""
        return (
            f"No dispatch keeps the limits at {when}{where}: at best {what}. Widen that limit, or "
            "add a flexible device near it."
        )
    return ""


def _tolerance(problem: Problem) -> str:
    """The smallest tolerances that work, if the given ones are the cause."""
    feeder, given = problem.feeder, tolerance_of(problem.flow)
    if np.isinf(given).all() or max(map(len, problem.scenarios)) == 1:
        return ""
    loose = problem.within(None, None)
    if problem.linked:
        appendix = loose.appendix()
        parts = [(appendix.model, appendix.constraints())]
    else:
        parts = [_period_model(loose, period) for period in range(len(feeder.snapshots))]
        parts = [(model, rows + model.limits() + model.exchange()) for model, rows in parts]
    needed, tight = given, []
    for model, rows in parts:
        if len(model.corner):
            least = _least_tolerance(model, rows, given, problem.settings.solver)
            if least is None:
                return ""
            needed = np.maximum(needed, least[0])
            tight += least[1].tolist()
    short = needed > given + MISSED * problem.flow.size
    short = short if short.any() else np.isfinite(given)
    for factor in WIDER:
        trial = np.where(short, [_round_up(factor * each) for each in needed], given)
        if problem.within(*(None if np.isinf(each) else float(each) for each in trial)).prepare():
            old, new = (
                " and ".join(
                    f"{TOLERANCES[each]}={values[each]:g}" for each in np.flatnonzero(short)
                )
                for values in (given, trial)
            )
            when = f" at {periods_in_words(feeder, tight)}" if tight else ""
            return (
                f"The devices cannot hold the forecast errors within {old}{when}. The smallest "
                f"tolerance found to work is {new}. Give that, leave the tolerance out, or state "
                "smaller errors."
            )
    return ""


def _least_tolerance(
    model: Relaxation, rows: list[Any], given: Floats, solver: str | None
) -> tuple[Floats, Ints] | None:
    """The tolerances nearest to the given ones that suit the model, and the periods that bind."""
    size = model.flow.size
    stray, more = model.strays(np.full(2, np.inf))
    allowed, extra = np.minimum(given / size, FAR), cp.Variable(2, nonneg=True)
    more += [stray[:, each] <= allowed[each] + extra[each] for each in range(2)]
    # The small second term keeps a period that need not stray from doing so.
    if not Compiled(extra, 1e-4 * cp.sum(stray), rows + more, solver).solve(np.ones(2)):
        return None
    binds = (stray.value > allowed + np.maximum(0.99 * extra.value, MISSED)).any(axis=1)
    return (allowed + extra.value) * size, np.unique(model.period[model.corner[binds]])


def _linking(problem: Problem) -> str:
    """The device whose ramps or energy make the day impossible."""
    feeder, devices = problem.feeder, problem.feeder.devices
    misses = problem.within(None, None).appendix().misses() or {}
    for kind, columns, unit, mend in (
        ("ramp", ramped(devices), "MW", "Raise its ramp limits"),
        ("energy", stores(devices), "MWh", "Change its max_e_mwh or soc_percent"),
    ):
        missed = misses.get(kind, np.zeros((1, 1)))
        if missed.max() > MISSED * problem.flow.size:
            column = missed.sum(axis=0).argmax()
            periods = np.flatnonzero(missed[:, column] > 1e-3 * missed[:, column].max())
            return (
                f"No schedule keeps the {kind} limits of {devices.labels[columns[column]]}: they "
                f"are missed by up to {missed[:, column].max():.4g} {unit}, at "
                f"{periods_in_words(feeder, periods)}. {mend}, or relax the limits that force it "
                "to run."
            )
    names = ", ".join(devices.labels[each] for each in stores(devices)[:5])
    modes = f" and one mode for each store ({names})" if names else ""
    return (
        f"The scenario method fixes an envelope for each unit{modes} in each period, and found "
        "none that keep the ramp and energy limits in all corners. Widen those limits or the "
        "tolerances, or use method='robust', which fixes neither."
    )


def _round_up(value: float) -> float:
    """To three digits."""
    if not 0 < value < np.inf:
        return value
    digits = 2 - floor(log10(value))
    return round(ceil(value * 10.0**digits) / 10.0**digits, digits)
