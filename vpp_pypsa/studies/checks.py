"""Checks of the plain arguments that the studies take."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import linopy
import numpy as np

from vpp_pypsa.errors import InputError, SolverError


def check_count(name: str, value: Any, least: int, most: float) -> None:
    """Refuse what is no whole number within these limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        allowed = f"from {least} to {most:,}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(f"{name} is {value!r:.80}. Give a whole number {allowed}.")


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
    name = optimize.get("solver_name")
    if name is not None and name not in linopy.available_solvers:
        raise SolverError(
            f"The solver {name!r} is not available to PyPSA. Install it, or choose from: "
            f"{', '.join(linopy.available_solvers)}."
        )
