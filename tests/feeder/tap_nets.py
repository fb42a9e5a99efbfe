"""Small nets with tap controllers, one for each way in which they can be wired."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ContinuousTapControl, DiscreteTapControl

BAND = 1.005, 1.035
KINDS = (
    "hv tap",
    "lv tap",
    "parallel",
    "continuous",
    "nested",
    "runs out",
    "three windings",
    "star point",
    "fed from below",
)


def transformer(net, high, low, size, **changes):
    given = {
        "vn_hv_kv": net.bus.vn_kv[high],
        "vn_lv_kv": net.bus.vn_kv[low],
        "vkr_percent": 0.6,
        "vk_percent": 9.0,
        "pfe_kw": size,
        "i0_percent": 0.2,
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 1,
        "tap_min": -9,
        "tap_max": 9,
        "tap_step_percent": 1.5,
        "tap_changer_type": "Ratio",
    }
    return pp.create_transformer_from_parameters(net, high, low, size, **given | changes)


def tap_net(kind):
    """A substation and two cables, with a unit at the far end and a plant in the middle."""
    return copy.deepcopy(_built(kind))


@cache
def _grid():
    net = pp.create_empty_network()
    supply = pp.create_bus(net, 110)
    busbar, middle, end = pp.create_buses(net, 3, 20, min_vm_pu=0.97, max_vm_pu=1.06)
    pp.create_ext_grid(net, supply, vm_pu=1.0)
    for ends in ((busbar, middle), (middle, end)):
        pp.create_line_from_parameters(net, *ends, 5, 0.3, 0.15, 200, 0.3)
    pp.create_loads(net, [busbar, middle, end], [2.0, 1.5, 1.0], [0.8, 0.4, 0.3])
    pp.create_sgen(net, middle, 1.5)
    limits = {"min_p_mw": 0, "max_p_mw": 8, "min_q_mvar": -2, "max_q_mvar": 2}
    unit = pp.create_sgen(net, end, 0, controllable=True, **limits)
    net.sgen["controllable"] = net.sgen.index == unit
    pp.create_poly_cost(net, unit, "sgen", 50)
    return net


@cache
def _built(kind):
    net, (supply, busbar, _, end) = copy.deepcopy(_grid()), range(4)
    if kind in ("three windings", "star point"):
        third = pp.create_bus(net, 10)
        pp.create_load(net, third, 2.0, 0.5)
        pp.create_transformer3w(net, supply, busbar, third, "63/25/38 MVA 110/20/10 kV")
        net.trafo3w["tap_changer_type"], net.trafo3w["tap_step_degree"] = "Ratio", 0.0
        net.trafo3w["tap_at_star_point"] = kind == "star point"
        DiscreteTapControl(net, 0, *BAND, side="mv", element="trafo3w")
    elif kind == "fed from below":
        net.bus.loc[supply, "vn_kv"] = 10
        DiscreteTapControl(net, transformer(net, busbar, supply, 10), *BAND, side="hv")
    elif kind == "continuous":
        ContinuousTapControl(net, transformer(net, supply, busbar, 10), 1.02)
    elif kind == "parallel":
        both = (
            transformer(net, supply, busbar, 6),
            transformer(net, supply, busbar, 4, vn_lv_kv=20.1),
        )
        DiscreteTapControl(net, list(both), *BAND)
    else:
        changes = {"lv tap": {"tap_side": "lv"}, "runs out": {"tap_min": -3, "tap_max": 1}}
        DiscreteTapControl(
            net, transformer(net, supply, busbar, 10, **changes.get(kind, {})), *BAND
        )
    if kind == "nested":
        low = pp.create_bus(net, 0.4, min_vm_pu=0.96, max_vm_pu=1.04)
        pp.create_load(net, low, 0.3, 0.1)
        local = transformer(net, end, low, 0.63, vk_percent=4.0, tap_step_percent=-2.5)
        DiscreteTapControl(net, local, 0.98, 1.02)
    return net


def tap_profiles(periods=2):
    index = pd.date_range("2026-06-01", periods=periods, freq="h")
    return pd.DataFrame({"load.0.p_mw": np.linspace(1.0, 3.5, periods)}, index)
