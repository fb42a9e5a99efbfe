"""The pool: a fleet of unlike stores that follows a mix of whole-day plans. See docs/fleets.md.

A period's model sees the pool as one device with power u. Its members follow a line in u, plus a
residual whose effect on the grid is bounded over all plans, and so over all their mixes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.offer import Menu
from vpp_pypsa.feeder.devices import Devices, Periods
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.feeder.model import Feeder

# The residual's bounds grow by this share of their width, which leaves room for later plans.
WIDENING = 0.05
# A bound is not tilted if the pool can keep it by giving up this share of its range.
SLIGHT = 0.05
FLAT = 1e-9  # the share of the pool's size below which its power counts as fixed


class Room(NamedTuple):
    """About how far `effects` may go before a limit of the grid binds (periods, 2 × nodes)."""

    low: Floats
    high: Floats


class Residual(NamedTuple):
    """How far the residual can move each branch, at some power of the pool (..., nodes)."""

    p_up: Any  # MW more flow
    p_down: Any
    drop_up: Any  # pu² more drop; each holds only once it is summed along a node's path
    drop_down: Any


def effects(grid: Grid, node: Ints, p: Floats) -> Floats:
    """(F4) What injections at these nodes feed into each branch, then add to each node's v."""
    fed = grid.tree.below(grid.tree.gather(node, p))
    return np.concatenate([fed, grid.path_sums(2 * grid.impedance.real * fed)], axis=-1)


def stages_of(starts: Ints, periods: int) -> list[slice]:
    """The periods of each stage."""
    return [slice(int(a), int(b)) for a, b in zip(starts, [*starts[1:], periods], strict=True)]


@dataclass(frozen=True, eq=False)
class Pool:
    """The members' plans, and the line that was fitted to them."""

    members: Ints  # (members,) their places in the feeder's devices
    plans: Floats  # (plans, periods, members) MW injected; the grid is most likely to carry plan 0
    starts: Ints  # (stages,) the first period of each part that is mixed by its own weights
    slope: Floats  # (periods, members) of the high gain with which all plans keep their ceilings
    q_min: Floats  # (periods, members) Mvar that fit beside any P that a member is asked for
    q_max: Floats
    tangent: Floats  # (periods, nodes) P / v on each branch, at which `worth` was worked out
    worth: Floats  # (periods, members) MW less import for each MW injected, losses included
    offset: Floats  # (periods, members) the line is offset + share × u
    share: Floats
    # (2, 2, periods, 2 × nodes) lower and upper bound on the residual's `effects`: at u = 0, per MW
    bounds: Floats

    @cached_property
    def totals(self) -> Floats:
        """(F3) The pool's power u in each plan (plans, periods)."""
        return self.power(self.plans)

    def power(self, plans: Floats) -> Floats:
        """(F3) The pool's power u for the members' injections (..., periods, members)."""
        return np.einsum("...tm,tm->...t", plans, self.worth)

    @property
    def stages(self) -> list[slice]:
        """The periods of each stage."""
        return stages_of(self.starts, self.plans.shape[1])

    @cached_property
    def q_line(self) -> tuple[Floats, Floats]:
        """The members' Q is offset + share × the pool's: all use the same part of their range."""
        width = self.q_max - self.q_min
        total = width.sum(axis=1, keepdims=True)
        share = np.divide(
            width, total, out=np.full(width.shape, 1 / width.shape[1]), where=total > 0
        )
        return self.q_min - share * self.q_min.sum(axis=1, keepdims=True), share

    def injections(self, period: Periods, power: np.ndarray) -> np.ndarray:
        """The members' P + jQ on the line, at the pool's `power` (..., 1)."""
        q_offset, q_share = self.q_line
        p = self.offset[period] + self.share[period] * power.real
        return p + 1j * (q_offset[period] + q_share[period] * power.imag)

    def residual_lines(self, grid: Grid, period: Periods) -> tuple[Residual, Residual]:
        """(F5) The residual's bounds at u = 0, and what each MW of u adds to them."""
        (fed_low, fed_high), (rise_low, rise_high) = np.split(self.bounds[:, :, period], 2, axis=-1)
        rise_low, rise_high = (grid.path_steps(rise) for rise in (rise_low, rise_high))
        lines = -fed_low, fed_high, -rise_low, rise_high
        return Residual(*(line[0] for line in lines)), Residual(*(line[1] for line in lines))

    def menus(self, devices: Devices, plans: Floats | None = None) -> tuple[Menu, ...]:
        """(F8) What a public bid shows of these plans, or else of all: totals and costs."""
        plans = self.plans if plans is None else plans
        members = devices.take(self.members)
        cost = np.array([members.cost(plan).sum(axis=-1) for plan in plans])
        totals = self.power(plans)
        return tuple(Menu(0, at.start, totals[:, at], cost[:, at]) for at in self.stages)

    def fits(self, menus: tuple[Menu, ...]) -> bool:
        """Whether these are the menus of this pool's plans."""
        return len(menus) == len(self.starts) and all(
            np.allclose(menu.p_mw, self.totals[:, at], rtol=1e-9, atol=1e-12)
            for menu, at in zip(menus, self.stages, strict=True)
        )

    def mixed(self, weights: list[Floats]) -> Floats:
        """The members' injections (periods, members) under each stage's weights."""
        parts = zip(weights, self.stages, strict=True)
        return np.vstack([np.tensordot(w[w > 0], self.plans[w > 0, at], 1) for w, at in parts])

    def overshoot(self, feeder: Feeder, plan: Floats) -> Floats:
        """By how much a plan's residual passes its lower and upper bounds (2, periods, effects)."""
        u = self.power(plan)[:, None]
        node = feeder.devices.node[self.members]
        moved = effects(feeder.grid, node, plan - self.offset - self.share * u)
        low, high = self.bounds[:, 0] + self.bounds[:, 1] * u
        return np.stack([low - moved, moved - high])


