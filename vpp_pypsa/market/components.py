"""The PyPSA components that show a VPP, all under one carrier.

Link `name`
    Its p0 is the import. It has no efficiency, and ends at an empty bus of the VPPs' own carrier,
    so that it does not count as transmission. Its p_set is the standing schedule: that is what
    `n.pf()` reads, and what pins the VPP wherever this package does not build the model.
Bus and Generator `bus vpp`
    Where the links from one bus end. The generator has no capacity: `n.pf()` needs it as a slack.
Load `name reactive`
    Its q_set is the scheduled Q, which a link cannot carry.
StorageUnit `name cost`
    It has no power and no room, and spills an inflow of 1. Its spill cost is the VPP's cost per
    hour, which so appears in `n.statistics` without passing for power, energy or capacity.
"""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError

CARRIER = "vpp"
# How far the empty bus lies from the real one: ten metres, if in degrees. PyPSA's maps of
# statistics fail if no link has a length.
MAP_OFFSET = 1e-4
_SUFFIXES = {"Link": "", "Load": " reactive", "StorageUnit": " cost"}
# What keeps the other components out of the dispatch, where it differs from PyPSA's default.
_NEUTRAL: dict[str, dict[str, Any]] = {
    "Load": {},
    "Generator": {},
    # Without a p_set, `n.pf()` would leave NaN as the unit's power. And linopy warns of the first
    # snapshot of a unit that is not cyclic.
    "StorageUnit": {"sign": 0.0, "inflow": 1.0, "cyclic_state_of_charge": True, "p_set": 0.0},
}
# The defaults that they rely on too.
_DEFAULTS = {
    "Load": ("p_set", "sign", "active"),
    "Generator": ("p_nom", "p_nom_extendable", "p_nom_set", "p_set", "committable", "e_sum_min"),
    "StorageUnit": (
        *("p_nom", "p_nom_extendable", "p_nom_set", "p_dispatch_set", "p_store_set", "active"),
        *("state_of_charge_initial", "state_of_charge_set"),
    ),
}


def parts(name: str) -> dict[str, str]:
    """The name of each of a VPP's own components, by kind."""
    return {kind: name + suffix for kind, suffix in _SUFFIXES.items()}


def present(n: pypsa.Network, name: str) -> dict[str, str]:
    """Those of `parts` that the network has, and the Store that version 1 kept the cost in."""
    found = {kind: part for kind, part in parts(name).items() if part in n.c[kind].static.index}
    stores, cost = n.c.stores.static, parts(name)["StorageUnit"]
    if cost in stores.index and stores.at[cost, "carrier"] == CARRIER:
        found.pop("StorageUnit", None)
        found["Store"] = cost
    return found


def add(n: pypsa.Network, name: str, bus: str, size_mw: float) -> None:
    """Add the components. They have no schedule yet."""
    if CARRIER not in n.c.carriers.static.index:
        n.add("Carrier", CARRIER, color="#2a9d8f")
    link = {"bus0": bus, "bus1": _far_end(n, bus), "efficiency": 0.0, "p_min_pu": -1.0}
    _append(n, "Link", name, link | {"p_nom": size_mw})
    _append(n, "Load", parts(name)["Load"], {"bus": bus})
    _add_cost_unit(n, name, bus)
    # PyPSA fills a series with its default at snapshots that are added later. Those have no
    # p_set, so it is this series, 0 there, that keeps the link from making energy.
    put(n, "Link", "p_min_pu", {name: np.full(len(n.snapshots), -1.0)})


def migrate(n: pypsa.Network, name: str) -> None:
    """Replace the components of version 1: a link that ends where it starts, and a Store."""
    cost, bus = parts(name)["StorageUnit"], n.c.links.static.at[name, "bus0"]
    solved = values(n, "Store", "e", [cost])[cost]
    n.remove("Store", cost)
    _add_cost_unit(n, name, bus)
    put(n, "StorageUnit", "spill", {cost: solved})
    n.c.links.static.loc[name, "bus1"] = _far_end(n, bus)


def _add_cost_unit(n: pypsa.Network, name: str, bus: str) -> None:
    unit = parts(name)["StorageUnit"]
    _append(n, "StorageUnit", unit, {"bus": bus} | _NEUTRAL["StorageUnit"])
    # A rolling horizon reads this even if its first window had no solution.
    put(n, "StorageUnit", "state_of_charge", {unit: np.zeros(len(n.snapshots))})


def _far_end(n: pypsa.Network, bus: str) -> str:
    """The empty bus that the VPPs at this one share."""
    buses, name = n.c.buses.static, f"{bus} {CARRIER}"
    tables = buses, n.c.generators.static
    while any(name in table.index and table.at[name, "carrier"] != CARRIER for table in tables):
        name += "_"
    if name not in buses.index:
        _append(n, "Bus", name, {key: buses.at[bus, key] + MAP_OFFSET for key in "xy"})
    if name not in n.c.generators.static.index:
        _append(n, "Generator", name, {"bus": name})
    return name


def _append(n: pypsa.Network, kind: str, name: str, attributes: dict[str, Any]) -> None:
    """What `n.add` does, without the checks that would make adding many VPPs slow."""
    table, attributes = n.c[kind].static, attributes | {"carrier": CARRIER}
    if table.empty or not set(attributes) <= set(table.columns):
        n.add(kind, name, **attributes)
        return
    defaults = n.c[kind].defaults["default"].to_dict()
    row = {column: defaults[column] for column in table.columns if column in defaults} | attributes
    index = pd.Index([*table.index, name], name=table.index.name, dtype=table.index.dtype)
    n.c[kind].static = pd.concat([table, pd.DataFrame([row])]).set_axis(index)


