"""What kind of device each is, in a word for a legend."""

import numpy as np

from vpp_pypsa.feeder.model import Feeder

WINDINGS = ("wye", "delta")  # pandapower's default `type` says how an element is connected


def kinds_of(feeder: Feeder) -> list[str]:
    """Each device's `type` in its table, or else what its limits show it to be."""
    devices = feeder.devices
    only_draws = (devices.p_max <= 0).all(axis=0)
    away = ((devices.p_min == 0) & (devices.p_max == 0)).any(axis=0)
    is_load = np.array([label.startswith("load.") for label in devices.labels], dtype=bool)
    heats = (devices.efficiency_store > 1).any(axis=0)
    heats |= only_draws & ~away & (devices.outflow > 0).any(axis=0)
    shown = {
        "flexible load": is_load,
        "curtailable plant": np.isin(np.arange(len(devices)), feeder.sources.device),
        "unit": ~devices.is_store,
        "heat pump": heats,
        "car": away | (only_draws & devices.has_duty),
    }
    guessed = np.select(list(shown.values()), list(shown), "battery")
    return [
        _stated(feeder, label) or str(kind)
        for label, kind in zip(devices.labels, guessed, strict=True)
    ]


def _stated(feeder: Feeder, label: str) -> str:
    table, index = label.split(".")
    kind = feeder.net[table].get("type", {}).get(int(index))
    return kind.strip() if isinstance(kind, str) and kind not in WINDINGS else ""
