"""A bid's cost as a function of P and Q alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.geometry import distance, lower_planes
from vpp_pypsa.bid.lp import Program, widened
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InfeasibleError

if TYPE_CHECKING:
    from vpp_pypsa.bid.bid import Bid


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Σ z_t(P_t, Q_t) + ε, which is at least the cost of every schedule that the bid admits.

    z_t is the lower convex hull of period t's vertices. Ramps and stores can force a dearer mix
    than the hull's, and ε is the most that they add.
    """

    _bid: "Bid"

    @property
    def compensation(self) -> float:
        """ε, for the whole horizon."""
        tightest = self.tightest
        hull = self._hull_per_h(tightest.p_mw.to_numpy(), tightest.q_mvar.to_numpy())
        return max(tightest.cost - self._bid.hours * float(hull.sum()), 0.0)

    @cached_property
    def tightest(self) -> Schedule:
        """A schedule that attains ε: the surface pays exactly its cost."""
        bid = self._bid
        program = self._above(bid._mixing.program)
        shortfall = np.zeros(program.width)
        shortfall[: len(bid.offer)] = -bid.offer.cost_per_h
        shortfall[-len(bid.snapshots) :] = self._money
        return bid._award(bid._mixing.best(program, shortfall))

    @property
    def facets(self) -> pd.DataFrame:
        """By (snapshot, facet). Per hour, z_t is the largest of its period's planes."""
        period, planes = self._planes
        index = self._bid._index_by(period, "facet")
        return pd.DataFrame(planes, index, ["per_mwh", "per_mvarh", "per_h"], copy=True)

    def cost(self, p_mw: Any, q_mvar: Any) -> float:
        """What the surface asks for this exchange, which must lie in each period's region."""
        bid = self._bid
        p, q = (
            by_snapshot(p_mw, bid.snapshots, "p_mw"),
            by_snapshot(q_mvar, bid.snapshots, "q_mvar"),
        )
        for period, ring in enumerate(bid._rings):
            outside = distance(ring, np.array([p[period], q[period]]))
            if outside > 2 * bid._accuracy:  # P and Q may each be off by the accuracy
                raise InfeasibleError(
                    f"{p[period]:.6g} MW and {q[period]:.6g} Mvar lie {outside:.3g} MVA outside "
                    f"the region at {bid.snapshots[period]}, where the surface has no value. "
                    "See bid.region(snapshot)."
                )
        return bid.hours * float(self._hull_per_h(p, q).sum()) + self.compensation

    def __repr__(self) -> str:
        return f"Surface({len(self._planes[0])} facets, compensation {self.compensation:.6g})"

    @cached_property
    def _planes(self) -> tuple[Ints, Floats]:
        offer, mixing = self._bid.offer, self._bid._mixing
        points = np.column_stack([offer.p_mw, offer.q_mvar])
        planes = [
            lower_planes(points[rows], offer.cost_per_h[rows], mixing.size)
            for rows in map(slice, mixing.starts[:-1], mixing.starts[1:])
        ]
        return np.repeat(np.arange(len(planes)), [len(part) for part in planes]), np.vstack(planes)

    @cached_property
    def _money(self) -> float:
        """The unit of the cost variables."""
        return float(np.abs(self._bid.offer.cost_per_h).max()) or 1.0

    def _hull_per_h(self, p: Floats, q: Floats) -> Floats:
        period, planes = self._planes
        heights = planes[:, 0] * p[period] + planes[:, 1] * q[period] + planes[:, 2]
        return np.maximum.reduceat(heights, np.searchsorted(period, np.arange(len(p))))

    def _above(self, program: Program, lift_per_h: float = 0.0) -> Program:
        """With P, Q and a last variable for each period, which is at least z_t + lift."""
        offer, mixing = self._bid.offer, self._bid._mixing
        count, start = mixing.periods, program.width
        program = program.with_columns(3 * count, -np.inf, np.inf)
        identity = sparse.eye_array(count, format="csr")
        for at, values in ((start, offer.p_mw), (start + count, offer.q_mvar)):
            mixed = widened(mixing.rows(values / mixing.unit), program.width)
            program = program.with_rows(mixed - widened(identity, program.width, at), 0.0, 0.0)
        period, planes = self._planes
        slopes = planes[:, :2] * mixing.unit / self._money
        terms = np.column_stack([slopes, np.full(len(period), -1.0)])
        at_rows = np.repeat(np.arange(len(period)), 3)
        at_columns = start + period[:, None] + count * np.arange(3)
        rows = sparse.csr_array(
            (terms.ravel(), (at_rows, at_columns.ravel())), shape=(len(period), program.width)
        )
        return program.with_rows(rows, -np.inf, -(planes[:, 2] + lift_per_h) / self._money)
