"""Bounds on every flow, voltage and current that hold in AC for all that a plan can do.

The power-flow map sends the box found here into itself, so an AC solution lies inside it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.robust.check.swing import Swings

SETTLED = 1e-10  # the change of a squared voltage, and of the losses in MW, at the fixed point
MAX_SWEEPS = 120
COLLAPSE = 0.01  # a squared voltage that no feeder survives


class Box(NamedTuple):
    """Bounds at each node. The flows are before their swing; v = |V|² and l = |I|²."""

    p_low: Any
    p_high: Any
    q_low: Any
    q_high: Any
    v_low: Any
    v_high: Any
    l_low: Any
    l_high: Any


def ends(factor: Floats, low: Any, high: Any) -> tuple[Any, Any]:
    """The lowest and highest value of `factor * x` for x between `low` and `high`."""
    if not (factor < 0).any():
        return low * factor, high * factor
    if not (factor > 0).any():
        return high * factor, low * factor
    plus, minus = np.maximum(factor, 0), np.minimum(factor, 0)
    return low * plus + high * minus, high * plus + low * minus


def least_current(tangent: Complexes, flows: tuple[Any, Any, Any, Any], v_high: Any) -> Any:
    """The tangent plane under l = (P² + Q²) / v, at its lowest over the box."""
    p = ends(2 * tangent.real, flows[0], flows[1])[0]
    q = ends(2 * tangent.imag, flows[2], flows[3])[0]
    return p + q - v_high * (tangent.real**2 + tangent.imag**2)


def widened(flows: Sequence[Any], swing: Swings | None) -> tuple[Any, Any, Any, Any]:
    """The lowest and highest P, then Q, with the errors."""
    p_low, p_high, q_low, q_high = flows[:4]
    if swing is None:
        return p_low, p_high, q_low, q_high
    return p_low - swing.p_down, p_high + swing.p_up, q_low - swing.q_down, q_high + swing.q_up


def with_residual(flows: Sequence[Any], residual: Residual | None) -> tuple[Any, Any, Any, Any]:
    """(F5) The lowest and highest P, then Q, with what a pool's members do beside their line."""
    p_low, p_high, q_low, q_high = flows
    if residual is None:
        return p_low, p_high, q_low, q_high
    return p_low - residual.p_down, p_high + residual.p_up, q_low, q_high


def active_drop(r: Floats, flows: Sequence[Any], residual: Residual | None) -> tuple[Any, Any]:
    """The lowest and highest 2 r P. A residual's part is bounded by path, which is tighter."""
    low, high = ends(2 * r, flows[0], flows[1])
    return (low, high) if residual is None else (low - residual.drop_down, high + residual.drop_up)


def enclose(
    grid: Grid,
    v_pcc: Floats,
    demand: tuple[Complexes, Complexes],
    tangent: Complexes,
    swing: Swings | None = None,
    start: Box | None = None,
    residual: Residual | None = None,
) -> Box:
    """The box (plans, nodes) for a net demand between two bounds. It is NaN where none exists."""
    tree, r, x = grid.tree, grid.impedance.real.copy(), grid.impedance.imag.copy()
    conductance, susceptance = grid.admittance.real.copy(), -grid.admittance.imag
    squared = r**2 + x**2
    source = v_pcc[:, None]
    flat, none = source + np.zeros(tangent.shape), np.zeros(tangent.shape)
    box = start or Box(none, none, none, none, flat, flat, none, none)

    def flows(demand_low: Floats, demand_high: Floats, shunt: Floats, series: Floats) -> Any:
        loss_low, loss_high = ends(series, box.l_low, box.l_high)
        low, high = demand_low + loss_low, demand_high + loss_high
        if shunt.any():
            shunt_low, shunt_high = ends(shunt, box.v_low, box.v_high)
            low, high = low + shunt_low, high + shunt_high
        return tree.below(low) - loss_low, tree.below(high) - loss_high

    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            before = box
            p = flows(demand[0].real, demand[1].real, conductance, r)
            q = flows(demand[0].imag, demand[1].imag, susceptance, x)
            swung = widened((*p, *q), swing)
            p_low, p_high, q_low, q_high = wide = with_residual(swung, residual)
            active, reactive = active_drop(r, swung, residual), ends(2 * x, q_low, q_high)
            v_low = source - tree.along(active[1] + reactive[1] + squared * box.l_high)
            v_high = source - tree.along(active[0] + reactive[0] + squared * box.l_low)
            v_low[v_low.min(axis=-1) < COLLAPSE] = np.nan
            l_high = (np.maximum(p_high, -p_low) ** 2 + np.maximum(q_high, -q_low) ** 2) / v_low
            box = Box._make([*p, *q, v_low, v_high, least_current(tangent, wide, v_high), l_high])
            change = np.abs(v_low - before.v_low).max(axis=-1)
            change += (np.abs(l_high - before.l_high) + np.abs(box.l_low - before.l_low)) @ np.sqrt(
                squared
            )
            if not (change > SETTLED).any():
                break
    unsettled = ~(change <= SETTLED)
    if unsettled.any():
        box = Box(*(np.where(unsettled[:, None], np.nan, bound) for bound in box))
    return box
