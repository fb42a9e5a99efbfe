"""Why the scenario method has no bid, found by letting one kind of limit give way at a time."""

from collections.abc import Sequence
from math import ceil, floor, log10

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InfeasibleError
from vpp_pypsa.methods.branchflow import BranchFlow
from vpp_pypsa.methods.compiled import RESIDUAL, Compiled
from vpp_pypsa.methods.linking import ramped, stores
from vpp_pypsa.methods.scenario.corners import Scenarios
from vpp_pypsa.methods.scenario.relaxation import Relaxation, tolerance_of

PCC_COLUMNS = ("max_p_mw", "max_q_mvar", "min_p_mw", "min_q_mvar")
TOLERANCES = ("tolerance_mw", "tolerance_mvar")
PAIRWISE_HINT = " pairwise=True forces false losses, which may be the cause."


def check_pcc_voltage(flow: BranchFlow) -> None:
    """No device can change the voltage at the PCC."""
    feeder, grid = flow.feeder, flow.feeder.grid
    held = np.clip(feeder.vm_pcc, grid.vm_min[0], grid.vm_max[0])
    for period in np.flatnonzero(np.abs(feeder.vm_pcc - held) > RESIDUAL):
        raise InfeasibleError(
            f"ext_grid {feeder.ext_grid} holds {grid.labels[0]} at {feeder.vm_pcc[period]:g} pu at "
            f"{feeder.snapshots[period]}, which is past that bus's limit of {held[period]:g}. "
            "Change its vm_pu, or widen the limit."
        )


def check_periods(
    flow: BranchFlow, chosen: Sequence[tuple[Scenarios, Ints]], pairwise: bool, solver: str | None
) -> None:
    """Raise an `InfeasibleError` if a period has no solution even without envelopes."""
    devices, snapshots = flow.feeder.devices, flow.feeder.snapshots
    hint = PAIRWISE_HINT if pairwise else ""
    needs = np.zeros((len(chosen), 2))
    for period, pair in enumerate(chosen):
        model = Relaxation(flow, [pair], devices.p_min, devices.p_max)
        physics = model.linear() + model.cones() + (model.pairwise() if pairwise else [])
        if broken := _broken_limit(model, physics, solver):
            raise InfeasibleError(
                f"No dispatch keeps the limits at {snapshots[period]}{broken}{hint}"
            )
        if len(model.corner):
            needs[period] = _needed(model, physics + model.limits() + model.exchange(), solver)
    short = (needs - tolerance_of(flow) > 10 * RESIDUAL * flow.size).any(axis=0)
    if short.any():
        period = int((needs - tolerance_of(flow)).max(axis=1).argmax())
        given, enough = (
            " and ".join(f"{TOLERANCES[each]}={values[each]:g}" for each in np.flatnonzero(short))
            for values in (tolerance_of(flow), [_round_up(need) for need in needs.max(axis=0)])
        )
        raise InfeasibleError(
            f"The devices cannot hold the forecast errors at {snapshots[period]} within {given}. "
            f"The smallest that each period can keep on its own is {enough}. Give at least that, "
            f"leave the tolerance out, or state smaller errors.{hint}"
        )


def linking_error(flow: BranchFlow, misses: dict[str, Floats] | None) -> InfeasibleError:
    """The error for a feeder whose periods each have a solution, but not all together."""
    feeder, devices = flow.feeder, flow.feeder.devices
    for kind, columns, unit, mend in (
        ("ramp", ramped(devices), "MW", "Raise its ramp limits"),
        ("energy", stores(devices), "MWh", "Change its max_e_mwh or soc_percent"),
    ):
        missed = (misses or {}).get(kind, np.zeros((1, 1)))
        if missed.max() > 10 * RESIDUAL * flow.size:
            column = missed.sum(axis=0).argmax()
            periods = np.flatnonzero(missed[:, column] > 1e-3 * missed[:, column].max())
            when = ", ".join(str(feeder.snapshots[period]) for period in periods[:3])
            when += f" and {len(periods) - 3} more periods" if len(periods) > 3 else ""
            return InfeasibleError(
                f"No envelopes keep the {kind} limits of {devices.labels[columns[column]]}: they "
                f"are missed by up to {missed[:, column].max():.4g} {unit} at {when}. {mend}, "
                "widen the tolerances, or relax the limits that force it to run."
            )
    names = ", ".join(devices.labels[each] for each in stores(devices)[:5])
    modes = f" and one mode for each store ({names})" if names else ""
    return InfeasibleError(
        f"The scenario method fixes an envelope for each unit{modes} in each period, and found "
        "none that suit all corners. Widen the tolerances, or use method='robust', which fixes "
        "neither."
    )


def _broken_limit(model: Relaxation, physics: list[object], solver: str | None) -> str:
    """The end of a sentence on the limit that is missed most, or nothing."""
    flow, feeder = model.flow, model.flow.feeder
    count = len(flow.bounds)
    slack = cp.Variable((len(model.period), count + 4), nonneg=True)
    rows = physics + model.exchange(slack[:, count:])
    rows += model.limits(slack[:, :count]) if count else []
    if not Compiled(cp.sum(slack, axis=0), 0, rows, solver).solve(np.ones(count + 4)):
        return (
            ": the grid cannot carry the demand at all. Check the units of the profiles and of "
            "the lines."
        )
    missed = slack.value
    if missed.max() <= 10 * RESIDUAL:
        return ""
    scenario = 0 if missed[0].max() > 10 * RESIDUAL else int(missed.max(axis=1).argmax())
    row = int(missed[scenario].argmax())
    where = " in a corner of the uncertainty set" if scenario else ""
    if row < count:
        what = flow.describe(row, missed[scenario, row])
    else:
        what = (
            f"{PCC_COLUMNS[row - count]} of ext_grid {feeder.ext_grid} is missed by "
            f"{missed[scenario, row] * flow.size:.4g} {'Mvar' if (row - count) % 2 else 'MW'}"
        )
    return f"{where}: at best {what}. Widen that limit, or add a flexible device near it."


def _needed(model: Relaxation, rows: list[object], solver: str | None) -> Floats:
    """The tolerances nearest to the given ones under which the period has a solution."""
    flow = model.flow
    stray, more = model.strays(np.full(2, np.inf))
    given = np.minimum(tolerance_of(flow) / flow.size, 100)
    extra = cp.Variable(2, nonneg=True)
    more += [stray[:, each] <= given[each] + extra[each] for each in range(2)]
    if not Compiled(extra, 0, rows + more, solver).solve(np.ones(2)):
        return np.zeros(2)
    return (given + extra.value) * flow.size


def _round_up(value: float) -> float:
    """To three digits, with room to spare: a limit that is only just met defeats a solver."""
    unit = 10.0 ** (floor(log10(max(value, 1e-12))) - 2)
    return ceil(value * 1.002 / unit) * unit
