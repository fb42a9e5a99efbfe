"""A pool's part of one period's convex model: (F5) and (F6) of docs/fleets.md on the segments."""

from dataclasses import dataclass

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.fleets.pool import Pool, Residual
from vpp_pypsa.methods.robust.check.certify import Exchange
from vpp_pypsa.methods.robust.check.enclosure import Box
from vpp_pypsa.methods.robust.check.expansion import departures, import_shifts, planes
from vpp_pypsa.methods.robust.propose.reduced import LEAST_START, MOST_L, Reduced
from vpp_pypsa.methods.solvers.conic import Affine


@dataclass(frozen=True, eq=False)
class Pooled:
    """The pool in a reduced model."""

    reduced: Reduced
    pool: Pool
    power: Affine  # (1,) MW

    def _fed(self, values: Floats) -> Floats:
        """The sum of the members' `values` at and below each node of the full tree."""
        feeder, tree = self.reduced.problem.feeder, self.reduced.problem.feeder.grid.tree
        return tree.below(tree.gather(feeder.devices.node[self.pool.members], values))

    def fed(self, total: Affine, reactive: bool) -> Affine:
        """The mean flow that the members feed into each segment, at the pool's `total` P or Q."""
        pool, mean, period = self.pool, self.reduced.segments.mean, self.reduced.period
        line = pool.q_line if reactive else (pool.offset, pool.share)
        offset, share = (mean @ self._fed(part[period]) for part in line)
        return total[np.zeros(len(share), dtype=int)] * share + offset

    def residual(self) -> Residual:
        """(F5) on the segments."""
        grid, segments = self.reduced.problem.feeder.grid, self.reduced.segments
        above = segments.node[segments.parent]

        def on_segments(line: Residual) -> list[Floats]:
            drops = (grid.tree.along(drop) for drop in line[2:])
            return [
                *(segments.mean @ p for p in line[:2]),
                *(d[segments.node] - d[above] for d in drops),
            ]

        power = self.power[np.zeros(len(above), dtype=int)]
        both = self.pool.residual_lines(grid, self.reduced.period)
        lines = zip(*map(on_segments, both), strict=True)
        return Residual(*(power * per_mw + at_zero for at_zero, per_mw in lines))

    def import_bounds(self, box: Box, residual: Residual, start: Exchange) -> tuple[Affine, Affine]:
        """(F6) on the segments, shifted to hold at the reference plan."""
        reduced, period = self.reduced, self.reduced.period
        program, segments, size = reduced.program, reduced.segments, reduced.size
        tangent = segments.mean @ reduced.problem.tangent[period]
        inside = box._replace(v_low=segments.midway(box.v_low), v_high=segments.midway(box.v_high))
        low, high = planes(tangent, segments.mean @ self.pool.tangent[period], inside, residual)
        largest, at_start = [], np.zeros(len(size))
        for least, most in departures(tangent, inside, residual):
            at = np.nan_to_num(np.maximum(most.at(program.start), -least.at(program.start)))
            largest.append(program.variables(segments.branch * size, at))
            reduced.above_both(largest[-1], least, most)
            at_start += at**2 / np.fmax(inside.v_low.at(program.start), LEAST_START)
        squares = program.variables(segments.branch * size**2, at_start * segments.branch)
        reduced.squares_within(largest, squares, inside.v_low)
        down, up = import_shifts(segments.impedance.real, box, low, high + squares)
        bounds = box.p_low[0] + down.sum(), box.p_high[0] + up.sum()
        if segments.exact:
            return bounds
        # At the reference plan there are no bands, so these are the full tree's bounds.
        true = start.p_most, start.p_least
        lowest, highest = (b + (t - b.at(program.start)) for b, t in zip(bounds, true, strict=True))
        return lowest, highest + self._folded_losses()

    def _folded_losses(self) -> Affine:
        """About what the pool's power adds to the squares of (F6) in branches that are folded."""
        problem, program, segments = (
            self.reduced.problem,
            self.reduced.program,
            self.reduced.segments,
        )
        period, resistance = self.reduced.period, problem.feeder.grid.impedance.real
        fed = self._fed(self.pool.share[period])
        curvature = resistance @ fed**2 - segments.impedance.real @ (segments.mean @ fed) ** 2
        reach, square = problem.reach[-1], program.variables(np.ones(1))
        moved = (self.power - problem.reference[period, -1].real) * (1 / reach)
        program.squares_within([moved], square, Affine.of(1.0))
        program.nonpositive(square - MOST_L)
        return square * (max(curvature, 0) * reach**2)
