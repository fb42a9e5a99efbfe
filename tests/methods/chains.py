"""Small feeders whose answers can be worked out by hand."""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.random_nets import empty_net

KV = 10.0


def chain(loads=(1.0, 1.0), ohm=0.5, mva=10.0, vm=(0.9, 1.1)):
    """The PCC at bus 0, then one bus for each load in a row. Q is 0.3 P, and x equals r."""
    net = empty_net()
    buses = pp.create_buses(net, len(loads) + 1, KV, min_vm_pu=vm[0], max_vm_pu=vm[1])
    pp.create_ext_grid(net, 0)
    for bus, mw in zip(buses[1:], loads, strict=True):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, ohm, ohm, 0, mva / np.sqrt(3) / KV)
        pp.create_load(net, bus, mw, 0.3 * mw, controllable=False)
    return net


def add_unit(net, bus, mw=1.0, mvar=0.0, cost=50.0, ramp=np.nan, quadratic=0.0):
    limits = {"min_p_mw": 0.0, "max_p_mw": mw, "min_q_mvar": -mvar, "max_q_mvar": mvar}
    unit = pp.create_sgen(net, bus, 0.0, controllable=True, **limits)
    net.sgen.loc[unit, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = ramp
    pp.create_poly_cost(net, unit, "sgen", cost, cp2_eur_per_mw2=quadratic)
    return unit


def add_store(net, bus, mw=0.5, mwh=1.0, soc=50.0, efficiency=0.9):
    limits = {"min_p_mw": -mw, "max_p_mw": mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    store = pp.create_storage(net, bus, 0.0, mwh, soc_percent=soc, controllable=True, **limits)
    net.storage.loc[store, ["efficiency_store", "efficiency_dispatch"]] = efficiency
    return store


def hours(net, *levels):
    """Hourly profiles with every load at these shares of its table value."""
    level = pd.Series(levels, pd.date_range("2026-06-01", periods=len(levels), freq="h"))
    columns = {
        f"load.{load}.{column}": net.load.at[load, column] * level
        for load in net.load.index
        for column in ("p_mw", "q_mvar")
    }
    return pd.DataFrame(columns)


def bill(bid, prices):
    """The least cost + price × import over hourly periods."""
    schedule = bid.respond(prices)
    return schedule.cost + float((schedule.p_mw * prices).sum())
