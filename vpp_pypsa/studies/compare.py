"""The methods side by side, on the same days."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InputError
from vpp_pypsa.methods import METHODS
from vpp_pypsa.methods.compute import Progress, check_method, check_options
from vpp_pypsa.studies.checks import check_count, check_dict
from vpp_pypsa.studies.cosimulate import Cosimulation, results
from vpp_pypsa.studies.many import OnBid
from vpp_pypsa.studies.realisations import draw
from vpp_pypsa.studies.simulate import Award, replays
from vpp_pypsa.studies.site import Site, check_sites
from vpp_pypsa.studies.study import MAX_DAYS, Bidder, Study
from vpp_pypsa.studies.view import counted, html_view, text_view


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The results of `compare`. docs/comparison.md lists the columns."""

    summary: pd.DataFrame  # by method
    studies: dict[str, Cosimulation]  # by method
    notes: tuple[str, ...]

    @property
    def cost_at_rest(self) -> float:
        """The day-ahead cost with all sites' devices at rest. The first use solves for it."""
        return next(iter(self.studies.values())).cost_at_rest

    @property
    def system_saving(self) -> pd.Series:
        """`cost_at_rest` less each method's day-ahead cost."""
        return (self.cost_at_rest - self.summary["day_ahead_cost"]).rename("system_saving")

    def _title(self) -> str:
        violations = self.summary["violations"].items()
        parts = (f"{method}: {counted(count, 'violation')}" for method, count in violations)
        return f"Comparison({', '.join(parts)})"

    def __repr__(self) -> str:
        return text_view(self._title(), self.notes)

    def _repr_html_(self) -> str:
        return html_view(self._title(), self.summary, self.notes)


def compare(
    n: pypsa.Network,
    sites: Iterable[Site],
    *,
    methods: Iterable[str] = METHODS,
    realisations: int = 20,
    seed: int = 0,
    samples: int = 20,
    horizon: int | None = None,
    transmission: str = "dc",
    imbalance_penalty: float = 0.0,
    executor: Executor | None = None,
    prices: Any = None,
    solver: str | None = None,
    optimize: Mapping[str, Any] | None = None,
    progress: Progress = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    bids: Mapping[str, Mapping[str, Bid]] | None = None,
    on_bid: OnBid = None,
) -> Comparison:
    """Co-simulate each method on the same realisations. The network is not changed.

    Where a feeder has too many uncertain sources for "scenario", that method covers as many of
    the critical ones as it can. The column `dropped_errors` and the result's `notes` say so.

    Parameters
    ----------
    n, sites, realisations, seed, executor, prices, solver, optimize, progress
        As in `cosimulate`. A site's own bid stands for the method that made it.
    horizon, transmission, imbalance_penalty
        As in `cosimulate`: a number of periods, "dc" or "ac", and a price per MWh.
    methods
        One row each, in this order.
    samples
        How many schedules are drawn from each bid and tried on one realisation each.
    options
        Keywords for `compute_bid` by method, such as `{"scenario": {"critical": 3}}`.
    bids
        Bids that you already have, as `{method: {site: bid}}`.
    on_bid
        Called with the site's name and the bid as each new one finishes.

    Returns
    -------
    Comparison
        With `summary` and `system_saving` by method, and each method's co-simulation in `studies`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> from vpp_pypsa.demo.transmission import transmission_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2), uncertainty=0.2, tolerance_mw=0.05)
    >>> n, site = transmission_case(feeder.snapshots), vpp.Site("north", "Bus 14", feeder)
    >>> result = vpp.compare(n, [site], methods=["robust", "dc"], realisations=1, samples=0)
    >>> result.summary["violations"].to_dict()
    {'robust': 0, 'dc': ...}
    """
    placed = check_sites(n, sites)
    study = Study(
        *(n, placed, realisations, seed, executor, progress, prices, solver, optimize or {}),
        *(horizon, transmission, imbalance_penalty),
    )
    check_count("samples", samples, 0, MAX_DAYS)
    chosen = _chosen(methods)
    options = _by_method("options", options, chosen, "{'scenario': {'critical': 3}}")
    bids = _by_method("bids", bids, chosen, "{'robust': {'north': bid}}")
    for method in chosen:
        check_options(method, options[method])
    given = {method: _given(placed, method, bids[method]) for method in chosen}
    study.refuse_ready([name for own in given.values() for name in own])
    # All bids come first, so that a method that cannot bid is found before the long part.
    bidders = {m: Bidder(study, m, given[m], options[m], on_bid) for m in chosen}
    studies = {method: results(study, bidders[method]) for method in chosen}
    rows = {m: _row(study, bidders[m], studies[m], samples) for m in chosen}
    return Comparison(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("method"),
        studies,
        tuple(f"{method}: {note}" for method in chosen for note in studies[method].notes),
    )


