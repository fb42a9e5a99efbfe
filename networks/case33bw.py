"""Baran and Wu's 12.66 kV feeder with 33 buses, from `pandapower.networks.case33bw`.

Added: three units, two batteries and five solar plants; see `vpp_pypsa.demo.case33bw`.
"""

from networks import Case
from vpp_pypsa.demo.case33bw import day_case


def case(periods: int = 24) -> Case:
    """One day in `periods` steps, with ±20 % on the solar plants."""
    options = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
    return Case(*day_case(periods), options)
