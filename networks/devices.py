"""Adding many devices to a net at once."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandapower as pp

from vpp_pypsa.demo.case33bw import add_battery, add_unit

CHEAPEST, DEAREST = 45.0, 100.0  # per MWh: the units' costs span a day's usual prices
UNIT_Q_SHARE = 0.5  # of the unit's MW, a power factor of 0.9 at full output
UNIT_RAMP_SHARE = 0.5  # of the unit's MW in an hour


def spread(buses: Sequence[int], count: int) -> list[int]:
    """`count` of the buses at even steps; they repeat if there are too few."""
    return [int(buses[int((place + 0.5) * len(buses) / count)]) for place in range(count)]


def add_units(net: pp.pandapowerNet, buses: Sequence[int], mw: float) -> None:
    """Add one unit at each bus, from the cheapest to the dearest."""
    for bus, cost in zip(buses, np.linspace(CHEAPEST, DEAREST, len(buses)), strict=True):
        add_unit(net, bus, mw, UNIT_Q_SHARE * mw, float(cost), UNIT_RAMP_SHARE * mw)


def add_batteries(
    net: pp.pandapowerNet, buses: Sequence[int], sizes: Sequence[tuple[float, float]]
) -> None:
    """Add one battery at each bus, taking the sizes (MW, MWh) in turn."""
    for bus, (mw, mwh) in zip(buses, cycle(sizes)):
        add_battery(net, bus, mw, mwh)
