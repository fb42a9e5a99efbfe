"""What the titles, comments and footers of a file say of its columns."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from vpp_pypsa.read.files.dates import is_blank
from vpp_pypsa.read.files.units import POWER, Unit, read_unit
from vpp_pypsa.read.keys import fold

T = TypeVar("T")

# Each remark is searched for each column's name, so both its length and their number are bounded.
LONGEST_REMARK, MOST_REMARKS = 2000, 200
_UNIT = re.compile(rf"(?<![\w/°.-])({POWER})(?![\w/²]| ?/| per )", re.IGNORECASE)
# "5 kW" and "Peak [kW]: 5" are figures of their own, and "KW 23" is a German week.
_FIGURE_BEFORE = re.compile(r"(?:\d\.? ?|(?:^|\t)[\d.,]+\t)$")
_FIGURE_AFTER = re.compile(r"[\])\"]?[\s:=\"]*[-+]?\d")
_INTRODUCED = re.compile(r"(?:\b(?:in|is|are|as|units?|einheit)|[\[(:=])[\s\"']*$", re.IGNORECASE)
_ENDS_CLAUSE = re.compile(r" *(?:$|[\t,;.)\]]|(?:and|und)\b)")
_DENIED = re.compile(r"\b(?:from|not|von|aus|nicht|of)(?: in)? $", re.IGNORECASE)
_JOINED = re.compile(r"(?:[\s,&/\"']|\b(?:and|und)\b)*")


@dataclass
class Statements(Generic[T]):
    """Units or time zones that remarks give, each once."""

    by_name: dict[str, list[T]] = field(default_factory=dict)  # by a column's folded name
    general: list[T] = field(default_factory=list)


def as_remark(cells: Sequence[Any], delimiter: str | None) -> str:
    """A row that is no period, as one text."""
    words = [str(cell).strip() for cell in cells[:LONGEST_REMARK] if not is_blank(cell)]
    comment = delimiter and words and words[0].startswith("#")
    between = " " if delimiter == " " else f"{delimiter} " if comment else "\t"
    return between.join(words)[:LONGEST_REMARK]


def statements(
    remarks: Sequence[str],
    names: Iterable[object],
    find: Callable[[str], Iterable[tuple[re.Match[str], T]]],
) -> Statements[T]:
    """Give what `find` finds to the columns that are named just before it, or else to all."""
    found: Statements[T] = Statements()
    ends = [*remarks[: MOST_REMARKS // 2], *remarks[-MOST_REMARKS // 2 :]]
    folded: list[str] = []
    for remark in dict.fromkeys(ends):
        start = 0
        for match, value in find(remark):
            if not _DENIED.search(remark[: match.start()]):
                folded = folded or list(filter(None, map(fold, names)))
                owners = _owners(fold(remark[start : match.start()]), folded)
                for said in [found.by_name.setdefault(o, []) for o in owners] or [found.general]:
                    said += [value] * (value not in said)
            start = match.end()
    return found


def _owners(text: str, names: list[str]) -> list[str]:
    """The last name in a text, and those that are listed with it."""
    mentions = sorted(
        (match.end(), -match.start(), name)
        for name in names
        if name in text
        for match in re.finditer(rf"(?<![\w.]){re.escape(name)}(?!\w|\.\w)", text)
    )
    owners: list[str] = []
    start = len(text)
    for end, back, name in reversed(mentions):
        if end > start:
            continue  # a part of a longer name
        if owners and not _JOINED.fullmatch(text[end:start]):
            break
        owners.append(name)
        start = -back
    return owners


def units_in(remark: str) -> Iterator[tuple[re.Match[str], Unit]]:
    """The units of power and energy that a remark gives for values."""
    for match in _UNIT.finditer(remark):
        before, after = remark[: match.start()], remark[match.end() :]
        if _FIGURE_BEFORE.search(before) or _FIGURE_AFTER.match(after):
            continue
        alone = _ENDS_CLAUSE.match(after) and (match[1][0] in "kKMG" or before[-1:] in "\t")
        if (alone or _INTRODUCED.search(before)) and (unit := read_unit(match[1])):
            yield match, unit
