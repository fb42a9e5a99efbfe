"""From the keys and values that a user observes to arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.read.keys import Keys
from vpp_pypsa.read.profiles.shapes import expand_shapes, shape_key
from vpp_pypsa.read.voltage import HIGHEST_VM_PU

Observed: TypeAlias = Mapping[Any, float] | pd.Series
Span: TypeAlias = tuple[Floats, Floats]  # the lowest and the highest value for each device

LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# Rounding that a value may carry and still count as inside the set, as a share of the largest
# source: enough for single precision, and far below what a limit would notice.
SLACK = 1e-6
NO_EFFECT = -1  # the slot of a key that cannot change the feeder's power flow


@dataclass(frozen=True, eq=False)
class Observation:
    """One period as it turned out. Whatever was not observed is on forecast."""

    p_mw: Floats  # (sources,) as in the tables
    q_mvar: Floats
    error: Complexes  # (sources,) demand above the forecast
    limits: Floats  # (4, devices) `LIMITS` as in the tables, where they are not as planned, or NaN
    vm_pcc: float
    outside: str  # what lies outside the uncertainty set, or nothing


class Observer:
    """Reads one feeder's observations. Each key is looked up once, and then has a slot."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self._resolver = Keys(feeder.net)
        self._devices = set(feeder.devices.labels)
        sources = feeder.sources
        keys = [f"{label}.{column}" for column in ("p_mw", "q_mvar") for label in sources.labels]
        limits = [f"{label}.{column}" for column in LIMITS for label in feeder.devices.labels]
        self._keys = [*keys, *limits, f"ext_grid.{feeder.ext_grid}.vm_pu"]
        self._settled = len(self._keys)  # keys from here on are only valid on forecast
        self._keys += feeder.profiles.columns.difference(self._keys, sort=False).tolist()
        self._slots: dict[Hashable, int] = {key: slot for slot, key in enumerate(self._keys)}
        self._limits = planned(feeder, limits)
        self._others = feeder.profiles[self._keys[self._settled :]].to_numpy(dtype=float)
        self._q_per_p = sources.q_per_p
        self._counts = sources.factor != 0
        self._slack = SLACK * np.abs([sources.low_mw, sources.high_mw]).max(initial=SLACK)
        for slot in range(self._settled, len(self._keys)):
            if self._is_device(self._keys[slot]) and self._keys[slot].endswith(("p_mw", "q_mvar")):
                self._slots[self._keys[slot]] = NO_EFFECT  # the operator overwrites it

    def read(self, period: int, observed: Observed | None) -> Observation:
        """One period, from a mapping of keys to values."""
        if observed is None:
            observed = {}
        if isinstance(observed, pd.Series):
            keys, values = observed.index.tolist(), observed.to_numpy()
        elif isinstance(observed, Mapping):
            keys, values = list(observed), list(observed.values())
        else:
            raise InputError(
                f"observed is a {type(observed).__name__}. Give a dict or a Series for one "
                "period, such as {'sgen.3.p_mw': 0.21}; `run` takes a DataFrame."
            )
        if self._has_shapes(keys):
            row = self._expanded(pd.DataFrame([list(values)], columns=keys))
            keys, values = row.columns.tolist(), row.to_numpy()[0]
        return self._observation(period, keys, self._find(keys), values)

    def read_frame(self, observed: pd.DataFrame | None, first: int = 0) -> list[Observation]:
        """The periods from `first` on, from a frame shaped like the profiles."""
        periods = range(first, len(self.feeder.snapshots))
        if observed is None:
            return [self.read(period, None) for period in periods]
        observed = self._expanded(rows_of(observed, self.feeder.snapshots, first, "observed"))
        keys, rows = observed.columns.tolist(), observed.to_numpy()
        slots = self._find(keys)
        return [self._observation(t, keys, slots, rows[t - first]) for t in periods]

    def _has_shapes(self, keys: Iterable[Any]) -> bool:
        return any(key not in self._slots and shape_key(self._resolver, key) for key in keys)

    def _expanded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with each source's own power in place of a key such as "load.*.p_pu"."""
        if not self._has_shapes(frame.columns):
            return frame
        powers = self._keys[: 2 * len(self.feeder.sources.labels)]
        return expand_shapes(self.feeder.net, frame, set(powers))

    def _find(self, keys: list[Any]) -> Ints:
        known = self._slots
        slots = np.array([known[k] if k in known else self._learn(k) for k in keys], dtype=np.int64)
        twice = np.flatnonzero(np.bincount(slots[slots != NO_EFFECT]) > 1)
        if len(twice):
            first, second, *_ = (keys[i] for i in np.flatnonzero(slots == twice[0]))
            raise InputError(
                f"The observed keys {first!r} and {second!r} both mean {self._keys[twice[0]]}. "
                "Keep one of them."
            )
        return slots

    def _learn(self, key: Any) -> int:
        table, index, column = self._resolver.resolve(key)
        name = f"{table}.{index}.{column}"
        if name in self._slots:
            slot = self._slots[name]
        elif not self._has_effect(table, index):
            slot = NO_EFFECT
        elif name in self.feeder.taps.keys:
            raise InputError(
                f"{name} is a set-point that the operator chooses, so it cannot be observed. "
                "Leave it out."
            )
        elif self._is_device(name) and column in ("p_mw", "q_mvar", "vm_pu"):
            raise InputError(
                f"{name} is a set-point that the operator chooses, so it cannot be observed. "
                f"Leave it out, or give a limit such as {table}.{index}.max_p_mw."
            )
        else:
            slot = self._slots[name] = len(self._keys)
            self._keys.append(name)
            self._others = np.hstack([self._others, planned(self.feeder, [name])])
        self._slots[key] = slot
        return slot

    def _is_device(self, key: str) -> bool:
        return key.rpartition(".")[0] in self._devices

    def _has_effect(self, table: str, index: int) -> bool:
        """Whether the element is in service, supplied by the PCC, and not scaled to nothing."""
        elements = self.feeder.net[table]
        if "bus" in elements and elements.at[index, "bus"] not in self.feeder.grid.node_of_bus:
            return False
        return all(elements.at[index, c] for c in ("in_service", "scaling") if c in elements)

    def _observation(self, period: int, keys: list[Any], slots: Ints, values: Any) -> Observation:
        feeder, sources = self.feeder, self.feeder.sources
        used = np.flatnonzero(slots != NO_EFFECT)
        given = np.full(len(self._keys), np.nan)
        given[slots[used]] = _numbers(keys, values, used, feeder.snapshots[period])
        count = len(sources.labels)
        p_mw, q_mvar, limits, (vm_pcc,), others = np.split(
            given, [count, 2 * count, self._settled - 1, self._settled]
        )
        for column in np.flatnonzero(_differs(others, self._others[period]))[:1]:
            raise InputError(
                f"{self._keys[self._settled + column]} is observed as {others[column]:g} at "
                f"{feeder.snapshots[period]}, but the bid holds only for "
                f"{self._others[period, column]:g}. What may differ is the power of a load, sgen "
                "or storage that is not dispatched, a device's limits and the PCC's voltage. "
                "Leave it out, or read the feeder with the new value and bid again."
            )
        p_mw = np.where(np.isnan(p_mw), sources.p_mw[period], p_mw)
        p_error = p_mw - sources.p_mw[period]
        q_expected = sources.q_mvar[period] + self._q_per_p[period] * p_error
        q_mvar = np.where(np.isnan(q_mvar) | (sources.device >= 0), q_expected, q_mvar)
        error = sources.factor * (p_error + 1j * (q_mvar - sources.q_mvar[period]))
        limits = np.where(_differs(limits, self._limits[period]), limits, np.nan)
        if not _differs(vm_pcc, feeder.vm_pcc[period]):
            vm_pcc = feeder.vm_pcc[period]
        if not 0 < vm_pcc < HIGHEST_VM_PU:
            raise InputError(
                f"{self._keys[self._settled - 1]} is observed as {vm_pcc:g} at "
                f"{feeder.snapshots[period]}. Give a voltage in pu, such as 1.02."
            )
        outside = (
            self._outside_bounds(period, p_mw)
            or self._outside_budget(period, p_error)
            or self._off_power_factor(q_mvar, q_expected)
            or self._off_plan(period, limits, vm_pcc)
        )
        return Observation(p_mw, q_mvar, error, limits.reshape(4, -1), float(vm_pcc), outside)

    def _outside_bounds(self, period: int, p_mw: Floats) -> str:
        sources = self.feeder.sources
        low, high = sources.low_mw[period], sources.high_mw[period]
        beyond = np.maximum(low - p_mw, p_mw - high) * self._counts
        count = np.count_nonzero(beyond > self._slack)
        if not count:
            return ""
        worst = beyond.argmax()
        return (
            f"{self._keys[worst]} is {p_mw[worst]:.6g}, not within {low[worst]:.6g} to "
            f"{high[worst]:.6g}" + (f", like {count - 1} more" if count > 1 else "")
        )

    def _outside_budget(self, period: int, p_error: Floats) -> str:
        sources, budget = self.feeder.sources, self.feeder.budget
        if budget is None:
            return ""
        end = np.where(p_error > 0, sources.high_mw[period], sources.low_mw[period])
        width = np.abs(end - sources.p_mw[period])
        size = np.maximum(np.abs(p_error) - self._slack, 0) * self._counts
        spent = np.divide(size, width, out=np.zeros_like(size), where=width > 0).sum()
        if spent <= budget:
            return ""
        return f"the errors add up to {spent:.4g} sources at their extreme, not {budget:g}"

    def _off_power_factor(self, q_mvar: Floats, expected: Floats) -> str:
        beyond = np.abs(q_mvar - expected) * self._counts
        if not (beyond > self._slack).any():
            return ""
        worst = beyond.argmax()
        return (
            f"{self._keys[len(q_mvar) + worst]} is {q_mvar[worst]:.6g}, but the forecast's power "
            f"factor gives {expected[worst]:.6g}"
        )

    def _off_plan(self, period: int, limits: Floats, vm_pcc: float) -> str:
        plan = self._limits[period]
        inward = np.repeat([1, -1, 1, -1], len(self.feeder.devices))
        tighter = ~np.isnan(limits) & ~(inward * limits < inward * plan)
        for column in np.flatnonzero(tighter):
            key = self._keys[2 * len(self._counts) + column]
            return f"{key} is {limits[column]:.6g}, not {plan[column]:.6g} as planned"
        low, high = self.feeder.supply_range[:, period]
        if not low * (1 - SLACK) <= vm_pcc <= high * (1 + SLACK):
            wanted = f"{low:.6g} as planned" if low == high else f"within {low:.6g} to {high:.6g}"
            return f"{self._keys[self._settled - 1]} is {vm_pcc:.6g}, not {wanted}"
        return ""


