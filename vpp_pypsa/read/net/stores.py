"""Whatever shifts energy, as the general store of `Devices`: storages and shiftable loads."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InfeasibleError, InputError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.names import named
from vpp_pypsa.read.columns import CHARGER, NEEDS_PROFILES
from vpp_pypsa.read.net.tables import UNSET, Forecast, Rows
from vpp_pypsa.read.words import listing

ROUNDING = 1e-9  # of a store's size: what a level worked out from a percentage may be off by


class ImpossibleDutyError(InputError, InfeasibleError):
    """A device cannot do what the input asks of it, whatever the grid allows."""


def read_energy(
    rows: Rows, forecast: Forecast, hours: float, read: Callable[[str], Floats], low_mw: Floats
) -> dict[str, Any]:
    """The energy fields of `Devices` for the flexible rows of one table.

    `read` gives a device column's checked values, and `low_mw` is the rows' `min_p_mw`.
    """
    each, by_period = np.ones(len(rows)), np.ones_like(low_mw)
    fields = {
        "is_store": each == 0,
        "energy_start": 0 * each,
        "energy_end": 0 * each,
        "energy_min": 0 * by_period,
        "energy_max": 0 * by_period,
        "outflow": 0 * by_period,
        "retention": each,
        "efficiency_store": by_period,
        "efficiency_dispatch": each,
    }
    if rows.table == "storage":
        _check_profiles(rows, forecast)
        fields |= _levels(rows, forecast, read) | _balance(rows, forecast, hours, read, low_mw)
    if rows.table == "load":
        fields |= _shiftable(rows, forecast, hours, read("shift_hours"))
    return fields


def _check_profiles(rows: Rows, forecast: Forecast) -> None:
    """Refuse chargers and heat pumps whose profiles were left behind."""
    for kind, columns in NEEDS_PROFILES.items():
        for column in columns:
            given = forecast.places(rows, column) >= 0
            if kind != CHARGER:
                given |= rows.text(column) != ""
            rows.require(
                "type",
                given | (rows.text("type") != kind),
                f"It needs its profile of {column}. Join the DataFrame that create_chargers or "
                "create_heat_pump returned to the profiles.",
            )


def _levels(rows: Rows, forecast: Forecast, read: Callable[[str], Floats]) -> dict[str, Any]:
    floor, ceiling = read("min_e_mwh"), read("max_e_mwh")
    size = rows.number("max_e_mwh", UNSET)
    size = np.where(np.isnan(size), ceiling.max(axis=0), size)
    fix = "A controllable store needs its capacity in MWh. Give it, or set controllable to False."
    rows.require("max_e_mwh", np.isfinite(size) & (size >= 0), fix)
    slack = ROUNDING * size
    fix = "Give a level from 0 to max_e_mwh."
    forecast.require(rows, "min_e_mwh", floor, floor <= ceiling + slack, fix)
    # A profile limits the end of each period, so it says nothing about the start.
    lowest = np.where(forecast.places(rows, "min_e_mwh") < 0, floor[0], 0)
    start = size * read("soc_percent").clip(-1, 101) / 100
    rows.require(
        "soc_percent",
        (start >= lowest - slack) & (start <= size + slack),
        "A controllable store needs its level at the start, in per cent of max_e_mwh: at most "
        "100, and no less than min_e_mwh.",
    )
    start = np.clip(start, lowest, size)
    end = size * read("end_soc_percent") / 100
    end = np.maximum(np.where(np.isnan(end), start, end), floor[-1])
    return {
        "is_store": np.ones(len(rows), dtype=bool),
        "energy_start": start,
        "energy_end": np.where(end <= ceiling[-1] + slack, np.minimum(end, ceiling[-1]), end),
        "energy_min": np.minimum(floor, ceiling),
        "energy_max": ceiling,
    }


def _balance(
    rows: Rows, forecast: Forecast, hours: float, read: Callable[[str], Floats], low_mw: Floats
) -> dict[str, Any]:
    efficiency = read("efficiency_store")
    forecast.require(
        rows,
        "efficiency_store",
        efficiency,
        (efficiency <= 1) | (low_mw >= 0).all(axis=0),
        "Give a share of at most 1, such as 0.95. A COP above 1 needs a store that cannot "
        "discharge: set its min_p_mw to 0.",
    )
    return {
        "outflow": read("outflow_mw"),
        "retention": (1 - read("standing_loss")) ** hours,
        "efficiency_store": efficiency,
        "efficiency_dispatch": read("efficiency_dispatch"),
    }


def _shiftable(rows: Rows, forecast: Forecast, hours: float, shift: Floats) -> dict[str, Any]:
    """A shiftable load's level is the energy that it has taken so far."""
    shifts = ~np.isnan(shift)
    wanted = forecast.series(rows[shifts], "p_mw")
    fix = "A load with shift_hours needs a forecast of 0 or more."
    forecast.require(rows[shifts], "p_mw", wanted, wanted >= 0, fix)
    energy = np.zeros((len(wanted), len(rows)))
    energy[:, shifts] = wanted * rows[shifts].number("scaling", 1) * hours
    before = np.cumsum(energy, axis=0) - energy
    ends = np.arange(1, len(energy) + 1)[:, None]

    def taken_by(time: Floats) -> Floats:
        """What the forecast has taken by these times (periods, rows), counted in periods."""
        time = np.clip(time, 0, len(energy))
        period = np.minimum(time.astype(int), len(energy) - 1), np.arange(len(rows))
        return before[period] + (time - period[0]) * energy[period]

    periods = np.where(shifts, shift, 0) / hours
    latest, earliest = taken_by(ends - periods), taken_by(ends + periods)
    latest[-1] = earliest[-1]
    return {
        "is_store": shifts,
        "energy_end": earliest[-1],
        "energy_min": np.minimum(latest, earliest),
        "energy_max": earliest,
    }


