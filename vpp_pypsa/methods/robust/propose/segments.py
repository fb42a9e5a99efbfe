"""A small tree that stands in for the feeder while plans are searched for.

Each chain of branches between two kept nodes becomes one segment, and subtrees with no kept node
fold into the segment that they hang from. Safety never rests on it: `certify` uses the full tree.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Complexes, Floats, Ints
from vpp_pypsa.feeder.grid import Grid, Tree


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


def segments_of(grid: Grid, kept: Bools) -> Segments:
    """Keep these nodes, the PCC, and the junctions between them."""
    tree, index = grid.tree, np.arange(len(grid.tree))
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

    weight = (np.abs(grid.impedance.real) + 0.1 * np.abs(grid.impedance.imag) + 1e-15) * on_path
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
