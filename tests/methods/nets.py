"""Small nets whose answers are known in closed form."""

import numpy as np
import pandapower as pp
import pandas as pd

KV = 10.0
OHM_PER_PU = KV**2  # on 1 MVA


def line_net(r_pu=1e-6, x_pu=0.0, load_mw=1.0, max_mva=1e3):
    """The PCC at bus 0, and one line to a load at bus 1."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, KV)
    pp.create_ext_grid(net, 0)
    ohms = r_pu * OHM_PER_PU, max(x_pu, 1e-9) * OHM_PER_PU
    pp.create_line_from_parameters(net, 0, 1, 1.0, *ohms, 0.0, max_mva / KV / np.sqrt(3))
    pp.create_load(net, 1, load_mw)
    return net


def add_unit(net, low=0.0, high=1.0, mvar=0.0, cost=None, ramp=None, bus=1):
    limits = {"min_p_mw": low, "max_p_mw": high, "min_q_mvar": -mvar, "max_q_mvar": mvar}
    unit = pp.create_sgen(net, bus, 0.0, controllable=True, **limits)
    if cost is not None:
        pp.create_poly_cost(net, unit, "sgen", *cost[:1], cp2_eur_per_mw2=sum(cost[1:]))
    if ramp is not None:
        net.sgen.loc[unit, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = ramp
    return unit


def add_store(net, mw=1.0, mwh=2.0, soc=50.0, efficiency=1.0, bus=1):
    limits = {"min_p_mw": -mw, "max_p_mw": mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    store = pp.create_storage(net, bus, 0.0, mwh, soc_percent=soc, controllable=True, **limits)
    net.storage.loc[store, ["efficiency_store", "efficiency_dispatch"]] = efficiency
    return store


def hourly(**columns):
    """Profiles from arguments such as `load_0_p_mw=[1, 2]`."""
    frame = pd.DataFrame({key.replace("_", ".", 2): values for key, values in columns.items()})
    return frame.set_axis(pd.date_range("2026-06-01", periods=len(frame), freq="h"))
