"""After a failed search: a safe day to start again from, or the reason why there is none."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.methods.robust.check.certify import (
    certify,
    held_excess,
    is_unsure,
    loosened,
    p_misses,
)
from vpp_pypsa.methods.robust.check.plan import steady
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.propose.elastic import (
    LIMITS,
    TOLERANCES,
    TRADED,
    Attempt,
    limit_size,
    nearest_day,
    nearest_limits,
    recentred,
)
from vpp_pypsa.methods.search.linking import periods_in_words
from vpp_pypsa.methods.search.period import Found

HEADROOM = 1.002  # a suggested tolerance leaves this much room, so that it surely works
MOST_NAMED = 5  # devices in one message
BINDING = 1e-3  # the share of the devices' size within which a linking row counts as met exactly
WORK = 30_000  # nodes × periods that are examined once a limit is known to fail


def rescue(problem: Problem, solver: str | None, unsolved: Iterable[int]) -> tuple[Problem, Found]:
    """A problem with better tangents, and one safe day in it. `unsolved` periods had no vertex."""
    problem = _within_limits(problem, solver, np.array(sorted(unsolved), dtype=np.int64))
    periods = np.arange(len(problem.reference))
    attempt = (
        nearest_day(problem, solver) if problem.flexible.any() else _as_it_stands(problem, periods)
    )
    if attempt is None or attempt.miss(LIMITS).any():
        raise _solver_failed()
    for_supply = problem.feeder.tolerance_mvar is None and problem.trims_q.any()
    if for_supply and 0 < attempt.firm_miss() < TRADED * problem.flow_size[0]:
        # A trim of Q moves the losses, so it needs a trim of P, which these devices lack.
        return rescue(replace(problem, trim_for_supply=False), solver, periods)
    problem = attempt.problem
    over = attempt.link_miss()
    if over > problem.slack / 2:
        raise InfeasibleError(_unlinked(attempt))
    if attempt.miss(TOLERANCES).any() and not attempt.miss(["trim"]).any():
        raise InfeasibleError(_intolerable(attempt))
    if not attempt.verdict.safe.all():
        raise _solver_failed()
    return replace(problem, give=2 * over), attempt.found


def _within_limits(problem: Problem, solver: str | None, periods: Ints) -> Problem:
    """Move these periods' tangents to points that keep the grid's limits. Worst period first."""
    if not len(periods):
        return problem
    feeder = problem.feeder
    start = [_as_it_stands(problem, period) for period in periods]
    failed: list[Attempt] = []
    order = np.argsort([-attempt.miss(LIMITS)[0] for attempt in start], kind="stable")
    for done, place in enumerate(order):
        attempt = keeping_limits(problem, periods[place], solver)
        if attempt.miss(LIMITS)[0]:
            failed.append(attempt)
        else:
            problem = recentred(problem, attempt.verdict)
        if failed and done * len(feeder.grid.tree) > WORK:
            break
    if failed:
        worst = max(failed, key=lambda attempt: attempt.miss(LIMITS)[0])
        others = sorted(int(a.verdict.period[0]) for a in failed if a is not worst)
        also = f" Limits also fail at {periods_in_words(feeder, others)}." if others else ""
        raise InfeasibleError(_unsafe(worst, solver) + also)
    return problem


def keeping_limits(problem: Problem, period: int, solver: str | None) -> Attempt:
    """A plan that keeps the grid's limits in one period, or else the one that comes nearest."""
    attempt = _as_it_stands(problem, period)
    if attempt.miss(LIMITS)[0] and problem.flexible[period]:
        return nearest_limits(problem, period, solver) or attempt
    return attempt


def _as_it_stands(problem: Problem, period: Ints | int) -> Attempt:
    periods = np.atleast_1d(period)
    return Attempt.of(problem, certify(problem, periods, steady(problem.reference[periods])))


