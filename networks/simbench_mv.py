"""SimBench's rural 20 kV grid `1-MV-rural--0-sw`, 97 buses, with its own profiles.

Added: four units of 1 MW and six batteries of 0.5 to 1 MW.
"""

from networks import Case
from networks.devices import add_batteries, add_units, spread
from networks.simbench_day import grid_and_day, load_buses


def case(periods: int = 24) -> Case:
    """One day in `periods` steps, with ±10 % on every plant and ±3 % on every load."""
    net, profiles = grid_and_day("1-MV-rural--0-sw", periods)
    buses = load_buses(net, 20.0)
    add_units(net, spread(buses, 4), 1.0)
    add_batteries(net, spread(buses, 6), [(1.0, 2.0), (0.5, 2.0)])
    return Case(net, profiles, {"uncertainty": {"sgen": 0.1, "load": 0.03}, "tolerance_mw": 0.8})
