"""Which limits a schedule reaches, under the worst forecast errors."""

from dataclasses import dataclass

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.grid import Tree
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.robust.check.certify import certify, voltage_excess
from vpp_pypsa.methods.robust.check.plan import unpack
from vpp_pypsa.methods.robust.stored import problem_in
from vpp_pypsa.studies.bottlenecks.limits import (
    RATING,
    SHARE,
    STEP_PU,
    SUPPLY,
    TOLERANCES,
    VOLTAGES,
    Limit,
    step_at_pcc,
)

# Room to a limit is counted in steps: 1 is as much as easing it would add.
NEAR = 0.1  # the search stops a little short of a limit, so this much room still counts as none
TIE = 0.01  # neighbours whose room differs by less both bind; otherwise only the tighter one does
USED = 1e-6  # a vertex with less weight is a solver's noise


@dataclass(frozen=True, eq=False)
class Binding:
    """A limit that binds."""

    limit: Limit
    periods: Bools
    promise: float  # MW × periods that easing it may free: only for the order of the work


def binding(feeder: Feeder, bid: Bid, schedule: Schedule) -> list[Binding]:
    """The limits that leave this schedule of a robust bid no room."""
    grid, excess = feeder.grid, _mean_excess(feeder, bid, schedule)
    pu_per_square = grid.voltage_base**2 / (2 * np.maximum([grid.vm_min, grid.vm_max], STEP_PU))
    mw_per_pu = 1 / np.maximum(grid.tree.along(np.abs(grid.impedance)), 1e-9)
    is_bus = np.isin(np.arange(len(grid.tree)), list(grid.node_of_bus.values()))
    found = []
    for name, rows, scale in zip(
        VOLTAGES, ("voltage_low", "voltage_high"), pu_per_square, strict=True
    ):
        room = np.where(is_bus, -excess[rows] * scale / STEP_PU, np.inf)
        found += _on_the_tree(grid.tree, name, room, STEP_PU * mw_per_pu)
    room = -excess["current"] / ((1 + SHARE) ** 2 - 1)
    found += _on_the_tree(grid.tree, RATING, room, SHARE * grid.current_limit)
    return found + _at_the_pcc(feeder, schedule, excess)


def _mean_excess(feeder: Feeder, bid: Bid, schedule: Schedule) -> dict[str, Floats]:
    """Each limit's excess (periods, rows), weighted over the vertices that the schedule mixes.

    If easing a limit is worth anything, each of those vertices lies on it.
    """
    assert bid.private is not None
    weights = bid.weights(schedule)
    used = np.flatnonzero(weights > USED)
    period = bid.offer.period[used]
    problem = problem_in(feeder, bid)
    verdict = certify(problem, period, unpack(bid.private.plans[used]))
    # The check's rows also hold a tap's dead band, which no eased voltage limit would widen.
    low, high = voltage_excess(problem.conditions.voltage_limits(period), verdict.worst)
    excess = verdict.excess | {"voltage_low": low, "voltage_high": high}
    starts = np.searchsorted(period, np.arange(len(feeder.snapshots)))
    return {name: np.add.reduceat(weights[used, None] * of, starts) for name, of in excess.items()}


def _on_the_tree(tree: Tree, name: str, room: Floats, mw_per_step: Floats) -> list[Binding]:
    """From the room (periods, nodes). A limit frees power until its neighbour's binds."""
    room[:, 0] = np.inf  # the PCC has no branch, and no device moves its voltage
    beside = room[:, np.maximum(tree.parent, 0)]
    np.minimum.at(beside.T, tree.parent[1:], room.T[1:])
    binds = (room < NEAR) & (room <= beside + TIE)
    freed = (binds * np.clip(beside, TIE, 1)).sum(axis=0)
    return [
        Binding(Limit(name, int(node)), binds[:, node], float(freed[node] * mw_per_step[node]))
        for node in np.flatnonzero(binds.any(axis=0))
    ]


def _at_the_pcc(feeder: Feeder, schedule: Schedule, excess: dict[str, Floats]) -> list[Binding]:
    exchange = schedule.to_frame().to_numpy()
    limits = feeder.limits()
    scheduled = np.stack([limits.pcc_min - exchange, exchange - limits.pcc_max], axis=2)
    over = dict(zip(SUPPLY, np.maximum(excess["supply"], scheduled.reshape(-1, 4)).T, strict=True))
    over |= {name: excess[name].max(axis=1) for name in TOLERANCES}
    found = []
    for name, values in over.items():
        step = step_at_pcc(feeder, name)
        binds = (-values < NEAR * step) & (step > 0) & np.isfinite(step)
        if binds.any():
            found.append(Binding(Limit(name, 0), binds, np.inf))
    return found
