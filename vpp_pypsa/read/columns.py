"""The columns that describe a flexible device. The reader, the keys and the notes go by this."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vpp_pypsa.arrays import Bools, Floats

DEVICE_TABLES = ("sgen", "gen", "storage", "load")
POWER_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
HIGHEST_COP = 20.0  # no heat pump comes near this, so a higher efficiency was given in per cent
# The `type` of the storages that this package adds, and the profiles without which they are wrong.
CHARGER, HEAT_PUMP = "charging session", "heat pump with buffer"
NEEDS_PROFILES = {CHARGER: ("max_p_mw", "min_e_mwh"), HEAT_PUMP: ("outflow_mw", "efficiency_store")}
_STORAGE = ("storage",)


@dataclass(frozen=True)
class Check:
    """What each value that is set must be, and what to tell the user if it is not."""

    holds: Callable[[Floats], Bools]
    fix: str


@dataclass(frozen=True)
class Column:
    """One column. Like pandapower's limits, none is multiplied by the element's `scaling`."""

    tables: tuple[str, ...]
    unit: str
    default: float | None = None  # None: the reader works it out, or asks for it
    varies: bool = False  # whether a profile may give a value for each period
    check: Check | None = None
    native: bool = False  # pandapower's own, so it may well be set on a fixed element


_FINITE = Check(np.isfinite, "Give a finite number, or leave it empty.")
_LIMIT = Check(lambda x: x >= 0, "Give 0 or more, or leave it empty for no limit.")
_RATING = Check(lambda x: x > 0, "Give a rating above 0, or leave it empty for no limit.")
_LEVEL = Check(lambda x: np.isfinite(x) & (x >= 0), "Give a level from 0 to max_e_mwh.")
_SIZE = Check(lambda x: np.isfinite(x) & (x >= 0), "Give a finite capacity of 0 MWh or more.")
_PERCENT = Check(
    lambda x: (x >= 0) & (x <= 100), "Give a level in per cent of max_e_mwh, from 0 to 100."
)
_OUTFLOW = Check(
    lambda x: np.isfinite(x) & (x >= 0), "Give what leaves the store, as 0 MW or more."
)
_LOSS = Check(
    lambda x: (x >= 0) & (x < 1),
    "Give the share of the level that is lost in an hour, from 0 to below 1, such as 0.01.",
)
_SHARE = Check(lambda x: (x > 0) & (x <= 1), "Give a share above 0 and at most 1, such as 0.95.")
_SHARE_OR_COP = Check(
    lambda x: (x > 0) & (x <= HIGHEST_COP),
    f"Give a share above 0, such as 0.95, or a heat pump's COP of at most {HIGHEST_COP:g}.",
)

COLUMNS = {
    "min_p_mw": Column(DEVICE_TABLES, "MW", varies=True, native=True),
    "max_p_mw": Column(DEVICE_TABLES, "MW", varies=True, native=True),
    "min_q_mvar": Column(DEVICE_TABLES, "Mvar", varies=True, native=True),
    "max_q_mvar": Column(DEVICE_TABLES, "Mvar", varies=True, native=True),
    "max_s_mva": Column(DEVICE_TABLES, "MVA", np.inf, check=_RATING),
    "ramp_up_mw_per_h": Column(DEVICE_TABLES, "MW/h", np.inf, check=_LIMIT),
    "ramp_down_mw_per_h": Column(DEVICE_TABLES, "MW/h", np.inf, check=_LIMIT),
    "initial_p_mw": Column(DEVICE_TABLES, "MW", check=_FINITE),
    "min_e_mwh": Column(_STORAGE, "MWh", 0.0, varies=True, check=_LEVEL, native=True),
    "max_e_mwh": Column(_STORAGE, "MWh", varies=True, check=_SIZE, native=True),
    "soc_percent": Column(_STORAGE, "%", native=True),
    "end_soc_percent": Column(_STORAGE, "%", check=_PERCENT),
    "outflow_mw": Column(_STORAGE, "MW", 0.0, varies=True, check=_OUTFLOW),
    "standing_loss": Column(_STORAGE, "1/h", 0.0, check=_LOSS),
    "efficiency_store": Column(_STORAGE, "pu", 1.0, varies=True, check=_SHARE_OR_COP),
    "efficiency_dispatch": Column(_STORAGE, "pu", 1.0, check=_SHARE),
    "shift_hours": Column(("load",), "h", check=_LIMIT),
}


def columns_of(table: str, *, varying: bool = False) -> tuple[str, ...]:
    """The device columns of one table, or only those that may vary by period."""
    return tuple(
        name
        for name, column in COLUMNS.items()
        if table in column.tables and (column.varies or not varying)
    )
