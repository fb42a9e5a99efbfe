"""Checks of the plain arguments that the studies take."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from vpp_pypsa.errors import InputError
from vpp_pypsa.studies.system.solving import check_solver

TRANSMISSIONS = ("dc", "ac")


def check_count(name: str, value: Any, least: int, most: float, unit: str = "") -> None:
    """Refuse what is no whole number within these limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        allowed = f"from {least} to {most:,}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} is {value!r:.80}. Give a whole number {unit}{allowed}.")


def check_dict(name: str, value: Any, example: str) -> None:
    """Refuse what is no mapping."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} is a {type(value).__name__}. Give a dict such as {example}.")


def check_optimize(optimize: Any) -> None:
    """Refuse keywords for `n.optimize` that a study cannot use, before any bid is made."""
    check_dict("optimize", optimize, "{'solver_name': 'highs'}")
    if "snapshots" in optimize:
        raise InputError(
            "optimize has 'snapshots', but a study covers all of them. Cut the network and "
            "the profiles to the snapshots that you want."
        )
    if optimize.get("solver_name") is not None:
        check_solver(optimize["solver_name"])


def check_transmission(transmission: Any) -> None:
    """Refuse what is no model of the transmission system."""
    if not isinstance(transmission, str) or transmission not in TRANSMISSIONS:
        raise InputError(
            f"transmission is {transmission!r:.80}. Give 'ac' to take each feeder's supply voltage "
            "from PyPSA's AC power flow, or 'dc' to do without."
        )


def check_penalty(penalty: Any) -> None:
    """Refuse what is no price on deviations."""
    if (
        isinstance(penalty, bool)
        or not isinstance(penalty, Real)
        or not 0 <= float(penalty) < np.inf
    ):
        raise InputError(
            f"imbalance_penalty is {penalty!r:.80}. Give a price per MWh: a number of 0 or more."
        )
