"""From the branches and shunts of a radial area to a `Grid`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.grid import INNER_VM_LIMITS, Grid, Ratings, Tree
from vpp_pypsa.feeder.taps import Taps
from vpp_pypsa.read.net import branches, transformers
from vpp_pypsa.read.net.branches import Pi
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import UNSET, Rows
from vpp_pypsa.read.net.topology import WINDINGS, Area
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

DEFAULT_VM_LIMITS = (0.9, 1.1)
UNSET_VM_LIMITS = (0.0, 2.0)  # what pandapower fills in once any other bus has limits
SAME_DEGREES = 1e-9  # phase shifts that differ by rounding only


def build_grid(
    net: pandapowerNet,
    options: Options,
    area: Area,
    taps: Taps,
    vm_limits: tuple[float, float] | None,
    notes: list[str],
) -> tuple[Grid, Taps]:
    """The passive grid of a radial area, and its tap changers with their ratings."""
    tree, edges = Tree(area.parent), area.edges
    kv = _nominal_kv(net, area)
    pi = _models(net, options, area, kv[edges.points])
    child = np.maximum(area.child, 0)  # an edge from a node to itself counts as branch 0
    forward = np.where(area.nodes[:, 1] == child, 1, -1)
    _check_parallel(area, pi, forward)

    # Branches side by side share one ratio, and each keeps the rest of its own as a mismatch.
    # With the mean by admittance, the circulating currents almost cancel in the nodes' shunts.
    rise = -forward * np.log(pi.ratio)
    first = _first_edge(area)[child]
    weight = 1 / np.abs(pi.impedance)
    offset = rise - rise[first]
    mean = tree.gather(child, weight * offset)[child] / tree.gather(child, weight)[child]
    step = np.zeros(len(tree))
    step[child] = rise[first] + mean
    base = np.exp(tree.along(step))
    mismatch = np.expm1(forward * (offset - mean))

    square = base[area.nodes[:, 1]] ** 2
    series = square * (1 + mismatch) / pi.impedance
    shunt = pi.shunt * square[:, None]
    shunt[:, 0] = shunt[:, 0] * (1 + mismatch) ** 2 + series * mismatch
    shunt[:, 1] -= square * mismatch / pi.impedance
    total = tree.gather(child, series)
    _check_resonance(area, total)
    has_edge = np.isin(np.arange(len(tree)), area.child[area.child > 0])
    impedance = np.divide(1, total, out=np.zeros_like(total), where=has_edge)
    admittance = tree.gather(area.nodes.ravel(), shunt.ravel())
    elements = _shunts(net, area, tree, kv)
    admittance += elements * base**2
    if options.trafo3w_losses == "star":
        admittance += _star_losses(net, area, tree, kv) * base**2

    share = series * impedance[child]
    per_ka = 1 / (np.sqrt(3) * kv[edges.points] * base[area.nodes])
    ratings, at = _ratings(net, area, pi.limit_ka, per_ka, share, shunt, impedance[child])
    ratings, taps = _past_changers(ratings, at, taps, tree, impedance, admittance)
    vm_min, vm_max, named_bus = _voltage_limits(net, area, vm_limits)
    notes += _notes(net, area, pi)
    supplied = area.node_of_bus >= 0
    buses, nodes = area.buses.index[supplied].tolist(), area.node_of_bus[supplied].tolist()
    grid = Grid(
        tree=tree,
        impedance=impedance,
        admittance=admittance,
        shunt_mw=elements.real,
        voltage_base=base,
        vm_min=vm_min,
        vm_max=vm_max,
        labels=_node_labels(area, named_bus, taps),
        branch_labels=_branch_labels(area),
        node_of_bus=dict(zip(buses, nodes, strict=True)),
        ratings=ratings,
        regulated=_regulated(tree, taps),
    )
    return grid, taps


def _regulated(tree: Tree, taps: Taps) -> Ints:
    """`Grid.regulated`. A three-winding transformer has its star point between the two ends."""
    node = np.array([taps.node, np.maximum(tree.parent[taps.sensed], taps.node), taps.sensed])
    node, first = np.unique(node, return_index=True)
    return np.array([node, np.tile(taps.sensed, 3)[first]])


def _nominal_kv(net: pandapowerNet, area: Area) -> Floats:
    """The nominal voltage of each point that is supplied, or at which an edge ends."""
    buses, stars = area.buses, area.stars
    high_side = Rows.of(net, "trafo3w")[stars].find("hv_bus", buses)
    points = np.concatenate(
        [np.flatnonzero(area.node_of_bus >= 0), *area.edges.points.T, high_side]
    )
    used = np.unique(points[points < len(buses)])
    kv = np.ones(len(area.node_of_point))
    kv[used] = buses[used].positive("vn_kv")
    kv[len(buses) + stars] = kv[high_side]
    ends = [kv[area.couplers.find(column, buses)] for column in ("bus", "element")]
    area.couplers.require(
        "closed",
        np.isclose(ends[0], ends[1], rtol=1e-9),
        "It joins two buses whose vn_kv differ. Give both the same, or put a transformer there.",
    )
    return kv


def _models(net: pandapowerNet, options: Options, area: Area, kv: Floats) -> Pi:
    """The π model of each edge, between the nominal voltages `kv` (edges, 2)."""
    edges = area.edges
    parts, places = [], []

    def select(table: str, winding: int = 0) -> Rows:
        places.append(np.flatnonzero((edges.table == table) & (edges.winding == winding)))
        return Rows.of(net, table)[edges.row[places[-1]]]

    parts.append(branches.lines(select("line"), kv[places[-1], 0], net.f_hz, options))
    parts.append(branches.impedances(select("impedance")))
    parts.append(branches.switches(select("switch"), kv[places[-1], 0], options))
    if len(rows := select("trafo")):
        parts.append(transformers.two_winding(net, rows, kv[places[-1]], options))
    for winding in range(len(WINDINGS)):
        if len(rows := select("trafo3w", winding)):
            parts.append(transformers.three_winding(net, rows, winding, kv[places[-1]], options))
    return Pi.joined(parts, np.argsort(np.concatenate(places)))


def _first_edge(area: Area) -> Ints:
    """For each node the first of the edges that feed it."""
    first = np.zeros(len(area.parent), dtype=np.int64)
    nodes, edges = np.unique(np.maximum(area.child, 0), return_index=True)
    first[nodes] = edges
    return first


def _check_parallel(area: Area, pi: Pi, forward: Ints) -> None:
    """Refuse the circulating currents that no radial grid can stand for."""
    labels, shift = area.edges.labels, forward * pi.shift
    first = _first_edge(area)[np.maximum(area.child, 0)]
    bridged = area.child < 0
    apart = np.abs((shift - np.where(bridged, 0, shift[first]) + 180) % 360 - 180)
    for edge in np.flatnonzero(bridged & ((pi.ratio != 1) | (apart > SAME_DEGREES))):
        raise InputError(
            f"Closed switches join both sides of {labels[edge]}, which makes a loop. Open one of "
            "them, or take the transformer out of service."
        )
    for edge in np.flatnonzero(apart > SAME_DEGREES):
        raise InputError(
            f"{labels[first[edge]]} and {labels[edge]} are in parallel, but their phase shifts "
            f"differ by {apart[edge]:.4g} degrees, which drives power around the loop. Give both "
            "the same shift_degree and tap angle, or take one out of service."
        )


def _check_resonance(area: Area, total: Complexes) -> None:
    for node in np.intersect1d(np.flatnonzero(total[1:] == 0) + 1, area.child):
        raise InputError(
            f"The impedances of {listing(area.edges[area.child == node].labels)} cancel, so no "
            "current can pass them. Change one of them."
        )


def _shunts(net: pandapowerNet, area: Area, tree: Tree, kv: Floats) -> Complexes:
    """The admittance of the shunts and wards at each node, in per unit of its own bus."""
    shunts, wards = area.elements(net, "shunt"), area.elements(net, "ward")
    tabulated = shunts.flag("step_dependency_table", False)
    plain = shunts[~tabulated]
    power = np.zeros(len(shunts), dtype=complex)
    power[~tabulated] = (plain.number("p_mw") + 1j * plain.number("q_mvar")) * plain.number("step")
    p_mw, q_mvar = transformers.characteristic(
        net, shunts[tabulated], "shunt_characteristic_table", "step", ("p_mw", "q_mvar")
    )
    power[tabulated] = p_mw + 1j * q_mvar
    ratio = kv[shunts.find("bus", area.buses)] / shunts.positive("vn_kv", UNSET)
    power *= np.nan_to_num(ratio, nan=1) ** 2
    power = np.append(power, wards.number("pz_mw") + 1j * wards.number("qz_mvar"))
    return tree.gather(np.append(area.node(shunts), area.node(wards)), power.conj())


def _star_losses(net: pandapowerNet, area: Area, tree: Tree, kv: Floats) -> Complexes:
    points = len(area.buses) + area.stars
    admittance = transformers.star_admittance(Rows.of(net, "trafo3w")[area.stars], kv[points])
    return tree.gather(area.node_of_point[points], admittance)


def _ratings(
    net: pandapowerNet,
    area: Area,
    limit_ka: Floats,
    per_ka: Floats,
    share: Complexes,
    shunt: Complexes,
    impedance: Complexes,
) -> tuple[Ratings, Ints]:
    """Rated terminals of edges that carry `share` of their branch's current, and their nodes."""
    fed = area.nodes == area.child[:, None]
    by_current = share[:, None] + np.where(fed, 0, shunt * impedance[:, None])
    by_voltage = np.where(fed, -shunt, shunt)
    edge, end = np.divmod(np.arange(limit_ka.size), 2)
    labels = [label for label in area.edges.labels for _ in range(2)]

    switches, rows = area.switches, Rows.of(net, "switch")
    closed = np.flatnonzero(switches.closed)
    # pandapower holds a line's switch to the larger current of the line's two ends.
    on_line = closed[area.edges.table[switches.edge[closed]] == "line"]
    which = np.concatenate([closed, on_line])
    switch_ka = branches.rated_ka(rows[np.searchsorted(rows.index, switches.index[which])], "in_ka")
    edge = np.concatenate([edge, switches.edge[which]])
    end = np.concatenate([end, switches.end[closed], 1 - switches.end[on_line]])
    labels += [f"switch {index}" for index in switches.index[which].tolist()]

    limit = np.concatenate([limit_ka.ravel(), switch_ka])
    rated = np.flatnonzero(np.isfinite(limit) & (area.child[edge] > 0))
    terminal = edge[rated], end[rated]
    scale = per_ka[terminal] / limit[rated]
    ratings = Ratings(
        labels=tuple(labels[row] for row in rated.tolist()),
        node=area.child[edge[rated]],
        series=by_current[terminal] * scale,
        shunt=by_voltage[terminal] * scale,
    )
    return ratings, area.nodes[terminal]


