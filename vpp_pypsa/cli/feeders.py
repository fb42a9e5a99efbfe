"""From a command's options, or a site's keys, to a feeder."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.read.feeder import read_feeder
from vpp_pypsa.read.profiles.forecast import read_curves

CLOCK_KEYS = ("timezone", "period", "dayfirst")
PLAIN_KEYS = ("budget", "tolerance_mw", "tolerance_mvar", "ext_grid", "vm_limits", *CLOCK_KEYS)


def feeder_of_options(arguments: Namespace) -> Feeder:
    """The feeder that `check` or `bid` was given."""
    shares: dict[str, float] = {}
    for key, share in arguments.uncertainty or ():
        if (key or "sgen") in shares:
            raise InputError(f"--uncertainty has two shares for {key or 'sgen'}. Keep one.")
        shares[key or "sgen"] = share
    plain = len(shares) == 1 and arguments.uncertainty[0][0] is None
    return feeder_of(vars(arguments) | {"uncertainty": shares["sgen"] if plain else shares or None})


def feeder_of(keys: Mapping[str, Any]) -> Feeder:
    """The feeder that a site's keys describe."""
    uncertainty, bounds = keys.get("uncertainty"), (keys.get("lower"), keys.get("upper"))
    if any(bounds):
        if not all(bounds):
            raise InputError("Only one of lower and upper is given. Give both files, or neither.")
        if uncertainty is not None:
            raise InputError("Both uncertainty and the files lower and upper are given. Keep one.")
        uncertainty = bounds
    options = {key: keys[key] for key in PLAIN_KEYS if keys.get(key) is not None}
    return read_feeder(keys["feeder"], keys.get("profiles"), uncertainty=uncertainty, **options)


def read_prices(path: Path | None, keys: Mapping[str, Any]) -> Any:
    """A price forecast whose times are written like those of the profiles."""
    return None if path is None else read_curves(path, **{k: keys.get(k) for k in CLOCK_KEYS})