def _chosen(methods: Any) -> list[str]:
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen = list(methods) if several else [methods]
    for method in chosen:
        check_method(method)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"methods is {chosen}. Give one or more of {METHODS}, each once.")
    return chosen


def _by_method(name: str, given: Any, methods: list[str], example: str) -> dict[str, Any]:
    given = {} if given is None else given
    check_dict(name, given, example)
    for method, entry in given.items():
        if method not in methods:
            raise InputError(
                f"{name} has the key {method!r}, which is not among the methods {methods}. "
                f"Give a dict such as {example}."
            )
        check_dict(f"{name}[{method!r}]", entry, f"the inner one of {example}")
    return {method: given.get(method, {}) for method in methods}


def _given(sites: list[Site], method: str, bids: Mapping[str, Bid]) -> dict[str, Bid]:
    by_name = {site.name: site for site in sites}
    for name, bid in bids.items():
        if name not in by_name:
            raise InputError(f"bids has a bid for {name!r}, which is no site. Leave it out.")
        replace(by_name[name], bid=bid)  # refuses a public bid, or another feeder's
        if bid is None or bid.method != method:
            raise InputError(f"bids[{method!r}][{name!r}] is no {method} bid. Move or remove it.")
    own = {s.name: s.bid for s in sites if s.bid is not None and s.bid.method == method}
    return {**own, **bids}


def _row(study: Study, bidder: Bidder, result: Cosimulation, samples: int) -> dict[str, Any]:
    bids, summary = result.bids.values(), result.summary
    area, p_range = np.sum([_size(bid) for bid in bids], axis=0)
    return {
        "region_area": area,
        "p_range_mw": p_range,
        "day_ahead_cost": result.day_ahead_cost,
        "realised_cost": result.system["realised_cost"].mean(),
        "imbalance_mwh": summary["imbalance_mwh"].sum(),
        "violations": summary["violations"].sum(),
        "limit_violations": summary["limit_violations"].sum(),
        "undeliverable_share": _undeliverable(study, result, samples) if samples else np.nan,
        "dropped_errors": sum(len(bid.dropped) for bid in bids),
        "bid_seconds": bidder.seconds,
    }


def _size(bid: Bid) -> tuple[float, float]:
    """The regions' mean area, and their mean width in P."""
    sizes = []
    for snapshot in bid.snapshots:
        p, q = bid.region(snapshot)[["p_mw", "q_mvar"]].to_numpy().T
        sizes.append((abs(p @ np.roll(q, -1) - q @ np.roll(p, -1)) / 2, np.ptp(p)))
    area, p_range = np.mean(sizes, axis=0)
    return area, p_range


def _undeliverable(study: Study, result: Cosimulation, samples: int) -> float:
    days = {}
    for site in study.sites:
        feeder, bid, _ = result.award(site.name)
        for number, schedule in enumerate(bid.sample(samples, seed=study.seed)):
            realisation, first = number % study.realisations, study.windows[0].periods
            seen = draw(site.feeder, realisation, study.seed, site.name, first)
            days[site.name, number] = Award(feeder, bid, schedule), seen
    tried = replays(study, days, "sampled schedules").values()
    return float(np.mean([day.periods["violation"].any() for day in tried]))
