"""The π models of transformers with their taps, in per unit of their buses on 1 MVA."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.read.net.branches import Pi, allowed_loading
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import UNSET, Rows
from vpp_pypsa.read.net.topology import WINDINGS
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

WITH_RATIO = ("Ratio", "Symmetrical")  # the tap changers that change a voltage's magnitude


@dataclass(frozen=True, eq=False)
class _Windings:
    """Two-winding transformers. Impedance and admittance are on 1 MVA and the rated voltages."""

    impedance: Complexes  # (transformers,)
    high_side: (
        Complexes  # (transformers,) the part of it on the high side of the magnetising branch
    )
    magnetising: Complexes
    rated_kv: Complexes  # (transformers, 2) with the taps, whose phase shift is the angle
    shift: Floats  # (transformers,) degrees, without the taps
    limit_ka: Floats  # (transformers, 2)

    def pi(self, kv: Floats, options: Options) -> Pi:
        """The model between buses of the nominal voltages `kv` (transformers, 2)."""
        high, low = self.high_side, self.impedance - self.high_side
        if options.trafo_model == "t":
            series = self.impedance + high * low * self.magnetising
            shunt = np.column_stack([low, high]) * (self.magnetising / series)[:, None]
        else:
            series, shunt = self.impedance, np.tile(self.magnetising / 2, (2, 1)).T
        rated = self.rated_kv / kv
        ratio, scale = rated[:, 0] / rated[:, 1], np.abs(rated[:, 1]) ** 2
        shift = (self.shift + np.angle(ratio, deg=True)) * bool(options.calculate_voltage_angles)
        return Pi(series * scale, shunt / scale[:, None], np.abs(ratio), shift, self.limit_ka)


def two_winding(net: pandapowerNet, rows: Rows, kv: Floats, options: Options) -> Pi:
    """Transformers between buses of the nominal voltages `kv` (transformers, 2)."""
    size, parallel = rows.positive("sn_mva"), rows.positive("parallel", 1)
    rated = np.column_stack([rows.positive("vn_hv_kv"), rows.positive("vn_lv_kv")])
    impedance = _short_circuit(net, rows, "") / (size * parallel)
    high_side = impedance.real.astype(complex) * rows.number("leakage_resistance_ratio_hv", 0.5)
    high_side += 1j * impedance.imag * rows.number("leakage_reactance_ratio_hv", 0.5)
    tapped = rated.astype(complex)
    for changer in ("tap", "tap2"):
        sides = rows.text(f"{changer}_side")[:, None] == np.array(["hv", "lv"], dtype=object)
        tapped *= np.where(sides, _tap(net, rows, changer)[:, None], 1)
    limit_mva = size * parallel * rows.positive("df", 1) * allowed_loading(rows)
    return _Windings(
        impedance,
        high_side,
        _magnetising(rows, size) * parallel,
        tapped,
        rows.number("shift_degree", 0),
        limit_mva[:, None] / (np.sqrt(3) * rated),
    ).pi(kv, options)


def three_winding(net: pandapowerNet, rows: Rows, winding: int, kv: Floats, options: Options) -> Pi:
    """One arm of each transformer's star. The high voltage arm ends at the star point."""
    side = WINDINGS[winding]
    sizes = [rows.positive(f"sn_{name}_mva") for name in WINDINGS]
    # The columns hv, mv and lv hold the tests from hv to mv, from mv to lv and from lv to hv.
    between = [
        _short_circuit(net, rows, f"_{name}") / np.minimum(sizes[k], sizes[(k + 1) % 3])
        for k, name in enumerate(WINDINGS)
    ]
    impedance = (between[winding] + between[winding - 1] - between[winding - 2]) / 2
    rows.require(
        f"vk_{side}_percent",
        impedance.imag != 0,
        f"That leaves the {side} winding without reactance, which pandapower cannot solve. "
        "Change it slightly.",
    )
    rated = np.column_stack([rows.positive("vn_hv_kv"), rows.positive(f"vn_{side}_kv")])
    outer = int(winding > 0)
    at_star = rows.flag("tap_at_star_point", False)
    tap = np.where(rows.text("tap_side") == side, _tap(net, rows, "tap", at_star), 1)
    tapped = rated.astype(complex)
    tapped[np.arange(len(rows)), np.where(at_star, 1 - outer, outer)] *= tap
    loss_side = rows.text("loss_side") if "loss_side" in rows else options.trafo3w_losses
    limit_ka = np.full((len(rows), 2), np.inf)
    limit_ka[:, outer] = sizes[winding] * allowed_loading(rows) / (np.sqrt(3) * rated[:, outer])
    return _Windings(
        impedance,
        impedance / 2,
        _magnetising(rows, sizes[winding]) * (loss_side == side),
        tapped,
        rows.number(f"shift_{side}_degree", 0) if outer else np.zeros(len(rows)),
        limit_ka,
    ).pi(kv, options)


