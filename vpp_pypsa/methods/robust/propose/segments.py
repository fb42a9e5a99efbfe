"""A small tree that stands in for the feeder while plans are searched for.

Each chain of branches between two kept nodes becomes one segment, and subtrees with no kept node
fold into the segment that they hang from. Safety never rests on it: `certify` uses the full tree.
The numbers are those of docs/mathematics.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Complexes, Floats, Ints
from vpp_pypsa.feeder.grid import Grid, Tree
from vpp_pypsa.methods.solvers.conic import Affine

REACTIVE = 0.1  # the weight of a branch's x beside its r: losses in P matter most, but r may be 0
TINY = 1e-15  # gives a branch without impedance a weight


@dataclass(frozen=True, eq=False)
class Segments:
    """Segment s ends at `node[s]`. Its flow is the mean over its branches, weighted by loss."""

    tree: Tree
    node: Ints  # (segments,)
    home: Ints  # (nodes,) the segment that each node lies on or hangs from
    mean: sparse.csr_array  # (segments, nodes)
    impedance: Complexes  # (segments,)
    admittance: Complexes
    upstream: Floats  # (segments,) the share of the loss before the mean flow; 1 for one branch
    single: Bools  # (segments,) whether the segment is one branch

    @property
    def exact(self) -> bool:
        """Whether this is the feeder itself."""
        return len(self.node) == len(self.home)

    @property
    def parent(self) -> Ints:
        """The segment above each; the PCC's own for the PCC."""
        return np.maximum(self.tree.parent, 0)

    @property
    def branch(self) -> Floats:
        """1 for each segment but the PCC's, which is no branch."""
        return (self.node > 0).astype(float)

    def midway(self, v: Any) -> Any:
        """(R26) The voltage at which each segment's mean flow passes."""
        return v * self.upstream + v[self.parent] * (1 - self.upstream)

    def from_children(self, values: Affine) -> Affine:
        """The sum over the segments that each one feeds directly."""
        return (values * self.branch).gathered(self.parent, len(self.node))


def segments_of(grid: Grid, kept: Bools) -> Segments:
    """(R25, R26) Keep these nodes, the PCC, and the junctions and tap changers between them."""
    tree, index = grid.tree, np.arange(len(grid.tree))
    kept = _with_changers(grid, kept)
    on_path = tree.below(kept.astype(np.int64)) > 0
    on_path[0] = True
    forks = np.bincount(tree.parent[1:], on_path[1:], len(tree)) > 1
    node = np.flatnonzero(kept | forks | (index == 0))
    anchor = tree.along(np.where(on_path, index - np.maximum(tree.parent, 0), 0))
    home = np.searchsorted(node, anchor)  # a chain's end is the next kept node, depth first
    chain = np.flatnonzero(on_path)
    top = chain[np.unique(home[chain], return_index=True)[1]]
    above = np.maximum(tree.parent[top], 0)

    def total(values: np.ndarray) -> np.ndarray:
        return Tree(node).gather(home, values)

    weight = (np.abs(grid.impedance.real) + REACTIVE * np.abs(grid.impedance.imag) + TINY) * on_path
    share = weight / total(weight)[home]
    depth = tree.along(share)
    single = top == node
    return Segments(
        Tree(np.where(node > 0, home[above], -1)),
        node,
        home,
        sparse.csr_array((share[chain], (home[chain], chain)), shape=(len(node), len(tree))),
        total(grid.impedance * on_path),
        total(grid.admittance),
        np.where(single, 1.0, total(share * (depth - depth[above][home]))),
        single,
    )


def _with_changers(grid: Grid, kept: Bools) -> Bools:
    """Also all nodes of each tap changer that feeds a kept node, so that none of it is merged."""
    node, sensed = grid.regulated
    feeds = np.isin(sensed, sensed[grid.tree.below(kept.astype(np.int64))[node] > 0])
    kept = kept.copy()
    kept[node[feeds]] = kept[grid.tree.parent[node[feeds]]] = True
    return kept
