"""Forecasts in any of their forms, as one evenly spaced table of numbers.

`sources` and `sheets` turn each form into a `Table`; `stamps` and `timeline` read its times, and
`values` its cells. `resample` puts them on the snapshots that were asked for.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.files.units import Unit, split_key, unit_of_key
from vpp_pypsa.read.keys import Keys
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.profiles import resample, sources
from vpp_pypsa.read.profiles.shapes import EVERY, expand_shapes, shape_key
from vpp_pypsa.read.profiles.simbench import with_simbench_times
from vpp_pypsa.read.profiles.timeline import HOUR, Clock, Timeline, read_timeline, spoken
from vpp_pypsa.read.profiles.values import read_values, stated_units
from vpp_pypsa.read.words import listing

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
    clock: Clock  # as the caller gave it, for files that go with this one
    wanted: Timeline | None = None  # the snapshots that the profiles were cut to
    given: tuple[str, ...] = ()  # the keys as they were given, with shapes not yet expanded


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
    clock, wanted = _clock(timezone, period, dayfirst, snapshots)
    controls = sources.const_controls(net)
    driven = {i: c for i, c in controls.items() if getattr(c, "data_source", None) is not None}
    notes = []
    if profiles is not None:
        found = _read(net, profiles, "the profiles", clock, wanted)
        found = replace(found, frame=expand_shapes(net, found.frame))
        if driven:
            notes.append("The given profiles replace the series of all the net's ConstControls.")
    elif driven:
        tables = [sources.controller_table(*item, clock) for item in driven.items()]
        found = _join(tables, Keys(net), clock, wanted, [])
    elif wanted is not None:
        frame = pd.DataFrame(index=wanted.snapshots, dtype=float)
        found = Profiles(frame, wanted.period / HOUR, wanted.notes, (), clock, wanted)
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(1), dtype=float)
        found = Profiles(frame, (clock.period or HOUR) / HOUR, (), (), clock)
    return replace(found, notes=(*found.notes, *notes), controllers=tuple(controls))


def read_alike(
    net: pandapowerNet, given: Any, what: str, like: Profiles, shaped: Collection[str] | None = None
) -> Profiles:
    """Read a table that must have the periods of `like`, and give it the same snapshots.

    `shaped` are the keys that a shape for a whole table may give.
    """
    wanted = like.frame.index
    if like.wanted is None:
        period = (like.hours * HOUR).round("ms")
        clock = Clock(getattr(wanted, "tz", None), period, like.clock.dayfirst)
    else:
        clock = like.clock
    found = _read(net, given, what, clock, like.wanted)
    times = found.frame.index
    if isinstance(times, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        _check_same(wanted, "the profiles", times if wanted.tz else times.tz_localize(None), what)
    elif len(times) != len(wanted):
        raise InputError(
            f"There are {len(times)} periods in {what}, but {len(wanted)} in the profiles. "
            "Give both the same rows."
        )
    if shaped is not None:
        # What the forecast keeps out of a shape stays out of it here.
        tables = tuple(key.partition(EVERY)[0] for key in like.given if EVERY in key)
        own = {key.replace(".p_pu", ".p_mw") for key in like.given if key.startswith(tables)}
        shaped = set(shaped) - own
    return replace(found, frame=expand_shapes(net, found.frame, shaped).set_axis(wanted))


def read_curves(
    path: PathLike,
    *,
    timezone: Any = None,
    period: Any = None,
    dayfirst: bool | None = None,
    snapshots: Any = None,
) -> pd.DataFrame:
    """Read a CSV or Excel file of any named curves, such as prices."""
    clock, wanted = _clock(timezone, period, dayfirst, snapshots)
    tables, notes = sources.as_tables(path, "a table of curves", clock, None)
    if clock.period is None and not any(table.times for table in tables):
        clock = replace(clock, period=HOUR)  # such curves match by position, whatever the period
    return _join(tables, None, clock, wanted, notes).frame


def read_history(given: Any, what: str, clock: Clock) -> list[tuple[pd.DataFrame, pd.Timedelta]]:
    """The frames in any form of profiles, with the length of their periods. Gaps are NaN."""
    tables, _ = sources.as_tables(given, what, clock, None)
    clock = replace(clock, export=True)
    found = []
    for table, timeline in zip(tables, _timelines(tables, clock), strict=True):
        names = [str(split_key(name)[0]).strip() for name in table.names]
        values = read_values(table, timeline, names, _units(table, names, []), gaps=clock.gaps)
        found.append((pd.DataFrame(values, timeline.labels.rename(None), names), timeline.period))
    if not found:
        raise InputError(f"There is no series in {what}. Give one for each source.")
    return found


def _clock(
    timezone: Any, period: Any, dayfirst: Any, snapshots: Any
) -> tuple[Clock, Timeline | None]:
    clock = Clock.read(timezone, period, dayfirst)
    if snapshots is None:
        return clock, None
    wanted = resample.read_snapshots(snapshots, clock)
    zone = clock.timezone or getattr(wanted.snapshots, "tz", None)
    return replace(clock, timezone=zone, gaps=True), wanted


def _read(
    net: pandapowerNet, given: Any, what: str, clock: Clock, wanted: Timeline | None
) -> Profiles:
    keys = Keys(net)
    tables, notes = sources.as_tables(given, what, clock, keys)
    if not tables:
        raise InputError(f"There is no series in {what}. Give some, or leave the argument out.")
    if isinstance(given, Mapping) and all(isinstance(v, pd.DataFrame) for v in given.values()):
        tables = with_simbench_times(net, tables, clock.period)
    return _join(tables, keys, clock, wanted, notes)


def _join(
    tables: Sequence[Table],
    keys: Keys | None,
    clock: Clock,
    wanted: Timeline | None,
    notes: list[str],
) -> Profiles:
    """One frame from tables that cover the same periods, or that cover those `wanted`."""
    typed = [split_key(name)[0] for table in tables for name in table.names]
    names = [str(name).strip() for name in typed] if keys is None else _keys(keys, typed, notes)
    if wanted is None:
        timelines = _timelines(tables, clock)
        result = timelines[0]
    else:
        check_size(len(wanted.snapshots) * len(names), "values", "the profiles on the snapshots")
        timelines = _timelines(tables, replace(clock, period=clock.period or wanted.period))
        result = resample.in_zone_of(
            wanted, [(t.title, x) for t, x in zip(tables, timelines, strict=True)]
        )
        zone = getattr(result.snapshots, "tz", None)
        if zone is not None and clock.timezone is None:
            return _join(tables, keys, replace(clock, timezone=zone), result, notes)
    blocks: list[Floats] = []
    done, alike = 0, defaultdict[str, dict[str, None]](dict)
    for table, timeline in zip(tables, timelines, strict=True):
        if wanted is None and timeline is not result:
            _check_same(result.labels, tables[0].title, timeline.labels, table.title)
        own = names[done : done + len(table.names)]
        found = [*table.notes, *timeline.notes]
        blocks.append(_values(table, timeline, own, wanted and result, found))
        done += len(own)
        for note in found:  # one sentence for all the tables that it holds for
            alike[note.replace(f" {table.source} ", "\0", 1)][table.source] = None
    notes += [note.replace("\0", f" {listing(where)} ") for note, where in alike.items()]
    frame = pd.DataFrame(np.hstack(blocks), index=result.snapshots, columns=names)
    said = tuple(dict.fromkeys([*notes, *(wanted.notes if wanted else ())]))
    return Profiles(frame, result.period / HOUR, said, (), clock, wanted and result, tuple(names))


def _timelines(tables: Sequence[Table], clock: Clock) -> list[Timeline]:
    """Each table's timeline, read once for a run of tables with the same times."""
    timelines: list[Timeline] = []
    for place, table in enumerate(tables):
        if not len(table.cells):
            raise InputError(f"There are no rows in {table.source}. Give one row a period.")
        # A row that was left out as empty may hold a value in the next table.
        whole = place and len(timelines[-1].rows) == len(table.cells)
        same = whole and _same_times(table, tables[place - 1])
        timelines.append(timelines[-1] if same else read_timeline(table, clock))
    return timelines


