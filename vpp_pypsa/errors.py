"""The errors and the warning that the package raises."""


class VppError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(VppError, ValueError):
    """An argument or a file is wrong, ambiguous or holds something that is not modelled."""


class InfeasibleError(VppError):
    """No dispatch keeps the limits, or a bid does not admit the schedule asked for."""


class SolverError(VppError):
    """A solver is missing, unlicensed or failed to return a result that passes the checks."""


class VppWarning(UserWarning):
    """The work goes on, but without a guarantee that it normally has."""
