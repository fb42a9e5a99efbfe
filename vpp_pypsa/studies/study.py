"""What `cosimulate` and `compare` share: their checked arguments, and the bids."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.scenario.corners import affordable_critical
from vpp_pypsa.methods.compute import Progress, price_curves
from vpp_pypsa.studies.checks import check_count, check_optimize, check_penalty, check_transmission
from vpp_pypsa.studies.dispatch import Rest
from vpp_pypsa.studies.many import BidsError, OnBid, prices_by_name, timed_bids
from vpp_pypsa.studies.realisations import uncertain
from vpp_pypsa.studies.site import Site, timing_in
from vpp_pypsa.studies.system.rolling import check_rolling
from vpp_pypsa.studies.system.timing import Timing
from vpp_pypsa.studies.windows import Cutter, Standing
from vpp_pypsa.studies.workers import check_executor

MAX_DAYS = 100_000  # realisations or samples: hours of power flows for each site
LABELS_SHOWN = 5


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
    horizon: int | None
    transmission: str
    imbalance_penalty: float
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_count("realisations", self.realisations, 1, MAX_DAYS)
        check_count("seed", self.seed, 0, np.inf)
        check_executor(self.executor)
        check_optimize(self.optimize)
        check_transmission(self.transmission)
        check_penalty(self.imbalance_penalty)
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1, np.inf, "of periods, ")
        if self.rolls:
            self.notes.extend(check_rolling(self.n))
            self.refuse_ready([site.name for site in self.sites if site.bid is not None])

    @cached_property
    def timing(self) -> Timing:
        """The whole study's snapshots and periods."""
        return timing_in(self.n, self.sites[0])

    @cached_property
    def windows(self) -> list[Timing]:
        """The parts that are bid, dispatched and operated one after another."""
        periods = self.sites[0].feeder.snapshots
        return self.timing.windows(self.horizon or len(periods), periods)

    @property
    def rolls(self) -> bool:
        """Whether there are several windows."""
        return len(self.windows) > 1

    @cached_property
    def rest(self) -> Rest:
        """The dispatch that savings count from."""
        return Rest(self.n, self.sites, self.optimize, self.horizon)

    @cached_property
    def cutters(self) -> dict[str, Cutter]:
        """Each site's feeder, ready to be cut into the windows."""
        return {site.name: Cutter(site.feeder) for site in self.sites}

    def refuse_ready(self, names: list[str]) -> None:
        """A bid for all periods at once is of no use in windows."""
        if names and self.rolls:
            raise InputError(
                f"Site {names[0]!r} has a bid for all {self.timing.periods.stop} periods, but "
                f"horizon={self.horizon} bids each window anew, from where the last one ended. "
                "Leave out the bid, or leave out horizon to dispatch it as it is."
            )


class Bidder:
    """One method's bids. It makes those for the first window at once."""

    def __init__(
        self,
        study: Study,
        method: str,
        given: Mapping[str, Bid],
        options: Mapping[str, Any],
        on_bid: OnBid,
    ) -> None:
        self._study, self._method, self._on_bid = study, method, on_bid
        self._sites = {site.name: site for site in study.sites}
        self._options = {name: dict(options) for name in self._sites if name not in given}
        self._prices = prices_by_name(study.prices, self._sites)
        self._known: dict[tuple[str, int, Standing | None], Site] = {
            (name, 0, None): replace(self._sites[name], bid=bid) for name, bid in given.items()
        }
        self.notes: list[str] = []
        self.seconds = np.nan if given else 0.0  # summed over the first window's bids
        if method == "scenario":
            self._fit_to_scenario()
        self.first = self.sites(study.windows[0], dict.fromkeys(self._sites))
        self.notes += [_dropped(site) for site in self.first if site.bid and site.bid.dropped]

    def sites(self, window: Timing, starts: Mapping[str, Standing | None]) -> list[Site]:
        """The sites in one window, each with the bid from its start."""
        keys = {name: (name, window.periods.start, start) for name, start in starts.items()}
        missing = {name: start for name, start in starts.items() if keys[name] not in self._known}
        feeders, bids = self._cut(window, missing, least=False), {}
        try:
            bids = self._bids(feeders, window)
        except BidsError as error:
            is_last = window is self._study.windows[-1]
            if is_last or not isinstance(error, InfeasibleError):
                raise
            lower = self._cut(window, {name: missing[name] for name in error.failed}, least=True)
            feeders, bids = feeders | lower, error.bids | self._bids(lower, window)
            self.notes += [
                f"No bid of {name!r} from {feeder.snapshots[0]} reaches its stores' targets, so "
                "that window hands over only the levels that later limits need."
                for name, feeder in lower.items()
            ]
        for name, bid in bids.items():
            self._known[keys[name]] = replace(self._sites[name], feeder=feeders[name], bid=bid)
        return [self._known[key] for key in keys.values()]

    def _cut(
        self, window: Timing, starts: Mapping[str, Standing | None], *, least: bool
    ) -> dict[str, Feeder]:
        cutters = self._study.cutters
        return {n: cutters[n].cut(window.periods, one, least=least) for n, one in starts.items()}

    def _bids(self, feeders: Mapping[str, Feeder], window: Timing) -> dict[str, Bid]:
        study = self._study
        arguments = {
            name: {"prices": self._forecast(name, window), "solver": study.solver}
            | self._options[name]
            for name in feeders
        }
        try:
            bids, seconds = timed_bids(
                feeders, self._method, arguments, study.executor, study.progress, self._on_bid
            )
        except BidsError as error:
            if study.rolls:
                begins = study.sites[0].feeder.snapshots[window.periods.start]
                error.args = (f"In the window from {begins}: {error}",)
            raise
        self.seconds += seconds * (window.periods.start == 0)
        return bids

    def _forecast(self, name: str, window: Timing) -> Any:
        if not self._study.rolls:
            return self._prices[name]
        curves = price_curves(self._prices[name], self._sites[name].feeder.snapshots)
        return None if curves is None else list(curves[:, window.periods])

    def _fit_to_scenario(self) -> None:
        """Add what the published method needs and the caller left out, and say what that was."""
        study, blind = self._study, {}
        for place, (name, site) in enumerate(self._sites.items()):
            if name not in self._options:
                continue
            if "critical" not in self._options[name]:
                first = study.cutters[name].cut(study.windows[0].periods, None)
                self._options[name]["critical"] = affordable_critical(first)
            if self._prices[name] is None and site.feeder.devices.is_store.any():
                blind[name] = place
        prices = study.rest.prices if blind else None
        if prices is not None:
            self._prices |= {name: prices[:, place] for name, place in blind.items()}
            self.notes.append(
                "The scenario method leaves stores idle without a price forecast, so it was given "
                "the nodal prices of a dispatch with all devices idle. Pass prices= to give all "
                "methods the same forecast."
            )


def _dropped(site: Site) -> str:
    assert site.bid is not None
    dropped = site.bid.dropped
    more = len(dropped) - LABELS_SHOWN
    return (
        f"The {site.bid.method} bid of {site.name!r} does not cover {len(dropped)} of its "
        f"{len(uncertain(site.feeder)) + len(site.feeder.voltage_errors)} uncertain sources "
        f"({', '.join(dropped[:LABELS_SHOWN])}{f' and {more} more' if more > 0 else ''}). "
        "The realisations still hold their errors."
    )
