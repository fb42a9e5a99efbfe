"""Reading and writing versioned JSON documents. Nothing in a file is ever run."""

import datetime
import json
import os
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike, write_text

# Ten times a day's private bid for a feeder with 160 devices.
MAX_FILE_BYTES = 256 * 2**20
# More than a year of quarter-hours, and a hundred vertices in each period of such a year.
MAX_PERIODS = 50_000
MAX_WEIGHTS = 5_000_000
FORMAT_PREFIX = "vpp-pypsa "
_OTHER_FILES = {
    b"\x80": "a pickle, which could run code",
    b"PK": "a spreadsheet or zip archive",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"CDF": "a netCDF file",
    b"\x1f\x8b": "compressed with gzip",
}
_OFFSET = re.compile(r"([+-])([01]\d|2[0-3]):([0-5]\d)")


class PastLimitError(InputError):
    """The content may be sound, but it is larger than a stated limit."""


class Fields:
    """A JSON object whose members are taken out by name and type."""

    def __init__(self, value: Any, name: str) -> None:
        if not isinstance(value, dict):
            raise InputError(f"{name} must be an object, not {value!r:.40}.")
        self.members: dict[str, Any] = value
        self._name = name

    def get(self, key: str, kind: Any) -> Any:
        """A member of this type. One that may be None may also be left out."""
        value = self.members.get(key)
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            found = f"is {value!r:.40}" if key in self.members else "is missing"
            raise InputError(f"'{key}' in {self._name} {found}.")
        return value

    def part(self, key: str) -> "Fields":
        """A member that is an object."""
        return Fields(self.get(key, dict), f"'{key}'")

    def number(self, key: str) -> float:
        """A member that is one finite number."""
        value = self._floats(key, self.get(key, int | float))
        if not np.isfinite(value):
            raise InputError(f"'{key}' in {self._name} is {value}.")
        return float(value)

    def array(self, key: str, dimensions: int = 1) -> Floats:
        """A member that is a list of numbers, or a list of such lists."""
        values = self._floats(key, self.get(key, list))
        if values.ndim != dimensions:
            raise InputError(f"'{key}' in {self._name} must have {dimensions} dimension(s).")
        return values

    def counts(self, key: str) -> Ints:
        """A member that is a list of positions."""
        values = self.array(key)
        if not ((values >= 0) & (values <= MAX_WEIGHTS)).all() or (values % 1).any():
            raise InputError(f"'{key}' must hold whole numbers from 0 to {MAX_WEIGHTS}.")
        return values.astype(np.int64)

    def texts(self, key: str) -> tuple[str, ...]:
        """A member that is a list of strings."""
        values = self.get(key, list)
        if not all(isinstance(value, str) for value in values):
            raise InputError(f"'{key}' in {self._name} must hold only text.")
        return tuple(values)

    def _floats(self, key: str, value: Any) -> Floats:
        try:
            return np.array(value, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"'{key}' in {self._name} must hold only numbers, in rows of equal length."
            ) from None


@contextmanager
def damage_in(source: str) -> Iterator[None]:
    """Name the source in any refusal of its content."""
    try:
        yield
    except PastLimitError as error:
        raise PastLimitError(f"{source} is too large. {error} Bid less at a time.") from None
    except InputError as error:
        raise InputError(f"{source} is damaged. {error} Copy or save it again.") from None


def listed(values: Floats) -> list[Any]:
    """An array in JSON types. JSON has no infinity or NaN, so those are written as text."""
    values = np.asarray(values, dtype=float)
    if np.isfinite(values).all():
        return values.tolist()
    return np.where(np.isfinite(values), values.astype(object), values.astype(str)).tolist()


