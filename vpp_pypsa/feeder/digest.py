"""A fingerprint of the numbers that a bid is computed from.

A stored bid holds its feeder's digest, so the digest of the same inputs must never change. Each
feeder therefore gets the lowest version that describes it. Version 1 covers `COVERED`, and is 64
hex digits. Version 2 is "2:" and 64 hex digits, and also covers each field of `ADDED` that the
feeder uses, by name. To add a field, list it in `ADDED` or `LEFT_OUT`, and change nothing else.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.feeder.taps import no_taps

# By class, in the order in which they are hashed.
COVERED = {
    "Feeder": "ext_grid snapshots hours grid vm_pcc demand devices sources pcc_min pcc_max budget "
    "tolerance_mw tolerance_mvar",
    "Grid": "tree impedance admittance shunt_mw voltage_base vm_min vm_max labels branch_labels "
    "node_of_bus ratings",
    "Tree": "parent",
    "Ratings": "labels node series shunt",
    "Devices": "labels node factor q_factor p_min p_max q_min q_max ramp_up ramp_down is_store "
    "energy_start energy_min energy_max efficiency_store efficiency_dispatch cost_quadratic "
    "cost_slope cost_intercept",
    "Sources": "labels node factor device p_mw q_mvar low_mw high_mw",
    # Parts of added fields.
    "Taps": "labels changer node sensed level band aim discrete ends start neutral step power "
    "rating rating_changer rating_power resting planned held",
    "Limits": "vm_min vm_max loading pcc_min pcc_max",
}
# Of these, version 1 covers the first period's row. The other rows count as added.
FIRST_ROW = {"Devices": ("energy_min", "energy_max", "efficiency_store")}
# Each field's value in a feeder that does not use it, from the object that has the field.
ADDED: dict[str, dict[str, Callable[[Any], Any]]] = {
    "Feeder": {
        "vm_pcc_range": lambda feeder: None,
        "taps": lambda feeder: no_taps(),
        "eased": lambda feeder: None,
    },
    "Devices": {
        "s_max": lambda devices: np.inf,
        "p_before": lambda devices: np.nan,
        "energy_end": lambda devices: devices.energy_start,
        "energy_min": lambda devices: devices.energy_min[0],
        "energy_max": lambda devices: devices.energy_max[0],
        "outflow": lambda devices: 0.0,
        "retention": lambda devices: 1.0,
        "efficiency_store": lambda devices: devices.efficiency_store[0],
    },
}
# Whatever counts in these is in a covered field too.
LEFT_OUT = {"Feeder": "net profiles notes", "Devices": "hours", "Grid": "regulated"}

# A file keeps about 15 digits, so numbers are rounded before they are hashed. The steps are powers
# of two, which keeps the short decimals that people type away from the ties.
SIGNIFICANT_BITS = 26
SMALLEST_EXPONENT = -32


def digest(*values: Any) -> str:
    """The SHA-256 of arrays, indexes, plain values and dataclasses of these."""
    found = hashlib.sha256()
    for part in _parts(values):
        found.update(len(part).to_bytes(8, "little") + part)
    return found.hexdigest()


def digest_of(feeder: Any) -> str:
    """The feeder's digest, in the lowest version that covers all that it uses."""
    added = list(_in_use(feeder))
    return "2:" + digest(feeder, added) if added else digest(*_covered(feeder))


def _covered(owner: Any) -> list[Any]:
    kind = type(owner).__name__
    values = {name: getattr(owner, name) for name in COVERED[kind].split()}
    values |= {name: values[name][0] for name in FIRST_ROW.get(kind, ())}
    return list(values.values())


def _in_use(owner: Any) -> Iterator[tuple[str, Any]]:
    """The name and value of each added field that is used, here and in the parts."""
    kind = type(owner).__name__
    for name, unused in sorted(ADDED.get(kind, {}).items()):
        if _differs(getattr(owner, name), unused(owner)):
            yield f"{kind}.{name}", getattr(owner, name)
    for part in filter(dataclasses.is_dataclass, _covered(owner)):
        yield from _in_use(part)


def _differs(value: Any, unused: Any) -> bool:
    if isinstance(value, np.ndarray) and unused is not None:
        unused = np.broadcast_to(unused, value.shape).astype(value.dtype)
    return list(_parts(value)) != list(_parts(unused))


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        yield from _parts(_covered(value))
    elif isinstance(value, pd.DatetimeIndex):
        yield repr([time.isoformat() for time in value]).encode()
    elif isinstance(value, pd.Index):
        yield repr([str(label) for label in value]).encode()
    elif isinstance(value, dict):
        yield repr(sorted(value.items())).encode()
    elif isinstance(value, list | tuple):
        yield b"%d" % len(value)
        for item in value:
            yield from _parts(item)
    elif value is None or isinstance(value, str):
        yield repr(value).encode()
    else:
        array = np.asarray(value)
        yield repr(array.shape).encode()
        for part in (array.real, array.imag) if array.dtype.kind == "c" else (array,):
            yield (_rounded(part) if part.dtype.kind == "f" else part.astype("<i8")).tobytes()


def _rounded(values: Any) -> Any:
    step = np.maximum(np.frexp(values)[1] - SIGNIFICANT_BITS, SMALLEST_EXPONENT)
    rounded = np.ldexp(np.rint(np.ldexp(values, -step)), step) + 0.0
    return np.where(np.isnan(rounded), np.nan, rounded).astype("<f8")  # a NaN has a sign, too
