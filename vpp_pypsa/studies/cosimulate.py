"""A day-ahead dispatch, and what becomes of it in each feeder and in the transmission system."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.methods.compute import Progress, check_options
from vpp_pypsa.studies import tables
from vpp_pypsa.studies.checks import check_count
from vpp_pypsa.studies.dispatch import Rest, with_imports
from vpp_pypsa.studies.realisations import draw, voltage_key
from vpp_pypsa.studies.simulate import Award, Clearing, simulate
from vpp_pypsa.studies.site import Site, check_sites
from vpp_pypsa.studies.study import Bidder, Study
from vpp_pypsa.studies.system.rolling import join_results
from vpp_pypsa.studies.view import counted, html_view, text_view


@dataclass(frozen=True, eq=False, repr=False)
class Cosimulation:
    """The results of `cosimulate`. docs/cosimulation.md lists the columns.

    With `horizon`, each realisation has its own bids and dispatch from the second window on.
    `prices`, `network` and `schedules` are then those of realisation 0, over all windows.
    """

    summary: pd.DataFrame  # by site
    periods: pd.DataFrame  # by site, realisation and snapshot
    worst: pd.DataFrame  # by site and limit
    existing: pd.DataFrame  # by site and element: the limits that are broken at rest too
    voltages: pd.DataFrame  # by site and feeder bus
    system: pd.DataFrame  # by realisation
    overloads: pd.DataFrame  # one row for each realisation, snapshot and overloaded branch
    prices: pd.DataFrame  # day-ahead, by snapshot, with one column a site
    day_ahead_cost: float  # the mean over the realisations
    network: pypsa.Network  # the solved copy
    sites: tuple[Site, ...]  # each with its bid, in the first window
    schedules: dict[str, Schedule]
    seed: int
    notes: tuple[str, ...]
    horizon: int | None
    transmission: str
    imbalance_penalty: float
    _given: dict[str, Site] = field(compare=False)
    _clearings: list[list[Clearing]] = field(compare=False)  # by realisation and window
    _rest: Rest = field(compare=False)

    @property
    def bids(self) -> dict[str, Bid]:
        """Each site's private bid, in the first window."""
        return {site.name: site.bid for site in self.sites if site.bid is not None}

    @property
    def cost_at_rest(self) -> float:
        """The day-ahead cost with all sites' devices at rest. The first use solves for it."""
        return self._rest.cost

    @property
    def system_saving(self) -> float:
        """The day-ahead cost with all sites' devices at rest, less that with their bids."""
        return self._rest.cost - self.day_ahead_cost

    def award(self, site: str, realisation: int = 0, window: int = 0) -> Award:
        """A site's feeder, bid and schedule in one window, as `replay` and `Operator` take them."""
        self._check(site, realisation)
        check_count("window", window, 0, len(self._clearings[0]) - 1)
        return self._clearings[realisation][window].awards[list(self._given).index(site)]

    def observed(self, site: str, realisation: int, window: int | None = None) -> pd.DataFrame:
        """One realisation, or one window of it, as `replay` and `Operator.run` take it."""
        self._check(site, realisation)
        feeder = self._given[site].feeder
        seen = draw(feeder, realisation, self.seed, site)
        if self.transmission == "ac":
            seen[voltage_key(feeder)] = self.periods["pcc_vm_pu"][site][realisation].to_numpy()
        if window is None:
            return seen
        return seen.loc[self.award(site, realisation, window).feeder.snapshots]

    def _check(self, site: str, realisation: int) -> None:
        check_count("realisation", realisation, 0, len(self.system) - 1)
        if site not in self._given:
            raise InputError(f"The study has no site {site!r}. Give one of summary.index.")

    def _title(self) -> str:
        windows = len(self._clearings[0])
        return (
            f"Cosimulation({counted(len(self.sites), 'site')}, "
            f"{f'{windows} windows, ' if windows > 1 else ''}"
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
    horizon: int | None = None,
    transmission: str = "dc",
    imbalance_penalty: float = 0.0,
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
        The transmission network without the sites. Its snapshots cover the feeders' periods, at
        any resolution. It is not changed.
    sites
        The feeders with their buses. A site that has a bid keeps it.
    method, prices, solver, options
        For the sites that have no bid, as in `compute_bids`. Prices are per MWh.
    realisations, seed
        How many outcomes are drawn from each feeder's uncertainty set, and from which seed.
    horizon
        How many periods are bid, dispatched and operated at a time. Stores and ramps go on from
        one window to the next, so each realisation needs bids of its own. Left out: all at once.
    transmission
        "dc": each feeder's supply voltage is drawn from its `pcc_voltage`, or is on forecast.
        "ac": it is that of PyPSA's AC power flow on the re-balanced day.
    imbalance_penalty
        What a site pays for each MWh of deviation, either way, on top of the nodal price.
    executor
        Any `concurrent.futures` executor, for the bids and the days. Left out: the local cores.
    optimize
        Keywords for the day-ahead `n.optimize`, such as `solver_name` or `extra_functionality`.
    progress
        True for a progress bar, or a function of the steps done and the steps of each stage.

    Returns
    -------
    Cosimulation
        With `summary` by site, `periods`, `system` by realisation, and `system_saving`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> from vpp_pypsa.demo.transmission import transmission_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2), uncertainty=0.2, tolerance_mw=0.05)
    >>> n = transmission_case(feeder.snapshots)
    >>> vpp.cosimulate(n, [vpp.Site("north", "Bus 14", feeder)], realisations=2)
    Cosimulation(1 site, 2 realisations, 0 violations)
    """
    if "realizations" in options:
        raise InputError("cosimulate has no argument realizations=. Did you mean realisations=?")
    check_options(method, options)
    placed = check_sites(n, sites)
    study = Study(
        *(n, placed, realisations, seed, executor, progress, prices, solver, optimize or {}),
        *(horizon, transmission, imbalance_penalty),
    )
    given = {site.name: site.bid for site in placed if site.bid is not None}
    asked = [name for name, value in {"prices": prices, **options}.items() if value is not None]
    if method != "robust" and all(bid.method != method for bid in given.values()):
        asked.insert(0, "method")
    if asked and len(given) == len(placed):
        warnings.warn(
            f"Every site has its own bid, so {asked[0]}= has no effect. Leave the bids out of the "
            "sites to compute new ones.",
            VppWarning,
            stacklevel=2,
        )
    return results(study, Bidder(study, method, given, options, None))


def results(study: Study, bidder: Bidder) -> Cosimulation:
    """The co-simulation of one method's bids."""
    outcomes, networks = simulate(study, bidder)
    clearings = [[window.clearing for window in windows] for windows in outcomes]
    places = {site.name: place for place, site in enumerate(study.sites)}
    periods = {name: tables.periods_of(outcomes, place) for name, place in places.items()}
    existing = {name: tables.existing_of(outcomes, place) for name, place in places.items()}
    rows = {
        site.name: {"method": award.bid.method}
        | tables.summary_row(study, site, periods[site.name])
        | {"existing_violations": len(existing[site.name])}
        for site, award in zip(study.sites, clearings[0][0].awards, strict=True)
    }
    summary = pd.DataFrame.from_dict(rows, orient="index").rename_axis("site")
    system = tables.system_of(study, outcomes, periods)
    schedules = {
        name: _joined([one.awards[place].schedule for one in clearings[0]])
        for name, place in places.items()
    }
    prices = np.vstack([one.price for one in clearings[0]])
    notes = [*study.notes, *bidder.notes, *tables.notes_on(study, outcomes, periods, system)]
    return Cosimulation(
        summary=summary,
        periods=_by_site(periods),
        worst=_by_site({name: tables.worst_of(outcomes, at) for name, at in places.items()}),
        existing=_by_site(existing),
        voltages=_by_site({name: tables.voltages_of(outcomes, at) for name, at in places.items()}),
        system=system,
        overloads=tables.overloads_of(study, outcomes),
        prices=pd.DataFrame(prices, study.sites[0].feeder.snapshots, summary.index),
        day_ahead_cost=tables.mean(system["day_ahead_cost"].to_numpy()),
        network=_whole(study, networks, schedules) if study.rolls else networks[0],
        sites=tuple(bidder.first),
        schedules=schedules,
        seed=study.seed,
        notes=tuple(dict.fromkeys(notes)),
        horizon=study.horizon,
        transmission=study.transmission,
        imbalance_penalty=study.imbalance_penalty,
        _given={site.name: site for site in study.sites},
        _clearings=clearings,
        _rest=study.rest,
    )


def _by_site(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {name: frame for name, frame in frames.items() if len(frame)}
    return pd.concat(filled or frames, names=["site"])


def _joined(parts: Sequence[Schedule]) -> Schedule:
    """The windows' schedules as one. No single bid admits it, so none can operate it."""
    if len(parts) == 1:
        return parts[0]
    return Schedule(
        pd.concat([part.p_mw for part in parts]),
        pd.concat([part.q_mvar for part in parts]),
        sum(part.cost for part in parts),
        "+".join(part.bid_id for part in parts),
        np.concatenate([part.weights for part in parts]),
    )


def _whole(
    study: Study, parts: Sequence[pypsa.Network], schedules: Mapping[str, Schedule]
) -> pypsa.Network:
    """The network with the results of all windows, and each site held at its schedule."""
    import_mw = np.transpose([schedule.p_mw for schedule in schedules.values()])
    n = with_imports(study.n, study.sites, study.timing, import_mw)
    join_results(n, parts)
    return n
