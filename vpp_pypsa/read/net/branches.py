"""The π models of lines, impedances and switches, in per unit of their buses on 1 MVA."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.names import named
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import UNSET, Rows
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

REFERENCE_CELSIUS = 20.0  # at which pandapower's resistances are stated
DEFAULT_ALPHA = 4.03e-3  # per kelvin; what pandapower assumes for a table without the column
# The reactance of a joint, on 1 MVA. It moves no voltage by 1e-6 pu at 5 Mvar, and with a tenth of
# it rounding errors reach the 1e-8 at which pandapower's power flow stops.
JOINT_PU = 2e-7
JOINT_KM = 1e-6


@dataclass(frozen=True, eq=False)
class Pi:
    """An ideal transformer at the first end, then a series impedance with a shunt on each side."""

    impedance: Complexes  # (branches,)
    shunt: Complexes  # (branches, 2)
    ratio: Floats  # (branches,) off-nominal
    shift: Floats  # (branches,) degrees
    limit_ka: Floats  # (branches, 2) inf for none

    @classmethod
    def plain(cls, impedance: Complexes | Floats, shunt: Complexes, limit_ka: Floats) -> Pi:
        """Branches without a transformer, and with one limit for both ends."""
        count, both = len(impedance), np.column_stack([limit_ka, limit_ka])
        return cls(impedance.astype(complex), shunt, np.ones(count), np.zeros(count), both)

    @classmethod
    def joined(cls, parts: list[Pi], order: Ints) -> Pi:
        """The branches `order` of all parts, counted one part after the other."""
        return cls(*(np.concatenate([vars(p)[f.name] for p in parts])[order] for f in fields(cls)))


def allowed_loading(rows: Rows) -> Floats:
    """`max_loading_percent` as a share. Converted cases carry 0 where it is not set."""
    percent = rows.number("max_loading_percent", UNSET)
    rows.require("max_loading_percent", ~(percent < 0), "Give a number above 0.")
    return np.where(percent > 0, percent / 100, 1.0)


def rated_ka(rows: Rows, column: str) -> Floats:
    """A rated current; infinite where it is not set."""
    rating = rows.positive(column, UNSET)
    return np.where(np.isnan(rating), np.inf, rating)


def fuse_ideal_lines(net: pandapowerNet, notes: list[str]) -> None:
    """Turn each line without length or impedance into a joint that pandapower can solve.

    A closed switch would fuse the buses too, but nothing would tell the current that is rated.
    """
    rows, buses = Rows.in_service(net, "line"), Rows.of(net, "bus")
    length = rows.number("length_km", UNSET)
    lossless = rows.number("r_ohm_per_km", UNSET) == 0
    ideal = (length == 0) | (lossless & (rows.number("x_ohm_per_km", UNSET) == 0) & (length > 0))
    if not ideal.any():
        return
    rows, length = rows[ideal], length[ideal]
    kv = buses[rows.find("from_bus", buses)].positive("vn_kv")
    km = np.where(length == 0, JOINT_KM, length)
    values = {
        "length_km": km,
        "r_ohm_per_km": np.zeros(len(rows)),
        "x_ohm_per_km": joint_ohm(net, kv) * rows.positive("parallel", 1) / km,
    }
    for column, value in values.items():
        cells = net.line[column].astype(object)
        cells.iloc[rows.places] = value
        net.line[column] = cells.infer_objects()
    lines = listing(named(net, f"line {index}") for index in rows.index.tolist())
    notes.append(
        f"The length or the impedance of {lines} is 0, so the buses at its ends are fused. Its "
        "rating is kept."
    )


def joint_ohm(net: pandapowerNet, kv: Floats) -> Floats:
    """An impedance that is as good as none. pandapower rounds on the net's own base power."""
    return JOINT_PU * kv**2 / min(float(net.sn_mva), 1.0)


def lines(rows: Rows, kv: Floats, hertz: float, options: Options) -> Pi:
    """Lines whose first bus has the nominal voltage `kv`."""
    length, parallel = rows.number("length_km"), rows.positive("parallel", 1)
    rows.require("length_km", length >= 0, "Give a length of 0 or above.")
    resistance = rows.number("r_ohm_per_km")
    if options.consider_line_temperature:
        alpha = rows.number("alpha", 0 if "alpha" in rows else DEFAULT_ALPHA)
        resistance *= 1 + alpha * (rows.number("temperature_degree_celsius") - REFERENCE_CELSIUS)
    ohm = (resistance + 1j * rows.number("x_ohm_per_km")) * length / parallel
    rows.require("x_ohm_per_km", ohm != 0, _needs_impedance("r_ohm_per_km"))
    per_km = 1e-6 * rows.number("g_us_per_km", 0) + 2e-9j * np.pi * hertz * rows.number(
        "c_nf_per_km"
    )
    half = per_km * length * parallel * kv**2 / 2
    limit = rated_ka(rows, "max_i_ka") * rows.positive("df", 1) * parallel * allowed_loading(rows)
    return Pi.plain(ohm / kv**2, np.column_stack([half, half]), limit)


def impedances(rows: Rows) -> Pi:
    """Impedances. Their `sn_mva` is a base, and no rating."""
    base = rows.positive("sn_mva")
    for there, back in (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")):
        rows.require(
            back,
            np.isclose(rows.number(there), rows.number(back), rtol=1e-9, atol=0),
            f"An impedance that differs by direction is not modelled. Make it equal to {there}.",
        )
    series = rows.number("rft_pu") + 1j * rows.number("xft_pu")
    rows.require("xft_pu", series != 0, _needs_impedance("rft_pu"))
    shunts = [rows.number(f"g{end}_pu", 0) + 1j * rows.number(f"b{end}_pu", 0) for end in "ft"]
    shunt = np.column_stack(shunts) * base[:, None]
    return Pi.plain(series / base, shunt, np.full(len(rows), np.inf))


def switches(rows: Rows, kv: Floats, options: Options) -> Pi:
    """Closed switches between two buses that have an impedance."""
    direction = options.switch_rx_ratio + 1j
    impedance = rows.positive("z_ohm") / kv**2 * direction / abs(direction)
    return Pi.plain(impedance, np.zeros((len(rows), 2), dtype=complex), rated_ka(rows, "in_ka"))


def _needs_impedance(resistance: str) -> str:
    return (
        f"So is {resistance}, and pandapower cannot solve a branch without impedance. Give it one, "
        "or join its buses with a closed switch."
    )
