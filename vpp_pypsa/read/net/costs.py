"""The devices' convex costs, from `poly_cost` and `pwl_cost`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.net.tables import Rows
from vpp_pypsa.read.words import listing, shown

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MAX_PIECES = 1000  # of one cost; each is a row of every period's model
ROUNDING = 1e-9  # relative; what computed slopes and break points may be off by
_Q_COSTS = ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")
_NO_Q_COST = "Costs on reactive power are not modelled."


def read_costs(
    net: pandapowerNet, labels: list[str], sign: Floats, present: set[str], notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The quadratic terms, slopes and intercepts by injection, as `Devices` holds them.

    `sign` is 1 for a device whose table counts injection, and -1 for one that counts consumption.
    `present` are all elements of the feeder, flexible or not.
    """
    place = {label: device for device, label in enumerate(labels)}
    priced: dict[str, str] = {}
    unused: list[str] = []
    orphans: dict[str, str] = {}

    def owned(table: str) -> tuple[Rows, list[str]]:
        rows = Rows.of(net, table)
        pairs = zip(rows.text("et"), rows.number("element"), strict=True)
        owners = [f"{kind}.{element:.0f}" for kind, element in pairs]
        unused.extend(owner for owner in owners if owner not in place and owner in present)
        orphans.update((r, o) for r, o in zip(rows.labels, owners, strict=True) if _is_gone(net, o))
        flexible = np.array([owner in place for owner in owners], dtype=bool)
        return rows[flexible], [owner for owner in owners if owner in place]

    def claim(owner: str, row: str) -> int:
        if priced.setdefault(owner, row) != row:
            raise InputError(f"{owner} has two costs, {priced[owner]} and {row}. Keep one of them.")
        return place[owner]

    quadratic = np.zeros(len(labels))
    pieces = [np.zeros((2, 1))] * len(labels)
    rows, owners = owned("pwl_cost")
    for row, owner, kind, points in zip(
        rows.labels, owners, rows.text("power_type"), rows.cells("points"), strict=True
    ):
        if kind not in ("p", ""):
            raise InputError(
                f"{row}, a cost of {owner}, has power_type {shown(kind)}. {_NO_Q_COST} Remove it."
            )
        pieces[claim(owner, row)] = _piecewise(points, f"The cost of {owner} ({row})")
    rows, owners = owned("poly_cost")
    for column in _Q_COSTS:
        for k in np.flatnonzero(rows.number(column, 0)):
            rows[np.array([k])].refuse(column, f"{_NO_Q_COST} Set it to 0 for {owners[k]}.")
    terms = [rows.number(column, 0) for column in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")]
    for row, owner, constant, linear, square in zip(rows.labels, owners, *terms, strict=True):
        if square < 0:
            raise InputError(
                f"The cost of {owner} ({row}) is not convex: its cp2_eur_per_mw2 is {square:g}. "
                "Give 0 or more."
            )
        device = claim(owner, row)
        quadratic[device], pieces[device] = square, np.array([[linear], [constant]])

    if len(orphans) == 1:
        notes += [f"{r} is left out: its element, {o}, does not exist." for r, o in orphans.items()]
    elif orphans:
        notes.append(
            f"{listing(orphans)} are left out: their elements, {listing(orphans.values())}, do not "
            "exist."
        )
    if unused:
        names = listing(dict.fromkeys(unused))
        notes.append(f"The cost of {names} is left out: only flexible devices count.")
    free = [label for label in labels if label not in priced]
    if free:
        notes.append(f"No cost is given for {listing(free)}, so it is taken as 0.")
    width = max((piece.shape[1] for piece in pieces), default=1)
    padded = np.zeros((2, len(labels), width))
    for device, piece in enumerate(pieces):
        padded[:, device] = piece[:, np.minimum(np.arange(width), piece.shape[1] - 1)]
    return quadratic, padded[0] * sign[:, None] + 0.0, padded[1]


def _is_gone(net: pandapowerNet, label: str) -> bool:
    table, _, index = label.rpartition(".")
    return int(index) not in getattr(net.get(table), "axes", [()])[0]


def _piecewise(points: Any, what: str) -> Floats:
    """The slopes and intercepts (2, pieces) of the pieces [from, to, slope]."""
    try:
        table = np.array(points, dtype=float)
    except (TypeError, ValueError, OverflowError):
        table = np.zeros(0)
    if table.ndim != 2 or table.shape[1] != 3 or not table.size:
        raise InputError(
            f"{what} has the points {shown(points)}. Give a list of pieces [from, to, slope]."
        )
    if len(table) > MAX_PIECES:
        raise InputError(f"{what} has {len(table)} pieces. Give at most {MAX_PIECES}.")
    start, stop, slope = table.T

    def piece(k: np.intp) -> str:
        return f"piece {k + 1}, [{start[k]:g}, {stop[k]:g}, {slope[k]:g}],"

    numbers = np.isfinite(slope) & np.append(True, np.isfinite(start[1:])) & (start <= stop)
    for k in np.flatnonzero(~numbers):
        raise InputError(f"{what}: {piece(k)} must run upwards, at a finite slope. Correct it.")
    for k in np.flatnonzero(~np.isclose(start[1:], stop[:-1], rtol=ROUNDING, atol=0)) + 1:
        raise InputError(
            f"{what}: {piece(k)} does not start at {stop[k - 1]:g}, where the one before it ends. "
            "Give the pieces in order, without gaps."
        )
    rise = np.diff(slope)
    for k in np.flatnonzero(rise < -ROUNDING * np.abs(slope).max()) + 1:
        raise InputError(
            f"{what} is not convex: {piece(k)} has a lower slope than the {slope[k - 1]:g} before "
            "it. Give slopes that never fall as p_mw rises."
        )
    # The first piece's line passes through the origin, and each later one meets the one before.
    return np.array([slope, np.append(0, -np.cumsum(rise * start[1:]))])
