"""Arrays in JSON, exact and compact: sparse weights, and large arrays that repeat themselves."""

import base64
import hashlib
import math
import zlib
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.jsonfile import MAX_WEIGHTS, Fields, PastLimitError
from vpp_pypsa.bid.mixing import ACCURACY
from vpp_pypsa.errors import InputError

# 256 MiB once unpacked: twice 600 plans of 1,000 devices over 24 periods.
MAX_PACKED_NUMBERS = 2**25
# Higher levels of zlib take several times as long, and save little more.
ZLIB_LEVEL = 4
_FLOAT = np.dtype("<f8")
_MOST_DIMENSIONS = 32  # NumPy's own limit


def digest(values: Floats) -> str:
    """A digest of the numbers, whatever a JSON tool did to −0.0 and NaN."""
    canonical = np.where(np.isnan(values), np.nan, values + 0.0).astype(_FLOAT, copy=False)
    return hashlib.sha256(canonical.tobytes()).hexdigest()[:32]


def weights_to_json(weights: Floats) -> dict[str, Any]:
    """Only the weights in use, which are few."""
    used = np.flatnonzero(weights)
    return {"count": len(weights), "vertex": used.tolist(), "weight": weights[used].tolist()}


def weights_from_json(stored: Fields) -> Floats:
    """The reverse of `weights_to_json`."""
    count, used, values = stored.number("count"), stored.counts("vertex"), stored.array("weight")
    if not used.max(initial=0) < count <= MAX_WEIGHTS or count % 1:
        raise InputError(f"'count' in 'weights' is {count:g}, which does not fit its vertices.")
    if len(np.unique(used)) != len(used) or len(used) != len(values):
        raise InputError("'weights' must list each vertex once, with one weight.")
    if not ((values >= 0) & (values <= 1 + ACCURACY)).all():
        raise InputError("Each weight must be from 0 to 1.")
    weights = np.zeros(int(count))
    weights[used] = values
    return weights


def arrays_to_json(arrays: dict[str, Floats]) -> dict[str, Any]:
    """Each array's shape, and its bytes through zlib and base64 with their digest."""
    _check_size([np.shape(values) for values in arrays.values()])
    packed = {}
    for name, values in arrays.items():
        raw = np.asarray(values, _FLOAT).tobytes()
        packed[name] = {
            "shape": list(np.shape(values)),
            "digest": hashlib.sha256(raw).hexdigest()[:32],
            "data": base64.b64encode(zlib.compress(raw, ZLIB_LEVEL)).decode(),
        }
    return packed


def arrays_from_json(stored: Fields) -> dict[str, Floats]:
    """The reverse of `arrays_to_json`. Nothing is unpacked beyond its stated shape."""
    parts = {name: stored.part(name) for name in stored.members}
    shapes = {name: _shape(part) for name, part in parts.items()}
    _check_size(list(shapes.values()))
    return {name: _unpacked(name, part, shapes[name]) for name, part in parts.items()}


def _shape(stored: Fields) -> tuple[int, ...]:
    shape = stored.array("shape")
    whole = np.isfinite(shape).all() and (shape >= 0).all() and not (shape % 1).any()
    if not whole or len(shape) > _MOST_DIMENSIONS:
        raise InputError("'shape' must hold a few whole numbers of 0 or more.")
    return tuple(int(length) for length in shape)


def _check_size(shapes: list[tuple[int, ...]]) -> None:
    if (total := sum(map(math.prod, shapes))) > MAX_PACKED_NUMBERS:
        raise PastLimitError(
            f"The bid's private arrays hold {total} numbers, and a file may hold "
            f"{MAX_PACKED_NUMBERS}."
        )


def _unpacked(name: str, stored: Fields, shape: tuple[int, ...]) -> Floats:
    size, text = math.prod(shape) * _FLOAT.itemsize, stored.get("data", str)
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(text, validate=True), size + 1)
        values = np.frombuffer(raw, _FLOAT).reshape(shape)
    except (ValueError, zlib.error):
        raise InputError(f"The array {name!r:.40} cannot be unpacked to its shape.") from None
    if hashlib.sha256(raw).hexdigest()[:32] != stored.get("digest", str):
        raise InputError(f"The array {name!r:.40} does not match its digest.")
    return values.astype(float)
