"""The study file: its keys, and what each may hold."""

import math
import re
import tomllib
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.methods import METHODS
from vpp_pypsa.read.files.filetypes import decode, read_bytes
from vpp_pypsa.read.keys import nearest
from vpp_pypsa.studies.checks import TRANSMISSIONS

VERSION = 1
MAX_BYTES = 10_000_000  # a site takes some 200
ALIKE = 0.6  # difflib's own measure of a near miss
BUILT_IN = "demo:"  # in place of a path, this starts the name of a case that the package holds


class Kind(NamedTuple):
    """What a key may hold."""

    expected: str
    accepts: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _whole(least: int) -> Kind:
    return Kind(
        f"a whole number from {least} up, without quotes", lambda v: type(v) is int and v >= least
    )


def _list_of(value: Any, accepts: Callable[[Any], bool]) -> bool:
    return isinstance(value, list) and bool(value) and all(map(accepts, value))


TEXT = Kind("some text in quotes", lambda v: isinstance(v, str) and bool(v.strip()))
PATH = Kind("a path in quotes", TEXT.accepts)
NAME = Kind("a name in quotes", lambda v: TEXT.accepts(v) or type(v) is int)
FLAG = Kind("true or false", lambda v: isinstance(v, bool))
NUMBER = Kind("a number without quotes", _is_number)
SPAN = Kind(
    'a day such as "2026-06-01", or a list such as ["2026-06-01", "2026-06-07", "15min"]',
    lambda v: _list_of(
        v if isinstance(v, list) else [v], lambda x: TEXT.accepts(x) or isinstance(x, date)
    ),
)

STUDY_KEYS = {
    "version": _whole(1),
    "title": TEXT,
    "currency": TEXT,
    "network": PATH,
    "snapshots": SPAN,
    "methods": Kind('a list such as ["robust", "dc"]', lambda v: _list_of(v, TEXT.accepts)),
    "realisations": _whole(1),
    "samples": _whole(0),
    "seed": _whole(0),
    "horizon": _whole(1),
    "transmission": Kind('"dc" or "ac"', lambda v: str(v).strip().lower() in TRANSMISSIONS),
    "imbalance_penalty": Kind(
        "a price per MWh from 0 up, without quotes", lambda v: _is_number(v) and v >= 0
    ),
    "prices": PATH,
    "solver": TEXT,
    "dispatch_solver": TEXT,
    "scenario": Kind("a table that starts with [scenario]", lambda v: isinstance(v, dict)),
    "site": Kind(
        "one table for each site, each starting with [[site]]",
        lambda v: _list_of(v, lambda site: isinstance(site, dict)),
    ),
}
SCENARIO_KEYS = {
    "critical": _whole(0),
    "pairwise": FLAG,
}
SITE_KEYS = {
    "name": NAME,
    "bus": NAME,
    "feeder": PATH,
    "copies": Kind("a number above 0, without quotes", lambda v: _is_number(v) and v > 0),
    "profiles": PATH,
    "series": Kind(
        'a table such as { "sgen.0.p_mw" = { file = "solar.csv", column = "electricity" } }',
        lambda v: isinstance(v, dict),
    ),
    "snapshots": SPAN,
    "start": PATH,
    "timezone": TEXT,
    "dayfirst": FLAG,
    "period": Kind('a length such as "15min"', lambda v: TEXT.accepts(v) or _is_number(v)),
    "uncertainty": Kind(
        "a share such as 0.2, or a table such as { sgen = 0.2, load = 0.03 }",
        lambda v: _is_number(v) or isinstance(v, dict),
    ),
    "lower": PATH,
    "upper": PATH,
    "history": Kind(
        'two paths such as ["forecasts.csv", "measured.csv"]',
        lambda v: _list_of(v, TEXT.accepts) and len(v) == 2,
    ),
    "coverage": NUMBER,
    "budget": NUMBER,
    "pcc_voltage": Kind(
        "two numbers such as [0.99, 1.03], or paths in quotes",
        lambda v: _list_of(v, lambda end: _is_number(end) or TEXT.accepts(end)) and len(v) == 2,
    ),
    "tolerance_mw": NUMBER,
    "tolerance_mvar": NUMBER,
    "vm_limits": Kind(
        "two numbers such as [0.95, 1.05]", lambda v: _list_of(v, _is_number) and len(v) == 2
    ),
    "allow_existing_violations": FLAG,
    "ext_grid": _whole(0),
}
SERIES_KEYS = {
    "file": PATH,
    "column": NAME,
    "scale": NUMBER,
    "unit": TEXT,
    "timezone": TEXT,
    "dayfirst": FLAG,
    "decimal": TEXT,
    "stamped": TEXT,
}
HOMES = {
    "at the top of the file, above every [table]": STUDY_KEYS,
    "under [scenario]": SCENARIO_KEYS,
    "under a [[site]]": SITE_KEYS,
    "in an entry of a site's series": SERIES_KEYS,
}


