"""The flexible devices: controllable elements and curtailable plants."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Sources
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.net.costs import read_costs
from vpp_pypsa.read.net.tables import UNSET, Forecast, Rows
from vpp_pypsa.read.net.topology import Area
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

INJECTS = {"sgen": 1.0, "gen": 1.0, "storage": -1.0, "load": -1.0}  # MW for each MW in the table
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
ROUNDING = 1e-9  # of a store's size: what a level worked out from a percentage may be off by
_RAMPS = ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
_EFFICIENCIES = ("efficiency_store", "efficiency_dispatch")
# Columns that look as if they described a device: misspelt ones of ours, and SimBench's.
_LOOKS_MEANT = re.compile(r"\s*(ramp|efficien|curtail|self.discharge)", re.IGNORECASE)
_HOLDS_VOLTAGE = (
    "A gen that holds its bus's voltage is not modelled. Make it controllable, with min_p_mw and "
    "max_p_mw, or replace it with an sgen (pandapower.toolbox.replace_gen_by_sgen)."
)


def is_controllable(rows: Rows) -> Bools:
    return rows.flag("controllable", rows.table == "gen")


def is_curtailable(rows: Rows) -> Bools:
    marked = rows.flag("curtailable", False)
    if rows.table != "sgen":
        rows.require("curtailable", ~marked, "Only an sgen can be curtailable. Use controllable.")
    return marked


def follows_curve(rows: Rows) -> Bools:
    """Which rows have a capability curve. The flag alone is often set by accident."""
    named = rows.text("id_q_capability_characteristic") != ""
    return rows.flag("reactive_capability_curve", False) & named


def undo_filled_flags(net: pandapowerNet, forecast: Forecast, notes: list[str]) -> None:
    """Fix the sgens that only `pandapower.create_sgen` made controllable.

    It casts its flag columns to bool, which turns the other rows' empty cells into True, as in all
    of SimBench. Such a row has no limits on P, and claims a capability curve that it does not name.
    """
    rows = Rows.in_service(net, "sgen")
    rows = rows[rows.flag("reactive_capability_curve", False) & ~follows_curve(rows)]
    rows = rows[is_controllable(rows) & ~is_curtailable(rows)]
    rows = rows[np.flatnonzero(np.isnan(forecast.limits(rows, "p_mw")).all(axis=(0, 1)))]
    if len(rows):
        net.sgen.loc[rows.index, "controllable"] = False
        notes.append(
            f"controllable is taken as False for {listing(rows.labels)}: there is no min_p_mw or "
            "max_p_mw, and pandapower.create_sgen turns empty cells of that column into True."
        )


def read_devices(
    net: pandapowerNet,
    area: Area,
    elements: dict[str, Rows],
    forecast: Forecast,
    hours: float,
    notes: list[str],
) -> Devices:
    """The devices among `elements`. A plant has no upper limit from its availability yet."""
    _check_gens(elements["gen"], area)
    flexible = {
        t: rows[is_controllable(rows) | is_curtailable(rows)] for t, rows in elements.items()
    }
    labels = [label for rows in flexible.values() for label in rows.labels]
    check_size(len(labels), "devices", "the feeder")
    parts = [_read_table(rows, area, forecast, hours) for rows in flexible.values()]
    arrays = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    grids = area.elements(net, "ext_grid")
    present = {label for rows in (*elements.values(), grids) for label in rows.labels}
    quadratic, slope, intercept = read_costs(net, labels, np.sign(arrays["factor"]), present, notes)
    notes += _unused_input(elements, flexible, forecast)
    return Devices(
        labels=tuple(labels),
        hours=hours,
        cost_quadratic=quadratic,
        cost_slope=slope,
        cost_intercept=intercept,
        **arrays,
    )


def limit_to_availability(devices: Devices, sources: Sources, forecast: Forecast) -> Devices:
    """The devices with each curtailable plant held to the most that it can have available."""
    plants = np.flatnonzero(sources.device >= 0)
    device, scaling = sources.device[plants], -sources.factor[plants]
    least = scaling * sources.low_mw[:, plants]
    short = devices.p_min[:, device] > least
    for period, plant in np.argwhere(short)[:1]:
        label, floor = devices.labels[device[plant]], devices.p_min[period, device[plant]]
        raise InputError(
            f"{label}.min_p_mw is {floor:g}, "
            f"but the plant may have only {least[period, plant]:g} MW available"
            f"{forecast.when(~short[:, plant])}. Lower it, or leave it empty."
        )
    p_max = devices.p_max.copy()
    p_max[:, device] = np.fmin(p_max[:, device], scaling * sources.high_mw[:, plants])
    return replace(devices, p_max=p_max)


def _check_gens(gens: Rows, area: Area) -> None:
    gens.require(
        "slack",
        ~gens.flag("slack", False),
        "The external grid must be the feeder's only slack. Set it to False.",
    )
    gens.require("controllable", is_controllable(gens), _HOLDS_VOLTAGE)
    gens.require(
        "bus",
        area.node(gens) > 0,
        "That is the PCC, where the external grid sets the voltage, so a gen's Q cannot be set. "
        "Replace it with an sgen (pandapower.toolbox.replace_gen_by_sgen).",
    )


def _read_table(rows: Rows, area: Area, forecast: Forecast, hours: float) -> dict[str, Any]:
    """The fields of `Devices` for the flexible rows of one table."""
    sign = INJECTS[rows.table]
    scaling = rows.number("scaling", 1)
    rows.require(
        "scaling", scaling > 0, "No set-point can then move this flexible device. Set it to 1."
    )
    rows.require(
        "reactive_capability_curve",
        ~(follows_curve(rows) & is_controllable(rows)),
        "Capability curves are not modelled. Set it to False, and give a min_q_mvar and a "
        "max_q_mvar that hold at every output.",
    )
    q_scaling = np.ones(len(rows)) if rows.table == "gen" else scaling
    p_min, p_max = _p_limits(rows, forecast)
    q_min, q_max = _q_limits(rows, forecast, q_scaling)
    ramp_up, ramp_down = (_ramp(rows, column) * hours for column in _RAMPS)
    if sign < 0:
        p_min, p_max, q_min, q_max = 0 - p_max, 0 - p_min, 0 - q_max, 0 - q_min
        ramp_up, ramp_down = ramp_down, ramp_up
    return {
        "node": area.node(rows),
        "factor": sign * scaling,
        "q_factor": sign * q_scaling,
        "p_min": p_min,
        "p_max": p_max,
        "q_min": q_min,
        "q_max": q_max,
        "ramp_up": ramp_up,
        "ramp_down": ramp_down,
        "s_max": np.full(len(rows), np.inf),
        "p_before": np.full(len(rows), np.nan),
        **_energy(rows, len(p_min)),
    }


def _p_limits(rows: Rows, forecast: Forecast) -> tuple[Floats, Floats]:
    low, high = forecast.limits(rows, "p_mw")
    plant = is_curtailable(rows)
    mend = f"A controllable {rows.table} needs a finite min_p_mw and max_p_mw."
    if rows.table == "gen":
        mend += f" {_HOLDS_VOLTAGE}"
    else:
        mend += (
            " Give both, or set controllable to False. (pandapower's create functions can turn "
            "empty cells of that column into True.)"
        )
    for column, values in (("min_p_mw", low), ("max_p_mw", high)):
        forecast.require(rows, column, values, plant | ~np.isnan(values), mend)
    forecast.require(rows, "max_p_mw", high, ~(plant & (high < 0)), "A plant needs 0 or more.")
    return np.where(plant, np.fmax(low, 0), low), high


def _q_limits(rows: Rows, forecast: Forecast, scaling: Floats) -> tuple[Floats, Floats]:
    """Where a limit is missing, Q goes no further that way than the table's value."""
    low, high = (
        np.where(is_controllable(rows), q, np.nan) for q in forecast.limits(rows, "q_mvar")
    )
    held = scaling * forecast.series(rows, "q_mvar", 0)
    return (
        np.where(np.isnan(low), np.fmin(held, high), low),
        np.where(np.isnan(high), np.fmax(held, low), high),
    )


