"""Sharpening bids at the prices that their own dispatch brings about."""

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.market import record
from vpp_pypsa.market.network import add_vpp, options_of, remove_vpp
from vpp_pypsa.methods.compute import Progress, reporting
from vpp_pypsa.methods.robust.build import extended
from vpp_pypsa.methods.solvers.choice import checked_solver
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.studies.checks import check_optimize
from vpp_pypsa.studies.many import compute_bids
from vpp_pypsa.studies.site import Site, check_sites, timing_in
from vpp_pypsa.studies.system.solving import copy_of, has_integers, prices_at, solve, system_cost
from vpp_pypsa.studies.workers import check_executor

STALLED = 1e-5  # a fall in cost, as a share of the sites' turnover, that is not worth another round


def refine(
    n: pypsa.Network,
    sites: Site | Iterable[Site],
    *,
    rounds: int = 10,
    solver: str | None = None,
    optimize: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
) -> dict[str, Bid]:
    """Dispatch, add vertices at the nodal prices, and repeat until the cost stops falling.

    Returns `{name: bid}`. Each bid admits all that it did before, and keeps the promise. `n` is
    not changed: put the new bids in with `add_vpp`, after `remove_vpp` if the old ones are there.

    Parameters
    ----------
    n
        The transmission network. A VPP in it with a site's name lends its `cost` and `q_limits`,
        and its `copies` unless the site has its own.
    sites
        A site without a bid starts from a robust one. Only robust bids can gain vertices.
    rounds
        The most dispatches to run.
    solver, progress
        As for `compute_bid`.
    optimize
        Arguments for `n.optimize()`.
    executor
        Where to compute the bids that are missing, as for `compute_bids`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> from vpp_pypsa.demo.transmission import transmission_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> n = transmission_case(feeder.snapshots)
    >>> bids = vpp.refine(n, [vpp.Site("north", "Bus 14", feeder)], rounds=1)
    >>> vpp.add_vpp(n, "north", "Bus 14", bids["north"])
    """
    check_type("n", n, pypsa.Network, "pypsa.Network()")
    if isinstance(rounds, bool) or not isinstance(rounds, int | np.integer) or rounds < 1:
        raise InputError(f"rounds is {rounds!r}. Give a whole number, 1 or more.")
    solver = checked_solver(solver)
    check_optimize(optimize or {})
    check_executor(executor)
    plain, listed, terms = _without_sites(n, sites)
    missing = {site.name: site.feeder for site in listed if site.bid is None}
    bids = (
        compute_bids(missing, executor=executor, solver=solver, progress=progress)
        if missing
        else {}
    )
    bids = {site.name: bids[site.name] if site.bid is None else site.bid for site in listed}
    for name, bid in bids.items():
        if bid.method != "robust":
            message = f"Site {name!r} has a {bid.method} bid, which is dispatched but not refined."
            warnings.warn(message, VppWarning, stacklevel=2)
    before, timing = np.inf, timing_in(plain, listed[0])
    with reporting(progress, "refine") as report:
        for done in range(rounds):
            report(done, rounds)
            solved = copy_of(plain)
            for site in listed:
                add_vpp(solved, site.name, site.bus, bids[site.name], **terms[site.name])
            solve(solved, optimize or {})
            prices = dict(zip(bids, timing.prices(_prices(solved, listed)).T, strict=True))
            turnover = sum(
                terms[name]["copies"] * np.abs(bid.offer.p_mw).max() * np.abs(prices[name])
                for name, bid in bids.items()
            )
            if before - system_cost(solved) <= STALLED * timing.worth @ turnover:
                break
            before, old = system_cost(solved), dict(bids)
            for site in listed:
                if bids[site.name].method == "robust":
                    bids[site.name] = extended(
                        site.feeder, old[site.name], prices[site.name], timing.worth, solver
                    )
            if all(bids[name] is bid for name, bid in old.items()):
                break
        report(rounds, rounds)
    return bids


def _without_sites(
    n: pypsa.Network, sites: Any
) -> tuple[pypsa.Network, list[Site], dict[str, dict[str, Any]]]:
    """A copy of `n` without the sites' own VPPs, the sites, and the terms of their VPPs."""
    sites = sites.values() if isinstance(sites, Mapping) else sites
    listed = list(sites) if isinstance(sites, Iterable) else [sites]
    plain, terms = copy_of(n), {}
    for name in {site.name for site in listed if isinstance(site, Site)} & set(record.names(n)):
        terms[name] = options_of(n, name)
        del terms[name]["bus"]
        remove_vpp(plain, name)
    listed = check_sites(plain, listed)
    for site in listed:
        if site.copies != 1 or site.name not in terms:
            terms.setdefault(site.name, {})["copies"] = site.copies
    return plain, listed, terms


def _prices(solved: pypsa.Network, sites: list[Site]) -> np.ndarray:
    if has_integers(solved):
        raise InputError(
            "The dispatch has integer variables, so it gives no nodal prices to refine at. Pass "
            "optimize={'linearized_unit_commitment': True}, or refine on a copy without them."
        )
    return prices_at(solved, [site.bus for site in sites])
