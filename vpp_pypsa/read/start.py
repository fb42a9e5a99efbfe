"""From one horizon to the next: what each device hands over, and how a new feeder takes it up."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import name_of, named
from vpp_pypsa.feeder.rest import is_shiftable
from vpp_pypsa.read.state import DeviceState, State, as_state
from vpp_pypsa.read.words import listing

# Columns that `create_chargers` writes: which session a store is, and the energy that it leaves
# for after the horizon.
SESSION, LATER = "session", "session_later_mwh"
# A level within this share of a store's size of a limit is on it. A bid's rows hold to 1e-6 of
# the feeder's size, and a level that people copy has about six digits.
HAIR = 1e-5

Net = Mapping[str, Any]


def handed_over(
    feeder: Feeder, done: int, level: Floats, injection: Floats
) -> tuple[DeviceState, ...]:
    """Each device's state after `done` periods, the last of which left it at these values."""
    net, devices = feeder.net, feeder.devices
    shifts, owed = is_shiftable(devices), devices.energy_floor[-1] - level
    states = []
    for place, label in enumerate(devices.labels):
        state = replace(
            _identity(net, label),
            injection_mw=None if np.isnan(injection[place]) else float(injection[place]),
            energy_mwh=float(level[place]) if devices.is_store[place] else None,
        )
        later = _cell(net, label, LATER, 0.0)
        if state.session:
            # The ceiling is the session's energy even where its profiles were cut to a part.
            size = devices.energy_max[-1, place]
            left = size - level[place] + later
            state = replace(state, owed_mwh=float(left * (abs(left) > HAIR * size)))
        elif shifts[place]:
            p_mw = feeder.profiles.get(f"{label}.p_mw", _cell(net, label, "p_mw", 0.0))
            forecast = np.broadcast_to(p_mw, len(feeder.snapshots)) * -devices.factor[place]
            behind = owed[place] - feeder.hours * forecast[done:].sum()
            late = level[place] + behind - devices.energy_floor[done:, place]
            state = replace(state, owed_mwh=float(behind), late_mwh=tuple(late[late > 0].tolist()))
        states.append(state)
    return tuple(states)


def started(
    devices: Devices, start: Any, net: Net, snapshots: pd.Index, notes: list[str]
) -> Devices:
    """The devices from where an operator stands. Their end targets stay those of the tables."""
    if start is None:
        return devices
    state = as_state(start, "start")
    known = _matched([_identity(net, label) for label in devices.labels], state)
    has_ramp = np.isfinite(devices.ramp_up) | np.isfinite(devices.ramp_down)
    level, before = devices.energy_start.copy(), devices.p_before.copy()
    floor, ceiling = devices.energy_min.copy(), devices.energy_max.copy()
    shifts, counted = is_shiftable(devices), np.zeros(len(devices), dtype=bool)
    for place, old in known.items():
        label = devices.labels[place]
        if has_ramp[place] and old.injection_mw is not None:
            before[place] = old.injection_mw
        if old.session or shifts[place]:
            counted[place] = True
            level[place] = -(old.owed_mwh or 0.0)
            if old.session:
                level[place] += ceiling[-1, place] + _cell(net, label, LATER, 0.0)
            floor[:-1, place] -= _still_late(old, state.hours, devices.hours, len(floor))[:-1]
            level[place] *= abs(level[place]) > HAIR * ceiling[-1, place]
        elif devices.is_store[place] and old.energy_mwh is not None:
            level[place] = _level(old.energy_mwh, devices, place, net)
    # These count the energy taken, so one that is behind starts below 0. Count from there instead.
    sessions = counted & ~shifts
    floor[:, sessions] = np.where(floor > 0, floor, np.minimum(level, 0))[:, sessions]
    ceiling = np.where(counted, np.maximum(ceiling, level), ceiling)
    lift = -np.minimum(np.minimum(level, floor.min(axis=0)), 0) * counted
    notes += _notes(devices, devices.is_store | has_ramp, known, state, net, snapshots)
    return replace(
        devices,
        p_before=before,
        energy_start=level + lift,
        energy_end=devices.energy_end + lift,
        energy_min=floor + lift,
        energy_max=ceiling + lift,
    )