@dataclass(frozen=True)
class Study:
    """A checked study file. A path is a `Path`, and a built-in case its name."""

    title: str
    network: Path | str
    sites: list[dict[str, Any]]  # by `SITE_KEYS`
    methods: tuple[str, ...] = ("robust", "dc")  # `scenario` takes only a few uncertain sources
    realisations: int = 20
    samples: int = 20
    seed: int = 0
    currency: str = "EUR"
    snapshots: list[Any] | None = None
    horizon: int | None = None
    transmission: str = "dc"
    imbalance_penalty: float = 0.0
    prices: Path | None = None
    solver: str | None = None
    dispatch_solver: str = "highs"
    scenario: dict[str, Any] = field(default_factory=dict)

    def options(self, method: str) -> dict[str, Any]:
        """The method's own keywords for `compute_bid`."""
        return self.scenario if method == "scenario" else {}


def read_study(path: Path) -> Study:
    """Read and check a study file. The paths in it count from its own folder."""
    table = _parse(path)
    if type(table.get("version")) is int and table["version"] > VERSION:
        raise InputError(
            f"{path} has format version {table['version']}, and this release reads up to "
            f"{VERSION}. Update vpp-pypsa."
        )
    values = _checked(table, STUDY_KEYS, ("network", "site"), str(path), path.parent)
    values.pop("version", None)
    values.setdefault("title", path.stem)
    values["methods"] = _methods(values.get("methods", Study.methods), path)
    values["transmission"] = values.get("transmission", Study.transmission).strip().lower()
    if "scenario" in values:
        _checked(values["scenario"], SCENARIO_KEYS, (), f"{path}, [scenario]", path.parent)
        if "scenario" not in values["methods"]:
            raise InputError(
                f"{path} has a [scenario] table, but its methods are {list(values['methods'])}. "
                'Add "scenario" to methods, or remove the table.'
            )
    sites = [_site(site, number, path) for number, site in enumerate(values.pop("site"), 1)]
    if "snapshots" in values:
        sites = [{"snapshots": values["snapshots"]} | site for site in sites]
    for name, times in Counter(site["name"] for site in sites).items():
        if times > 1:
            raise InputError(f"{path} has {times} sites named {name!r}. Give each its own name.")
    return Study(sites=sites, **values)


def _parse(path: Path) -> dict[str, Any]:
    data = read_bytes(path, "a study in TOML")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} has over {MAX_BYTES:,} bytes, so it is no study file.")
    text = decode(data, str(path))
    if not data.isascii() and len(text) == len(data):  # one byte a letter: some code page
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows' Western code page, cp1252. If names "
            "look wrong, save it as UTF-8.",
            VppWarning,
            stacklevel=2,
        )
    # Text that was pasted from a web page has no-break spaces, which TOML takes only in quotes.
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"(?m)^[^\"'\n]+", lambda bare: bare[0].replace("\xa0", " "), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Write paths with / in place of \\" if "\\" in text else "Put text in quotes"
        raise InputError(
            f"{path} is no valid TOML: {error}. {hint}, and numbers with a decimal point."
        ) from error


