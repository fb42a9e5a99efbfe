"""A day-ahead dispatch, and what becomes of it in each feeder and in the transmission system."""

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.market.network import get_schedule
from vpp_pypsa.methods.compute import Progress, check_options
from vpp_pypsa.operation.replay import ACCURACY, TOLERANCES, UNITS
from vpp_pypsa.studies.balancing import Balance, Balancer
from vpp_pypsa.studies.checks import check_count
from vpp_pypsa.studies.dispatch import copy_of, dispatch, idle
from vpp_pypsa.studies.realisations import draw, kind_of, uncertain
from vpp_pypsa.studies.site import Site, check_sites
from vpp_pypsa.studies.study import Bidding, Day, Study
from vpp_pypsa.studies.view import counted, html_view, text_view


@dataclass(frozen=True, eq=False, repr=False)
class Cosimulation:
    """The results of `cosimulate`. docs/cosimulation.md lists the columns."""

    summary: pd.DataFrame  # by site
    periods: pd.DataFrame  # by site, realisation and snapshot
    worst: pd.DataFrame  # by site and limit
    voltages: pd.DataFrame  # by site and feeder bus
    system: pd.DataFrame  # by realisation
    overloads: pd.DataFrame  # one row for each realisation, snapshot and overloaded branch
    prices: pd.DataFrame  # day-ahead, by snapshot, with one column a site
    day_ahead_cost: float
    network: pypsa.Network  # the solved copy
    sites: tuple[Site, ...]  # each with its bid
    schedules: dict[str, Schedule]
    seed: int
    notes: tuple[str, ...]

    @property
    def bids(self) -> dict[str, Bid]:
        """Each site's private bid."""
        return {site.name: site.bid for site in self.sites if site.bid is not None}

    def observed(self, site: str, realisation: int) -> pd.DataFrame:
        """One of the study's days, as `replay` and `Operator.run` take it."""
        check_count("realisation", realisation, 0, len(self.system) - 1)
        for one in self.sites:
            if one.name == site:
                return draw(one.feeder, realisation, self.seed, site)
        raise InputError(f"The study has no site {site!r}. Give one of summary.index.")

    def _title(self) -> str:
        return (
            f"Cosimulation({counted(len(self.sites), 'site')}, "
            f"{counted(len(self.system), 'realisation')}, "
            f"{counted(self.summary['violations'].sum(), 'violation')})"
        )

    def __repr__(self) -> str:
        return text_view(self._title(), self.notes)

    def _repr_html_(self) -> str:
        return html_view(self._title(), self.summary, self.notes)


def cosimulate(
    n: pypsa.Network,
    sites: Iterable[Site],
    *,
    method: str = "robust",
    realisations: int = 20,
    seed: int = 0,
    executor: Executor | None = None,
    prices: Any = None,
    solver: str | None = None,
    optimize: Mapping[str, Any] | None = None,
    progress: Progress = None,
    **options: Any,
) -> Cosimulation:
    """Dispatch the sites a day ahead, operate them in pandapower, and re-balance the system.

    Parameters
    ----------
    n
        The transmission network without the sites. It is not changed.
    sites
        A site that has a bid keeps it.
    method, prices, solver, options
        For the sites that have no bid, as in `compute_bids`.
    realisations, seed
        How many days are drawn from each feeder's uncertainty set, and from which seed.
    executor
        Any `concurrent.futures` executor, for the bids and the days. Left out: the local cores.
    optimize
        Keywords for the day-ahead `n.optimize`, such as `solver_name` or `extra_functionality`.
    progress
        True for a progress bar, or a function of the steps done and the steps of each stage.
    """
    if "realizations" in options:
        raise InputError("cosimulate has no argument realizations=. Did you mean realisations=?")
    check_options(method, options)
    placed = check_sites(n, sites)
    study = Study(n, placed, realisations, seed, executor, progress, prices, solver, optimize or {})
    given = {site.name: site.bid for site in placed if site.bid is not None}
    asked = [name for name, value in {"prices": prices, **options}.items() if value is not None]
    bidding = study.bid(method, given, options, None)
    if method != "robust" and all(bid.method != method for bid in bidding.bids.values()):
        asked.insert(0, "method")
    if asked and len(given) == len(placed):
        warnings.warn(
            f"Every site has its own bid, so {asked[0]}= has no effect. Leave the bids out of the "
            "sites to compute new ones.",
            VppWarning,
            stacklevel=2,
        )
    return simulate(study, bidding)


