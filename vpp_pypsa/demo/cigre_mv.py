"""CIGRE's medium-voltage benchmark with solar and wind, from pandapower, with devices added."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from vpp_pypsa.demo.case33bw import add_battery, add_unit, day_shapes

UNITS = (  # bus, MW, Mvar, cost per MWh, ramp in MW/h
    (5, 2.0, 1.0, 40.0, 0.8),
    (9, 1.5, 0.7, 70.0, 1.5),
    (13, 3.0, 1.5, 50.0, 1.0),
)
BATTERIES = ((10, 1.0, 4.0), (14, 1.5, 3.0))  # bus, MW, MWh
LOAD_SHARE = 0.8  # of the shipped load at the evening peak, at which the net breaks 0.95 pu


def day_case(periods: int = 24) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """The net with three units and two batteries beside its own plants, and its forecast."""
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.bus["min_vm_pu"] = 0.95
    net.bus["max_vm_pu"] = 1.05
    shapes = day_shapes(periods)
    wind = 0.55 + 0.25 * np.cos(2 * np.pi * (np.arange(periods) / periods - 3 / 24))
    columns = {
        f"load.{load}.{column}": LOAD_SHARE * net.load.at[load, column] * shapes["load"]
        for load in net.load.index
        for column in ("p_mw", "q_mvar")
    }
    for plant, kind in net.sgen["type"].items():
        shape = wind if kind == "WP" else shapes["solar"]
        columns[f"sgen.{plant}.p_mw"] = net.sgen.at[plant, "p_mw"] * shape
    for unit in UNITS:
        add_unit(net, *unit)
    for battery in BATTERIES:
        add_battery(net, *battery)
    return net, pd.DataFrame(columns, index=shapes.index)
