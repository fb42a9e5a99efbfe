"""The three-bus, two-period system of Lin and Zhao's first experiment.

From the paper: a unit at node 1, a store at node 2, and uncertain net demand at nodes 2 and 3.
It gives no numbers, so every one below is our choice. Buses carry the paper's node numbers.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from networks import Case

KV = 10.0
RATING_MVA = 4.0
PRICES = (40.0, 90.0)  # the forecast that makes the store charge and then discharge, as published


def case() -> Case:
    """Two hours, with ±10 % on both net demands."""
    net = pp.create_empty_network(name="three buses")
    pp.create_buses(net, 3, KV, index=[1, 2, 3], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 1, vm_pu=1.0)
    rating_ka = RATING_MVA / (np.sqrt(3) * KV)
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], 2.0, 0.25, 0.35, 0.0, rating_ka)
    pp.create_loads(net, [2, 3], p_mw=[1.0, 0.8], q_mvar=[0.3, 0.24])

    limits = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
    unit = pp.create_sgen(net, 1, 0.0, name="unit", controllable=True, **limits)
    net.sgen.loc[unit, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = 1.2
    pp.create_pwl_cost(net, unit, "sgen", [[0, 0.7, 45.0], [0.7, 1.4, 60.0], [1.4, 2.0, 80.0]])

    limits = {"min_p_mw": -0.5, "max_p_mw": 0.5, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    store = pp.create_storage(
        net, 2, 0.0, max_e_mwh=1.5, soc_percent=50.0, name="store", controllable=True, **limits
    )
    net.storage.loc[store, ["efficiency_store", "efficiency_dispatch"]] = 0.95
    pp.create_pwl_cost(net, store, "storage", [[-0.5, 0, -5.0], [0, 0.5, 5.0]])

    level = pd.Series([1.0, 1.25], pd.date_range("2026-06-01 17:00", periods=2, freq="h"))
    profiles = {
        f"load.{load}.{column}": net.load.at[load, column] * level
        for load in net.load.index
        for column in ("p_mw", "q_mvar")
    }
    options = {"uncertainty": {"load": 0.1}, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
    return Case(net, pd.DataFrame(profiles), options)