def dumps(kind: str, version: int, members: dict[str, Any]) -> str:
    """A document with one line for each member, so that its head can be read by eye."""
    members = {"format": FORMAT_PREFIX + kind, "version": version} | members
    lines = (
        f'"{key}":{json.dumps(value, separators=(",", ":"))}' for key, value in members.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write(path: PathLike, text: str) -> None:
    """Write a document, unless it could not be read again."""
    if len(text) > MAX_FILE_BYTES:
        raise InputError(
            f"{path} would take {len(text) >> 20} MiB, and the limit is {MAX_FILE_BYTES >> 20} "
            "MiB. Bid fewer periods at a time."
        )
    write_text(_path(path), text)


def read(path: PathLike) -> bytes:
    """A file's bytes, if it is a file within the size limit."""
    source = _path(path)
    try:
        if not source.is_file():
            raise InputError(f"There is no file {source}. Check the name and the folder.")
        if (size := source.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(
                f"{source} has {size >> 20} MiB, and the limit is {MAX_FILE_BYTES >> 20} MiB. "
                "Check that it is the right file."
            )
        return source.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}.") from error


def loads(content: bytes | str, kind: str, newest: int, source: str) -> Fields:
    """The members of a document of this kind, in a version up to `newest`."""
    mend = f"Give a file written by {kind}.save."
    if not content.strip():
        raise InputError(f"{source} is empty. {mend}")
    for magic, what in _OTHER_FILES.items():
        if isinstance(content, bytes) and content.startswith(magic):
            raise InputError(f"{source} is not a {kind}: it is {what}. {mend}")
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        text = error.doc.strip()
        if not text.startswith("{"):
            raise InputError(f"{source} is not a {kind}: it is not JSON. {mend}") from None
        fault = "cut off" if text.count("{") > text.count("}") else "damaged"
        raise InputError(
            f"{source} is {fault}: its JSON breaks at line {error.lineno}, column {error.colno}. "
            "Copy or save it again."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not a {kind}, or is damaged: {error}. {mend}") from None
    found = document.get("format") if isinstance(document, dict) else None
    if found != FORMAT_PREFIX + kind:
        for other in ("bid", "schedule"):
            if found == FORMAT_PREFIX + other:
                raise InputError(f"{source} holds a {other}, not a {kind}. Use load_{other}.")
        is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
        what = "a pandapower net, for read_feeder" if is_net else "JSON of another kind"
        raise InputError(f"{source} is not a {kind}: it is {what}. {mend}")
    check_version(document.get("version"), newest, source)
    return Fields(document, "the file")


def check_version(version: Any, newest: int, source: str) -> None:
    """Refuse a format version that this release cannot read."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"{source} is damaged: its format version is {version!r:.40}.")
    if version > newest:
        raise InputError(
            f"{source} has format version {version!r:.40}, which is newer than this release of "
            f"vpp-pypsa reads (up to {newest}). Upgrade vpp-pypsa."
        )


def snapshots_to_json(snapshots: pd.Index) -> dict[str, Any]:
    """Timestamps as ISO text with their zone, and other labels as they are."""
    name = snapshots.name if isinstance(snapshots.name, str) else None
    if not isinstance(snapshots, pd.DatetimeIndex):
        labels = [x if isinstance(x, int | float) else str(x) for x in snapshots.tolist()]
        return {"name": name, "labels": labels}
    return {
        "name": name,
        "timezone": _zone_name(snapshots),
        "unit": snapshots.unit,
        "has_freq": snapshots.freq is not None,
        "times": [time.isoformat() for time in snapshots],
    }


def snapshots_from_json(fields: Fields) -> pd.Index:
    """The reverse of `snapshots_to_json`."""
    name = fields.get("name", str | None)
    timed = "labels" not in fields.members
    labels = fields.texts("times") if timed else fields.get("labels", list)
    if not 0 < len(labels) <= MAX_PERIODS:
        kind = PastLimitError if labels else InputError
        raise kind(f"It has {len(labels)} snapshots, and may have 1 to {MAX_PERIODS}.")
    if timed:
        return _times(fields, labels).rename(name)
    if not all(isinstance(label, int | float | str) for label in labels):
        raise InputError("'labels' in 'snapshots' must hold numbers or text.")
    counted = all(type(label) is int and label == at for at, label in enumerate(labels))
    return pd.Index(range(len(labels)) if counted else labels, name=name)


def _path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"The path is {path!r:.60}. Give a file name.")
    return Path(path).expanduser() if str(path).startswith("~/") else Path(path)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError("an object has the same key twice")
    return members


def _zone_name(times: pd.DatetimeIndex) -> str | None:
    """The IANA name, else the fixed offset, else UTC: the instants are kept in any case."""
    if times.tz is None:
        return None
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    offsets = {time.isoformat()[-6:] for time in times}
    if name or len(offsets) > 1 or offsets == {"+00:00"}:
        return name or "UTC"
    return offsets.pop()


def _zone(name: str) -> Any:
    if offset := _OFFSET.fullmatch(name):
        ahead = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        return datetime.timezone(ahead if offset[1] == "+" else -ahead)
    # pandas opens any file named after "dateutil/"; zoneinfo keeps to the time zone database.
    return zoneinfo.ZoneInfo(name).key


def _times(fields: Fields, texts: tuple[str, ...]) -> pd.DatetimeIndex:
    zone, unit = fields.get("timezone", str | None), fields.get("unit", str)
    try:
        stamps = [pd.Timestamp(datetime.datetime.fromisoformat(text)) for text in texts]
        if any((s.tz is None) != (zone is None) for s in stamps):
            raise ValueError("they need an offset if there is a zone, and none otherwise")
        times = pd.DatetimeIndex([s if zone is None else s.tz_convert("UTC") for s in stamps])
        times = (times if zone is None else times.tz_convert(_zone(zone))).as_unit(unit)
        if fields.get("has_freq", bool) and len(times) > 1:
            even = pd.date_range(times[0], periods=len(times), freq=times[1] - times[0], unit=unit)
            return even if even.equals(times) else times
    except (ValueError, KeyError, OSError, OverflowError, ArithmeticError, TypeError) as error:
        raise InputError(f"The times in 'snapshots' cannot be read: {error!s:.120}.") from None
    return times
