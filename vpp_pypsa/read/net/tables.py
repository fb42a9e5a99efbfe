"""Checked access to pandapower's tables, and to the profiles that replace their values."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.names import name_of
from vpp_pypsa.read.words import listing, shown

if TYPE_CHECKING:
    from pandapower import pandapowerNet

UNSET = float("nan")  # as a default: the cell may be empty, and the caller decides what that means
LARGEST = 1e18  # no value in a net is near this, and products of a few such values stay finite


class Forecast:
    """The profiles by table and column."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.snapshots = frame.index
        self.values: Floats = frame.to_numpy(dtype=float)
        found = defaultdict(list)
        for place, key in enumerate(frame.columns):
            table, index, column = key.split(".", 2)
            found[table, column].append((int(index), place))
        # For each table and column: the elements, and their places among the frame's columns.
        self.columns: dict[tuple[str, str], Ints] = {k: np.array(v).T for k, v in found.items()}

    def places(self, rows: Rows, column: str) -> Ints:
        """The place of each row's profile, or -1."""
        if (rows.table, column) not in self.columns:
            return np.full(len(rows), -1)
        elements, places = self.columns[rows.table, column]
        return np.append(places, -1)[pd.Index(elements).get_indexer(rows.index)]

    def keys(self, rows: Rows, column: str) -> list[str]:
        """The keys of those rows that have a profile."""
        given = rows.index[self.places(rows, column) >= 0]
        return [f"{rows.table}.{index}.{column}" for index in given.tolist()]

    def series(self, rows: Rows, column: str, default: float | None = None) -> Floats:
        """Each row's profile, or else its value in the table (periods, rows)."""
        if not len(rows):
            return np.zeros((len(self.snapshots), 0))
        places = self.places(rows, column)
        given = places >= 0
        values = np.empty((len(self.snapshots), len(rows)))
        values[:, given] = self.values[:, places[given]]
        values[:, ~given] = rows[~given].number(column, default)
        return values

    def require(self, rows: Rows, column: str, values: Floats, ok: Bools, mend: str) -> None:
        """Refuse the first of `values` (periods, rows) that is not `ok`."""
        if not ok.all():
            period, row = np.argwhere(~ok)[0]
            value = shown(values[period, row]) + self.when(ok[:, row])
            raise InputError(f"{rows.labels[row]}.{column} is {value}. {mend}")

    def when(self, ok: Bools) -> str:
        """Words for the first period that is not `ok`; none if no period is."""
        return f" at {self.snapshots[int(ok.argmin())]}" if ok.any() else ""

    def limits(self, rows: Rows, quantity: str) -> tuple[Floats, Floats]:
        """The columns `min_<quantity>` and `max_<quantity>`, NaN where they set no limit."""
        low, high = (self.series(rows, f"{end}_{quantity}", UNSET) for end in ("min", "max"))
        crossed = low > high
        if crossed.any():
            period, row = np.argwhere(crossed)[0]
            label = rows.labels[row]
            raise InputError(
                f"{label}.min_{quantity} is {shown(low[period, row])}, above {label}.max_{quantity}"
                f" of {shown(high[period, row])}{self.when(~crossed[:, row])}. Lower the first or "
                "raise the second."
            )
        return np.where(np.isinf(low), np.nan, low), np.where(np.isinf(high), np.nan, high)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of one table."""

    table: str
    frame: pd.DataFrame
    places: Ints  # in `frame`

    @classmethod
    def of(cls, net: pandapowerNet, table: str) -> Rows:
        """All rows by rising index, so that no result depends on the order of a table."""
        frame = net[table]
        return cls(table, frame, np.argsort(frame.index.to_numpy()))

    @classmethod
    def in_service(cls, net: pandapowerNet, table: str) -> Rows:
        rows = cls.of(net, table)
        return rows[rows.flag("in_service")]

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, which: Bools | Ints) -> Rows:
        return replace(self, places=self.places[which])

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    @cached_property
    def index(self) -> Ints:
        return self.frame.index.to_numpy()[self.places].astype(np.int64)

    @cached_property
    def labels(self) -> list[str]:
        """Such as "sgen.3"."""
        return [f"{self.table}.{index}" for index in self.frame.index[self.places].tolist()]

    def cells(self, column: str) -> NDArray[Any]:
        """The values as they are; NaN for a column that the table lacks."""
        if not len(self) or column not in self:
            return np.full(len(self), np.nan)
        return self.frame[column].to_numpy()[self.places]

    def text(self, column: str) -> NDArray[Any]:
        """The values, with "" for an empty cell."""
        cells = self.cells(column).astype(object)
        return np.where(pd.isna(cells), "", cells)

    def number(self, column: str, default: float | None = None) -> Floats:
        """Finite numbers. An empty cell needs a default, and only `UNSET` lets infinity pass."""
        cells = self.cells(column)
        if cells.dtype.kind in "fiub":
            values = cells.astype(float)
        else:
            values = np.array([_number(cell) for cell in cells], dtype=float)
            self.require(column, ~np.isnan(values) | pd.isna(cells), "Give a number.")
        if default is not None:
            values[np.isnan(values)] = default
        if default is not UNSET:
            self.require(column, np.isfinite(values), "Give a finite number.")
            self.require(column, np.abs(values) < LARGEST, f"Give a number below {LARGEST:g}.")
        return values

    def positive(self, column: str, default: float | None = None) -> Floats:
        values = self.number(column, default)
        self.require(column, ~(values <= 0), "Give a number above 0.")
        return values

    def flag(self, column: str, default: bool | None = None) -> Bools:
        """True or False. An empty cell needs a default."""
        cells = self.cells(column)
        if cells.dtype == bool:
            return cells
        cells = np.where(pd.isna(cells), np.array(default, dtype=object), cells.astype(object))
        self.require(column, (cells == 0) | (cells == 1), "Give True or False.")
        return cells.astype(bool)

    def find(self, column: str, others: Rows) -> Ints:
        """The place among `others`, which are by rising index, of the row that each cell names."""
        wanted = self.number(column)
        found = np.searchsorted(others.index, wanted)
        exists = np.append(others.index, np.nan)[found] == wanted
        self.require(column, exists, f"The net has no such {others.table}: give one that exists.")
        return found

    def require(self, column: str, ok: Bools, mend: str) -> None:
        """Refuse the first row that is not `ok`."""
        if not ok.all():
            self[~ok].refuse(column, mend)

    def refuse(self, column: str, mend: str) -> NoReturn:
        """Refuse the first row's value, and say how many more are wrong."""
        more = f" The same goes for {listing(self.labels[1:])}." if len(self) > 1 else ""
        value = shown(self.cells(column)[0])
        name = name_of({self.table: self.frame}, self.labels[0])
        called = f" The name of {self.labels[0]} is {name!r}." if name else ""
        raise InputError(f"{self.labels[0]}.{column} is {value}. {mend}{called}{more}")


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
