"""The two 20 kV areas of `pandapower.networks.mv_oberrhein`, 179 buses together.

Changed: loads peak at the shipped high-load scaling of 0.6 and solar plants at the high-feed-in
scaling of 0.8, and every bus must keep 0.95 to 1.05 pu.
Added to each area: three units of 2 MW and three batteries of 1 to 2 MW.
"""

import pandapower.networks
import pandapower.topology
import pandas as pd

from networks import Case
from networks.devices import add_batteries, add_units, spread
from vpp_pypsa.demo.case33bw import day_shapes

SOLAR_SCALING = 0.8


def case(area: int = 0, periods: int = 24) -> Case:
    """One day of the area that external grid `area` (0 or 1) supplies, with ±10 % on solar."""
    net = pandapower.networks.mv_oberrhein()
    net.sgen["scaling"] = SOLAR_SCALING
    net.bus["min_vm_pu"] = 0.95
    net.bus["max_vm_pu"] = 1.05
    shapes = day_shapes(periods)
    varied = (("load", "p_mw", "load"), ("load", "q_mvar", "load"), ("sgen", "p_mw", "solar"))
    columns = {
        f"{table}.{index}.{column}": peak * shapes[shape]
        for table, column, shape in varied
        for index, peak in net[table][column].items()
    }
    graph = pandapower.topology.create_nxgraph(net)
    for pcc in net.ext_grid["bus"]:
        supplied = set(pandapower.topology.connected_component(graph, pcc))
        buses = sorted(supplied.intersection(net.load["bus"].tolist()))
        add_units(net, spread(buses, 3), 2.0)
        add_batteries(net, spread(buses, 6)[::2], [(2.0, 4.0), (1.0, 4.0)])
    options = {"ext_grid": area, "uncertainty": 0.1, "tolerance_mw": 0.5}
    return Case(net, pd.DataFrame(columns), options)
