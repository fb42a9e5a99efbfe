"""A feeder in one line, and as a notebook shows it."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from vpp_pypsa.feeder.model import Feeder

MOST_DEVICES_SHOWN = 12


def one_line(feeder: Feeder) -> str:
    sources = feeder.sources
    uncertain = ((sources.low_mw != sources.high_mw) & (sources.factor != 0)).any(axis=0)
    parts = (
        _count(len(feeder.grid.node_of_bus), "bus", "buses"),
        f"{_count(len(feeder.snapshots), 'period')} of {feeder.hours:g} h",
        _count(len(feeder.devices), "device"),
        _count(int(uncertain.sum()), "uncertain source"),
    )
    return f"Feeder({', '.join(parts)})"


def notebook_view(feeder: Feeder) -> str:
    demand = feeder.demand.real.sum(axis=1)
    facts = {
        "PCC": f"ext_grid {feeder.ext_grid}",
        "Snapshots": f"{feeder.snapshots[0]} to {feeder.snapshots[-1]}",
        "Net demand without the devices": f"{demand.min():.4g} to {demand.max():.4g} MW",
        "Tolerance on P": _tolerance(feeder.tolerance_mw, "MW"),
        "Tolerance on Q": _tolerance(feeder.tolerance_mvar, "Mvar"),
    }
    if feeder.budget is not None:
        facts["Budget"] = f"{feeder.budget:g} sources at their extreme"
    parts = [
        f"<p><b>{escape(one_line(feeder))}</b></p>",
        pd.Series(facts).to_frame().to_html(header=False),
    ]
    if len(feeder.devices):
        table = _device_table(feeder)
        parts.append(
            table.to_html(max_rows=MOST_DEVICES_SHOWN, na_rep="", float_format="{:.4g}".format)
        )
    if feeder.notes:
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in feeder.notes)}</ul>")
    return f"<div>{''.join(parts)}</div>"


def _device_table(feeder: Feeder) -> pd.DataFrame:
    """Each device's widest limits over the horizon, with the signs of its own table."""
    devices = feeder.devices
    sign = np.sign(devices.factor)
    p = sign * np.vstack([devices.p_min, devices.p_max]) + 0.0
    q = sign * np.vstack([devices.q_min, devices.q_max]) + 0.0
    rows = [(feeder.net[t], int(i)) for t, i in (label.split(".") for label in devices.labels)]
    names = pd.Series([table.at[i, "name"] if "name" in table else None for table, i in rows])
    columns = {
        "name": names.astype("string").fillna("").to_numpy(),
        "bus": [table.at[index, "bus"] for table, index in rows],
        "min_p_mw": p.min(axis=0),
        "max_p_mw": p.max(axis=0),
        "min_q_mvar": q.min(axis=0),
        "max_q_mvar": q.max(axis=0),
        "max_e_mwh": np.where(devices.is_store, devices.energy_max.max(axis=0), np.nan),
    }
    return pd.DataFrame(columns, index=list(devices.labels))


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _tolerance(value: float | None, unit: str) -> str:
    return "stated by the bid" if value is None else f"{value:g} {unit}"
