"""The day-ahead dispatch of a study, on a copy of the user's network."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError, VppError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.market.network import add_vpp, gives_prices
from vpp_pypsa.studies.site import Site

QUIET = {"log_to_console": False, "include_objective_constant": False, "progress": False}


def copy_of(n: pypsa.Network) -> pypsa.Network:
    """A copy without the model of an earlier solve, which `n.copy()` would refuse."""
    own = copy.deepcopy(n, {id(getattr(n, "_model", None)): None})
    # These still point to `n`, and cannot be pickled. PyPSA finds them anew when it needs them.
    own.remove("SubNetwork", own.sub_networks.index)
    return own


def dispatch(
    n: pypsa.Network, sites: Sequence[Site], bids: Mapping[str, Bid], optimize: Mapping[str, Any]
) -> pypsa.Network:
    """A solved copy of `n` with each site's bid in it."""
    solved = copy_of(n)
    for site in sites:
        add_vpp(solved, site.name, site.bus, bids[site.name])
    try:
        status, condition = solved.optimize(**{**QUIET, **optimize})
    except VppError:
        raise
    except ValueError as error:  # PyPSA's checks of the user's tables
        raise InputError(f"PyPSA cannot solve the network: {error}") from error
    # A MIP that stops at a limit may have a dispatch. An LP then has neither that nor prices.
    stopped = "limit" in condition and gives_prices(solved)
    if status == "ok" and not stopped:
        return solved
    if "infeasible" in condition:
        raise InfeasibleError(
            f"The day-ahead dispatch is {condition}: the network cannot serve its loads with any "
            "schedule that the sites offer. Check that it solves with each feeder as a plain load."
        )
    raise SolverError(
        f"The day-ahead dispatch ended with '{condition}'. Check that n.optimize() solves the "
        "network alone, or choose a solver with optimize={'solver_name': ...}."
    )


def nodal_prices(solved: pypsa.Network, buses: Sequence[str]) -> Floats:
    """The price at each bus (periods, buses); 0 where a snapshot with no weight has none."""
    prices = solved.buses_t.marginal_price.reindex(columns=list(buses)).to_numpy(float)
    return np.where(np.isfinite(prices), prices, 0.0)


def idle(feeder: Feeder) -> tuple[Floats, Floats]:
    """The import and the devices' cost per hour, with no plant curtailed and all else at rest."""
    devices, most = feeder.devices, feeder.available()
    is_plant = np.isin(np.arange(len(devices)), feeder.sources.device)
    p = np.where(is_plant, most, np.clip(0, devices.p_min, most))
    flow = feeder.flow(p + 1j * np.clip(0, devices.q_min, devices.q_max))
    lossless = feeder.demand.real.sum(axis=1) - p.sum(axis=1)
    return np.where(flow.converged, flow.pcc.real, lossless), devices.cost(p).sum(axis=1)


def idle_prices(
    n: pypsa.Network, sites: Sequence[Site], optimize: Mapping[str, Any]
) -> Floats | None:
    """The prices at the sites (periods, sites) with their devices idle; None if that cannot be."""
    plain = copy_of(n)
    for site in sites:
        plain.add("Load", f"{site.name} (idle site)", bus=site.bus, p_set=idle(site.feeder)[0])
    # The user's own constraints may name the sites' links, which this network lacks.
    keywords = {**QUIET, **optimize, "extra_functionality": None}
    try:
        status, _ = plain.optimize(**keywords)
    except ValueError:  # nothing has a cost, or nothing can serve a site's bus
        return None
    prices = nodal_prices(plain, [site.bus for site in sites])
    return prices if status == "ok" and prices.any() else None  # unit commitment gives none
