"""The flexible devices: controllable elements and curtailable plants."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.devices import Devices, Span
from vpp_pypsa.feeder.model import Sources
from vpp_pypsa.feeder.names import named
from vpp_pypsa.read.columns import COLUMNS
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.net.costs import read_costs
from vpp_pypsa.read.net.stores import ImpossibleDutyError, check_duties, read_energy
from vpp_pypsa.read.net.tables import UNSET, Forecast, Rows
from vpp_pypsa.read.net.topology import Area
from vpp_pypsa.read.net.unused import unused_columns, unused_devices
from vpp_pypsa.read.start import started
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

INJECTS = {"sgen": 1.0, "gen": 1.0, "storage": -1.0, "load": -1.0}  # MW for each MW in the table
ROUNDING = 1e-9  # relative: by how much a limit that was worked out may pass one that was given
DRIFT = 1e-6  # of a store's size: by how much a solver's set-points may miss a level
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
    has_curve = rows.text("id_q_capability_characteristic") != ""
    return rows.flag("reactive_capability_curve", False) & has_curve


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
    start: Any = None,
) -> Devices:
    """The devices among `elements`. A plant has no upper limit from its availability yet.

    `start` is an operator or its state, which replaces the start in the tables.
    """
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
    devices = Devices(
        labels=tuple(labels),
        hours=hours,
        cost_quadratic=quadratic,
        cost_slope=slope,
        cost_intercept=intercept,
        **arrays,
    )
    notes += _unused_profiles(flexible, forecast)
    for table, rows in flexible.items():
        notes += unused_columns(elements[table], rows, forecast)
    notes += unused_devices(net, devices)
    has_ramp = np.isfinite(devices.ramp_up) | np.isfinite(devices.ramp_down)
    devices = replace(devices, p_before=np.where(has_ramp, devices.p_before, np.nan))
    devices = _within_first_ramp(net, started(devices, start, net, forecast.snapshots, notes))
    if start is not None:
        devices = _without_drift(devices)
    check_duties(net, devices, forecast)
    return devices


def _without_drift(devices: Devices) -> Devices:
    """Move each level that misses its duty by no more than an operator's accuracy onto it."""
    start, limits = devices.energy_start, (devices.p_min, np.nan_to_num(devices.p_max))
    floor, ceiling = devices.levels_that_last(*limits)
    low = devices.level_before(floor[0], limits[0][0], 0)
    moved = np.clip(start, low, devices.level_before(ceiling[0], limits[1][0], 0))
    near = np.abs(moved - start) <= DRIFT * devices.energy_max.max(axis=0)
    return replace(devices, energy_start=np.where(near, moved, start))


def _within_first_ramp(net: pandapowerNet, devices: Devices) -> Devices:
    low, high = devices.ramp_span(devices.p_before)
    p_min, p_max = devices.p_min.copy(), devices.p_max.copy()
    gap = np.fmax(low - p_max[0], p_min[0] - high)
    for device in np.flatnonzero(gap > ROUNDING * np.abs(devices.p_before))[:1]:
        before = np.sign(devices.factor[device]) * devices.p_before[device] + 0.0
        raise ImpossibleDutyError(
            f"{named(net, devices.labels[device])} starts from {before:.6g} MW (initial_p_mw), and "
            f"its ramp ends {gap[device]:.6g} MW short of its limits in the first period. Raise "
            "the ramp, or widen min_p_mw and max_p_mw."
        )
    p_min[0] = np.fmin(np.maximum(p_min[0], low), p_max[0])
    # A plant's NaN, for no limit of its own, stays where no ramp sets one.
    p_max[0] = np.where(np.isinf(high), p_max[0], np.maximum(np.fmin(p_max[0], high), p_min[0]))
    return replace(devices, p_min=p_min, p_max=p_max)


