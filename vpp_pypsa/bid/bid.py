"""A feeder's offer to the market."""

import hashlib
import json
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.checks import check_bid
from vpp_pypsa.bid.geometry import corners
from vpp_pypsa.bid.mixing import Mixing
from vpp_pypsa.bid.offer import Links, Private, Vertices
from vpp_pypsa.bid.sampling import sample_weights
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, describe, position_of
from vpp_pypsa.bid.surface import Surface
from vpp_pypsa.bid.view import html_view
from vpp_pypsa.errors import InfeasibleError, InputError
from vpp_pypsa.files import PathLike

# An exchange within this share of the bid's size counts as met: ten times a solver's tolerance.
ACCURACY = 1e-6
# A million schedules take an hour and gigabytes, so a larger count is a slip of the hand.
MAX_SAMPLES = 1_000_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bid:
    """The exchanges that a feeder offers at its PCC over a horizon, and their cost.

    A bid comes from `compute_bid` or `load_bid`. It lists vertices for each period. A schedule
    mixes each period's vertices with convex weights, within the ramp and energy limits that link
    the periods. Import into the feeder is positive.
    """

    snapshots: pd.Index
    hours: float  # the length of a period
    method: str
    tolerance_mw: float  # how far the PCC may stray from a schedule
    tolerance_mvar: float
    offer: Vertices  # sorted by period
    links: Links
    private: Private | None = None
    columns: dict[str, Floats] = field(default_factory=dict)  # more to show for each vertex
    dropped: tuple[str, ...] = ()  # the forecast errors that the bid does not cover

    def __post_init__(self) -> None:
        for name in ("hours", "tolerance_mw", "tolerance_mvar"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "dropped", tuple(self.dropped))
        check_bid(self)

    @cached_property
    def id(self) -> str:
        """A digest of what is offered. A bid and its `public()` copy have the same one."""
        snapshots = self.snapshots
        if isinstance(snapshots, pd.DatetimeIndex):
            labels = snapshots.as_unit("us").asi8.tolist()
        else:
            labels = [str(label) for label in snapshots]
        head = [labels, self.method, self.hours, self.tolerance_mw + 0, self.tolerance_mvar + 0]
        digest = hashlib.sha256(json.dumps(head).encode())
        for part in (self.offer, self.links):
            for each in fields(part):
                # Adding zero drops the sign of −0.0, which some JSON tools do not keep.
                digest.update((getattr(part, each.name) + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()[:32]

    @property
    def vertices(self) -> pd.DataFrame:
        """By (snapshot, vertex): P, Q, cost per hour, each ramp's range and each store's gain."""
        offer = self.offer
        table = {"p_mw": offer.p_mw, "q_mvar": offer.q_mvar, "cost_per_h": offer.cost_per_h}
        for kind, unit, low, high in (
            ("ramp", "mw", offer.range_low, offer.range_high),
            ("store", "mwh", offer.gain_low, offer.gain_high),
        ):
            for column in range(low.shape[1]):
                table[f"{kind}_{column}_low_{unit}"] = low[:, column]
                table[f"{kind}_{column}_high_{unit}"] = high[:, column]
        return pd.DataFrame(table | self.columns, index=self._index_by(offer.period, "vertex"))

    def region(self, snapshot: Any) -> pd.DataFrame:
        """The corners of one period's P-Q polygon, anticlockwise: two for a segment, or one.

        Ramps and stores can keep a schedule from reaching all of it.
        """
        ring = self._rings[position_of(snapshot, self.snapshots)]
        return pd.DataFrame(ring, columns=["p_mw", "q_mvar"], copy=True).rename_axis("corner")

    def respond(self, prices: Any) -> Schedule:
        """The schedule with the least cost + price × import.

        `prices` are per MWh: a Series by snapshot, a sequence or one number.
        """
        offer, mixing = self.offer, self._mixing
        price = by_snapshot(prices, self.snapshots, "prices")[offer.period]
        return self._award(mixing.best(mixing.program, offer.cost_per_h + price * offer.p_mw))

    def schedule(self, p_mw: Any, q_mvar: Any = None) -> Schedule:
        """The cheapest schedule with this exchange, else `InfeasibleError`. Q may be left free."""
        mixing = self._mixing
        wishes = {"p_mw": p_mw} if q_mvar is None else {"p_mw": p_mw, "q_mvar": q_mvar}
        wishes = {name: by_snapshot(wish, self.snapshots, name) for name, wish in wishes.items()}
        program = mixing.program
        for name, wish in wishes.items():
            self._check_span(name, wish)
            program = mixing.bounded(program, getattr(self.offer, name), wish, wish)
        weights = mixing.best(program, self.offer.cost_per_h)
        if weights is not None:
            return self._award(weights)
        targets = [(getattr(self.offer, name), wish) for name, wish in wishes.items()]
        nearest = self._award(mixing.nearest(mixing.program, targets))
        for name, wish in wishes.items():
            reached = getattr(nearest, name).to_numpy()
            worst = int(np.abs(reached - wish).argmax())
            if abs(reached[worst] - wish[worst]) > self._accuracy:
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
        samples = sample_weights(self._mixing, count, seed)
        if samples is None:
            raise self._admits_nothing()
        return [self._award(weights) for weights in samples]

    def surface(self) -> Surface:
        """The cost as a convex function of P and Q alone, plus a constant that makes it safe."""
        return self._surface

    def weights(self, schedule: Schedule) -> Floats:
        """The schedule's convex weight on each vertex, once it is shown to be this bid's."""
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
        from vpp_pypsa.bid.storage import save_bid

        save_bid(self, path)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Bid) or (self.id, self.dropped) != (other.id, other.dropped):
            return False
        if self.private is None or other.private is None:
            return self.private is other.private
        same_feeder = self.private.feeder_digest == other.private.feeder_digest
        return same_feeder and np.array_equal(self.private.plans, other.private.plans, True)

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        count = len(self.offer)
        dropped = f", {len(self.dropped)} errors not covered" if self.dropped else ""
        return (
            f"Bid({self.method}, {'public' if self.private is None else 'private'}, "
            f"{describe(self.snapshots)}, {count} {'vertex' if count == 1 else 'vertices'}, import "
            f"{self.offer.p_mw.min():.4g} to {self.offer.p_mw.max():.4g} MW "
            f"±{self.tolerance_mw:.3g}{dropped})"
        )

    def _repr_html_(self) -> str:
        table: dict[str, Any] = {"vertices": np.diff(self._mixing.starts)}
        for name in ("p_mw", "q_mvar", "cost_per_h"):
            table[f"min_{name}"], table[f"max_{name}"] = self._mixing.span(
                getattr(self.offer, name)
            )
        return html_view(repr(self), pd.DataFrame(table, index=self.snapshots))

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches out of a pickle."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing(self.offer, self.links, len(self.snapshots))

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

    @cached_property
    def _rings(self) -> list[Floats]:
        points = np.column_stack([self.offer.p_mw, self.offer.q_mvar])
        parts = np.split(points, self._mixing.starts[1:-1])
        return [part[corners(part, self._mixing.size)] for part in parts]

    @property
    def _accuracy(self) -> float:
        return ACCURACY * self._mixing.size

    def _index_by(self, period: Ints, name: str) -> pd.MultiIndex:
        """An index for rows that are sorted by period."""
        number = np.arange(len(period)) - np.searchsorted(period, period)
        return pd.MultiIndex.from_arrays([self.snapshots[period], number], names=["snapshot", name])

    def _award(self, weights: Floats | None) -> Schedule:
        """The schedule of these weights. None stands for a program that had no solution."""
        if weights is None:
            raise self._admits_nothing()
        offer, mix = self.offer, self._mixing.mix
        return Schedule(
            p_mw=pd.Series(mix(weights, offer.p_mw), index=self.snapshots, name="p_mw"),
            q_mvar=pd.Series(mix(weights, offer.q_mvar), index=self.snapshots, name="q_mvar"),
            cost=self.hours * float(mix(weights, offer.cost_per_h).sum()),
            bid_id=self.id,
            weights=weights,
        )

    def _admits_nothing(self) -> InfeasibleError:
        return InfeasibleError(
            "The bid admits no schedule: no mix of its vertices keeps its ramp and energy limits. "
            "Compute the bid again."
        )

    def _check_span(self, name: str, wish: Floats) -> None:
        low, high = self._mixing.span(getattr(self.offer, name))
        outside = np.maximum(low - wish, wish - high) > self._accuracy
        if outside.any():
            first = int(outside.argmax())
            raise InfeasibleError(
                f"{name} is {wish[first]:.7g} at {self.snapshots[first]}, but the bid offers "
                f"{low[first]:.7g} to {high[first]:.7g} there. Import is positive."
            )

    def _fault(self, schedule: Schedule) -> str | None:
        """Why the schedule's numbers are not an admitted mix of this bid's vertices."""
        mixing, weights = self._mixing, schedule.weights
        if weights.shape != (len(self.offer),) or not (weights >= 0).all():
            return "it needs a weight of 0 or more for each vertex"
        if np.abs(mixing.mix(weights, np.ones(len(weights))) - 1).max() > ACCURACY:
            return "its weights do not add up to 1 in each period"
        if (excess := mixing.excess(weights)) > self._accuracy:
            return f"it breaks a ramp or energy limit by {excess:.3g}"
        for name in ("p_mw", "q_mvar"):
            stated = by_snapshot(getattr(schedule, name), self.snapshots, f"The schedule's {name}")
            mixed = mixing.mix(weights, getattr(self.offer, name))
            worst = int(np.abs(stated - mixed).argmax())
            if abs(stated[worst] - mixed[worst]) > self._accuracy:
                return (
                    f"{name} is {stated[worst]:.7g} at {self.snapshots[worst]}, "
                    f"but {mixed[worst]:.7g} was awarded"
                )
        cost = self.hours * float(weights @ self.offer.cost_per_h)
        most = self.hours * mixing.span(np.abs(self.offer.cost_per_h))[1].sum()
        if not abs(schedule.cost - cost) <= ACCURACY * most:
            return f"its cost is {schedule.cost:.7g}, but {cost:.7g} was awarded"
        return None
