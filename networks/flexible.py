"""Feeders with many small devices: batteries, cars, heat pumps, shiftable loads and solar plants.

Each function draws its devices from a seed, and returns the net and 24 hours of profiles.
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

import vpp_pypsa as vpp
from networks.homes import add_batteries, add_cars, add_heat_pumps
from networks.simbench_day import grid_and_day
from vpp_pypsa.demo.case33bw import DAY, day_shapes, load_shape

Drawn = tuple[pp.pandapowerNet, pd.DataFrame]

TOWN_ERRORS = {"sgen": 0.2, "load": 0.05}
LV_GRID, LARGE_GRID = "1-LV-semiurb4--0-sw", "1-MVLV-rural-all-0-sw"
TRONDHEIM_MW = 0.0074
# The mean MW of a battery, a car and a heat pump in a home.
_HOME_MW = (0.005, 0.011, 0.003)


def batteries(seed: int = 0, count: int = 50) -> Drawn:
    """Unlike batteries, 1.2 MW in all."""
    net, profiles = _case33bw()
    rng = np.random.default_rng(seed)
    add_batteries(net, rng, *_placed(net, rng, count, 1.2))
    return net, profiles


def cars(seed: int = 0, count: int = 150) -> Drawn:
    """Cars that charge at home or at work, 1.6 MW in all."""
    net, profiles = _case33bw()
    rng = np.random.default_rng(seed)
    return net, profiles.join(add_cars(net, rng, *_placed(net, rng, count, 1.6), profiles.index))


def heat_pumps(seed: int = 0, count: int = 80) -> Drawn:
    """Heat pumps with buffers, 1.2 MW in all."""
    net, profiles = _case33bw()
    rng = np.random.default_rng(seed)
    placed = _placed(net, rng, count, 1.2)
    return net, profiles.join(add_heat_pumps(net, rng, *placed, profiles.index))


def trondheim(path: str | Path, seed: int = 0, count: int = 130) -> Drawn:
    """Real charging sessions: whole weekdays laid over one day from noon to noon, up to `count`.

    `path` is Sørensen's log (doi:10.17632/jbks2rcwyj, CC BY 4.0). A session is used if it lies
    within its day, and 7.4 kW can give its energy.
    """
    net, profiles = _case33bw(first_hour=12)
    rng = np.random.default_rng(seed)
    log = pd.read_csv(path, sep=";", decimal=",")
    arrival, departure = (
        pd.to_datetime(log[column], format="%d.%m.%Y %H:%M")
        for column in ("Start_plugin", "End_plugout")
    )
    noon = (arrival - pd.Timedelta(hours=12)).dt.normalize() + pd.Timedelta(hours=12)
    energy, hours = log["El_kWh"] / 1000, (departure - arrival) / pd.Timedelta(hours=1)
    usable = (noon.dt.dayofweek < 5) & (departure <= noon + pd.Timedelta(days=1))
    usable &= (energy > 0) & (energy <= TRONDHEIM_MW * hours)
    days = noon[usable].value_counts().sort_index().sample(frac=1, random_state=rng)
    chosen = usable & noon.isin(days.index[days.cumsum() - days / 2 < count])
    moved = profiles.index[0] - noon
    sessions = pd.DataFrame(
        {"arrival": arrival + moved, "departure": departure + moved, "energy_mwh": energy}
    )[chosen]
    sessions = sessions.assign(
        bus=rng.choice(net.load["bus"], len(sessions)), max_p_mw=TRONDHEIM_MW
    )
    return net, profiles.join(vpp.create_chargers(net, sessions, profiles.index))


def shiftable(seed: int = 0, count: int = 3) -> Drawn:
    """Loads with a peak of 0.2 to 0.5 MW that may run at twice that, 2, 4 or 6 hours off time."""
    net, profiles = _case33bw()
    rng = np.random.default_rng(seed)
    buses, peaks = rng.choice(net.load["bus"], count), rng.uniform(0.2, 0.5, count)
    limits = {"min_p_mw": 0.0, "max_p_mw": 2 * peaks, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    shift = np.resize([2.0, 4.0, 6.0], count)
    loads = pp.create_loads(net, buses, peaks, controllable=True, shift_hours=shift, **limits)
    shape = day_shapes()["load"]
    return net, profiles.join(_shaped("load", loads, peaks, shape / shape.max()))


def solar(seed: int = 0, count: int = 150) -> Drawn:
    """Curtailable plants, 9 MW in all, with Q within 0.4 of their size and a rating at it."""
    net, profiles = _case33bw()
    buses, mw = _placed(net, np.random.default_rng(seed), count, 9.0)
    limits = {"min_q_mvar": -0.4 * mw, "max_q_mvar": 0.4 * mw, "max_s_mva": mw}
    plants = pp.create_sgens(net, buses, mw, controllable=True, curtailable=True, **limits)
    return net, profiles.join(_shaped("sgen", plants, mw, day_shapes()["solar"]))


def town(devices: int = 46, code: str = LV_GRID, seed: int = 0) -> Drawn:
    """A SimBench grid with batteries, cars and heat pumps in equal numbers at its LV loads.

    Read it with `uncertainty=TOWN_ERRORS`. `LARGE_GRID` has room for a thousand devices.
    """
    net, profiles = grid_and_day(code, 24)
    rng = np.random.default_rng(seed)
    homes = net.load["bus"][net.bus["vn_kv"][net.load["bus"]].to_numpy() < 1].to_numpy()
    counts = [len(range(kind, devices, 3)) for kind in range(3)]
    placed = [
        (rng.choice(homes, count), mw * rng.uniform(0.5, 1.5, count))
        for count, mw in zip(counts, _HOME_MW, strict=True)
    ]
    add_batteries(net, rng, *placed[0])
    driven = add_cars(net, rng, *placed[1], profiles.index)
    heated = add_heat_pumps(net, rng, *placed[2], profiles.index)
    return net, pd.concat([profiles, driven, heated], axis=1)


def crowded_cars(seed: int = 0, count: int = 30) -> Drawn:
    """A street with a car at each home, whose transformer carries under half of them at once.

    The transformer has 5 kVA for each home, a home draws up to 1.5 kW, and a car 11 kW on average.
    """
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network()
    pcc = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, pcc, vm_pu=1.02)
    busbar, *buses = pp.create_buses(net, 13, 0.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_transformer_from_parameters(net, pcc, busbar, 0.005 * count, 20, 0.4, 1.4, 4, 0, 0)
    # Three cables of four sections each, as thick as the street is crowded.
    before = [bus - 1 if place % 4 else busbar for place, bus in enumerate(buses)]
    pp.create_lines(net, before, buses, 0.04, "NAYY 4x150 SE", parallel=-(-count // 30))
    homes = np.resize(buses, count)
    pp.create_loads(net, homes, 0.0015, q_mvar=0.0003, controllable=False)
    profiles = _loads(net, day_shapes()["load"])
    mw = _sizes(rng, count, 0.011 * count)
    return net, profiles.join(add_cars(net, rng, homes, mw, profiles.index))


def _case33bw(first_hour: int = 0) -> Drawn:
    net = pandapower.networks.case33bw()
    net.ext_grid["vm_pu"] = 1.02
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.92, 1.05
    net.line["max_i_ka"] = 0.4
    net.poly_cost = net.poly_cost.iloc[:0]  # the external grid's, which a bid does not count
    times = pd.date_range(pd.Timestamp(DAY) + pd.Timedelta(hours=first_hour), periods=24, freq="h")
    return net, _loads(net, pd.Series(0.6 * load_shape(times.hour.to_numpy(float)), times))


def _loads(net: pp.pandapowerNet, shape: pd.Series) -> pd.DataFrame:
    """Every load's P and Q, as this share of the table's."""
    loads = net.load
    return pd.concat(
        [_shaped("load", loads.index, loads[name], shape, name) for name in ("p_mw", "q_mvar")],
        axis=1,
    )


def _shaped(
    table: str, index: np.ndarray, sizes: np.ndarray, shape: pd.Series, column: str = "p_mw"
) -> pd.DataFrame:
    keys = [f"{table}.{element}.{column}" for element in index]
    return pd.DataFrame(np.outer(shape, sizes), shape.index, keys)


def _placed(
    net: pp.pandapowerNet, rng: np.random.Generator, count: int, total_mw: float
) -> tuple[np.ndarray, np.ndarray]:
    return rng.choice(net.load["bus"], count), _sizes(rng, count, total_mw)


def _sizes(rng: np.random.Generator, count: int, total_mw: float) -> np.ndarray:
    sizes = rng.uniform(0.5, 1.5, count)
    return sizes * total_mw / sizes.sum()
