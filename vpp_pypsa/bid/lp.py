"""A sparse linear program, and its solution by HiGHS."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import SolverError

# The tight tolerance keeps schedules clean. The looser one, which most solvers use, still admits
# a bid whose linking rows hold only to the accuracy of its vertices.
TOLERANCES = (1e-9, 1e-7)
# HiGHS applies its tolerance to rows that it has scaled, so a sound point may miss by a bit more.
CHECK_MARGIN = 5
# A limit such as a ramp of 0 leaves the program no inside, and the simplex method can get lost in
# it. A last try gives each inequality this much room, which the check's margin covers.
ROOM = 2e-7
# HiGHS drops smaller coefficients, and warns of it.
SMALLEST_COEFFICIENT = 2e-9
# Vertices carry noise of 1e-8 beside numbers near 1, which can mislead HiGHS's usual scaling. So a
# program that it neither solves nor refutes is tried with other scalings, then another method.
_USUAL: dict[str, Any] = {"simplex_scale_strategy": 2, "solver": "choose"}
_INTERIOR: dict[str, Any] = {"solver": "ipm"}
_RESCUES: tuple[dict[str, Any], ...] = (
    {"simplex_scale_strategy": 0},
    {"simplex_scale_strategy": 4},
    _INTERIOR,
)
# A sound solve takes up to five simplex steps a row. One that takes this many has stalled.
STEPS_A_ROW, LEAST_STEPS = 30, 10_000
INTERIOR_STEPS = 300
# Each simplex step reaches along the stores' levels to the end of the horizon. Past this many rows
# an interior point is quicker.
LONG = 10_000
_INFEASIBLE = (
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kUnboundedOrInfeasible,  # every program here is bounded
)


@dataclass(frozen=True, eq=False)
class Program:
    """The points x with row_low ≤ matrix x ≤ row_high and low ≤ x ≤ high."""

    matrix: sparse.csr_array
    row_low: Floats
    row_high: Floats
    low: Floats
    high: Floats

    @property
    def width(self) -> int:
        """The number of variables."""
        return len(self.low)

    def holds_at(self, point: Floats, tolerance: float) -> bool:
        """Whether the point keeps every bound, and every row relative to its largest terms."""
        rows = self.matrix @ point
        miss = np.maximum(self.row_low - rows, rows - self.row_high)
        outside = np.maximum(self.low - point, point - self.high)
        terms = np.maximum(abs(self.matrix) @ np.abs(point), 1)
        return bool((miss <= tolerance * terms).all() and (outside <= tolerance).all())

    def with_columns(self, count: int, low: Floats | float, high: Floats | float) -> "Program":
        """With more variables at the end, which no row holds yet."""
        return replace(
            self,
            matrix=widened(self.matrix, self.width + count),
            low=np.concatenate([self.low, np.broadcast_to(low, count)]),
            high=np.concatenate([self.high, np.broadcast_to(high, count)]),
        )

    def with_rows(
        self, rows: sparse.sparray, low: Floats | float, high: Floats | float
    ) -> "Program":
        """With more rows, over the first variables. Rows without a finite bound are left out."""
        low, high = (np.broadcast_to(bound, rows.shape[0]) for bound in (low, high))
        kept = np.isfinite(low) | np.isfinite(high)
        rows = widened(sparse.csr_array(rows)[kept], self.width)
        rows.data[np.abs(rows.data) < SMALLEST_COEFFICIENT] = 0
        rows.eliminate_zeros()
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows], format="csr"),
            row_low=np.concatenate([self.row_low, low[kept]]),
            row_high=np.concatenate([self.row_high, high[kept]]),
        )


def no_rows(low: Floats, high: Floats) -> Program:
    """A program of bounds alone."""
    return Program(sparse.csr_array((0, len(low))), np.empty(0), np.empty(0), low, high)


def widened(rows: sparse.csr_array, width: int, start: int = 0) -> sparse.csr_array:
    """The same rows in a wider matrix, from column `start` on."""
    return sparse.csr_array(
        (rows.data, rows.indices + start, rows.indptr), shape=(rows.shape[0], width)
    )


def run(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve with a limit on the steps: on a degenerate program HiGHS can cycle for ever."""
    highs.setOptionValue("simplex_iteration_limit", LEAST_STEPS + STEPS_A_ROW * highs.getNumRow())
    highs.setOptionValue("ipm_iteration_limit", INTERIOR_STEPS)
    highs.run()
    return highs.getModelStatus()