def star_admittance(rows: Rows, kv: Floats) -> Complexes:
    """The magnetising branch of three-winding transformers, as a shunt at the star point."""
    return _magnetising(rows, rows.positive("sn_hv_mva")) * (kv / rows.positive("vn_hv_kv")) ** 2


def changer_type(rows: Rows, changer: str = "tap") -> NDArray[Any]:
    """Each `tap_changer_type`, or what pandapower 2's `tap_phase_shifter` stands for."""
    if f"{changer}_changer_type" not in rows and f"{changer}_phase_shifter" in rows:
        return np.where(rows.flag(f"{changer}_phase_shifter", False), "Ideal", "Ratio")
    return rows.text(f"{changer}_changer_type")


def modernise(net: pandapowerNet) -> None:
    """Rewrite pandapower 2's tap columns in today's, as `runpp` fails on some of the old ones."""
    for table in ("trafo", "trafo3w"):
        frame, rows = net[table], Rows.in_service(net, table)
        if has_old_curve(rows).any():
            for column in [name for name in frame if f"{name}_characteristic" in frame]:
                frame[column] = frame[column].astype(float)
                frame.loc[rows.index, column] = _at_tap(net, rows, column)
        if "tap_dependent_impedance" in frame and "tap_dependency_table" not in frame:
            frame["tap_dependent_impedance"] = frame["tap_dependency_table"] = False
        for changer in ("tap", "tap2"):
            if f"{changer}_phase_shifter" in frame:
                whole = Rows(table, frame, np.arange(len(frame)))
                if f"{changer}_changer_type" not in frame:
                    frame[f"{changer}_changer_type"] = changer_type(whole, changer).astype(object)
                del frame[f"{changer}_phase_shifter"]


def idle_taps(rows: Rows) -> list[str]:
    """A note on the taps that are off neutral but have no effect in pandapower."""
    steps = rows.number("tap_pos", UNSET) - rows.number("tap_neutral", UNSET)
    typed = np.isin(changer_type(rows), [*WITH_RATIO, "Ideal"])
    idle = rows[(np.abs(steps) > 0) & ~typed & ~rows.flag("tap_dependency_table", False)]
    if not len(idle):
        return []
    return [
        f"The tap position of {listing(idle.labels)} has no effect, as in pandapower, because "
        "tap_changer_type is not 'Ratio', 'Symmetrical' or 'Ideal'."
    ]


def characteristic(
    net: pandapowerNet, rows: Rows, table: str, step: str, columns: Sequence[str]
) -> list[Floats]:
    """The `columns` of a characteristic table at each row's position `step`."""
    if not len(rows):
        return [np.zeros(0) for _ in columns]
    if table not in net:
        rows.refuse("id_characteristic_table", f"The net has no {table}. Add it.")
    entries = Rows.of(net, table)
    keys = zip(entries.number("id_characteristic"), entries.number("step"), strict=True)
    place = {key: place for place, key in enumerate(keys)}
    wanted = zip(rows.number("id_characteristic_table"), rows.number(step), strict=True)
    found = np.array([place.get(key, -1) for key in wanted])
    rows.require(step, found >= 0, f"net.{table} has no row for this step. Add one.")
    return [entries[found].number(column) for column in columns]


def _tabulated(net: pandapowerNet, rows: Rows, *columns: str) -> tuple[Bools, list[Floats]]:
    """Which transformers follow a characteristic, and their `columns` in it."""
    follows = rows.flag("tap_dependency_table", False)
    values = characteristic(net, rows[follows], "trafo_characteristic_table", "tap_pos", columns)
    if follows.any():
        users = Rows.of(net, rows.table)
        users = users[users.flag("tap_dependency_table", False)]
        own, all_users = (
            (some.number("id_characteristic_table"), some.number("tap_pos"))
            for some in (rows[follows], users)
        )
        clash = (own[0][:, None] == all_users[0]) & (own[1][:, None] != all_users[1])
        rows[follows].require(
            "id_characteristic_table",
            ~clash.any(axis=1),
            "Another transformer shares it at a different tap position, and pandapower then reads "
            "one position for both. Give each its own characteristic.",
        )
    return follows, values