def limit_to_availability(devices: Devices, sources: Sources, forecast: Forecast) -> Devices:
    """The devices with each curtailable plant held to the most that it can have available."""
    plants = np.flatnonzero(sources.device >= 0)
    device, scaling = sources.device[plants], -sources.factor[plants]
    least = scaling * sources.low_mw[:, plants]
    short = devices.p_min[:, device] > least
    for period, plant in np.argwhere(short)[:1]:
        label, floor = devices.labels[device[plant]], devices.p_min[period, device[plant]]
        is_ramp = period == 0 and floor == devices.ramp_span(devices.p_before)[0][device[plant]]
        cause = "initial_p_mw less one ramp" if is_ramp else "min_p_mw"
        raise InputError(
            f"{label}.{cause} is {floor:g}, "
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
    read = partial(_column, rows, forecast)
    s_max = read("max_s_mva")
    p_min, p_max, q_min, q_max = _within_rating(
        rows, forecast, s_max, _p_limits(rows, forecast), _q_limits(rows, forecast, q_scaling)
    )
    energy = read_energy(rows, forecast, hours, read, p_min)
    ramp_up, ramp_down = read("ramp_up_mw_per_h") * hours, read("ramp_down_mw_per_h") * hours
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
        "s_max": s_max,
        "p_before": sign * read("initial_p_mw") + 0.0,
        **energy,
    }


def _column(rows: Rows, forecast: Forecast, name: str) -> Floats:
    """A device column's checked values, by period if it may vary. NaN if unset with no default."""
    column = COLUMNS[name]
    values = forecast.series(rows, name, UNSET) if column.varies else rows.number(name, UNSET)
    unset = np.isnan(values)
    if column.check is not None:
        ok = unset | column.check.holds(values)
        if column.varies:
            forecast.require(rows, name, values, ok, column.check.fix)
        else:
            rows.require(name, ok, column.check.fix)
    return values if column.default is None else np.where(unset, column.default, values)


def _p_limits(rows: Rows, forecast: Forecast) -> tuple[Floats, Floats]:
    low, high = forecast.limits(rows, "p_mw")
    plant = is_curtailable(rows)
    if rows.table == "load":
        low = np.where(np.isnan(low) & (rows.text("shift_hours") != ""), np.fmin(high, 0), low)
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


def _within_rating(
    rows: Rows, forecast: Forecast, s_max: Floats, p: Span, q: Span
) -> tuple[Floats, Floats, Floats, Floats]:
    """The limits on P and on Q, each cut to what the rating allows beside the other's least."""
    least_p, least_q = (np.fmax(np.fmax(low, -high), 0) for low, high in (p, q))
    needed = np.hypot(least_p, least_q)
    over = needed > s_max * (1 + ROUNDING)
    for period, row in np.argwhere(over)[:1]:
        raise InputError(
            f"{rows.labels[row]}.max_s_mva is {s_max[row]:.6g}, but its limits on P and Q ask for "
            f"{needed[period, row]:.6g} MVA{forecast.when(~over[:, row])}. Raise it, or widen them."
        )
    cut = []
    for limits, own, other in ((p, least_p, least_q), (q, least_q, least_p)):
        room = np.maximum(np.sqrt(np.maximum(s_max**2 - other**2, 0)), own)
        room = np.where(np.isinf(room), np.nan, room)
        cut += [np.fmax(limits[0], -room), np.fmin(limits[1], room)]
    return cut[0], cut[1], cut[2], cut[3]


def _unused_profiles(flexible: dict[str, Rows], forecast: Forecast) -> list[str]:
    """A note on the profiles of values that the dispatch sets."""
    keys = []
    for table, rows in flexible.items():
        shifts = (rows.text("shift_hours") != "") & (table == "load")
        keys += forecast.keys(rows[~is_curtailable(rows) & ~shifts], "p_mw")
        keys += forecast.keys(rows, "vm_pu")
        bounded = np.isfinite(forecast.limits(rows, "q_mvar")).all(axis=(0, 1))
        keys += forecast.keys(rows[bounded & is_controllable(rows)], "q_mvar")
    note = (
        f"The profile of {listing(keys)} is not used, because the device is dispatched. For what "
        "is available, give a profile of max_p_mw or make an sgen curtailable. For energy that a "
        "load must take, give it shift_hours."
    )
    return [note] if keys else []
