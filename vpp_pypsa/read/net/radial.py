"""The branches whose opening leaves a radial grid: a spanning tree of those that carry most."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.read.net.topology import Area


@dataclass(frozen=True, eq=False)
class Mesh:
    """The links of an area that are closed at both ends: its edges, and then its couplers."""

    points: Ints  # (links, 2)
    edge: Ints  # (links,) the place in `Area.edges`; -1 for a coupler
    switch: Ints  # (links, 2) the index of a closed switch at each end
    switched: Bools  # (links, 2) whether there is one
    roots: Ints  # the points of the external grids
    depth: Floats  # (links,) how many links lie between it and the nearest of those

    @classmethod
    def of(cls, area: Area, roots: Ints) -> Mesh:
        edges, couplers, at_ends = area.edges, area.couplers, area.switches
        switch = np.repeat(edges.element[:, None], 2, axis=1)
        switched = np.repeat((edges.table == "switch")[:, None], 2, axis=1)
        switch[at_ends.edge, at_ends.end] = at_ends.index
        switched[at_ends.edge, at_ends.end] = True
        whole = np.flatnonzero((area.node_of_point[edges.points] == area.nodes).all(axis=1))
        tied = np.column_stack([couplers.find(end, area.buses) for end in ("bus", "element")])
        points, count = np.vstack([edges.points[whole], tied]), len(area.node_of_point)
        graph = coo_array((np.ones(len(points)), points.T.astype(np.int32)), shape=(count, count))
        depth = dijkstra(graph, directed=False, indices=roots, unweighted=True, min_only=True)
        return cls(
            points,
            np.append(whole, np.full(len(tied), -1)),
            np.vstack([switch[whole], np.repeat(couplers.index[:, None], 2, axis=1)]),
            np.vstack([switched[whole], np.ones(tied.shape, dtype=bool)]),
            roots,
            depth[points].sum(axis=1),
        )

    def surplus(self, flow: Floats) -> Ints:
        """The links to open, given what each carries; the one that carries least comes first.

        A link without a switch is among them only if its loop has no switch at all.
        """
        pair = np.unique(np.sort(self.points, axis=1), axis=0, return_inverse=True)[1].ravel()
        together = np.bincount(pair, flow)[pair]  # parallel branches open as one
        # Among equals, a loop is opened in its middle, which leaves the shortest two feeders.
        order = np.lexsort((self.depth, -together, self.switched.any(axis=1)))
        tree = DisjointSet(range(int(self.points.max(initial=self.roots.max())) + 1))
        for root in self.roots.tolist():
            tree.merge(int(self.roots[0]), root)
        closed = np.zeros(len(order), dtype=bool)
        closed[order] = [tree.merge(*ends) for ends in self.points[order].tolist()]
        self._close_parallel(closed, order[~closed[order]].tolist())
        return order[~closed[order]][::-1]

    def _close_parallel(self, closed: Bools, spare: list[int]) -> None:
        """Close again each link that only puts branches side by side, which is no loop."""
        ends, is_coupler = self.points.tolist(), (self.edge < 0).tolist()
        fused = DisjointSet(np.unique(self.points).tolist())
        for link in np.flatnonzero(closed & (self.edge < 0)).tolist():
            fused.merge(*ends[link])
        beside: dict[int, set[int]] = {point: set() for point in fused}
        for link in np.flatnonzero(closed & (self.edge >= 0)).tolist():
            first, second = (fused[point] for point in ends[link])
            beside[first].add(second)
            beside[second].add(first)
        count = -1
        while count != len(spare):
            count = len(spare)
            for link in spare:
                first, second = (fused[point] for point in ends[link])
                closed[link] = first == second or second in beside[first]
                if is_coupler[link] and (closed[link] or beside[first] & beside[second]):
                    closed[link] = True
                    _fuse(fused, beside, first, second)
            spare = [link for link in spare if not closed[link]]


def _fuse(fused: DisjointSet, beside: dict[int, set[int]], first: int, second: int) -> None:
    if not fused.merge(first, second):
        return
    kept, gone = (first, second) if fused[first] == first else (second, first)
    for other in beside.pop(gone):
        beside[other].discard(gone)
        if other != kept:
            beside[other].add(kept)
            beside[kept].add(other)
