"""What a method gives the operator to follow an award with."""

from dataclasses import dataclass
from typing import Protocol

from vpp_pypsa.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Situation:
    """What is known when a period begins."""

    period: int
    error: Complexes  # (sources,) demand above the forecast; a plant's shortfall counts as demand
    demand: Complexes  # (nodes,) P + jQ of all but the devices, errors included
    p_min: Floats  # (devices,) MW that limits, availability, ramps and stored energy allow now
    p_max: Floats
    energy: Floats  # (devices,) MWh in each store
    within_set: bool  # whether the errors lie in the uncertainty set


class Policy(Protocol):
    """Made by a method's `policy(feeder, bid, schedule)`, and asked once for each period."""

    def __call__(self, now: Situation) -> Complexes:
        """Each device's injection P + jQ. The operator clips it to what the device can do."""
