"""Trying a pool's plans as they are, and then nearer to one day that the grid can carry."""

from collections.abc import Callable
from contextlib import suppress

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.methods.fleets.menu import Plans

SHRINKING = (0.6, 0.3, 0.1)  # of their way from that day
MOST_APART = 40  # stores with a duty that may each get their own rows when no pool has a bid


def widest_bid(plans: Plans, bid_with: Callable[[Plans], Bid]) -> Bid:
    """The first bid that there is. If even the one day has none, its refusal is raised."""
    with suppress(InfeasibleError, SolverError):
        return bid_with(plans)
    one_day = bid_with(plans.towards_anchor(0.0))
    for share in SHRINKING:
        with suppress(InfeasibleError, SolverError):
            return bid_with(plans.towards_anchor(share))
    return one_day
