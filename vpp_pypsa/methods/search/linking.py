"""The limits that tie a feeder's periods together."""

from collections.abc import Iterable

import numpy as np

from vpp_pypsa.arrays import Ints
from vpp_pypsa.bid.offer import Links
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder


def ramped(devices: Devices) -> Ints:
    """The devices whose ramp limits can bind, in the order of a bid's ranges."""
    rise = (devices.p_max[1:] - devices.p_min[:-1]).max(axis=0, initial=-np.inf)
    fall = (devices.p_max[:-1] - devices.p_min[1:]).max(axis=0, initial=-np.inf)
    return np.flatnonzero((rise > devices.ramp_up) | (fall > devices.ramp_down))


def stores(devices: Devices) -> Ints:
    """The stores, in the order of a bid's gains."""
    return np.flatnonzero(devices.is_store)


def periods_in_words(feeder: Feeder, periods: Iterable[int]) -> str:
    """The first few of these periods, by snapshot and by number."""
    labels = [(str(feeder.snapshots[period]), str(period)) for period in periods]
    named = [f"period {t}" if label == t else f"{label} (period {t})" for label, t in labels]
    return ", ".join(named[:3]) + (f" and {len(named) - 3} more" if len(named) > 3 else "")


def links_of(feeder: Feeder) -> Links:
    """(R24) Each device's ramp limits, and its energy limits counted from its idle level."""
    devices = feeder.devices
    units, kept = ramped(devices), stores(devices)
    at_rest = devices.levels(np.zeros(devices.p_min.shape))
    floor, ceiling = (
        (devices.energy_floor - at_rest)[:, kept],
        (devices.energy_max - at_rest)[:, kept],
    )
    return Links(
        devices.ramp_up[units], devices.ramp_down[units], floor, ceiling, devices.retention[kept]
    )
