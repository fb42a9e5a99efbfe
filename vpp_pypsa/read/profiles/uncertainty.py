"""The forecast errors that a bid must withstand."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.keys import NEAR, Keys, fold, nearest
from vpp_pypsa.read.profiles.forecast import Profiles, read_alike
from vpp_pypsa.read.words import listing, shown

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SOURCE_TABLES = ("sgen", "load", "storage")
# Bounds that were saved with six digits, or in single precision, still count as on the forecast.
ROUNDING_SHARE, ROUNDING_MW = 1e-5, 1e-9
# A Q bound that was rounded apart from its P bound may miss the power factor by this much.
POWER_FACTOR_SHARE, POWER_FACTOR_MVAR = 1e-3, 1e-6
_FORMS = "Give a share such as 0.2, a dict such as {'sgen': 0.2, 'load.3': 0.05}, or (lower, upper)"
_ONLY_P = "Only the p_mw of a load, sgen or storage that is not dispatched can be uncertain"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The range of each source's P, as in pandapower's tables."""

    low_mw: Floats  # (periods, sources) at most the forecast
    high_mw: Floats  # (periods, sources) at least the forecast
    budget: float | None
    notes: tuple[str, ...]


def read_uncertainty(
    net: pandapowerNet,
    uncertainty: Any,
    budget: float | None,
    forecast_p: Floats,
    forecast_q: Floats,
    *,
    labels: Sequence[str],
    profiles: Profiles,
) -> Uncertainty:
    """Read any form of uncertainty for the sources `labels`, forecast as (periods, sources)."""
    reader = _Reader(net, labels, forecast_p, forecast_q, profiles)
    if isinstance(uncertainty, tuple | list):
        low, high = reader.bounds(uncertainty)
    else:
        width = np.abs(forecast_p) * reader.shares(uncertainty)
        low, high = forecast_p - width, forecast_p + width
    budget, notes = _budget(budget), reader.notes
    if reader.left_out:
        notes.append(
            f"The uncertainty of {listing(dict.fromkeys(reader.left_out))} is left out: the "
            "element is out of service, or the PCC does not supply it."
        )
    if (low == high).all() and (uncertainty is not None or budget is not None):
        notes.append(
            "Nothing is uncertain: no load, sgen or storage that is not dispatched has an error "
            "above zero. A plain share applies to the sgens alone."
        )
    return Uncertainty(low, high, budget, tuple(notes))


def _budget(budget: Any) -> float | None:
    if budget is None:
        return None
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not float(budget) >= 0:
        raise InputError(
            f"budget is {shown(budget)}. Give how many sources may be at their extreme at once, "
            "as a number from 0 up, or None for all of them."
        )
    return float(budget) if np.isfinite(float(budget)) else None


def _share(value: Any, name: str) -> float:
    share = np.nan
    if isinstance(value, str):
        typed = re.fullmatch(r"±? ?([0-9]*[.,]?[0-9]+) ?(%?)", value.strip()[:50])
        if typed:
            share = float(typed[1].replace(",", ".")) / (100 if typed[2] else 1)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        share = float(value)
    if np.isnan(share):
        mend = _FORMS if name == "uncertainty" else "Give a share of the forecast, such as 0.2"
        found = shown(value) if np.isscalar(value) else f"a {type(value).__name__}"
        raise InputError(f"{name} is {found}. {mend}.")
    if not 0 <= share <= 1:
        raise InputError(
            f"{name} is {shown(value)}, but a share of the forecast lies between 0 and 1: ±20 % "
            "is 0.2. For wider errors, give the frames (lower, upper)."
        )
    return share


