"""(F6) Tighter bounds on the import where a pool's residual moves the flows.

The enclosure takes each branch's residual at its worst, so its bounds on the losses lie far apart.
But l is its tangent plane plus a square, and the pool's power u is defined so that the residual
drops out of the planes' sum. What is left is of second order.
"""

from typing import Any

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.robust.check.enclosure import Box, ends, with_residual


def planes(tangent: Complexes, pool_tangent: Floats, box: Box, residual: Residual) -> Any:
    """The lowest and highest tangent plane, less the part of the residual that drops out."""
    terms = (
        ends(2 * tangent.real, box.p_low, box.p_high),
        ends(2 * tangent.imag, box.q_low, box.q_high),
        ends(-(np.abs(tangent) ** 2), box.v_low, box.v_high),
        ends(2 * (tangent.real - pool_tangent), -residual.p_down, residual.p_up),
    )
    return tuple(a + b + c + d for a, b, c, d in zip(*terms, strict=True))


def departures(tangent: Complexes, box: Box, residual: Residual) -> list[tuple[Any, Any]]:
    """The spans of P − a v and of Q − b v. Their squares over v are what l adds to its plane."""
    flows = with_residual(box[:4], residual)
    spans = []
    for slope, (low, high) in ((tangent.real, flows[:2]), (tangent.imag, flows[2:])):
        least, most = ends(slope, box.v_low, box.v_high)
        spans.append((low - most, high - least))
    return spans


def import_shifts(resistance: Floats, box: Box, low: Any, high: Any) -> tuple[Any, Any]:
    """By branch, what the import's bounds gain with `low` and `high` in place of the box's l."""
    old, new = ends(resistance, box.l_low, box.l_high), ends(resistance, low, high)
    return new[0] - old[0], new[1] - old[1]


def import_bounds(
    resistance: Floats, tangent: Complexes, pool_tangent: Floats, box: Box, residual: Residual
) -> tuple[Floats, Floats]:
    """The lowest and highest import (plans,) over the box on the forecast."""
    low, high = planes(tangent, pool_tangent, box, residual)
    squares = sum(
        np.maximum(most, -least) ** 2 for least, most in departures(tangent, box, residual)
    )
    down, up = import_shifts(resistance, box, low, high + squares / box.v_low)
    return box.p_low[:, 0] + down.sum(axis=-1), box.p_high[:, 0] + up.sum(axis=-1)
