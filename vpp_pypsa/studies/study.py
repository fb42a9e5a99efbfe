"""What `cosimulate` and `compare` share: their checked arguments, the bids and the days."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.scenario.corners import affordable_critical
from vpp_pypsa.methods.compute import Progress, reporting
from vpp_pypsa.operation.replay import replay
from vpp_pypsa.studies.checks import check_count, check_optimize
from vpp_pypsa.studies.dispatch import idle_prices
from vpp_pypsa.studies.many import OnBid, prices_by_name, timed_bids
from vpp_pypsa.studies.realisations import draw, uncertain
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.workers import check_executor, run_jobs

MAX_DAYS = 100_000  # realisations or samples: hours of power flows for each site
# Fewer power flows than this are done before a new process has imported pandapower.
FLOWS_WORTH_A_WORKER = 400
LABELS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Bidding:
    """One method's bids for all sites."""

    bids: dict[str, Bid]
    seconds: float  # summed over the sites; NaN if a bid was given
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Day:
    """What a study keeps of a `Replay`."""

    periods: pd.DataFrame
    excess: pd.DataFrame
    worst: pd.DataFrame
    voltages: pd.DataFrame  # by bus: the day's lowest and highest


@dataclass(frozen=True, eq=False)
class Study:
    """The arguments of a study that do not depend on the method."""

    n: pypsa.Network
    sites: list[Site]
    realisations: int
    seed: int
    executor: Executor | None
    progress: Progress
    prices: Any
    solver: str | None
    optimize: Mapping[str, Any]

    def __post_init__(self) -> None:
        check_count("realisations", self.realisations, 1, MAX_DAYS)
        check_count("seed", self.seed, 0, np.inf)
        check_executor(self.executor)
        check_optimize(self.optimize)

    def bid(
        self, method: str, given: Mapping[str, Bid], options: Mapping[str, Any], on_bid: OnBid
    ) -> Bidding:
        """The `given` bids, and new ones by `method` for the other sites."""
        forecasts = prices_by_name(self.prices, {site.name: site for site in self.sites})
        feeders = {site.name: site.feeder for site in self.sites if site.name not in given}
        arguments = {n: {"prices": forecasts[n], "solver": self.solver, **options} for n in feeders}
        notes = self._fit_to_scenario(arguments) if method == "scenario" else []
        new, seconds = timed_bids(feeders, method, arguments, self.executor, self.progress, on_bid)
        bids = {site.name: {**given, **new}[site.name] for site in self.sites}
        notes += [_dropped(site, bids[site.name]) for site in self.sites if bids[site.name].dropped]
        return Bidding(bids, np.nan if given else seconds, tuple(notes))

    def _fit_to_scenario(self, arguments: Mapping[str, dict[str, Any]]) -> list[str]:
        """Add what the published method needs and the caller left out, and say what that was."""
        blind = []
        for place, site in enumerate(self.sites):
            if site.name not in arguments:
                continue
            own = arguments[site.name]
            if "critical" not in own:
                own["critical"] = affordable_critical(site.feeder)
            if own["prices"] is None and site.feeder.devices.is_store.any():
                blind.append((place, own))
        prices = idle_prices(self.n, self.sites, self.optimize) if blind else None
        if prices is None:
            return []
        for place, own in blind:
            own["prices"] = prices[:, place]
        return [
            "The scenario method leaves stores idle without a price forecast, so it was given the "
            "nodal prices of a dispatch with all devices idle. Pass prices= to give all methods "
            "the same forecast."
        ]

    def replay(
        self, days: Mapping[tuple[str, int], tuple[Bid, Schedule, int]], title: str
    ) -> dict[tuple[str, int], Day]:
        """Operate and check each `(site, number): (bid, schedule, realisation)`."""
        feeders = {site.name: site.feeder for site in self.sites}
        jobs = {
            (name, number): partial(_replay_day, feeders[name], name, self.seed, *day)
            for (name, number), day in days.items()
        }
        small = len(jobs) * len(self.n.snapshots) < FLOWS_WORTH_A_WORKER
        found = {}
        with (
            reporting(self.progress, title) as report,
            closing(run_jobs(jobs, self.executor, small=small)) as outcomes,
        ):
            report(0, len(jobs))
            for key, outcome in outcomes:
                found[key] = outcome.result()
                outcome.repeat_warnings()
                report(len(found), len(jobs))
        return {key: found[key] for key in jobs}


def _dropped(site: Site, bid: Bid) -> str:
    shown = ", ".join(bid.dropped[:LABELS_SHOWN])
    more = len(bid.dropped) - LABELS_SHOWN
    return (
        f"The {bid.method} bid of {site.name!r} does not cover {len(bid.dropped)} of its "
        f"{len(uncertain(site.feeder))} uncertain sources ({shown}"
        f"{f' and {more} more' if more > 0 else ''}). The realisations still hold their errors."
    )


def _replay_day(
    feeder: Feeder, name: str, seed: int, bid: Bid, schedule: Schedule, realisation: int
) -> Day:
    day = replay(feeder, bid, schedule, draw(feeder, realisation, seed, name))
    voltages = pd.DataFrame({"vm_min_pu": day.vm_pu.min(), "vm_max_pu": day.vm_pu.max()})
    return Day(day.periods, day.excess, day.worst, voltages)
