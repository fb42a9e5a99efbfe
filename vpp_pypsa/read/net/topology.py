"""What the PCC supplies once switches and dead buses are applied, as pandapower sees it."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from vpp_pypsa.arrays import Bools, Ints
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import UNSET, Rows

if TYPE_CHECKING:
    from pandapower import pandapowerNet

WINDINGS = ("hv", "mv", "lv")
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by a switch's `et`
_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}


@dataclass(frozen=True, eq=False)
class Edges:
    """Branches with two ends. A three-winding transformer is three of them around a star point.

    An end is a point: a place among the buses or, after those, a star point.
    """

    table: NDArray[np.str_]  # (edges,)
    row: Ints  # (edges,) the place in `Rows.of(net, table)`
    element: Ints  # (edges,) the index in the table
    winding: Ints  # (edges,) a place in WINDINGS; 0 for all other tables
    points: Ints  # (edges, 2) from and to, or the high and the low voltage side

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: Bools | Ints) -> Edges:
        return Edges(*(getattr(self, field.name)[which] for field in fields(self)))

    @cached_property
    def labels(self) -> list[str]:
        """Such as "line 7"."""
        return [f"{t} {i}" for t, i in zip(self.table.tolist(), self.element.tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Switches:
    """The switches at the ends of lines and transformers that are in service."""

    index: Ints  # (switches,) in the switch table
    edge: Ints
    end: Ints  # 0 or 1
    closed: Bools


@dataclass(frozen=True, eq=False)
class Area:
    """The part of a net that one bus supplies. Nodes are in depth-first order from that bus."""

    buses: Rows  # all of the net's
    node_of_point: Ints  # (points,) -1 where it is not supplied
    parent: Ints  # (nodes,) of a spanning tree
    edges: Edges
    nodes: Ints  # (edges, 2) an open end is a node of its own
    switches: Switches  # on `edges`
    couplers: Rows  # the closed switches that fuse supplied buses

    @property
    def node_of_bus(self) -> Ints:
        """For each of `buses`; -1 where it is not supplied."""
        return self.node_of_point[: len(self.buses)]

    @property
    def stars(self) -> Ints:
        """The places of the three-winding transformers whose star point is supplied."""
        return np.flatnonzero(self.node_of_point[len(self.buses) :] >= 0)

    @cached_property
    def child(self) -> Ints:
        """The node that each edge feeds, or -1 if the edge is not in the spanning tree."""
        near, far = np.sort(self.nodes, axis=1).T
        return np.where(self.parent[far] == near, far, -1)

    @cached_property
    def chords(self) -> Ints:
        """One edge for each loop. Parallel edges, and an edge from a node to itself, are none."""
        ends = np.sort(self.nodes, axis=1)
        spare = np.flatnonzero((self.child < 0) & (ends[:, 0] != ends[:, 1]))
        return spare[np.unique(ends[spare], axis=0, return_index=True)[1]]

    def node(self, rows: Rows) -> Ints:
        """The node of each row's bus; -1 where it is not supplied."""
        return self.node_of_bus[rows.find("bus", self.buses)]

    def elements(self, net: pandapowerNet, table: str) -> Rows:
        """The rows of a table that are in service at a supplied bus."""
        rows = Rows.in_service(net, table)
        return rows[self.node(rows) >= 0]


def supplied_area(net: pandapowerNet, options: Options, bus: int, *others: int) -> Area:
    """What the bus with index `bus` supplies. Any `others` are taken to hang on it."""
    buses, switches = Rows.of(net, "bus"), Rows.of(net, "switch")
    live = np.append(buses.flag("in_service"), np.ones(len(net.trafo3w), dtype=bool))
    closed = switches.flag("closed")
    kind = switches.text("et")
    switches.require("et", np.isin(kind, ["b", *SWITCHED]), "Give 'b', 'l', 't' or 't3'.")

    ties = switches[closed & (kind == "b")]
    tied = np.column_stack([ties.find("bus", buses), ties.find("element", buses)])
    both_live = live[tied[:, 0]] & live[tied[:, 1]]
    ties, tied = ties[both_live], tied[both_live]
    z_ohm = ties.number("z_ohm", UNSET)
    fuses = ~(z_ohm > 0)
    group = _components(len(live), tied[fuses])

    edges = _edges(net, buses, np.flatnonzero(np.isin(switches.index, ties.index[~fuses])))
    at_ends = _locate(net, buses, edges, switches, closed)
    is_open = np.zeros((len(edges), 2), dtype=bool)
    is_open[at_ends.edge[~at_ends.closed], at_ends.end[~at_ends.closed]] = True
    gone = is_open.any(axis=1) & bool(options.neglect_open_switch_branches)
    # A line that ends at a dead bus still charges, but any other branch there drops out.
    dead = ~live[edges.points] & ~is_open
    gone |= dead.any(axis=1) & (edges.table != "line")
    is_open |= dead
    ends = group[edges.points]
    ends[is_open] = len(live) + np.arange(is_open.sum())

    roots = group[np.searchsorted(buses.index, [bus, *others])]
    links = np.vstack([ends[~gone], np.column_stack(np.broadcast_arrays(roots[0], roots[1:]))])
    node, parent = _depth_first(len(live) + is_open.sum(), links, int(roots[0]))
    kept = ~gone & (node[ends[:, 0]] >= 0)
    node_of_point = node[group]
    inside = node_of_point[tied[:, 0]] >= 0
    ties.require(
        "z_ohm",
        ~(inside & np.isnan(z_ohm)),
        "pandapower then takes this closed switch as open or closed, depending on whether numba "
        "is installed. Give 0 to fuse its buses.",
    )
    on_kept = kept[at_ends.edge]
    at_ends = Switches(
        at_ends.index[on_kept],
        (np.cumsum(kept) - 1)[at_ends.edge[on_kept]],
        at_ends.end[on_kept],
        at_ends.closed[on_kept],
    )
    return Area(
        buses, node_of_point, parent, edges[kept], node[ends[kept]], at_ends, ties[fuses & inside]
    )


