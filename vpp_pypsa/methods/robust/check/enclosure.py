"""Bounds on every flow, voltage and current that hold in AC for all that a plan can do.

The power-flow map sends the box found here into itself, so an AC solution lies inside it. The
numbers (R9) to (R14) are those of docs/mathematics.md. Functions on `Any` also take a model's rows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.robust.check.conditions import Supply
from vpp_pypsa.methods.robust.check.swing import Swings

SETTLED = 1e-10  # the change of a squared voltage, and of the losses in MW, at the fixed point
MAX_SWEEPS = 120  # only a grid next to voltage collapse needs more than 30
COLLAPSE = 0.01  # a squared voltage that no feeder survives

Bounds = tuple[Any, Any]  # the lowest and the highest of something
Flows = tuple[Any, Any, Any, Any]  # the lowest and highest P, then Q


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


def ends(factor: Floats, low: Any, high: Any) -> Bounds:
    """The lowest and highest value of `factor * x` for x between `low` and `high`."""
    if not (factor < 0).any():
        return low * factor, high * factor
    if not (factor > 0).any():
        return high * factor, low * factor
    plus, minus = np.maximum(factor, 0), np.minimum(factor, 0)
    return low * plus + high * minus, high * plus + low * minus


def flow_bounds(grid: Grid, demand: Bounds, shunt: Floats, series: Floats, box: Box) -> Bounds:
    """(R9) P from the conductance and r, or Q from the susceptance and x."""
    loss_low, loss_high = ends(series, box.l_low, box.l_high)
    low, high = demand[0] + loss_low, demand[1] + loss_high
    if shunt.any():
        shunt_low, shunt_high = ends(shunt, box.v_low, box.v_high)
        low, high = low + shunt_low, high + shunt_high
    return grid.tree.below(low) - loss_low, grid.tree.below(high) - loss_high


def widened(flows: Sequence[Any], swing: Swings | None) -> Flows:
    """(R9) The flows with the errors."""
    p_low, p_high, q_low, q_high = flows[:4]
    if swing is None:
        return p_low, p_high, q_low, q_high
    return p_low - swing.p_down, p_high + swing.p_up, q_low - swing.q_down, q_high + swing.q_up


def with_residual(flows: Sequence[Any], residual: Residual | None) -> Flows:
    """(F5) The flows with what a pool's members do beside their line."""
    p_low, p_high, q_low, q_high = flows
    if residual is None:
        return p_low, p_high, q_low, q_high
    return p_low - residual.p_down, p_high + residual.p_up, q_low, q_high


def drop_bounds(
    r: Floats, x: Floats, squared: Floats, flows: Flows, current: Bounds, residual: Residual | None
) -> Bounds:
    """(R10) The fall of v along each branch. A residual's part is bounded by path, as in (F5)."""
    (low, high), reactive = ends(2 * r, *flows[:2]), ends(2 * x, *flows[2:])
    if residual is not None:
        low, high = low - residual.drop_down, high + residual.drop_up
    return low + reactive[0] + current[0] * squared, high + reactive[1] + current[1] * squared


def voltage_bounds(grid: Grid, supply: Supply, drop: Bounds) -> Bounds:
    """(R11) v at each node, from the PCC or else from the nearest regulated node above it."""
    least, most = (grid.tree.along(bound) for bound in drop)
    if not grid.regulated.size:
        return supply.pcc[0] - most, supply.pcc[1] - least
    bounds, (node, sensed) = [], grid.regulated
    for side, fall, rise in ((0, most, least), (1, least, most)):
        # What v would be at each anchor's nodes without any fall since the PCC.
        origin = np.repeat(supply.pcc[side], 1 + len(node), axis=-1)
        for rows, ideal in grid.regulated_by_level:
            above = grid.tree.parent[ideal]
            before = origin[:, grid.anchor[above]] - fall[:, above]
            in_band = supply.band[side][:, rows] + rise[:, sensed[rows]] - rise[:, node[rows]]
            at_end = supply.ratio[side][:, rows] * before - fall[:, node[rows]] + fall[:, ideal]
            origin[:, 1 + rows] = regulated(side, in_band, at_end) + fall[:, node[rows]]
        bounds.append(origin[:, grid.anchor] - fall)
    return bounds[0], bounds[1]


def regulated(side: int, in_band: Floats, at_end: Floats) -> Floats:
    """(R12) The lower (0) or upper (1) v behind a tap changer: by its band, or by its last tap."""
    return np.maximum(in_band, at_end) if side else np.minimum(in_band, at_end)


def most_current(flows: Flows, v_low: Floats) -> Floats:
    """(R13) The highest l over the box."""
    p_low, p_high, q_low, q_high = flows
    return (np.maximum(p_high, -p_low) ** 2 + np.maximum(q_high, -q_low) ** 2) / v_low


def least_current(tangent: Complexes, flows: Flows, v_high: Any) -> Any:
    """(R14) The tangent plane under l = (P² + Q²) / v, at its lowest over the box."""
    p = ends(2 * tangent.real, flows[0], flows[1])[0]
    q = ends(2 * tangent.imag, flows[2], flows[3])[0]
    return p + q - v_high * (tangent.real**2 + tangent.imag**2)


def enclose(
    grid: Grid,
    supply: Supply,
    demand: tuple[Complexes, Complexes],
    tangent: Complexes,
    swing: Swings | None = None,
    start: Box | None = None,
    residual: Residual | None = None,
) -> Box:
    """The box (plans, nodes) for a net demand between two bounds. It is NaN where none exists."""
    r, x = grid.impedance.real.copy(), grid.impedance.imag.copy()
    conductance, susceptance = grid.admittance.real.copy(), -grid.admittance.imag
    squared, none = r**2 + x**2, np.zeros(tangent.shape)
    size = np.sqrt(squared)
    active, reactive = (demand[0].real, demand[1].real), (demand[0].imag, demand[1].imag)
    box = start or Box(
        none, none, none, none, *voltage_bounds(grid, supply, (none, none)), none, none
    )
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            before = box
            p = flow_bounds(grid, active, conductance, r, box)
            q = flow_bounds(grid, reactive, susceptance, x, box)
            swung = widened((*p, *q), swing)
            drop = drop_bounds(r, x, squared, swung, (box.l_low, box.l_high), residual)
            v_low, v_high = voltage_bounds(grid, supply, drop)
            v_low[v_low.min(axis=-1) < COLLAPSE] = np.nan
            wide = with_residual(swung, residual)
            l_low, l_high = least_current(tangent, wide, v_high), most_current(wide, v_low)
            box = Box(*p, *q, v_low, v_high, l_low, l_high)
            change = np.abs(v_low - before.v_low).max(axis=-1)
            change += (np.abs(l_high - before.l_high) + np.abs(l_low - before.l_low)) @ size
            if not (change > SETTLED).any():
                break
    unsettled = ~(change <= SETTLED)
    if unsettled.any():
        box = Box(*(np.where(unsettled[:, None], np.nan, bound) for bound in box))
    return box
