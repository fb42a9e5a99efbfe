"""Choosing a pool's plans, so that some plan is near the best on any likely day of prices."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import SolverError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.methods.fleets.check import keep_limits, level_bounds
from vpp_pypsa.methods.fleets.day import MARGIN, Day, Handover
from vpp_pypsa.methods.fleets.grouping import FEW, linked_devices
from vpp_pypsa.methods.fleets.planner import Planner, rows_for
from vpp_pypsa.methods.fleets.pool import Room, effects, stages_of
from vpp_pypsa.methods.fleets.typical import TypicalDays
from vpp_pypsa.methods.search.curves import likely_shape, price_level
from vpp_pypsa.methods.search.period import Settings

PLANS = (60, 1500)  # the fewest and the most; a public bid never holds more for a day
# The members' periods in which they can move, up to which there is time for the most plans, and
# for making them twice. Beyond that, fewer plans make time and file size grow less than linearly.
QUICK = 2400
MOST_NUMBERS = 12_000_000  # in all plans, which the private bid holds
COUPLED = 4  # a plan takes about this many times as long where the grid ties the members together
SHARED = 3  # and counts this many times where the search needs its time for many other devices
TRIALS = 12  # plans that show how the members usually run
OWN_CURVES = 40  # of a price forecast, that each get their very own plan
STAGE_HOURS = 24  # a plan for much longer than this would fit no prices
STEPS = 4  # of moving the point at which the grid is linearised

# The room for all devices' effects, linearised at their injections (periods, devices). The flag
# says whether their Q is counted on to help.
RoomAt: TypeAlias = Callable[[Floats, bool], Room]


@dataclass(frozen=True, eq=False)
class Plans:
    """A pool's plans, with what it takes to make more that can be mixed with them."""

    members: Ints
    p: Floats  # (plans, periods, members) MW injected
    starts: Ints  # (stages,)
    slope: Floats  # (periods, members) of the high gain
    anchor: Floats  # (periods, members) a day that the grid is most likely to carry
    room: Room  # for the members' effects

    def towards_anchor(self, share: float) -> "Plans":
        """With each plan only this share of its way from the anchor."""
        p = self.p if share else self.p[:1]
        return replace(self, p=self.anchor + share * (p - self.anchor))


def plans_for(
    feeder: Feeder, members: Ints, settings: Settings, room_at: RoomAt, threads: Executor
) -> Plans:
    """Checked plans for these stores, around a price forecast or else for any usual day."""
    devices, starts = feeder.devices.take(members), stage_starts(feeder, members)
    prices = settings.prices
    trials = TypicalDays(feeder, prices, TRIALS, [slice(None)]).curves
    guide = _guide(feeder, prices)
    loose = Planner(feeder, devices, None, threads).plans(np.vstack([guide, trials]))
    slope = _slope(
        devices,
        loose[0],
        _slope(devices, loose[1:].mean(axis=0), _by_price(feeder, devices, prices)),
    )
    usual = Planner(feeder, devices, slope, threads).plans(trials)
    day = at_rest(feeder).real.copy()
    day[:, members] = usual.mean(axis=0)
    if _excess(feeder, room_at(day, False), day).any():
        day = _careful_day(feeder, members, guide, room_at)
        slope = _slope(devices, day[:, members], slope)
    anchor, rooms = day[:, members], _rooms(feeder, members, day, room_at)
    limits = [
        (room, anchor) if len(rows_for_any(feeder, devices, room)) else None for room in rooms
    ]
    coupled = any(limits)
    handover = None
    if len(starts) > 1:
        usual = Planner(feeder, devices, slope, threads, None, limits[0]).plans(trials)
        handover = _handover(devices, slope, usual, starts)
    planners = [Planner(feeder, devices, slope, threads, handover, within) for within in limits]
    others = linked_devices(feeder.devices).sum() - len(members)
    effort: float = COUPLED if coupled else SHARED if others > FEW else 1
    if settings.sketch:
        effort = np.inf  # which leaves time for the fewest plans only
    p = _typical_plans(feeder, devices, prices, planners, starts, effort)
    p = np.concatenate([[anchor if handover is None else p.mean(axis=0)], p])
    p = p[np.sort(np.unique(p.sum(axis=2).round(10), axis=0, return_index=True)[1])]
    sound = keep_limits(devices, slope, p, starts)
    if not sound.any() or not keep_limits(devices, slope, anchor[None], starts[:1])[0]:
        raise SolverError("No plan for the stores passed the check of their limits.")
    return Plans(members, p[sound], starts, slope, anchor, rooms[0])