class _Reader:
    """Matches what the caller gave to the sources, and notes what it leaves out."""

    def __init__(
        self, net: pandapowerNet, labels: Sequence[str], p: Floats, q: Floats, profiles: Profiles
    ) -> None:
        self.net, self.labels, self.p, self.q, self.profiles = net, labels, p, q, profiles
        self.place = {label: place for place, label in enumerate(labels)}
        self.notes: list[str] = []
        self.left_out: list[str] = []

    def shares(self, given: Any) -> Floats:
        """Each source's share. That of an element overrides that of its table."""
        if not isinstance(given, Mapping | pd.Series):
            given = {"sgen": 0.0 if given is None else _share(given, "uncertainty")}
        keys = Keys(self.net)
        found: dict[str, float] = {}
        for key, value in given.items():
            name = self._target(keys, key)
            if name in found:
                raise InputError(f"The uncertainty of {name} is given twice. Keep one share.")
            found[name] = _share(value, f"uncertainty[{key!r}]")
            if found[name] and name not in self.place and name not in SOURCE_TABLES:
                self._leave_out(name, f"uncertainty[{key!r}] is {shown(value)}")
        tables = [label.partition(".")[0] for label in self.labels]
        by_table = [found.get(table, 0.0) for table in tables]
        return np.array(list(map(found.get, self.labels, by_table)), dtype=float)

    def _target(self, keys: Keys, key: Any) -> str:
        """The table or the element that a share is for."""
        parts = [str(part) for part in key] if isinstance(key, tuple) else str(key).split(".")
        if len(parts) > 1 and fold(parts[-1]) == "p_mw":
            parts.pop()
        elif len(parts) > 1 and fold(parts[-1]) == "q_mvar":
            raise InputError(f"uncertainty has the key {key!r}. {_ONLY_P}; its Q follows.")
        if len(parts) > 1:
            return "{}.{}".format(*keys.element(tuple(parts)))
        table = fold("".join(parts))
        if table not in SOURCE_TABLES:
            near = nearest(table, SOURCE_TABLES, NEAR)
            hint = f"; the nearest valid key is {near!r}" if near else ""
            raise InputError(
                f"uncertainty has the key {shown(key)}. {_ONLY_P}. Give a table or an element such "
                f"as 'sgen' or 'sgen.5'{hint}."
            )
        return table

    def _leave_out(self, label: str, found: str) -> None:
        """Note an element that is no part of the feeder, and refuse one that is but is certain."""
        table, index = label.split(".")
        row = self.net[table].loc[int(index)]
        flexible = _is_set(row.get("controllable")) and not _is_set(row.get("curtailable"))
        if _is_set(row.get("in_service", True)) and (flexible or table not in SOURCE_TABLES):
            mend = "Make an sgen curtailable if what is available is uncertain"
            cause = f"{label} is controllable. {mend}" if flexible else "Leave this one out"
            raise InputError(f"{found}. {_ONLY_P}. {cause}.")
        self.left_out.append(label)

    def bounds(self, pair: Sequence[Any]) -> tuple[Floats, Floats]:
        """The range of each source's P, from two tables of absolute values."""
        if len(pair) != 2 or any(isinstance(side, numbers.Real | None) for side in pair):
            raise InputError(f"uncertainty is {shown(pair)}. {_FORMS} as two frames of MW.")
        sides = ("the lower bounds", "the upper bounds")
        shaped = [f"{label}.p_mw" for label in self.labels]
        read = [
            read_alike(self.net, *x, self.profiles, shaped) for x in zip(pair, sides, strict=True)
        ]
        self.notes += [
            note
            for side in read
            for note in side.notes
            if note not in self.profiles.notes
            and re.search("left out|converted|averaged|held", note)
        ]
        lower, upper = map(self._side, (side.frame for side in read), sides)
        one_sided = read[0].frame.columns.symmetric_difference(read[1].frame.columns)
        if len(one_sided):
            self.notes.append(
                f"Only one of the two bounds has {listing(one_sided)}; the other is the forecast."
            )
        # 0.9 times a negative forecast is its upper bound, and that is how people make the frames.
        turned = (self.p < 0) & (lower >= self.p) & (upper <= self.p)
        lower, upper = np.where(turned, upper, lower), np.where(turned, lower, upper)
        self._check_side(lower, lower > self.p, "lower", "above")
        self._check_side(upper, upper < self.p, "upper", "below")
        return lower, upper

    def _side(self, frame: pd.DataFrame, side: str) -> Floats:
        """One bound on P. Every other column of its frame must agree with the model."""
        bound, values = self.p.copy(), frame.to_numpy()
        reactive = []
        for place, key in enumerate(frame.columns):
            label, _, column = key.rpartition(".")
            source = self.place.get(label)
            if source is not None and column == "p_mw":
                bound[:, source] = values[:, place]
            elif source is not None and column == "q_mvar":
                reactive.append((source, place))
            else:
                self._check_certain(key, values[:, place], side)
        bound = np.where(_close(bound, self.p), self.p, bound)
        if reactive:
            sources, places = np.array(reactive).T
            self._check_power_factor(sources, bound[:, sources], values[:, places], side)
        return bound

    def _check_certain(self, key: str, values: Floats, side: str) -> None:
        label, _, column = key.rpartition(".")
        table, index = label.split(".")
        if key in self.profiles.frame:
            forecast = self.profiles.frame[key].to_numpy()
        else:
            cell = self.net[table].get(column, {}).get(int(index))
            forecast = np.full(len(values), cell if isinstance(cell, numbers.Real) else np.nan)
        differs = ~_close(values, forecast)
        if differs.any():
            period = int(differs.argmax())
            found = (
                f"{key} at {self._when(period)} is {shown(values[period])} in {side}, but "
                f"{shown(forecast[period])} on the forecast"
            )
            if label in self.place:
                raise InputError(f"{found}. {_ONLY_P}. Leave this column out of the bounds.")
            self._leave_out(label, found)

    def _check_power_factor(self, sources: Any, p: Floats, q: Floats, side: str) -> None:
        forecast_p, forecast_q = self.p[:, sources], self.q[:, sources]
        following = forecast_q * np.divide(p, forecast_p, np.ones_like(p), where=forecast_p != 0)
        allowed = np.stack([forecast_q, following])
        wrong = ~np.isclose(q, allowed, POWER_FACTOR_SHARE, POWER_FACTOR_MVAR).any(axis=0)
        if wrong.any():
            period, column = np.argwhere(wrong)[0]
            raise InputError(
                f"{self.labels[sources[column]]}.q_mvar at {self._when(period)} is "
                f"{shown(q[period, column])} in {side}. Q has no error of its own: it follows P at "
                f"the forecast's power factor, which gives {shown(following[period, column])}. "
                "Leave the q_mvar columns out of the bounds."
            )

    def _check_side(self, bound: Floats, wrong: Bools, side: str, beyond: str) -> None:
        if wrong.any():
            period, source = np.argwhere(wrong)[0]
            raise InputError(
                f"The {side} bound of {self.labels[source]}.p_mw at {self._when(period)} is "
                f"{shown(bound[period, source])}, {beyond} its forecast of "
                f"{shown(self.p[period, source])}. Give (lower, upper) in this order, as values "
                "in MW that enclose the forecast, not as errors."
            )

    def _when(self, period: int) -> str:
        time = self.profiles.frame.index[period]
        return str(time) if isinstance(time, pd.Timestamp) else f"step {time}"


def _close(values: Floats, forecast: Floats) -> Bools:
    return np.isclose(values, forecast, rtol=ROUNDING_SHARE, atol=ROUNDING_MW)


def _is_set(flag: Any) -> bool:
    return bool(pd.notna(flag) and flag)
