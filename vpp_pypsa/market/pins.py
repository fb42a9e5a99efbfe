"""The standing schedules in the components' series, and the values that the user holds instead."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pypsa

from vpp_pypsa.arrays import Bools
from vpp_pypsa.market import components
from vpp_pypsa.market.components import is_active, parts, put, values
from vpp_pypsa.market.record import Vpp

# A series of the links: their p_set as this package wrote it, and NaN where the user holds it.
# Whatever resamples the network treats both alike, so a p_set that differs is always the user's.
PIN = "vpp_pin"


def held(n: pypsa.Network, vpps: list[Vpp]) -> dict[str, Bools]:
    """For each VPP, the snapshots at which the user fixed its link with a p_set."""
    names = [vpp.name for vpp in vpps]
    p_set, pins = values(n, "Link", "p_set", names), values(n, "Link", PIN, names)
    found = {}
    for vpp in vpps:
        given, pin = p_set[vpp.name], pins[vpp.name]
        if vpp.name not in n.c.links.dynamic.get(PIN, ()):
            # As in version 1. Once the network is resampled, only the record tells the user's.
            whole = (np.diff(vpp.edges) == 1).all()
            pin = np.where(vpp.shares @ vpp.held > 0, np.nan, vpp.link_mw if whole else given)
        found[vpp.name] = ~np.isnan(given) & ~(np.abs(given - pin) <= vpp.accuracy)
    return found


def show(n: pypsa.Network, vpps: list[Vpp], holds: dict[str, Bools]) -> None:
    """Write the standing schedules into the components. A p_set that the user holds stays."""
    p_set = values(n, "Link", "p_set", [vpp.name for vpp in vpps])
    pins, q_set, cost = {}, {}, {}
    for vpp in vpps:
        name, hold, link_mw = parts(vpp.name), holds.get(vpp.name, False), vpp.link_mw
        p_set[vpp.name] = np.where(hold, p_set[vpp.name], link_mw)
        pins[vpp.name] = np.where(hold, np.nan, link_mw)
        on = is_active(n, vpp.name) * vpp.copies
        q_set[name["Load"]] = on * (vpp.shares @ vpp.q_mvar)
        cost[name["StorageUnit"]] = on * (vpp.shares @ vpp.cost_per_h)
    put(n, "Link", "p_set", p_set)
    put(n, "Link", PIN, pins)
    put(n, "Load", "q_set", q_set)
    put(n, "StorageUnit", "spill_cost", cost)


def show_results(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Make the links' results equal the cleaned schedules, wherever a dispatch has been."""
    solved = values(n, "Link", "p0", [vpp.name for vpp in vpps])
    for vpp in vpps:
        solved[vpp.name] = np.where(vpp.dispatched, vpp.link_mw, solved[vpp.name])
    put(n, "Link", "p0", solved)


def hide_repeats(n: pypsa.Network, names: list[str]) -> None:
    """Drop the links' p, which repeats p0. PyPSA would count p_nom less p as curtailed energy."""
    components.drop(n, "Link", "p", names)


def show_prices(n: pypsa.Network, names: list[str]) -> None:
    """Give the links' empty buses the prices of the real ones, in place of a misleading 0."""
    prices, pairs = n.c.buses.dynamic["marginal_price"], components.far_ends(n, names).items()
    ends = {far: prices[near].to_numpy() for far, near in pairs if near in prices}
    if ends:
        put(n, "Bus", "marginal_price", ends)


@contextmanager
def released(n: pypsa.Network, vpps: list[Vpp]) -> Iterator[None]:
    """Lift the pins while PyPSA builds its model.

    Spilling costs 1 meanwhile, and the block takes that back: PyPSA refuses to build a model
    without any cost, even if the VPPs have one.
    """
    names, holds = [vpp.name for vpp in vpps], held(n, vpps)
    # The units' p_set only serves power flows, and would take time to model.
    changed = [("Link", "p_set"), ("Link", "p_min_pu")]
    changed += [("StorageUnit", "spill_cost"), ("StorageUnit", "p_set")]
    before = {(kind, attribute): n.c[kind].dynamic[attribute] for kind, attribute in changed}
    p_set, p_min = values(n, "Link", "p_set", names), values(n, "Link", "p_min_pu", names)
    cost, free = {}, {parts(x)["StorageUnit"]: np.full(len(n.snapshots), np.nan) for x in names}
    for name in names:
        p_set[name] = np.where(holds[name], p_set[name], np.nan)
        p_min[name] = np.maximum(p_min[name], n.c.links.static.at[name, "p_min_pu"])
        cost[parts(name)["StorageUnit"]] = np.full(len(n.snapshots), float(is_active(n, name)))
    try:
        for (kind, attribute), columns in zip(changed, (p_set, p_min, cost, free), strict=True):
            put(n, kind, attribute, columns)
        yield
    finally:
        for (kind, attribute), frame in before.items():
            n.c[kind].dynamic[attribute] = frame
