"""Time zones, and the days of 23 and 25 hours that they bring."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import ZONE_HOURS
from vpp_pypsa.read.files.remarks import statements
from vpp_pypsa.read.files.table import Table
from vpp_pypsa.read.keys import fold
from vpp_pypsa.read.words import listing

# Each of these changes its clocks at a wall-clock time of its own, so a skipped or repeated hour
# tells them apart. America's zones all change at 02:00, and cannot be told apart that way.
EUROPEAN_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens")
OTHER_ZONES = (
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Halifax")),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
FURTHEST_HOURS = 15  # no zone is further from UTC
_REGIONS = {
    **dict.fromkeys(("cet/cest", "mez/mesz"), "Europe/Berlin"),
    **dict.fromkeys(("wet/west", "gmt/bst"), "Europe/London"),
    **{"eet/eest": "Europe/Athens", "est/edt": "America/New_York", "cst/cdt": "America/Chicago"},
    **{"mst/mdt": "America/Denver", "pst/pdt": "America/Los_Angeles"},
}
# People write CET for the clock on the wall all year, and meters write it for winter time.
_LOOSE = {"cet": "Europe/Berlin", "mez": "Europe/Berlin", "eet": "Europe/Athens"}
_ZONE = re.compile(
    r"(?<![a-z/])(?:"
    r"(?P<place>(?:africa|america|asia|atlantic|australia|europe|indian|pacific|etc|us)"
    r"/[a-z][\w/+-]*)|(?:utc|gmt) ?(?P<sign>[+-]) ?(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
    rf"|(?P<short>{'|'.join([*_REGIONS, *(z for z in ZONE_HOURS if z != 'z')])})(?![a-z]))",
    re.IGNORECASE,
)
_NO_WORDS = ("utc", "gmt", "cet", "cest", "mesz", *_REGIONS)  # but West, wet and est are
_TIME_WORD = re.compile(r"time|zeit|zone|stamp|hour|\btz\b", re.IGNORECASE)
_CLOCK_BEFORE = re.compile(r"\d:\d\d(?: ?[ap]m)?[ (]*$", re.IGNORECASE)  # when it was exported


def read_zone(timezone: Any) -> Any:
    """A time zone as pandas takes it, from its name or a tzinfo."""
    if timezone is None or isinstance(timezone, dt.tzinfo):
        return timezone
    names = _zone_names()
    if isinstance(timezone, str) and timezone.strip().casefold() in names:
        return names[timezone.strip().casefold()]
    raise InputError(
        f"timezone={timezone!r} is not a time zone. Give a name such as 'Europe/Berlin' or 'UTC'."
    )


@cache
def _zone_names() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones()}


def zones_in(text: str, *, timed: bool = False) -> Iterator[tuple[re.Match[str], Any]]:
    """The zones that a text names. `timed` says that the text is known to speak of times."""
    timed = timed or _TIME_WORD.search(text) is not None
    for match in _ZONE.finditer(text):
        short = (match["short"] or "").lower()
        zone: str | dt.timezone | None = None
        if _CLOCK_BEFORE.search(text[: match.start()]) and short not in _REGIONS:
            continue
        if match["place"]:
            zone = _zone_names().get(match["place"].casefold())
        elif match["sign"] and int(match["hours"]) < FURTHEST_HOURS:
            ahead = dt.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
            zone = dt.timezone(ahead if match["sign"] == "+" else -ahead)
        elif short in _REGIONS or short in _LOOSE:
            zone = _REGIONS.get(short, short)
        elif short in _NO_WORDS or (short and timed):
            zone = dt.timezone(dt.timedelta(hours=ZONE_HOURS[short]))
        if zone is not None:
            yield match, zone


def stated_zones(table: Table, used: Sequence[int], given: Any) -> tuple[Any, Any]:
    """The zone that a file states for its columns of times `used`, and its local zone."""
    names = ["" if column.name is None else fold(column.name) for column in table.times]
    said = statements(table.remarks, names, zones_in)
    own = [
        [zone for _, zone in zones_in(name, timed=True)] or said.by_name.get(name, [])
        for name in names
    ]
    zones = list(dict.fromkeys([z for place in used for z in own[place]] or said.general))
    if len(zones) > 1 and given is None:
        raise InputError(
            f"The zone of the times in {table.source} is ambiguous: it names "
            f"{listing(str(zone).upper() if zone in _LOOSE else zone for zone in zones)}. "
            "Pass the right one, such as timezone='Europe/Berlin' or timezone='UTC'."
        )
    local = next((z for found in own for z in found if isinstance(z, str) and "/" in z), None)
    return zones[0] if len(zones) == 1 else None, local


def settled(zone: Any, wall: pd.DatetimeIndex) -> Any:
    """A stated zone, where a bare CET is winter time only if the times run through a change."""
    if zone not in _LOOSE:
        return zone
    if is_even(wall) and not is_even(localize(wall, _LOOSE[zone])):
        return dt.timezone(dt.timedelta(hours=ZONE_HOURS[zone]))
    return _LOOSE[zone]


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
    for zone in EUROPEAN_ZONES + OTHER_ZONES:
        local = localize(wall, zone)
        # Among gaps a missing hour proves nothing, but a repeated one does.
        if is_even(local) or (wall.has_duplicates and local.is_unique and not local.hasnans):
            return zone
    return None


def is_even(times: pd.Index) -> bool:
    """Whether times, once sorted, follow each other at one step."""
    return not times.hasnans and times.is_unique and times.sort_values().diff()[1:].nunique() <= 1
