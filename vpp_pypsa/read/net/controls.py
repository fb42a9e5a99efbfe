"""From pandapower's tap controllers to `Taps`, and to a tree with a branch for each changer."""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.grid import Tree
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.taps import Taps, no_taps
from vpp_pypsa.read.net.tables import UNSET, Rows
from vpp_pypsa.read.net.topology import WINDINGS, Area
from vpp_pypsa.read.net.transformers import WITH_RATIO, changer_type, has_old_curve
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SIDES = {"trafo": ("hv", "lv"), "trafo3w": WINDINGS}
# With `check_tap_bounds=False` a winding may gain or lose this share of its turns: more than any
# supply voltage asks for.
UNBOUNDED = 0.75
FIX_THE_TAP = "Set the controller's in_service to False, and put a fixed tap_pos into the table"


@dataclass(frozen=True)
class _Control:
    """One controller on one transformer."""

    controller: int
    label: str  # such as "trafo.114"
    edge: int  # the one with the tapped winding
    end: int  # at which end of that edge the ideal transformer stands
    sensed: int  # node
    band: tuple[float, float]
    set_point: float | None  # None for a discrete controller
    start: float
    law: tuple[tuple[float, float], float, complex, int]  # `Taps.ends`, neutral, step and power


def tap_controllers(net: pandapowerNet) -> dict[int, Any]:
    """The net's tap controllers that are in service. A subclass may do anything, and is none."""
    rows = Rows.of(net, "controller")
    rows = rows[rows.flag("in_service", True)]
    return {
        index: control
        for index, control in zip(rows.index.tolist(), rows.cells("object"), strict=True)
        if type(control) in (DiscreteTapControl, ContinuousTapControl)
    }


def read_taps(
    given: pandapowerNet, net: pandapowerNet, area: Area, notes: list[str]
) -> tuple[Area, Taps]:
    """The area with the changers' own nodes, and the changers, so far without ratings and plans.

    The controllers that act are copied from `given` into `net`, its private copy.
    """
    by_branch = defaultdict(list)
    for index, controller in tap_controllers(given).items():
        for control in _controls(net, area, index, controller, notes):
            by_branch[int(area.child[control.edge])].append(control)
    if not by_branch:
        return area, no_taps()
    groups = [by_branch[node] for node in sorted(by_branch)]
    for group in groups:
        _check_as_one(net, area, group)
        _align(net, group, notes)
    used = sorted({control.controller for group in groups for control in group})
    net["controller"] = given.controller.loc[used].copy()
    net.controller["object"] = [copy.deepcopy(each) for each in net.controller["object"]]
    return _with_changers(area, groups)


def _controls(
    net: pandapowerNet, area: Area, index: int, controller: Any, notes: list[str]
) -> list[_Control]:
    """What the controller does to each of its transformers that is part of the feeder."""
    discrete = type(controller) is DiscreteTapControl
    names = ("vm_lower_pu", "vm_upper_pu") if discrete else ("vm_set_pu", "tol")
    try:
        table, side = controller.element, controller.side
        SIDES[table].index(side)
        elements = np.atleast_1d(controller.element_index).astype(np.int64)
        settings = [
            np.broadcast_to(np.asarray(getattr(controller, name), dtype=float), elements.shape)
            for name in names
        ]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"controller.{index}, a {type(controller).__name__}, lacks a valid element, "
            f"element_index, side, {' or '.join(names)}. Create it anew."
        ) from None
    found = []
    for element, first, second in zip(elements.tolist(), *settings, strict=True):
        edges = np.flatnonzero((area.edges.table == table) & (area.edges.element == element))
        if not len(edges):
            continue
        row = Rows.of(net, table)[area.edges.row[edges[:1]]]
        who = f"controller.{index} on {named(net, row.labels[0])}"
        if reason := _idle(net, area, row, side):
            notes.append(f"As in pandapower, {who} moves no voltage, because {reason}.")
            continue
        valid = 0 < first < second < 2 if discrete else 0 < first < 2 and 0 < second < 0.5
        if not valid:
            raise InputError(
                f"{who} has {names[0]}={first:g} and {names[1]}={second:g}. Give "
                + ("a band in pu, such as 0.99 and 1.02." if discrete else "pu and a small share.")
            )
        band = (first, second) if discrete else (first / (1 + second), first / (1 - second))
        edge, end, sensed = _place(area, row, edges, side, who)
        bounded = discrete or bool(getattr(controller, "check_tap_bounds", True))
        behind = bool(area.nodes[edge, end] == area.child[edge])
        start, law = _law(row, side, behind, discrete, bounded, who)
        set_point = None if discrete else float(first)
        found.append(_Control(index, row.labels[0], edge, end, sensed, band, set_point, start, law))
    return found


