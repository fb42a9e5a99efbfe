"""What keeps a site from offering more."""

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.operation.replay import ACCURACY
from vpp_pypsa.read.words import listing
from vpp_pypsa.report.regions import import_span
from vpp_pypsa.report.tables import Table, figure, percent, stretches
from vpp_pypsa.studies.bottlenecks.table import valued_limits
from vpp_pypsa.studies.cosimulate import Cosimulation
from vpp_pypsa.studies.dispatch import idle
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.workers import run_jobs

VALUED = 6  # bottlenecks of each site; together they take about as long as its bid
NAMES_SHOWN = 4
WORTH_NAMING = 1e-5  # as a share of the bill; a smaller saving is within the search's accuracy
WORDS = {
    "rating": "the rating",
    "min_vm_pu": "the lowest voltage",
    "max_vm_pu": "the highest voltage",
    "min_p_mw": "the lowest import",
    "max_p_mw": "the highest import",
    "min_q_mvar": "the lowest Q",
    "max_q_mvar": "the highest Q",
    "tolerance_mw": "the tolerance on P",
    "tolerance_mvar": "the tolerance on Q",
}


@dataclass(frozen=True, eq=False)
class Limits:
    """What limits one site's offer."""

    brief: str
    sentences: list[str]
    bottlenecks: pd.DataFrame | None = None  # with the savings of all the site's copies
    table: Table | None = None


def limits_by_site(
    study: Cosimulation,
    sites: list[Site],
    currency: str,
    solver: str | None,
    executor: Executor | None,
) -> dict[str, Limits]:
    """The limits of these sites at their own nodal prices, in the study's first horizon."""
    jobs = {}
    for site in sites:
        feeder, bid, schedule = study.award(site.name)
        prices = study.prices[site.name].to_numpy()[: len(bid.snapshots)]
        own = feeder, bid, schedule, prices, site.copies, currency, solver
        jobs[site.name] = partial(limits_of, *own)
    with closing(run_jobs(jobs, executor, small=True)) as outcomes:
        found = {name: outcome.result() for name, outcome in outcomes}
    return {name: found[name] for name in jobs}


def limits_of(
    feeder: Feeder,
    bid: Bid,
    schedule: Schedule,
    prices: Floats,
    copies: float,
    currency: str,
    solver: str | None = None,
) -> Limits:
    """The bottlenecks of the feeder's robust bid, and what else holds this award back."""
    most = feeder.available()
    size = (most - np.minimum(feeder.devices.p_min, most)).sum(axis=1).mean()
    if size <= 0:
        sentence = "No device can change its active power, so the bid is a fixed import."
        return Limits("no device with flexible power", [sentence])
    low, high = import_span(bid)
    sentences = [
        f"On average the bid spans {figure((high - low).mean())} MW, and the devices "
        f"{figure(size)} MW."
    ]
    reserve = np.minimum(_reserve(feeder, bid), size).max()
    if reserve > ACCURACY:
        sentences.append(
            f"Up to {figure(reserve)} MW is held back each way to balance forecast errors."
        )
    sentences += _links(feeder, bid, schedule)
    try:
        robust = bid if bid.method == "robust" else None
        found = valued_limits(feeder, prices, robust, VALUED, solver)
    except (InfeasibleError, SolverError) as error:
        return Limits("not known", [*sentences, f"No robust bid shows its bottlenecks: {error}"])
    found["saving"] *= copies
    bill = abs(copies * _bill_at_rest(feeder, prices)) or np.nan
    rows = [
        [
            _in_words(feeder, element, row["limit"]),
            stretches(feeder.snapshots, row["periods"]),
            row["eased"],
            figure(row["saving"]),
            percent(row["saving"] / bill),
        ]
        for element, row in found.head(VALUED).iterrows()
    ]
    if len(found) > VALUED:
        sentences.append(f"{len(found)} elements bind. vpp.bottlenecks can value them all.")
    header = ["Limit", "Periods", "Eased", f"Saving {currency}", "% of bill"]
    brief = "the devices' size"
    if found["saving"].max() > WORTH_NAMING * np.nan_to_num(bill):
        what, _, step, saving, share = rows[0]
        step = step if step.startswith("by") else f"from {step}"
        brief = f"{what}. Easing it {step} saves {saving} {currency}, {share} % of the bill"
    elif rows:
        brief = f"{listing([row[0] for row in rows], NAMES_SHOWN)}. Easing one alone saves nothing"
    return Limits(brief, sentences, found, Table(header, rows) if rows else None)


def _in_words(feeder: Feeder, element: Any, limits: str) -> str:
    words = " and ".join(WORDS[limit] for limit in limits.split(" and "))
    return words if element == limits else f"{words} of {named(feeder.net, element)}"


def _bill_at_rest(feeder: Feeder, prices: Floats) -> float:
    import_mw, cost_per_h = idle(feeder)
    return feeder.hours * float((prices * import_mw + cost_per_h).sum())


def _reserve(feeder: Feeder, bid: Bid) -> Floats:
    """The part of each period's largest total error that the PCC's tolerance does not take."""
    if bid.method == "dc":
        return np.zeros(1)
    sources = feeder.sources
    covered = (sources.device < 0) & ~np.isin(sources.labels, bid.dropped)
    widths = -np.sort(-np.stack(sources.error_range) * covered, axis=-1)
    budget = np.inf if feeder.budget is None else feeder.budget
    at_extreme = np.clip(budget - np.arange(widths.shape[-1]), 0, 1)
    return (widths @ at_extreme).max(axis=0) - bid.tolerance_mw


def _links(feeder: Feeder, bid: Bid, schedule: Schedule) -> list[str]:
    """The ramps and stores that the award uses to the full."""
    offer, links, private = bid.offer, bid.links, bid.private
    if private is None:
        return []
    starts = np.searchsorted(offer.period, np.arange(len(bid.snapshots)))
    low, high, lost, gained = (
        np.add.reduceat(bid.weights(schedule)[:, None] * values, starts)
        for values in (offer.range_low, offer.range_high, offer.gain_low, offer.gain_high)
    )
    ramp_room = np.minimum(
        links.ramp_up - (high[1:] - low[:-1]), links.ramp_down - (high[:-1] - low[1:])
    )
    # Every store must meet its end target, so the last period says nothing of its size.
    energy_room = np.minimum(
        links.levels(lost) - links.energy_floor, links.energy_ceiling - links.levels(gained)
    )[:-1]
    sentences = []
    for what, labels, room in (
        ("ramp limit", private.ramp_labels, ramp_room),
        ("energy limit", private.store_labels, energy_room),
    ):
        reached = np.flatnonzero((room < ACCURACY).any(axis=0))
        if tight := [named(feeder.net, labels[column]) for column in reached]:
            sentences.append(f"The schedule reaches the {what} of {listing(tight, NAMES_SHOWN)}.")
    return sentences
