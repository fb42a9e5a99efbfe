"""Three streets of homes with cars, heat pumps, batteries and rooftop solar, behind a tap changer.

The case is made up. Its cables and its transformer are pandapower's standard types.
"""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

from vpp_pypsa.demo.case33bw import day_shapes
from vpp_pypsa.read.flexibility.heat_pumps import create_heat_pump

STREETS = {  # its direction on the map in degrees, and the km of cable between its buses
    "Mill Road": (25, 0.33),
    "Church Lane": (110, 0.06),
    "Orchard Way": (-35, 0.08),
}
BUSES_A_STREET = 4
PEAK_MW = 0.006  # of the four homes at each bus
Q_PER_P = 0.25
SOLAR_MW = 0.010  # at each bus
CAR_MW, CAR_MWH = 0.011, 0.06
READY = 0.8  # how full a car must be when it leaves
SEED = 0


def day_case(periods: int = 24) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """The net, and its forecast with the cars' trips and the heat demand."""
    net, shapes = _grid(), day_shapes(periods)
    random = np.random.default_rng(SEED)
    parts = []
    for place, (bus, address) in enumerate(net.bus["name"].iloc[2:].items()):
        load = pp.create_load(net, bus, PEAK_MW, Q_PER_P * PEAK_MW, name=f"homes {address}")
        plant = pp.create_sgen(net, bus, SOLAR_MW, name=f"solar {address}", controllable=False)
        columns = {
            f"load.{load}.p_mw": PEAK_MW * shapes["load"],
            f"load.{load}.q_mvar": Q_PER_P * PEAK_MW * shapes["load"],
            f"sgen.{plant}.p_mw": SOLAR_MW * shapes["solar"],
        }
        parts += [pd.DataFrame(columns), _add_car(net, bus, shapes.index, random)]
        if place % 3 != 2:
            parts.append(_add_heat_pump(net, bus, shapes.index, random))
        if place % 2 == 0:
            _add_battery(net, bus, random)
    return net, pd.concat(parts, axis=1)


def _grid() -> pp.pandapowerNet:
    net = pp.create_empty_network(name="residential")
    band = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    supply = pp.create_bus(net, 20.0, "20 kV supply", geodata=(-0.1, 0.0), **band)
    busbar = pp.create_bus(net, 0.4, "Substation busbar", geodata=(0.0, 0.0), **band)
    pp.create_ext_grid(net, supply)
    trafo = pp.create_transformer(net, supply, busbar, "0.25 MVA 20/0.4 kV", "Substation")
    taps = {"tap_min": -6, "tap_max": 6, "tap_step_percent": 1.0, "tap_changer_type": "Ratio"}
    net.trafo.loc[trafo, list(taps)] = list(taps.values())
    DiscreteTapControl(net, trafo, vm_lower_pu=0.992, vm_upper_pu=1.008)
    for street, (degrees, km) in STREETS.items():
        before, step = busbar, km * np.exp(1j * np.radians(degrees))
        for number in range(1, BUSES_A_STREET + 1):
            at = round(number * step.real, 3), round(number * step.imag, 3)
            bus = pp.create_bus(net, 0.4, f"{street} {number}", geodata=at, **band)
            pp.create_line(net, before, bus, km, "NAYY 4x120 SE", f"to {street} {number}")
            before = bus
    return net


def _add_car(
    net: pp.pandapowerNet, bus: int, snapshots: pd.DatetimeIndex, random: np.random.Generator
) -> pd.DataFrame:
    """A car that is away for the working day, and cannot feed back."""
    leaves, returns = random.integers(6, 10), random.integers(16, 20)
    trip_mwh = random.uniform(0.15, 0.35) * CAR_MWH
    car = _add_store(net, bus, "car", 0.0, CAR_MW, CAR_MWH, random.uniform(40, 60))
    hours = 24 / len(snapshots)
    start = hours * np.arange(len(snapshots))
    away = (np.minimum(start + hours, returns) - np.maximum(start, leaves)).clip(0) / hours
    last_at_home = (start + hours <= leaves) & (leaves < start + 2 * hours)
    columns = {
        "max_p_mw": CAR_MW * (1 - away),
        "outflow_mw": away * trip_mwh / (returns - leaves),
        "min_e_mwh": CAR_MWH * np.where(last_at_home, READY, 0.1),
    }
    return pd.DataFrame(columns, snapshots).add_prefix(f"storage.{car}.")


def _add_heat_pump(
    net: pp.pandapowerNet, bus: int, snapshots: pd.DatetimeIndex, random: np.random.Generator
) -> pd.DataFrame:
    warmth = np.sin(np.pi * (snapshots.hour.to_numpy() - 9) / 12)
    return create_heat_pump(
        net,
        bus,
        snapshots,
        heat_mw=random.uniform(0.003, 0.005) * (1 - 0.25 * warmth),
        cop=3.2 + 0.4 * warmth,
        max_p_mw=0.004,
        buffer_mwh=random.uniform(0.02, 0.04),
        standing_loss=0.01,
        name=f"heat pump {net.bus.at[bus, 'name']}",
    )


def _add_battery(net: pp.pandapowerNet, bus: int, random: np.random.Generator) -> None:
    _add_store(net, bus, "battery", -0.01, 0.01, random.uniform(0.02, 0.04), 50.0)


def _add_store(
    net: pp.pandapowerNet, bus: int, kind: str, low: float, high: float, mwh: float, percent: float
) -> int:
    store = pp.create_storage(
        net,
        bus,
        0.0,
        mwh,
        soc_percent=percent,
        name=f"{kind} {net.bus.at[bus, 'name']}",
        type=kind,
        controllable=True,
        min_p_mw=low,
        max_p_mw=high,
    )
    net.storage.loc[store, ["efficiency_store", "efficiency_dispatch"]] = 0.95
    return int(store)
