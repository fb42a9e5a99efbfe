"""Convex hulls of one period's vertices, which may span an area, a segment or a point."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from vpp_pypsa.arrays import Floats, Ints

# A region thinner than this share of the bid's size is solver noise around a segment or a point.
THIN = 1e-7
# A facet that climbs through the whole range of costs within this share of the region is a wall
# on its edge. Its plane would turn rounding errors in P and Q into money.
WALL = 1e-5


def corners(points: Floats, size: float) -> Ints:
    """The rows of `points` (n, 2) that are corners, anticlockwise from the lowest P."""
    local = _frame(points, size)[2]
    if local.shape[1] == 2:
        ring = ConvexHull(local).vertices
    elif local.shape[1] == 1:
        ring = np.array([local.argmin(), local.argmax()])
    else:
        ring = np.array([0])
    p, q = (points[ring] - points[ring[0]]).T
    if p @ np.roll(q, -1) < q @ np.roll(p, -1):
        ring = ring[::-1]
    return np.roll(ring, -np.lexsort(points[ring].T[::-1])[0]).astype(np.int64)


def distance(ring: Floats, point: Floats) -> float:
    """How far a point lies outside the polygon with these anticlockwise corners."""
    edges, offsets = np.roll(ring, -1, axis=0) - ring, point - ring
    if len(ring) > 2 and (edges[:, 0] * offsets[:, 1] >= edges[:, 1] * offsets[:, 0]).all():
        return 0.0
    lengths = (edges**2).sum(axis=1)
    along = np.clip((edges * offsets).sum(axis=1) / np.where(lengths > 0, lengths, 1), 0, 1)
    return float(np.hypot(*(offsets - along[:, None] * edges).T).min())


def lower_planes(points: Floats, cost: Floats, size: float) -> Floats:
    """Rows (a, b, c) such that the largest a P + b Q + c is the lower convex hull of the costs."""
    centre, to_local, local = _frame(points, size)
    least, spread = cost.min(), np.ptp(cost)
    if not local.shape[1] or not spread:
        return np.array([[0.0, 0.0, least]])
    height = (cost - least) / spread
    # A lid high above keeps the hull solid where all the costs lie in one plane.
    lid = np.append(local.mean(axis=0), 3.0)
    cloud = np.vstack([np.column_stack([local, height]), lid])
    try:
        equations = ConvexHull(cloud).equations
    except QhullError:  # nearly equal vertices; the jiggle is seeded and of rounding size
        equations = ConvexHull(cloud, qhull_options="QJ").equations
    equations = np.unique(equations[equations[:, -2] < -WALL], axis=0)
    slopes = -spread * (equations[:, :-2] / equations[:, -2:-1]) @ to_local.T
    # Each plane is set to touch the vertices from below, whatever rounding did to it.
    at_centre = (cost - slopes @ (points - centre).T).min(axis=1)
    return np.column_stack([slopes, at_centre - slopes @ centre]) + 0.0


def _frame(points: Floats, size: float) -> tuple[Floats, Floats, Floats]:
    """A centre, a map to the axes along which the points spread, and the points on those axes."""
    centre = points.mean(axis=0)
    offsets = points - centre
    axes = np.linalg.svd(offsets, full_matrices=False)[2].T
    widths = np.ptp(offsets @ axes, axis=0)
    wide = widths > THIN * size
    to_local = axes[:, wide] / widths[wide]
    return centre, to_local, offsets @ to_local
