"""A co-simulation's tables, from its outcomes by realisation and window."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.operation.replay import ACCURACY, TOLERANCES, UNITS
from vpp_pypsa.studies.dispatch import idle
from vpp_pypsa.studies.realisations import kind_of
from vpp_pypsa.studies.simulate import AGREEMENT, MOST_ROUNDS, Outcome
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.study import Study
from vpp_pypsa.studies.view import counted

Outcomes: TypeAlias = Sequence[Sequence[Outcome]]
Periods: TypeAlias = Mapping[str, pd.DataFrame]  # by site


def periods_of(outcomes: Outcomes, place: int) -> pd.DataFrame:
    """One site's periods, by realisation and snapshot."""
    own = [pd.concat([_periods(window, place) for window in windows]) for windows in outcomes]
    return pd.concat(own, keys=range(len(own)), names=["realisation", "snapshot"])


def _periods(outcome: Outcome, place: int) -> pd.DataFrame:
    clearing, day, balance = outcome.clearing, outcome.days[place], outcome.balance
    (_, bid, schedule), timing = clearing.awards[place], clearing.timing
    award = schedule.to_frame().assign(cost_per_h=bid.cost_per_h(schedule).to_numpy())
    award = award.add_prefix("scheduled_").assign(price=clearing.price[:, place])
    parts = [award, day.periods, day.excess.add_suffix("_excess")]
    overload = timing.largest(balance.overload_mw.max(axis=1, initial=0))
    return pd.concat([part.set_axis(award.index) for part in parts], axis=1).assign(
        balancing_price=timing.prices(balance.price)[:, place],
        transmission_overload_mw=overload * (day.periods["miss_mw"].abs() > 0).to_numpy(),
        transmission_converged=outcome.converged[:, place],
    )


def summary_row(study: Study, site: Site, periods: pd.DataFrame) -> dict[str, Any]:
    """The schedule is paid at the day-ahead price, and a deviation at the re-balance's."""

    def total(per_hour: Any) -> float:
        return mean(_totals(study, site, per_hour))

    price, miss = periods["price"], periods["miss_mw"]
    bill = total(price * periods["scheduled_p_mw"])
    planned = bill + total(periods["scheduled_cost_per_h"])
    idle_mw, idle_cost = (np.tile(one, study.realisations) for one in idle(site.feeder))
    imbalance = total(miss * periods["balancing_price"] + study.imbalance_penalty * miss.abs())
    limits = periods[[f"{limit}_excess" for limit in UNITS if limit not in TOLERANCES]]
    return {
        "planned_cost": planned,
        "saving": total(price * idle_mw + idle_cost) - planned,
        "realised_cost": bill + total(periods["cost_per_h"]) + imbalance,
        "imbalance_mwh": miss.abs().sum() * site.feeder.hours * site.copies / study.realisations,
        "imbalance_cost": imbalance,
        "violations": periods["violation"].sum(),
        "limit_violations": (limits > ACCURACY).any(axis=1).sum(),
        "periods": len(periods),
        "vm_min_pu": periods["vm_min_pu"].min(),
        "vm_max_pu": periods["vm_max_pu"].max(),
        "loading_percent": periods["loading_percent"].max(),
        "pcc_miss_mw": miss.abs().max(),
        "transmission_overload_mw": periods["transmission_overload_mw"].max(),
    }


def mean(values: Floats) -> float:
    """The mean, which is exact where all are the same."""
    return float(values[0] + (values - values[0]).mean())


def _totals(study: Study, site: Site, per_hour: pd.Series) -> Floats:
    """What a cost per hour of one feeder comes to for the site, in each realisation."""
    by_day = per_hour.fillna(0).to_numpy().reshape(study.realisations, -1)
    return by_day @ study.timing.worth * site.copies


