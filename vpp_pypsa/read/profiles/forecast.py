"""Forecasts in any of their forms, as one evenly spaced table of numbers.

`sources` and `sheets` turn each form into a `Table`; `stamps` and `timeline` read its times, and
`numbers` its cells.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.numbers import read_numbers, without_unit
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.keys import KEY_FORM, Keys
from vpp_pypsa.read.profiles import sources
from vpp_pypsa.read.profiles.simbench import with_simbench_times
from vpp_pypsa.read.profiles.timeline import HOUR, Clock, Timeline, read_timeline, spoken

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_RENAMED_TWIN = re.compile(r"(.*[a-z])\.\d+")  # pandas reads a second `x` as `x.1`


@dataclass(frozen=True, eq=False)
class Profiles:
    """The forecast, checked."""

    frame: pd.DataFrame  # floats by snapshot; columns such as "load.3.p_mw", always by index
    hours: float  # the length of one period
    notes: tuple[str, ...]  # what was assumed or left out, in sentences
    controllers: tuple[int, ...]  # the net's ConstControls that were taken or replaced
    dayfirst: bool | None = None  # as the caller gave it, for files that go with this one


def read_profiles(
    net: pandapowerNet,
    profiles: Any,
    *,
    timezone: Any = None,
    period: Any = None,
    dayfirst: bool | None = None,
    snapshots: Any = None,
) -> Profiles:
    """Read a DataFrame, a CSV or Excel file, a dict or, given None, the net's ConstControls."""
    clock = Clock.read(timezone, period, dayfirst)
    controls = sources.const_controls(net)
    driven = {i: c for i, c in controls.items() if getattr(c, "data_source", None) is not None}
    notes = []
    if profiles is not None:
        found = _read(net, profiles, "the profiles", clock)
        if driven:
            notes.append("The given profiles replace the series of all the net's ConstControls.")
    elif driven:
        tables = [sources.controller_table(*item) for item in driven.items()]
        found = _join(tables, Keys(net), clock, [])
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(1), dtype=float)
        found = Profiles(frame, (clock.period or HOUR) / HOUR, (), (), dayfirst)
    return replace(found, notes=(*found.notes, *notes), controllers=tuple(controls))


def read_alike(net: pandapowerNet, given: Any, what: str, like: Profiles) -> Profiles:
    """Read a table that must have the periods of `like`, and give it the same snapshots."""
    wanted = like.frame.index
    clock = Clock(getattr(wanted, "tz", None), (like.hours * HOUR).round("ms"), like.dayfirst)
    found = _read(net, given, what, clock)
    times = found.frame.index
    if isinstance(times, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        _check_same(wanted, "the profiles", times if wanted.tz else times.tz_localize(None), what)
    elif len(times) != len(wanted):
        raise InputError(
            f"There are {len(times)} periods in {what}, but {len(wanted)} in the profiles. "
            "Give both the same rows."
        )
    return replace(found, frame=found.frame.set_axis(wanted))


def read_curves(
    path: PathLike, *, timezone: Any = None, period: Any = None, dayfirst: bool | None = None
) -> pd.DataFrame:
    """Read a CSV or Excel file of any named curves, such as prices."""
    clock = Clock.read(timezone, period, dayfirst)
    tables, notes = sources.as_tables(path, "a table of curves")
    if clock.period is None and not any(table.times for table in tables):
        clock = replace(clock, period=HOUR)  # such curves match by position, whatever the period
    return _join(tables, None, clock, notes).frame


def _read(net: pandapowerNet, given: Any, what: str, clock: Clock) -> Profiles:
    tables, notes = sources.as_tables(given, what)
    if not tables:
        raise InputError(f"There is no series in {what}. Give some, or leave the argument out.")
    if isinstance(given, Mapping) and all(isinstance(v, pd.DataFrame) for v in given.values()):
        tables = with_simbench_times(net, tables, clock.period)
    if isinstance(given, str | os.PathLike) and not any(table.names for table in tables):
        raise InputError(f"{given} has times but no profiles. Name each column {KEY_FORM}.")
    return _join(tables, Keys(net), clock, notes)


def _join(tables: Sequence[Table], keys: Keys | None, clock: Clock, notes: list[str]) -> Profiles:
    """One frame from tables that cover the same periods."""
    typed = [without_unit(name, table.source) for table in tables for name in table.names]
    names = [str(name).strip() for name in typed] if keys is None else _keys(keys, typed, notes)
    blocks: list[Any] = []
    first, done = None, 0
    for table in tables:
        if not len(table.cells):
            raise InputError(f"There are no rows in {table.source}. Give one row a period.")
        if first is None:
            first = timeline = read_timeline(table, clock)
        elif _same_times(table, tables[0]):
            timeline = first
        else:
            timeline = read_timeline(table, clock)
            _check_same(first.labels, tables[0].source, timeline.labels, table.source)
        blocks.append(_values(table, timeline, names[done : done + len(table.names)]))
        done += len(table.names)
        notes += table.notes
    assert first is not None
    frame = pd.DataFrame(np.hstack(blocks), index=first.snapshots, columns=names)
    said = tuple(dict.fromkeys([*notes, *first.notes]))
    return Profiles(frame, first.period / HOUR, said, (), clock.dayfirst)


def _keys(keys: Keys, typed: list[Any], notes: list[str]) -> list[str]:
    given = set(typed)
    twins = (_RENAMED_TWIN.fullmatch(name) for name in typed if isinstance(name, str))
    if twin := next((twin[1] for twin in twins if twin and twin[1] in given), None):
        raise InputError(f"{twin} is given twice. Keep one of the two columns.")
    names = keys.canonical(typed)
    for name, key in zip(names, typed, strict=True):
        if (other := keys.namesake(key)) is not None:
            notes.append(
                f"A number in a key is an index: {name} is not element {other}, which has that "
                "number as its name."
            )
            break
    return names


def _values(table: Table, timeline: Timeline, names: list[str]) -> Any:
    def where(period: int) -> str:
        place = table.source if table.lines is None else table.place(timeline.rows[period])
        return f"{spoken(timeline.labels[period])} ({place})"

    # An element that was given by name is shown both ways.
    labels = [
        name if name == str(typed).strip() else f"{str(typed).strip()} = {name}"
        for name, typed in zip(names, table.names, strict=True)
    ]
    return read_numbers(table.cells[timeline.rows], labels, where, table.delimiter)


def _same_times(table: Table, other: Table) -> bool:
    return (len(table.times), len(table.cells)) == (len(other.times), len(other.cells)) and all(
        map(pd.Index.equals, table.times, other.times)
    )


def _check_same(times: pd.Index, source: str, others: pd.Index, other_source: str) -> None:
    for ours, name, theirs, other in (
        (times, source, others, other_source),
        (others, other_source, times, source),
    ):
        present = set(theirs)
        missing = next((time for time in ours if time not in present), None)
        if missing is not None:
            raise InputError(
                f"{spoken(missing)} is in {name} but missing in {other}. Give both the same "
                "periods: a gap is never filled for you."
            )
