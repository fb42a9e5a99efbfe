"""One cell as a date or a time of day, in the spellings that people and programs use."""

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.read.keys import fold

DAY_FIRST, MONTH_FIRST = 0, 1
_LONGEST_TIME = 100
_LONGEST_SPAN_DAYS = 10_000  # added to any allowed date, this still fits pandas' timestamps
_MONTH_NAMES = (  # English, German, French, Spanish, Italian, Dutch
    "january januar janner janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz maerz mars marzo maart",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}
ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "west", "bst"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    **{"eest": 3, "edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)"
_ZONE = (
    rf"(?: ?\(?(?P<zone>{'|'.join(ZONE_HOURS)})?"
    r" ?(?:(?P<sign>[+-])(?P<ahead>\d\d?)(?::?(?P<ahead_minutes>\d\d))?)?\)?)"
)
_SECONDS = r"(?P<second>\d\d(?:[.,]\d{1,9})?)"
_CLOCKS = tuple(
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"(?P<date>\d{{8}}):(?P<hour>\d\d)(?P<minute>\d\d){_ZONE}",  # PVGIS
        rf"(?P<hour>\d\d?):(?P<minute>\d\d)(?::{_SECONDS})?{_HALF}?(?: ?uhr)?,? "
        rf"(?P<date>\d{{1,4}}[./-]\d\d?[./-]\d{{1,4}}){_ZONE}",
        rf"(?:(?P<date>.*?)(?:,? |t|_|-))??(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::{_SECONDS})?"
        rf"{_HALF}?(?: ?uhr| ?h)?{_ZONE}(?: (?P<year>\d{{4}}))?",
        rf"(?:(?P<date>.*?),? )?(?P<hour>\d\d?)(?:{_HALF}|h| uhr){_ZONE}",
        rf"(?P<date>[\d-]{{8,10}})[t _](?P<hour>\d\d)(?:(?P<minute>\d\d){_SECONDS}?)?{_ZONE}",
        rf"(?P<date>.{{6,}}?),? (?P<hour>\d\d?)\.(?P<minute>\d\d)(?:\.{_SECONDS})?{_HALF}?{_ZONE}",
    )
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_WEEKDAY = re.compile(r"^[a-z]{2,10}\.?,? (?=\d+[./-])")
_INTERVAL = re.compile(r"(.*?\d:\d\d.*?) (?:-|–|to|bis) (.*\d:\d\d.*)|(\d\d?:\d\d)[-–](\d\d?:\d\d)")
_CENTURY = 2000  # of a year with two digits


@dataclass(frozen=True)
class Moment:
    """What one cell says of time."""

    dates: tuple[dt.date | None, dt.date | None] | None  # if day first, and if month first
    clock: dt.timedelta | None  # since midnight
    offset: dt.timedelta | None  # ahead of UTC


def is_blank(cell: object) -> bool:
    """Whether a cell holds nothing."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or cell is pd.NaT or cell is pd.NA or pd.isna(cell) is True


def shown(cell: object) -> str:
    """A cell's content for a message."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:60] + "…")


def is_time(cell: object) -> bool:
    """Whether a cell is a date or a time, and could not be just a number."""
    return read_moment(cell) is not None and not str(cell).strip().isdigit()


def read_moment(cell: object) -> Moment | None:
    """A cell's date, time of day and offset, or None if it is no time."""
    if isinstance(cell, str):
        return _from_text(cell) if len(cell := cell.strip()) < _LONGEST_TIME else None
    if is_blank(cell):
        return None
    if isinstance(cell, pd.Period):
        return _from_text(cell.asfreq("s", "start").strftime("%Y-%m-%d %H:%M:%S"))
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, dt.datetime):
        return Moment((cell.date(),) * 2, _since_midnight(cell.time()), cell.utcoffset())
    if isinstance(cell, dt.date):
        return Moment((cell, cell), None, None)
    if isinstance(cell, dt.time):
        return Moment(None, _since_midnight(cell), None)
    if isinstance(cell, dt.timedelta) and abs(cell.days) < _LONGEST_SPAN_DAYS:
        return Moment(None, cell, None)
    return None


