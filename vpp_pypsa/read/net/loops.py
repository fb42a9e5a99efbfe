"""Refusing an area that is not radial, with the switch that would make it so."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from vpp_pypsa.arrays import Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import Rows
from vpp_pypsa.read.net.topology import Area, supplied_area
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_NAMED = 200  # branches of one loop; a longer list helps no one
MOST_TRIED = 30  # switches, since each try walks the whole net again


def check_radial(net: pandapowerNet, options: Options, area: Area, pcc: Rows) -> None:
    """Refuse a loop, and a path to a second external grid."""
    bus = int(pcc.number("bus")[0])

    def opening(nodes: list[int], edges: Ints, works: Callable[[Area], bool]) -> str:
        # Opened in the middle, a loop leaves the shortest two feeders.
        edges = edges[np.argsort(np.abs(np.arange(len(edges)) - len(edges) // 2), kind="stable")]
        for switch in islice(_switches(area, nodes, edges), MOST_TRIED):
            if works(supplied_area(net, options, bus, opened=switch)):
                return f"Open switch {switch} (net.switch.at[{switch}, 'closed'] = False)"
        if not len(edges):
            return ""
        first = edges[(np.sort(area.nodes[edges]) == np.sort(area.nodes[edges[0]])).all(axis=1)]
        names = listing(area.edges[first].labels)
        return f"No single switch opens it: take a branch out of service, such as {names}"

    grids = area.elements(net, "ext_grid")
    others = grids[grids.index != pcc.index[0]]
    if len(others):
        other = others[np.array([0])]
        nodes = _to_root(area, int(area.node(other)[0]))
        edges = _edges_along(area, nodes)
        mend = opening(nodes, edges, lambda tried: tried.node(other)[0] < 0)
        way = f" through {_named(area, edges)}" if len(edges) else ""
        raise InputError(
            f"ext_grid {pcc.index[0]} and ext_grid {other.index[0]} are connected{way}, which "
            "makes a loop over the transmission grid. A radial feeder has one PCC. "
            f"{f'{mend}, or take' if mend else 'Take'} ext_grid {other.index[0]} out of service."
        )
    if len(area.chords):
        nodes = _loop(area, area.chords[0])
        edges = _edges_along(area, nodes)
        loops = len(area.chords)
        mend = opening(nodes, edges, lambda tried: len(tried.chords) < loops)
        count = f"{loops} loops. One runs" if loops > 1 else "a loop"
        raise InputError(
            f"The feeder must be radial, but it has {count} through {_named(area, edges)}. {mend}."
        )


def _to_root(area: Area, node: int) -> list[int]:
    path = [node]
    while path[-1]:
        path.append(int(area.parent[path[-1]]))
    return path


def _loop(area: Area, chord: int) -> list[int]:
    """The nodes around a loop, from the one nearest to the PCC and back to it."""
    up, down = (_to_root(area, int(node)) for node in area.nodes[chord])
    shared = len(set(up) & set(down))
    return up[: len(up) - shared + 1][::-1] + down[: len(down) - shared + 1]


def _edges_along(area: Area, nodes: list[int]) -> Ints:
    """The edges between each node and the next, in that order."""
    step = {frozenset(nodes[k : k + 2]): k for k in range(len(nodes) - 1)}
    steps = np.array([step.get(frozenset(ends), -1) for ends in area.nodes.tolist()], dtype=int)
    return np.argsort(steps, kind="stable")[np.count_nonzero(steps < 0) :]


def _named(area: Area, edges: Ints) -> str:
    return listing(dict.fromkeys(area.edges[edges].labels), MOST_NAMED)


def _switches(area: Area, nodes: list[int], edges: Ints) -> Iterable[int]:
    """The closed switches that may lie on a path, the likeliest first."""
    switches = area.switches
    single = np.bincount(area.child + 1)[area.child + 1] == 1
    for edge in edges[single[edges] | (area.child[edges] < 0)].tolist():
        if area.edges.table[edge] == "switch":
            yield int(area.edges.element[edge])
        yield from switches.index[switches.closed & (switches.edge == edge)][:1].tolist()
    # A coupler can only cut a path that enters and leaves its node by different buses.
    points = np.unique(area.edges.points[edges])
    entries = np.bincount(area.node_of_point[points] + 1, minlength=len(area.parent) + 1)[1:]
    node = area.node(area.couplers)
    on_path = np.flatnonzero(np.isin(node, nodes))
    yield from area.couplers.index[
        on_path[np.argsort(-entries[node[on_path]], kind="stable")]
    ].tolist()
