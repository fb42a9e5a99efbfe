"""The check that a pool's promise rests on: every mix of its plans keeps each member's limits.

Power limits, ramps and the low level are convex in the plan, and the high level is linear, so what
holds for each plan holds for each mix. No solver takes part.
"""

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.feeder.devices import Devices

# A plan may pass a limit by this share of the device's size, and at most by so many MW or MWh.
ROUNDING_SHARE, ROUNDING = 1e-5, 2e-6


def level_bounds(devices: Devices, slope: Floats, p: Floats, period: int, before: Floats) -> Floats:
    """(D4) and (F2): the low and the high level (2, ..., devices) after a period."""
    low = devices.level_after(before[0], p, period)
    high = devices.level_after(before[1], 0 * p, period) - devices.hours * slope[period] * p
    return np.array([low, high])


def keep_limits(devices: Devices, slope: Floats, plans: Floats, starts: Ints) -> Bools:
    """Which plans (plans, periods, devices) are sound, after any sound plan of the stage before."""
    size = np.maximum(-devices.p_min, devices.p_max).max(axis=0)
    allowed = np.minimum(ROUNDING_SHARE * size, ROUNDING)
    sound = np.full(
        len(plans), (devices.slopes[0] <= slope).all() & (slope <= devices.slopes[1]).all()
    )
    levels = np.broadcast_to(devices.energy_start, (2, *plans[:, 0].shape))
    before = np.broadcast_to(devices.p_before, levels.shape)
    for period, p in enumerate(plans.swapaxes(0, 1)):
        if period in starts and sound.any():
            levels = np.array([levels[0, sound].min(axis=0), levels[1, sound].max(axis=0)])
            before = np.array([before[0, sound].min(axis=0), before[1, sound].max(axis=0)])
        levels = level_bounds(devices, slope, p, period, levels)
        excess = [
            *devices.overruns(period, (p, p), devices.q_span(period, p)),
            devices.ramp_span(before[1])[0] - p,
            p - devices.ramp_span(before[0])[1],
            devices.energy_floor[period] - levels[0],
            levels[1] - devices.energy_max[period],
        ]
        sound &= (np.array(excess) <= allowed).all(axis=(0, 2))
        before = np.array([p, p])
    return sound
