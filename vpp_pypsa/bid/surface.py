"""A bid's cost as a function of P and Q alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.geometry import distance, lower_planes
from vpp_pypsa.bid.lp import Program, widened
from vpp_pypsa.bid.mixing import Mixing
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, index_by
from vpp_pypsa.bid.terms import Terms, award
from vpp_pypsa.errors import InfeasibleError


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """Σ z_t(P_t, Q_t) + ε, which is at least the cost of every schedule that the bid admits.

    z_t is the lower convex hull of period t's vertices. Ramps, stores and a fleet's plans can
    force a dearer mix than the hull's, and ε is the most that they add.
    """

    _bid: Terms

    @cached_property
    def hulls(self) -> "Hulls":
        """Each z_t, for use in a linear program."""
        return Hulls(self._bid.mixing)

    @property
    def compensation(self) -> float:
        """ε, for the whole horizon."""
        tightest = self.tightest
        hull = self.hulls.per_h(tightest.p_mw.to_numpy(), tightest.q_mvar.to_numpy())
        return max(tightest.cost - self._bid.hours * float(hull.sum()), 0.0)

    @cached_property
    def tightest(self) -> Schedule:
        """A schedule that attains ε: the surface pays exactly its cost."""
        bid = self._bid
        program = self.hulls.above(bid.mixing.program, bid.mixing)
        shortfall = np.zeros(program.width)
        shortfall[: bid.mixing.count] = -bid.mixing.cost
        shortfall[-len(bid.snapshots) :] = self.hulls.money
        return award(bid, bid.mixing.best(program, shortfall))

    @property
    def facets(self) -> pd.DataFrame:
        """By (snapshot, facet). Per hour, z_t is the largest of its period's planes."""
        period, planes = self.hulls.planes
        index = index_by(self._bid.snapshots, period, "facet")
        return pd.DataFrame(planes, index, ["per_mwh", "per_mvarh", "per_h"], copy=True)

    def cost(self, p_mw: Any, q_mvar: Any) -> float:
        """What the surface asks for this exchange, which must lie in each period's region."""
        bid = self._bid
        p, q = (
            by_snapshot(p_mw, bid.snapshots, "p_mw"),
            by_snapshot(q_mvar, bid.snapshots, "q_mvar"),
        )
        for period, ring in enumerate(bid.mixing.rings):
            outside = distance(ring, np.array([p[period], q[period]]))
            if outside > 2 * bid.mixing.accuracy:  # P and Q may each be off by the accuracy
                raise InfeasibleError(
                    f"{p[period]:.6g} MW and {q[period]:.6g} Mvar lie {outside:.3g} MVA outside "
                    f"the region at {bid.snapshots[period]}, where the surface has no value. "
                    "See bid.region(snapshot)."
                )
        return bid.hours * float(self.hulls.per_h(p, q).sum()) + self.compensation

    def __repr__(self) -> str:
        return f"Surface({len(self.hulls.planes[0])} facets, compensation {self.compensation:.6g})"


@dataclass(frozen=True, eq=False)
class Hulls:
    """Each period's z_t, which no admitted mix undercuts."""

    mixing: Mixing

    @cached_property
    def planes(self) -> tuple[Ints, Floats]:
        """Each facet's period, and its cost per MWh, per Mvarh and per hour."""
        mixing, offer = self.mixing, self.mixing.offer
        points = np.column_stack([offer.p_mw, offer.q_mvar])
        planes = [
            lower_planes(points[rows], self._cost_per_h[rows], mixing.size)
            for rows in map(slice, mixing.starts[:-1], mixing.starts[1:])
        ]
        return np.repeat(np.arange(len(planes)), [len(part) for part in planes]), np.vstack(planes)

    @cached_property
    def _cost_per_h(self) -> Floats:
        """Each vertex's cost, with a line in each fleet's injection that lies below its plans'."""
        mixing, offer = self.mixing, self.mixing.offer
        shape = (mixing.periods, offer.fleet_mw.shape[1])
        moment, spread, slope, base = np.zeros((4, *shape))
        for menu in mixing.menus:
            at, centred = np.s_[menu.start : menu.stop, menu.fleet], menu.p_mw - menu.p_mw.mean(0)
            moment[at] += (centred * menu.cost_per_h).sum(axis=0)
            spread[at] += (centred**2).sum(axis=0)
        np.divide(moment, spread, out=slope, where=spread > mixing.accuracy**2)
        for menu in mixing.menus:
            at = np.s_[menu.start : menu.stop, menu.fleet]
            base[at] += (menu.cost_per_h - slope[at] * menu.p_mw).min(axis=0)
        lines = base[offer.period] + slope[offer.period] * offer.fleet_mw
        return offer.cost_per_h + lines.sum(axis=1)

    @cached_property
    def money(self) -> float:
        """The unit of the cost variables."""
        return float(np.abs(self._cost_per_h).max()) or 1.0

    def per_h(self, p: Floats, q: Floats) -> Floats:
        """z_t at each period's P and Q."""
        period, planes = self.planes
        heights = planes[:, 0] * p[period] + planes[:, 1] * q[period] + planes[:, 2]
        return np.maximum.reduceat(heights, np.searchsorted(period, np.arange(len(p))))

    def above(
        self, program: Program, mixing: Mixing, first: int = 0, lift_per_h: float = 0.0
    ) -> Program:
        """With P, Q and a last variable for each period, which is at least z_t + lift.

        `mixing` is that of the program, which may hold a run of the periods, from `first` on.
        """
        offer = mixing.offer
        count, start = mixing.periods, program.width
        program = program.with_columns(3 * count, -np.inf, np.inf)
        identity = sparse.eye_array(count, format="csr")
        for at, values in ((start, offer.p_mw), (start + count, offer.q_mvar)):
            mixed = widened(mixing.rows(values / mixing.unit), program.width)
            program = program.with_rows(mixed - widened(identity, program.width, at), 0.0, 0.0)
        rows_of = slice(*np.searchsorted(self.planes[0], [first, first + count]))
        period, planes = self.planes[0][rows_of] - first, self.planes[1][rows_of]
        slopes = planes[:, :2] * mixing.unit / self.money
        terms = np.column_stack([slopes, np.full(len(period), -1.0)])
        at_rows = np.repeat(np.arange(len(period)), 3)
        at_columns = start + period[:, None] + count * np.arange(3)
        rows = sparse.csr_array(
            (terms.ravel(), (at_rows, at_columns.ravel())), shape=(len(period), program.width)
        )
        return program.with_rows(rows, -np.inf, -(planes[:, 2] + lift_per_h) / self.money)
