"""The numbers of a bid: its vertices, the rows that link its periods, and its fleets' plans."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Vertices:
    """Points that can be mixed freely within a period."""

    period: Ints  # (vertices,)
    p_mw: Floats  # (vertices,) import
    q_mvar: Floats
    cost_per_h: Floats
    range_low: Floats  # (vertices, ramps) MW that each ramp-limited unit may be asked for
    range_high: Floats
    gain_low: Floats  # (vertices, stores) MWh that each store may gain over the period
    gain_high: Floats
    # (vertices, fleets) the injection of each fleet that mixes whole-day plans
    fleet_mw: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.fleet_mw.size and self.fleet_mw.shape[1:] in ((), (0,)):
            object.__setattr__(self, "fleet_mw", np.empty((len(self), 0)))

    def __len__(self) -> int:
        return len(self.period)

    def take(self, rows: Ints) -> "Vertices":
        """Only these vertices, in this order."""
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @staticmethod
    def join(parts: "list[Vertices]") -> "Vertices":
        """All the parts, one after another."""
        names = (f.name for f in fields(Vertices))
        return Vertices(*(np.concatenate([getattr(part, n) for part in parts]) for n in names))


@dataclass(frozen=True, eq=False)
class Links:
    """Limits on the mixed vertices that keep the whole horizon deliverable.

    range_high[t] − range_low[t−1] ≤ ramp_up        range_high[t−1] − range_low[t] ≤ ramp_down
    level_low[t] ≥ energy_floor[t]                  level_high[t] ≤ energy_ceiling[t]

    Both levels start from 0, and level[t] = retention · level[t−1] + gain[t].
    """

    ramp_up: Floats  # (ramps,) MW from one period to the next; may be inf
    ramp_down: Floats
    energy_floor: Floats  # (periods, stores) MWh above the starting level, finite
    energy_ceiling: Floats
    # (stores,) the share of a level that is left after one period; 1 if not given
    retention: Floats = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not self.retention.size:
            object.__setattr__(self, "retention", np.ones(self.energy_floor.shape[1:2]))

    def levels(self, gain: Floats) -> Floats:
        """(periods, stores) MWh that these gains leave at the end of each period."""
        if (self.retention == 1).all():
            return gain.cumsum(axis=0)
        levels = gain.astype(float)
        for period in range(1, len(levels)):
            levels[period] += self.retention * levels[period - 1]
        return levels


@dataclass(frozen=True, eq=False)
class Menu:
    """A fleet's plans for a run of periods, which a schedule mixes with convex weights.

    In each period, the vertices' mix of `fleet_mw[:, fleet]` equals the sum of the mixed `p_mw`
    of the fleet's menus that cover it.
    """

    fleet: int  # the column of `Vertices.fleet_mw`
    start: int  # the first period
    p_mw: Floats  # (plans, length) the fleet's injection
    cost_per_h: Floats  # (plans, length)

    def __len__(self) -> int:
        return len(self.p_mw)

    @property
    def stop(self) -> int:
        """The period after the last."""
        return self.start + self.p_mw.shape[1]


@dataclass(frozen=True, eq=False)
class Private:
    """What stays with the feeder's owner."""

    feeder_digest: str  # of the feeder that the bid was computed for
    plans: Floats  # (vertices, any) mixed like the vertices; the method knows the columns
    ramp_labels: tuple[str, ...]  # the device behind each column of the ranges
    store_labels: tuple[str, ...]
    details: dict[str, Any] = field(default_factory=dict)  # the method's own, in JSON types
    arrays: dict[str, Floats] = field(default_factory=dict)  # the method's own, of any shape