def _edges(net: pandapowerNet, buses: Rows, impedance_switches: Ints) -> Edges:
    """All branches in service."""
    parts: list[tuple[Any, ...]] = []

    def add(rows: Rows, row: Ints, winding: int, first: Ints, second: Ints) -> None:
        table, side = np.full(len(row), rows.table), np.full(len(row), winding)
        parts.append((table, row, rows.index, side, np.column_stack([first, second])))

    for table in (*_ENDS, "trafo3w"):
        rows = Rows.of(net, table)
        row = np.flatnonzero(rows.flag("in_service"))
        rows = rows[row]
        if table in _ENDS:
            add(rows, row, 0, *(rows.find(column, buses) for column in _ENDS[table]))
        else:
            star = len(buses) + row
            add(rows, row, 0, rows.find("hv_bus", buses), star)
            add(rows, row, 1, star, rows.find("mv_bus", buses))
            add(rows, row, 2, star, rows.find("lv_bus", buses))
    rows = Rows.of(net, "switch")[impedance_switches]
    add(rows, impedance_switches, 0, rows.find("bus", buses), rows.find("element", buses))
    return Edges(*map(np.concatenate, zip(*parts, strict=True)))


def _locate(
    net: pandapowerNet, buses: Rows, edges: Edges, switches: Rows, closed: Bools
) -> Switches:
    """The edge and the end at which each switch of a line or transformer sits."""
    parts = []
    kind = switches.text("et")
    for code, table in SWITCHED.items():
        rows, branches = switches[kind == code], Rows.of(net, table)
        row, bus = rows.find("element", branches), rows.find("bus", buses)
        edge_of = np.full((len(branches), len(WINDINGS)), -1)
        own = np.flatnonzero(edges.table == table)
        edge_of[edges.row[own], edges.winding[own]] = own
        used = edge_of[row, 0] >= 0
        rows, candidates, bus = rows[used], edge_of[row[used]], bus[used]
        here = (edges.points[candidates] == bus[:, None, None]) & (candidates >= 0)[..., None]
        is_closed = closed[kind == code][used]
        found = here.any(axis=(1, 2))
        rows.require("bus", found | is_closed, f"Give a bus at which its {table} ends.")
        winding, end = np.divmod(here.reshape(len(rows), 2 * len(WINDINGS)).argmax(axis=1), 2)
        edge = candidates[np.arange(len(rows)), winding]
        parts.append((rows.index[found], edge[found], end[found], is_closed[found]))
    return Switches(*map(np.concatenate, zip(*parts, strict=True)))


def _components(count: int, pairs: Ints) -> Ints:
    graph = coo_array((np.ones(len(pairs)), pairs.T.astype(np.int32)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _depth_first(count: int, pairs: Ints, root: int) -> tuple[Ints, Ints]:
    """Each vertex's place in depth-first order (-1 if not reached), and each place's parent.

    SciPy's own search takes quadratic time at a bus with many branches.
    """
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for first, second in pairs[::-1].tolist():
        neighbours[first].append(second)
        neighbours[second].append(first)
    place = [-1] * count
    parent: list[int] = []
    seen, stack = {root}, [(root, -1)]
    while stack:
        vertex, above = stack.pop()
        place[vertex] = len(parent)
        parent.append(above)
        for other in neighbours[vertex]:
            if other not in seen:
                seen.add(other)
                stack.append((other, place[vertex]))
    return np.array(place), np.array(parent)