def _unsafe(attempt: Attempt, solver: str | None) -> str:
    problem, period = attempt.problem, int(attempt.verdict.period[0])
    feeder, cause = problem.feeder, ""
    if is_unsure(problem, period):
        sure = _without_errors(feeder)
        calm = keeping_limits(replace(problem, feeder=sure, errors=errors_of(sure)), period, solver)
        causes = {
            "the forecast errors": problem.errors.uncertain(period),
            "the supply voltage": problem.conditions.supply_moves[period],
        }
        cause = f" with {' and '.join(words for words, on in causes.items() if on)} at "
        cause += "their worst" if causes["the forecast errors"] else "its worst"
        if not calm.miss(LIMITS)[0]:
            cause += ", though the forecast itself is safe, so less uncertainty would help too"
        elif np.isinf(attempt.miss(LIMITS)[0]):
            attempt, cause = calm, " even on the forecast"
    when = periods_in_words(feeder, [period])
    if np.isinf(attempt.miss(LIMITS)[0]):
        return (
            f"No dispatch lets the power flow converge at {when}{cause}: the voltage collapses "
            f"towards {_weakest(attempt)}. Check that powers are in MW, not kW, or cut the load."
        )
    name = max(LIMITS, key=lambda name: attempt.miss([name])[0] / limit_size(problem, name))
    limit, miss, mend = _broken(attempt, name)
    return f"No dispatch keeps {limit} at {when}: at best {miss}{cause}. {mend}."


def _weakest(attempt: Attempt) -> str:
    feeder, period = attempt.problem.feeder, attempt.verdict.period[0]
    tree = feeder.grid.tree
    drop = tree.along((feeder.grid.impedance * tree.below(feeder.demand[period]).conj()).real)
    return named(feeder.net, feeder.grid.labels[int(np.abs(drop).argmax())])