def split_interval(cell: object) -> tuple[Any, str | None]:
    """The start and the end of a cell such as `13:00 - 14:00`; no end for any other cell."""
    found = (
        isinstance(cell, str) and len(cell) < _LONGEST_TIME and _INTERVAL.fullmatch(cell.strip())
    )
    return (found[1] or found[3], found[2] or found[4]) if found else (cell, None)


def _since_midnight(time: dt.time) -> dt.timedelta:
    seconds = time.second + time.microsecond / 1e6
    return dt.timedelta(hours=time.hour, minutes=time.minute, seconds=seconds)


@lru_cache(maxsize=1024)
def _from_text(text: str) -> Moment | None:
    text = unicodedata.normalize("NFKD", fold(text).replace("−", "-")).strip("=\"' ")
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = split_interval(text)[0]
    days = re.fullmatch(r"(\d{1,4}) days? (\d\d):(\d\d):(\d\d)", text)  # pandas' timedelta
    if days:
        day, hour, minute, second = map(int, days.groups())
        return Moment(None, dt.timedelta(day, second, minutes=minute, hours=hour), None)
    if dates := _dates(text):
        return Moment(dates, None, None)
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _CLOCKS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    date = " ".join(filter(None, (parts["date"], parts.get("year"))))
    dates, clock = _dates(date), _clock(parts)
    if clock is None or (date and not dates):
        return None
    return Moment(dates, clock, _offset(parts))


def _clock(parts: dict[str, str]) -> dt.timedelta | None:
    hour, minute = int(parts["hour"]), int(parts.get("minute") or 0)
    second = float((parts.get("second") or "0").replace(",", "."))
    if half := parts.get("half"):
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half == "p")
    clock = dt.timedelta(hours=hour, minutes=minute, seconds=second)
    return clock if max(minute, second) < 60 and clock <= dt.timedelta(days=1) else None


def _offset(parts: dict[str, str]) -> dt.timedelta | None:
    if parts["sign"]:
        ahead = dt.timedelta(hours=int(parts["ahead"]), minutes=int(parts["ahead_minutes"] or 0))
        return -ahead if parts["sign"] == "-" else ahead
    return dt.timedelta(hours=ZONE_HOURS[parts["zone"]]) if parts["zone"] else None


def _dates(text: str) -> tuple[dt.date | None, dt.date | None] | None:
    """A date as it reads with the day first and with the month first."""
    text = _WEEKDAY.sub("", text) if _NUMERIC_DATE.search(text) else text
    if compact := _COMPACT_DATE.fullmatch(text):
        dates = (_date(*compact.groups()),) * 2
    elif numeric := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, last = numeric.groups()
        if len(first) > 2:
            dates = (_date(first, second, last),) * 2
        elif mark == ".":  # nobody who writes dots puts the month first
            dates = (_date(last, second, first),) * 2
        else:
            dates = (_date(last, second, first), _date(last, first, second))
    else:
        dates = (_named_date(text),) * 2
    return dates if any(dates) else None


def _named_date(text: str) -> dt.date | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|at|de|um)\b", "", text)
    words, digits = re.findall(r"[a-z]+", text), re.findall(r"[0-9]+", text)
    # One more word, before the month, is the day of the week.
    if len(digits) != 2 or len(words) not in (1, 2) or words[-1] not in _MONTHS or ":" in text:
        return None
    year, day = digits if len(digits[0]) > 2 else digits[::-1]
    return _date(year, str(_MONTHS[words[-1]]), day)


def _date(year: str, month: str, day: str) -> dt.date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        return dt.date(int(year) + _CENTURY * (len(year) == 2), int(month), int(day))
    except ValueError:
        return None