def _at_star(row: Rows) -> bool:
    return row.table == "trafo3w" and bool(row.flag("tap_at_star_point", False)[0])


def _idle(net: pandapowerNet, area: Area, row: Rows, side: str) -> str:
    """Why a controller has no effect on the power flow; empty if it has one."""
    bus = row.find(f"{side}_bus", area.buses)[0]
    if bus in Rows.in_service(net, "ext_grid").find("bus", area.buses):
        return f"its side, {side!r}, is the bus of the external grid"
    if area.node_of_bus[bus] < 0:
        return f"its side, {side!r}, is not supplied"
    if row.flag("tap_dependency_table", False)[0]:
        return ""
    if changer_type(row)[0] not in (*WITH_RATIO, "Ideal"):
        return "tap_changer_type is not 'Ratio' or 'Symmetrical'"
    if _at_star(row) and np.isnan(row.number("tap_step_degree", UNSET)[0]):
        return "a tap at the star point needs a tap_step_degree, if only 0"
    return ""


def _refuse(who: str, cause: str, mend: str = "") -> NoReturn:
    fix = f"{mend}. Or {FIX_THE_TAP[0].lower()}{FIX_THE_TAP[1:]}" if mend else FIX_THE_TAP
    raise InputError(f"{who} is not modelled, because {cause}. {fix}.")


def _place(area: Area, row: Rows, edges: Any, side: str, who: str) -> tuple[int, int, int]:
    """The tapped edge, its tapped end, and the regulated node."""
    sides, tap_side = SIDES[row.table], row.text("tap_side")
    row.require("tap_side", np.isin(tap_side, sides), f"Give one of {listing(map(repr, sides))}.")

    def terminal(name: str) -> tuple[int, int]:
        own = edges[area.edges.winding[edges] == (sides.index(name) if len(sides) > 2 else 0)]
        if not len(own) or area.child[own[0]] < 0:
            _refuse(who, f"no current passes its {name} winding")
        return int(own[0]), int(name != "hv")

    (edge, end), watched = terminal(tap_side[0]), terminal(side)
    sensed = int(area.node_of_bus[row.find(f"{side}_bus", area.buses)[0]])
    if area.nodes[watched] != sensed:
        _refuse(who, f"an open switch parts the transformer from its {side} bus", "Close it")
    if sensed != area.child[watched[0]]:
        cause = f"it regulates the {side} side, which supplies the transformer"
        _refuse(who, cause, "Give it the side that is away from the PCC")
    if area.child[edge] not in (sensed, area.parent[sensed]):
        _refuse(who, f"a tap on the {tap_side[0]} winding does not move the {side} voltage")
    return edge, 1 - end if _at_star(row) else end, sensed


def _law(
    row: Rows, side: str, behind: bool, discrete: bool, bounded: bool, who: str
) -> tuple[float, tuple[tuple[float, float], float, complex, int]]:
    """The position to start from, and how the gain follows the position."""
    if row.flag("tap_dependency_table", False)[0]:
        mend = "Set tap_dependency_table to False and tap_changer_type to 'Ratio'"
        _refuse(who, "the transformer follows a characteristic table", mend)
    if has_old_curve(row)[0]:
        mend = "Set tap_dependent_impedance to False"
        _refuse(who, "the transformer's impedance follows its tap", mend)
    if changer_type(row)[0] == "Ideal":
        _refuse(who, "an ideal phase shifter cannot move the voltage")
    percent, neutral = row.number("tap_step_percent")[0], row.number("tap_neutral")[0]
    row.require("tap_step_percent", np.array([percent != 0]), "Give the size of one step.")
    step = complex(percent / 100 * np.exp(1j * np.deg2rad(row.number("tap_step_degree", 0)[0])))
    if bounded:
        low, high = row.number("tap_min")[0], row.number("tap_max")[0]
    else:
        low, high = neutral - UNBOUNDED / abs(step), neutral + UNBOUNDED / abs(step)
    row.require("tap_max", np.array([low < high]), "It must be above tap_min.")
    start = row.number("tap_pos", neutral)[0]
    steps = np.array([start - low, high - start])
    if (steps < 0).any() or (discrete and (steps % 1).any()):
        whole = ", a whole number of steps from both" if discrete else ""
        row.refuse("tap_pos", f"Give a position between tap_min and tap_max{whole}.")
    power = (1 if behind else -1) * (-1 if _at_star(row) else 1)
    slope = power * (step.real + abs(step) ** 2 * (np.array([low, high]) - neutral))
    # The way in which pandapower's controller steps to raise the voltage.
    way = np.sign(step.real) * (-1 if (row.text("tap_side")[0] == "hv") != (side == "hv") else 1)
    if not (slope * way > 0).all():
        _refuse(who, "its steps do not move the voltage towards the band over the whole tap range")
    ends = (float(low), float(high)) if way > 0 else (float(high), float(low))
    return float(start), (ends, float(neutral), step, power)


