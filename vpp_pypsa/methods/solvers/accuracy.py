"""Counting the solves that a named solver gets too roughly, and warning if they cost value."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from vpp_pypsa.errors import VppWarning

RESIDUAL = 1e-6  # the most that a solution may miss a constraint by; all rows are scaled to 1
# Left to itself, SCS stops at 1e-4.
ACCURATE: dict[str, dict[str, Any]] = {"SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8}}
# To go on from a rough point. Unbounded, that would take SCS hours on a day's cone programs.
POLISH = {"SCS": ACCURATE["SCS"] | {"warm_start": True, "max_iters": 2500}}
# Neighbouring vertices stand in for a lost one, so a smaller share of the solves costs little.
TELLING_SHARE = 0.02

# For each solve, whether it was accurate. A named solver runs on the caller's thread.
_solves: ContextVar[list[bool] | None] = ContextVar("solves", default=None)


def note(accurate: bool) -> None:
    """Count one solve of a named solver. A proof that there is no solution is an accurate one."""
    if (solves := _solves.get()) is not None:
        solves.append(accurate)


@contextmanager
def watching(solver: str | None) -> Iterator[None]:
    """Warn at the end if many of the solves inside were inaccurate."""
    solves: list[bool] = []
    token = _solves.set(solves)
    try:
        yield
    finally:
        _solves.reset(token)
    if (rough := solves.count(False)) > TELLING_SHARE * len(solves):
        warnings.warn(
            f"{solver} solved {rough} of {len(solves)} programs inaccurately. Results that failed "
            "their check were left out, so the bid may offer less than it could. Leave solver out "
            "to use the embedded Clarabel.",
            VppWarning,
            stacklevel=4,
        )
