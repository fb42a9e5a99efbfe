"""What the devices do when nobody dispatches them."""

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.feeder.devices import Devices, Span
from vpp_pypsa.feeder.model import Feeder


def at_rest(feeder: Feeder, available: Floats | None = None) -> Complexes:
    """Each device's injection (periods, devices) with no regard for prices or for the grid.

    A plant gives all that is `available`, by default the forecast's. A shiftable load follows its
    forecast. A store charges as soon as it can to the highest level that it will need, and holds
    that: a battery stays idle, a car charges on arrival, and a heat pump follows the heat demand.
    All else, and all Q, is as near to 0 as its limits allow.
    """
    devices = feeder.devices
    most = feeder.available() if available is None else available
    is_plant = np.isin(np.arange(len(devices)), feeder.sources.device)
    shifts = is_shiftable(devices)
    wish = np.where(is_plant, most, _forecast(feeder, shifts))
    needed = np.maximum.accumulate(devices.energy_floor[::-1])[::-1]
    floor, ceiling = devices.levels_that_last(devices.p_min, most)
    level, before, injection = devices.energy_start, devices.p_before, []
    for period, p in enumerate(wish):
        filling = devices.span_to_end_between(level, (needed[period], needed[period]), period)[1]
        p = np.where(devices.is_store & ~shifts, np.minimum(filling, 0), p)
        # Where these clash, the last one holds.
        spans: list[Span] = [
            devices.span_to_end_between(level, (floor[period], ceiling[period]), period),
            devices.ramp_span(before),
            (devices.p_min[period], most[period]),
        ]
        for span in spans:
            p = np.clip(p, *span)
        injection.append(p + 1j * np.clip(0, *devices.q_span(period, p)))
        level, before = devices.level_after(level, p, period), p
    return np.array(injection)


def is_shiftable(devices: Devices) -> Bools:
    """The loads with `shift_hours`. The level of one is the energy that it has taken so far."""
    return devices.is_store & np.array([one.startswith("load.") for one in devices.labels], bool)


def _forecast(feeder: Feeder, loads: Bools) -> Floats:
    """The injection that the profiles, or else the table, give these loads; 0 for the others."""
    devices = feeder.devices
    p_mw = np.zeros_like(devices.p_min)
    for place in np.flatnonzero(loads):
        label = devices.labels[place]
        standing = feeder.net["load"].at[int(label.removeprefix("load.")), "p_mw"]
        p_mw[:, place] = feeder.profiles.get(f"{label}.p_mw", standing)
    return p_mw * devices.factor
