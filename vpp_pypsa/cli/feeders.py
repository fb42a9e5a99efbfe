"""From a command's options, or a site's keys, to a feeder."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from vpp_pypsa.cli.periods import read_snapshots
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.read.feeder import read_feeder
from vpp_pypsa.read.profiles.forecast import read_curves
from vpp_pypsa.read.profiles.history import fit_uncertainty
from vpp_pypsa.read.profiles.series import read_series

CLOCK_KEYS = ("timezone", "period", "dayfirst")
PLAIN_KEYS = (
    *("budget", "tolerance_mw", "tolerance_mvar", "ext_grid", "vm_limits"),
    *("allow_existing_violations", "start", *CLOCK_KEYS),
)
SERIES_OPTIONS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("column", "unit", "timezone", "decimal", "stamped"), str),
    "scale": float,
    "dayfirst": lambda text: {"true": True, "false": False}[text.lower()],
}
SERIES_FORM = (
    "Write it after the feeder, as in --series sgen.0.p_mw solar.csv electricity unit=kW scale=400."
)


def feeder_of_options(arguments: Namespace) -> Feeder:
    """The feeder that a command was given."""
    shares: dict[str, float] = {}
    for key, share in arguments.uncertainty or ():
        if (key or "sgen") in shares:
            raise InputError(f"--uncertainty has two shares for {key or 'sgen'}. Keep one.")
        shares[key or "sgen"] = share
    plain = len(shares) == 1 and arguments.uncertainty[0][0] is None
    uncertainty = shares["sgen"] if plain else shares or None
    return feeder_of(vars(arguments) | {"uncertainty": uncertainty, "series": _series(arguments)})


def _series(arguments: Namespace) -> dict[str, dict[str, Any]]:
    """Each `--series`, as a study file would have it."""
    series = {}
    for key, *rest in arguments.series or ():
        if not rest:
            raise InputError(f"--series has only {key!r}. {SERIES_FORM}")
        if key in series:
            raise InputError(f"--series names {key} twice. Keep one.")
        source: dict[str, Any] = {"file": Path(rest[0])}
        series[key] = source
        for text in rest[1:]:
            name, _, value = text.partition("=")
            if name not in SERIES_OPTIONS:
                name, value = "column", text
            if name in source:
                raise InputError(f"--series {key} has a second {name}, {value!r}. {SERIES_FORM}")
            try:
                source[name] = SERIES_OPTIONS[name](value)
            except (ValueError, KeyError):
                raise InputError(f"--series {key} has {text!r}. {SERIES_FORM}") from None
    return series


def feeder_of(keys: Mapping[str, Any]) -> Feeder:
    """The feeder that a site's keys describe."""
    options = {key: keys[key] for key in PLAIN_KEYS if keys.get(key) is not None}
    if (snapshots := keys.get("snapshots")) is not None:
        typed = isinstance(snapshots, list)
        options["snapshots"] = (
            read_snapshots(snapshots, keys.get("timezone")) if typed else snapshots
        )
    if keys.get("pcc_voltage"):
        options["pcc_voltage"] = tuple(
            _column("pcc_voltage", {"file": end}, keys) if isinstance(end, Path) else end
            for end in keys["pcc_voltage"]
        )
    profiles = keys.get("profiles")
    if series := {key: _column(key, one, keys) for key, one in keys.get("series", {}).items()}:
        profiles = series if profiles is None else [profiles, series]
    uncertainty = _errors(keys, profiles, options.get("snapshots"))
    return read_feeder(keys["feeder"], profiles, uncertainty=uncertainty, **options)


def _errors(keys: Mapping[str, Any], profiles: Any, snapshots: pd.Index | None) -> Any:
    """The uncertainty, from whichever of its three forms is given."""
    bounds, history = (keys.get("lower"), keys.get("upper")), keys.get("history")
    if any(bounds) and not all(bounds):
        raise InputError("Only one of lower and upper is given. Give both files, or neither.")
    forms = {
        "uncertainty": keys.get("uncertainty"),
        "the files lower and upper": bounds if all(bounds) else None,
        "history": history,
    }
    given = {name: form for name, form in forms.items() if form is not None}
    if len(given) > 1:
        raise InputError("Both {} and {} are given. Keep one.".format(*given))
    if history is None:
        if keys.get("coverage") is not None:
            raise InputError("coverage is given without history. Add that, or leave it out.")
        return next(iter(given.values()), None)
    if profiles is None:
        raise InputError("history is given without a forecast. Give profiles or series too.")
    options = {
        key: keys[key] for key in ("coverage", "timezone", "dayfirst") if keys.get(key) is not None
    }
    if snapshots is not None:  # the series may each have a span and a step of their own
        profiles = read_curves(profiles, snapshots=snapshots, **_clock(keys))
    return fit_uncertainty(history[0], history[1], profiles, **options)


def _column(key: str, source: Mapping[str, Any], keys: Mapping[str, Any]) -> pd.Series:
    """One column of a file, whose times are written like the profiles' unless it says otherwise."""
    options: dict[str, Any] = {name: keys.get(name) for name in ("timezone", "dayfirst")}
    options |= source
    try:
        # A gap is refused later, if it lies within the periods that are used.
        return options.pop("scale", 1) * read_series(
            options.pop("file"), allow_gaps=True, **options
        )
    except InputError as error:
        raise InputError(f"The series for {key}: {error}") from error


def files_of(keys: Mapping[str, Any]) -> list[Path]:
    """Every file that these options or keys read."""
    series = keys.get("series") or {}
    if isinstance(series, Mapping):
        named = [one["file"] for one in series.values()]
    else:
        named = [Path(part) for one in series for part in one[1:2]]
    named += [*(keys.get("pcc_voltage") or ()), *(keys.get("history") or ())]
    named += [value for key, value in keys.items() if key not in ("output", "private")]
    return [path for path in named if isinstance(path, Path)]


def read_prices(path: Path | None, keys: Mapping[str, Any], feeder: Feeder) -> Any:
    """A price forecast whose times are written like those of the profiles, and cut like them."""
    if path is None:
        return None
    cut = {"snapshots": feeder.snapshots} if keys.get("snapshots") is not None else {}
    return read_curves(path, **_clock(keys), **cut)


def _clock(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key: keys.get(key) for key in CLOCK_KEYS}
