"""Profiles as they were given: sorted into times, names and cells, but not yet read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, is_time, shown
from vpp_pypsa.read.keys import fold
from vpp_pypsa.read.limits import check_size

_KEY = re.compile(r"[a-z_]\w*\s*\..+\.\s*[a-z_][\w ]*([\[(].{0,9}[\])])?(\.\d+)?", re.IGNORECASE)
_LONGEST_KEY = 500
_TIME_NAME = re.compile(
    r"(?:utc|local)?[ _]?(?:date|datum|time|zeit|uhrzeit|snapshot|period|step|interval|index|hour"
    r"|stunde|heure|hora|minute|epoch|unix|unnamed: \d+)(?:[ _]?(?:time|stamp|stempel|punkt|step"
    r"|utc|local|start|ending|of day|s))*(?: ?[\[(].*[\])])?|t|h|hr|ts|row|nr\.?|no\.?|id|#|"
)
_REMARK_NAME = re.compile(r"(?:comment|note|remark)s?|kommentar|bemerkung|weekday|wochentag")


@dataclass(frozen=True, eq=False)
class Table:
    """One row a period."""

    source: str  # such as "day.csv", for messages
    times: list[pd.Index]  # the named columns that say when each row is; none if nothing does
    names: list[Any]  # of the other columns
    cells: NDArray[Any]  # (rows, names)
    lines: Sequence[int] | None  # each row's place in its file
    delimiter: str | None
    notes: tuple[str, ...]

    def place(self, row: int) -> str:
        """Where a row is, in words."""
        if self.lines is None:
            return f"position {row} of {self.source}"
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]} of {self.source}"


def is_key(name: object) -> bool:
    """Whether a column's name has the form of a key, whatever the net."""
    if isinstance(name, str):
        return len(name) < _LONGEST_KEY and _KEY.fullmatch(name.strip()) is not None
    return isinstance(name, tuple) and len(name) == 3


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    """A DataFrame, with its times in the index or in columns."""
    check_size(len(frame), "periods", source)
    check_size(frame.size, "values", source)
    filled = frame.notna().to_numpy().any(axis=1)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    plain = all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in set(frame.dtypes))
    cells = frame.to_numpy(dtype=float if plain else object)
    table = from_cells(source, list(frame.columns), cells, index=levels)
    # A file's empty rows, as pandas reads them, have no time either. With one they are a gap.
    kept = filled | table.times[-1].notna()
    return table if kept.all() else from_frame(frame[kept], source)


def from_cells(
    source: str,
    names: list[Any],
    cells: NDArray[Any],
    *,
    index: Sequence[pd.Index] = (),
    lines: Sequence[int] | None = None,
    delimiter: str | None = None,
    notes: Sequence[str] = (),
) -> Table:
    """Tell the columns of times from those of values."""
    times, kept, notes = list(index), [], list(notes)
    for column, name in enumerate(names):
        if is_key(name):
            kept.append(column)
            continue
        label = "" if is_blank(name) else fold(name)[:_LONGEST_KEY]
        unnamed = not label or label.startswith("unnamed: ")
        filled = [cell for cell in cells[:, column] if not is_blank(cell)]
        if unnamed and not filled:
            continue
        if _REMARK_NAME.fullmatch(label):
            notes.append(f"The column {shown(name)} of {source} is left out.")
        elif (filled and is_time(filled[0])) or (
            _TIME_NAME.fullmatch(label) and not (unnamed and kept)
        ):
            times.append(pd.Index(cells[:, column], dtype=object, name=label, tupleize_cols=False))
        elif unnamed:
            raise InputError(
                f"Column {column + 1} of {source} holds {shown(filled[0])} but has no name. "
                "Name it, or delete it."
            )
        else:
            kept.append(column)
    names = [names[column] for column in kept]
    return Table(source, times, names, cells[:, kept], lines, delimiter, tuple(notes))
