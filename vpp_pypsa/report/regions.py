"""The parts of a picture of the P-Q plane, one period at a time."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.geometry import corners
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.report.style import INK, ORANGE, per

COST_STEPS = 10
FLAT_WIDTH = 9  # points; a segment or a point has no area to colour, so it is drawn this thick
SAME_COST = 1e-6  # per hour; costs that differ by less are solver noise, and get one colour


def import_span(bid: Bid) -> tuple[Floats, Floats]:
    """The least and the most that the bid imports in each period."""
    starts = np.searchsorted(bid.offer.period, np.arange(len(bid.snapshots)))
    return np.minimum.reduceat(bid.offer.p_mw, starts), np.maximum.reduceat(bid.offer.p_mw, starts)


def cost_scale(ax: Axes, bid: Bid, periods: Iterable[int], currency: str) -> tuple[Floats, Floats]:
    """Add a colour bar that serves these periods. Returns each step's top cost and its colour."""
    least, most = np.inf, -np.inf
    for period in periods:
        points, cost = _vertices(bid, period)
        # The least cost is convex over the region, so it is highest at a corner.
        least, most = min(least, cost.min()), max(most, cost[_ring(bid, points)].max())
    if most - least < SAME_COST * max(1.0, abs(most)):
        levels = np.round(least, 2) + np.array([-0.5, 0.5])
    else:
        steps = MaxNLocator(COST_STEPS, steps=[1, 2, 2.5, 5, 10])
        levels = np.asarray(steps.tick_values(least, most))
    colours = colormaps["YlGnBu"](np.linspace(0.08, 0.85, len(levels) - 1))
    key = ScalarMappable(BoundaryNorm(levels, len(colours)), ListedColormap(colours))
    beside = ax.inset_axes((1.03, 0, 0.035, 1))  # stays next to its axes in any grid
    bar = ax.figure.colorbar(key, beside)
    bar.set_label(f"Devices' cost ({per(currency, 'hour')})", parse_math=False)
    bar.outline.set_visible(False)
    return levels[1:], colours


def draw_costs(ax: Axes, bid: Bid, period: int, scale: tuple[Floats, Floats]) -> list[Artist]:
    """The region as nested polygons, each holding the points that cost at most one level."""
    points, cost = _vertices(bid, period)
    tops, colours = scale
    last = min(np.searchsorted(tops, cost[_ring(bid, points)].max()), len(tops) - 1)
    steps = [step for step in range(last - 1, -1, -1) if tops[step] >= cost.min()]
    shapes = [points, *(_at_most(points, cost, tops[step]) for step in steps)]
    rings = [shape[_ring(bid, shape)] for shape in shapes]
    shades = colours[[last, *steps]]
    if len(rings[0]) < 3:
        return [
            ax.plot(*ring.T, "o-", color=shade, linewidth=FLAT_WIDTH, markersize=FLAT_WIDTH - 1)[0]
            for ring, shade in zip(rings, shades, strict=True)
        ]
    bands = ax.add_collection(PolyCollection(rings, facecolors=shades, linewidth=0))
    return [bands, *ax.fill(*rings[0].T, fill=False, edgecolor=INK, linewidth=1)]


def draw_outline(ax: Axes, bid: Bid, period: int, look: tuple[str, str]) -> list[Artist]:
    """The region's faint fill and then its edge, in a colour and a line style."""
    points = _vertices(bid, period)[0]
    ring = points[_ring(bid, points)]
    colour, dashes = look
    if len(ring) < 3:
        return [*ax.plot(*ring.T, color=colour, linestyle=dashes, linewidth=2, marker="o", ms=5)]
    fill = ax.fill(*ring.T, color=colour, alpha=0.1, linewidth=0)
    return [*fill, *ax.plot(*np.vstack([ring, ring[:1]]).T, color=colour, linestyle=dashes, lw=2)]


def draw_award(ax: Axes, schedule: Schedule, period: int) -> Artist:
    """The scheduled point."""
    point = schedule.p_mw.iloc[period], schedule.q_mvar.iloc[period]
    return ax.plot(*point, "o", color=ORANGE, markersize=10, mec="white", mew=1.5, zorder=5)[0]


def _vertices(bid: Bid, period: int) -> tuple[Floats, Floats]:
    offer = bid.offer
    rows = offer.period == period
    return np.column_stack([offer.p_mw[rows], offer.q_mvar[rows]]), offer.cost_per_h[rows]


def _ring(bid: Bid, points: Floats) -> Ints:
    return corners(points, max(np.abs(bid.offer.p_mw).max(), np.abs(bid.offer.q_mvar).max()) or 1.0)


def _at_most(points: Floats, cost: Floats, level: float) -> Floats:
    """Points whose hull is all mixes that cost at most `level`.

    They are the cheap vertices, and where the line from each to a dear one crosses the level.
    """
    cheap = cost <= level
    start, below = points[cheap, None], cost[cheap, None]
    share = (level - below) / (cost[~cheap] - below)
    crossings = start + share[..., None] * (points[~cheap] - start)
    return np.vstack([points[cheap], crossings.reshape(-1, 2)])
