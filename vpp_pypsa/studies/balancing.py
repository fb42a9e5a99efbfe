"""Re-balancing the transmission system around the sites' deviations.

The problem is the one that PyPSA built and solved for the day ahead. It goes to HiGHS once, and
each realisation only moves bounds, so nothing is rebuilt and each solve starts from the last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.errors import SolverError
from vpp_pypsa.market.block import VARIABLE
from vpp_pypsa.market.network import gives_prices
from vpp_pypsa.studies.dispatch import nodal_prices

# Power left unbalanced is the last resort: it weighs this much more than a MW of overload.
UNBALANCED_WEIGHT = 1e3
# MW: a breach gets this much more room in the re-solve, a hundred times the tolerance of HiGHS.
ROOM = 1e-5
NOISE = 1e-9  # MW of rounding, which is no breach


@dataclass(frozen=True, eq=False)
class Balance:
    """One day, re-balanced."""

    cost: float  # above the day-ahead dispatch's
    price: Floats  # (periods, sites) per MWh
    unbalanced_mw: Floats  # (periods, sites) the part of a deviation that no plant could cover
    overload_mw: Floats  # (periods, branches)


class Balancer:
    """Re-dispatches a solved network, with its capacities, commitments and awards held."""

    def __init__(self, n: pypsa.Network, buses: Sequence[str]) -> None:
        model = n.model
        matrices = model.matrices
        self._weights = n.snapshot_weightings["objective"].to_numpy()[:, None]
        rows = pd.Index(matrices.clabels)
        balance = _labels(model, "Bus", "nodal_balance")
        self._balance_rows = _places(rows, balance[list(buses)])
        upper, lower = (_branch_limits(model, side) for side in ("upper", "lower"))
        self.branches: list[str] = upper.columns.tolist()
        nodal = _incidence(self._balance_rows, len(rows))
        relief = _incidence(_places(rows, lower), len(rows))
        relief -= _incidence(_places(rows, upper), len(rows))
        # After PyPSA's variables come the deviations, their unbalanced parts and the overloads.
        matrix = sparse.hstack([matrices.A, -nodal, nodal, relief], format="csc")
        own, count = len(matrices.vlabels), nodal.shape[1]
        self._deviations = np.arange(own, own + count)
        self._slacks = np.arange(own + count, matrix.shape[1])

        planned = matrices.sol
        held = _held(model)
        flows = matrices.A @ planned  # the plan stays feasible, whichever solver rounded it
        added = np.zeros(matrix.shape[1] - own)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.r_[matrices.c, added]
        lp.col_lower_ = np.r_[np.where(held, planned, np.minimum(matrices.lb, planned)), added]
        lp.col_upper_ = np.r_[np.where(held, planned, np.maximum(matrices.ub, planned)), added]
        lp.row_lower_ = np.where(matrices.sense == "<", -np.inf, np.minimum(matrices.b, flows))
        lp.row_upper_ = np.where(matrices.sense == ">", np.inf, np.maximum(matrices.b, flows))
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        self._dispatch = _load(lp, matrices.Q)
        lp.col_cost_ = np.zeros(matrix.shape[1])
        self._elastic = _load(lp, None)
        self._planned_cost = 0.0
        on_schedule = self.rebalance(np.zeros(self._balance_rows.shape))
        self._planned_cost = on_schedule.cost
        self.price = _day_ahead_prices(n, buses, on_schedule.price)  # (periods, sites)

    def rebalance(self, deviation_mw: Floats) -> Balance:
        """Cover each site's import above its schedule (periods, sites) at the least cost."""
        deviation = deviation_mw.ravel()
        slack = np.zeros(len(self._slacks))
        _bound(self._dispatch, self._deviations, deviation, deviation)
        _bound(self._dispatch, self._slacks, slack, slack)
        if not _solved(self._dispatch):
            slack = self._least_breach(deviation)
            room = slack + ROOM * np.sign(slack)
            _bound(self._dispatch, self._slacks, np.minimum(room, 0), np.maximum(room, 0))
            _require_solved(self._dispatch)
        duals = np.array(self._dispatch.getSolution().row_dual)[self._balance_rows]
        unbalanced, overload = (
            part.reshape(len(duals), -1) for part in np.split(slack, [len(deviation)])
        )
        cost = self._dispatch.getObjectiveValue() + (duals * unbalanced).sum() - self._planned_cost
        price = np.divide(duals, self._weights, out=np.zeros_like(duals), where=self._weights > 0)
        return Balance(float(cost), price, unbalanced, overload)

    def _least_breach(self, deviation: Floats) -> Floats:
        """The unbalanced power and the overloads that no re-dispatch avoids, whatever it costs."""
        each = np.ones(len(self._slacks) - len(deviation))
        cost = np.r_[UNBALANCED_WEIGHT * np.sign(deviation), each]
        low = np.r_[np.minimum(deviation, 0), 0 * each]
        high = np.r_[np.maximum(deviation, 0), np.inf * each]
        self._elastic.changeColsCost(len(cost), self._slacks, cost)
        _bound(self._elastic, self._deviations, deviation, deviation)
        _bound(self._elastic, self._slacks, low, high)
        _require_solved(self._elastic)
        slack = np.array(self._elastic.getSolution().col_value)[self._slacks]
        return np.where(np.abs(slack) > NOISE, slack, 0.0)


