"""Batteries, cars and heat pumps of given buses and sizes, with their other traits drawn."""

import numpy as np
import pandapower as pp
import pandas as pd

from vpp_pypsa.read.flexibility.storages import add_storages

WEAR = 2.0  # per MWh, each way
CAR_EFFICIENCY = 0.92
CAR_FLOOR, CAR_TARGET = 0.1, 0.8  # shares of the battery: always, and when it leaves


def add_batteries(
    net: pp.pandapowerNet, rng: np.random.Generator, buses: np.ndarray, mw: np.ndarray
) -> None:
    """Batteries of 0.7 to 5 hours, 10 to 90 % full and 88 to 97 % efficient each way."""
    count = len(buses)
    efficiency = rng.uniform(0.88, 0.97, count)
    columns = {
        "name": [f"battery {k}" for k in range(count)],
        "type": "battery",
        "bus": buses,
        "min_p_mw": -mw,
        "max_p_mw": mw,
        "max_e_mwh": mw * rng.uniform(0.7, 5, count),
        "soc_percent": rng.uniform(10, 90, count),
        "efficiency_store": efficiency,
        "efficiency_dispatch": efficiency,
    }
    add_storages(net, pd.RangeIndex(1), columns, {})
    if count:
        points = [[[-size, 0, -WEAR], [0, size, WEAR]] for size in mw.tolist()]
        added = net.storage.index[-count:]
        pp.create_pwl_costs(net, added, "storage", points, check=False)


def add_cars(
    net: pp.pandapowerNet,
    rng: np.random.Generator,
    buses: np.ndarray,
    mw: np.ndarray,
    snapshots: pd.DatetimeIndex,
) -> pd.DataFrame:
    """Cars of 4 to 8 hours for a day of 24 hours, and their profiles.

    Two in three are at home but for a trip, and the rest come for the working day. One in four can
    feed back. Times are whole hours.
    """
    count, hour = len(buses), snapshots.hour.to_numpy()[:, None]
    size = mw * rng.uniform(4, 8, count)
    at_home, feeds_back = np.arange(count) % 3 < 2, np.arange(count) % 4 == 0

    def hours(first: int, last: int) -> np.ndarray:
        return rng.integers(first, last + 1, count)

    start = np.where(at_home, rng.uniform(0.4, 0.6, count), rng.uniform(0.3, 0.55, count))
    leaves = np.where(at_home, hours(6, 9), hours(15, 19))
    comes = np.where(at_home, hours(15, 21), hours(6, 10))
    away = np.where(at_home, (hour >= leaves) & (hour < comes), (hour < comes) | (hour >= leaves))
    used = at_home * size * rng.uniform(0.1, 0.4, count)
    columns = {
        "name": [f"car {k}" for k in range(count)],
        "type": "car",
        "bus": buses,
        "min_p_mw": -mw * feeds_back + 0.0,
        "max_p_mw": mw,
        "min_e_mwh": CAR_FLOOR * size,
        "max_e_mwh": size,
        "soc_percent": 100 * start,
        "efficiency_store": CAR_EFFICIENCY,
        "efficiency_dispatch": CAR_EFFICIENCY,
    }
    profiles = {
        "min_p_mw": columns["min_p_mw"] * ~away + 0.0,
        "max_p_mw": mw * ~away,
        "min_e_mwh": size * np.where(hour == leaves - 1, CAR_TARGET, CAR_FLOOR),
        "outflow_mw": used * away / away.sum(axis=0),
    }
    return add_storages(net, snapshots, columns, profiles)


def add_heat_pumps(
    net: pp.pandapowerNet,
    rng: np.random.Generator,
    buses: np.ndarray,
    mw: np.ndarray,
    snapshots: pd.DatetimeIndex,
) -> pd.DataFrame:
    """Heat pumps with leaking buffers on a day that is warmest at 15:00, and their profiles."""
    count = len(buses)
    warmth = np.sin(np.pi * (snapshots.hour.to_numpy()[:, None] - 9) / 12)
    columns = {
        "name": [f"heat pump {k}" for k in range(count)],
        "type": "heat pump",
        "bus": buses,
        "max_p_mw": mw,
        "max_e_mwh": mw * rng.uniform(3, 12, count),
        "soc_percent": rng.uniform(30, 70, count),
        "standing_loss": rng.uniform(0.005, 0.02, count),
    }
    profiles = {
        "efficiency_store": rng.uniform(2.6, 3.4, count) + 0.4 * warmth,
        "outflow_mw": mw * rng.uniform(0.9, 1.5, count) * (1 - 0.25 * warmth),
    }
    return add_storages(net, snapshots, columns, profiles)
