"""Periods in which a feeder that is over a limit can be offered only at rest.

An eased limit is the true worst at rest. With errors the enclosure is wider than the truth, so it
may fail such a limit even at rest. Where the devices cannot make up for that, they stay at rest,
which does no harm by definition.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Bools
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.grid import INNER_VM_LIMITS
from vpp_pypsa.feeder.limits import Limits
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.methods.fleets.proportional import alone
from vpp_pypsa.methods.robust.check.certify import certify
from vpp_pypsa.methods.robust.check.plan import steady
from vpp_pypsa.methods.robust.check.problem import Problem
from vpp_pypsa.methods.robust.check.swing import errors_of
from vpp_pypsa.methods.robust.diagnose import keeping_limits
from vpp_pypsa.methods.robust.propose.elastic import LIMITS, Attempt

ANY_LOADING = 1e3  # a share of a rating that no power flow reaches
DETAIL = "periods_at_rest"


def with_periods_at_rest(build: Callable[[Feeder], Bid], feeder: Feeder) -> Bid | None:
    """A bid for a feeder that was refused as it is, if keeping some periods at rest gives one."""
    for periods in _unproven(feeder):
        with suppress(InfeasibleError, SolverError):
            return _stamped(build(_resting(feeder, periods)), feeder, periods)
    return None


def as_it_was_bid(extend: Callable[[Feeder], Bid], feeder: Feeder, bid: Bid) -> Bid:
    """`extend` on the feeder with the same periods at rest as in this private bid."""
    assert bid.private is not None
    if DETAIL not in bid.private.details:
        return extend(feeder)
    periods = np.isin(np.arange(len(feeder.snapshots)), bid.private.details[DETAIL])
    extended = extend(_resting(feeder, periods))
    return bid if extended is bid else _stamped(extended, feeder, periods)


def _unproven(feeder: Feeder) -> Iterator[Bools]:
    """The periods in which no plan passes the check, and then all in which rest does not."""
    if feeder.eased is None:
        return
    rest, errors, periods = at_rest(feeder), errors_of(feeder), np.arange(len(feeder.snapshots))
    problem = Problem(feeder, errors, alone(feeder), rest, np.ones(rest.shape))
    plan = steady(rest)._replace(follow=(errors.shortfall > 0).astype(float))
    miss = Attempt.of(problem, certify(problem, periods, plan)).miss(LIMITS)
    fails = (miss > 0) & np.isfinite(miss)
    if feeder.budget is not None:
        # A plan may hold all plants low at once, and a budget does not let that happen at rest.
        fails &= np.count_nonzero(errors.shortfall, axis=1) <= feeder.budget
    hopeless = fails.copy()
    hopeless[fails] = [keeping_limits(problem, t, None).miss(LIMITS)[0] > 0 for t in periods[fails]]
    if hopeless.any():
        yield hopeless
    if (fails != hopeless).any():
        yield fails


def _resting(feeder: Feeder, periods: Bools) -> Feeder:
    """The feeder with its devices at rest in these periods, in which its limits need no check."""
    devices, taps, rest, rows = feeder.devices, feeder.taps, at_rest(feeder), periods[:, None]
    lowest = np.maximum(rest.real - errors_of(feeder).shortfall, devices.p_min)
    fixed = {"p_min": lowest, "p_max": rest.real, "q_min": rest.imag, "q_max": rest.imag}
    pinned: dict[str, Any] = {
        name: np.where(rows, at, getattr(devices, name)) for name, at in fixed.items()
    }
    free = zip(
        vars(feeder.limits()).values(),
        (*INNER_VM_LIMITS, ANY_LOADING, -np.inf, np.inf),
        strict=True,
    )
    limits = Limits(*(np.where(rows, none, own) for own, none in free))
    if len(taps):
        at_end = (taps.planned == taps.ends[:, None]).any(axis=0)
        taps = replace(taps, held=np.where(rows, taps.discrete | at_end, taps.held))
    return replace(feeder, devices=replace(devices, **pinned), eased=limits, taps=taps)


def _stamped(bid: Bid, feeder: Feeder, periods: Bools) -> Bid:
    """The bid as one of the feeder itself."""
    assert bid.private is not None
    details = {**bid.private.details, DETAIL: np.flatnonzero(periods).tolist()}
    return replace(bid, private=replace(bid.private, feeder_digest=feeder.digest, details=details))
