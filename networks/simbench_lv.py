"""SimBench's rural 0.4 kV grid `1-LV-rural1--0-sw`, 15 buses, with its own profiles.

Added: two units of 30 kW and four batteries of 15 to 30 kW.
"""

from networks import Case
from networks.devices import add_batteries, add_units, spread
from networks.simbench_day import grid_and_day, load_buses


def case(periods: int = 24) -> Case:
    """One day in `periods` steps, with ±10 % on every plant and every load."""
    net, profiles = grid_and_day("1-LV-rural1--0-sw", periods)
    buses = load_buses(net, 0.4)
    add_units(net, spread(buses, 2), 0.03)
    add_batteries(net, spread(buses, 4), [(0.03, 0.06), (0.015, 0.06)])
    return Case(net, profiles, {"uncertainty": {"sgen": 0.1, "load": 0.1}, "tolerance_mw": 0.008})
