"""`create_chargers`: a log of charging sessions as storages."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.read.columns import CHARGER, COLUMNS
from vpp_pypsa.read.files.dates import DAY_FIRST, MONTH_FIRST, Moment, is_blank, read_moment
from vpp_pypsa.read.flexibility.storages import add_storages, as_snapshots, check_net
from vpp_pypsa.read.keys import identifier, nearest
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.start import LATER, SESSION
from vpp_pypsa.read.words import listing

HOUR = pd.Timedelta(hours=1)
ROUNDING = 1e-9  # relative: by how much an energy worked out as power times hours may be too high
MOST_NAMED = 1000  # rows for each fault in one message
_NEEDED = ("bus", "arrival", "departure", "energy_mwh", "max_p_mw")
_TIMES = ("arrival", "departure")
_YEARS = range(1900, 2150)  # beyond them a date is a stand-in for "never"


def create_chargers(net: pandapowerNet, sessions: pd.DataFrame, snapshots: Any) -> pd.DataFrame:
    """Add one controllable storage for each charging session, in order.

    Each starts empty, cannot feed back and must be full when the car leaves. In a period it may
    draw `max_p_mw` times the share of that period for which it is plugged in.

    Parameters
    ----------
    net
        The pandapower net, which gains the storages. A refusal leaves it unchanged.
    sessions
        One row a session, with the columns `bus` (an index of `net.bus`), `arrival` and
        `departure` (dates with times), `energy_mwh` (from the grid) and `max_p_mw`, and
        optionally `name`. Times without a zone are taken in that of `snapshots`.
    snapshots
        The start of each period, as evenly spaced timestamps.

    Returns
    -------
    pandas.DataFrame
        The storages' `max_p_mw` and `min_e_mwh` by snapshot. Join it to the forecast.

    Warns
    -----
    VppWarning
        If sessions cross an end of the horizon: their energy counts pro rata to the time inside.
        The storage of a session that lies wholly outside is out of service.

    Raises
    ------
    InputError
        Naming every row that lacks a value, or holds more energy than its charger can give.

    Examples
    --------
    >>> import pandas as pd
    >>> from pandapower.networks import case33bw
    >>> session = {"bus": 17, "arrival": "2026-06-01 18:30", "departure": "2026-06-01 21:00"}
    >>> sessions = pd.DataFrame([session]).assign(energy_mwh=0.015, max_p_mw=0.01)
    >>> snapshots = pd.date_range("2026-06-01 18:00", periods=3, freq="h")
    >>> create_chargers(case33bw(), sessions, snapshots)
                         storage.0.max_p_mw  storage.0.min_e_mwh
    2026-06-01 18:00:00               0.005                0.000
    2026-06-01 19:00:00               0.010                0.005
    2026-06-01 20:00:00               0.010                0.015
    """
    check_net(net)
    snapshots = as_snapshots(snapshots)
    hours = _period_hours(snapshots)
    log = _as_log(sessions)
    check_size(len(log) * len(snapshots), "values", "the sessions (rows × periods)")
    bus, energy, power = (_numbers(log[name]) for name in ("bus", "energy_mwh", "max_p_mw"))
    arrival, departure = _hours_since_start(log, snapshots)
    _check_rows(log, np.isin(bus, net.bus.index), energy, power, arrival, departure)

    starts = hours * np.arange(len(snapshots))[:, None]
    plugged = (np.minimum(departure, starts + hours) - np.maximum(arrival, starts)).clip(0, hours)
    inside = plugged.any(axis=0)
    crosses = inside & ((arrival < 0) | (departure > hours * len(snapshots) * (1 + ROUNDING)))
    share = np.divide(plugged.sum(axis=0), departure - arrival, where=crosses, out=1.0 * inside)
    beyond = (departure - hours * len(snapshots)).clip(0)
    left = energy * np.divide(beyond, departure - arrival, where=crosses, out=0 * beyond)
    can_take = power * plugged
    energy = np.minimum(energy * share, can_take.sum(axis=0))
    # The duty is a floor in each period and no end target, so that any part of the horizon can be
    # bid on its own: the car always holds what it could no longer take later.
    later = np.cumsum(can_take[::-1], axis=0)[::-1] - can_take
    floor = np.where(plugged.cumsum(axis=0) > 0, np.maximum(energy - later, 0), 0)
    _warn(log, snapshots, inside, crosses)
    columns = {
        "name": log["name"].to_numpy() if "name" in log else [f"session {k}" for k in log.index],
        "bus": bus.astype(np.int64),
        "type": CHARGER,
        "in_service": inside,
        "max_p_mw": power,
        "max_e_mwh": energy,
        "soc_percent": 0.0,
        SESSION: _written(snapshots[0], arrival) + "/" + _written(snapshots[0], departure),
        LATER: left,
    }
    return add_storages(net, snapshots, columns, {"max_p_mw": can_take / hours, "min_e_mwh": floor})


def _period_hours(snapshots: pd.Index) -> float:
    if not isinstance(snapshots, pd.DatetimeIndex):
        raise InputError(
            f"snapshots holds {snapshots.inferred_type} values, which no arrival can be placed in. "
            "Give timestamps, such as pd.date_range('2026-06-01', periods=24, freq='h')."
        )
    steps = (snapshots[1:] - snapshots[:-1]).unique()
    if len(steps) > 1:
        raise InputError(
            f"snapshots are not evenly spaced: some are {steps[0]} apart, and some {steps[1]}. "
            "Give every period, and if the clocks change, give them their time zone."
        )
    if len(steps):
        return float(steps[0] / HOUR)
    is_fixed = isinstance(snapshots.freq, pd.offsets.Tick)
    return float(pd.Timedelta(snapshots.freq) / HOUR) if is_fixed else 1.0


def _as_log(sessions: Any) -> pd.DataFrame:
    wanted = f"Give a DataFrame with the columns {listing(_NEEDED)}."
    try:
        log = pd.DataFrame(sessions).rename(columns=identifier)
    except (TypeError, ValueError) as error:
        raise InputError(f"sessions is a {type(sessions).__name__}. {wanted}") from error
    others = [name for name in log.columns if name not in _NEEDED]
    if missing := [name for name in _NEEDED if name not in log]:
        alike = [found for name in missing if (found := nearest(name, others, 0.7))]
        hint = f" It has {listing(alike)}: rename it, and mind the unit." if alike else ""
        raise InputError(f"sessions has no column {listing(missing)}. {wanted}{hint}")
    if twice := [name for name in (*_NEEDED, "name") if (log.columns == name).sum() > 1]:
        raise InputError(f"sessions has the column {listing(twice)} twice. Keep one.")
    return log


def _numbers(cells: pd.Series) -> Floats:
    """NaN for a cell that is no finite number."""
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _hours_since_start(log: pd.DataFrame, snapshots: pd.DatetimeIndex) -> Floats:
    """The arrivals and departures (2, sessions). NaN for a cell that is no single instant."""
    moments = [read_moment(cell) for name in _TIMES for cell in log[name]]
    if snapshots.tz is None and any(each and each.offset is not None for each in moments):
        raise InputError(
            "The sessions' times have a time zone, but snapshots has none. Give it one, such as "
            "snapshots.tz_localize('Europe/Berlin'), or drop the sessions' with tz_localize(None)."
        )
    day_first, month_first = (
        np.array([_hours(each, order, snapshots[0]) for each in moments])
        for order in (DAY_FIRST, MONTH_FIRST)
    )
    unread = np.isnan(day_first).sum(), np.isnan(month_first).sum()
    differ = np.abs(day_first - month_first) > 0
    if unread[0] == unread[1] and differ.any():
        example = pd.concat([log[name] for name in _TIMES]).iloc[int(differ.argmax())]
        raise InputError(
            f"The sessions' dates, such as {example!r}, are ambiguous: the day or the month may "
            "come first. Convert them with pd.to_datetime(..., dayfirst=True) or dayfirst=False."
        )
    return (day_first if unread[0] <= unread[1] else month_first).reshape(2, len(log))


def _hours(moment: Moment | None, order: int, start: pd.Timestamp) -> float:
    date = moment.dates[order] if moment and moment.dates else None
    if moment is None or date is None or date.year not in _YEARS:
        return np.nan
    time = pd.Timestamp(date) + pd.Timedelta(moment.clock or 0)
    if moment.offset is not None:
        time = (time - moment.offset).tz_localize("UTC")
    elif start.tz is not None:
        time = time.tz_localize(start.tz, ambiguous="NaT", nonexistent="NaT")
    return np.nan if time is pd.NaT else float((time - start) / HOUR)


def _written(start: pd.Timestamp, hours: Floats) -> Any:
    """Times as texts that do not depend on the horizon."""
    start = start if start.tz is None else start.tz_convert("UTC")
    times = start + pd.to_timedelta((hours * 3600).round(3), unit="s").round("ms")
    return np.array([time.isoformat() for time in times], dtype=object)


def _check_rows(
    log: pd.DataFrame,
    on_a_bus: Bools,
    energy: Floats,
    power: Floats,
    arrival: Floats,
    departure: Floats,
) -> None:
    faults: dict[str, Bools] = {}
    for name, hours in zip(_TIMES, (arrival, departure), strict=True):
        blank = np.array([is_blank(cell) for cell in log[name]], dtype=bool)
        faults[f"There is no {name}"] = blank
        unclear = (
            f"The {name} is no date with a time, or one that a change of clocks skips or repeats"
        )
        faults[unclear] = np.isnan(hours) & ~blank
    stay = departure - arrival
    too_much = (stay >= 0) & (power > 0) & (energy > power * stay * (1 + ROUNDING))
    faults |= {
        "The departure is before the arrival": stay < 0,
        "The bus is no index of net.bus": ~on_a_bus,
        "energy_mwh is not a number of 0 or more": ~(energy >= 0),
        "max_p_mw is not a number above 0": ~(power > 0),
        "energy_mwh is more than max_p_mw can give between arrival and departure": too_much,
    }
    lines = [
        f"- {fault}: {_rows(log, rows, MOST_NAMED)}."
        for fault, rows in faults.items()
        if rows.any()
    ]
    if lines:
        count = np.count_nonzero(np.any(list(faults.values()), axis=0))
        head = f"{count} of the {len(log)} sessions cannot be used, so no charger was added."
        raise InputError("\n".join([f"{head} Correct or drop these rows.", *lines]))


def _rows(log: pd.DataFrame, which: Bools, most: int = 20) -> str:
    return f"row{'s' * int(which.sum() > 1)} {listing(log.index[which], most)}"


def _warn(log: pd.DataFrame, snapshots: pd.Index, inside: Bools, crosses: Bools) -> None:
    """Warn before the net changes, since a warning may be raised as an error."""
    unread = [name for name in log.columns if name in COLUMNS and name not in _NEEDED]
    messages: Mapping[str, Any] = {
        f"Sessions cross an end of the horizon ({_rows(log, crosses)}). Each one's energy counts "
        "pro rata to its time inside.": crosses.any(),
        f"Sessions lie outside the horizon that starts at {snapshots[0]} ({_rows(log, ~inside)}). "
        "Their storages are out of service.": not inside.all(),
        f"The sessions' column {listing(unread)} is not read. Set it in net.storage.": unread,
    }
    if said := [message for message, applies in messages.items() if applies]:
        warnings.warn(" ".join(said), VppWarning, stacklevel=3)
