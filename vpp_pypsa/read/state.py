"""Where an operator stands, as plain values and as a file."""

import datetime
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from vpp_pypsa.bid import jsonfile
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike

KIND, VERSION = "state", 1


@dataclass(frozen=True)
class DeviceState:
    """One device after the last period that was operated."""

    label: str  # such as "storage.3"
    bus: int
    name: str
    session: str  # which charging session it is; empty for any other device
    injection_mw: float | None  # None before the first period, if that is free
    energy_mwh: float | None  # None if it is no store
    # What a charging session still needs in all, or how far a shiftable load is behind
    # its forecast. None for any other device.
    owed_mwh: float | None
    # How much of its past forecast a shiftable load may still owe at the end of each next period.
    late_mwh: tuple[float, ...]


@dataclass(frozen=True)
class State:
    """All that an operator remembers."""

    time: pd.Timestamp | None  # when the next period begins; None if the snapshots are no times
    hours: float  # the length of one period
    periods_done: int
    award: str  # a digest of the feeder, the bid and the schedule
    within_set: bool  # whether each period so far was inside the uncertainty set
    devices: tuple[DeviceState, ...]

    def save(self, path: PathLike) -> None:
        """Write a JSON file, which is whole or absent."""
        members = asdict(self) | {"time": None if self.time is None else self.time.isoformat()}
        jsonfile.write(path, jsonfile.dumps(KIND, VERSION, members))


def as_state(given: Any, argument: str) -> State:
    """The state of an operator, or the one in a file that it saved."""
    if isinstance(getattr(given, "state", None), State):
        given = given.state
    if isinstance(given, State):
        return given
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        return load_state(given)
    raise InputError(
        f"{argument} is a {type(given).__name__}. Give an Operator, or the path of a file that "
        "its save method wrote."
    )


def load_state(path: PathLike) -> State:
    """Read what `State.save` wrote."""
    try:
        fields = jsonfile.loads(jsonfile.read(path), KIND, VERSION, str(path))
    except InputError as error:
        raise InputError(str(error).replace(f"{KIND}.save", "Operator.save")) from None
    try:
        time = fields.get("time", str | None)
        state = State(
            None if time is None else pd.Timestamp(datetime.datetime.fromisoformat(time)),
            fields.number("hours"),
            _count(fields, "periods_done"),
            fields.get("award", str),
            fields.get("within_set", bool),
            tuple(_device(jsonfile.Fields(one, "a device")) for one in fields.get("devices", list)),
        )
        if state.hours <= 0:
            raise InputError(f"'hours' is {state.hours:g}.")
        if len({device.label for device in state.devices}) < len(state.devices):
            raise InputError("It lists a device twice.")
    except ValueError as error:
        raise InputError(
            f"{path} is damaged: {str(error).rstrip('.')}. Save the operator again."
        ) from None
    return state


def _count(fields: jsonfile.Fields, key: str) -> int:
    value = fields.number(key)
    if value < 0 or value % 1:
        raise InputError(f"'{key}' is {value:g}, not a whole number of 0 or more.")
    return int(value)


def _device(fields: jsonfile.Fields) -> DeviceState:
    def optional(key: str) -> float | None:
        return None if fields.members.get(key, "missing") is None else fields.number(key)

    late = fields.array("late_mwh")
    if not ((late >= 0) & (late < float("inf"))).all():
        raise InputError("'late_mwh' must hold finite numbers of 0 or more.")
    return DeviceState(
        fields.get("label", str),
        _count(fields, "bus"),
        fields.get("name", str),
        fields.get("session", str),
        optional("injection_mw"),
        optional("energy_mwh"),
        optional("owed_mwh"),
        tuple(late.tolist()),
    )
