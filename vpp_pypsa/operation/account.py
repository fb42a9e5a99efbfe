"""In words, what the operator did about a period that the bid does not cover."""

import numpy as np

from vpp_pypsa.arrays import Complexes
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.methods.policy import Aim, Situation

# An excess counts from here on, in each limit's own unit: well above the solvers' rounding.
ACCURACY = 1e-4
MOVES_NAMED = 3
LEAST_MOVE = 1e-6  # MW and Mvar


def account(now: Situation, aim: Aim, scheduled: complex, done: Complexes, flow: Flow) -> str:
    """Why the devices left their plan, how far, and where that leaves the grid and the schedule."""
    plan = now.possible(aim.plan)
    moves = _moves(now, done - plan)
    if not moves:
        did = "The operator kept to its plan, as far as the devices can."
    elif threat := _worst(now, now.flow(plan, aim.flow)):
        did = f"On plan there would be {threat}, so the operator moved {moves}."
    else:
        did = f"To stay near the schedule, the operator moved {moves}."
    left = _worst(now, flow)
    if left:
        did += f" The devices' limits allow no more, and there is still {left}."
    else:
        did += " The grid's limits hold."
    if not flow.converged:
        return did
    miss = complex(flow.pcc - scheduled)
    parts = zip((miss.real, miss.imag), aim.tolerance, ("MW", "Mvar"), strict=True)
    off = [f"{size:+.4g} {unit}" for size, most, unit in parts if abs(size) > most + ACCURACY]
    if off:
        return f"{did} The import misses the schedule by {' and '.join(off)}."
    return f"{did} The import is within its tolerances."


def _moves(now: Situation, move: Complexes) -> str:
    """The largest moves, with the tables' signs."""
    devices, net = now.feeder.devices, now.feeder.net
    moved = np.flatnonzero(np.maximum(np.abs(move.real), np.abs(move.imag)) > LEAST_MOVE)
    moved = moved[np.argsort(-np.abs(move[moved]), kind="stable")]
    said = []
    for device in moved[:MOVES_NAMED]:
        own = move[device] * np.sign(devices.factor[device])
        parts = ((own.real, "MW"), (own.imag, "Mvar"))
        by = " and ".join(f"{size:+.3g} {unit}" for size, unit in parts if abs(size) > LEAST_MOVE)
        said.append(f"{named(net, devices.labels[device])} by {by}")
    more = len(moved) - MOVES_NAMED
    return ", ".join(said) + (f", and {more} more" if more > 0 else "")


def _worst(now: Situation, flow: Flow) -> str:
    """The grid's limit that is passed furthest, or nothing."""
    if not flow.converged:
        return "no solution of the power flow"
    feeder, grid, limits = now.feeder, now.feeder.grid, now.feeder.limits(now.period)
    voltage, loading = limits.voltage_excess(flow), limits.loading_excess(flow)
    node = voltage.argmax()
    found = [
        (voltage[node], f"{flow.vm_pu[node]:.4f} pu at {named(feeder.net, grid.labels[node])}")
    ]
    for row in np.argsort(loading)[-1:]:
        label = named(feeder.net, grid.ratings.labels[row])
        found.append((loading[row], f"{flow.loading[row]:.1%} of its limit on {label}"))
    exchange = np.array([flow.pcc.real, flow.pcc.imag])
    beyond = np.maximum(limits.pcc_min - exchange, exchange - limits.pcc_max)
    for size, value, unit in zip(beyond, exchange, ("MW", "Mvar"), strict=True):
        found.append((size, f"an import of {value:.4g} {unit}, beyond the external grid's limit"))
    excess, text = max(found)
    return text if excess > ACCURACY else ""