def _past_changers(
    ratings: Ratings, at: Ints, taps: Taps, tree: Tree, impedance: Complexes, admittance: Complexes
) -> tuple[Ratings, Taps]:
    """Move each tapped terminal's rating to the branch that carries its current."""
    if not len(taps):
        return ratings, taps
    inner = np.where(impedance[taps.node - 1] != 0, taps.node - 1, taps.node)
    rows, changer = np.nonzero(at[:, None] == inner)
    inner, behind = inner[changer], (inner < taps.node)[changer]
    node, series, shunt = ratings.node.copy(), ratings.series.copy(), ratings.shunt.copy()
    # Kirchhoff's laws give the transformer's series current and voltage from those next to it.
    series[rows] -= np.where(behind, 0, shunt[rows] * impedance[node[rows]])
    shunt[rows] += np.where(behind, 1, -1) * series[rows] * admittance[inner]
    node[rows] = np.where(behind, inner + 1, tree.parent[inner])
    return replace(ratings, node=node, series=series, shunt=shunt), replace(
        taps, rating=rows, rating_changer=changer, rating_power=np.where(behind, -2, 2)
    )


def _voltage_limits(
    net: pandapowerNet, area: Area, vm_limits: tuple[float, float] | None
) -> tuple[Floats, Floats, dict[int, int]]:
    """Each node's lowest and highest voltage, and the bus with the narrowest band in it."""
    supplied = area.node_of_bus >= 0
    buses, node = area.buses[supplied], area.node_of_bus[supplied]
    if vm_limits is None:
        low, high = _own_limits(buses, DEFAULT_VM_LIMITS)
        gens = area.elements(net, "gen")
        at, (gen_low, gen_high) = gens.find("bus", buses), _own_limits(gens, UNSET_VM_LIMITS)
        np.maximum.at(low, at, gen_low)
        np.minimum.at(high, at, gen_high)
    else:
        low, high = (np.full(len(buses), limit) for limit in vm_limits)
    vm_min, vm_max = (np.full(len(area.parent), limit) for limit in INNER_VM_LIMITS)
    vm_min[node], vm_max[node] = low, high
    np.maximum.at(vm_min, node, low)
    np.minimum.at(vm_max, node, high)
    for crossed in np.flatnonzero(vm_min > vm_max):
        floor = buses.labels[np.argmax((node == crossed) & (low == vm_min[crossed]))]
        ceiling = buses.labels[np.argmax((node == crossed) & (high == vm_max[crossed]))]
        joined = "" if floor == ceiling else ", and closed switches join the two"
        raise InputError(
            f"{floor}.min_vm_pu comes to {vm_min[crossed]:g}, above {ceiling}.max_vm_pu of "
            f"{vm_max[crossed]:g}{joined}. Widen the limits, or give vm_limits=(low, high)."
        )
    widest_first = np.argsort(high - low, kind="stable")[::-1]
    named = zip(node[widest_first].tolist(), buses.index[widest_first].tolist(), strict=True)
    return vm_min, vm_max, dict(named)


