"""Re-balancing the transmission system around the sites' deviations.

The problem is the one that PyPSA built and solved for the day ahead. It goes to HiGHS once, and
each realisation only moves bounds, so nothing is rebuilt and each solve starts from the plan.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.market.block import VARIABLE
from vpp_pypsa.studies.system.program import Program, picked, require_solved, solves
from vpp_pypsa.studies.system.solving import per_mwh

# Power left unbalanced is the last resort: it weighs this much more than a MW of overload.
UNBALANCED_WEIGHT = 1e3
# MW: a breach gets this much more room in the re-solve, a hundred times the tolerance of HiGHS.
ROOM = 1e-5
NOISE = 1e-9  # MW of rounding, which is no breach
SETTLED = ("_nom", "-n_mod", "objective_constant", "-status", "-start_up", "-shut_down")
LEVELS = ("Store-e", "StorageUnit-state_of_charge")
POWERS = {  # PyPSA's variables, each with its sign in the component's p_set
    "Generator-p": 1,
    "Link-p": 1,
    "Process-p": 1,
    "Store-p": 1,
    "StorageUnit-p_dispatch": 1,
    "StorageUnit-p_store": -1,
}


@dataclass(frozen=True, eq=False)
class Balance:
    """One day, re-balanced."""

    cost: float  # above the day-ahead dispatch's
    price: Floats  # (snapshots, sites) per MWh
    unbalanced_mw: Floats  # (snapshots, sites) the part of a deviation that no plant could cover
    overload_mw: Floats  # (snapshots, branches)


class Balancer:
    """Re-dispatches a solved network, with its capacities, commitments and awards held.

    If it `hands_over` to a later dispatch, the stores must also end at their planned levels.
    """

    def __init__(self, n: pypsa.Network, buses: Sequence[str], *, hands_over: bool) -> None:
        self._program = program = Program(n.model)
        self._weights = n.snapshot_weightings["objective"].to_numpy(float)
        self._balance_rows = program.rows("Bus", "nodal_balance")[list(buses)].to_numpy()
        upper, lower = (_branch_limits(program, side) for side in ("upper", "lower"))
        self.branches: list[str] = upper.columns.tolist()
        rows, own = program.matrix.shape
        nodal = _incidence(self._balance_rows, rows)
        relief = _incidence(lower.to_numpy(int), rows) - _incidence(upper.to_numpy(int), rows)
        # After PyPSA's variables come the deviations, their unbalanced parts and the overloads.
        more = sparse.hstack([-nodal, nodal, relief])
        self._deviations, self._slacks = np.split(own + np.arange(more.shape[1]), [nodal.shape[1]])
        held = _held(program, hands_over)
        self._dispatch = program.load(held, more)
        self._elastic = program.load(held, more, priced=False)
        require_solved(self._dispatch, "re-balance")
        self._planned_cost = self._dispatch.getObjectiveValue()
        self._planned_basis = self._dispatch.getBasis()

    def rebalance(self, deviation_mw: Floats) -> Balance:
        """Cover each site's import above its schedule (snapshots, sites) at the least cost."""
        deviation = deviation_mw.ravel()
        slack = np.zeros(len(self._slacks))
        _bound(self._dispatch, self._deviations, deviation, deviation)
        _bound(self._dispatch, self._slacks, slack, slack)
        if self._planned_basis.valid:  # among equal costs, earlier days then decide nothing
            self._dispatch.setBasis(self._planned_basis)
        if not solves(self._dispatch):
            slack = self._least_breach(deviation)
            room = slack + ROOM * np.sign(slack)
            _bound(self._dispatch, self._slacks, np.minimum(room, 0), np.maximum(room, 0))
            require_solved(self._dispatch, "re-balance")
        duals = picked(self._dispatch.getSolution().row_dual, self._balance_rows)
        unbalanced, overload = (
            part.reshape(len(duals), -1) for part in np.split(slack, [len(deviation)])
        )
        cost = self._dispatch.getObjectiveValue() + (duals * unbalanced).sum() - self._planned_cost
        return Balance(float(cost), per_mwh(duals, self._weights), unbalanced, overload)

    def set_points(self) -> dict[str, pd.DataFrame]:
        """The last re-balance's `p_set`, by kind of component."""
        solution = self._dispatch.getSolution().col_value
        found: dict[str, pd.DataFrame] = {}
        for variable, sign in POWERS.items():
            if variable in self._program.model.variables:
                places, kind = self._program.columns(variable), variable.partition("-")[0]
                power = sign * picked(solution, places.to_numpy())
                found[kind] = pd.DataFrame(power, places.index, places.columns) + found.get(kind, 0)
        return found

    def _least_breach(self, deviation: Floats) -> Floats:
        """The unbalanced power and the overloads that no re-dispatch avoids, whatever it costs."""
        each = np.ones(len(self._slacks) - len(deviation))
        cost = np.r_[UNBALANCED_WEIGHT * np.sign(deviation), each]
        low = np.r_[np.minimum(deviation, 0), 0 * each]
        high = np.r_[np.maximum(deviation, 0), np.inf * each]
        self._elastic.changeColsCost(len(cost), self._slacks, cost)
        _bound(self._elastic, self._deviations, deviation, deviation)
        _bound(self._elastic, self._slacks, low, high)
        require_solved(self._elastic, "re-balance")
        slack = np.array(self._elastic.getSolution().col_value)[self._slacks]
        return np.where(np.abs(slack) > NOISE, slack, 0.0)


def _held(program: Program, hands_over: bool) -> Bools:
    """The variables that were settled the day before: capacities, commitments and awards."""
    names = list(program.model.variables)
    held = program.among(name for name in names if name == VARIABLE or name.endswith(SETTLED))
    if hands_over:
        held |= program.among((name for name in names if name in LEVELS), snapshot=-1)
    return held | program.discrete


def _branch_limits(program: Program, side: str) -> pd.DataFrame:
    kinds = ("Line", "Transformer")
    return pd.concat([program.rows(c, f"-s-{side}").add_prefix(f"{c} ") for c in kinds], axis=1)


def _incidence(places: Ints, rows: int) -> sparse.csc_array:
    """One column for each place, with a 1 in that row."""
    row = places.ravel()
    column = np.flatnonzero(row >= 0)
    return sparse.csc_array((np.ones(len(column)), (row[column], column)), (rows, len(row)))


def _bound(solver: highspy.Highs, columns: Ints, low: Floats, high: Floats) -> None:
    solver.changeColsBounds(len(columns), columns, low, high)