def pool_of(
    feeder: Feeder, members: Ints, plans: Floats, starts: Ints, slope: Floats, tangent: Floats
) -> Pool:
    """The pool with its line fitted by least squares. It needs `bounded` before it is safe."""
    grid, devices = feeder.grid, feeder.devices.take(members)
    worth = 1 + grid.tree.along(2 * grid.impedance.real * tangent)[:, devices.node]
    totals = np.einsum("ktm,tm->kt", plans, worth)
    spread = totals - totals.mean(axis=0)
    spread[:, np.ptp(totals, axis=0) <= FLAT * np.abs(totals).max()] = 0
    variance = (spread**2).sum(axis=0)[:, None]
    mean = plans.mean(axis=0)
    even = np.ones(worth.shape) / worth.sum(axis=1, keepdims=True)
    share = np.divide(
        np.einsum("kt,ktm->tm", spread, plans - mean), variance, out=even, where=variance > 0
    )
    share /= (share * worth).sum(axis=1, keepdims=True)
    offset = mean - share * totals.mean(axis=0)[:, None]
    q_min, q_max = devices.q_span(slice(None), np.abs(plans).max(axis=0))
    bounds = np.zeros((2, 2, len(tangent), 2 * len(grid.tree)))
    return Pool(members, plans, starts, slope, q_min, q_max, tangent, worth, offset, share, bounds)


def bounded(pool: Pool, feeder: Feeder, room: Room) -> Pool:
    """(F5) The pool with lines in u that enclose the effects of every plan's residual.

    They run beside the fitted line. Where that would pass the `room` although no plan does, they
    tilt towards the most that any plan does, which is as valid.
    """
    grid, node = feeder.grid, feeder.devices.node[pool.members]
    bounds = np.zeros(pool.bounds.shape)
    for period, u in enumerate(pool.totals.T):
        seen = effects(grid, node, pool.plans[:, period])
        offset, share = effects(grid, node, np.stack([pool.offset[period], pool.share[period]]))
        residual = seen - offset - share * u[:, None]
        least, most = residual.min(axis=0), residual.max(axis=0)
        margin = WIDENING * (most - least)
        for side, sign, beside, flat, limit in (
            (0, -1, margin - least, -seen.min(axis=0), -room.low[period]),
            (1, 1, margin + most, seen.max(axis=0), room.high[period]),
        ):
            top = (
                sign * offset + beside + np.maximum(sign * share * u.min(), sign * share * u.max())
            )
            over, reach = top - np.maximum(limit, flat), top - flat
            tilt = np.divide(
                over, reach, out=np.zeros(len(top)), where=over > SLIGHT * np.abs(share) * np.ptp(u)
            )
            at_zero = (1 - tilt) * sign * beside + tilt * (sign * flat - offset)
            bounds[side, :, period] = at_zero, -tilt * share
    return replace(pool, bounds=bounds)