def _own_limits(rows: Rows, default: tuple[float, float]) -> tuple[Floats, Floats]:
    low, high = rows.number("min_vm_pu", UNSET), rows.positive("max_vm_pu", UNSET)
    return (
        np.where(low > UNSET_VM_LIMITS[0], low, default[0]),
        np.where(high < UNSET_VM_LIMITS[1], high, default[1]),
    )


def _node_labels(area: Area, named_bus: dict[int, int], taps: Taps) -> tuple[str, ...]:
    stars, edges = set(area.node_of_point[len(area.buses) :].tolist()), area.edges.labels
    labels = [
        f"bus {named_bus[node]}"
        if node in named_bus
        else f"the {'star point' if node in stars else 'open end'} of {edges[edge]}"
        for node, edge in enumerate(_first_edge(area).tolist())
    ]
    for label, node in zip(taps.labels, taps.node[taps.changer].tolist(), strict=True):
        for added in {node - 1, node} - set(area.node_of_point.tolist()):
            labels[added] = f"the tap changer of {label.replace('.', ' ')}"
    return tuple(labels)


def _branch_labels(area: Area) -> tuple[str, ...]:
    members: list[list[str]] = [[] for _ in area.parent]
    for node, label in zip(area.child.tolist(), area.edges.labels, strict=True):
        if node > 0:
            members[node].append(label)
    return tuple(map(listing, members))


def _notes(net: pandapowerNet, area: Area, pi: Pi) -> list[str]:
    edges, notes = area.edges, []
    for table in ("trafo", "trafo3w"):
        if len(used := np.unique(edges.row[edges.table == table])):
            notes += transformers.idle_taps(Rows.of(net, table)[used])
    unrated = edges[(edges.table == "line") & np.isinf(pi.limit_ka[:, 0])]
    if len(unrated):
        notes.append(f"No current limit holds on {listing(unrated.labels)}: max_i_ka is not set.")
    couplers = area.couplers[np.isfinite(area.couplers.number("in_ka", UNSET))]
    if len(couplers):
        notes.append(
            f"The in_ka of {listing(couplers.labels)} is not kept: pandapower computes no current "
            "for a switch between buses unless it has a z_ohm."
        )
    return notes
