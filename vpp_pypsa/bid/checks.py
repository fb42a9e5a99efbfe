"""What must hold of a bid's numbers, wherever they come from."""

from typing import TYPE_CHECKING

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.series import MAX_MAGNITUDE
from vpp_pypsa.errors import InputError

if TYPE_CHECKING:
    from vpp_pypsa.bid.bid import Bid

# More than a year of quarter-hours, and a hundred vertices in each period of such a year.
MAX_PERIODS = 50_000
MAX_VERTICES = 5_000_000


def check_bid(bid: "Bid") -> None:
    """Refuse a bid whose parts do not fit together."""
    offer, links = bid.offer, bid.links
    periods, count = len(bid.snapshots), len(offer)
    if not 0 < periods <= MAX_PERIODS or count > MAX_VERTICES:
        raise InputError(
            f"The bid has {periods} periods and {count} vertices. "
            f"It may have 1 to {MAX_PERIODS} periods and up to {MAX_VERTICES} vertices."
        )
    if not bid.snapshots.is_unique:
        twice = bid.snapshots[bid.snapshots.duplicated()][0]
        raise InputError(f"The bid has the snapshot {twice} twice. Each must be unique.")
    if not 0 < bid.hours <= MAX_MAGNITUDE:
        raise InputError(f"The bid's periods last {bid.hours} hours. That must be above 0.")
    for name in ("tolerance_mw", "tolerance_mvar"):
        if not 0 <= getattr(bid, name) <= MAX_MAGNITUDE:
            raise InputError(f"The bid's {name} is {getattr(bid, name)}. It must be 0 or more.")
    in_order = (np.diff(offer.period) >= 0).all()
    if not in_order or not np.array_equal(np.unique(offer.period), np.arange(periods)):
        raise InputError("The bid needs a vertex in each period, and its vertices in time order.")

    ramps, stores = links.ramp_up.size, links.energy_floor.size // periods
    for name in ("p_mw", "q_mvar", "cost_per_h"):
        _check_array(name, getattr(offer, name), (count,))
    for name in ("range_low", "range_high"):
        _check_array(name, getattr(offer, name), (count, ramps))
    for name in ("gain_low", "gain_high"):
        _check_array(name, getattr(offer, name), (count, stores))
    for name in ("energy_floor", "energy_ceiling"):
        _check_array(name, getattr(links, name), (periods, stores))
    for name in ("ramp_up", "ramp_down"):
        _check_array(name, np.minimum(getattr(links, name), MAX_MAGNITUDE), (ramps,))
    for name, values in bid.columns.items():
        _check_shape(name, values, (count,))
    if bid.private is not None:
        plans = bid.private.plans
        _check_shape("plans", plans, (count, *plans.shape[1:2]))


def _check_shape(name: str, values: Floats, shape: tuple[int, ...]) -> None:
    if np.shape(values) != shape:
        raise InputError(f"The bid's {name} has the shape {np.shape(values)}, not {shape}.")


def _check_array(name: str, values: Floats, shape: tuple[int, ...]) -> None:
    _check_shape(name, values, shape)
    wild = values[~(np.abs(values) <= MAX_MAGNITUDE)]
    if len(wild):
        raise InputError(
            f"The bid's {name} holds {wild[0]}. It must be a number within ±{MAX_MAGNITUDE:g}."
        )
