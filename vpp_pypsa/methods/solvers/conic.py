"""A sparse cone program, written with vectors of affine expressions.

cvxpy takes longer to compile a period than Clarabel takes to solve it fifty times, so the default
path hands Clarabel its matrices directly. A named solver gets the same matrices through cvxpy.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.methods.solvers.accuracy import POLISH, RESIDUAL, note

ACCURACY = 1e-8
MAX_PARAMETERS = 2000  # beyond this, cvxpy compiles afresh faster than it keeps a problem compiled


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector whose entry `rows[k]` holds `values[k]` times the variable `columns[k]`."""

    rows: Ints
    columns: Ints
    values: Floats
    constant: Floats

    __array_ufunc__ = None  # so that `array * affine` comes here

    @staticmethod
    def of(constant: Any) -> Affine:
        """A vector with no variable in it."""
        nothing = np.zeros(0, dtype=np.int64)
        return Affine(nothing, nothing, np.zeros(0), np.atleast_1d(constant).astype(float))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Affine | Floats | float) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.rows, self.columns, self.values, self.constant + other)
        return Affine(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.values, other.values]),
            self.constant + other.constant,
        )

    def __mul__(self, factor: Floats | Bools | float) -> Affine:
        if np.ndim(factor) == 0:
            return Affine(self.rows, self.columns, self.values * factor, self.constant * factor)
        values = self.values * np.asarray(factor)[self.rows]
        used = values != 0
        return Affine(self.rows[used], self.columns[used], values[used], self.constant * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Floats | float) -> Affine:
        return self + -other

    def __rsub__(self, other: Floats | float) -> Affine:
        return -self + other

    def __getitem__(self, index: Any) -> Affine:
        index = np.atleast_1d(np.arange(len(self))[index])
        counts = np.bincount(self.rows, minlength=len(self))
        taken = counts[index]
        shift = (counts.cumsum() - counts)[index] - (taken.cumsum() - taken)
        entries = np.argsort(self.rows, kind="stable")[np.arange(taken.sum()) + shift.repeat(taken)]
        rows = np.arange(len(index)).repeat(taken)
        return Affine(rows, self.columns[entries], self.values[entries], self.constant[index])

    def gathered(self, place: Ints, size: int) -> Affine:
        """A vector of this size, with each entry added to its place."""
        constant = np.bincount(place, self.constant, size).astype(float)
        return Affine(place[self.rows], self.columns, self.values, constant)

    def sum(self) -> Affine:
        """The one-entry vector of the total."""
        return self.gathered(np.zeros(len(self), dtype=np.int64), 1)

    def at(self, x: Floats) -> Floats:
        """The entries' values."""
        return self.constant + np.bincount(self.rows, self.values * x[self.columns], len(self))

    def gradient(self, weights: Floats | float, size: int) -> Floats:
        """The weighted sum's coefficient on each of `size` variables."""
        weight = np.broadcast_to(weights, len(self))[self.rows]
        return np.bincount(self.columns, self.values * weight, size).astype(float)


def stack(parts: list[Affine]) -> Affine:
    """The vectors, one after another."""
    starts = np.cumsum([0, *map(len, parts)])
    return Affine(
        np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate([part.constant for part in parts]),
    )


class Program:
    """Variables and constraints. The solver sees each variable in units of its own size."""

    def __init__(self) -> None:
        self.size = 0
        self.start = np.zeros(0)  # the point at which `calibrated` equations hold
        self.equalities: list[Affine] = []
        self.inequalities: list[Affine] = []
        self.cones: list[tuple[Affine, int]] = []

    def variables(self, size: Floats, start: Floats | float = 0.0) -> Affine:
        """One variable for each positive size. Where the size is 0, the constant `start`."""
        free = np.flatnonzero(size > 0)
        start = np.broadcast_to(start, size.shape)
        columns = self.size + np.arange(len(free))
        self.size += len(free)
        self.start = np.concatenate([self.start, start[free] / size[free]])
        return Affine(free, columns, size[free], np.where(size > 0, 0.0, start))

    def zero(self, expression: Affine, calibrated: bool = False) -> None:
        """Require `expression == 0`, or if calibrated, that it keeps its value at the start."""
        self.equalities.append(expression - expression.at(self.start) if calibrated else expression)

    def nonpositive(self, expression: Affine) -> slice:
        """Require `expression <= 0`. Entries with no variable or an infinite bound are skipped."""
        first = sum(map(len, self.inequalities))
        self.inequalities.append(expression)
        return slice(first, first + len(expression))

    def squares_within(self, terms: list[Affine], first: Affine, second: Affine) -> None:
        """Require, entry by entry, that the terms' squares add up to at most `first * second`."""
        parts = [first + second, first - second, *(2.0 * term for term in terms)]
        order = np.arange(len(parts) * len(first)).reshape(-1, len(parts)).T.ravel()
        self.cones.append((stack(parts).gathered(order, len(order)), len(parts)))


