"""A feeder cut into windows, each of which starts where the one before really ended."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.feeder.devices import Devices, Span
from vpp_pypsa.feeder.model import Feeder, Sources
from vpp_pypsa.feeder.rest import at_rest, is_shiftable
from vpp_pypsa.feeder.taps import Taps

Part = TypeVar("Part", Devices, Feeder, Sources, Taps)

BY_PERIOD = {  # the fields whose first axis is the period
    Devices: (
        *("p_min", "p_max", "q_min", "q_max"),
        *("energy_min", "energy_max", "outflow", "efficiency_store"),
    ),
    Feeder: ("snapshots", "profiles", "vm_pcc", "demand", "pcc_min", "pcc_max"),
    Sources: ("p_mw", "q_mvar", "low_mw", "high_mw"),
    Taps: ("resting", "planned", "held"),
}


@dataclass(frozen=True)
class Standing:
    """Where the devices stand between two periods. Equal ones lead to the same bid."""

    level: tuple[float, ...]  # MWh
    injection: tuple[float, ...]  # MW; 0 for a device with no ramp


def standing(devices: Devices, level: Floats, injection: Floats) -> Standing:
    """As much of these as the next period depends on."""
    return Standing(tuple(level), tuple(np.where(_has_ramp(devices), injection, 0.0)))


class Cutter:
    """Gives a feeder's windows. Each ends so that every later limit of a device can be met."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder

    def cut(self, periods: slice, start: Standing | None, *, least: bool = False) -> Feeder:
        """The feeder in these periods, from `start` or else from its own.

        At a cut the stores must reach their targets, or with `least` only what later limits need.
        """
        whole = self.feeder.devices
        if start is None and periods.stop == len(self.feeder.snapshots):
            return self.feeder
        part = _sliced(whole, periods)
        if periods.stop < len(self.feeder.snapshots):
            last = periods.stop - 1
            (part.p_min[-1], part.p_max[-1]), (floor, part.energy_max[-1]) = (
                (low[last], high[last]) for low, high in (self._powers, self._levels)
            )
            target = floor if least else np.clip(self._targets[last], floor, part.energy_max[-1])
            part = replace(part, energy_end=target)
        if start is not None:
            before = np.where(_has_ramp(whole), start.injection, np.nan)
            part = replace(part, energy_start=np.array(start.level), p_before=before)
            part.p_min[0], part.p_max[0] = np.clip(
                part.ramp_span(before), part.p_min[0], part.p_max[0]
            )
        return _during(self.feeder, periods, _within_reach(part))

    @cached_property
    def _powers(self) -> Span:
        """The injections from which the ramps reach all later limits on power."""
        devices = self.feeder.devices
        low, high = devices.p_min.copy(), devices.p_max.copy()
        for period in range(len(low) - 2, -1, -1):
            reach = low[period + 1] - devices.ramp_up, high[period + 1] + devices.ramp_down
            low[period], high[period] = np.clip(reach, low[period], high[period])
        return low, high

    @cached_property
    def _levels(self) -> Span:
        return self.feeder.devices.levels_that_last(*self._powers)

    @cached_property
    def _targets(self) -> Floats:
        """The level (periods, devices) at which each store should be handed over.

        With no target, each window would leave all charging to the next. It is the store's end
        target, unless it would hold less at rest, as a car that is away or a shiftable load does.
        A charging session has taken the share of its energy that its time so far stands for.
        """
        devices = self.feeder.devices
        targets = np.minimum(devices.levels(at_rest(self.feeder).real), devices.energy_end)
        intake = np.cumsum(np.maximum(devices.gain(devices.p_min), 0), axis=0)
        share = np.divide(intake, intake[-1], out=np.ones_like(intake), where=intake[-1] > 0)
        even = devices.energy_start + share * (devices.energy_end - devices.energy_start)
        is_battery = (devices.p_min < 0).all(axis=0) & (devices.p_max > 0).all(axis=0)
        drains = devices.outflow.any(axis=0) | (devices.retention < 1)
        return np.where(
            is_battery | drains | is_shiftable(devices), targets, np.minimum(targets, even)
        )


def _sliced(whole: Part, periods: slice) -> Part:
    names = BY_PERIOD[type(whole)]
    return replace(whole, **{name: getattr(whole, name)[periods].copy() for name in names})


def _during(feeder: Feeder, periods: slice, devices: Devices) -> Feeder:
    return replace(
        _sliced(feeder, periods),
        devices=devices,
        sources=_sliced(feeder.sources, periods),
        taps=_sliced(feeder.taps, periods),
        vm_pcc_range=None if feeder.vm_pcc_range is None else feeder.vm_pcc_range[:, periods],
        eased=None if feeder.eased is None else feeder.eased[periods],
    )


def _has_ramp(devices: Devices) -> Bools:
    return np.isfinite(np.minimum(devices.ramp_up, devices.ramp_down))


def _within_reach(devices: Devices) -> Devices:
    """With no limit on a level that is out of reach, by rounding or since a window fell short.

    That shortfall has been counted as a violation in its own window.
    """
    floor, ceiling = devices.energy_min.copy(), devices.energy_max.copy()
    low = high = devices.energy_start
    for period in range(len(floor)):
        low = devices.level_after(low, devices.p_max[period], period)
        high = devices.level_after(high, devices.p_min[period], period)
        floor[period], ceiling[period] = (
            np.minimum(floor[period], high),
            np.maximum(ceiling[period], low),
        )
        low, high = np.maximum(low, floor[period]), np.minimum(high, ceiling[period])
    end = np.minimum(devices.energy_end, high)
    return replace(devices, energy_min=floor, energy_max=ceiling, energy_end=end)
