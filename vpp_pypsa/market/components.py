"""The three PyPSA components that show a VPP, all at its bus and under one carrier.

Link `name`
    Its p0 is the import. It ends where it starts and has no efficiency, so it needs no bus or
    generator of its own. Its p_set is the standing schedule: that is what `n.pf()` reads, and what
    pins the VPP wherever this package does not build the model.
Load `name reactive`
    Its q_set is the scheduled Q, which a link cannot carry.
Store `name cost`
    It holds 1 MWh, with a sign of 0 that keeps it out of the power balance. Its holding cost is
    the VPP's cost per hour, which so appears in `n.statistics` without passing for power.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.market.record import Vpp, labels_of

CARRIER = "vpp"
_SUFFIXES = {"Link": "", "Load": " reactive", "Store": " cost"}
# What keeps the load and the store out of the dispatch, where it differs from PyPSA's default.
_NEUTRAL: dict[str, dict[str, Any]] = {
    "Load": {},
    # Without a p_set, `n.pf()` would leave NaN as the store's power.
    "Store": {"sign": 0.0, "e_nom": 1.0, "e_min_pu": 1.0, "e_cyclic": True, "p_set": 0.0},
}
# The defaults that they rely on too.
_DEFAULTS = {
    "Load": ("p_set", "sign", "active"),
    "Store": (
        *("e_set", "e_initial", "e_max_pu", "e_nom_extendable", "standing_loss"),
        *("capital_cost", "overnight_cost", "fom_cost", "active"),
    ),
}


def parts(name: str) -> dict[str, str]:
    """The name of each of a VPP's components, by kind."""
    return {kind: name + suffix for kind, suffix in _SUFFIXES.items()}


def present(n: pypsa.Network, name: str) -> dict[str, str]:
    """Those of `parts` that the network has."""
    return {kind: part for kind, part in parts(name).items() if part in n.c[kind].static.index}


def add(n: pypsa.Network, vpp: Vpp, bus: str) -> None:
    """Add the components, pinned to the standing schedule."""
    name = parts(vpp.name)
    if CARRIER not in n.c.carriers.static.index:
        n.add("Carrier", CARRIER, color="#2a9d8f")
    link = {"bus0": bus, "bus1": bus, "efficiency": 0.0, "p_min_pu": -1.0}
    _append(n, "Link", name["Link"], link | {"p_nom": float(np.abs(vpp.bid.offer.p_mw).max())})
    for kind, attributes in _NEUTRAL.items():
        _append(n, kind, name[kind], {"bus": bus} | attributes)
    # PyPSA fills a series with its default at snapshots that are added later. Those have no
    # p_set, so it is this series, 0 there, that keeps the link from making energy.
    put(n, "Link", "p_min_pu", {vpp.name: np.full(len(n.snapshots), -1.0)})
    show(n, [vpp])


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
    """Remove whatever is left of the components, and the carrier once nothing has it."""
    for kind, part in present(n, name).items():
        n.remove(kind, part)
    tables = (n.c[kind].static for kind in n.all_components)
    in_use = any((table["carrier"] == CARRIER).any() for table in tables if "carrier" in table)
    if not in_use and CARRIER in n.c.carriers.static.index:
        n.remove("Carrier", CARRIER)


