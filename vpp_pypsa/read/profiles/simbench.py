"""Times for the dict of `simbench.get_absolute_values`, whose rows have only numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.profiles.timeline import HOUR

if TYPE_CHECKING:
    from pandapower import pandapowerNet

STEP = pd.Timedelta(minutes=15)
ROWS_OF_THE_YEAR = 366 * 96
_HOURS_OF_A_DAY = (23, 24, 25)
_LOADS_COMPARED = 20  # enough to find one whose profile the user has not replaced


def with_simbench_times(
    net: pandapowerNet, tables: list[Table], period: pd.Timedelta | None
) -> list[Table]:
    """The tables with times in place of row numbers, if they come from a SimBench net."""
    rows = tables[0].times[0]
    numbered = all(len(t.times) == 1 and t.times[0].dtype.kind in "iu" for t in tables)
    if "voltLvl" not in net.bus or not numbered or not len(rows):
        return tables
    if any(t.times[0].to_series().abs().max() >= ROWS_OF_THE_YEAR for t in tables):
        return tables
    step = STEP * (abs(int(rows[1]) - int(rows[0])) if len(rows) > 1 else 1)
    if period not in (None, step):
        return tables
    year = _year(net, tables)
    if year is not None and _follows(net, year, tables):
        return [replace(t, times=[pd.Index(year["time"].loc[t.times[0]])]) for t in tables]
    # The rows were resampled or renumbered, or there is no year to tell.
    if period is None and step == STEP and len(rows) in _HOURS_OF_A_DAY:
        return tables
    whole_days = len(rows) * step / HOUR in _HOURS_OF_A_DAY
    if period is None and step == STEP and year is not None and not whole_days:
        raise InputError(
            f"The {len(rows)} rows of {tables[0].source} are not SimBench's rows of the same "
            "numbers, so the length of a period is ambiguous. Give timestamps, or pass it, such "
            "as period='15min'."
        )
    note = "The row numbers of the profiles are taken as SimBench's quarter-hours, without a date."
    return [
        replace(t, times=[pd.to_timedelta(t.times[0].to_numpy() * STEP)], notes=(*t.notes, note))
        for t in tables
    ]


def _year(net: pandapowerNet, tables: list[Table]) -> pd.DataFrame | None:
    """The net's relative load profiles, if they have all the rows of the tables."""
    years = net.get("profiles")
    year = years.get("load") if isinstance(years, dict) else None
    if not isinstance(year, pd.DataFrame) or "time" not in year or not year.index.is_unique:
        return None
    return year if all(t.times[0].isin(year.index).all() for t in tables) else None


def _follows(net: pandapowerNet, year: pd.DataFrame, tables: list[Table]) -> bool:
    """Whether some load is a multiple of its profile in those rows; True if none can tell."""
    kinds = {f"load.{i}.p_mw": f"{kind}_pload" for i, kind in net.load.get("profile", {}).items()}
    pairs = [
        (table, place, kinds[name])
        for table in tables
        for place, name in enumerate(table.names)
        if table.cells.dtype == float and kinds.get(name) in year
    ]
    for table, place, kind in pairs[:_LOADS_COMPARED]:
        given, relative = table.cells[:, place], year[kind].loc[table.times[0]].to_numpy(float)
        if given.any() and np.allclose(given * relative.sum(), relative * given.sum(), 1e-3, 0):
            return True
    return not pairs