class Solver:
    """A compiled program, solved again and again with new objectives and margins."""

    def __init__(self, program: Program, name: str | None) -> None:
        counts = [sum(map(len, rows)) for rows in (program.equalities, program.inequalities)]
        whole = stack([*program.equalities, *program.inequalities, *(-c for c, _ in program.cones)])
        matrix = sparse.csr_array(
            (whole.values, (whole.rows, whole.columns)), shape=(len(whole), program.size)
        )
        matrix.eliminate_zeros()
        norm = np.zeros(len(whole))
        np.maximum.at(norm, np.arange(len(whole)).repeat(np.diff(matrix.indptr)), abs(matrix.data))
        norm[sum(counts) :] = 1
        self._rows = np.flatnonzero((norm > 0) & np.isfinite(whole.constant))
        self._norm = norm[self._rows]
        self._matrix = sparse.csc_matrix(sparse.diags_array(1 / self._norm) @ matrix[self._rows])
        self._bound = -whole.constant
        self._inequalities = slice(counts[0], sum(counts))
        self._linear = np.searchsorted(self._rows, np.cumsum(counts)).tolist()
        self._cones = [(len(cone) // width, width) for cone, width in program.cones if len(cone)]
        self._name = name
        self._compiled: Any = None
        self.size, self.inequalities = program.size, counts[1]

    def minimise(self, gradient: Floats, margins: Floats | float = 0.0) -> Floats | None:
        """A best point with each inequality tightened by its margin, or None if none is found."""
        bound = self._bound.copy()
        bound[self._inequalities] -= margins
        bound = bound[self._rows] / self._norm
        gradient = gradient / (np.abs(gradient).max() or 1.0)
        if self._name:
            return self._through_cvxpy(gradient, bound)
        if self._compiled is None:
            self._compiled = self._clarabel(gradient, bound, careful=False)
        else:
            self._compiled.update(q=gradient, b=bound)
        result = self._compiled.solve()
        if str(result.status) not in ("Solved", "AlmostSolved", "PrimalInfeasible"):
            result = self._clarabel(gradient, bound, careful=True).solve()
        # Even a stalled solve often ends at a good point, and every point is checked later.
        return None if "Infeasible" in str(result.status) else _finite(np.array(result.x))

    def _clarabel(self, gradient: Floats, bound: Floats, careful: bool) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = False  # it forbids updates
        settings.direct_solve_method = "qdldl"
        settings.max_threads = 1
        settings.equilibrate_enable = settings.iterative_refinement_enable = careful
        settings.tol_feas = ACCURACY
        settings.tol_gap_abs = settings.tol_gap_rel = 10 * ACCURACY
        equal, linear = self._linear
        cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(linear - equal)]
        for count, width in self._cones:
            cones += [clarabel.SecondOrderConeT(width)] * count
        no_square = sparse.csc_matrix((self.size, self.size))
        return clarabel.DefaultSolver(no_square, gradient, self._matrix, bound, cones, settings)

    def _through_cvxpy(self, gradient: Floats, bound: Floats) -> Floats | None:
        import cvxpy as cp

        if self._compiled is None:
            x, cost, limit = (
                cp.Variable(self.size),
                cp.Parameter(self.size),
                cp.Parameter(len(bound)),
            )
            room = limit - self._matrix @ x
            equal, first = self._linear
            constraints = [room[:equal] == 0, room[equal:first] >= 0]
            for count, width in self._cones:
                cones = cp.reshape(room[first : first + count * width], (width, count), order="F")
                constraints.append(cp.SOC(cones[0], cones[1:]))
                first += count * width
            self._compiled = cp.Problem(cp.Minimize(cost @ x), constraints), x, cost, limit
        problem, x, cost, limit = self._compiled
        cost.value, limit.value = gradient, bound
        point = self._solved(problem, x, {})
        if point is not None and self._name in POLISH and not self._holds(point, bound):
            polished = self._solved(problem, x, POLISH[self._name])
            point = polished if polished is not None and self._holds(polished, bound) else point
        note(problem.status == cp.INFEASIBLE if point is None else self._holds(point, bound))
        return point

    def _solved(self, problem: Any, x: Any, options: dict[str, Any]) -> Floats | None:
        import cvxpy as cp

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=self._name, ignore_dpp=self.size > MAX_PARAMETERS, **options)
        except cp.SolverError:
            return None
        return None if x.value is None else _finite(np.array(x.value))

    def _holds(self, x: Floats, bound: Floats) -> bool:
        room, (equal, first) = bound - self._matrix @ x, self._linear
        misses = [np.abs(room[:equal]), -room[equal:first]]
        for count, width in self._cones:
            cones = room[first : first + count * width].reshape(count, width)
            misses.append(np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0])
            first += count * width
        return bool(np.concatenate(misses).max(initial=0) <= RESIDUAL)


def _finite(x: Floats) -> Floats | None:
    return x if np.isfinite(x).all() else None
