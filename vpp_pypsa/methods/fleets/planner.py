"""Making the members' best days for many price curves, within the room that the grid leaves."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.day import Day, Handover, Rows
from vpp_pypsa.methods.fleets.pool import Room, effects

# Members for each LP. Small ones are quicker, but several must split a limit that they share.
ALONE, TOGETHER = 48, 160


def rows_for(feeder: Feeder, devices: Devices, room: Room, margin: float = 0.0) -> Rows:
    """The rows of the room that these devices can come within `margin` of, each only once."""
    matrix = effects(feeder.grid, devices.node, np.eye(len(devices))).T
    plus, minus = np.maximum(matrix, 0).T, np.minimum(matrix, 0).T
    least, most = (
        devices.p_min @ plus + devices.p_max @ minus,
        devices.p_max @ plus + devices.p_min @ minus,
    )
    near = margin * (most - least)
    binds = ((least - near < room.low) | (most + near > room.high)) & (most > least)
    used = np.flatnonzero(binds.any(axis=0) & (np.abs(matrix).max(axis=1) > 1e-9))
    _, first, same = np.unique(
        matrix[used].round(12) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    low, high = np.full((2, len(least), len(first)), np.inf) * np.array([-1, 1])[:, None, None]
    np.maximum.at(low.T, same.ravel(), room.low[:, used].T)
    np.minimum.at(high.T, same.ravel(), room.high[:, used].T)
    return Rows(matrix[used[first]], low, high)


class Planner:
    """The members in groups of neighbours, each with its own LP.

    `room` is for the members' effects, and must hold those of the plan `anchor`. A group gets what
    it uses in that plan, and of the rest the part that it could use.
    """

    def __init__(
        self,
        feeder: Feeder,
        members: Devices,
        slope: Floats | None,
        threads: Executor,
        handover: Handover | None = None,
        within: tuple[Room, Floats] | None = None,
    ) -> None:
        self._threads, self._count = threads, len(members)
        groups = -(-len(members) // (ALONE if within is None else TOGETHER))
        self._groups = np.array_split(np.argsort(members.node, kind="stable"), groups)
        rooms = None if within is None else _splitter(feeder, members, *within)
        self._days = [
            Day(
                members.take(group),
                None if slope is None else slope[:, group],
                None if handover is None else handover.take(group),
                None if rooms is None else rows_for(feeder, members.take(group), rooms(group)),
            )
            for group in self._groups
        ]

    def plans(self, curves: Floats) -> Floats:
        """The best day for each curve (curves, periods, members)."""
        plans, order = np.zeros((*curves.shape, self._count)), _tour(curves)

        def work(group: Ints, day: Day) -> None:
            for curve in order:
                plans[curve][:, group] = day.best(curves[curve])

        list(self._threads.map(work, self._groups, self._days))
        return plans


def _splitter(
    feeder: Feeder, members: Devices, room: Room, anchor: Floats
) -> Callable[[Ints], Room]:
    """A function that gives a group's part of the room."""

    def of(group: Ints | slice) -> list[Floats]:
        used, low, high = (
            effects(feeder.grid, members.node[group], p[:, group])
            for p in (anchor, members.p_min, members.p_max)
        )
        return [used, low - used, high - used]

    used, *reach = of(slice(None))

    def part(group: Ints) -> Room:
        own, *own_reach = of(group)
        sides = []
        for limit, whole, mine in zip(room, reach, own_reach, strict=True):
            share = np.divide(mine, whole, out=np.ones(whole.shape), where=np.abs(whole) > 1e-12)
            sides.append(own + (limit - used) * np.clip(share, 1e-9, 1))
        return Room(*sides)

    return part


def _tour(curves: Floats) -> list[int]:
    """The curves in an order in which each is like the last, so that the LP starts near its end."""
    shapes = curves - curves.mean(axis=1, keepdims=True)
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-12)
    alike, order = shapes @ shapes.T, [0]
    for _ in range(len(curves) - 1):
        alike[:, order[-1]] = -np.inf
        order.append(int(alike[order[-1]].argmax()))
    return order
