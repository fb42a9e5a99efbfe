"""What a private bid keeps of its pool."""

from dataclasses import replace

import numpy as np

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Private
from vpp_pypsa.errors import InputError
from vpp_pypsa.methods.fleets.pool import Pool

PLACES = ("members", "starts")
ARRAYS = ("plans", "slope", "q_min", "q_max", "tangent", "worth", "offset", "share", "bounds")


def keeping(private: Private, pool: Pool | None) -> Private:
    """The private part of a bid with this pool in it."""
    if pool is None:
        return private
    details = private.details | {name: getattr(pool, name).tolist() for name in PLACES}
    return replace(private, details=details, arrays={name: getattr(pool, name) for name in ARRAYS})


def pool_in(bid: Bid) -> Pool | None:
    """The pool whose plans a private bid's menus show."""
    assert bid.private is not None
    if not bid.menus:
        return None
    try:
        members, starts = (np.array(bid.private.details[name], np.int64) for name in PLACES)
        pool = Pool(members=members, starts=starts, **{n: bid.private.arrays[n] for n in ARRAYS})
        if pool.fits(bid.menus):
            return pool
    except (KeyError, IndexError, TypeError, ValueError, OverflowError):
        pass
    raise damaged()


def damaged() -> InputError:
    """The refusal of plans that do not fit their bid."""
    return InputError(
        "The bid's private plans are damaged. Load the file as compute_bid saved it, or "
        "compute the bid again."
    )
