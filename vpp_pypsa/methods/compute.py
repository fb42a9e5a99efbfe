"""From a feeder to a bid, by any method."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InfeasibleError, InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods import METHODS, PACKAGES
from vpp_pypsa.methods.search.period import Settings
from vpp_pypsa.methods.solvers.accuracy import watching
from vpp_pypsa.methods.solvers.choice import checked_solver
from vpp_pypsa.read.existing import hint

MAX_CURVES = 1000  # the search visits every curve, so more would take hours

Progress = bool | Callable[[int, int], None] | None


def compute_bid(
    feeder: Feeder,
    method: str = "robust",
    *,
    prices: Any = None,
    solver: str | None = None,
    progress: Progress = None,
    **options: Any,
) -> Bid:
    """Compute a feeder's offer over its horizon. The same input gives the same bid.

    Parameters
    ----------
    feeder
        From `read_feeder`.
    method
        "robust": every schedule can be delivered in AC. "scenario": Lin and Zhao's method, which
        also takes `critical=` and `pairwise=`. "dc": lossless, with no voltage and no Q.
    prices
        A forecast per MWh that the vertices are chosen for: one curve, a list of curves, or a
        DataFrame with one curve in each column. It changes a bid's value, never its safety.
    solver
        An installed cvxpy solver such as "mosek". Left out: the embedded Clarabel and HiGHS.
    progress
        True for a progress bar, or a function of the steps done and the steps in all.
    **options
        For "scenario" only: `critical=k` keeps the k errors that matter most, and `pairwise=True`
        adds the paper's cones for pairs of corners. See docs/published-method.md.

    Returns
    -------
    Bid
        With its private plans. `bid.public()` is what goes to the market.

    Raises
    ------
    InfeasibleError
        If no dispatch keeps the limits. The message says which limit, when, and by how much.
    SolverError
        If the solver is missing, or gives no result that passes the checks.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2), uncertainty=0.2, tolerance_mw=0.05)
    >>> bid = vpp.compute_bid(feeder, prices=[40, 90])
    >>> bid.method, bid.tolerance_mw
    ('robust', 0.05)
    """
    if not isinstance(feeder, Feeder):
        raise InputError(
            f"feeder is a {type(feeder).__name__}, not a Feeder. Call read_feeder(net) first."
        )
    check_options(method, options)
    build = _part(method, "build").build_bid
    curves, name_of_solver = price_curves(prices, feeder.snapshots), checked_solver(solver)
    with reporting(progress, f"{method} bid") as report, watching(name_of_solver):
        try:
            return build(feeder, Settings(curves, name_of_solver, report), **options)
        except InfeasibleError as error:
            raise InfeasibleError(f"{error}{hint(feeder)}") from None


def price_curves(prices: Any, snapshots: pd.Index) -> Floats | None:
    """One curve or several, as (curves, periods)."""
    if prices is None:
        return None
    if isinstance(prices, pd.DataFrame):
        by_row = prices.columns.equals(snapshots) and len(prices) != len(snapshots)
        curves = [curve for _, curve in (prices.iterrows() if by_row else prices.items())]
    elif isinstance(prices, np.ndarray) and prices.ndim == 2:
        curves = list(prices if prices.shape[1] == len(snapshots) else prices.T)
    elif isinstance(prices, list | tuple) and any(hasattr(one, "__len__") for one in prices):
        curves = list(prices)
    else:
        curves = [prices]
    if not 0 < len(curves) <= MAX_CURVES:
        raise InputError(f"prices has {len(curves)} curves. Give 1 to {MAX_CURVES}, or None.")
    return np.array([by_snapshot(curve, snapshots, "prices") for curve in curves], dtype=float)


def check_method(method: object) -> None:
    """Refuse a name that is no method."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method is {method!r}. Give one of {', '.join(map(repr, METHODS))}.")


def check_options(method: object, options: Mapping[str, Any]) -> None:
    """Refuse an option that the method does not have."""
    known = list(signature(_part(method, "build").build_bid).parameters)[2:]
    for name in sorted(options.keys() - known):
        takes = f"takes {' and '.join(known)}" if known else "has no options"
        raise InputError(f"The method {method!r} {takes}, so {name}= has no meaning. Leave it out.")


def _part(method: object, module: str) -> Any:
    check_method(method)
    return import_module(f"vpp_pypsa.methods.{PACKAGES[str(method)]}.{module}")


@contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Callable[[int, int], None]]:
    if callable(progress):
        yield progress
    elif progress is None or progress is False:
        yield lambda done, total: None
    elif progress is True:
        from tqdm import tqdm

        with tqdm(desc=title, unit="step", leave=False) as bar:

            def report(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            yield report
    else:
        raise InputError(
            f"progress is {progress!r}. Give True, False or a function of (done, total)."
        )
