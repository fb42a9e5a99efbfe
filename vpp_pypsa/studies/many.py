"""Bids for many feeders at once."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError, VppError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.compute import Progress, check_options, compute_bid, reporting
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.studies.checks import check_dict
from vpp_pypsa.studies.workers import check_executor, run_jobs

OnBid = Callable[[Any, Bid], object] | None

REASONS_SHOWN = 5  # in the message; `failed` holds them all


class BidsError(VppError):
    """Some feeders got no bid.

    Where all of them failed for one kind of reason, this is also an `InfeasibleError`, an
    `InputError` or a `SolverError`.

    Attributes
    ----------
    failed
        The error of each feeder that failed, by name.
    bids
        The bids of all the other feeders, by name.
    """

    def __init__(self, message: str, failed: dict[Any, BaseException], bids: dict[Any, Bid]):
        super().__init__(message)
        self.failed = failed
        self.bids = bids

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.failed, self.bids)


class _InfeasibleBidsError(BidsError, InfeasibleError):
    pass


class _InputBidsError(BidsError, InputError):
    pass


class _SolverBidsError(BidsError, SolverError):
    pass


_KINDS: dict[type[VppError], type[BidsError]] = {
    InfeasibleError: _InfeasibleBidsError,
    InputError: _InputBidsError,
    SolverError: _SolverBidsError,
}


def compute_bids(
    feeders: Mapping[Any, Feeder],
    method: str = "robust",
    *,
    executor: Executor | None = None,
    prices: Any = None,
    solver: str | None = None,
    progress: Progress = None,
    on_bid: OnBid = None,
    **options: Any,
) -> dict[Any, Bid]:
    """Compute `{name: bid}` for `{name: feeder}`. The bids do not depend on the executor.

    Parameters
    ----------
    feeders
        From `read_feeder`, by any names.
    method, solver, options
        As in `compute_bid`.
    executor
        Any `concurrent.futures` executor, such as Dask's `client.get_executor()`. It is left
        running. Left out: the local cores.
    prices
        A forecast per MWh for all feeders as in `compute_bid`, or a dict of them by name.
    progress
        True for a progress bar, or a function of the feeders done and the feeders in all.
    on_bid
        Called in this process with the name and the bid as each one finishes, say to save it.

    Raises
    ------
    BidsError
        After all feeders were tried, if any failed. It carries the finished bids.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bids = vpp.compute_bids({"north": vpp.read_feeder(*day_case(periods=2))}, "dc")
    >>> bids["north"].method
    'dc'
    """
    check_dict("feeders", feeders, "{'north': feeder}")
    for name, feeder in feeders.items():
        check_type(f"The feeder {name!r}", feeder, Feeder, "read_feeder")
    check_options(method, options)
    forecasts = prices_by_name(prices, feeders)
    arguments = {name: {"prices": forecasts[name], "solver": solver, **options} for name in feeders}
    return timed_bids(feeders, method, arguments, executor, progress, on_bid)[0]


def timed_bids(
    feeders: Mapping[Any, Feeder],
    method: str,
    arguments: Mapping[Any, Mapping[str, Any]],
    executor: Executor | None,
    progress: Progress,
    on_bid: OnBid,
) -> tuple[dict[Any, Bid], float]:
    """The bids with each feeder's own `arguments`, and the sum of the seconds that each took."""
    check_executor(executor)
    if on_bid is not None and not callable(on_bid):
        raise InputError(f"on_bid is {on_bid!r:.80}. Give a function of (name, bid), or None.")
    jobs = {name: partial(_timed_bid, feeders[name], method, arguments[name]) for name in feeders}
    bids, failed, seconds = {}, {}, 0.0
    with (
        reporting(progress, f"{method} bids") as report,
        closing(run_jobs(jobs, executor)) as outcomes,
    ):
        if jobs:
            report(0, len(jobs))
        for done, (name, outcome) in enumerate(outcomes, start=1):
            if outcome.error is not None:
                failed[name] = outcome.error
            else:
                bids[name], taken = outcome.result()
                seconds += taken
                if on_bid is not None:
                    on_bid(name, bids[name])
                outcome.repeat_warnings()
            report(done, len(jobs))
    bids = {name: bids[name] for name in feeders if name in bids}
    if failed:
        failed = {name: failed[name] for name in feeders if name in failed}
        raise _error(method, failed, bids) from next(iter(failed.values()))
    return bids, seconds


def prices_by_name(prices: Any, names: Mapping[Any, Any]) -> dict[Any, Any]:
    """Each feeder's forecast, from one for all or a dict by name."""
    if not isinstance(prices, Mapping):
        return dict.fromkeys(names, prices)
    for name in prices:
        if name not in names:
            raise InputError(
                f"prices has a forecast for {name!r}, which is no feeder's name. Give a dict by "
                "name, or one Series for all feeders."
            )
    return {name: prices.get(name) for name in names}


def _timed_bid(feeder: Feeder, method: str, arguments: Mapping[str, Any]) -> tuple[Bid, float]:
    start = time.perf_counter()
    bid = compute_bid(feeder, method, **arguments)
    return bid, time.perf_counter() - start


def _error(method: str, failed: dict[Any, BaseException], bids: dict[Any, Bid]) -> BidsError:
    lines = [
        f"No {method} bid for {len(failed)} of {len(failed) + len(bids)} feeders: "
        f"{', '.join(map(repr, failed))}."
        + (" The error's `bids` holds the finished ones." if bids else "")
    ]
    for name, error in list(failed.items())[:REASONS_SHOWN]:
        lines.append(f"{name!r}: {error if isinstance(error, VppError) else repr(error)}")
    for cause, kind in _KINDS.items():
        if all(isinstance(error, cause) for error in failed.values()):
            return kind("\n".join(lines), failed, bids)
    return BidsError("\n".join(lines), failed, bids)
