"""Time zones, and the days of 23 and 25 hours that they bring."""

import datetime as dt
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError

# Each of these changes its clocks at a wall-clock time of its own, so a skipped or repeated hour
# tells them apart. America's zones all change at 02:00, and cannot be told apart that way.
EUROPEAN_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens")
OTHER_ZONES = (
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)


def read_zone(timezone: Any) -> Any:
    """A time zone as pandas takes it, from its name or a tzinfo."""
    if timezone is None or isinstance(timezone, dt.tzinfo):
        return timezone
    names = {name.casefold(): name for name in zoneinfo.available_timezones()}
    if isinstance(timezone, str) and timezone.strip().casefold() in names:
        return names[timezone.strip().casefold()]
    raise InputError(
        f"timezone={timezone!r} is not a time zone. Give a name such as 'Europe/Berlin' or 'UTC'."
    )


def with_offsets(wall: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> pd.DatetimeIndex:
    """Wall-clock times with their offsets from UTC, in a zone that shows the same clock."""
    instants = (wall - offsets).tz_localize("UTC")
    if offsets.nunique() == 1:
        return instants.tz_convert(dt.timezone(offsets[0].to_pytimedelta()))
    local = (instants.tz_convert(zone) for zone in EUROPEAN_ZONES + OTHER_ZONES)
    return next((times for times in local if times.tz_localize(None).equals(wall)), instants)


def localize(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Wall-clock times in a zone, with NaT for those that it skips.

    Of a time that the zone repeats, the earlier row, in the rows' direction, is summer time.
    """
    backward = np.sign(np.diff(wall.asi8)).sum() < 0
    summer = ~wall.duplicated(keep="last" if backward else "first")
    times = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    # A horizon may begin in the repeated hour, which then appears only as winter time.
    winter = wall.tz_localize(zone, ambiguous=np.zeros(len(wall), bool), nonexistent="NaT")
    return winter if not is_even(times) and is_even(winter) else times


def zone_of_clock_change(wall: pd.DatetimeIndex) -> str | None:
    """A zone whose change of clocks explains why wall-clock times are not evenly spaced."""
    return next((z for z in EUROPEAN_ZONES + OTHER_ZONES if is_even(localize(wall, z))), None)


def is_even(times: pd.Index) -> bool:
    """Whether times, once sorted, follow each other at one step."""
    return not times.hasnans and times.is_unique and times.sort_values().diff()[1:].nunique() <= 1