def available(feeder: Feeder, seen: Observation) -> Floats:
    """The MW that each curtailable plant has available (devices,); infinite for other devices."""
    sources = feeder.sources
    plants = sources.device >= 0
    most = np.full(len(feeder.devices), np.inf)
    most[sources.device[plants]] = np.maximum(-sources.factor * seen.p_mw, 0)[plants]
    return most


def as_injection(limits: Floats, factor: Floats, otherwise: Any = (-np.inf, np.inf)) -> Span:
    """A table's lower and upper limits (2, ..., devices), NaN for none, as limits on injection."""
    low, high = np.where(factor > 0, limits, -limits[::-1])
    return np.where(np.isnan(low), otherwise[0], low), np.where(np.isnan(high), otherwise[1], high)


def finite_frame(frame: pd.DataFrame, what: str) -> Floats:
    """A frame's cells as finite numbers."""
    numbers = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(numbers)):
        raise InputError(
            f"{what} has '{frame.iat[row, column]}' for {frame.columns[column]} at "
            f"{frame.index[row]}. Give a finite number."
        )
    return numbers


def planned(feeder: Feeder, keys: list[str]) -> Floats:
    """Each key's profile, or else its table's value, or else NaN (periods, keys)."""
    values = feeder.profiles.reindex(columns=keys).to_numpy(dtype=float, copy=True)
    for place in np.flatnonzero(feeder.profiles.columns.get_indexer(keys) < 0):
        table, index, column = keys[place].split(".")
        if column in feeder.net[table]:
            value = feeder.net[table].at[int(index), column]
            values[:, place] = _number(value)
    return values


