"""What each device can do in a period, from where it stands and what was observed."""

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.devices import Span
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.operation.observed import Observation, as_injection, available


class DeviceLimits:
    """One feeder's limits on its devices, now and for the sake of later periods."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        devices = feeder.devices
        # For each period, the injections and levels from which later limits can be met. Every
        # deliverable day keeps these, so they only steer a best effort.
        power = [(devices.p_min[-1], devices.p_max[-1])]
        for period in range(len(devices.p_min) - 2, -1, -1):
            low, high = power[-1]
            limits = devices.p_min[period], devices.p_max[period]
            power.append(_within(limits, (low - devices.ramp_up, high + devices.ramp_down)))
        self._power_ahead = power[::-1]
        levels = devices.levels_that_last(*np.swapaxes(self._power_ahead, 0, 1))
        self._levels_ahead = list(zip(*levels, strict=True))

    def p_span(self, period: int, seen: Observation, level: Floats, before: Floats) -> Span:
        """What each device can inject now. Where limits clash, the one named first holds."""
        devices = self._feeder.devices
        # A store cannot overflow or run below empty. But no floor makes a car charge when away.
        physical = np.zeros(len(devices)), devices.energy_max.max(axis=0)
        least, most = devices.span_to_end_between(level, physical, period)
        span = np.full(len(devices), -np.inf), available(self._feeder, seen)
        for wish in (
            as_injection(seen.limits[:2], devices.factor),
            (np.minimum(least, 0), np.maximum(most, 0)),
            (devices.p_min[period], devices.p_max[period]),
            devices.span_to_end_between(
                level, (devices.energy_min[period], devices.energy_max[period]), period
            ),
            devices.ramp_span(before),
            devices.span_to_end_between(level, self._levels_ahead[period], period),
            self._power_ahead[period],
        ):
            span = _within(span, wish)
        return span

    def q_span(self, period: int, seen: Observation) -> Span:
        """The Q that each device can inject now, before any limit on its MVA."""
        devices = self._feeder.devices
        observed = as_injection(seen.limits[2:], devices.q_factor)
        return _within(observed, (devices.q_min[period], devices.q_max[period]))


def _within(span: Span, wish: Span) -> Span:
    """The part of `wish` that lies in `span`, or else the nearest end of `span`."""
    return np.clip(wish[0], *span), np.clip(wish[1], *span)
