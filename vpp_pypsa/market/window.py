"""One VPP's part in a dispatch over some or all of its periods."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.lp import Program
from vpp_pypsa.errors import SolverError, VppWarning
from vpp_pypsa.market.record import Vpp

# Weights that break a row by more than this, in the rows' own unit, are solved for afresh. It is
# far below a solver's tolerance, so that they can be the fixed past of the next dispatch.
CLEAN = 2e-9
# Cleaning that moves P by more than this share of the bid's size is no longer rounding.
NOTICEABLE = 1e-4
# Weights whose sum misses 1 by more than this are no rounded solution, but none at all.
NO_MIX = 0.01
# When weights are solved for afresh, a dispatched period counts this much more than a later one.
DISPATCHED_FIRST = 1e4


@dataclass(frozen=True, eq=False)
class Window:
    """Earlier periods keep the standing schedule. Later ones are free, but must stay possible."""

    vpp: Vpp
    periods: Ints  # the bid's period for each snapshot of the dispatch

    @property
    def inside(self) -> Bools:
        """The periods that are dispatched."""
        return np.isin(np.arange(len(self.vpp.labels)), self.periods)

    @property
    def past(self) -> Bools:
        """The periods before the window, and any awarded ones that it skips."""
        period = np.arange(len(self.vpp.labels))
        skipped = self.vpp.awarded & ~self.inside & (period < self.periods.max())
        return (period < self.periods.min()) | skipped

    def problem(self, weightings: Floats) -> tuple[Program, Floats]:
        """The VPP's constraints, and each variable's cost at these snapshot weightings."""
        vpp, bid = self.vpp, self.vpp.bid
        program = bid.mixing.holding(vpp.program, vpp.weights, self.past)
        weighting = np.zeros(len(vpp.labels))
        weighting[self.periods] = weightings
        if vpp.cost == "exact":
            cost = np.zeros(program.width)
            cost[: bid.mixing.count] = weighting @ bid.mixing.costs
            return program, cost
        surface = bid.surface()
        program = surface.hulls.above(program, vpp.compensation_per_h)
        cost = np.zeros(program.width)
        cost[-len(weighting) :] = weighting * surface.hulls.money
        return program, cost

    def is_mix(self, solution: Floats) -> bool:
        """Whether the solver's weights are convex ones in each period, if only roughly."""
        mixing = self.vpp.bid.mixing
        weights = np.maximum(solution[: mixing.count], 0)
        return bool((np.abs(mixing.totals(weights) - 1) <= NO_MIX).all())

    def settle(self, solution: Floats) -> Vpp:
        """The VPP with the solver's weights, cleaned, as its standing schedule."""
        vpp, offer, mixing = self.vpp, self.vpp.bid.offer, self.vpp.bid.mixing
        weights = np.where(
            mixing.padded(~self.inside[offer.period]), vpp.weights, mixing.tidy(solution)
        )
        settled = replace(vpp, weights=weights, awarded=vpp.awarded | self.inside)
        q_excess = np.maximum(vpp.q_low - settled.q_mvar, settled.q_mvar - vpp.q_high).max()
        clean = max(mixing.excess(weights), q_excess) <= CLEAN * mixing.unit
        # On the surface the solver had no reason to pick the cheapest weights for its P and Q.
        if clean and vpp.cost == "exact":
            return settled
        afresh = replace(settled, weights=self._nearest(settled))
        moved = np.abs(afresh.p_mw - settled.p_mw)[self.inside].max()
        if moved > NOTICEABLE * mixing.size:
            warnings.warn(
                f"The solver's result for VPP {vpp.name!r} broke its ramp or energy limits. The "
                f"award is the nearest deliverable schedule, up to {moved:.3g} MW away. Tighten "
                "the solver's feasibility tolerance.",
                VppWarning,
                stacklevel=2,
            )
        return afresh

    def _nearest(self, wished: Vpp) -> Floats:
        vpp, offer, mixing = self.vpp, self.vpp.bid.offer, self.vpp.bid.mixing
        weights = mixing.nearest(
            mixing.holding(vpp.program, vpp.weights, self.past),
            [(offer.p_mw, wished.p_mw), (offer.q_mvar, wished.q_mvar)],
            np.where(self.inside, DISPATCHED_FIRST, 1.0),
        )
        if weights is None:
            raise SolverError(
                f"No deliverable schedule of VPP {vpp.name!r} follows from its earlier awards, "
                "though the solver reported one. Dispatch again from the first snapshot."
            )
        return np.where(mixing.padded(self.past[offer.period]), vpp.weights, weights)