def run_afresh(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve with no old basis, and from an interior point if the simplex method gives no answer."""
    highs.clearSolver()
    if (status := run(highs)) in (highspy.HighsModelStatus.kOptimal, *_INFEASIBLE):
        return status
    highs.clearSolver()
    highs.setOptionValue("solver", "ipm")
    status = run(highs)
    highs.setOptionValue("solver", "choose")
    return status


class Solver:
    """Minimises one objective after another over a program, each from the last one's basis."""

    def __init__(self, program: Program) -> None:
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = program.matrix.shape
        model.col_cost_ = np.zeros(program.width)
        model.col_lower_, model.col_upper_ = program.low, program.high
        model.row_lower_, model.row_upper_ = program.row_low, program.row_high
        model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        model.a_matrix_.start_ = program.matrix.indptr
        model.a_matrix_.index_ = program.matrix.indices
        model.a_matrix_.value_ = program.matrix.data
        self._program, self._room = program, 0.0
        self._refuted, self._ending = False, ""  # of the attempts at the last objective
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        # Presolve finds little here, and can misjudge a region that is a single point.
        self._highs.setOptionValue("presolve", "off")
        self._highs.passModel(model)

    def minimise(self, cost: Floats) -> Floats | None:
        """The best point for this cost on the first variables, or None if there is no point."""
        highs, width = self._highs, self._program.width
        padded = np.zeros(width)
        padded[: len(cost)] = cost / (np.abs(cost).max(initial=0) or 1)
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), padded)
        # From an old basis HiGHS now and then calls a point optimal that misses a row by 1e-3,
        # so every point is checked, and a warm start that fails is tried again cold.
        warm = TOLERANCES[:1] if highs.getBasis().valid else ()
        tries = [(tolerance, 0.0) for tolerance in (*warm, *TOLERANCES)] + [(TOLERANCES[-1], ROOM)]
        self._refuted = False
        if not warm and len(self._program.row_low) > LONG:
            if (point := self._attempt(TOLERANCES[0], 0.0, _INTERIOR)) is not None:
                return point
            self._refuted = False
        for tolerance, room in tries:
            if (point := self._attempt(tolerance, room, {})) is not None:
                return point
        if self._refuted:
            return None
        for (tolerance, room), options in product(tries[-3:], _RESCUES):
            if (point := self._attempt(tolerance, room, options)) is not None:
                return point
        if self._refuted:
            return None
        raise SolverError(
            f"HiGHS ended with '{self._ending}', but with no point that keeps "
            "the rows of the bid's linear program. Check the values given for extreme sizes."
        )

    def _attempt(self, tolerance: float, room: float, options: dict[str, Any]) -> Floats | None:
        highs = self._highs
        for name, value in (_USUAL | options).items():
            highs.setOptionValue(name, value)
        highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        highs.setOptionValue("dual_feasibility_tolerance", tolerance if room else TOLERANCES[0])
        self._loosen(room)
        if options:
            highs.passModel(highs.getLp())  # or it would keep its scaling
        status = run(highs)
        if status == highspy.HighsModelStatus.kOptimal:
            point = np.array(highs.getSolution().col_value)
            if self._program.holds_at(point, CHECK_MARGIN * tolerance):
                return point
        self._refuted |= status in _INFEASIBLE
        self._ending = highs.modelStatusToString(status)
        highs.clearSolver()
        return None

    def _loosen(self, room: float) -> None:
        if room != self._room:
            low, high = self._program.row_low, self._program.row_high
            for row in np.flatnonzero(low < high):
                self._highs.changeRowBounds(int(row), low[row] - room, high[row] + room)
            self._room = room