def _checked(
    table: dict[str, Any], kinds: dict[str, Kind], needed: tuple[str, ...], where: str, folder: Path
) -> dict[str, Any]:
    values = dict(table)
    for key, value in table.items():
        if key not in kinds:
            raise InputError(f"{where}: unknown key {key!r}. {_suggestion(key, kinds)}")
        if not kinds[key].accepts(value):
            raise InputError(f"{where}: {key} is {value!r:.80}. It must be {kinds[key].expected}.")
        if kinds[key] is NAME:
            values[key] = str(value)
        elif kinds[key] is SPAN:
            values[key] = value if isinstance(value, list) else [value]
        elif kinds[key] is PATH and not (
            key in ("network", "feeder") and value.startswith(BUILT_IN)
        ):
            values[key] = _existing(value, folder, f"{where}: {key}")
    for key in needed:
        if key not in table:
            raise InputError(f"{where}: the key {key!r} is missing. Give {kinds[key].expected}.")
    return values


def _suggestion(key: str, kinds: dict[str, Kind]) -> str:
    for home, keys in HOMES.items():
        if key in keys:
            return f"It belongs {home}."
    if near := nearest(key.lower(), kinds, ALIKE):
        return f"Did you mean {near!r}?"
    for home, keys in HOMES.items():
        if near := nearest(key.lower(), keys, ALIKE):
            return f"Did you mean {near!r}? It belongs {home}."
    return f"The keys here are: {', '.join(kinds)}."


def _existing(text: str, folder: Path, what: str) -> Path:
    if not text.isprintable():  # "data\north.json" holds a line break
        raise InputError(f"{what} is {text!r}. Write paths with / in place of \\.")
    try:
        path = folder / Path(text.replace("\\", "/")).expanduser()
        path.stat()
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{what} is {text!r}, which was not found. Paths count from the study file's "
            f"folder, {folder.resolve()}."
        ) from error
    return path


def _methods(names: list[str], path: Path) -> tuple[str, ...]:
    methods = tuple(name.strip().lower() for name in names)
    for method in methods:
        if method not in METHODS:
            raise InputError(
                f"{path}: unknown method {method!r}. Did you mean {nearest(method, METHODS)!r}? "
                f"The methods are: {', '.join(METHODS)}."
            )
        if methods.count(method) > 1:
            raise InputError(f"{path}: methods names {method!r} twice. Keep one.")
    return methods


def _site(table: dict[str, Any], number: int, path: Path) -> dict[str, Any]:
    where = f"{path}, site {table.get('name', number)!r}"
    site = _checked(table, SITE_KEYS, ("name", "bus", "feeder"), where, path.parent)
    if isinstance(site.get("uncertainty"), dict):
        site["uncertainty"] = _flat(site["uncertainty"])
    for key in site.keys() & {"pcc_voltage", "history"}:
        site[key] = [
            one if _is_number(one) else _existing(one, path.parent, f"{where}: {key}")
            for one in site[key]
        ]
    if "series" in site:
        site["series"] = _series(site["series"], "", where, path.parent)
    return site


def _series(table: dict[str, Any], prefix: str, where: str, folder: Path) -> dict[str, Any]:
    """Each key's file and column. A key without quotes is a table within a table here too."""
    found: dict[str, Any] = {}
    for part, entry in table.items():
        key = prefix + part
        source = entry if isinstance(entry, dict) else {"file": entry}
        if source and key.count(".") < 2 and source is entry and "file" not in source:
            new = _series(source, f"{key}.", where, folder)
        else:
            new = {key: _checked(source, SERIES_KEYS, ("file",), f"{where}, series {key}", folder)}
        for twice in sorted(new.keys() & found.keys()):
            raise InputError(f"{where}: series has {twice} twice. Keep one.")
        found |= new
    return found


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads the unquoted key sgen.5 as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
