"""Between a network's snapshots and the feeders' periods, which need not be the same."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.market.timeline import overlap_hours


@dataclass(frozen=True, eq=False)
class Timing:
    """A run of snapshots and of periods that cover the same time. Values have a column a site."""

    snapshots: slice  # of the whole network's
    periods: slice  # of the whole feeders'
    overlap: sparse.csr_array  # (snapshots, periods) hours
    weights: Floats  # (snapshots,) in the objective

    @cached_property
    def hours(self) -> Floats:
        """How long each snapshot lasts."""
        return self.overlap.sum(axis=1)

    @cached_property
    def worth(self) -> Floats:
        """Each period's weight in the objective."""
        return self.overlap.T @ (self.weights / self.hours)

    @property
    def is_same(self) -> bool:
        """Whether each snapshot is one period."""
        return bool(self.overlap.nnz == self.overlap.shape[0] == self.overlap.shape[1])

    def by_snapshot(self, values: Any) -> Any:
        """Each snapshot's mean over the periods in it."""
        return values if self.is_same else self.overlap @ values / self.hours[:, None]

    def by_period(self, values: Floats) -> Floats:
        """Each period's mean over the snapshots in it."""
        if self.is_same:
            return values
        return self.overlap.T @ values / self.overlap.sum(axis=0)[:, None]

    def prices(self, prices: Floats) -> Floats:
        """The price for each period that gives the same bill; 0 for one that has no weight."""
        if self.is_same:
            return prices
        bills = self.overlap.T @ (prices * (self.weights / self.hours)[:, None])
        worth = self.worth[:, None]
        return np.divide(bills, worth, out=np.zeros_like(bills), where=worth > 0)

    def largest(self, values: Floats) -> Floats:
        """Each period's largest of these values (snapshots,), which are at least 0."""
        snapshot, period = self.overlap.nonzero()
        found = np.zeros(self.overlap.shape[1])
        np.maximum.at(found, period, values[snapshot])
        return found

    def windows(self, horizon: int, labels: pd.Index) -> list["Timing"]:
        """The parts of `horizon` periods each, of which the last may be shorter."""
        snapshot, period = self.overlap.nonzero()
        windows, end = [], 0
        for first in range(0, len(labels), horizon):
            periods = slice(first, min(first + horizon, len(labels)))
            inside = snapshot[(period >= periods.start) & (period < periods.stop)]
            if inside.min() < end:
                raise InputError(
                    f"horizon={horizon} starts a window at {labels[first]}, in the middle of a "
                    "snapshot of the network. Give a number of periods that fills whole snapshots."
                )
            rows = slice(end, end := int(inside.max()) + 1)
            windows.append(Timing(rows, periods, self.overlap[rows, periods], self.weights[rows]))
        return windows


def timing_of(n: pypsa.Network, periods: pd.Index, hours: float, what: str) -> Timing:
    """The whole of both, or an `InputError` about `what` if they do not cover the same time."""
    overlap = sparse.csr_array(overlap_hours(n, periods, hours, what))
    weights = n.snapshot_weightings["objective"].to_numpy(float)
    return Timing(slice(0, len(weights)), slice(0, len(periods)), overlap, weights)
