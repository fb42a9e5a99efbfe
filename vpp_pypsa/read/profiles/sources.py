"""Each form in which profiles come, as tables."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import shown
from vpp_pypsa.read.files.sheets import read_tables
from vpp_pypsa.read.files.table import Table, from_frame
from vpp_pypsa.read.limits import check_size

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def as_tables(given: Any, what: str) -> tuple[list[Table], list[str]]:
    """The tables in a DataFrame, a Series, a file or a dict, and notes on what is left out."""
    if isinstance(given, str | os.PathLike):
        return read_tables(given, what)
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        table = from_frame(given, what)
        return [replace(table, names=[_in_order(name) for name in table.names])], []
    if isinstance(given, Mapping):
        tables = [_entry(key, values, what) for key, values in given.items()]
        check_size(sum(table.cells.size for table in tables), "values", what)
        # SimBench lists tables that have no elements too.
        return [table for table in tables if table.names], []
    raise InputError(
        f"Cannot read {what} from a {type(given).__name__}. Give a DataFrame, the path of a CSV "
        "or Excel file, or a dict such as SimBench's {(table, column): DataFrame}."
    )


def _in_order(name: Any) -> Any:
    """(table, element, column), also from the (table, column, element) of `pd.concat(dict)`."""
    if isinstance(name, tuple) and len(name) == 3 and isinstance(name[2], numbers.Integral):
        return name[0], name[2], name[1]
    return name


def _entry(key: Any, values: Any, what: str) -> Table:
    source = f"{what}[{key!r}]"
    if isinstance(values, pd.DataFrame):
        parts = key if isinstance(key, tuple) else str(key).split(".")
        if len(parts) != 2:
            raise InputError(
                f"{source} is a DataFrame, so its key must be (table, column), such as "
                "('load', 'p_mw'). For a SimBench net, pass a day of "
                "simbench.get_absolute_values(net, True), not net.profiles."
            )
        names = [f"{parts[0]}.{element}.{parts[1]}" for element in values.columns]
        return from_frame(values.set_axis(names, axis=1), source)
    if not isinstance(values, pd.Series | list | tuple | np.ndarray) or (
        isinstance(values, np.ndarray) and values.ndim != 1
    ):
        raise InputError(f"{source} is {shown(values)}. Give a Series with one value a period.")
    name = ".".join(map(str, key)) if isinstance(key, tuple) else key
    table = from_frame(pd.Series(values).to_frame(name), source)
    if not table.names:
        raise InputError(f"{source} is no profile. Give times as the index of each Series.")
    return table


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


def controller_table(index: int, control: ConstControl) -> Table:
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
            f"{shown(error)}. Mend the ConstControl, or pass profiles=."
        ) from None
    return from_frame(frame, source)


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]
