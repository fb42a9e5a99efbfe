"""What a bid states, its id, and what must hold of its numbers wherever they come from."""

import hashlib
import json
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.jsonfile import MAX_PERIODS, MAX_WEIGHTS, PastLimitError
from vpp_pypsa.bid.mixing import ACCURACY, Mixing
from vpp_pypsa.bid.offer import Links, Menu, Private, Vertices
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import MAX_MAGNITUDE, by_snapshot
from vpp_pypsa.errors import InfeasibleError, InputError

_TOLERANCES = ("tolerance_mw", "tolerance_mvar", "forecast_tolerance_mw")
# The arrays that every id covers, in order. Stored ids depend on this list, so it never changes.
_VERTEX_ARRAYS = (
    *("period", "p_mw", "q_mvar", "cost_per_h"),
    *("range_low", "range_high", "gain_low", "gain_high"),
)
_LINK_ARRAYS = ("ramp_up", "ramp_down", "energy_floor", "energy_ceiling")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Terms:
    """The data of a `Bid`, which its files, its surface and the market build on."""

    snapshots: pd.Index
    hours: float  # the length of a period
    method: str
    tolerance_mw: float  # how far the PCC may stray from a schedule
    tolerance_mvar: float
    offer: Vertices  # sorted by period
    links: Links
    menus: tuple[Menu, ...] = ()
    forecast_tolerance_mw: float = 0.0  # how far P may miss a schedule on the forecast itself
    private: Private | None = None
    columns: dict[str, Floats] = field(default_factory=dict)  # more to show for each vertex
    dropped: tuple[str, ...] = ()  # the forecast errors that the bid does not cover

    def __post_init__(self) -> None:
        for name in ("hours", *_TOLERANCES):
            object.__setattr__(self, name, float(getattr(self, name)))
        for name in ("dropped", "menus"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        _check(self)
        _check_menus(self)

    @cached_property
    def id(self) -> str:
        """A digest of what is offered. A bid and its `public()` copy have the same one."""
        snapshots = self.snapshots
        if isinstance(snapshots, pd.DatetimeIndex):
            labels = snapshots.as_unit("us").asi8.tolist()
        else:
            labels = [str(label) for label in snapshots]
        head = [labels, self.method, self.hours, self.tolerance_mw + 0, self.tolerance_mvar + 0]
        arrays = [getattr(self.offer, name) for name in _VERTEX_ARRAYS]
        arrays += [getattr(self.links, name) for name in _LINK_ARRAYS]
        if not is_plain(self):
            places = [[int(m.fleet), int(m.start), *m.p_mw.shape] for m in self.menus]
            head += [self.forecast_tolerance_mw + 0, self.offer.fleet_mw.shape[1], places]
            arrays += [self.offer.fleet_mw, self.links.retention]
            arrays += [part for menu in self.menus for part in (menu.p_mw, menu.cost_per_h)]
        digest = hashlib.sha256(json.dumps(head).encode())
        for values in arrays:
            # Adding zero drops the sign of −0.0, which some JSON tools do not keep.
            digest.update((values + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def mixing(self) -> Mixing:
        """The weights that the bid admits, as a linear program."""
        return Mixing(self.offer, self.links, len(self.snapshots), self.menus)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches out of a pickle."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


def is_plain(bid: Terms) -> bool:
    """Whether the bid has no fleet of plans, no store that leaks and no forecast tolerance."""
    leaks = (bid.links.retention != 1).any()
    return not (bid.offer.fleet_mw.size or leaks or bid.forecast_tolerance_mw)


def award(bid: Terms, weights: Floats | None) -> Schedule:
    """The schedule of these weights. None stands for a program that had no solution."""
    if weights is None:
        raise admits_nothing()
    offer, mixing = bid.offer, bid.mixing
    return Schedule(
        p_mw=pd.Series(mixing.mix(weights, offer.p_mw), index=bid.snapshots, name="p_mw"),
        q_mvar=pd.Series(mixing.mix(weights, offer.q_mvar), index=bid.snapshots, name="q_mvar"),
        cost=bid.hours * float(mixing.cost_per_h(weights).sum()),
        bid_id=bid.id,
        weights=weights,
    )


def admits_nothing() -> InfeasibleError:
    """The error for a bid whose own rows contradict each other."""
    return InfeasibleError(
        "The bid admits no schedule: no mix of its vertices keeps its ramp and energy limits. "
        "Compute the bid again."
    )


def checked_weights(bid: Terms, schedule: Schedule) -> Floats:
    """All of a schedule's weights, once it is shown to be this bid's."""
    if not isinstance(schedule, Schedule):
        raise InputError(
            f"schedule is a {type(schedule).__name__}, not a Schedule. "
            "Get one from get_schedule, load_schedule or bid.schedule(p_mw)."
        )
    if schedule.bid_id != bid.id:
        raise InputError(
            f"The schedule is from another bid: it was awarded on {schedule.bid_id[:8]}, and "
            f"this bid is {bid.id[:8]}. Use the bid that went to the market, or "
            "bid.schedule(schedule.p_mw, schedule.q_mvar) to ask this one for the same."
        )
    fault = _fault(bid, schedule)
    if fault:
        raise InputError(
            f"The schedule was changed after its award: {fault}. "
            "For another exchange, use bid.schedule(p_mw, q_mvar)."
        )
    return schedule.weights.copy()


def _fault(bid: Terms, schedule: Schedule) -> str | None:
    """Why the schedule's numbers are not an admitted mix of this bid's vertices."""
    mixing, weights = bid.mixing, schedule.weights
    if weights.shape != (mixing.count,) or not (weights >= 0).all():
        return "it needs a weight of 0 or more for each vertex and plan"
    if np.abs(mixing.totals(weights) - 1).max() > ACCURACY:
        return "its weights do not add up to 1 in each period and menu"
    if (excess := mixing.excess(weights)) > bid.mixing.accuracy:
        plans = "a fleet's plans, or " if bid.menus else ""
        return f"it breaks {plans}a ramp or energy limit by {excess:.3g}"
    for name in ("p_mw", "q_mvar"):
        stated = by_snapshot(getattr(schedule, name), bid.snapshots, f"The schedule's {name}")
        mixed = mixing.mix(weights, getattr(bid.offer, name))
        worst = int(np.abs(stated - mixed).argmax())
        if abs(stated[worst] - mixed[worst]) > bid.mixing.accuracy:
            return (
                f"{name} is {stated[worst]:.7g} at {bid.snapshots[worst]}, "
                f"but {mixed[worst]:.7g} was awarded"
            )
    cost = bid.hours * float(weights @ mixing.cost)
    most = bid.hours * np.maximum.reduceat(np.abs(mixing.cost), mixing.groups[:-1]).sum()
    if not abs(schedule.cost - cost) <= ACCURACY * most:
        return f"its cost is {schedule.cost:.7g}, but {cost:.7g} was awarded"
    return None


def _check(bid: Terms) -> None:
    """Refuse a bid whose parts do not fit together."""
    offer, links = bid.offer, bid.links
    periods, count = len(bid.snapshots), len(offer)
    plans = sum(len(menu) for menu in bid.menus)
    if not 0 < periods <= MAX_PERIODS or count + plans > MAX_WEIGHTS:
        raise PastLimitError(
            f"The bid has {periods} periods and {count + plans} vertices and plans. It may have "
            f"1 to {MAX_PERIODS} periods and up to {MAX_WEIGHTS} vertices and plans."
        )
    if not bid.snapshots.is_unique:
        twice = bid.snapshots[bid.snapshots.duplicated()][0]
        raise InputError(f"The bid has the snapshot {twice} twice. Each must be unique.")
    if not 0 < bid.hours <= MAX_MAGNITUDE:
        raise InputError(f"The bid's periods last {bid.hours} hours. That must be above 0.")
    for name in _TOLERANCES:
        if not 0 <= getattr(bid, name) <= MAX_MAGNITUDE:
            raise InputError(f"The bid's {name} is {getattr(bid, name)}. It must be 0 or more.")
    in_order = (np.diff(offer.period) >= 0).all()
    if not in_order or not np.array_equal(np.unique(offer.period), np.arange(periods)):
        raise InputError("The bid needs a vertex in each period, and its vertices in time order.")

    ramps, stores = links.ramp_up.size, links.energy_floor.size // periods
    for name in ("p_mw", "q_mvar", "cost_per_h"):
        _check_array(name, getattr(offer, name), (count,))
    for name in ("range_low", "range_high"):
        _check_array(name, getattr(offer, name), (count, ramps))
    for name in ("gain_low", "gain_high"):
        _check_array(name, getattr(offer, name), (count, stores))
    for name in ("energy_floor", "energy_ceiling"):
        _check_array(name, getattr(links, name), (periods, stores))
    for name in ("ramp_up", "ramp_down"):
        _check_array(name, np.minimum(getattr(links, name), MAX_MAGNITUDE), (ramps,))
    _check_shape("retention", links.retention, (stores,))
    if not ((links.retention >= 0) & (links.retention <= 1)).all():
        raise InputError(f"The bid's retention is {links.retention}. Each must be from 0 to 1.")
    for name, values in bid.columns.items():
        _check_shape(name, values, (count,))
    if bid.private is not None:
        private = bid.private.plans
        _check_shape("plans", private, (count, *private.shape[1:2]))


def _check_menus(bid: Terms) -> None:
    fleet_mw, periods = bid.offer.fleet_mw, len(bid.snapshots)
    fleets = fleet_mw.shape[-1]
    _check_array("fleet_mw", fleet_mw, (len(bid.offer), fleets))
    for number, menu in enumerate(bid.menus):
        if menu.p_mw.ndim != 2 or not menu.p_mw.size:
            raise InputError(f"The bid's menu {number} needs p_mw by plan and period.")
        for name in ("p_mw", "cost_per_h"):
            _check_array(f"{name} in menu {number}", getattr(menu, name), menu.p_mw.shape)
        if not (0 <= menu.fleet < fleets and menu.start >= 0 and menu.stop <= periods):
            raise InputError(
                f"The bid's menu {number} is for fleet {menu.fleet} in the periods {menu.start} to "
                f"{menu.stop - 1}, but the bid has {fleets} fleets and {periods} periods."
            )


def _check_shape(name: str, values: Floats, shape: tuple[int, ...]) -> None:
    if np.shape(values) != shape:
        raise InputError(f"The bid's {name} has the shape {np.shape(values)}, not {shape}.")


def _check_array(name: str, values: Floats, shape: tuple[int, ...]) -> None:
    _check_shape(name, values, shape)
    wild = values[~(np.abs(values) <= MAX_MAGNITUDE)]
    if len(wild):
        raise InputError(
            f"The bid's {name} holds {wild[0]}. It must be a number within ±{MAX_MAGNITUDE:g}."
        )
