"""The day-ahead dispatch of a study, with the sites' bids and with their devices at rest."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import VppError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.studies.site import Site, timing_in
from vpp_pypsa.studies.system.rolling import Carried, carried_from, window_of
from vpp_pypsa.studies.system.solving import copy_of, prices_at, run, system_cost
from vpp_pypsa.studies.system.timing import Timing

CARRIER = "site"  # not that of VPPs, or the links would pass for VPPs that have lost their bids


def idle(feeder: Feeder) -> tuple[Floats, Floats]:
    """The import and the devices' cost per hour, with the devices at rest on the forecast."""
    injection = at_rest(feeder)
    flow = feeder.flow(injection)
    lossless = feeder.demand.real.sum(axis=1) - injection.real.sum(axis=1)
    cost = feeder.devices.cost(injection.real).sum(axis=1)
    return np.where(flow.converged, flow.pcc.real, lossless), cost


def with_imports(
    n: pypsa.Network, sites: Sequence[Site], timing: Timing, import_mw: Floats
) -> pypsa.Network:
    """A copy of `n` in which each feeder draws this much (periods, sites).

    A site is a link of its name, as a VPP is, so that the user's own constraints can name it.
    """
    plain, buses = copy_of(n), [site.bus for site in sites]
    names, copies = [site.name for site in sites], [site.copies for site in sites]
    power = pd.DataFrame(timing.by_snapshot(import_mw) * copies, plain.snapshots, names)
    if CARRIER not in plain.c.carriers.static.index:
        plain.add("Carrier", CARRIER)
    held = {"p_nom": 1.0, "p_min_pu": power, "p_max_pu": power, "efficiency": 0.0}
    plain.add("Bus", far := "sites (no power)", carrier=CARRIER)
    plain.add("Link", names, bus0=buses, bus1=far, carrier=CARRIER, **held)
    return plain


class Rest:
    """The dispatch with all sites' devices at rest. It is solved when it is first asked for."""

    def __init__(
        self,
        n: pypsa.Network,
        sites: Sequence[Site],
        optimize: Mapping[str, Any],
        horizon: int | None = None,
    ) -> None:
        self._inputs = copy_of(n), sites, dict(optimize), horizon

    @property
    def cost(self) -> float:
        """The system's cost, with that of the sites' devices; NaN if there is no dispatch."""
        cost, _, failure = self._outcome
        if failure:
            warnings.warn(
                f"The dispatch with the sites' devices at rest {failure}, so there is no cost to "
                "count the system's saving from. If the network needs their flexibility, add a "
                "generator for load shedding at the price that you put on it.",
                VppWarning,
                stacklevel=3,
            )
        return cost

    @property
    def prices(self) -> Floats | None:
        """The prices at the sites (periods, sites); None if there are none."""
        prices = self._outcome[1]
        return prices if prices.any() else None

    @cached_property
    def _outcome(self) -> tuple[float, Floats, str]:
        n, sites, optimize, horizon = self._inputs
        whole, periods = timing_in(n, sites[0]), sites[0].feeder.snapshots
        import_mw, cost_per_h = np.transpose([idle(site.feeder) for site in sites], (1, 2, 0))
        plain = with_imports(n, sites, whole, import_mw)
        cost, prices = whole.worth @ cost_per_h @ [site.copies for site in sites], []
        carried: Carried = {}
        for window in whole.windows(horizon or len(periods), periods):
            part = window_of(plain, window.snapshots, carried)
            try:
                condition = run(part, optimize)
            except (VppError, KeyError) as error:  # no cost at all, or a VPP's variable is named
                return np.nan, np.empty(0), f"failed ({error})"
            if condition is not None:
                return np.nan, np.empty(0), f"ended as '{condition}'"
            cost += system_cost(part)
            prices.append(window.prices(prices_at(part, [site.bus for site in sites])))
            carried = carried_from(part, n)
        return float(cost), np.vstack(prices), ""

    def __getstate__(self) -> dict[str, Any]:
        return {"_outcome": self._outcome}  # the user's functions in `optimize` may not pickle
