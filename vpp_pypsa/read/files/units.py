"""Units as files state them, and their conversion to those of pandapower."""

import re
from dataclasses import dataclass

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.keys import fold

LONGEST_NAME = 500
_PER_MEGA = {"": 1e6, "k": 1e3, "m": 1.0, "g": 1e-3}  # nobody meters a feeder in milliwatts
_PREFIX = {"": "", "k": "k", "m": "M", "g": "G"}
_BASE = {"w": "W", "wh": "Wh", "var": "var", "varh": "varh", "va": "VA", "v": "V"}
_POWER_OF = {"wh": "w", "varh": "var"}
# Energy "per quarter-hour" is still energy for each interval, but per hour it is power.
POWER = r"[kmg]?(?:wh|varh)(?: ?/ ?(?:h|15 ?min|30 ?min))?|[kmg]?(?:w|var)"
SYMBOL = rf"{POWER}|[kmg]?va?|p\.? ?u\.?|%"
_UNIT = re.compile(rf"[\[(]?(?:in )?({SYMBOL})[\])]?")
_BRACKETS = re.compile(r"[\[(]([^\[\]()]{1,30})[\])]")
# A bare W is a unit only where a word for power leads up to it.
_WORD = re.compile(
    rf"(?:(?<![a-z0-9/])(?=[kmg]|wh)|^(?=w$)|(?<=in )|(?<=_)|(?<=power )|(?<=leistung ))"
    rf"({POWER})(?![a-z0-9/])"
)
_KEY_AND_UNIT = re.compile(r"(.*\.\s*[\w ]+?)\s*(?:[\[(]([^.\[(]*|p\.u\.)[\])]| in (\w+))")
_OTHER_SUFFIX = re.compile(r"(.*\.\s*\w+[_ ])([kg]?(w|wh|var))", re.IGNORECASE)
_FOREIGN = re.compile(r".*[/°€$£²].*|eur|usd|gbp|chf|a|ka|hz")


@dataclass(frozen=True)
class Unit:
    """A unit of power, energy or voltage, or a share."""

    symbol: str
    base: str  # a key of _BASE, or "pu"
    parts: float  # how many of it make one MW, Mvar, MWh or pu

    @property
    def power(self) -> str:
        """The base itself or, for an energy, that of its power."""
        return _POWER_OF.get(self.base, self.base)


MW, MVAR = Unit("MW", "w", 1.0), Unit("Mvar", "var", 1.0)
_OF_SUFFIX = {
    "mw": MW,
    "mvar": MVAR,
    "mwh": Unit("MWh", "wh", 1.0),
    "mva": Unit("MVA", "va", 1.0),
    "pu": Unit("pu", "pu", 1.0),
    "percent": Unit("%", "pu", 100.0),
}


def read_unit(text: object) -> Unit | None:
    """The unit that a text such as `[kW]` is."""
    found = _UNIT.fullmatch(_joined(text)) if isinstance(text, str) else None
    if found is None:
        return None
    symbol, _, per = re.sub(r"[. ]", "", found[1]).partition("/")
    if symbol in ("pu", "%"):
        return _OF_SUFFIX["pu" if symbol == "pu" else "percent"]
    prefix = symbol[0] if symbol[0] in _PREFIX else ""
    base = symbol.removeprefix(prefix)
    base = _POWER_OF[base] if per == "h" else base
    return Unit(_PREFIX[prefix] + _BASE[base], base, _PER_MEGA[prefix])


def _joined(text: str) -> str:
    """A folded text in which no space parts a prefix from its unit."""
    return re.sub(r"(?<![a-z0-9])([kmg])[ _](?=wh?\b|varh?\b)", r"\1", fold(text))


def unit_in_name(name: str) -> Unit | None:
    """The unit in a column's name, as in `Solar [MW] actual`, `Energie in kWh` or `load_kw`."""
    text = _joined(name[:LONGEST_NAME])
    texts = [*_BRACKETS.findall(text), *_WORD.findall(re.sub(r"\d[ _]?[kmg]wh?", "", text))]
    return next(filter(None, map(read_unit, texts)), None)


def has_foreign_unit(name: str) -> bool:
    """Whether a column's name states a unit that is not converted, such as EUR/MWh."""
    return any(map(_FOREIGN.fullmatch, _BRACKETS.findall(fold(name[:LONGEST_NAME]))))


def unit_of_key(key: str) -> Unit | None:
    """The unit that a key's last word gives; none for a name that is no key."""
    return _OF_SUFFIX.get(fold(key).rpartition("_")[2]) if "." in key else None


def split_key(name: object) -> tuple[object, Unit | None]:
    """A key and its unit, from `load.3.p_mw [kW]` or `load.3.p_kw`."""
    if not isinstance(name, str) or len(name) > LONGEST_NAME:
        return name, None
    key, unit = name.strip(), None
    if (parts := _KEY_AND_UNIT.fullmatch(key)) and (unit := read_unit(parts[2] or parts[3])):
        key = parts[1]
    if parts := _OTHER_SUFFIX.fullmatch(key):
        return f"{parts[1]}m{parts[3].lower()}", unit or read_unit(parts[2])
    return (key, unit) if unit else (name, None)


def divisor(stated: Unit, wanted: Unit, hours: float, what: str) -> float:
    """What to divide values by, to turn them from one unit into another in periods of `hours`."""
    if wanted.base not in (stated.base, stated.power):
        raise InputError(
            f"{what} is marked as {stated.symbol!r}, but this column is read in {wanted.symbol}. "
            f"Convert the values to {wanted.symbol}."
        )
    return stated.parts / wanted.parts * (1.0 if stated.base == wanted.base else hours)
