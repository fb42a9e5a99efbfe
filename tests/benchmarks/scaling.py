"""A synthetic 20 kV feeder whose buses, devices and sources grow while its power stays the same."""

import numpy as np
import pandapower as pp
import pandas as pd

from networks import Case
from vpp_pypsa.demo.case33bw import add_battery, add_unit, day_shapes

BASE = {"buses": 200, "devices": 10, "sources": 20}


def case(buses, devices, sources):
    """Eight MW of load, 4 MW of solar at ±20 %, and 4 MW of unlike units and batteries."""
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    pp.create_buses(net, buses, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    ends = np.arange(1, buses)
    starts = np.where(rng.random(buses - 1) < 0.8, ends - 1, rng.integers(0, ends))
    pp.create_lines_from_parameters(net, starts, ends, 30 / buses, 0.2, 0.12, 250.0, 0.4)
    pp.create_loads(net, ends, 8 / buses, 2 / buses)
    plants = pp.create_sgens(net, rng.choice(ends, sources), 4 / sources, controllable=False)
    for number, bus in enumerate(rng.choice(ends, devices)):
        mw = rng.uniform(0.5, 1.5) * 4 / devices
        if number % 2:
            add_battery(net, bus, mw, mw * rng.uniform(1, 4))
        else:
            add_unit(net, bus, mw, mw / 2, rng.uniform(40, 100), mw / 2)
    shapes = day_shapes()
    columns = {f"load.{load}.p_mw": 8 / buses * shapes["load"] for load in net.load.index}
    columns |= {f"sgen.{plant}.p_mw": 4 / sources * shapes["solar"] for plant in plants}
    return Case(net, pd.DataFrame(columns), {"uncertainty": 0.2, "tolerance_mw": 0.3})
