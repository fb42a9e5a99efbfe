"""Baran and Wu's 33-bus feeder, as pandapower ships it, with devices added."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

from vpp_pypsa.arrays import Floats

UNITS = (  # bus, MW, Mvar, cost per MWh, ramp in MW/h
    (17, 1.2, 0.6, 45.0, 0.4),
    (24, 1.5, 0.8, 60.0, 0.5),
    (32, 1.2, 0.6, 90.0, 1.2),
)
BATTERIES = ((13, 0.6, 2.4), (29, 0.4, 0.8))  # bus, MW, MWh
SOLAR_BUSES = (10, 16, 21, 27, 31)
SOLAR_MW = 0.3
DAY = "2026-06-01"


def add_unit(
    net: pp.pandapowerNet, bus: int, mw: float, mvar: float, cost: float, ramp: float
) -> int:
    """Add a ramp-limited unit that costs 20 per MWh more above half output."""
    unit = pp.create_sgen(
        net,
        bus,
        0.0,
        name=f"unit {bus}",
        controllable=True,
        min_p_mw=0.0,
        max_p_mw=mw,
        min_q_mvar=-mvar,
        max_q_mvar=mvar,
    )
    net.sgen.loc[unit, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = ramp
    pp.create_pwl_cost(net, unit, "sgen", [[0, mw / 2, cost], [mw / 2, mw, cost + 20]])
    return int(unit)


def add_battery(net: pp.pandapowerNet, bus: int, mw: float, mwh: float) -> int:
    """Add a half-full battery, 95 % efficient each way, that costs 2 per MWh each way."""
    battery = pp.create_storage(
        net,
        bus,
        0.0,
        max_e_mwh=mwh,
        soc_percent=50.0,
        name=f"battery {bus}",
        controllable=True,
        min_p_mw=-mw,
        max_p_mw=mw,
        min_q_mvar=0.0,
        max_q_mvar=0.0,
    )
    net.storage.loc[battery, ["efficiency_store", "efficiency_dispatch"]] = 0.95
    pp.create_pwl_cost(net, battery, "storage", [[-mw, 0, -2.0], [0, mw, 2.0]])
    return int(battery)


def load_shape(hour: Floats) -> Floats:
    """The load at each hour of the day as a share of the evening peak."""
    return 0.6 + 0.25 * np.exp(-(((hour - 9) / 3) ** 2)) + 0.4 * np.exp(-(((hour - 19) / 3) ** 2))


def day_shapes(periods: int = 24) -> pd.DataFrame:
    """A day's `load` with two peaks and its `solar` output, both as shares of the peak."""
    hour = np.arange(periods, dtype=float) * 24 / periods
    solar = np.maximum(0, np.sin(np.pi * (hour - 6) / 13)).round(12)
    index = pd.date_range(DAY, periods=periods, freq=pd.Timedelta(days=1) / periods)
    return pd.DataFrame({"load": load_shape(hour), "solar": solar}, index=index)


def day_case(periods: int = 24) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """The net with three units, two batteries and five solar plants, and its forecast."""
    net = _limited_net()
    net.ext_grid["vm_pu"] = 1.02
    net.line["max_i_ka"] = np.where(net.line.index < 5, 5.0, 2.5) / (np.sqrt(3) * 12.66)
    for unit in UNITS:
        add_unit(net, *unit)
    for battery in BATTERIES:
        add_battery(net, *battery)
    shapes = day_shapes(periods)
    columns = {
        f"load.{load}.{column}": 0.7 * net.load.at[load, column] * shapes["load"]
        for load in net.load.index
        for column in ("p_mw", "q_mvar")
    }
    for bus in SOLAR_BUSES:
        plant = pp.create_sgen(net, bus, SOLAR_MW, name=f"solar {bus}", controllable=False)
        columns[f"sgen.{plant}.p_mw"] = SOLAR_MW * shapes["solar"]
    return net, pd.DataFrame(columns)


def outline_case() -> pp.pandapowerNet:
    """The net at its shipped load, with three free units of 1 MW and ±0.5 Mvar."""
    net = _limited_net()
    for bus, *_ in UNITS:
        limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -0.5, "max_q_mvar": 0.5}
        pp.create_sgen(net, bus, 0.0, name=f"unit {bus}", controllable=True, **limits)
    return net


def _limited_net() -> pp.pandapowerNet:
    net = pandapower.networks.case33bw()
    net.bus["min_vm_pu"] = 0.95
    net.bus["max_vm_pu"] = 1.05
    return net