def worst_of(outcomes: Outcomes, place: int) -> pd.DataFrame:
    """One site's largest excess over each limit."""
    tables = [window.days[place].worst for windows in outcomes for window in windows]
    chosen = np.argmax([table["excess"] for table in tables], axis=0)
    worst = pd.concat([tables[k].iloc[[limit]] for limit, k in enumerate(chosen)])
    number = pd.Series(chosen // len(outcomes[0]), worst.index, "Int64")
    worst.insert(2, "realisation", number.where(worst["excess"] > 0))
    return worst


def existing_of(outcomes: Outcomes, place: int) -> pd.DataFrame:
    """One site's limits that are broken at rest too, each where it is worst."""
    tables = [window.days[place].existing for windows in outcomes for window in windows]
    rows = pd.concat([table for table in tables if len(table)] or tables[:1])
    worst = rows.sort_values("excess", ascending=False, kind="stable")
    return worst[~worst.index.duplicated()].assign(periods=rows["periods"].groupby(level=0).sum())


def voltages_of(outcomes: Outcomes, place: int) -> pd.DataFrame:
    """The lowest and the highest voltage at each bus of one site."""
    tables = [window.days[place].voltages for windows in outcomes for window in windows]
    return pd.concat(tables).groupby("bus").agg({"vm_min_pu": "min", "vm_max_pu": "max"})


def system_of(study: Study, outcomes: Outcomes, periods: Periods) -> pd.DataFrame:
    """The system's costs and breaches in each realisation."""
    own = [(site, periods[site.name]) for site in study.sites]
    devices = sum(_totals(study, s, p["cost_per_h"] - p["scheduled_cost_per_h"]) for s, p in own)
    penalty = study.imbalance_penalty * sum(_totals(study, s, p["miss_mw"].abs()) for s, p in own)
    planned = np.array([sum(one.clearing.cost for one in windows) for windows in outcomes])
    rebalancing = np.array([sum(one.balance.cost for one in windows) for windows in outcomes])
    return pd.DataFrame(
        {
            "kind": [kind_of(number) for number in range(len(outcomes))],
            "realised_cost": planned + devices + rebalancing + penalty,
            "rebalancing_cost": rebalancing,
            "overload_mw": [
                max(one.balance.overload_mw.max(initial=0) for one in windows)
                for windows in outcomes
            ],
            "unbalanced_mwh": [sum(map(_unbalanced_mwh, windows)) for windows in outcomes],
            "day_ahead_cost": planned,
            "penalty": penalty,
        }
    ).rename_axis("realisation")


def _unbalanced_mwh(outcome: Outcome) -> float:
    return float(outcome.clearing.timing.hours @ np.abs(outcome.balance.unbalanced_mw).sum(axis=1))


def overloads_of(study: Study, outcomes: Outcomes) -> pd.DataFrame:
    """A row for each realisation, snapshot and overloaded transmission branch."""
    snapshots = study.sites[0].feeder.snapshots if study.timing.is_same else study.n.snapshots
    rows = [
        (
            number,
            snapshots[one.clearing.timing.snapshots][snapshot],
            one.clearing.branches[branch],
            one.balance.overload_mw[snapshot, branch],
        )
        for number, windows in enumerate(outcomes)
        for one in windows
        for snapshot, branch in np.argwhere(one.balance.overload_mw > 0)
    ]
    return pd.DataFrame(rows, columns=["realisation", "snapshot", "branch", "overload_mw"])


def notes_on(study: Study, outcomes: Outcomes, periods: Periods, system: pd.DataFrame) -> list[str]:
    """What went wrong on the way, in sentences."""
    notes = [
        f"The power flow of {name!r} failed in {counted((~own['converged']).sum(), 'period')}. "
        "Each counts as a violation, and has no imbalance."
        for name, own in periods.items()
        if not own["converged"].all()
    ]
    if system["unbalanced_mwh"].max() > ACCURACY:
        notes.append(
            f"The network's plants could not cover up to {system['unbalanced_mwh'].max():.3g} MWh "
            "of a day's deviations. That part is valued at the price of the last plant that moved."
        )
    if study.transmission == "ac":
        gaps = np.vstack([one.gap_pu for windows in outcomes for one in windows])
        for site, gap in zip(study.sites, gaps.T, strict=True):
            notes += _coupling_notes(site, periods[site.name], gap)
    return notes


def _coupling_notes(site: Site, periods: pd.DataFrame, gap: Floats) -> list[str]:
    notes, failed = [], ~periods["transmission_converged"]
    if failed.any():
        number, snapshot = failed.idxmax()
        notes.append(
            f"PyPSA's AC power flow did not converge in {counted(failed.sum(), 'period')}, first "
            f"at {snapshot} in realisation {number}, so {site.name!r} saw its forecast voltage "
            "there. Check n.pf(): a large network needs generators with control='PV'."
        )
    if gap.max() > AGREEMENT:
        notes.append(
            f"After {MOST_ROUNDS} rounds, the voltage that {site.name!r} saw still differs from "
            f"the network's in {counted((gap > AGREEMENT).sum(), 'period')}, by up to "
            f"{gap.max():.2g} pu."
        )
    low, high = site.feeder.supply_range
    seen = periods["pcc_vm_pu"].to_numpy().reshape(-1, len(low))
    if outside := (np.maximum(low - seen, seen - high) > AGREEMENT).sum():
        least, most = min(seen.min(), low.min()), max(seen.max(), high.max())
        ends = np.floor(least * 1e3) / 1e3, np.ceil(most * 1e3) / 1e3
        notes.append(
            f"The supply voltage of {site.name!r} left the range that it bid for in "
            f"{counted(outside, 'period')}, where nothing is guaranteed. Read its feeder with "
            f"pcc_voltage=({ends[0]:g}, {ends[1]:g}) to cover what it saw."
        )
    return notes