def check_duties(net: Mapping[str, Any], devices: Devices, forecast: Forecast) -> None:
    """Refuse the stores that miss a limit on their level even at their most or least power."""
    if not devices.has_duty.any():
        return
    stores = devices.take(np.flatnonzero(devices.has_duty))
    slack = ROUNDING * stores.energy_max.max(axis=0)
    least, most = _within_ramps(stores)
    low = high = stores.energy_start
    # MWh (periods, stores): positive for energy that is missing, negative for too much.
    misses = np.zeros_like(least)
    for period, limits in enumerate(zip(stores.energy_floor, stores.energy_max, strict=True)):
        floor, ceiling = limits
        low = np.maximum(stores.level_after(low, most[period], period), floor)
        high = np.minimum(stores.level_after(high, least[period], period), ceiling)
        misses[period] = np.where(high < floor, floor - high, np.minimum(ceiling - low, 0))
        low, high = np.minimum(low, ceiling), np.maximum(high, floor)
    missed = np.abs(misses) > slack
    failing = np.flatnonzero(missed.any(axis=0))
    if len(failing):
        names = [named(net, stores.labels[store]) for store in failing]
        period = int(missed[:, failing[0]].argmax())
        snapshot = forecast.snapshots[period]
        when = (
            f"the period at {snapshot}"
            if forecast.snapshots.dtype.kind == "M"
            else f"period {snapshot}"
        )
        cause = _cause(stores.take(failing[:1]), period, when, misses[period, failing[0]])
        table, index = stores.labels[failing[0]].split(".")
        if "type" in net[table] and str(net[table].at[int(index), "type"]) == CHARGER:
            cause += (
                " If the car came before these periods, give start=, or give create_chargers "
                "these snapshots."
            )
        more = f" Energy limits are also out of reach for {listing(names[1:])}."
        raise ImpossibleDutyError(f"{names[0]} {cause}{more if names[1:] else ''}")


def _within_ramps(devices: Devices) -> tuple[Floats, Floats]:
    """The least and the most injection in each period that the ramps can reach and leave."""
    least, most = devices.p_min.copy(), devices.p_max.copy()
    for step, fall, rise in (
        (1, devices.ramp_down, devices.ramp_up),
        (-1, devices.ramp_up, devices.ramp_down),
    ):
        low, high = least[::step], most[::step]
        for period in range(1, len(low)):
            low[period] = np.maximum(low[period], low[period - 1] - fall)
            high[period] = np.minimum(high[period], high[period - 1] + rise)
    # Ramps that contradict the power limits are a fault of their own, which the bid names.
    possible = (least <= most).all(axis=0)
    return np.where(possible, least, devices.p_min), np.where(possible, most, devices.p_max)


def _cause(store: Devices, period: int, when: str, missing: float) -> str:
    """Why one store misses its limit, and what to change."""
    floor, ceiling = store.energy_floor[period, 0], store.energy_max[period, 0]
    is_load = store.labels[0].startswith("load")
    ramps = ", ease its ramps" if min(store.ramp_up[0], store.ramp_down[0]) < np.inf else ""
    if missing < 0:
        verb, column = ("have taken", "shift_hours") if is_load else ("hold", "max_e_mwh")
        return (
            f"may {verb} at most {ceiling:.6g} MWh by the end of {when}, but even at its least "
            f"power that is {-missing:.6g} MWh too much. Lower its min_p_mw{ramps} or raise its "
            f"{column}."
        )
    if is_load:
        verb, fix = "have taken", "lower its p_mw"
        fix += " or raise its shift_hours" * (period < len(store.p_min) - 1)
    else:
        is_target = floor > store.energy_min[period, 0]
        target = "end_soc_percent (if not set, it is soc_percent)" if is_target else "min_e_mwh"
        verb, fix = "hold", f"lower its {target}" + " or its outflow_mw" * bool(store.outflow.any())
    if floor <= ceiling:
        fix = f"raise its max_p_mw{ramps}, or {fix}"
    return (
        f"must {verb} {floor:.6g} MWh by the end of {when}, but can reach only "
        f"{floor - missing:.6g} MWh: {missing:.6g} MWh are missing. {fix[0].upper()}{fix[1:]}."
    )