def _ramp(rows: Rows, column: str) -> Floats:
    ramp = rows.number(column, UNSET)
    rows.require(column, ~(ramp < 0), "Give 0 or more, or leave it empty for no limit.")
    return np.where(np.isnan(ramp), np.inf, ramp)


def _energy(rows: Rows, periods: int) -> dict[str, Any]:
    is_store = rows.table == "storage"
    start = floor = size = np.zeros(len(rows))
    efficiency = dict.fromkeys(_EFFICIENCIES, np.ones(len(rows)))
    if is_store:
        size, floor = rows.number("max_e_mwh", UNSET), rows.number("min_e_mwh", 0)
        mend = (
            "A controllable store needs its capacity in MWh. Give it, or set controllable to False."
        )
        rows.require("max_e_mwh", np.isfinite(size) & (size >= 0), mend)
        mend = "Give a level from 0 to max_e_mwh."
        rows.require("min_e_mwh", (floor >= 0) & (floor <= size), mend)
        start = size * rows.number("soc_percent", UNSET).clip(-1, 101) / 100
        rows.require(
            "soc_percent",
            (start >= floor - ROUNDING * size) & (start <= size + ROUNDING * size),
            "A controllable store needs its level at the start, in per cent of max_e_mwh: at most "
            "100, and no less than min_e_mwh.",
        )
        for column in _EFFICIENCIES:
            share = efficiency[column] = rows.number(column, 1)
            mend = "Give a share above 0 and at most 1, such as 0.95."
            rows.require(column, (share > 0) & (share <= 1), mend)
    return {
        "is_store": np.full(len(rows), is_store),
        "energy_start": np.clip(start, floor, size),
        "energy_end": np.clip(start, floor, size),
        "energy_min": np.tile(floor, (periods, 1)),
        "energy_max": np.tile(size, (periods, 1)),
        "outflow": np.zeros((periods, len(rows))),
        "retention": np.ones(len(rows)),
        "efficiency_store": np.tile(efficiency["efficiency_store"], (periods, 1)),
        "efficiency_dispatch": efficiency["efficiency_dispatch"],
    }


