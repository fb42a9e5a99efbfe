"""The problem that PyPSA built and solved, in HiGHS: unscaled, and as a cost to minimise."""

from collections.abc import Iterable
from typing import Any

import highspy
import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.lp import run, run_afresh
from vpp_pypsa.errors import InputError, SolverError


class Program:
    """A solved linopy model as plain arrays, in the units in which it was written."""

    def __init__(self, model: linopy.Model) -> None:
        _check_linear(model)
        matrices, self.model = model.matrices, model
        self._rows, self._columns = pd.Index(matrices.clabels), pd.Index(matrices.vlabels)
        # linopy gives its matrices as the solver sees them, but the solution as the user does.
        by_column = getattr(matrices, "var_scaling", np.ones(len(self._columns)))
        by_row = _row_scaling(model, self._rows)
        to_cost = cost_sign(model) / getattr(model.objective, "scaling", 1.0)
        columns = sparse.diags_array(by_column)
        self.matrix = sparse.diags_array(1 / by_row) @ matrices.A @ columns
        self.solution: Floats = matrices.sol
        self._cost = to_cost * matrices.c * by_column
        self._quadratic = None if matrices.Q is None else to_cost * (columns @ matrices.Q @ columns)
        # The solution stays feasible, whichever solver rounded it.
        bound, reached = matrices.b / by_row, self.matrix @ self.solution
        self._row_low = np.where(matrices.sense == "<", -np.inf, np.minimum(bound, reached))
        self._row_high = np.where(matrices.sense == ">", np.inf, np.maximum(bound, reached))
        self._low = np.minimum(matrices.lb / by_column, self.solution)
        self._high = np.maximum(matrices.ub / by_column, self.solution)
        in_sets = (name for name, one in model.variables.items() if "sos_type" in one.attrs)
        self.discrete: Bools = (matrices.vtypes != "C") | self.among(in_sets)

    def among(self, variables: Iterable[str], **place: Any) -> Bools:
        """The columns of these variables, or of the part that `isel(**place)` gives."""
        labels = [self.model.variables[name].labels.isel(place).to_numpy() for name in variables]
        return self._columns.isin(np.concatenate([[], *map(np.ravel, labels)]))

    def rows(self, component: str, ending: str) -> pd.DataFrame:
        """The places of one kind of PyPSA's rows by snapshot and element; -1 where it has none."""
        groups = [
            _places(self._rows, constraint.labels)
            for name, constraint in self.model.constraints.items()
            if name.startswith(f"{component}-") and name.endswith(ending)
        ]
        return pd.concat(groups, axis=1) if groups else pd.DataFrame(dtype=int)

    def columns(self, variable: str) -> pd.DataFrame:
        """The places of a variable by snapshot and element; -1 where it has none."""
        return _places(self._columns, self.model.variables[variable].labels)

    def load(self, held: Bools, more: Any = None, *, priced: bool = True) -> highspy.Highs:
        """A solver with the `held` columns at the solution, and `more` columns that stand at 0."""
        matrix = sparse.hstack([self.matrix] if more is None else [self.matrix, more], format="csc")
        added = np.zeros(matrix.shape[1] - len(held))
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.r_[priced * self._cost, added]
        lp.col_lower_ = np.r_[np.where(held, self.solution, self._low), added]
        lp.col_upper_ = np.r_[np.where(held, self.solution, self._high), added]
        lp.row_lower_, lp.row_upper_ = self._row_low, self._row_high
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        if priced and self._quadratic is not None:
            half = sparse.csc_array(sparse.tril(self._quadratic))
            half.resize((lp.num_col_, lp.num_col_))
            form = highspy.HessianFormat.kTriangular
            solver.passHessian(lp.num_col_, half.nnz, form, half.indptr, half.indices, half.data)
        elif priced:
            # Among dispatches of equal cost, the simplex method then starts at the one on record.
            start = highspy.HighsSolution()
            start.col_value = np.r_[self.solution, added]
            solver.setSolution(start)
        return solver


def cost_sign(model: linopy.Model) -> float:
    """What turns the objective into a cost: one that is maximised is a negative cost."""
    return -1.0 if model.sense == "max" else 1.0


def picked(values: Any, places: Ints) -> Floats:
    """The values at these places, and 0 for the place -1."""
    return np.append(values, 0.0)[places]


def solves(solver: highspy.Highs) -> bool:
    """Run the solver, and say whether it reached the optimum."""
    return bool(run(solver) == highspy.HighsModelStatus.kOptimal)


def require_solved(solver: highspy.Highs, task: str) -> None:
    """Run the solver, and refuse anything but the optimum."""
    if solves(solver):
        return
    if run_afresh(solver) != highspy.HighsModelStatus.kOptimal:
        raise SolverError(
            f"HiGHS could not {task} the transmission system: it ended with "
            f"'{solver.modelStatusToString(solver.getModelStatus())}'. Check the network for "
            "costs or limits that differ by many orders of magnitude."
        )


def _check_linear(model: linopy.Model) -> None:
    for name, constraint in model.constraints.items():
        if getattr(constraint, "is_indicator", False):
            raise InputError(
                f"The constraint {name!r} is an indicator constraint, which HiGHS cannot take to "
                "price or re-balance the dispatch. Write it as a linear one, with a big M."
            )


def _row_scaling(model: linopy.Model, rows: pd.Index) -> Floats:
    scaling = np.ones(len(rows) + 1)  # the last is for masked rows
    for _, constraint in model.constraints.items():
        if hasattr(constraint, "scaling"):
            labels = constraint.labels
            factors = constraint.scaling.broadcast_like(labels).transpose(*labels.dims)
            scaling[rows.get_indexer(labels.to_numpy().ravel())] = factors.to_numpy().ravel()
    return scaling[:-1]


def _places(index: pd.Index, labels: Any) -> pd.DataFrame:
    table = labels.transpose("snapshot", ...).to_pandas()
    places = index.get_indexer(table.to_numpy().ravel()).reshape(table.shape)
    return pd.DataFrame(places, table.index, table.columns)
