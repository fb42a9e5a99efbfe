"""Profiles as they were given: sorted into times, names and cells, but not yet read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, is_time, shown
from vpp_pypsa.read.files.numbers import Spelling
from vpp_pypsa.read.keys import fold
from vpp_pypsa.read.limits import check_size

_KEY = re.compile(r"[a-z_]\w*\s*\..+\.\s*[a-z_][\w ]*([\[(].{0,9}[\])])?(\.\d+)?", re.IGNORECASE)
_LONGEST_KEY = 500
_TIME_NAME = re.compile(
    r"(?:utc|local)?[ _]?(?:date|datum|time|zeit|uhrzeit|snapshot|period|step|interval|index|hour"
    r"|stunde|heure|hora|minute|epoch|unix|unnamed: \d+)(?:[ _]?(?:time|stamp|stempel|punkt|step"
    r"|utc|local|start|ending|of day|s))*(?: ?[\[(].*[\])])?|(?:datum |date )?(?:from|to|von|bis)"
    r"|(?:start|end)(?:[ _]?(?:date|time))?|t|h|hr|ts|row|nr\.?|no\.?|id|#|"
)
_REMARK_NAME = re.compile(r"(?:comment|note|remark)s?|kommentar|bemerkung|weekday|wochentag")
# The columns of a long table, which has a row for each time and element.
ELEMENT_NAME = re.compile(r"key|element(?:[ _](?:index|id|name))?|component|asset|name")
TABLE_NAME = re.compile(r"table|(?:element[ _])?type|et")
COLUMN_NAME = re.compile(r"column|variable|attribute|quantity")
UNIT_NAME = re.compile(r"units?|(?:mass|mess|mengen)?einheit|uom")
_ELEMENT = re.compile(r"(?:load|sgen|gen|storage|ext_grid)[. ].+")


@dataclass(frozen=True, eq=False)
class Table:
    """One row a period."""

    source: str  # such as "day.csv", for messages
    times: list[pd.Index]  # the named columns that say when each row is; none if nothing does
    names: list[Any]  # of the other columns
    cells: NDArray[Any]  # (rows, names)
    lines: Sequence[int] | None = None  # each row's place in its file
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # the file's titles, comments and footers
    units: dict[Any, Any] = field(default_factory=dict)  # by name, from a row or column of units
    spelling: Spelling = field(default_factory=Spelling)  # of the whole file's numbers
    key: str = ""  # of a table that is one key's part of a long one

    @property
    def title(self) -> str:
        """What to call it beside other tables."""
        return f"{self.key} of {self.source}" if self.key else self.source

    def take(self, rows: NDArray[Any], columns: list[int]) -> "Table":
        """Some rows and columns."""
        return replace(
            self,
            times=[times[rows] for times in self.times],
            names=[self.names[column] for column in columns],
            cells=self.cells[rows[:, None], columns],
            lines=None if self.lines is None else [self.lines[row] for row in rows.tolist()],
        )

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


def is_long(names: Sequence[Any], first_row: Sequence[Any]) -> bool:
    """Whether a table has a row for each time and element, by its header and its first row."""
    if any(map(is_key, names)):
        return False
    if any(is_key(cell) or _ELEMENT.fullmatch(fold(cell)[:_LONGEST_KEY]) for cell in first_row):
        return True
    return any(ELEMENT_NAME.fullmatch(fold(name)) for name in names)


def from_frame(frame: pd.DataFrame, source: str, counted_as: str = "periods") -> Table:
    """A DataFrame, with its times in the index or in columns."""
    check_size(len(frame), counted_as, source)
    check_size(frame.size, "values", source)
    filled = frame.notna().to_numpy().any(axis=1)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    plain = all(isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in set(frame.dtypes))
    cells = frame.to_numpy(dtype=float if plain else object)
    table = from_cells(source, list(frame.columns), cells, index=levels)
    # A file's empty rows, as pandas reads them, have no time either. With one they are a gap.
    kept = filled | table.times[-1].notna()
    return table if kept.all() else from_frame(frame[kept], source, counted_as)


def from_cells(
    source: str,
    names: list[Any],
    cells: NDArray[Any],
    *,
    index: Sequence[pd.Index] = (),
    units: Sequence[Any] = (),
) -> Table:
    """Tell the columns of times from those of values."""
    times, kept, notes = list(index), [], []
    for column, name in enumerate(names):
        if is_key(name):
            kept.append(column)
            continue
        label = "" if is_blank(name) else fold(name)[:_LONGEST_KEY]
        unnamed = not label or label.startswith("unnamed: ")
        first = next((cell for cell in cells[:, column] if not is_blank(cell)), None)
        if unnamed and first is None:
            continue
        if _REMARK_NAME.fullmatch(label):
            notes.append(f"The column {shown(name)} of {source} is left out.")
        elif is_time(first) or (_TIME_NAME.fullmatch(label) and not (unnamed and kept)):
            times.append(pd.Index(cells[:, column], dtype=object, name=label, tupleize_cols=False))
        elif unnamed:
            raise InputError(
                f"Column {column + 1} of {source} holds {shown(first)} but has no name. "
                "Name it, or delete it."
            )
        else:
            kept.append(column)
    stated = {column: unit for column, unit in enumerate(units) if not is_blank(unit)}
    return Table(
        source,
        times,
        [names[column] for column in kept],
        cells[:, kept],
        notes=tuple(notes),
        remarks=tuple(
            f"{names[c]}: {stated[c]}" for c in sorted(stated.keys() - kept) if c < len(names)
        ),
        units={names[column]: stated[column] for column in kept if column in stated},
    )