def remove(n: pypsa.Network, name: str) -> None:
    """Remove whatever is left of the components, and their bus and carrier once they are unused."""
    links = n.c.links.static
    ends = [links.at[name, "bus1"]] if name in links.index else []
    for kind, part in present(n, name).items():
        n.remove(kind, part)
    buses = n.c.buses.static
    unused = _slacks(n).union(buses.index[buses.index.isin(ends) & (buses["carrier"] == CARRIER)])
    unused = unused.difference(n.c.links.static["bus1"])
    for kind in ("Generator", "Bus"):
        if len(left := unused.intersection(n.c[kind].static.index)):
            n.remove(kind, left)
    networks = n.c.sub_networks.static
    if len(stale := networks.index[networks["slack_bus"].isin(unused)]):
        n.remove("SubNetwork", stale)
    tables = [n.c[kind].static for kind in n.all_components - {"SubNetwork"}]
    in_use = any((table["carrier"] == CARRIER).any() for table in tables if "carrier" in table)
    if not in_use and CARRIER in n.c.carriers.static.index:
        n.remove("Carrier", CARRIER)


def _slacks(n: pypsa.Network) -> pd.Index:
    """The generators of the links' empty buses."""
    table = n.c.generators.static
    return table.index[(table["carrier"] == CARRIER) & (table["bus"] == table.index)]


def check(n: pypsa.Network, names: list[str]) -> None:
    """Refuse VPPs whose components no longer mean what they did."""
    for name in names:
        found = present(n, name)
        for kind, part in parts(name).items():
            if part not in found.values():
                raise InputError(
                    f"The {kind} {part!r} of VPP {name!r} was removed or renamed. "
                    f"Use remove_vpp(n, {name!r}), and add_vpp to bring it back."
                )
        if "Store" in found and found["Store"] in n.c.storage_units.static.index:
            raise InputError(
                f"The network has a StorageUnit {found['Store']!r}, a name that VPP {name!r} "
                "needs. Rename the unit."
            )
    for name, series in values(n, "Link", "efficiency", names).items():
        if series.any():
            raise InputError(
                f"The Link {name!r} has the efficiency {series[series != 0][0]:g}, but a VPP's "
                "import goes nowhere else. Set it to 0."
            )


def orphans(n: pypsa.Network, known: list[str]) -> list[str]:
    """The links that were VPPs, but are not among the `known` ones."""
    links = n.c.links.static
    ends_nowhere = links["bus1"].map(n.c.buses.static["carrier"]) == CARRIER
    ours = (links["carrier"] == CARRIER) & (ends_nowhere | (links["bus0"] == links["bus1"]))
    return [name for name in links.index[ours & (links["efficiency"] == 0)] if name not in known]


def neutralise(n: pypsa.Network, vpps: list[str]) -> None:
    """Undo what an edit of a whole table did to the components that only keep a VPP's books."""
    for kind, attributes in _NEUTRAL.items():
        component = n.c[kind]
        names = list(_slacks(n)) if kind == "Generator" else [parts(name)[kind] for name in vpps]
        defaults = component.defaults["default"]
        usual = {key: defaults[key] for key in _DEFAULTS[kind] if key in defaults}
        ours = component.static.index.isin(names)
        for attribute, value in (usual | attributes).items():
            if attribute in component.static:
                component.static[attribute] = component.static[attribute].where(~ours, value)
            drop(n, kind, attribute, names)
    buses, ends = n.c.buses.static, far_ends(n, vpps)
    for axis in "xy":
        buses.loc[list(ends), axis] = buses.loc[list(ends.values()), axis].to_numpy() + MAP_OFFSET


def far_ends(n: pypsa.Network, names: list[str]) -> dict[str, str]:
    """The real bus behind each of these VPPs' empty buses."""
    links, carriers = n.c.links.static.loc[names], n.c.buses.static["carrier"]
    pairs = zip(links["bus1"], links["bus0"], strict=True)
    return {far: near for far, near in pairs if carriers.get(far) == CARRIER and near in carriers}


def is_active(n: pypsa.Network, name: str) -> bool:
    """Whether the VPP takes part in a dispatch."""
    return bool(n.c.links.static.at[name, "active"])


def values(n: pypsa.Network, kind: str, attribute: str, names: list[str]) -> dict[str, Floats]:
    """Each component's series over the network's snapshots, or else its static value or 0."""
    series, static = n.c[kind].dynamic.get(attribute, ()), n.c[kind].static
    return {
        name: series[name].to_numpy(float)
        if name in series
        else np.full(len(n.snapshots), static.at[name, attribute] if attribute in static else 0.0)
        for name in names
    }


def put(n: pypsa.Network, kind: str, attribute: str, columns: dict[str, Floats]) -> None:
    """Set whole series. The frame is replaced: users often share one between two attributes."""
    new = pd.DataFrame(columns, index=n.snapshots)
    old = n.c[kind].dynamic.get(attribute, new)
    order = pd.Index([*old.columns, *new.columns.difference(old.columns, sort=False)], name="name")
    kept = old.loc[:, ~old.columns.isin(new.columns)]
    joined = pd.concat([kept, new], axis=1) if len(kept.columns) else new
    n.c[kind].dynamic[attribute] = joined.reindex(columns=order)


def drop(n: pypsa.Network, kind: str, attribute: str, names: list[str]) -> None:
    """Remove these components' series, if they have any."""
    series = n.c[kind].dynamic.get(attribute)
    if series is not None and series.columns.isin(names).any():
        n.c[kind].dynamic[attribute] = series.drop(columns=names, errors="ignore")