def _typical_plans(
    feeder: Feeder,
    devices: Devices,
    prices: Floats | None,
    planners: list[Planner],
    starts: Ints,
    effort: float,
) -> Floats:
    """The best plans for typical days, made by the planners in turn."""
    stages = stages_of(starts, len(feeder.snapshots))
    moves = (devices.p_max > 0).sum() + (devices.p_min < 0).sum()
    affordable = PLANS[1] * (QUICK / (max(moves, 1) * effort)) ** 0.5
    # A short stage has few ways to order its prices.
    useful = max(stage.stop - stage.start for stage in stages) ** 3 / 8
    count = int(np.clip(min(affordable, useful, MOST_NUMBERS / devices.p_min.size), *PLANS))
    days = TypicalDays(feeder, prices, count, stages)

    def best() -> Floats:
        p = np.zeros((count, *devices.p_min.shape))
        for turn, planner in enumerate(planners):
            p[turn :: len(planners)] = planner.plans(days.curves[turn :: len(planners)])
        return p

    p = best()
    if effort == 1 and moves <= QUICK:
        days.recentre(p.sum(axis=2), np.array([devices.cost(plan).sum(axis=1) for plan in p]))
        p = best()
    return np.concatenate(
        [*(planner.plans(_own_curves(feeder, prices)) for planner in planners), p]
    )


def rows_for_any(feeder: Feeder, devices: Devices, room: Room) -> Ints:
    """The effects whose room these devices can pass."""
    low, high = (effects(feeder.grid, devices.node, p) for p in (devices.p_min, devices.p_max))
    return np.flatnonzero((((low < room.low) | (high > room.high)) & (high > low)).any(axis=0))


