"""By how much a replayed day passes each limit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.feeder.limits import Limits
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import name_of
from vpp_pypsa.operation.account import ACCURACY
from vpp_pypsa.operation.observed import (
    Observation,
    as_injection,
    available,
)
from vpp_pypsa.operation.runpp import Results

UNITS = {
    "voltage": "pu",
    "loading": "share of the limit",
    "device": "MW, Mvar or MVA",
    "ramp": "MW",
    "energy": "MWh",
    "pcc_p": "MW",
    "pcc_q": "Mvar",
    "ext_grid": "MW or Mvar",
    "power_flow": "1 if it failed",
}
TOLERANCES = ("pcc_p", "pcc_q")  # promises to the buyer; the others are limits of the plant

Excess = tuple[Floats, Sequence[str]]  # (periods, elements) beyond the limit, and their labels


def _beyond(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.maximum(low - values, values - high)


def grid_excess(feeder: Feeder, results: Results, limits: Limits) -> dict[str, Excess]:
    """Voltages, loadings and the exchange against these limits, and the failed power flows."""
    grid, buses = feeder.grid, results.vm_pu.columns
    nodes = [grid.node_of_bus[bus] for bus in buses]
    loading = results.loading_percent
    allowed = np.ones(loading.shape)
    if feeder.eased is not None:
        places = loading.columns.get_indexer([one.replace(" ", ".") for one in grid.ratings.labels])
        np.maximum.at(allowed.T, places[places >= 0], limits.loading.T[places >= 0])
    exchange = np.column_stack([results.pcc.real, results.pcc.imag])
    return {
        "voltage": (
            _beyond(results.vm_pu.to_numpy(), limits.vm_min[:, nodes], limits.vm_max[:, nodes]),
            [f"bus.{bus}" for bus in buses],
        ),
        "loading": (
            loading.to_numpy() / results.max_loading_percent - allowed,
            loading.columns.tolist(),
        ),
        "ext_grid": (
            _beyond(exchange, limits.pcc_min, limits.pcc_max),
            [f"ext_grid.{feeder.ext_grid}.{column}" for column in ("p_mw", "q_mvar")],
        ),
        "power_flow": (1.0 - results.converged[:, None], ["runpp"]),
    }


def existing(feeder: Feeder, results: Results) -> pd.DataFrame:
    """The eased limits whose own value this day passes, largest excess first."""
    rows = {}
    own, eased = (grid_excess(feeder, results, feeder.limits(eased=way)) for way in (False, True))
    for limit, (values, labels) in own.items():
        values = np.where((values > eased[limit][0]) & (values > ACCURACY), values, 0.0)
        for place in np.flatnonzero(values.any(axis=0)).tolist():
            over, label = values[:, place], labels[place]
            when = feeder.snapshots[over.argmax()], np.count_nonzero(over)
            rows[label] = (name_of(feeder.net, label), limit, over.max(), UNITS[limit], *when)
    columns = ["name", "limit", "excess", "unit", "snapshot", "periods"]
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="element"), columns)
    return table.sort_values("excess", ascending=False, kind="stable")


def device_excess(
    feeder: Feeder, seen: list[Observation], injection: Complexes, energy: Floats
) -> dict[str, Excess]:
    """The injections and levels (periods, devices) against the devices' limits as observed."""
    devices = feeder.devices
    limits = np.stack([period.limits for period in seen], axis=1)
    p_low, p_high = as_injection(limits[:2], devices.factor, (devices.p_min, devices.p_max))
    q_span = as_injection(limits[2:], devices.q_factor, (devices.q_min, devices.q_max))
    p_high = np.minimum(p_high, [available(feeder, period) for period in seen])
    p = injection.real
    outside = _beyond(p, np.minimum(p_low, p_high), p_high), _beyond(injection.imag, *q_span)
    size = np.abs(p), np.abs(injection.imag)
    overload = devices.overload((-size[0], size[0]), (-size[1], size[1]))
    columns = ("p_mw", "q_mvar", "max_s_mva")
    return {
        "device": (
            np.hstack([*outside, overload]),
            [f"{label}.{column}" for column in columns for label in devices.labels],
        ),
        "ramp": (
            _beyond(p, *devices.ramp_span(np.vstack([devices.p_before, p[:-1]]))),
            devices.labels,
        ),
        "energy": (
            _beyond(energy, devices.energy_floor, devices.energy_max) * devices.is_store,
            devices.labels,
        ),
    }


def tolerance_excess(feeder: Feeder, bid: Bid | None, miss: Complexes) -> dict[str, Excess]:
    """The exchange's miss against the bid's tolerances."""
    allowed = (np.nan, np.nan) if bid is None else (bid.tolerance_mw, bid.tolerance_mvar)
    return {
        limit: (np.abs(part)[:, None] - tolerance, [f"ext_grid.{feeder.ext_grid}"])
        for limit, part, tolerance in zip(TOLERANCES, (miss.real, miss.imag), allowed, strict=True)
    }


def tabulate(snapshots: pd.Index, found: dict[str, Excess]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The excess over each limit by snapshot, and where each is worst."""
    excess, worst = {}, []
    for limit, unit in UNITS.items():
        values, labels = found[limit]
        values = np.fmax(values, 0.0)  # what could not be checked is NaN, and counts elsewhere
        excess[limit] = values.max(axis=1, initial=0.0)
        period = excess[limit].argmax()
        size = excess[limit][period]
        place = (snapshots[period], labels[values[period].argmax()]) if size > 0 else (None, None)
        worst.append((size, unit, *place))
    columns = ["excess", "unit", "snapshot", "element"]
    table = pd.DataFrame(worst, pd.Index(UNITS, name="limit"), columns, dtype=object)
    return pd.DataFrame(excess, snapshots), table.astype({"excess": float})
