"""CIGRE's 20 kV benchmark with solar and wind, from `pandapower.networks.create_cigre_network_mv`.

Added: three units and two batteries; see `vpp_pypsa.demo.cigre_mv`.
"""

from networks import Case
from vpp_pypsa.demo.cigre_mv import day_case


def case(periods: int = 24) -> Case:
    """One day in `periods` steps, with ±20 % on the solar and wind plants."""
    return Case(*day_case(periods), {"uncertainty": 0.2, "tolerance_mw": 0.1})
