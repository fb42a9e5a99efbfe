"""Which solver runs. cvxpy is slow to import, so it loads only when a solver is named."""

from functools import cache

from vpp_pypsa.errors import InputError, SolverError

EMBEDDED = "CLARABEL"


def cvxpy_solver(name: str | None) -> str:
    """The name to give cvxpy. Left to itself it would pick MOSEK, even without a licence."""
    return name or EMBEDDED


def checked_solver(name: object) -> str | None:
    """The user's `solver=` as a cone solver that works here, or None for the embedded ones."""
    if name is None:
        return None
    if not isinstance(name, str):
        raise InputError(f"solver is {name!r}. Give a name such as 'mosek', or leave it out.")
    upper = name.strip().upper()
    if upper == EMBEDDED:
        return None
    import cvxpy as cp

    if upper == "MOSEK" and upper not in cp.installed_solvers():
        raise SolverError(
            "MOSEK is not installed. Run `pip install mosek` (the extra vpp-pypsa[mosek]) and "
            "install a licence, or leave solver out to use the embedded Clarabel."
        )
    if upper not in cp.installed_solvers():
        raise InputError(
            f"solver is {name!r}, which is not installed; cvxpy finds "
            f"{', '.join(cp.installed_solvers())}. Name one that solves cone programs, or leave "
            "solver out to use the embedded Clarabel."
        )
    if failure := _probe(upper):
        mend = "Install a valid licence" if upper == "MOSEK" else "Name a cone solver"
        raise SolverError(
            f"{upper} cannot solve a small cone program here: {failure} {mend}, or leave solver "
            "out to use the embedded Clarabel."
        )
    return upper


@cache
def _probe(name: str) -> str:
    """Why the solver fails on the smallest cone program, or nothing."""
    import cvxpy as cp

    x = cp.Variable(2)
    try:
        cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= 1]).solve(solver=name)
    except Exception as error:  # each solver has exceptions of its own
        return f"{str(error).strip().rstrip('.')}."
    return ""
