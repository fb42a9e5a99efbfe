"""The flexible devices, and the rules that each must keep: (D1) to (D5) of docs/mathematics.md.

The methods, the operator and the replay all take these rules from here.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints

Span: TypeAlias = tuple[Floats, Floats]  # the lowest and the highest of something
Periods: TypeAlias = int | Ints | slice
ALL = slice(None)
# A store whose last floor and ceiling are within this share of each other must end exactly there.
PINNED = 1e-9


@dataclass(frozen=True, eq=False)
class Devices:
    """The flexible devices. Here all power is injection: a store that charges is negative.

    A curtailable plant is a device too. Its `p_max` is its own limit, or else the most that can
    be available; on the day it cannot exceed what `Sources` says is available either.

    Whatever shifts energy is a store: a battery, a car, a heat pump or a shiftable load. For any
    other device the energies and the outflow are 0, and the efficiencies and the retention are 1.
    """

    labels: tuple[str, ...]  # such as "sgen.3"
    hours: float  # the length of one period
    node: Ints  # (devices,)
    factor: Floats  # (devices,) MW injected for each MW in the table: ±scaling, never 0
    q_factor: Floats  # (devices,) likewise for Mvar; pandapower does not scale a gen's Q
    p_min: Floats  # (periods, devices) MW, finite; the first row is within a ramp of `p_before`
    p_max: Floats
    q_min: Floats  # (periods, devices) Mvar, finite
    q_max: Floats
    s_max: Floats  # (devices,) MVA, inf for none; each P within its limits has a Q that keeps it
    ramp_up: Floats  # (devices,) MW of injection from one period to the next; inf for none
    ramp_down: Floats
    p_before: Floats  # (devices,) MW before the first period; NaN if that is free
    is_store: Bools  # (devices,)
    energy_start: Floats  # (devices,) MWh
    energy_end: Floats  # (devices,) MWh: the least level at the end of the horizon
    energy_min: Floats  # (periods, devices) MWh at the end of each period; see `energy_floor`
    energy_max: Floats
    outflow: Floats  # (periods, devices) MW that leave a store other than through the grid
    retention: Floats  # (devices,) the share of its level that a store keeps over one period
    efficiency_store: Floats  # (periods, devices) above 1 only if the store cannot discharge
    efficiency_dispatch: Floats  # (devices,)
    cost_quadratic: Floats  # (devices,) per MW² and hour, never negative
    cost_slope: Floats  # (devices, pieces) per MWh; a device with fewer pieces repeats its last
    cost_intercept: Floats  # (devices, pieces) per hour

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Ints) -> "Devices":
        """Only these devices, in this order."""
        taken: dict[str, Any] = {"labels": tuple(self.labels[row] for row in rows)}
        for name in {each.name for each in fields(self)} - {"labels", "hours"}:
            taken[name] = getattr(self, name).take(rows, 0 if name.startswith("cost_") else -1)
        return replace(self, **taken)

    def cost(self, p: Floats) -> Floats:
        """Each device's cost per hour at the injections `p` (..., devices)."""
        pieces = self.cost_slope * p[..., None] + self.cost_intercept
        return self.cost_quadratic * p**2 + pieces.max(axis=-1, initial=-np.inf)

    def overruns(self, period: Periods, p: tuple[Any, Any], q: tuple[Any, Any]) -> list[Any]:
        """(D1) By how much the ends of these spans pass the limits. They may be a model's rows."""
        return [
            self.p_min[period] - p[0],
            p[1] - self.p_max[period],
            self.q_min[period] - q[0],
            q[1] - self.q_max[period],
        ]

    def overload(self, p: Span, q: Span) -> Floats:
        """(D2) The MVA by which the worst corner of these spans passes `s_max`."""
        return np.hypot(np.maximum(-p[0], p[1]), np.maximum(-q[0], q[1])) - self.s_max

    def q_span(self, period: Periods, p: Floats) -> Span:
        """(D1, D2) The Q that each device can inject beside `p`."""
        room = np.sqrt(np.maximum(self.s_max**2 - p**2, 0))
        limits = self.q_min[period], self.q_max[period]
        return np.clip(-room, *limits), np.clip(room, *limits)

    def ramp_span(self, before: Floats) -> Span:
        """(D3) The injections within a ramp of `before`. NaN there leaves them free."""
        return np.fmax(before - self.ramp_down, -np.inf), np.fmin(before + self.ramp_up, np.inf)

    @cached_property
    def slopes(self) -> Span:
        """MWh gained for each MWh drawn (periods, devices), while charging and while discharging.

        A store that cannot discharge has one slope for both, so its gain is linear.
        """
        discharges = (self.p_max > 0).any(axis=0)
        charging = self.efficiency_store
        return charging, np.where(discharges, 1 / self.efficiency_dispatch, charging)

    def gain(self, p: Floats, period: Periods = ALL) -> Floats:
        """(D4) The MWh that each store takes in during an hour at the injections `p`."""
        charging, discharging = self.slopes
        return np.minimum(-p * charging[period], -p * discharging[period])

    def level_after(self, level: Floats, p: Floats, period: int) -> Floats:
        """(D4) Each store's level at the end of a period that it began at `level`."""
        net = self.gain(p, period) - self.outflow[period]
        return self.is_store * (self.retention * level + self.hours * net)

    def level_before(self, level: Floats, p: Floats, period: int) -> Floats:
        """(D4) solved for the level at which a period must begin to end at `level`."""
        return (level - self.level_after(0 * p, p, period)) / self.retention

    def span_to_end_between(self, level: Floats, ends: Span, period: int) -> Span:
        """(D4) solved for the injections that take each store from `level` to between `ends`."""
        spare = (self.level_after(level, 0 * level, period) - np.stack(ends[::-1])) / self.hours
        p = np.minimum(*(spare / slope[period] for slope in self.slopes))
        return np.where(self.is_store, p[0], -np.inf), np.where(self.is_store, p[1], np.inf)

    def levels(self, p: Floats) -> Floats:
        """Each store's level at the end of each period, for a whole horizon of injections."""
        level, levels = self.energy_start, []
        for period, injection in enumerate(p):
            level = self.level_after(level, injection, period)
            levels.append(level)
        return np.array(levels)

    @cached_property
    def energy_floor(self) -> Floats:
        """(D5) The least level at the end of each period, with the end target in the last."""
        floor = self.energy_min.copy()
        floor[-1] = np.maximum(floor[-1], self.energy_end)
        return floor

    def levels_that_last(self, p_low: Floats, p_high: Floats) -> Span:
        """The levels (periods, devices) from which injections in these spans meet later limits."""
        floor, ceiling = self.energy_floor.copy(), self.energy_max.copy()
        for period in range(len(floor) - 1, 0, -1):
            limits = floor[period - 1].copy(), ceiling[period - 1].copy()
            for level, p in ((floor, p_low), (ceiling, p_high)):
                needed = self.level_before(level[period], p[period], period)
                level[period - 1] = np.clip(needed, *limits)
        return floor, ceiling

    @cached_property
    def is_pinned(self) -> Bools:
        """The stores that must end at one exact level, and so can hold no reserve."""
        floor, ceiling = self.energy_floor[-1], self.energy_max[-1]
        return self.is_store & (ceiling - floor <= PINNED * np.abs(ceiling))

    @cached_property
    def has_duty(self) -> Bools:
        """The stores that are more than plain batteries: cars, heat pumps and shiftable loads."""
        varying = (self.energy_min, self.energy_max, self.efficiency_store)
        duty = np.any([(values != values[0]).any(axis=0) for values in varying], axis=0)
        duty |= (self.outflow != 0).any(axis=0) | (self.efficiency_store > 1).any(axis=0)
        # A plain battery that goes on from yesterday also ends elsewhere than it starts.
        hemmed_in = self.is_pinned | (self.p_max <= 0).any(axis=0) | (self.p_min >= 0).any(axis=0)
        duty |= (self.energy_end != self.energy_start) & hemmed_in
        return self.is_store & duty
