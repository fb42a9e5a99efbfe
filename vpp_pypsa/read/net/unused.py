"""Notes on device columns and devices that look as if they counted, but have no effect."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.names import named
from vpp_pypsa.read.columns import COLUMNS, columns_of
from vpp_pypsa.read.keys import identifier, nearest
from vpp_pypsa.read.net.tables import UNSET, Forecast, Rows
from vpp_pypsa.read.start import LATER, SESSION
from vpp_pypsa.read.words import listing

_FLAGS = ("controllable", "curtailable")
# Words of our columns, and what SimBench, PyPSA and people call the same things.
_LOOKS_MEANT = re.compile(
    r"ramp|efficien|curtail|self.?discharge|shift|(out|in).?flow|standing|initial|state.of.charge"
    r"|(^|_)(soc|cop|eta|kva|kwh|mwh|arrival|departure)(_|$)|(max|min)_[pqse](_|$)|[pqse]_(max|min)"
)
# How like a known name a column must be to count as a slip. pandapower's own columns stay below.
_ALIKE = 0.8


def unused_columns(everyone: Rows, flexible: Rows, forecast: Forecast) -> list[str]:
    """Notes on the columns and profiles of one table that are not read."""
    table, known = everyone.table, columns_of(everyone.table)
    fixed = everyone[~np.isin(everyone.index, flexible.index)]
    notes, idle, columns = [], [], []
    for column in everyone.frame.columns:
        name = identifier(column)
        if column in known:
            if not COLUMNS[column].native:
                idle += fixed[_is_set(fixed, column)].labels
                columns += [column] * bool(_is_set(fixed, column).any())
        elif column in (*_FLAGS, SESSION, LATER) or not _is_set(everyone, column).any():
            continue
        elif name in COLUMNS and name not in known:
            where = listing(COLUMNS[name].tables)
            notes.append(f"The column {table}.{column} is not read: it is one of {where} only.")
        elif meant := nearest(name, (*known, *_FLAGS), _ALIKE):
            notes.append(f"The column {table}.{column} is not read. Did you mean {meant}?")
        elif _LOOKS_MEANT.search(name) and (len(flexible) or "curtail" in name):
            optional = [each for each in known if not COLUMNS[each].native]
            optional += ["curtailable"] * (table == "sgen")
            notes.append(
                f"The column {table}.{column} is not read. The optional ones of that table are "
                f"{listing(optional, len(optional))}."
            )
    if idle:
        notes.append(
            f"The column {listing(columns)} has no effect on {listing(dict.fromkeys(idle))}: the "
            "element is not flexible. Set its controllable to True."
        )
    if table == "storage":
        could = fixed[(fixed.text("controllable") == "") & (fixed.text("max_p_mw") != "")]
        if len(could):
            notes.append(
                f"controllable is not set for {listing(could.labels)}, so p_mw is taken as fixed. "
                "To bid a store, set it to True, with a max_p_mw above 0 and a soc_percent."
            )
        notes += _other_capacity(flexible, forecast)
    keys = [key for name in columns_of(table, varying=True) for key in forecast.keys(fixed, name)]
    if keys:
        notes.append(f"The profile of {listing(keys)} is not used: the element is not flexible.")
    return notes


def _other_capacity(stores: Rows, forecast: Forecast) -> list[str]:
    """A note on constant profiles of `max_e_mwh`, which look as if they replaced the table's."""
    ceiling, size = forecast.series(stores, "max_e_mwh", UNSET), stores.number("max_e_mwh", UNSET)
    differs = (ceiling == ceiling[0]).all(axis=0) & (np.abs(ceiling[0] - size) > 1e-9 * size)
    note = (
        f"The profile of {listing(forecast.keys(stores[differs], 'max_e_mwh'))} limits the level, "
        "but soc_percent and end_soc_percent refer to the table's max_e_mwh, which differs."
    )
    return [note] if differs.any() else []


def _is_set(rows: Rows, column: str) -> Any:
    """Which cells hold something other than the column's default."""
    cells = rows.text(column)
    default = COLUMNS[column].default if column in COLUMNS else None
    return (cells != "") & (cells != default)


def unused_devices(net: Mapping[str, Any], devices: Devices) -> list[str]:
    """Notes on the devices that cannot move, and on settings that their others make void."""
    floor, ceiling = devices.energy_floor, devices.energy_max
    is_storage = np.array([label.startswith("storage") for label in devices.labels], dtype=bool)
    no_power = (devices.p_min == devices.p_max).all(axis=0)
    no_ramps = (devices.ramp_up == 0) & (devices.ramp_down == 0) & ~np.isnan(devices.p_before)
    no_room = devices.is_store & (floor >= ceiling).all(axis=0)
    plain = devices.is_store & ~devices.has_duty
    no_charge = is_storage & (devices.p_min >= 0).all(axis=0) & (devices.energy_start <= floor[-1])
    stays_full = plain & (devices.p_max <= 0).all(axis=0) & (devices.energy_start >= ceiling[0])
    # Limits that hold P still are on purpose in a device that is there for its Q.
    told = (devices.q_min < devices.q_max).any(axis=0) & ~devices.is_store
    notes = []
    for stuck, cause in (
        (no_power, "min_p_mw equals max_p_mw in every period"),
        (no_ramps, "both ramps are 0"),
        (no_room & is_storage, "min_e_mwh and max_e_mwh leave no room"),
        (no_room, "shift_hours is 0, or the p_mw forecast holds no energy to shift"),
        (no_charge, "max_p_mw allows no charging, and the store must end as full as it starts"),
        (stays_full, "the store starts full, and min_p_mw allows no discharging"),
    ):
        if (stuck & ~told).any():
            names = (named(net, devices.labels[k]) for k in np.flatnonzero(stuck & ~told))
            notes.append(f"The power of {listing(names)} cannot move: {cause}.")
        told |= stuck
    free = ~np.isnan(devices.p_before) & np.isinf(devices.ramp_up) & np.isinf(devices.ramp_down)
    if free.any():
        notes.append(
            f"initial_p_mw has no effect on {listing(np.array(devices.labels)[free])}: there is no "
            "ramp_up_mw_per_h or ramp_down_mw_per_h."
        )
    return notes