def _check_as_one(net: pandapowerNet, area: Area, group: list[_Control]) -> None:
    """Refuse parallel branches whose taps could part, which drives a current around them."""
    first, edges = group[0], np.flatnonzero(area.child == area.child[group[0].edge])
    who = f"controller.{first.controller} on {named(net, first.label)}"
    for edge in np.setdiff1d(edges, [control.edge for control in group]):
        cause = f"{named(net, area.edges.labels[edge])} is in parallel and has no tap controller"
        _refuse(who, cause, "Give both the same controller")
    for other in group[1:]:
        both = f"controller.{other.controller} on {named(net, other.label)}"
        tapped = (area.nodes[each.edge, each.end] for each in (first, other))
        if len(set(tapped)) > 1 or other.law != first.law:
            mend = "Give both the same tap_side, steps, tap_neutral, tap_min and tap_max"
            _refuse(who, f"{both} moves another kind of tap changer in parallel with it", mend)
        if (other.sensed, other.set_point) != (first.sensed, first.set_point):
            mend = "Give both the same kind of controller, side and vm_set_pu"
            _refuse(who, f"{both} works against it", mend)
    if max(each.band[0] for each in group) >= min(each.band[1] for each in group):
        cause = "its band and that of another controller of the same bus have no voltage in common"
        _refuse(who, cause, "Give them the same band")


def _align(net: pandapowerNet, group: list[_Control], notes: list[str]) -> None:
    """Write the first transformer's position into the table for all that move with it."""
    for control in group:
        table, index = control.label.split(".")
        net[table]["tap_pos"] = Rows(table, net[table], np.arange(len(net[table]))).number(
            "tap_pos", UNSET
        )
        net[table].at[int(index), "tap_pos"] = group[0].start
    if len({control.start for control in group}) > 1:
        labels = listing(named(net, label) for label in dict.fromkeys(c.label for c in group))
        notes.append(f"The taps of {labels} move as one, from position {group[0].start:g}.")


def _with_changers(area: Area, groups: list[list[_Control]]) -> tuple[Area, Taps]:
    """Put an ideal transformer between each tapped winding and its terminal.

    One that is before its transformer gets a second node, at the terminal's voltage, so that the
    current into the terminal is a branch's current too.
    """
    first = [group[0] for group in groups]
    fed = area.child[[control.edge for control in first]]
    behind = np.array([area.nodes[control.edge, control.end] for control in first]) == fed
    added = np.zeros(len(area.parent), dtype=np.int64)
    added[fed] = np.where(behind, 1, 2)
    moved = np.arange(len(added)) + added.cumsum()
    parent = np.arange(moved[-1] + 1) - 1
    parent[(moved - added)[1:]] = moved[area.parent[1:]]
    nodes = moved[area.nodes]
    for group, inner in zip(groups, moved[fed] - 1, strict=True):
        for control in group:
            nodes[control.edge, control.end] = inner
    points = np.where(area.node_of_point < 0, -1, moved[area.node_of_point])
    node, tree = moved[fed] - ~behind, Tree(parent)

    changers = {each.label: place for place, group in enumerate(groups) for each in group}
    band = np.array(
        [[max(c.band[0] for c in group), min(c.band[1] for c in group)] for group in groups]
    ).T
    set_point = np.array([control.set_point for control in first], dtype=float)
    ends, neutral, step, power = map(np.array, zip(*(c.law for c in first), strict=True))
    return replace(area, parent=parent, nodes=nodes, node_of_point=points), replace(
        no_taps(),
        labels=tuple(changers),
        changer=np.array(list(changers.values())),
        node=node,
        sensed=moved[[control.sensed for control in first]],
        level=tree.along(np.bincount(node, minlength=len(tree)))[node] - 1,
        band=band,
        aim=np.where(np.isnan(set_point), band.mean(axis=0), set_point),
        discrete=np.isnan(set_point),
        ends=ends.T,
        start=np.array([control.start for control in first]),
        neutral=neutral,
        step=step,
        power=power,
    )