def _unused_input(
    elements: dict[str, Rows], flexible: dict[str, Rows], forecast: Forecast
) -> list[str]:
    """Notes on the profiles and columns that look as if they counted, but do not."""
    set_points, limits, columns = [], [], []
    for table, rows in flexible.items():
        set_points += forecast.keys(rows[~is_curtailable(rows)], "p_mw")
        set_points += forecast.keys(rows, "vm_pu")
        bounded = np.isfinite(forecast.limits(rows, "q_mvar")).all(axis=(0, 1))
        set_points += forecast.keys(rows[bounded & is_controllable(rows)], "q_mvar")
        fixed = elements[table][~np.isin(elements[table].index, rows.index)]
        limits += [key for column in LIMITS for key in forecast.keys(fixed, column)]
        read = {*_RAMPS, "curtailable", *(_EFFICIENCIES if table == "storage" else ())}
        columns += [
            f"{table}.{column}"
            for column in rows.frame.columns
            if _LOOKS_MEANT.match(str(column))
            and column not in read
            and (
                (elements[table] if "curtail" in column.lower() else rows).text(column) != ""
            ).any()
        ]
    notes = []
    if set_points:
        notes.append(
            f"The profile of {listing(set_points)} is not used, because the device is dispatched. "
            "For what is available, give a profile of max_p_mw or make an sgen curtailable."
        )
    if limits:
        notes.append(f"The profile of {listing(limits)} is not used: the element is not flexible.")
    if columns:
        known = listing([*_RAMPS, *(f"{name} (storage)" for name in _EFFICIENCIES), "curtailable"])
        notes.append(f"The column {listing(columns)} is not read. The optional ones are {known}.")
    return notes
