"""The enclosure's equations on the segments, as rows of a program: (R27) to (R30).

On the full tree they are exact. On fewer segments each is shifted to hold at the reference plan.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.robust.check.conditions import Supply
from vpp_pypsa.methods.robust.check.enclosure import (
    Bounds,
    Box,
    Flows,
    drop_bounds,
    ends,
    least_current,
    most_current,
    widened,
    with_residual,
)
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import Swings
from vpp_pypsa.methods.robust.propose.segments import Segments
from vpp_pypsa.methods.solvers.conic import Affine, Program, stack

# An interior-point solver needs a bound on every variable. No current is more than three times
# `Problem.flow_size`, which is the most that can flow at 1 pu, and no voltage is above 2 pu.
MOST_L, MOST_V = 3.0**2, 2.0**2
LEAST_START = 1e-3  # a v to divide by where the reference plan has no power flow


@dataclass(frozen=True, eq=False)
class Reduced:
    """One period on the segments, in the program that it is written into."""

    program: Program
    problem: Problem
    period: int
    segments: Segments
    size: Floats  # (segments,) about the largest flow, by which the variables are scaled

    def enclosure(
        self,
        supply: Supply,
        injections: tuple[Bounds, Bounds],
        swing: Swings | None,
        residual: Residual | None,
        start: Box,
    ) -> Box:
        """The box for the injections that give the lower and the upper P, and likewise Q."""
        program, segments, feeder = self.program, self.segments, self.problem.feeder
        r, x, branch = segments.impedance.real, segments.impedance.imag, segments.branch
        flows = [program.variables(self.size, segments.mean @ flow[0]) for flow in start[:4]]
        v_low, v_high = (
            program.variables(branch, np.where(branch, v[0, segments.node], v_pcc[0]))
            for v, v_pcc in zip(start[4:6], supply.pcc, strict=True)
        )
        swung = widened(flows, swing)
        wide = with_residual(swung, residual)
        box = Box(*flows, v_low, v_high, *self._currents(wide, v_low, v_high))  # type: ignore[call-arg]
        demand = segments.tree.gather(segments.home, feeder.demand[self.period])
        self._balance(box[:2], injections[0], demand.real, segments.admittance.real, r, box)
        self._balance(box[2:4], injections[1], demand.imag, -segments.admittance.imag, x, box)
        squared = (2 * segments.upstream - 1) * (r**2 + x**2)
        self._voltages(supply, box, drop_bounds(r, x, squared, swung, box[6:], residual))
        self._cone(wide, box)
        return box

    def _currents(self, flows: Flows, v_low: Affine, v_high: Affine) -> tuple[Affine, Affine]:
        """Variables for l: the lower one on the tangent plane (R14), the upper one for `_cone`."""
        program, segments = self.program, self.segments
        tangent = segments.mean @ self.problem.tangent[self.period]
        plane = least_current(tangent, flows, segments.midway(v_high)) * segments.branch
        at: Any = [np.nan_to_num(row.at(program.start)) for row in (*flows, segments.midway(v_low))]
        most = segments.branch * most_current(at[:4], np.maximum(at[4], LEAST_START))
        l_low = program.variables(segments.branch * self.size**2, plane.at(program.start))
        l_high = program.variables(segments.branch * self.size**2, most)
        program.zero(l_low - plane)
        return l_low, l_high

    def _balance(
        self,
        flows: Any,
        injections: Bounds,
        demand: Floats,
        shunt: Floats,
        series: Floats,
        box: Box,
    ) -> None:
        """(R27) P or Q at the end of each segment, for the lower and the upper bound."""
        segments, upstream = self.segments, self.segments.upstream
        drawn, losses = ends(shunt, box.v_low, box.v_high), ends(series, box.l_low, box.l_high)
        for flow, injection, in_shunt, loss in zip(flows, injections, drawn, losses, strict=True):
            leaving = segments.from_children(flow + loss * upstream) + in_shunt + demand
            arriving = flow - loss * (1 - upstream) + injection
            self.program.zero(arriving - leaving, not segments.exact)

    def _voltages(self, supply: Supply, box: Box, drop: Bounds) -> None:
        """(R28) v from the segment above, unless a tap changer regulates it."""
        segments = self.segments
        regulated = np.isin(segments.node, self.problem.feeder.grid.regulated[0])
        for side, v in enumerate((box.v_low, box.v_high)):
            fall = v - v[segments.parent] + drop[1 - side]
            self.program.zero(fall * ~regulated, not segments.exact)
            if regulated.any():
                self._regulated(supply, side, v, drop, regulated)

    def _regulated(self, supply: Supply, side: int, v: Affine, drop: Bounds, rows: Bools) -> None:
        """(R29) The least or the greatest of (R12), as two inequalities."""
        segments, (node, sensed) = self.segments, self.problem.feeder.grid.regulated
        kept, own = np.isin(node, segments.node), np.flatnonzero(rows)
        sensed, band, ratio = sensed[kept], supply.band[side, 0, kept], supply.ratio[side, 0, kept]
        first, second = np.nonzero(sensed[:, None] == sensed)
        ideal = own[np.argmax(sensed[:, None] == sensed, axis=1)]

        def total(values: Affine, pairs: Bools) -> Affine:
            return values[own[second[pairs]]].gathered(first[pairs], len(own))

        at_end = v[segments.parent[ideal]] * ratio - total(drop[1 - side], second <= first)
        in_band = total(drop[side], second > first)
        free = band < np.inf if side == 0 else band > 0
        self.program.zero((v[own] - at_end) * ~free)
        sign = np.where(free, -1.0 if side else 1.0, 0.0)
        beyond = [v[own] - at_end, v[own] - in_band - np.where(free, band, 0)]
        self.program.nonpositive(stack([*(row * sign for row in beyond), v[own] - MOST_V]))

    def _cone(self, flows: Flows, box: Box) -> None:
        """(R30) The upper current, with the largest |P| and |Q| as variables."""
        program, segments, size = self.program, self.segments, self.size
        largest = [program.variables(segments.branch * size) for _ in range(2)]
        for most, (low, high) in zip(largest, (flows[:2], flows[2:]), strict=True):
            self.above_both(most, low, high)
        self.squares_within(largest, box.l_high, segments.midway(box.v_low))

    def above_both(self, most: Affine, low: Affine, high: Affine) -> None:
        """Require `most` to be at least the magnitude of all between `low` and `high`."""
        branch = self.segments.branch
        self.program.nonpositive(stack([(high - most) * branch, (-low - most) * branch]))

    def squares_within(self, flows: list[Affine], current: Affine, v: Affine) -> None:
        """Require on each branch that the flows' squares add up to at most `current * v`."""
        terms = [(flow * (1 / self.size))[1:] for flow in flows]
        self.program.squares_within(terms, (current * self.size**-2.0)[1:], v[1:])
        self.program.nonpositive(current - MOST_L * self.size**2)
