"""Results as text: numbers for people, and CSV files for spreadsheets."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.files import PathLike, replacing
from vpp_pypsa.read.words import listing

# A spreadsheet runs a cell that starts with one of these. One that splits at semicolons or tabs
# takes no notice of the quotes in a comma-separated file, so a cell may start after those too.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_DEVICE_NAME = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Windows keeps these
CURRENCY = "EUR"  # as in the names of pandapower's cost columns; only ever a label
RUNS_SHOWN = 4
LONGEST_STEM = 50  # characters; at four bytes each, still within every file system's 255


class Table(NamedTuple):
    """Cells of text. The first column names the rows."""

    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in lines
        )


def schedule_rows(schedules: Mapping[str, Schedule], prices: Any) -> pd.DataFrame:
    """P, Q and the nodal price by site and snapshot. `prices[site]` is in the same order."""
    frames = {
        name: one.to_frame().assign(price=prices[name].to_numpy())
        for name, one in schedules.items()
    }
    return pd.concat(frames, names=["site", "snapshot"])


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write the columns. Text that a spreadsheet would run gets an apostrophe in front."""
    safe = frame.rename(columns=_as_text)
    for column in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[column] = safe[column].astype(object).map(_as_text)
    with replacing(path) as scratch:
        # Without the byte-order mark, Excel garbles every name that is not ASCII.
        safe.to_csv(scratch, index=False, encoding="utf-8-sig")


def _as_text(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name a file name that stays in its folder, and is its own on any system."""
    stems: dict[str, str] = {}
    taken: set[str] = set()
    for name in names:
        plain = re.sub(r"[^\w-]+", "_", unicodedata.normalize("NFC", name))
        stem = plain = plain.strip("_-")[:LONGEST_STEM] or "site"
        count = 1
        while stem.casefold() in taken or _DEVICE_NAME.fullmatch(stem):
            count += 1
            stem = f"{plain}-{count}"
        stems[name] = stem
        taken.add(stem.casefold())
    return stems


def fixed(value: float, decimals: int) -> str:
    """A number with this many decimals and no minus on zero, or "n/a"."""
    return f"{value:z,.{decimals}f}" if math.isfinite(value) else "n/a"


def figure(value: float, digits: int = 3) -> str:
    """A number with at least this many digits, for kilowatts as for gigawatts."""
    if not math.isfinite(value) or round(value, 6) == 0:
        return fixed(value, 0)
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])  # after rounding: 9.999 is 10.0
    return fixed(value, min(6, max(0, digits - 1 - exponent)))


def percent(share: float) -> str:
    """A share in per cent, without the sign for that."""
    return figure(100 * share, 2)


def stretches(snapshots: pd.Index, chosen: Iterable[Any]) -> str:
    """Some of the snapshots, with each unbroken run as its first and last: "06:00 to 09:00"."""
    labels, places = moments(snapshots), np.flatnonzero(snapshots.isin(list(chosen)))
    if len(places) == len(snapshots) > 1:
        return "all"
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    texts = [" to ".join(dict.fromkeys([labels[run[0]], labels[run[-1]]])) for run in runs]
    return listing(texts, RUNS_SHOWN)


def moments(snapshots: pd.Index) -> list[str]:
    """Each snapshot as briefly as keeps it apart from the others."""
    if isinstance(snapshots, pd.DatetimeIndex):
        for layout in ("%H:%M", "%H:%M %Z", "%d %b %H:%M", "%d %b %H:%M %Z"):
            labels = snapshots.strftime(layout)
            if labels.is_unique:
                return list(labels)
    prefix = "period " if pd.api.types.is_numeric_dtype(snapshots) else ""
    return [f"{prefix}{snapshot}" for snapshot in snapshots]
