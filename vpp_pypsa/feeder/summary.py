"""A feeder in one line, and as a notebook shows it."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Bools
from vpp_pypsa.feeder.devices import Devices

MOST_DEVICES_SHOWN = 12
MOST_NOTES_SHOWN = 20


def one_line(buses: int, periods: int, devices: int, hours: float, uncertain: int) -> str:
    """A feeder's sizes."""
    parts = (
        _count(buses, "bus", "buses"),
        f"{_count(periods, 'period')} of {hours:g} h",
        _count(devices, "device"),
        _count(uncertain, "uncertain source"),
    )
    return f"Feeder({', '.join(parts)})"


def notebook_view(
    title: str, facts: Mapping[str, Any], devices: pd.DataFrame, notes: Sequence[str]
) -> str:
    """The HTML. A fact is text, or one or two numbers and their unit; an empty one is left out."""
    shown = {name: _in_words(fact) for name, fact in facts.items() if fact}
    parts = [f"<p><b>{escape(title)}</b></p>", pd.Series(shown).to_frame().to_html(header=False)]
    if len(devices):
        parts.append(
            devices.to_html(max_rows=MOST_DEVICES_SHOWN, na_rep="", float_format="{:.4g}".format)
        )
    if len(notes) > MOST_NOTES_SHOWN:
        notes = [*notes[:MOST_NOTES_SHOWN], f"See feeder.notes for all {len(notes)}."]
    if notes:
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>")
    return f"<div>{''.join(parts)}</div>"


def device_table(net: Mapping[str, Any], devices: Devices, plants: Bools) -> pd.DataFrame:
    """Each device's kind and widest limits over the horizon, with the signs of its own table."""
    sign = np.sign(devices.factor)
    p = sign * np.vstack([devices.p_min, devices.p_max]) + 0.0
    q = sign * np.vstack([devices.q_min, devices.q_max]) + 0.0
    rows = [(net[t], int(i)) for t, i in (label.split(".") for label in devices.labels)]
    names = pd.Series([table.at[i, "name"] if "name" in table else None for table, i in rows])
    columns = {
        "name": names.astype("string").fillna("").to_numpy(),
        "kind": _kinds(devices, plants),
        "bus": [table.at[index, "bus"] for table, index in rows],
        "min_p_mw": p.min(axis=0),
        "max_p_mw": p.max(axis=0),
        "min_q_mvar": q.min(axis=0),
        "max_q_mvar": q.max(axis=0),
        "max_e_mwh": np.where(devices.is_store, devices.energy_max.max(axis=0), np.nan),
    }
    if np.isfinite(devices.s_max).any():
        columns["max_s_mva"] = np.where(np.isfinite(devices.s_max), devices.s_max, np.nan)
    if devices.outflow.any():
        drawn = devices.hours * devices.outflow.sum(axis=0)
        columns["outflow_mwh"] = np.where(devices.is_store, drawn, np.nan)
    return pd.DataFrame(columns, index=list(devices.labels))


def _kinds(devices: Devices, plants: Bools) -> Any:
    """What each device is, as far as its columns tell."""
    is_load = np.array([label.startswith("load.") for label in devices.labels], dtype=bool)
    away = (devices.p_min == devices.p_max).any(axis=0)
    heats = (devices.efficiency_store > 1).any(axis=0)
    kinds = {
        "curtailable plant": plants,
        "shiftable load": is_load & devices.is_store,
        "flexible load": is_load,
        "heat pump": heats,
        "car or charger": devices.has_duty & (away | devices.is_pinned),
        "store": devices.has_duty,
        "battery": devices.is_store,
    }
    return np.select(list(kinds.values()), list(kinds), "unit")


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _in_words(fact: Any) -> str:
    if isinstance(fact, str):
        return fact
    *numbers, unit = fact
    if None in numbers:
        return "stated by the bid"
    return f"{' to '.join(dict.fromkeys(f'{number:.4g}' for number in numbers))} {unit}"
