"""SimBench's rural grid with all its LV grids, `1-MVLV-rural-all-0-sw`, 5,479 buses.

Added: 150 batteries and 10 units, either at 20 kV buses or spread over the 0.4 kV grids.
"""

from typing import Literal

from networks import Case
from networks.devices import add_batteries, add_units, spread
from networks.simbench_day import grid_and_day, load_buses

LEVELS = {  # kV, MW of a unit, (MW, MWh) of the batteries in turn
    "mv": (20.0, 0.5, [(0.03, 0.12), (0.05, 0.1), (0.1, 0.15)]),  # farms and workshops
    "lv": (0.4, 0.05, [(0.005, 0.01), (0.01, 0.015), (0.02, 0.06)]),  # homes and shops
}


def case(level: Literal["mv", "lv"] = "mv", periods: int = 24) -> Case:
    """One day in `periods` steps, with the devices at `level` and ±10 % on all 581 plants."""
    kv, unit_mw, batteries = LEVELS[level]
    net, profiles = grid_and_day("1-MVLV-rural-all-0-sw", periods)
    buses = load_buses(net, kv)
    add_units(net, spread(buses, 10), unit_mw)
    add_batteries(net, spread(buses, 150), batteries)
    return Case(net, profiles, {"uncertainty": 0.1})
