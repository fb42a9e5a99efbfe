"""What a method gives the vertex search: one convex model for each period."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Vertices

MAX_THREADS = 4  # the work between solves holds Python's lock, so more gain little


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked arguments of `compute_bid` that all methods share."""

    prices: Floats | None  # (curves, periods) per MWh
    solver: str | None  # cvxpy's name for an installed solver; None for the embedded ones
    progress: Callable[[int, int], None]  # steps done, and steps in all
    sketch: bool = False  # the bid need only be good at `prices` themselves


@dataclass(frozen=True, eq=False)
class Objective:
    """A weight on each number of a vertex. A model minimises the weighted sum.

    `cost_per_h`, `range_high` and `gain_high` never have a negative weight, and `range_low` and
    `gain_low` never a positive one, so the sum is convex.
    """

    p_mw: float
    q_mvar: float
    cost_per_h: float
    range_low: Floats  # (ramps,)
    range_high: Floats
    gain_low: Floats  # (stores,)
    gain_high: Floats
    pool_mw: float = 0.0

    def of(self, vertices: Vertices) -> Floats:
        """The weighted sum at each vertex."""
        return (
            self.p_mw * vertices.p_mw
            + self.q_mvar * vertices.q_mvar
            + self.cost_per_h * vertices.cost_per_h
            + vertices.range_low @ self.range_low
            + vertices.range_high @ self.range_high
            + vertices.gain_low @ self.gain_low
            + vertices.gain_high @ self.gain_high
            + self.pool_mw * vertices.fleet_mw.sum(axis=1)
        )


@dataclass(frozen=True, eq=False)
class Found:
    """Checked vertices, each with the private plan that delivers it."""

    vertices: Vertices
    plans: Floats  # (vertices, any)

    def __len__(self) -> int:
        return len(self.vertices)

    def take(self, rows: Ints) -> "Found":
        """Only these vertices, in this order."""
        return Found(self.vertices.take(rows), self.plans[rows])

    @staticmethod
    def join(parts: "list[Found]") -> "Found":
        """All the parts, one after another."""
        vertices = Vertices.join([part.vertices for part in parts])
        return Found(vertices, np.concatenate([part.plans for part in parts]))


def thread_count() -> int:
    """How many threads to solve on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


class PeriodModel(Protocol):
    """One period's feasible set. Each model is used by one thread at a time."""

    def solve(self, objective: Objective) -> Found | None:
        """The best vertex, or None if the solver gave none that passes the model's checks."""


Ask: TypeAlias = tuple[int, Objective]  # a period, and what to minimise in it
SolveMany: TypeAlias = Callable[[Sequence[Ask]], list[Found | None]]  # one answer for each ask