def _keys(keys: Keys, typed: list[Any], notes: list[str]) -> list[str]:
    given = set(typed)
    twins = (_RENAMED_TWIN.fullmatch(name) for name in typed if isinstance(name, str))
    if twin := next((twin[1] for twin in twins if twin and twin[1] in given), None):
        raise InputError(f"{twin} is given twice. Keep one of the two columns.")
    shapes = [shape_key(keys, name) for name in typed]
    plain = [name for name, shape in zip(typed, shapes, strict=True) if shape is None]
    canonical = keys.canonical(plain)
    for name, key in zip(canonical, plain, strict=True):
        if (other := keys.namesake(key)) is not None:
            notes.append(
                f"A number in a key is an index: {name} is not element {other}, which has that "
                "number as its name."
            )
            break
    resolved = iter(canonical)
    names = pd.Index([shape or next(resolved) for shape in shapes])
    if names.has_duplicates:
        raise InputError(f"{names[names.duplicated()][0]} is given twice. Keep one of them.")
    return list(names)


def _units(
    table: Table, keys: list[str], notes: list[str]
) -> list[tuple[Unit | None, Unit | None]]:
    return list(zip(stated_units(table, keys, notes), map(unit_of_key, keys), strict=True))


def _values(
    table: Table, timeline: Timeline, keys: list[str], wanted: Timeline | None, notes: list[str]
) -> Floats:
    # An element that was given by name is shown both ways.
    labels = [
        key if key == str(typed).strip() else f"{str(typed).strip()} = {key}"
        for key, typed in zip(keys, table.names, strict=True)
    ]
    units = _units(table, keys, notes)
    if wanted is None:
        return read_values(table, timeline, labels, units)
    overlap = resample.overlap(table, timeline, wanted, keys, notes)
    return overlap.apply(read_values(table, timeline, labels, units, periods=overlap.periods), keys)


def _same_times(table: Table, other: Table) -> bool:
    alike = (len(table.times), len(table.cells)) == (len(other.times), len(other.cells))
    return (
        alike
        and table.remarks == other.remarks
        and all(
            a.name == b.name and a.equals(b) for a, b in zip(table.times, other.times, strict=True)
        )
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
                "periods, or pass snapshots= to put series of different steps and spans on those."
            )
