"""A random feeder with its terms for each seed: any devices, errors, supply range and taps."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from tests.random_nets import DEVICES, ONE_AREA, PCC, SMALL_DEVICES, random_case


@dataclass
class Case:
    net: pp.pandapowerNet
    profiles: pd.DataFrame
    terms: dict  # for read_feeder
    tags: list  # what it holds, for the tally


def stress_case(seed):
    rng = np.random.default_rng([seed, 11])
    features = {feature for feature in ONE_AREA if rng.random() < 0.4}
    has_taps, is_broken = rng.random() < 0.35, rng.random() < 0.1
    if has_taps:
        features = (features | {"substation"}) - {"taps"}
    # At rest these are idle, so the judge needs no rule for what they do then.
    devices = ["unit", "store", "load"] if is_broken else _devices(rng)
    periods, buses = int(rng.integers(3, 6)), int(rng.integers(3, 10))
    net, profiles = random_case(seed, periods, buses=buses, features=features, devices=devices)
    tags = sorted(set(devices)) + ["a dozen devices or more"] * (len(devices) >= 12)
    terms = _errors(rng, net, profiles)
    if is_broken:
        terms.pop("budget", None)  # so that the worst day at rest is a corner that the judge tries
        _break_a_limit(net, rng)
        terms["allow_existing_violations"] = True
    if has_taps:
        tags += _control_taps(net, rng)
    if rng.random() < (0.8 if has_taps else 0.4):
        widths = rng.uniform(0.2, 1, 2) * (0.04 if has_taps else 0.008)
        terms["pcc_voltage"] = tuple(net.ext_grid.vm_pu[PCC] + widths * [-1, 1])
    if not is_broken and rng.random() < 0.6:  # else it is mostly the ratings that bind
        _narrow_voltages(net, 0.018 if has_taps else 0.01 if "pcc_voltage" in terms else 0.004)
    return Case(net, profiles, terms, tags + sorted(terms))


def _devices(rng):
    large = [kind for kind in DEVICES if rng.random() < 0.45]
    size = rng.choice([0, 2, 4, 13], p=[0.15, 0.3, 0.3, 0.25])
    return [*large, *rng.choice(SMALL_DEVICES, size).tolist()] or ["unit"]


def _errors(rng, net, profiles):
    power = profiles.filter(regex=r"^(load|sgen)\.\d+\.p_mw$")
    shifted = [f"load.{index}.p_mw" for index in net.load.index[net.load.controllable]]
    power = power.drop(columns=shifted, errors="ignore")
    kind = rng.integers(5)
    terms = {}
    if kind == 1:
        terms["uncertainty"] = rng.uniform(0.05, 0.3)
    if kind >= 2:
        terms["uncertainty"] = {"sgen": rng.uniform(0.05, 0.3), "load": rng.uniform(0.01, 0.08)}
    if kind == 4:
        below, above = (power.abs() * rng.uniform(0, 0.12, power.shape[1]) for _ in range(2))
        terms["uncertainty"] = power - below, power + above
    if kind and rng.random() < 0.4:
        terms["budget"] = rng.choice([1, 1.5, 3])
    if rng.random() < 0.4:
        terms["tolerance_mw"] = rng.choice([0.02, 0.1, 0.3])
    if rng.random() < 0.25:
        terms["tolerance_mvar"] = rng.choice([0.1, 0.3])
    return terms


def _narrow_voltages(net, margin):
    """Put the limits at medium voltage this far beyond where the net stands."""
    standing = copy.deepcopy(net)
    pp.runpp(standing, numba=False, run_control=True, tolerance_mva=1e-6)
    medium = net.bus.vn_kv == 20
    vm_pu = standing.res_bus.vm_pu[medium]
    net.bus.loc[medium, ["min_vm_pu", "max_vm_pu"]] = vm_pu.min() - margin, vm_pu.max() + margin


def _break_a_limit(net, rng):
    """Lower a rating, or raise a voltage floor, until the net as it stands is past it."""
    pp.runpp(net, numba=False)
    if rng.random() < 0.5:
        line = net.res_line.loading_percent.idxmax()
        net.line.loc[line, "max_loading_percent"] = 0.6 * net.res_line.loading_percent[line]
    else:
        bus = net.res_bus.vm_pu[net.bus.vn_kv == 20].idxmin()
        net.bus.loc[bus, "min_vm_pu"] = net.res_bus.vm_pu[bus] + 0.004


def _control_taps(net, rng):
    """Put a controller on the substation, and sometimes on a transformer to low voltage."""
    tags = []
    opened = net.switch.element[(net.switch.et == "t") & ~net.switch.closed]
    for _, group in net.trafo.drop(opened).groupby(["hv_bus", "lv_bus"]):
        supplies = group.hv_bus.iloc[0] == net.ext_grid.bus[PCC]
        if not supplies and rng.random() < 0.4:
            continue
        step, aim = rng.uniform(0.8, 1.6), rng.uniform(1.0, 1.02)
        reach = rng.choice([2, 9, 9, 9])  # the short range can run out
        tap = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -reach, "tap_max": reach}
        tap |= {"tap_step_percent": step, "tap_step_degree": 0.0, "tap_changer_type": "Ratio"}
        for column, value in (tap | {"tap_side": rng.choice(["hv", "lv"])}).items():
            net.trafo.loc[group.index, column] = value
        index = group.index.tolist() if len(group) > 1 else int(group.index[0])
        if rng.random() < 0.25:
            ContinuousTapControl(net, index, aim)
            tags.append("continuous taps")
        else:
            half = step / 100 * rng.uniform(0.7, 1.1)
            DiscreteTapControl(net, index, aim - half, aim + half)
            tags.append("discrete taps")
        tags += ["taps inside the feeder"] * (not supplies)
    return sorted(set(tags))
