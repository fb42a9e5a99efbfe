"""The numbers of a bid: its vertices and the rows that link its periods."""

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
    Σ gain_low[:t+1] ≥ energy_floor[t]              Σ gain_high[:t+1] ≤ energy_ceiling[t]
    """

    ramp_up: Floats  # (ramps,) MW from one period to the next; may be inf
    ramp_down: Floats
    energy_floor: Floats  # (periods, stores) MWh above the starting level, finite
    energy_ceiling: Floats


@dataclass(frozen=True, eq=False)
class Private:
    """What stays with the feeder's owner."""

    feeder_digest: str  # of the feeder that the bid was computed for
    plans: Floats  # (vertices, any) mixed like the vertices; the method knows the columns
    ramp_labels: tuple[str, ...]  # the device behind each column of the ranges
    store_labels: tuple[str, ...]
    details: dict[str, Any] = field(default_factory=dict)  # the method's own, in JSON types
