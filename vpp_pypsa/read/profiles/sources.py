"""Each form in which profiles come, as tables."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import shown
from vpp_pypsa.read.files.numbers import is_number
from vpp_pypsa.read.files.sheets import read_tables
from vpp_pypsa.read.files.table import Table, from_frame, is_long
from vpp_pypsa.read.keys import KEY_FORM, Keys
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.profiles.long import is_long_table, split_long
from vpp_pypsa.read.profiles.series import read_series
from vpp_pypsa.read.profiles.timeline import Clock

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_FORMS = (str, os.PathLike, pd.Series, pd.DataFrame, Mapping)


def as_tables(
    given: Any, what: str, clock: Clock, keys: Keys | None
) -> tuple[list[Table], list[str]]:
    """The tables in a DataFrame, a Series, a file, a dict or a list of these, and notes on them."""
    counted_as = clock.counted_as
    notes: list[str] = []
    if isinstance(given, str | os.PathLike):
        tables, notes = read_tables(given, what, counted_as)
        if keys is not None and not any(table.names for table in tables):
            raise InputError(f"{given} has times but no profiles. Name each column {KEY_FORM}.")
    elif isinstance(given, pd.Series | pd.DataFrame):
        tables = [_frame(given, what, counted_as)]
    elif isinstance(given, Mapping):
        entries = (_entry(key, values, what, clock) for key, values in given.items())
        # SimBench lists tables that have no elements too.
        return [table for table in _within_size(entries, what) if table.names], notes
    elif isinstance(given, list | tuple) and all(isinstance(part, _FORMS) for part in given):
        parts = (as_tables(part, what, clock, keys) for part in given)
        return _within_size(_gather(parts, notes), what), notes
    else:
        raise InputError(
            f"Cannot read {what} from a {type(given).__name__}. Give a DataFrame, the path of a "
            "CSV or Excel file, a dict such as SimBench's {(table, column): DataFrame}, or a list "
            "of these."
        )
    found = _within_size(tables, what)
    found = [p for t in found for p in (split_long(t, keys) if is_long_table(t) else [t])]
    for table in found:
        check_size(len(table.cells), counted_as, table.title)
    return found, notes


def _gather(parts: Iterable[tuple[list[Table], list[str]]], notes: list[str]) -> Iterator[Table]:
    for tables, said in parts:
        notes += said
        yield from tables


def _within_size(tables: Iterable[Table], what: str) -> list[Table]:
    kept, size = [], 0
    for table in tables:
        kept.append(table)
        size += table.cells.size
        check_size(size, "values", what, at_least=True)
    return kept


def _frame(given: pd.Series | pd.DataFrame, what: str, counted_as: str) -> Table:
    frame = given.to_frame() if isinstance(given, pd.Series) else given
    check_size(len(frame), "rows", what)
    if len(frame) and frame.index.nlevels > 1:
        levels = zip(frame.index.names, frame.index[0], strict=True)
        if any(is_long([name], [cell]) for name, cell in levels):
            frame = frame.reset_index()
    long = len(frame) > 0 and is_long(frame.columns, frame.iloc[0])
    table = from_frame(frame, what, "rows" if long else counted_as)
    return replace(table, names=[_in_order(name) for name in table.names])


def _in_order(name: Any) -> Any:
    """(table, element, column), also from the (table, column, element) of `pd.concat(dict)`."""
    if isinstance(name, tuple) and len(name) == 3 and isinstance(name[2], numbers.Integral):
        return name[0], name[2], name[1]
    return name


def _entry(key: Any, values: Any, what: str, clock: Clock) -> Table:
    source, counted_as = f"{what}[{key!r}]", clock.counted_as
    unit = None
    if isinstance(values, os.PathLike) or (isinstance(values, str) and not is_number(values)):
        values = read_series(
            values, timezone=clock.timezone, dayfirst=clock.dayfirst, allow_gaps=clock.gaps
        )
        unit = values.attrs["unit"]
    if isinstance(values, pd.DataFrame):
        parts = key if isinstance(key, tuple) else str(key).split(".")
        if len(parts) != 2:
            raise InputError(
                f"{source} is a DataFrame, so its key must be (table, column), such as "
                "('load', 'p_mw'). For a SimBench net, pass a day of "
                "simbench.get_absolute_values(net, True), not net.profiles."
            )
        names = [f"{parts[0]}.{element}.{parts[1]}" for element in values.columns]
        return from_frame(values.set_axis(names, axis=1), source, counted_as)
    if not isinstance(values, pd.Series | list | tuple | np.ndarray) or (
        isinstance(values, np.ndarray) and values.ndim != 1
    ):
        raise InputError(f"{source} is {shown(values)}. Give a Series with one value a period.")
    name = ".".join(map(str, key)) if isinstance(key, tuple) else key
    table = from_frame(pd.Series(values).to_frame(name), source, counted_as)
    if not table.names:
        raise InputError(f"{source} is no profile. Give times as the index of each Series.")
    notes = values.attrs.get("notes", ()) if isinstance(values, pd.Series) else ()
    notes = notes if isinstance(notes, tuple) else ()  # as `read_series` leaves them
    return replace(table, notes=(*notes, *table.notes), units={name: unit})


def const_controls(net: pandapowerNet) -> dict[int, ConstControl]:
    """The net's plain ConstControls that are in service and write to an element's table."""
    table = net.get("controller")
    if not isinstance(table, pd.DataFrame) or not {"object", "in_service"} <= set(table):
        return {}
    return {
        index: control
        for index, control in table["object"][table["in_service"].astype(bool)].items()
        # A subclass may do anything in its time step.
        if type(control) is ConstControl and getattr(control, "write_flag", None) != "object"
    }


def controller_table(index: int, control: ConstControl, clock: Clock) -> Table:
    """The series that one ConstControl writes."""
    source = f"controller {index}"
    if type(control.data_source) is not DFData:
        raise InputError(
            f"The data source of {source} is a {type(control.data_source).__name__}, and only "
            "DFData can be read. Pass its values as profiles=."
        )
    try:
        series = control.data_source.df
        elements, names = _listed(control.element_index), _listed(control.profile_name)
        names = names * len(elements) if len(names) == 1 else names
        keys = [f"{control.element}.{element}.{control.variable}" for element in elements]
        frame = series.loc[:, names].set_axis(keys, axis=1)
        factor = getattr(control, "scale_factor", 1.0)
        frame = frame if np.all(factor == 1) else frame * factor
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The profile_name of {source} ({shown(getattr(control, 'profile_name', None))}) does "
            "not give one column of numbers in its data source for each of its elements: "
            f"{shown(error)}. Correct the ConstControl, or pass profiles=."
        ) from None
    return from_frame(frame, source, clock.counted_as)


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]
