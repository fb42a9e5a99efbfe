"""Solving a network with any of PyPSA's solvers, quietly and with true prices."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError, VppError
from vpp_pypsa.market.accessor import placed
from vpp_pypsa.market.pins import show_prices
from vpp_pypsa.studies.system.program import Program, cost_sign, picked, require_solved

# PyPSA hands `log_to_console` to every solver, but it is an option of HiGHS. Others stop at it.
QUIET: dict[str, dict[str, Any]] = {
    "highs": {"log_to_console": False},
    "gurobi": {"LogToConsole": 0},
    "scip": {"display/verblevel": 0},
    "mosek": {"MSK_IPAR_LOG": 0},
    "xpress": {"outputlog": 0},
}
# The solvers whose duals are taken as they come. SCIP's are void after its presolve, and GLPK
# writes only six digits.
TRUE_DUALS = ("highs", "gurobi", "cplex", "xpress", "mosek", "copt")


def copy_of(n: pypsa.Network) -> pypsa.Network:
    """A copy without the model of an earlier solve, which `n.copy()` would refuse."""
    own = copy.deepcopy(n, {id(getattr(n, "_model", None)): None})
    # These still point to `n`, and cannot be pickled. PyPSA finds them anew when it needs them.
    own.remove("SubNetwork", own.c.sub_networks.static.index)
    return own


def check_solver(name: Any) -> None:
    """Refuse a solver that PyPSA does not have."""
    if name not in linopy.available_solvers:
        raise SolverError(
            f"The solver {name!r} is not available to PyPSA. Install it, or choose from: "
            f"{', '.join(linopy.available_solvers)}."
        )


def keywords(optimize: Mapping[str, Any]) -> dict[str, Any]:
    """The user's keywords for `n.optimize`, and those that keep their solver quiet."""
    usual = pypsa.options.params.optimize
    given = {"include_objective_constant": False, "progress": False, **optimize}
    given["solver_name"] = name = given.get("solver_name") or usual.solver_name
    quiet = {} if given.pop("log_to_console", False) else QUIET.get(name, {})
    own = usual.solver_options if given.get("solver_options") is None else given["solver_options"]
    return {key: value for key, value in quiet.items() if key not in own} | given


def run(n: pypsa.Network, optimize: Mapping[str, Any]) -> str | None:
    """Solve `n`, and leave true nodal prices in it. Returns how it ended, if not with a dispatch.

    A dispatch with integer variables gets the prices that hold with those fixed.
    """
    options = keywords(optimize)
    solver = options["solver_name"]
    try:
        with warnings.catch_warnings():
            # linopy says this of PyPSA's rows for a store with an initial level, as in a window.
            warnings.filterwarnings("ignore", "Variable 'Stor[^']*' has absent slots")
            status, condition = n.optimize(**options)
    except VppError:
        raise
    except ValueError as error:  # PyPSA's checks of the user's tables
        raise InputError(f"PyPSA cannot solve the network: {error}") from error
    except Exception as error:
        if not type(error).__module__.startswith(solver):
            raise
        raise SolverError(
            f"The solver {solver!r} stopped: {error} Check its licence and its options."
        ) from error
    # A MIP that stops at a limit may have a dispatch. An LP then has neither that nor prices.
    if status != "ok" or ("limit" in condition and not has_integers(n)):
        return str(condition)
    if solver not in TRUE_DUALS or has_integers(n) or cost_sign(n.model) < 0:
        _price(n)
    return None


def solve(n: pypsa.Network, optimize: Mapping[str, Any]) -> None:
    """Solve a study's day ahead, or say why that cannot be."""
    condition = run(n, optimize)
    if condition is None:
        return
    if "infeasible" in condition:
        raise InfeasibleError(
            f"The day-ahead dispatch is {condition}: the network cannot serve its loads with any "
            "schedule that the sites offer. Check that it solves with each feeder as a plain load."
        )
    raise SolverError(
        f"The day-ahead dispatch ended with '{condition}'. Check that n.optimize() solves the "
        "network alone, or choose a solver with optimize={'solver_name': ...}."
    )


def has_integers(solved: pypsa.Network) -> bool:
    """Whether the last solve was a MIP."""
    return solved.model.type not in ("LP", "QP")


def system_cost(solved: pypsa.Network) -> float:
    """The cost of the last solve."""
    return cost_sign(solved.model) * float(solved.objective)


def prices_at(solved: pypsa.Network, buses: Sequence[str]) -> Floats:
    """The price at each bus (snapshots, buses); 0 where a snapshot with no weight has none."""
    prices = solved.c.buses.dynamic["marginal_price"].reindex(columns=list(buses)).to_numpy(float)
    return np.where(np.isfinite(prices), prices, 0.0)


def per_mwh(duals: Floats, weights: Floats) -> Floats:
    """Prices from the duals of nodal balances (snapshots, buses); 0 where there is no weight."""
    return np.divide(duals, weights[:, None], out=np.zeros_like(duals), where=weights[:, None] > 0)


def _price(solved: pypsa.Network) -> None:
    """Every optimal dispatch has the same valid prices, so HiGHS can find them in any solver's."""
    program = Program(solved.model)
    solver = program.load(program.discrete)
    require_solved(solver, "price")
    rows = program.rows("Bus", "nodal_balance")
    duals = picked(solver.getSolution().row_dual, rows.to_numpy())
    weights = solved.snapshot_weightings["objective"].to_numpy(float)
    prices = pd.DataFrame(per_mwh(duals, weights), solved.snapshots, rows.columns)
    buses = solved.c.buses.static.index
    solved.c.buses.dynamic["marginal_price"] = prices.reindex(columns=buses, fill_value=0.0)
    show_prices(solved, placed(solved))
