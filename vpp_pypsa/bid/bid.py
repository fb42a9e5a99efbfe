"""A feeder's offer to the market."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.sampling import sample_weights
from vpp_pypsa.bid.saving import bid_to_json
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, describe, index_by, position_of
from vpp_pypsa.bid.surface import Surface
from vpp_pypsa.bid.terms import Terms, admits_nothing, award, checked_weights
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

        Parameters
        ----------
        snapshot
            One of `bid.snapshots`. A time may be given as text, or by its position.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> list(bid.region(bid.snapshots[0]))
        ['p_mw', 'q_mvar']
        """
        ring = self.mixing.rings[position_of(snapshot, self.snapshots)]
        return pd.DataFrame(ring, columns=["p_mw", "q_mvar"], copy=True).rename_axis("corner")

    def respond(self, prices: Any) -> Schedule:
        """The schedule with the least cost + price × import.

        Parameters
        ----------
        prices
            Per MWh: a Series by snapshot, a sequence or one number.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> bool(bid.respond(200).p_mw.sum() < bid.respond(10).p_mw.sum())
        True
        """
        offer, mixing = self.offer, self.mixing
        price = by_snapshot(prices, self.snapshots, "prices")[offer.period]
        cost = mixing.cost + mixing.padded(price * offer.p_mw)
        return award(self, mixing.best(mixing.program, cost))

    def schedule(self, p_mw: Any, q_mvar: Any = None) -> Schedule:
        """The cheapest schedule with this exchange, else `InfeasibleError`. Q may be left free.

        Parameters
        ----------
        p_mw
            The import in MW: a Series by snapshot, a sequence or one number.
        q_mvar
            The reactive import in Mvar, likewise. Left out, it is free.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> halfway = (bid.respond(10).p_mw + bid.respond(200).p_mw) / 2
        >>> bid.schedule(halfway)
        Schedule(2 snapshots ...)
        """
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
        """Whether the bid admits this exchange over the whole horizon.

        Parameters
        ----------
        p_mw
            The import in MW: a Series by snapshot, a sequence or one number.
        q_mvar
            The reactive import in Mvar, likewise. Left out, it is free.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> bid.contains(bid.respond(60).p_mw), bid.contains(100.0)
        (True, False)
        """
        try:
            self.schedule(p_mw, q_mvar)
        except InfeasibleError:
            return False
        return True

    def sample(self, count: int, seed: int = 0) -> list[Schedule]:
        """Admitted schedules: two in three from the boundary, and the others from the inside.

        Parameters
        ----------
        count
            How many schedules.
        seed
            The same seed gives the same schedules.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> len(bid.sample(3))
        3
        """
        for name, value, most in (("count", count, MAX_SAMPLES), ("seed", seed, 2**128)):
            if not isinstance(value, int | np.integer) or not 0 <= int(value) <= most:
                raise InputError(f"{name} is {value!r}. Give a whole number from 0 to {most:.7g}.")
        samples = sample_weights(self.mixing, count, seed)
        if samples is None:
            raise admits_nothing()
        return [award(self, weights) for weights in samples]

    def surface(self) -> Surface:
        """The cost as a convex function of P and Q alone, plus a constant that makes it safe.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> award = bid.respond(60)
        >>> bid.surface().cost(award.p_mw, award.q_mvar) >= award.cost - 1e-6
        True
        """
        return self._surface

    def weights(self, schedule: Schedule) -> Floats:
        """The schedule's convex weight on each vertex, once it is shown to be this bid's.

        Parameters
        ----------
        schedule
            An award on this bid, or on its public copy.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> print(bid.weights(bid.respond(60)).sum().round(6))  # 1 in each period
        2.0
        """
        return checked_weights(self, schedule)[: len(self.offer)]

    def plan_weights(self, schedule: Schedule) -> list[Floats]:
        """The schedule's convex weights on each menu's plans, once it is shown to be this bid's.

        Parameters
        ----------
        schedule
            An award on this bid, or on its public copy.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> len(bid.plan_weights(bid.respond(60))) == len(bid.menus)
        True
        """
        return self.mixing.of_menus(checked_weights(self, schedule))

    def cost_per_h(self, schedule: Schedule) -> pd.Series:
        """The devices' cost per hour under one of this bid's schedules, by snapshot.

        Parameters
        ----------
        schedule
            An award on this bid, or on its public copy.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> award = bid.respond(60)
        >>> bool(abs(bid.hours * bid.cost_per_h(award).sum() - award.cost) < 1e-6)
        True
        """
        cost = self.mixing.cost_per_h(checked_weights(self, schedule))
        return pd.Series(cost, index=self.snapshots, name="cost_per_h")

    def public(self) -> "Bid":
        """The same bid without private plans or device names: what goes to the market.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> bid.public().id == bid.id, bid.public().private
        (True, None)
        """
        return self if self._is_public else self._public

    def save(self, path: PathLike) -> None:
        """Write a JSON file that `load_bid` reads back exactly, private plans included.

        Parameters
        ----------
        path
            The file to write. It is replaced whole or not at all.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     bid.save(f"{folder}/bid.json")
        ...     vpp.load_bid(f"{folder}/bid.json") == bid
        True
        """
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
