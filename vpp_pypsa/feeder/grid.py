"""A radial grid as plain arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from vpp_pypsa.arrays import Complexes, Floats, Ints

Values = TypeVar("Values", bound=NDArray[Any])

# Limits for nodes that are no bus, such as a star point or an open line end: far from any real
# voltage, but finite, because every variable of a convex model needs a bound.
INNER_VM_LIMITS = (0.5, 1.5)


@dataclass(frozen=True, eq=False)
class Tree:
    """Nodes in depth-first order, so that each subtree is a slice. Node 0 is the PCC.

    Branch i feeds node i from its parent. Sums run over the last axis of any array.
    """

    parent: Ints  # (nodes,) -1 at node 0

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def end(self) -> Ints:
        """The subtree of node i is `i:end[i]`."""
        end = list(range(1, len(self) + 1))
        parent = self.parent.tolist()
        for node in range(len(self) - 1, 0, -1):
            end[parent[node]] = max(end[parent[node]], end[node])
        return np.array(end)

    @cached_property
    def _closing(self) -> tuple[Ints, Ints]:
        """The nodes in the order in which their subtrees end, and how many end before each node."""
        order = np.argsort(self.end, kind="stable")
        return order, np.searchsorted(self.end[order], np.arange(len(self)), side="right")

    def below(self, values: Values) -> Values:
        """Sum over each node and all that it feeds."""
        total = _running(values)
        return total.take(self.end, axis=-1) - total[..., :-1]

    def along(self, values: Values) -> Values:
        """Sum over the path from the PCC to each node, both included."""
        order, closed = self._closing
        left_behind = _running(values.take(order, axis=-1)).take(closed, axis=-1)
        return values.cumsum(axis=-1) - left_behind

    def gather(self, node: Ints, values: Values) -> Values:
        """Add up `values` (..., elements) at the elements' nodes, giving (..., nodes)."""
        total: Any = np.zeros((*values.shape[:-1], len(self)), dtype=np.result_type(values, float))
        np.add.at(total.T, node, values.T)
        return total


def _running(values: NDArray[Any]) -> Any:
    total = np.zeros((*values.shape[:-1], values.shape[-1] + 1), dtype=values.dtype)
    np.cumsum(values, axis=-1, out=total[..., 1:])
    return total


@dataclass(frozen=True, eq=False)
class Ratings:
    """One row for each rated terminal of a line, transformer or switch.

    The terminal's current, as a share of its limit, is `|series I + shunt V|`. V is the voltage
    of `node` and I the series current that arrives there, both in the units of `Grid`.
    """

    labels: tuple[str, ...]  # such as "line 7" or "trafo 0"
    node: Ints  # (terminals,) never 0
    series: Complexes  # (terminals,)
    shunt: Complexes  # (terminals,)


@dataclass(frozen=True, eq=False)
class Grid:
    """The passive grid, in per unit on 1 MVA, so that powers are in MW and Mvar.

    Everything is referred to the PCC's side of all ideal transformers, so no ratio is left in the
    equations: a node with voltage V stands at `|V| voltage_base` pu of its own bus.

    Controlled taps stand as in the net's table, and the limits are the net's own. `Feeder.grid_at`
    gives the grid of a period.
    """

    tree: Tree
    impedance: Complexes  # (nodes,) in series in branch i, 0 at node 0
    admittance: Complexes  # (nodes,) all shunts at the node, which draw conj(admittance) |V|²
    shunt_mw: Floats  # (nodes,) what the shunt and ward elements alone draw at 1 pu of their bus
    voltage_base: Floats  # (nodes,) 1 at node 0
    vm_min: Floats  # (nodes,) pu of the node's own bus: the tightest of its fused buses
    vm_max: Floats  # (nodes,)
    labels: tuple[str, ...]  # (nodes,) such as "bus 12" or "the star point of trafo3w 0"
    branch_labels: tuple[str, ...]  # (nodes,) such as "line 7", empty at node 0
    node_of_bus: dict[int, int]  # every supplied pandapower bus
    ratings: Ratings
    # (2, some nodes) each node from a tap changer to the bus that it regulates, and that bus's node
    regulated: Ints = field(default_factory=lambda: np.zeros((2, 0), dtype=np.int64))

    @cached_property
    def anchor(self) -> Ints:
        """For each node 1 + the place in `regulated` of the nearest at or above it, or else 0."""
        anchor = np.zeros(len(self.tree), dtype=np.int64)
        for place, node in enumerate(self.regulated[0].tolist()):  # these rise, so deeper ones win
            anchor[node : self.tree.end[node]] = 1 + place
        return anchor

    @cached_property
    def regulated_by_level(self) -> list[tuple[Ints, Ints]]:
        """Places in `regulated` and their changers' nodes, by changers from the PCC outwards."""
        node, sensed = self.regulated
        _, first, changer = np.unique(sensed, return_index=True, return_inverse=True)
        ideal = node[first]
        level = self.tree.along(np.bincount(ideal, minlength=len(self.tree)))[ideal][changer]
        rows = [np.flatnonzero(level == one) for one in np.unique(level)]
        return [(own, ideal[changer[own]]) for own in rows]

    def path_sums(self, values: Floats) -> Floats:
        """Sums along the path to each node from the nearest regulated node above, or the PCC."""
        total = self.tree.along(values)
        if not self.regulated.size:
            return total
        origin = np.append(0, self.regulated[0])[self.anchor[np.maximum(self.tree.parent, 0)]]
        return total - total[..., origin]

    def path_steps(self, sums: Floats) -> Floats:
        """The branches' values that have these `path_sums`."""
        parent = np.maximum(self.tree.parent, 0)
        return sums - np.where(np.isin(parent, self.regulated[0]), 0, sums[..., parent])

    @cached_property
    def squared_voltage_limits(self) -> tuple[Floats, Floats]:
        """The lowest and highest |V|² at each node."""
        return (self.vm_min / self.voltage_base) ** 2, (self.vm_max / self.voltage_base) ** 2

    @cached_property
    def terminal_current_limit(self) -> Floats:
        """For each rating, a series current that keeps it whatever the shunt current's angle."""
        ratings = self.ratings
        shunt = np.abs(ratings.shunt) * np.sqrt(self.squared_voltage_limits[1][..., ratings.node])
        return (1 - shunt) / np.maximum(np.abs(ratings.series), 1e-12)

    @cached_property
    def current_limit(self) -> Floats:
        """For each branch, a series current that keeps all its ratings; infinite if it has none."""
        limit = np.full((*self.terminal_current_limit.shape[:-1], len(self.tree)), np.inf)
        np.minimum.at(limit.T, self.ratings.node, self.terminal_current_limit.T)
        return limit

    def rating_label(self, node: int) -> str:
        """The element whose rating limits branch `node`."""
        rows = np.flatnonzero(self.ratings.node == node)
        return self.ratings.labels[rows[np.argmin(self.terminal_current_limit[rows])]]