def _short_circuit(net: pandapowerNet, rows: Rows, side: str) -> Complexes:
    """The short-circuit impedance in per unit of the transformer's own size."""
    names = f"vk{side}_percent", f"vkr{side}_percent"
    total, real = (_at_tap(net, rows, name) for name in names)
    follows, tabulated = _tabulated(net, rows, *names)
    total[follows], real[follows] = tabulated
    rows.require(names[0], total != 0, "Give a number above 0.")
    rows.require(names[1], np.abs(real) <= np.abs(total), f"It cannot exceed {names[0]}.")
    return (real + 1j * np.sign(total) * np.sqrt(total**2 - real**2)) / 100


def has_old_curve(rows: Rows) -> Bools:
    """Whose impedance follows the tap by a characteristic object, as in pandapower 2."""
    return rows.flag("tap_dependent_impedance", False) & ("tap_dependency_table" not in rows)


def _at_tap(net: pandapowerNet, rows: Rows, column: str) -> Floats:
    """A column's values, or those of its old-style characteristics at the tap positions."""
    values, key = rows.number(column), f"{column}_characteristic"
    follows = has_old_curve(rows) & ~np.isnan(rows.number(key, UNSET))
    for place in np.flatnonzero(follows):
        row = rows[np.array([place])]
        try:
            curve = net["characteristic"]["object"].loc[int(row.number(key)[0])]
            values[place] = np.asarray(curve(row.number("tap_pos")[0]), dtype=float).item()
        except (AttributeError, KeyError, TypeError, ValueError):
            values[place] = np.nan
    rows.require(
        key,
        np.isfinite(values),
        "net.characteristic has no such curve with a value at this tap_pos. Add one, or set "
        f"tap_dependent_impedance to False and put the value into {column}.",
    )
    return values


def _magnetising(rows: Rows, size: Floats) -> Complexes:
    loss = rows.number("pfe_kw") / 1000
    return loss - 1j * np.sqrt(
        np.maximum((rows.number("i0_percent") / 100 * size) ** 2 - loss**2, 0)
    )


def _tap(net: pandapowerNet, rows: Rows, changer: str, at_star: Bools | bool = False) -> Complexes:
    """The factor by which a tap changer multiplies the rated voltage of its side."""
    if f"{changer}_pos" not in rows:
        return np.ones(len(rows), dtype=complex)
    steps = rows.number(f"{changer}_pos", UNSET) - rows.number(f"{changer}_neutral", UNSET)
    rows.require(f"{changer}_pos", ~np.isinf(steps), f"It and {changer}_neutral must be finite.")
    steps = np.nan_to_num(steps)
    kind = changer_type(rows, changer)
    change = steps * rows.number(f"{changer}_step_percent", 0) / 100
    degrees = rows.number(f"{changer}_step_degree", UNSET)
    # pandapower loses a tap at the star point unless its angle is given, if only as 0.
    change = np.where(at_star & np.isnan(degrees), 0, change)
    angle = np.deg2rad(np.nan_to_num(degrees))
    factor = np.where(np.isin(kind, WITH_RATIO), 1 + change * np.exp(1j * angle), 1)
    ideal = kind == "Ideal"
    turn = np.where(angle != 0, steps * angle, 2 * np.arcsin(np.clip(change / 2, -1, 1)))
    rows.require(
        "tap_changer_type",
        ~(ideal & at_star),
        "An ideal phase shifter at the star point is not modelled. Move it to the terminal.",
    )
    factor[ideal] = np.exp(1j * turn[ideal])
    follows, (ratio, shift) = _tabulated(net, rows, "voltage_ratio", "angle_deg")
    if changer == "tap":
        factor[follows] = ratio * np.exp(1j * np.deg2rad(shift))
    elif "tap2_dependency_table" in rows:
        mend = (
            "A second tap changer that follows a characteristic is not modelled. Drop the column."
        )
        rows.require("tap2_dependency_table", ~follows, mend)
    rows.require(f"{changer}_pos", np.abs(factor) > 0, "That leaves the winding with no voltage.")
    return np.where(at_star, 1 / factor, factor)
