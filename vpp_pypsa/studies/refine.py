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
from vpp_pypsa.market.network import add_vpp, gives_prices, nodal_prices, remove_vpp
from vpp_pypsa.methods.compute import Progress, reporting
from vpp_pypsa.methods.robust.build import extended
from vpp_pypsa.methods.solvers.choice import checked_solver
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.studies.checks import check_optimize
from vpp_pypsa.studies.dispatch import copy_of, dispatch
from vpp_pypsa.studies.many import compute_bids
from vpp_pypsa.studies.site import Site, check_sites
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
        The transmission network. A VPP in it with a site's name lends its `cost` and `q_limits`.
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
    before = np.inf
    with reporting(progress, "refine") as report:
        for done in range(rounds):
            report(done, rounds)
            offered = copy_of(plain)
            for site in listed:
                add_vpp(offered, site.name, site.bus, bids[site.name], **terms.get(site.name, {}))
            solved = dispatch(offered, [], {}, optimize or {})
            prices = {name: _prices(solved, name) for name in bids}
            worth = solved.snapshot_weightings["objective"].to_numpy(dtype=float)
            turnover = sum(
                worth @ np.abs(prices[name]) * np.abs(bid.offer.p_mw).max()
                for name, bid in bids.items()
            )
            if before - solved.objective <= STALLED * turnover:
                break
            before, old = solved.objective, dict(bids)
            for site in listed:
                if bids[site.name].method == "robust":
                    bids[site.name] = extended(
                        site.feeder, old[site.name], prices[site.name], worth, solver
                    )
            if all(bids[name] is bid for name, bid in old.items()):
                break
        report(rounds, rounds)
    return bids


def _without_sites(
    n: pypsa.Network, sites: Any
) -> tuple[pypsa.Network, list[Site], dict[str, dict[str, Any]]]:
    """A copy of `n` without the sites' own VPPs, the sites, and the terms that those VPPs had."""
    sites = sites.values() if isinstance(sites, Mapping) else sites
    listed = list(sites) if isinstance(sites, Iterable) else [sites]
    plain, terms = copy_of(n), {}
    for name in {site.name for site in listed if isinstance(site, Site)} & set(record.names(n)):
        vpp = record.read(n, name, {})
        terms[name] = {"cost": vpp.cost, "q_limits": (vpp.q_low, vpp.q_high)}
        remove_vpp(plain, name)
    return plain, check_sites(plain, listed), terms


def _prices(solved: pypsa.Network, name: str) -> np.ndarray:
    if not gives_prices(solved):
        raise InputError(
            "The dispatch has integer variables, so it gives no nodal prices to refine at. Pass "
            "optimize={'linearized_unit_commitment': True}, or refine on a copy without them."
        )
    # PyPSA leaves out a bus whose price is zero throughout.
    return nodal_prices(solved, name).fillna(0.0).to_numpy()
