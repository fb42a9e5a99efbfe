"""A cvxpy problem that is compiled once, and then solved for one objective after another."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.offer import Links
from vpp_pypsa.feeder.model import Devices, Feeder
from vpp_pypsa.methods.period import Ask, Found, PeriodModel, Settings
from vpp_pypsa.methods.search import Effort, Search
from vpp_pypsa.methods.solvers import EMBEDDED, cvxpy_solver

RESIDUAL = 1e-6  # the most that a solution may miss a constraint by; all rows are scaled to 1
# Clarabel's fast settings first. Where they stall, it starts afresh with careful ones.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {},
    {"equilibrate_enable": False, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
)


class Compiled:
    """Minimises `weights @ outputs + rest`. The solution is left in the variables' `.value`."""

    def __init__(
        self, outputs: cp.Expression, rest: Any, constraints: list[Any], solver: str | None
    ) -> None:
        self._weights = cp.Parameter(outputs.shape)
        self._problem = cp.Problem(cp.Minimize(self._weights @ outputs + rest), constraints)
        self._solver = cvxpy_solver(solver)

    def solve(self, weights: Floats) -> bool:
        """Whether there is a solution that keeps every constraint."""
        self._weights.value = weights
        problem = self._problem
        # `Problem.solve` would warn of an inaccurate result; here it is checked instead.
        data, chain, inverse = problem.get_problem_data(self._solver, solver_opts={})
        for attempt, options in enumerate(ATTEMPTS if self._solver == EMBEDDED else [{}]):
            raw = chain.solve_via_data(problem, data, attempt == 0, False, dict(options))
            solution = chain.invert(raw, inverse)
            if solution.status == cp.INFEASIBLE:
                return False
            if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                for variable in problem.variables():
                    variable.save_value(solution.primal_vars[variable.id])
                if self._miss(data, raw) <= RESIDUAL:
                    return True
        return False

    def _miss(self, data: dict[str, Any], raw: Any) -> float:
        if self._solver == EMBEDDED:  # its slacks lie inside the cones, so one product tells all
            return float(np.abs(data["A"] @ np.array(raw.x) + raw.s - data["b"]).max())
        return max(float(np.max(row.violation())) for row in self._problem.constraints)


def cost_rows(devices: Devices, p: Any, size: float, price: float) -> tuple[Any, list[Any]]:
    """The devices' cost at `p` (rows, devices) for each row, and the constraints that define it.

    `p` is in units of `size` MW, and the cost in units of `size × price` per hour.
    """
    if not len(devices):
        return cp.Constant(np.zeros(p.shape[0])), []
    count = p.shape[0]
    pieces = np.stack([devices.cost_slope / price, devices.cost_intercept / (size * price)])
    linear = cp.Variable(p.shape)
    rows = [
        linear >= cp.multiply(np.tile(slope, (count, 1)), p) + np.tile(intercept, (count, 1))
        for slope, intercept in pieces.transpose(2, 0, 1)
    ]
    total = cp.sum(linear, axis=1)
    curved = np.flatnonzero(devices.cost_quadratic > 0)
    if len(curved):
        # Squares of a share of each device's own range keep the cones well scaled.
        span = np.abs([devices.p_min, devices.p_max]).max(axis=(0, 1), initial=1e-9)[curved]
        squares = cp.Variable((count, len(curved)))
        rows.append(squares >= cp.square(p[:, curved] @ np.diag(size / span)))
        total += squares @ (devices.cost_quadratic[curved] * span**2 / (size * price))
    return total, rows


def search_from(
    seeds: Sequence[Found],
    models: Sequence[PeriodModel],
    links: Links,
    feeder: Feeder,
    settings: Settings,
    effort: Effort,
) -> Found:
    """A bid's vertices, sorted by period: the seeds, and those that the search adds."""

    def solve(asks: Sequence[Ask]) -> list[Found | None]:
        return [models[period].solve(objective) for period, objective in asks]

    return Search(solve, links, feeder, settings).run(effort, seeds)