def check(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Refuse VPPs whose components no longer mean what they did."""
    for vpp in vpps:
        for kind, part in parts(vpp.name).items():
            if kind not in present(n, vpp.name):
                raise InputError(
                    f"The {kind} {part!r} of VPP {vpp.name!r} was removed or renamed. "
                    f"Use remove_vpp(n, {vpp.name!r}), and add_vpp to bring it back."
                )
    efficiency = values(n, "Link", "efficiency", [vpp.name for vpp in vpps])
    for name, series in efficiency.items():
        if series.any():
            raise InputError(
                f"The Link {name!r} has the efficiency {series[series != 0][0]:g}, which would "
                "hand the VPP's import back to the grid. Set it to 0."
            )


def orphans(n: pypsa.Network, known: list[str]) -> list[str]:
    """The links that were VPPs, but are not among the `known` ones."""
    links = n.c.links.static
    ours = links.index[(links["carrier"] == CARRIER) & (links["bus0"] == links["bus1"])]
    return [name for name in ours if name not in known]


def neutralise(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Undo what an edit of all loads or all stores did to those that only keep a VPP's books.

    A rolling horizon also hands each store its last level, and PyPSA warns of that in a cyclic one.
    """
    for kind, attributes in _NEUTRAL.items():
        component, names = n.c[kind], [parts(vpp.name)[kind] for vpp in vpps]
        defaults = component.defaults["default"]
        usual = {key: defaults[key] for key in _DEFAULTS[kind] if key in defaults}
        ours = component.static.index.isin(names)
        for attribute, value in (usual | attributes).items():
            if attribute in component.static:
                component.static[attribute] = component.static[attribute].where(~ours, value)
            series = component.dynamic.get(attribute)
            if series is not None and series.columns.isin(names).any():
                component.dynamic[attribute] = series.drop(columns=names, errors="ignore")


def is_active(n: pypsa.Network, name: str) -> bool:
    """Whether the VPP takes part in a dispatch."""
    return bool(n.c.links.static.at[name, "active"])


def values(n: pypsa.Network, kind: str, attribute: str, names: list[str]) -> dict[str, Floats]:
    """Each component's series over the network's snapshots, or else its static value or 0."""
    series, static = n.c[kind].dynamic[attribute], n.c[kind].static
    return {
        name: series[name].to_numpy(float)
        if name in series
        else np.full(len(n.snapshots), static.at[name, attribute] if attribute in static else 0.0)
        for name in names
    }


def put(n: pypsa.Network, kind: str, attribute: str, columns: dict[str, Floats]) -> None:
    """Set whole series. The frame is replaced: users often share one between two attributes."""
    old = n.c[kind].dynamic[attribute]
    new = pd.DataFrame(columns, index=n.snapshots)
    order = pd.Index([*old.columns, *new.columns.difference(old.columns, sort=False)], name="name")
    kept = old.loc[:, ~old.columns.isin(new.columns)]
    joined = pd.concat([kept, new], axis=1) if len(kept.columns) else new
    n.c[kind].dynamic[attribute] = joined.reindex(columns=order)


def show(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Write the standing schedules into the components. A p_set that the user holds stays."""
    labels = labels_of(n.snapshots)
    p_set = values(n, "Link", "p_set", [vpp.name for vpp in vpps])
    q_set, cost = {}, {}
    for vpp in vpps:
        at, name, on = vpp.periods(labels), parts(vpp.name), is_active(n, vpp.name)
        p_set[vpp.name] = np.where(vpp.held[at], p_set[vpp.name], vpp.p_mw[at])
        q_set[name["Load"]], cost[name["Store"]] = on * vpp.q_mvar[at], on * vpp.cost_per_h[at]
    put(n, "Link", "p_set", p_set)
    put(n, "Load", "q_set", q_set)
    put(n, "Store", "marginal_cost_storage", cost)


def show_results(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Make the links' results equal the cleaned schedules, wherever a dispatch has been."""
    labels = labels_of(n.snapshots)
    for attribute in ("p", "p0"):
        solved = values(n, "Link", attribute, [vpp.name for vpp in vpps])
        for vpp in vpps:
            at = vpp.periods(labels)
            solved[vpp.name] = np.where(vpp.awarded[at], vpp.p_mw[at], solved[vpp.name])
        put(n, "Link", attribute, solved)


@contextmanager
def released(n: pypsa.Network, vpps: list[Vpp]) -> Iterator[None]:
    """Lift the pins while PyPSA builds its model.

    The stores cost 1 meanwhile, and the block takes that back: PyPSA refuses to build a model
    without any cost, even if the VPPs have one.
    """
    labels, names = labels_of(n.snapshots), [vpp.name for vpp in vpps]
    changed = ("Link", "p_set"), ("Link", "p_min_pu"), ("Store", "marginal_cost_storage")
    before = {(kind, attribute): n.c[kind].dynamic[attribute] for kind, attribute in changed}
    p_set, p_min = values(n, "Link", "p_set", names), values(n, "Link", "p_min_pu", names)
    for vpp in vpps:
        p_set[vpp.name] = np.where(vpp.held[vpp.periods(labels)], p_set[vpp.name], np.nan)
        p_min[vpp.name] = np.maximum(p_min[vpp.name], n.c.links.static.at[vpp.name, "p_min_pu"])
    cost = {parts(name)["Store"]: np.full(len(labels), float(is_active(n, name))) for name in names}
    try:
        for (kind, attribute), columns in zip(changed, (p_set, p_min, cost), strict=True):
            put(n, kind, attribute, columns)
        yield
    finally:
        for (kind, attribute), frame in before.items():
            n.c[kind].dynamic[attribute] = frame