def simulate(study: Study, bidding: Bidding) -> Cosimulation:
    """The co-simulation of these bids."""
    sites, bids, numbers = study.sites, bidding.bids, range(study.realisations)
    solved = dispatch(study.n, sites, bids, study.optimize)
    schedules = {site.name: get_schedule(solved, site.name) for site in sites}
    days = _days(study, bids, schedules)
    balancer = Balancer(solved, [site.bus for site in sites])
    # A power flow that fails gives no exchange to settle; it counts as a violation instead.
    balances = [
        balancer.rebalance(
            np.nan_to_num([days[site.name, k].periods["miss_mw"] for site in sites]).T
        )
        for k in numbers
    ]
    weights = solved.snapshot_weightings["objective"].to_numpy()
    periods, rows, change = {}, {}, np.zeros(len(numbers))
    for place, site in enumerate(sites):
        award = _award(bids[site.name], schedules[site.name], balancer.price[:, place])
        own = [_periods(award, days[site.name, k], balances[k], place) for k in numbers]
        periods[site.name] = pd.concat(own, keys=numbers, names=["realisation", "snapshot"])
        rows[site.name] = {"method": bids[site.name].method}
        rows[site.name] |= _money(site, award, periods[site.name], weights)
        rows[site.name] |= _delivery(periods[site.name])
        change += [(day["cost_per_h"] - award["scheduled_cost_per_h"]) @ weights for day in own]
    day_ahead_cost = float(solved.objective)
    summary = pd.DataFrame.from_dict(rows, orient="index").rename_axis("site")
    system = _system(balances, day_ahead_cost + change, sites[0].feeder.hours)
    snapshots = sites[0].feeder.snapshots
    by_site = {site.name: [days[site.name, k] for k in numbers] for site in sites}
    return Cosimulation(
        summary=summary,
        periods=_by_site(periods),
        worst=_by_site({name: _worst(own) for name, own in by_site.items()}),
        voltages=_by_site({name: _voltages(own) for name, own in by_site.items()}),
        system=system,
        overloads=_overloads(balances, snapshots, balancer.branches),
        prices=pd.DataFrame(balancer.price, snapshots, summary.index),
        day_ahead_cost=day_ahead_cost,
        network=copy_of(solved),  # PyPSA can neither copy nor pickle a network with its model
        sites=tuple(replace(site, bid=bids[site.name]) for site in sites),
        schedules=schedules,
        seed=study.seed,
        notes=(*bidding.notes, *_notes(periods, system)),
    )


def _days(
    study: Study, bids: Mapping[str, Bid], schedules: Mapping[str, Schedule]
) -> dict[tuple[str, int], Day]:
    """Each site's realisations. Those of a site without uncertainty are all one day."""
    same = {
        (site.name, k): (site.name, k if len(uncertain(site.feeder)) else 0)
        for site in study.sites
        for k in range(study.realisations)
    }
    jobs = {(name, k): (bids[name], schedules[name], k) for name, k in same.values()}
    days = study.replay(jobs, "realisations")
    return {key: days[first] for key, first in same.items()}


def _award(bid: Bid, schedule: Schedule, price: Floats) -> pd.DataFrame:
    offer = bid.offer
    cost_per_h = np.bincount(offer.period, bid.weights(schedule) * offer.cost_per_h)
    return (
        schedule.to_frame()
        .assign(cost_per_h=cost_per_h)
        .add_prefix("scheduled_")
        .assign(price=price)
    )


