"""`create_heat_pump`: a heat pump and its buffer as a storage."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.columns import COLUMNS, HEAT_PUMP, HIGHEST_COP, Check
from vpp_pypsa.read.flexibility.storages import add_storages, as_snapshots, check_net
from vpp_pypsa.read.words import shown

_CHECKS = {
    "heat_mw": Check(lambda x: x >= 0, "Give the heat demand as 0 MW or more."),
    "cop": Check(
        lambda x: (x > 0) & (x <= HIGHEST_COP),
        f"Give the MW of heat for each MW of power, above 0 and at most {HIGHEST_COP:g}.",
    ),
    "max_p_mw": Check(lambda x: x > 0, "Give the electric power, above 0 MW."),
    "buffer_mwh": Check(lambda x: x >= 0, "Give the heat that the buffer holds, as 0 MWh or more."),
    "standing_loss": COLUMNS["standing_loss"].check,
    "soc_percent": Check(lambda x: (x >= 0) & (x <= 100), "Give a level from 0 to 100 per cent."),
}


def create_heat_pump(
    net: pandapowerNet,
    bus: int,
    snapshots: Any,
    *,
    heat_mw: Any,
    cop: Any,
    max_p_mw: float,
    buffer_mwh: float,
    standing_loss: float = 0,
    soc_percent: float = 50,
    name: str | None = None,
) -> pd.DataFrame:
    """Add a heat pump with a buffer, as one controllable storage whose level is heat.

    It cannot feed back, must meet the heat demand in every period, and must end at least as full
    as it starts. A water heater is the same with `cop=1`.

    Parameters
    ----------
    net
        The pandapower net, which gains the storage. A refusal leaves it unchanged.
    bus
        An index of `net.bus`.
    snapshots
        The start of each period, such as the index of the forecast.
    heat_mw, cop
        The heat demand in MW, and the MW of heat for each MW of power. Each is a number, one
        value a snapshot, or a Series that has these snapshots.
    max_p_mw
        The most electric power, in MW.
    buffer_mwh
        The heat that the buffer holds, in MWh.
    standing_loss
        The share of the buffer's heat that is lost in an hour.
    soc_percent
        The buffer's level at the start, in per cent.
    name
        The storage's name.

    Returns
    -------
    pandas.DataFrame
        The storage's `outflow_mw` and `efficiency_store` by snapshot. Join it to the forecast.

    Examples
    --------
    >>> from pandapower.networks import case33bw
    >>> create_heat_pump(
    ...     case33bw(), 17, range(2), heat_mw=[0.02, 0.03], cop=3, max_p_mw=0.015, buffer_mwh=0.1
    ... )
       storage.0.outflow_mw  storage.0.efficiency_store
    0                  0.02                         3.0
    1                  0.03                         3.0
    """
    check_net(net)
    snapshots = as_snapshots(snapshots)
    if not _is_number(bus) or bus not in net.bus.index:
        raise InputError(f"bus is {shown(bus)}, which the net lacks. Give an index of net.bus.")
    profiles = {
        "outflow_mw": _series("heat_mw", heat_mw, snapshots)[:, None],
        "efficiency_store": _series("cop", cop, snapshots)[:, None],
    }
    columns = {
        "name": name,
        "bus": [int(bus)],
        "type": HEAT_PUMP,
        "max_p_mw": _number("max_p_mw", max_p_mw),
        "max_e_mwh": _number("buffer_mwh", buffer_mwh),
        "soc_percent": _number("soc_percent", soc_percent),
        "standing_loss": _number("standing_loss", standing_loss),
    }
    # What does not vary stands in the table too, so that the net is whole without its profiles.
    columns |= {key: each[0, 0] for key, each in profiles.items() if (each == each[0]).all()}
    return add_storages(net, snapshots, columns, profiles)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _number(name: str, value: Any) -> float:
    if not _is_number(value):
        raise InputError(f"{name} is {shown(value)}. Give one number.")
    return float(_checked(name, np.array([float(value)]), None)[0])


def _series(name: str, given: Any, snapshots: pd.Index) -> Floats:
    if _is_number(given):
        return np.full(len(snapshots), _number(name, given))
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        given = _at_snapshots(name, given, snapshots)
    fix = f"Give a number, or one for each of the {len(snapshots)} snapshots."
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} holds something other than numbers. {fix}") from error
    if values.shape != snapshots.shape:
        raise InputError(f"{name} has {values.size} values. {fix}")
    return _checked(name, values, snapshots)


def _at_snapshots(name: str, series: pd.Series, snapshots: pd.Index) -> pd.Series:
    """A series that has times is matched by them, and any other by position."""
    if isinstance(series.index, pd.PeriodIndex):
        series = series.to_timestamp()
    times = series.index
    if not isinstance(times, pd.DatetimeIndex) or not isinstance(snapshots, pd.DatetimeIndex):
        return series
    if (times.tz is None) != (snapshots.tz is None):
        raise InputError(f"Only one of {name} and snapshots has a time zone. Give both one.")
    within = series[(times >= snapshots[0]) & (times <= snapshots[-1])].sort_index()
    if len(missing := snapshots[~snapshots.isin(times)]):
        raise InputError(f"{name} has no value at {missing[0]}. Give one for each snapshot.")
    if len(within) > len(snapshots):
        raise InputError(
            f"{name} has {len(within)} values in the time of the {len(snapshots)} snapshots. Give "
            "the mean of each period, with resample(...).mean()."
        )
    return within


def _checked(name: str, values: Floats, snapshots: pd.Index | None) -> Floats:
    check = _CHECKS[name]
    assert check is not None
    for place in np.flatnonzero(~(np.isfinite(values) & check.holds(values)))[:1]:
        when = "" if snapshots is None else f" at {snapshots[place]}"
        raise InputError(f"{name} is {shown(values[place])}{when}. {check.fix}")
    return values