def _broken(attempt: Attempt, name: str) -> tuple[str, str, str]:
    """The limit, how near one gets, and the mend."""
    feeder, verdict = attempt.problem.feeder, attempt.verdict
    grid, row = feeder.grid, int(verdict.excess[name][0].argmax())
    over, limits = float(verdict.excess[name][0, row]), feeder.limits(int(verdict.period[0]))
    if name == "supply":
        column, unit = ("p_mw", "MW") if row < 2 else ("q_mvar", "Mvar")
        side, bounds = ("max", limits.pcc_max) if row % 2 else ("min", limits.pcc_min)
        bound = bounds[row // 2]
        pcc = named(feeder.net, f"ext_grid {feeder.ext_grid}")
        return (
            f"the {side}_{column} of {pcc}, {bound:.6g} {unit},",
            f"the exchange misses it by {over:.4g} {unit}",
            "Widen that limit or set it to NaN, or add a flexible device",
        )
    if name == "current":
        share = math.sqrt(1 + over)
        eased = (limits.loading[grid.ratings.node == row] > 1).any()
        limit = "its worst loading at rest" if eased else "its rating"
        return (
            f"{named(feeder.net, grid.rating_label(row))} within {limit}",
            f"it carries {100 * share:.5g} % of its limit, {100 * (share - 1):.4g} % too much",
            "Raise its rating or max_loading_percent, or add a flexible device behind it",
        )
    low = name == "voltage_low"
    squared, bound = verdict.worst.v_low, limits.vm_min
    if not low:
        squared, bound = verdict.worst.v_high, limits.vm_max
    if held := _held_tap(attempt, int(not low), row):
        return held
    vm = math.sqrt(squared[0, row]) * grid.voltage_base[row]
    bus = named(feeder.net, grid.labels[row])
    lever = "the tap controller's band" if grid.anchor[row] else "the ext_grid's vm_pu or a tap"
    mend = f"change {lever}, or add a flexible device near that bus"
    return (
        f"the voltage at {bus} {'above' if low else 'below'} {bound[row]:.6g} pu",
        f"it is {vm:.5f} pu, which misses by {abs(vm - bound[row]):.4g} pu",
        f"Widen the limit with vm_limits=, {mend if row else 'or change ext_grid.vm_pu'}",
    )


def _held_tap(attempt: Attempt, side: int, node: int) -> tuple[str, str, str] | None:
    """As `_broken`, if the limit that this node misses is the band of a held tap."""
    feeder, verdict = attempt.problem.feeder, attempt.verdict
    taps, changer = feeder.taps, feeder.taps.sensed == node
    if not changer.any():
        return None
    band = attempt.problem.conditions.held_limits(verdict.period)
    over = held_excess(band, verdict.forecast, taps.sensed)[side][0, changer][0]
    if over < verdict.excess[("voltage_low", "voltage_high")[side]][0, node]:
        return None
    return (
        f"the tap of {named(feeder.net, taps.labels[int(changer[taps.changer].argmax())])} still",
        f"{named(feeder.net, feeder.grid.labels[node])} leaves its dead band by {over / 2:.2g} pu",
        "A step of the tap changes the losses by more than the devices can make up for. Widen the "
        "dead band, or add a flexible device",
    )


def _unlinked(attempt: Attempt) -> str:
    problem = attempt.problem
    excess, ramps = np.hstack(attempt.link_excess()), len(problem.linked[0])
    fleets = np.concatenate(problem.linked)
    column = int((excess.max(axis=0) / problem.reach[fleets]).argmax())
    worst = excess[:, column].max()
    missed = np.flatnonzero(excess[:, column] > 0.99 * worst)
    label = named(problem.feeder.net, problem.devices.labels[fleets[column]])
    if column < ramps:
        when = periods_in_words(problem.feeder, np.union1d(missed - 1, missed))
        return (
            f"No schedule keeps the ramp limits of {label}: at best they are missed by "
            f"{worst:.4g} MW in a period, over {when}. Raise its ramp_up_mw_per_h and "
            "ramp_down_mw_per_h, or relax the limits that force it to move."
        )
    return (
        f"No schedule keeps the energy limits of {label}, which must also reach its level for the "
        f"end: at best they are missed by {worst:.4g} MWh, at "
        f"{periods_in_words(problem.feeder, missed)}. Change its max_e_mwh, soc_percent or "
        "end_soc_percent, or "
        "relax the limits that force it to run."
    )


def _intolerable(attempt: Attempt) -> str:
    problem, excess = attempt.problem, attempt.verdict.excess
    feeder, wanted, given = problem.feeder, [], []
    forecast, worst = (
        loosened(attempt.verdict.on_forecast, problem.forecast_tolerance),
        attempt.verdict.at_worst,
    )
    needs = p_misses(forecast, worst), (worst.q_least - worst.q_most) / 2
    for name, need, unit in zip(TOLERANCES, needs, ("MW", "Mvar"), strict=True):
        if attempt.miss([name]).any():
            given.append(f"{name}={getattr(feeder, name):g}")
            wanted.append(f"{name}={_rounded_up(need.max() * HEADROOM):g} {unit}")
            period = int(excess[name].max(axis=1).argmax())
    ramp, energy = attempt.link_excess()
    fleets = np.concatenate(problem.linked)
    tight = (
        np.hstack([ramp, energy])[:-1].max(axis=0, initial=-np.inf) > -BINDING * problem.reach.sum()
    )
    tight[ramp.shape[1] :] |= energy[-1] > -BINDING * problem.reach.sum()
    binding = np.unique(fleets[tight])[:MOST_NAMED]
    labels = ", ".join(named(feeder.net, problem.devices.labels[fleet]) for fleet in binding)
    held = f" The ramp or energy limits of {labels} bind over the day." if labels else ""
    return (
        f"The devices cannot hold the PCC within {' and '.join(given)} for every forecast error; "
        f"the worst is at {periods_in_words(feeder, [period])}. The smallest tolerance "
        f"that works is {' with '.join(wanted)}.{held} Give that, leave the tolerance out to have "
        "the bid state its own, or reduce the uncertainty."
    )


def _rounded_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value)) - 3)
    return math.ceil(value / step) * step


def _without_errors(feeder: Feeder) -> Feeder:
    sources = feeder.sources
    sources = replace(sources, low_mw=sources.p_mw, high_mw=sources.p_mw)
    return replace(feeder, sources=sources, vm_pcc_range=None)


def _solver_failed() -> SolverError:
    return SolverError(
        "The solver found no day that passes the checks, and no proof that there is none. Look for "
        "a limit that is only just met or a value of extreme size, or try another solver."
    )
