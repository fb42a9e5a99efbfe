"""A cvxpy problem that is compiled once, and then solved for one objective after another."""

from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats
from vpp_pypsa.methods.solvers.accuracy import ACCURATE, RESIDUAL, note
from vpp_pypsa.methods.solvers.choice import EMBEDDED, cvxpy_solver

# Clarabel's fast settings first. Where they stall, it starts afresh with careful ones.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
)


class Compiled:
    """Minimises `weights @ outputs + rest`. The solution is left in the variables' `.value`.

    Clarabel is called directly, since cvxpy takes longer to hand over new weights than Clarabel
    takes to solve. Neither way goes through `Problem.solve`, which would warn of an inaccurate
    result; here every result is checked instead.
    """

    def __init__(
        self, outputs: cp.Expression, rest: Any, constraints: list[Any], solver: str | None
    ) -> None:
        self._weights, named = cp.Parameter(outputs.shape), cp.Variable(outputs.shape)
        objective = cp.Minimize(self._weights @ named + rest)
        self._problem = cp.Problem(objective, [*constraints, named == outputs])
        self._variables = self._problem.variables()
        self._solver = cvxpy_solver(solver)
        self._clarabel: Any = None
        if self._solver == EMBEDDED:
            marked = self._compile(np.arange(1.0, named.size + 1))["c"].copy()
            self._data = self._compile(np.zeros(named.size))
            marks = marked - self._data["c"]
            self._columns = np.argsort(marks)[-named.size :]

    def solve(self, weights: Floats) -> bool:
        """Whether there is a solution that keeps every constraint."""
        if self._solver != EMBEDDED:
            return self._named(weights)
        data = self._data
        costs = data["c"].copy()
        costs[self._columns] = weights
        for attempt, settings in enumerate(ATTEMPTS):
            if attempt == 0 and self._clarabel is not None:
                solver = self._clarabel
                solver.update(q=costs)
            else:
                solver = _clarabel(data, costs, settings)
                self._clarabel = self._clarabel or solver
            raw = solver.solve()
            if raw.status == clarabel.SolverStatus.PrimalInfeasible:
                return False
            # The slacks lie inside the cones, so this one product checks every constraint.
            miss = np.abs(data["A"] @ np.array(raw.x) + raw.s - data["b"]).max()
            if miss <= RESIDUAL and self._take(raw):
                return True
        return False

    def _named(self, weights: Floats) -> bool:
        data, options = self._compile(weights), dict(ACCURATE.get(self._solver, {}))
        try:
            raw = self._chain.solve_via_data(self._problem, data, False, False, options)
        except cp.SolverError:
            note(False)
            return False
        if not self._take(raw):
            note(self._chain.invert(raw, self._inverse).status == cp.INFEASIBLE)
            return False
        accurate = max(np.max(row.violation()) for row in self._problem.constraints) <= RESIDUAL
        note(bool(accurate))
        return accurate

    def _compile(self, weights: Floats) -> dict[str, Any]:
        self._weights.value = weights
        data, self._chain, self._inverse = self._problem.get_problem_data(
            self._solver, solver_opts={}
        )
        return data

    def _take(self, raw: Any) -> bool:
        solution = self._chain.invert(raw, self._inverse)
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return False
        for variable in self._variables:
            variable.save_value(solution.primal_vars[variable.id])
        return True


def _clarabel(data: dict[str, Any], costs: Floats, options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    # Presolve would forbid new weights, and more threads could change the last digits.
    always = {"verbose": False, "presolve_enable": False, "direct_solve_method": "qdldl"}
    for name, value in (always | options).items():
        setattr(settings, name, value)
    sizes = data["dims"]
    cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonneg)]
    cones += [clarabel.SecondOrderConeT(size) for size in sizes.soc]
    nothing = sparse.csc_array((len(costs), len(costs)))
    return clarabel.DefaultSolver(nothing, costs, data["A"], data["b"], cones, settings)