def _periods(award: pd.DataFrame, day: Day, balance: Balance, place: int) -> pd.DataFrame:
    parts = [award, day.periods, day.excess.add_suffix("_excess")]
    deviates = day.periods["miss_mw"].abs() > 0
    return pd.concat([part.set_axis(award.index) for part in parts], axis=1).assign(
        balancing_price=balance.price[:, place],
        transmission_overload_mw=balance.overload_mw.max(axis=1, initial=0) * deviates.to_numpy(),
    )


def _money(
    site: Site, award: pd.DataFrame, periods: pd.DataFrame, weights: Floats
) -> dict[str, Any]:
    """The schedule is paid at the day-ahead price, and a deviation at the re-balance's."""

    def mean(values: pd.Series) -> Floats:
        return values.fillna(0).to_numpy().reshape(-1, len(weights)).mean(axis=0)

    price = award["price"].to_numpy()
    bill = (price * award["scheduled_p_mw"]) @ weights
    planned = bill + award["scheduled_cost_per_h"] @ weights
    idle_mw, idle_cost = idle(site.feeder)
    imbalance = mean(periods["miss_mw"] * periods["balancing_price"]) @ weights
    return {
        "planned_cost": planned,
        "saving": (price * idle_mw + idle_cost) @ weights - planned,
        "realised_cost": bill + mean(periods["cost_per_h"]) @ weights + imbalance,
        "imbalance_mwh": mean(periods["miss_mw"].abs()).sum() * site.feeder.hours,
        "imbalance_cost": imbalance,
    }


def _delivery(periods: pd.DataFrame) -> dict[str, Any]:
    limits = periods[[f"{limit}_excess" for limit in UNITS if limit not in TOLERANCES]]
    return {
        "violations": periods["violation"].sum(),
        "limit_violations": (limits > ACCURACY).any(axis=1).sum(),
        "periods": len(periods),
        "vm_min_pu": periods["vm_min_pu"].min(),
        "vm_max_pu": periods["vm_max_pu"].max(),
        "loading_percent": periods["loading_percent"].max(),
        "pcc_miss_mw": periods["miss_mw"].abs().max(),
        "transmission_overload_mw": periods["transmission_overload_mw"].max(),
    }


def _by_site(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["site"])


def _worst(days: list[Day]) -> pd.DataFrame:
    number = np.argmax([day.worst["excess"] for day in days], axis=0)
    worst = pd.concat([days[k].worst.iloc[[limit]] for limit, k in enumerate(number)])
    worst.insert(
        2, "realisation", pd.Series(number, worst.index, "Int64").where(worst["excess"] > 0)
    )
    return worst


def _voltages(days: list[Day]) -> pd.DataFrame:
    by_bus = pd.concat([day.voltages for day in days]).groupby("bus")
    return by_bus.agg({"vm_min_pu": "min", "vm_max_pu": "max"})


def _system(balances: list[Balance], without_rebalancing: Floats, hours: float) -> pd.DataFrame:
    cost = np.array([balance.cost for balance in balances])
    return pd.DataFrame(
        {
            "kind": [kind_of(number) for number in range(len(balances))],
            "realised_cost": without_rebalancing + cost,
            "rebalancing_cost": cost,
            "overload_mw": [balance.overload_mw.max(initial=0) for balance in balances],
            "unbalanced_mwh": [np.abs(balance.unbalanced_mw).sum() * hours for balance in balances],
        }
    ).rename_axis("realisation")


def _overloads(balances: list[Balance], snapshots: pd.Index, branches: list[str]) -> pd.DataFrame:
    rows = [
        (number, snapshots[period], branches[branch], balance.overload_mw[period, branch])
        for number, balance in enumerate(balances)
        for period, branch in np.argwhere(balance.overload_mw > 0)
    ]
    return pd.DataFrame(rows, columns=["realisation", "snapshot", "branch", "overload_mw"])


def _notes(periods: Mapping[str, pd.DataFrame], system: pd.DataFrame) -> list[str]:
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
    return notes