def _day_ahead_prices(n: pypsa.Network, buses: Sequence[str], committed: Floats) -> Floats:
    """PyPSA's nodal prices. Unit commitment gives none, so take those with the units held."""
    return nodal_prices(n, buses) if gives_prices(n) else committed


def _held(model: Any) -> Bools:
    """The variables that were settled the day before: capacities, commitments and awards."""
    labels = [model.variables[VARIABLE].labels]
    for name, variable in model.variables.items():
        is_capacity = name.endswith(("_nom", "-n_mod", "objective_constant"))
        if is_capacity or name.endswith(("-status", "-start_up", "-shut_down")):
            labels.append(variable.labels)
    settled = np.concatenate([part.to_numpy().ravel() for part in labels])
    return np.isin(model.matrices.vlabels, settled) | (model.matrices.vtypes != "C")


def _labels(model: Any, component: str, ending: str) -> pd.DataFrame:
    """PyPSA's row labels by snapshot and element, from all its groups of one kind of row."""
    groups = [
        constraint.labels.transpose("snapshot", ...).to_pandas()
        for name, constraint in model.constraints.items()
        if name.startswith(f"{component}-") and name.endswith(ending)
    ]
    return pd.concat(groups, axis=1) if groups else pd.DataFrame()


def _branch_limits(model: Any, side: str) -> pd.DataFrame:
    kinds = ("Line", "Transformer")
    return pd.concat([_labels(model, c, f"-s-{side}").add_prefix(f"{c} ") for c in kinds], axis=1)


def _places(rows: pd.Index, labels: pd.DataFrame) -> Ints:
    """Where each label is among the rows, or -1 for a row that PyPSA masked."""
    return rows.get_indexer(labels.to_numpy().ravel()).reshape(labels.shape)


def _incidence(places: Ints, rows: int) -> sparse.csc_array:
    """One column for each place, with a 1 in that row."""
    row = places.ravel()
    column = np.flatnonzero(row >= 0)
    return sparse.csc_array((np.ones(len(column)), (row[column], column)), (rows, len(row)))


def _load(lp: highspy.HighsLp, quadratic: Any) -> highspy.Highs:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(lp)
    if quadratic is not None:
        half = sparse.csc_array(sparse.tril(quadratic))
        half.resize((lp.num_col_, lp.num_col_))
        triangular = highspy.HessianFormat.kTriangular
        solver.passHessian(lp.num_col_, half.nnz, triangular, half.indptr, half.indices, half.data)
    return solver


def _bound(solver: highspy.Highs, columns: Ints, low: Floats, high: Floats) -> None:
    solver.changeColsBounds(len(columns), columns, low, high)


def _solved(solver: highspy.Highs) -> bool:
    solver.run()
    return bool(solver.getModelStatus() == highspy.HighsModelStatus.kOptimal)


def _require_solved(solver: highspy.Highs) -> None:
    if _solved(solver):
        return
    solver.clearSolver()  # the last solve's basis may be what went wrong
    if not _solved(solver):
        raise SolverError(
            "HiGHS could not re-balance the transmission system: it ended with "
            f"'{solver.modelStatusToString(solver.getModelStatus())}'. Check the network for "
            "costs or limits that differ by many orders of magnitude."
        )
