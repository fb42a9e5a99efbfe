"""A SimBench grid with its own stores, chargers and heat pumps made flexible.

The grids of scenarios 1 and 2, such as `1-LV-semiurb4--2-sw`, have all three.
"""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import vpp_pypsa as vpp
from networks import Case
from networks.simbench_day import DAY, day_profiles, shipped
from vpp_pypsa.read.flexibility.storages import add_storages

# How the names of SimBench's profiles begin: charging at home and at work; air and ground source.
CHARGERS, HEAT_PUMPS = ("HLS_", "APLS_"), ("Air_", "Soil_")
_SELF_DISCHARGE = "self-discharge_percent_per_day"


def case(code: str = "1-LV-semiurb4--2-sw", day: str = DAY, periods: int = 24) -> Case:
    """One day of 2016 in `periods` steps, with ±10 % on every plant."""
    net = copy.deepcopy(shipped(code))
    profiles = make_flexible(net, day, periods)
    del net["profiles"]
    return Case(net, profiles, {"uncertainty": 0.1})


def make_flexible(
    net: pp.pandapowerNet,
    day: str = DAY,
    periods: int = 24,
    *,
    delay_hours: float = 4.0,
    shift_hours: float = 2.0,
) -> pd.DataFrame:
    """Make the devices of a net from `simbench.get_simbench_net` flexible, and return its profiles.

    A store starts half full, and runs either way up to its `sn_mva`. A charger may take the energy
    of its profile up to `delay_hours` later, and a heat pump up to `shift_hours` earlier or later.
    Both then draw no Q. One that takes no energy on that day stays fixed.
    """
    if not (delay_hours >= 0 and shift_hours >= 0):
        raise vpp.InputError("delay_hours and shift_hours must each be 0 or more.")
    if len(net.storage) and pd.isna(net.storage.get(_SELF_DISCHARGE, [None])).any():
        raise vpp.InputError(
            "The net's stores are not SimBench's, or are flexible already. Start from "
            "simbench.get_simbench_net."
        )
    profiles = day_profiles(net, day, periods)
    drawn = profiles[[f"load.{load}.p_mw" for load in net.load.index]].set_axis(
        net.load.index, axis=1
    )
    runs = net.load["in_service"] & (drawn.sum() > 0)
    chargers, heat_pumps = (
        net.load.index[runs & net.load["profile"].astype(str).str.startswith(kind)]
        for kind in (CHARGERS, HEAT_PUMPS)
    )
    if not len(net.storage) + len(chargers) + len(heat_pumps):
        raise vpp.InputError(
            f"The net has no store, and no charger or heat pump that runs on {day}. Take a grid of "
            "scenario 1 or 2, such as '1-LV-semiurb4--2-sw'."
        )
    replaced = [f"storage.{store}.p_mw" for store in net.storage.index]
    replaced += [f"load.{load}.p_mw" for load in chargers]
    replaced += [f"load.{load}.q_mvar" for load in (*chargers, *heat_pumps)]
    net.sgen["controllable"] = False
    _free_stores(net)
    _free_heat_pumps(net, drawn[heat_pumps], shift_hours)
    charging = _free_chargers(net, drawn[chargers], delay_hours)
    return pd.concat([profiles.drop(columns=replaced), charging], axis=1)


def _free_stores(net: pp.pandapowerNet) -> None:
    stores = net.storage
    if len(stores):
        # Despite its name, this column holds a share.
        efficiency = stores.pop("efficiency_percent").astype(float)
        kept_in_a_day = 1 - stores.pop(_SELF_DISCHARGE).astype(float) / 100
        net.storage = stores.assign(
            controllable=stores["max_e_mwh"] > 0,
            p_mw=0.0,
            min_p_mw=-stores["sn_mva"],
            max_p_mw=stores["sn_mva"],
            max_s_mva=stores["sn_mva"],
            soc_percent=50.0,
            efficiency_store=efficiency,
            efficiency_dispatch=efficiency,
            standing_loss=1 - kept_in_a_day ** (1 / 24),
        )


def _rating(net: pp.pandapowerNet, drawn: pd.DataFrame) -> np.ndarray:
    return np.maximum(net.load["p_mw"][drawn.columns], drawn.max()).to_numpy()


def _free_heat_pumps(net: pp.pandapowerNet, drawn: pd.DataFrame, shift_hours: float) -> None:
    """SimBench gives their power and not their heat, so they are shiftable loads."""
    pumps = drawn.columns
    net.load["controllable"] = net.load.index.isin(pumps)
    net.load["shift_hours"] = pd.Series(shift_hours, pumps, dtype=float)
    net.load.loc[pumps, ["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0
    net.load.loc[pumps, "max_p_mw"] = _rating(net, drawn)
    net.load["type"] = net.load["type"].astype(object).mask(net.load["controllable"], "heat pump")


def _free_chargers(net: pp.pandapowerNet, drawn: pd.DataFrame, delay_hours: float) -> pd.DataFrame:
    """No car charges before it has come, so each load gives way to a storage that can only wait."""
    loads, hours = net.load.loc[drawn.columns], 24 / len(drawn)
    taken = hours * drawn.to_numpy().cumsum(axis=0)
    ends = hours * np.arange(len(drawn) + 1)
    due = np.zeros_like(taken)
    for charger, own in enumerate(taken.T):
        due[:, charger] = np.interp(ends[1:] - delay_hours, ends, [0, *own])
    due[-1] = taken[-1]
    columns = {
        "name": loads["name"].to_numpy(),
        "bus": loads["bus"].to_numpy(),
        "type": "charger",
        "max_p_mw": _rating(net, drawn),
        "max_e_mwh": taken[-1],
        "soc_percent": 0.0,
    }
    net.load = net.load.drop(loads.index)
    return add_storages(net, drawn.index, columns, {"min_e_mwh": due, "max_e_mwh": taken})
