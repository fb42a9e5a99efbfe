"""How far forecast errors can move each branch's flow, once the devices have answered."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.feeder.grid import Tree
from vpp_pypsa.feeder.model import Feeder

THRESHOLDS = 48  # a budget's sums are exact up to this many sources, and a safe bound beyond


class Widths(NamedTuple):
    """The terms of `swings`, each (..., nodes). At node 0 `up` and `down` are the totals."""

    up: Any  # the most that demand at and below the node can rise
    down: Any
    rise_up: Any  # what a full share `rise` below the node adds to the upward swing
    fall_up: Any
    rise_down: Any
    fall_down: Any


@dataclass(frozen=True, eq=False)
class Errors:
    """The uncertainty set, summed over the tree. Arrays are (periods, nodes) unless stated."""

    p: Widths
    q: Widths
    shortfall: Floats  # (periods, devices) the most that a curtailable plant can lack
    short_below: Floats
    short_elsewhere: Floats

    def uncertain(self, period: int) -> bool:
        """Whether this period has any error."""
        totals = (self.p.up, self.p.down, self.q.up, self.q.down, self.short_below)
        return any(total[period, 0] > 0 for total in totals)

    def terms(self, periods: Ints | int) -> tuple[Widths, Widths, Floats, Floats]:
        """The per-node terms of `swings` for these periods."""
        p, q = (Widths(*(term[periods] for term in widths)) for widths in (self.p, self.q))
        return p, q, self.short_below[periods], self.short_elsewhere[periods]


class Swings(NamedTuple):
    """How far each flow can rise above and fall below its forecast value."""

    p_up: Any
    p_down: Any
    q_up: Any
    q_down: Any


def swings(
    terms: tuple[Widths, Widths, Any, Any], below: list[Any], common: Any, own: Any
) -> Swings:
    """(R7) A bound on the linear flows' worst case, linear in the shares `below` each node.

    A flow rises most when all errors below its branch are up and all others are down. The total
    error then has a known sign, which says whether `rise` or `fall` is at work. Every plant follows
    at least the `common` share of its shortfall; `own` is the MW that they follow beyond that.
    Without a budget, the errors in demand reach the bound.
    """
    p, q, short_below, short_elsewhere = terms
    rise, fall, q_rise, q_fall, cover = below
    return Swings(
        rise * p.rise_up + fall * p.fall_up + (common - cover) * short_below + own + p.up,
        rise * p.rise_down + fall * p.fall_down + cover * short_elsewhere + p.down,
        q_rise * q.rise_up + q_fall * q.fall_up + q.up,
        q_rise * q.rise_down + q_fall * q.fall_down + q.down,
    )


def errors_of(feeder: Feeder) -> Errors:
    """Sum the feeder's errors over its tree. A plant's surplus is curtailed and moves nothing."""
    sources, devices, tree = feeder.sources, feeder.devices, feeder.grid.tree
    plants = sources.device >= 0
    down, up = (width * ~plants for width in sources.error_range)
    ratio = sources.q_per_p
    q_up, q_down = np.maximum(ratio * up, -ratio * down), np.maximum(ratio * down, -ratio * up)
    least = np.full(devices.p_max.shape, np.inf)
    least[:, sources.device[plants]] = np.maximum(-sources.factor * sources.low_mw, 0)[:, plants]
    shortfall = np.maximum(feeder.available() - least, 0)

    def widths(up: Floats, down: Floats) -> Widths:
        up, up_elsewhere = _largest(tree, sources.node, up, feeder.budget)
        down, down_elsewhere = _largest(tree, sources.node, down, feeder.budget)
        high, low = up - down_elsewhere, down - up_elsewhere
        parts = -high.clip(min=0), -high.clip(max=0), -low.clip(max=0), -low.clip(min=0)
        return Widths(up, down, *parts)

    short = _largest(tree, devices.node, shortfall, feeder.budget)
    return Errors(widths(up, down), widths(q_up, q_down), shortfall, *short)


def _largest(tree: Tree, node: Ints, width: Floats, budget: float | None) -> tuple[Floats, Floats]:
    """(R8) The most that the errors below each node can add up to, and the same for all others.

    The sum of the Γ largest widths is the least of Γ τ + Σ max(width − τ, 0) over all τ ≥ 0.
    """
    used = width.any(axis=0)
    node, width = node[used], width[:, used]
    thresholds = np.zeros((1, len(width)))
    if budget is not None and budget < len(node):
        ranks = np.geomspace(1, len(node), THRESHOLDS).astype(int) - 1
        ranks = np.arange(len(node)) if len(node) <= THRESHOLDS else np.r_[ranks, int(budget)]
        thresholds = np.vstack([thresholds, -np.sort(-width)[:, np.unique(ranks)].T])
    least = np.full((2, len(width), len(tree)), np.inf)
    for threshold in thresholds[:, :, None]:
        below = tree.below(tree.gather(node, np.maximum(width - threshold, 0)))
        sums = np.stack([below, below[:, :1] - below]).clip(min=0)
        least = np.minimum(least, sums + (budget or 0) * threshold)
    return least[0], least[1]
