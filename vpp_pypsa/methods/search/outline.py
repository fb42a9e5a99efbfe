"""The facet search: push each edge of a period's P-Q polygon outwards until the area stalls."""

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Links
from vpp_pypsa.methods.search.period import Found, Objective, SolveMany

AXES = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])
# Among points that lie equally far out, prefer the cheap one. As a share of the region's width.
TIE_BREAK = 1e-4


class Outline:
    """One period's support points, in the order of the directions that found them.

    Between two neighbours, all that is still unknown lies in the triangle that their supporting
    lines form with the edge. The largest triangle is searched first.
    """

    def __init__(self) -> None:
        self.directions = np.zeros((0, 2))
        self.points = np.zeros((0, 2))
        self._failed: list[Floats] = []

    def add(self, direction: Floats, found: Found | None) -> None:
        """Record the answer for one direction."""
        if found is None:
            self._failed.append(direction)
            return
        point = [found.vertices.p_mw[0], found.vertices.q_mvar[0]]
        directions, points = (
            np.vstack([self.directions, direction]),
            np.vstack([self.points, point]),
        )
        order = np.argsort(np.arctan2(directions[:, 1], directions[:, 0]))
        self.directions, self.points = directions[order], points[order]

    def next_direction(self, accuracy: float) -> Floats | None:
        """The normal of the edge with most room behind it, if over this share of the area."""
        if len(self.points) < 2:
            return None
        first, second = self.directions, np.roll(self.directions, -1, axis=0)
        edge = np.roll(self.points, -1, axis=0) - self.points
        span = np.ptp(self.points, axis=0)
        sine = np.maximum(_cross(first, second), 1e-9)
        room = -(first * edge).sum(axis=1) * (second * edge).sum(axis=1) / (2 * sine)
        length = np.maximum(np.hypot(*edge.T), 1e-300)
        normal = np.column_stack([edge[:, 1], -edge[:, 0]]) / length[:, None]
        room[(_cross(first, normal) < 1e-6) | (_cross(normal, second) < 1e-6)] = 0
        for direction in self._failed:
            room[normal @ direction > 1 - 1e-9] = 0
        area = _cross(self.points - self.points[0], edge).sum() / 2
        best = room.argmax()
        thin = 1e-3 * span.max() ** 2  # a sliver is not worth refining
        return normal[best] if room[best] > accuracy * max(area, thin, 1e-16) else None


def towards(direction: Floats, links: Links, cost_weight: float = 0.0) -> Objective:
    """The objective that goes furthest in this P-Q direction."""
    ramps, stores = np.zeros(len(links.ramp_up)), np.zeros(links.energy_floor.shape[1])
    return Objective(-direction[0], -direction[1], cost_weight, ramps, ramps, stores, stores)


def trace(
    solve: SolveMany, links: Links, *, price: float, most: int, accuracy: float
) -> list[Found]:
    """Up to `most` outline vertices for each period. `price` is the size of a marginal cost."""
    outlines = [Outline() for _ in links.energy_floor]
    found: list[Found] = []
    wanted = [(period, axis) for period in range(len(outlines)) for axis in AXES]
    for _ in range(max(most - len(AXES), 0) + 1):
        asks = [(t, towards(direction, links, TIE_BREAK / price)) for t, direction in wanted]
        for (period, direction), vertex in zip(wanted, solve(asks), strict=True):
            outlines[period].add(direction, vertex)
            if vertex is not None:
                found.append(vertex)
        directions = (outline.next_direction(accuracy) for outline in outlines)
        wanted = [(t, direction) for t, direction in enumerate(directions) if direction is not None]
        if not wanted:
            break
    return found


def distinct(found: Found) -> Ints:
    """The vertices that repeat no earlier one."""
    v = found.vertices
    numbers = np.column_stack(
        [
            v.p_mw,
            v.q_mvar,
            v.cost_per_h,
            v.range_low,
            v.range_high,
            v.gain_low,
            v.gain_high,
            v.fleet_mw,
        ]
    )
    size = np.maximum(np.abs(numbers).max(axis=0), 1e-9)
    rounded = np.column_stack([v.period, np.round(numbers / size, 6) + 0.0])
    return np.sort(np.unique(rounded, axis=0, return_index=True)[1])


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