def rows_of(frame: pd.DataFrame, snapshots: pd.Index, first: int, what: str) -> pd.DataFrame:
    """The rows for the snapshots from `first` on: by time, or in order if the index has none."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what} is a {type(frame).__name__}. Give a DataFrame with one row a period and "
            "columns such as 'sgen.3.p_mw'."
        )
    wanted = snapshots if len(frame) >= len(snapshots) else snapshots[first:]
    rows = by_snapshot(pd.Series(np.arange(len(frame)), frame.index), wanted, what).astype(int)
    return frame.iloc[rows[first - len(snapshots) :]]


def _differs(given: Any, plan: Any) -> Any:
    """Whether a value is given, and is not the planned one."""
    return ~np.isnan(given) & ~(np.abs(given - plan) <= SLACK * np.abs(plan))


def _numbers(keys: list[Any], values: Any, used: Ints, snapshot: Any) -> Floats:
    """The `used` values as finite numbers."""
    try:
        numbers = np.asarray(values, dtype=float).reshape(len(keys))[used]
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([_number(values[place]) for place in used])
    for place in used[~np.isfinite(numbers)]:
        raise InputError(
            f"{keys[place]} is observed as '{values[place]}' at {snapshot}. Give a finite number, "
            "or leave the key out to use the forecast."
        )
    return numbers


def _number(value: Any) -> float:
    try:
        return float(value) if np.ndim(value) == 0 else np.nan
    except (TypeError, ValueError, OverflowError):
        return np.nan
