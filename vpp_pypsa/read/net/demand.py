"""What the feeder draws and feeds in without being dispatched."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.grid import Tree
from vpp_pypsa.feeder.model import Sources
from vpp_pypsa.read.net.devices import INJECTS, follows_curve, is_controllable, is_curtailable
from vpp_pypsa.read.net.options import Options
from vpp_pypsa.read.net.tables import Forecast, Rows
from vpp_pypsa.read.net.topology import Area
from vpp_pypsa.read.profiles.uncertainty import Uncertainty
from vpp_pypsa.read.words import listing

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PHASE_P = ("p_a_mw", "p_b_mw", "p_c_mw")
PHASE_Q = ("q_a_mvar", "q_b_mvar", "q_c_mvar")
ROUNDING = 1e-12  # MW or Mvar by which a value may pass a limit and count as on it


def read_sources(
    area: Area,
    elements: dict[str, Rows],
    devices: Devices,
    forecast: Forecast,
    errors: Callable[[list[str], Floats, Floats], Uncertainty],
    notes: list[str],
) -> tuple[Sources, Complexes, float | None]:
    """The sources, their demand at each node (periods, nodes) and the budget of their errors.

    `errors` reads the uncertainty of the labelled forecasts of P and Q.
    """
    tables = [elements[table] for table in ("load", "sgen", "storage")]
    tables = [rows[~is_controllable(rows) | is_curtailable(rows)] for rows in tables]
    labels = [label for rows in tables for label in rows.labels]
    node = np.concatenate([area.node(rows) for rows in tables])
    factor = np.hstack([-INJECTS[rows.table] * forecast.series(rows, "scaling") for rows in tables])
    p_mw, q_mvar = (
        np.hstack([forecast.series(rows, column) for rows in tables])
        for column in ("p_mw", "q_mvar")
    )
    place = {label: device for device, label in enumerate(devices.labels)}
    device = np.array([place.get(label, -1) for label in labels], dtype=np.int64)
    plant = device >= 0
    power = factor * ~plant * (p_mw + 1j * q_mvar)
    demand: Complexes = Tree(area.parent).gather(node, power.astype(complex, copy=False))

    uncertainty = errors(labels, p_mw, q_mvar)
    notes += uncertainty.notes
    # An observed p_mw means nothing without its scaling, so a source has one scaling all day.
    steady = (factor == factor[0]).all(axis=0)
    uncertain = (uncertainty.low_mw != uncertainty.high_mw).any(axis=0)
    for source in np.flatnonzero(~steady & (uncertain | plant)):
        raise InputError(
            f"{labels[source]}.scaling varies by period, which is not modelled for an element that "
            f"is uncertain or flexible. Give the profile as {labels[source]}.p_mw and .q_mvar."
        )
    negative = np.flatnonzero(plant & (p_mw < 0).any(axis=0))
    if len(negative):
        notes.append(
            f"Where the forecast of {listing(labels[k] for k in negative)} is negative, nothing "
            "is available, and the plant is held at 0."
        )
    floor = np.where(plant, 0, -np.inf)
    sources = Sources(
        labels=tuple(labels[k] for k in np.flatnonzero(steady)),
        node=node[steady],
        factor=factor[0, steady],
        device=device[steady],
        p_mw=np.maximum(p_mw, floor)[:, steady],
        q_mvar=q_mvar[:, steady],
        low_mw=np.maximum(uncertainty.low_mw, floor)[:, steady],
        high_mw=np.maximum(uncertainty.high_mw, floor)[:, steady],
    )
    return sources, demand, uncertainty.budget


def other_demand(net: pandapowerNet, area: Area, forecast: Forecast) -> Complexes:
    """What motors, wards and asymmetric elements draw at each node (periods, nodes)."""
    tree, series = Tree(area.parent), forecast.series
    wards, motors = area.elements(net, "ward"), area.elements(net, "motor")
    demand = tree.gather(area.node(wards), series(wards, "ps_mw") + 1j * series(wards, "qs_mvar"))

    cos_phi = motors.positive("cos_phi")
    motors.require("cos_phi", cos_phi <= 1, "Give a power factor of at most 1.")
    shaft = series(motors, "pn_mech_mw") * series(motors, "loading_percent")
    p_mw = shaft * series(motors, "scaling") / motors.positive("efficiency_percent")
    demand += tree.gather(area.node(motors), p_mw + 1j * np.abs(p_mw) * np.tan(np.arccos(cos_phi)))

    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        rows = area.elements(net, table)
        phases = zip(PHASE_P, PHASE_Q, strict=True)
        power = sum(series(rows, p) + 1j * series(rows, q) for p, q in phases)
        demand += tree.gather(area.node(rows), sign * series(rows, "scaling") * power)
    return demand


def check_constant_power(loads: Rows, options: Options) -> None:
    """Refuse loads that depend on the voltage."""
    for column in loads.frame.columns if options.voltage_depend_loads else ():
        if str(column).startswith(("const_z", "const_i")):
            loads.require(
                column,
                loads.number(column, 0) == 0,
                "Voltage-dependent loads are not modelled. Set it to 0, and give a share of "
                "constant impedance as a shunt.",
            )


def check_unclipped(
    elements: dict[str, Rows],
    options: Options,
    devices: Devices,
    sources: Sources,
    forecast: Forecast,
) -> None:
    """Refuse the options with which pandapower clips generators, where they could take effect."""
    for option, quantity in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar")):
        if not getattr(options, option):
            continue
        mend = f"With {option} in net.user_pf_options, pandapower would clip it. Remove the option."
        if quantity == "p_mw":
            observed = np.array([sources.low_mw, sources.high_mw])
            chosen = np.array([devices.p_min, devices.p_max]) / devices.factor
        else:
            errors = np.array([sources.low_mw, sources.high_mw]) - sources.p_mw
            observed = sources.q_mvar + sources.q_per_p * errors
            chosen = np.array([devices.q_min, devices.q_max]) / devices.q_factor
            sgens = elements["sgen"]
            sgens.require("reactive_capability_curve", ~follows_curve(sgens), mend)
        spans = dict(zip(sources.labels, np.moveaxis(observed, -1, 0), strict=True))
        spans |= dict(zip(devices.labels, np.moveaxis(chosen, -1, 0), strict=True))
        for rows in (elements["sgen"], elements["gen"]):
            low, high = forecast.limits(rows, quantity)
            ends = np.array([forecast.series(rows, quantity, 0)] * 2)
            for row, label in enumerate(rows.labels):
                ends[..., row] = spans.get(label, ends[..., row])
            for values in ends:
                clipped = (values < low - ROUNDING) | (values > high + ROUNDING)
                forecast.require(
                    rows, quantity, values, ~clipped, f"That is past its limit. {mend}"
                )