def stage_starts(feeder: Feeder, members: Ints) -> Ints:
    """Cut a long horizon about once a day, where the members can do least."""
    periods, length = len(feeder.snapshots), max(round(STAGE_HOURS / feeder.hours), 2)
    busy = (feeder.devices.p_max - feeder.devices.p_min)[:, members].sum(axis=1)
    starts = [0]
    while periods - starts[-1] > 1.5 * length:
        due = starts[-1] + length
        near = np.arange(due - length // 2 + 1, min(due + length // 2, periods - 1) + 1)
        starts.append(int(near[np.lexsort([np.abs(near - due), busy[near].round(9)])[0]]))
    return np.array(starts)


def _guide(feeder: Feeder, prices: Floats | None) -> Floats:
    """Prices whose best day must stay possible: the forecast, or nearly flat ones."""
    level = price_level(feeder, prices)
    if prices is None:
        return level * (1 + 0.005 * likely_shape(feeder, None))
    mean = prices.mean(axis=0)
    return mean + max(0.01 * level - mean.min(), 0)  # no store gains from wasting energy


def _own_curves(feeder: Feeder, prices: Floats | None) -> Floats:
    """The forecast, and the prices for resting, and for drawing as early and as late as can be."""
    level, time = price_level(feeder, prices), np.linspace(0, 1, len(feeder.snapshots))
    plain = level * (1 + np.outer([0, 0.01, -0.01, 0.5, -0.5], time))
    return plain if prices is None else np.vstack([plain, prices.mean(axis=0), prices[:OWN_CURVES]])


def _by_price(feeder: Feeder, devices: Devices, prices: Floats | None) -> Floats:
    return np.where(likely_shape(feeder, prices)[:, None] <= 0, *devices.slopes)


def _slope(devices: Devices, p: Floats, otherwise: Floats) -> Floats:
    """(F2) The slope of the high gain that is exact for the injections `p`."""
    moves = np.abs(p) > 1e-9 * np.maximum(-devices.p_min, devices.p_max)
    return np.where(moves, np.where(p < 0, *devices.slopes), otherwise)


def _excess(feeder: Feeder, room: Room, day: Floats) -> Floats:
    """By how much a day passes the room in each period, at worst."""
    seen = effects(feeder.grid, feeder.devices.node, day)
    over = np.maximum(room.low - seen, seen - room.high).max(axis=1)
    return np.nan_to_num(over, nan=np.inf).clip(min=0)


def _careful_day(feeder: Feeder, members: Ints, prices: Floats, room_at: RoomAt) -> Floats:
    """One day for all devices together that keeps as clear of the grid's limits as it can."""
    devices = replace(feeder.devices, p_max=feeder.available())
    # Cars that all charge on arrival may leave no power flow to linearise at.
    day, slope = at_rest(feeder).real * ~devices.is_store, None
    spared = devices.is_store & ~np.isin(np.arange(len(devices)), members)  # they hold the reserves
    for _ in range(STEPS):
        room = _finite(room_at(day, True))
        rows = rows_for(feeder, devices, room, MARGIN)
        if slope is None:
            day = Day(devices, None, rows=rows, spared=spared).best(prices)
            slope = _slope(devices, day, devices.slopes[0])
        day = Day(devices, slope, rows=rows, spared=spared).best(prices)
        if not _excess(feeder, room_at(day, True), day).any():
            break
    return day


def _finite(room: Room) -> Room:
    """The room with no limit where the power flow had no solution."""
    return Room(np.fmax(room.low, -np.inf), np.fmin(room.high, np.inf))


def _rooms(feeder: Feeder, members: Ints, day: Floats, room_at: RoomAt) -> list[Room]:
    """The members' room with the other devices as in `day`, and then, if more, with their help."""
    devices, grid = feeder.devices, feeder.grid
    others = ~np.isin(np.arange(len(devices)), members)
    anchor = effects(grid, devices.node, day * ~others)
    modest: list[Floats] = []
    bold: list[Floats] = []
    for side, limit, pick in ((0, devices.p_min, np.minimum), (1, devices.p_max, np.maximum)):
        edge = _edge(feeder, day, np.where(others, day, limit), room_at)
        helpful = np.where(devices.is_store, day, (feeder.available(), devices.p_min)[side])
        for rooms, helped, p in ((modest, False, day), (bold, True, helpful)):
            room = _finite(room_at(edge, helped))[side]
            rooms.append(pick(room - effects(grid, devices.node, p * others), anchor))
    own = devices.take(members)
    differ = rows_for_any(feeder, own, Room(*modest))
    same = all(np.allclose(a[:, differ], b[:, differ]) for a, b in zip(modest, bold, strict=True))
    return [Room(*modest)] if same else [Room(*modest), Room(*bold)]


def _edge(feeder: Feeder, day: Floats, extreme: Floats, room_at: RoomAt) -> Floats:
    """About where the first limit binds on the way to `extreme`: the place to linearise at."""
    before = _excess(feeder, room_at(day, False), day)
    share = np.zeros(len(day))
    for step in 0.5 ** np.arange(STEPS):
        trial = np.minimum(share + step, 1)
        point = day + trial[:, None] * (extreme - day)
        share = np.where(_excess(feeder, room_at(point, False), point) <= before, trial, share)
        if (share == 1).all():
            break
    return day + share[:, None] * (extreme - day)


def _handover(devices: Devices, slope: Floats, usual: Floats, starts: Ints) -> Handover:
    """Hand over at the mean levels of the usual plans, which their mean plan can keep."""
    levels, means = np.broadcast_to(devices.energy_start, (2, *usual[:, 0].shape)), []
    for period, p in enumerate(usual.swapaxes(0, 1)):
        levels = level_bounds(devices, slope, p, period, levels)
        means.append(levels.mean(axis=1))
    low, high = np.swapaxes(means, 0, 1)
    return Handover(starts[1:] - 1, low, high, usual.mean(axis=0))