def _cell(net: Net, label: str, column: str, default: Any) -> Any:
    table, index = label.split(".")
    value = net[table].at[int(index), column] if column in net[table] else None
    return default if pd.isna(value) else value


def _identity(net: Net, label: str) -> DeviceState:
    bus, session = int(_cell(net, label, "bus", -1)), str(_cell(net, label, SESSION, ""))
    return DeviceState(label, bus, name_of(net, label), session, None, None, None, ())


def _matched(new: list[DeviceState], state: State) -> dict[int, DeviceState]:
    """Each device's own state, by its place. Indices alone do not tell: sessions come and go."""
    left = {old.label: old for old in state.devices}
    found: dict[int, DeviceState] = {}

    def match(key: Callable[[DeviceState], Hashable]) -> None:
        """Pair, in order, the devices that have the same key equally often on both sides."""
        places, olds = defaultdict(list), defaultdict(list)
        for place, device in enumerate(new):
            if place not in found:
                places[key(device)].append(place)
        for old in left.values():
            olds[key(old)].append(old)
        for same, group in places.items():
            if len(group) == len(olds[same]):
                found.update(zip(group, (left.pop(old.label) for old in olds[same]), strict=True))

    match(lambda one: (one.label.split(".")[0], one.bus, one.session or one.name))
    match(lambda one: (one.label, one.bus, one.session, one.name))
    match(lambda one: (one.label, one.bus, one.session))  # it was renamed
    return found


def _still_late(old: DeviceState, old_hours: float, hours: float, periods: int) -> Floats:
    """What a shiftable load may still owe from before, at the end of each new period."""
    ends = old_hours * np.arange(1, len(old.late_mwh) + 2)
    return np.interp(hours * np.arange(1, periods + 1), ends, [*old.late_mwh, 0.0])


def _level(level: float, devices: Devices, place: int, net: Net) -> float:
    """The level as the store's start. Next to a limit or to the table's start, it is that."""
    label = devices.labels[place]
    size = max(_cell(net, label, "max_e_mwh", 0.0), devices.energy_max[:, place].max())
    marks = [devices.energy_start[place], devices.energy_min[0, place], 0.0, size]
    for mark in marks:
        # Within the limits, only rounding goes: energy that is made up would be sold.
        inside = devices.energy_min[0, place] <= level <= size
        if abs(level - mark) <= (1e-9 if inside else HAIR) * size:
            return float(mark)
    if not 0 <= level <= size:
        raise InputError(
            f"start has {named(net, label)} at {level:.6g} MWh, but it holds 0 to {size:.6g} MWh. "
            "Correct its max_e_mwh, or leave start out and give each level as soc_percent."
        )
    return level


def _notes(
    devices: Devices,
    remembers: Any,
    known: dict[int, DeviceState],
    state: State,
    net: Net,
    snapshots: pd.Index,
) -> list[str]:
    """What does not go on from the state, or an error if it is another feeder's."""
    fresh = [
        named(net, label)
        for place, label in enumerate(devices.labels)
        if remembers[place] and place not in known and not _cell(net, label, SESSION, "")
    ]
    taken = {old.label for old in known.values()}
    gone = [old for old in state.devices if old.label not in taken]
    if fresh and not known and any(not old.session for old in gone):
        raise InputError(
            f"start is from another feeder: none of its devices ({listing([o.label for o in gone])}"
            f") has the table and bus of one of these: {listing(fresh)}. Give this feeder's "
            "operator, or leave start out."
        )
    notes = []
    if fresh:
        notes.append(f"start has no state for {listing(fresh)}, so the net's own start is used.")
    lost = [o.label for o in gone if (o.owed_mwh if o.session else o.energy_mwh is not None)]
    if lost:
        notes.append(
            f"The level of {listing(lost)} in start is not used: the net has no such store."
        )
    if isinstance(snapshots, pd.DatetimeIndex) and _differ(state.time, snapshots[0]):
        notes.append(
            f"start stands at {state.time}, but the first period begins at {snapshots[0]}. Its "
            "levels and outputs are taken as they are."
        )
    return notes


def _differ(time: pd.Timestamp | None, first: pd.Timestamp) -> bool:
    if time is None or (time.tz is None) == (first.tz is None):
        return time is not None and time != first
    return time.tz_localize(None) != first.tz_localize(None)
