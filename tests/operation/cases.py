"""A four-bus feeder that is small enough to reason about, and its day in plain pandapower."""

import copy

import pandapower as pp
import pandas as pd

from tests.random_nets import empty_net
from vpp_pypsa.demo.case33bw import add_battery, add_unit

SNAPSHOTS = pd.date_range("2026-06-01 10:00", periods=4, freq="h")
PRICES = [20.0, 100.0, 10.0, 120.0]
UNIT, SOLAR, BATTERY = "sgen.0", "sgen.1", "storage.0"


def chain(km=3.0, vm_limits=(0.95, 1.05)):
    """Buses 0 to 3 in a row at 10 kV: a load at 1, a battery and solar at 2, a unit at 3."""
    net = empty_net()
    pp.create_buses(net, 4, 10.0, min_vm_pu=vm_limits[0], max_vm_pu=vm_limits[1])
    pp.create_ext_grid(net, 0)
    for bus in range(3):
        pp.create_line_from_parameters(net, bus, bus + 1, km, 0.4, 0.3, 0.0, 0.3)
    pp.create_load(net, 1, 1.0, 0.3, name="Mühle")
    add_unit(net, 3, mw=2.0, mvar=0.1, cost=40.0, ramp=1.0)
    pp.create_sgen(net, 2, 0.4, name="roof", controllable=False)
    add_battery(net, 2, mw=0.5, mwh=1.0)
    forecast = {"load.0.p_mw": [1.0, 1.2, 0.8, 1.1], f"{SOLAR}.p_mw": [0.3, 0.4, 0.5, 0.2]}
    return net, pd.DataFrame(forecast, SNAPSHOTS)


def solved_periods(net, *frames):
    """The net after a fresh `runpp` of each row; later frames overwrite earlier ones."""
    for period in range(len(frames[0])):
        one = copy.deepcopy(net)
        for frame in frames:
            for key, value in frame.iloc[period].items():
                table, index, column = key.split(".")
                one[table].loc[int(index), column] = value
        pp.runpp(one, numba=False)
        yield one
