"""A fingerprint of the numbers that a bid is computed from."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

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


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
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
    return (np.ldexp(np.rint(np.ldexp(values, -step)), step) + 0.0).astype("<f8")
