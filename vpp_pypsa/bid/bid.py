"""A feeder's offer to the market."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.mixing import ACCURACY
from vpp_pypsa.bid.sampling import sample_weights
from vpp_pypsa.bid.saving import bid_to_json
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, describe, index_by, position_of
from vpp_pypsa.bid.surface import Surface
from vpp_pypsa.bid.terms import Terms, admits_nothing, award
from vpp_pypsa.bid.view import html_view
from vpp_pypsa.errors import InfeasibleError, InputError
from vpp_pypsa.files import PathLike

# A million schedules take an hour and gigabytes, so a larger count is a slip of the hand.
MAX_SAMPLES = 1_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bid(Terms):
    """The exchanges that a feeder offers at its PCC over a horizon, and their cost.

    A bid comes from `compute_bid` or `load_bid`. It lists vertices for each period. A schedule
    mixes each period's vertices with convex weights, within the ramp and energy limits that link
    the periods. A fleet of many devices offers menus of whole-day plans, which are mixed likewise.
    Import into the feeder is positive.
    """

    @property
    def vertices(self) -> pd.DataFrame:
        """By (snapshot, vertex): P, Q, cost per hour, and what each ramp, store and fleet does."""
        offer = self.offer
        table = {"p_mw": offer.p_mw, "q_mvar": offer.q_mvar, "cost_per_h": offer.cost_per_h}
        for kind, unit, low, high in (
            ("ramp", "mw", offer.range_low, offer.range_high),
            ("store", "mwh", offer.gain_low, offer.gain_high),
        ):
            for column in range(low.shape[1]):
                table[f"{kind}_{column}_low_{unit}"] = low[:, column]
                table[f"{kind}_{column}_high_{unit}"] = high[:, column]
        for fleet, injection in enumerate(offer.fleet_mw.T):
            table[f"fleet_{fleet}_mw"] = injection
        return pd.DataFrame(table | self.columns, index_by(self.snapshots, offer.period, "vertex"))

    def region(self, snapshot: Any) -> pd.DataFrame:
        """The corners of one period's P-Q polygon, anticlockwise: two for a segment, or one.

        Ramps and stores can keep a schedule from reaching all of it.
        """
        ring = self.mixing.rings[position_of(snapshot, self.snapshots)]
        return pd.DataFrame(ring, columns=["p_mw", "q_mvar"], copy=True).rename_axis("corner")

    def respond(self, prices: Any) -> Schedule:
        """The schedule with the least cost + price × import.

        `prices` are per MWh: a Series by snapshot, a sequence or one number.
        """
        offer, mixing = self.offer, self.mixing
        price = by_snapshot(prices, self.snapshots, "prices")[offer.period]
        cost = mixing.cost + mixing.padded(price * offer.p_mw)
        return award(self, mixing.best(mixing.program, cost))

    def schedule(self, p_mw: Any, q_mvar: Any = None) -> Schedule:
        """The cheapest schedule with this exchange, else `InfeasibleError`. Q may be left free."""
        mixing = self.mixing
        wishes = {"p_mw": p_mw} if q_mvar is None else {"p_mw": p_mw, "q_mvar": q_mvar}
        wishes = {name: by_snapshot(wish, self.snapshots, name) for name, wish in wishes.items()}
        program = mixing.program
        for name, wish in wishes.items():
            self._check_span(name, wish)
            program = mixing.bounded(program, getattr(self.offer, name), wish, wish)
        weights = mixing.best(program, mixing.cost)
        if weights is not None:
            return award(self, weights)
        targets = [(getattr(self.offer, name), wish) for name, wish in wishes.items()]
        nearest = award(self, mixing.nearest(mixing.program, targets))
        for name, wish in wishes.items():
            reached = getattr(nearest, name).to_numpy()
            worst = int(np.abs(reached - wish).argmax())
            if abs(reached[worst] - wish[worst]) > self.mixing.accuracy:
                cause = "its ramp or energy limits"
                if q_mvar is not None:
                    cause = f"its P-Q region or {cause}"
                raise InfeasibleError(
                    f"The bid does not admit this schedule, because of {cause}. The nearest that "
                    f"it admits has {name} = {reached[worst]:.7g} at {self.snapshots[worst]}, "
                    f"not {wish[worst]:.7g}."
                )
        return nearest

    def contains(self, p_mw: Any, q_mvar: Any = None) -> bool:
        """Whether the bid admits this exchange over the whole horizon."""
        try:
            self.schedule(p_mw, q_mvar)
        except InfeasibleError:
            return False
        return True

    def sample(self, count: int, seed: int = 0) -> list[Schedule]:
        """Admitted schedules: two in three from the boundary, and the others from the inside."""
        for name, value, most in (("count", count, MAX_SAMPLES), ("seed", seed, 2**128)):
            if not isinstance(value, int | np.integer) or not 0 <= int(value) <= most:
                raise InputError(f"{name} is {value!r}. Give a whole number from 0 to {most:.7g}.")
        samples = sample_weights(self.mixing, count, seed)
        if samples is None:
            raise admits_nothing()
        return [award(self, weights) for weights in samples]

    def surface(self) -> Surface:
        """The cost as a convex function of P and Q alone, plus a constant that makes it safe."""
        return self._surface

    def weights(self, schedule: Schedule) -> Floats:
        """The schedule's convex weight on each vertex, once it is shown to be this bid's."""
        return self._checked(schedule)[: len(self.offer)]

    def plan_weights(self, schedule: Schedule) -> list[Floats]:
        """The schedule's convex weights on each menu's plans, once it is shown to be this bid's."""
        return self.mixing.of_menus(self._checked(schedule))

    def cost_per_h(self, schedule: Schedule) -> pd.Series:
        """The devices' cost per hour under one of this bid's schedules, by snapshot."""
        cost = self.mixing.cost_per_h(self._checked(schedule))
        return pd.Series(cost, index=self.snapshots, name="cost_per_h")

    def _checked(self, schedule: Schedule) -> Floats:
        if not isinstance(schedule, Schedule):
            raise InputError(
                f"schedule is a {type(schedule).__name__}, not a Schedule. "
                "Get one from get_schedule, load_schedule or bid.schedule(p_mw)."
            )
        if schedule.bid_id != self.id:
            raise InputError(
                f"The schedule is from another bid: it was awarded on {schedule.bid_id[:8]}, and "
                f"this bid is {self.id[:8]}. Use the bid that went to the market, or "
                "bid.schedule(schedule.p_mw, schedule.q_mvar) to ask this one for the same."
            )
        fault = self._fault(schedule)
        if fault:
            raise InputError(
                f"The schedule was changed after its award: {fault}. "
                "For another exchange, use bid.schedule(p_mw, q_mvar)."
            )
        return schedule.weights.copy()

    def public(self) -> "Bid":
        """The same bid without private plans or device names: what goes to the market."""
        return self if self._is_public else self._public

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load_bid` reads back exactly, private plans included."""
        jsonfile.write(path, bid_to_json(self))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Bid) or (self.id, self.dropped) != (other.id, other.dropped):
            return False
        if self.private is None or other.private is None:
            return self.private is other.private
        ours, theirs = self.private, other.private
        return (
            (ours.feeder_digest, ours.arrays.keys()) == (theirs.feeder_digest, theirs.arrays.keys())
            and np.array_equal(ours.plans, theirs.plans, True)
            and all(np.array_equal(ours.arrays[k], theirs.arrays[k], True) for k in ours.arrays)
        )

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        count = len(self.offer)
        plans = f", {self.mixing.count - count} plans" if self.menus else ""
        dropped = f", {len(self.dropped)} errors not covered" if self.dropped else ""
        return (
            f"Bid({self.method}, {'public' if self.private is None else 'private'}, "
            f"{describe(self.snapshots)}, {count} {'vertex' if count == 1 else 'vertices'}{plans}, "
            f"import {self.offer.p_mw.min():.4g} to {self.offer.p_mw.max():.4g} MW "
            f"±{self.tolerance_mw:.3g}{dropped})"
        )

    def _repr_html_(self) -> str:
        table: dict[str, Any] = {"vertices": np.diff(self.mixing.starts)}
        for name in ("p_mw", "q_mvar", "cost_per_h"):
            table[f"min_{name}"], table[f"max_{name}"] = self.mixing.span(getattr(self.offer, name))
        return html_view(repr(self), pd.DataFrame(table, index=self.snapshots))

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self)

    @property
    def _nameless(self) -> tuple[str, ...]:
        return tuple(f"source {number + 1}" for number in range(len(self.dropped)))

    @property
    def _is_public(self) -> bool:
        return self.private is None and self.dropped == self._nameless

    @cached_property
    def _public(self) -> "Bid":
        return replace(self, private=None, dropped=self._nameless)

    def _check_span(self, name: str, wish: Floats) -> None:
        low, high = self.mixing.span(getattr(self.offer, name))
        outside = np.maximum(low - wish, wish - high) > self.mixing.accuracy
        if outside.any():
            first = int(outside.argmax())
            raise InfeasibleError(
                f"{name} is {wish[first]:.7g} at {self.snapshots[first]}, but the bid offers "
                f"{low[first]:.7g} to {high[first]:.7g} there. Import is positive."
            )

    def _fault(self, schedule: Schedule) -> str | None:
        """Why the schedule's numbers are not an admitted mix of this bid's vertices."""
        mixing, weights = self.mixing, schedule.weights
        if weights.shape != (mixing.count,) or not (weights >= 0).all():
            return "it needs a weight of 0 or more for each vertex and plan"
        if np.abs(mixing.totals(weights) - 1).max() > ACCURACY:
            return "its weights do not add up to 1 in each period and menu"
        if (excess := mixing.excess(weights)) > self.mixing.accuracy:
            plans = "a fleet's plans, or " if self.menus else ""
            return f"it breaks {plans}a ramp or energy limit by {excess:.3g}"
        for name in ("p_mw", "q_mvar"):
            stated = by_snapshot(getattr(schedule, name), self.snapshots, f"The schedule's {name}")
            mixed = mixing.mix(weights, getattr(self.offer, name))
            worst = int(np.abs(stated - mixed).argmax())
            if abs(stated[worst] - mixed[worst]) > self.mixing.accuracy:
                return (
                    f"{name} is {stated[worst]:.7g} at {self.snapshots[worst]}, "
                    f"but {mixed[worst]:.7g} was awarded"
                )
        cost = self.hours * float(weights @ mixing.cost)
        most = self.hours * np.maximum.reduceat(np.abs(mixing.cost), mixing.groups[:-1]).sum()
        if not abs(schedule.cost - cost) <= ACCURACY * most:
            return f"its cost is {schedule.cost:.7g}, but {cost:.7g} was awarded"
        return None
