"""One VPP's part in a dispatch over some or all of the network's snapshots."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.lp import Program, widened
from vpp_pypsa.errors import SolverError, VppWarning
from vpp_pypsa.market.cleaning import cheapest_alike, least_change
from vpp_pypsa.market.record import Vpp
from vpp_pypsa.market.stretch import Stretch, periods_to_rejoin, stretch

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
class Problem:
    """What one feeder adds to a model. The matrices have a row for each snapshot of the window."""

    program: Program
    import_mw: sparse.csr_array
    cost_per_h: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Window:
    """Earlier periods keep the standing schedule. Later ones are free, but must stay possible."""

    vpp: Vpp
    snapshots: Ints  # the positions of those that are dispatched

    @cached_property
    def inside(self) -> Bools:
        """The periods that the snapshots touch."""
        return self.vpp.shares[self.snapshots].sum(axis=0) > 0

    @cached_property
    def past(self) -> Bools:
        """The periods that begin before the window, and any awarded ones that it skips."""
        period = np.arange(len(self.inside))
        skipped = self.vpp.awarded & ~self.inside & (period < period[self.inside][-1])
        return (period < self.vpp.edges[self.snapshots.min()]) | skipped

    @cached_property
    def stretch(self) -> Stretch:
        """The periods that the model holds. Their number does not grow with the horizon."""
        bid, period = self.vpp.bid, np.arange(len(self.inside))
        stop = period[self.inside][-1] + 1
        if stop < len(period):
            stop += periods_to_rejoin(bid.mixing, bid.hours)
            stop = max([stop, *(menu.stop for menu in bid.menus if menu.start < stop)])
        part = stretch(bid.mixing, self.vpp.weights, (~self.past | self.inside) & (period < stop))
        return replace(part, held=part.held | self.past[part.periods])

    def problem(self, weightings: Floats) -> Problem:
        """The constraints, import and cost. `weightings` are those of all the snapshots."""
        vpp, part, program = self.vpp, self.stretch, self._program
        mixing, shares = part.mixing, vpp.shares[self.snapshots][:, part.periods]
        if vpp.cost == "exact":
            cost = shares @ mixing.costs + self._revision(weightings)
        else:
            hulls = vpp.bid.surface().hulls
            program = hulls.above(program, mixing, part.periods.start, vpp.compensation_per_h)
            cost = widened(shares * hulls.money, program.width, program.width - mixing.periods)
        import_mw = shares @ mixing.rows(mixing.offer.p_mw)
        return Problem(program, widened(import_mw, program.width), widened(cost, program.width))

    def is_mix(self, solution: Floats) -> bool:
        """Whether the solver's weights are convex ones, if only roughly."""
        totals = self.stretch.mixing.totals(np.maximum(solution[: self.stretch.mixing.count], 0))
        return bool((np.abs(totals - 1) <= NO_MIX).all())

    def settle(self, solution: Floats) -> Vpp:
        """The VPP with the solver's weights, cleaned, as its standing schedule."""
        vpp, part, mixing = self.vpp, self.stretch, self.stretch.mixing
        dispatched = self.inside[part.periods] & ~part.held
        taken = [*dispatched, *(dispatched[menu.start : menu.stop].any() for menu in mixing.menus)]
        from_solver = np.repeat(taken, np.diff(mixing.groups))
        weights = np.where(from_solver, mixing.tidy(solution), self._standing)
        q_mvar = mixing.mix(weights, mixing.offer.q_mvar)
        q_excess = np.maximum(vpp.q_low[part.periods] - q_mvar, q_mvar - vpp.q_high[part.periods])
        if max(mixing.excess(weights), q_excess.max()) > CLEAN * mixing.unit:
            weights = self._cleaned(weights, from_solver, dispatched)
        if vpp.cost != "exact":
            # On the surface the solver had no reason to pick the cheapest weights for its P and Q.
            weights = cheapest_alike(mixing, self._program, weights)
        weights = np.where(mixing.padded(part.held[mixing.offer.period]), self._standing, weights)
        whole = vpp.weights.copy()
        whole[part.columns] = weights
        awarded, failed = vpp.awarded | self.inside, vpp.failed & ~self.inside
        return replace(vpp, weights=whole, awarded=awarded, failed=failed)

    @property
    def _standing(self) -> Floats:
        return self.vpp.weights[self.stretch.columns]

    @cached_property
    def _program(self) -> Program:
        vpp, part, mixing = self.vpp, self.stretch, self.stretch.mixing
        limits = vpp.q_low[part.periods], vpp.q_high[part.periods]
        program = mixing.bounded(mixing.program, mixing.offer.q_mvar, *limits)
        return mixing.holding(program, self._standing, part.held)

    def _revision(self, weightings: Floats) -> sparse.csr_array:
        """What another mix of plans adds to the cost of the past, booked on one snapshot.

        The past fixes a fleet's total, but not the plans that make it up, and so not its cost.
        """
        part, mixing = self.stretch, self.stretch.mixing
        others = weightings.copy()
        others[self.snapshots] = 0
        past = ((others @ self.vpp.shares) * self.past)[part.periods]
        added = [np.zeros(len(mixing.offer))]
        for menu, standing in zip(mixing.menus, mixing.of_menus(self._standing), strict=True):
            cost = menu.cost_per_h @ past[menu.start : menu.stop]
            added.append(cost - standing @ cost)
        ours = weightings[self.snapshots]
        booked, first = np.zeros((len(ours), 1)), (ours != 0).argmax()
        booked[first] = 1 / (ours[first] or np.inf)
        return sparse.csr_array(booked) @ sparse.csr_array(np.concatenate(added)[None])

    def _cleaned(self, wished: Floats, from_solver: Bools, dispatched: Bools) -> Floats:
        name, mixing, offer = self.vpp.name, self.stretch.mixing, self.stretch.mixing.offer
        importance = np.where(from_solver, DISPATCHED_FIRST, 1.0)
        weights = least_change(mixing, self._program, wished, importance)
        if weights is None:
            raise SolverError(
                f"No deliverable schedule of VPP {name!r} follows from its earlier awards, "
                "though the solver reported one. Dispatch again from the first snapshot."
            )
        moved = np.abs(mixing.mix(weights - wished, offer.p_mw))[dispatched].max(initial=0)
        if moved > NOTICEABLE * self.vpp.bid.mixing.size:
            warnings.warn(
                f"The solver's result for VPP {name!r} broke its ramp or energy limits. The "
                f"award is the nearest deliverable schedule, up to {moved:.3g} MW away. Tighten "
                "the solver's feasibility tolerance.",
                VppWarning,
                stacklevel=2,
            )
        return weights
