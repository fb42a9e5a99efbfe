"""What a method gives the operator to follow an award with."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.devices import Devices, Span
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import Flow


@dataclass(frozen=True, eq=False)
class Situation:
    """What is known when a period begins."""

    feeder: Feeder
    period: int
    error: Complexes  # (sources,) demand above the forecast; a plant's shortfall counts as demand
    demand: Complexes  # (nodes,) P + jQ of all but the devices, errors included
    vm_pcc: float  # pu
    p_min: Floats  # (devices,) MW that limits, availability, ramps and stored energy allow now
    p_max: Floats
    q_min: Floats  # (devices,) Mvar; `max_s_mva` may allow less beside a given P
    q_max: Floats
    energy: Floats  # (devices,) MWh in each store

    def possible(self, injection: Complexes) -> Complexes:
        """The injections cut to what the devices can do now. P goes before Q."""
        p = np.clip(injection.real, self.p_min, self.p_max)
        q = np.clip(injection.imag, *self.feeder.devices.q_span(self.period, p))
        return p + 1j * np.clip(q, self.q_min, self.q_max)

    def net_demand(self, injection: Complexes) -> Complexes:
        """Each node's P + jQ with the devices at these injections (..., devices)."""
        return self.demand - self.feeder.grid.tree.gather(self.feeder.devices.node, injection)

    def flow(self, injection: Complexes, before: Flow | None = None) -> Flow:
        """The power flow at these injections. The taps go on from those of the flow `before`."""
        return self.feeder.operated(self.period, self.vm_pcc, self.net_demand(injection), before)


@dataclass(frozen=True, eq=False)
class Aim:
    """What a method wants of one period."""

    plan: Complexes  # (devices,) injections P + jQ
    room: Span  # (devices,) the P that leaves the later plans intact
    tolerance: Floats  # (2,) MW and Mvar around the schedule; inf for what was not promised
    # A "proven" plan is safe on a day inside the set. One that is "likely" stands if it holds in
    # AC. A "rough" one is only where the operator's own search starts.
    trust: Literal["proven", "likely", "rough"]
    flow: Flow | None = None  # at the plan, if the method chose the taps with it


class Policy(Protocol):
    """Made by a method's `make_policy(feeder, bid, schedule)`. It remembers nothing."""

    def __call__(self, now: Situation) -> Aim:
        """What to do in this period."""


class Room:
    """The injections now from which later ones, between `low` and `high`, stay possible."""

    def __init__(self, devices: Devices, low: Floats, high: Floats) -> None:
        self._devices, self._low, self._high = devices, low, high
        self._floor, self._ceiling = devices.levels_that_last(high, low)

    def __call__(self, now: Situation) -> Span:
        devices, period, later = self._devices, now.period, now.period + 1
        levels = self._floor[period], self._ceiling[period]
        room = np.array(devices.span_to_end_between(now.energy, levels, period))
        if later < len(self._low):
            ramps = self._high[later] - devices.ramp_up, self._low[later] + devices.ramp_down
            room = np.clip(room, *ramps)
        return np.minimum(*room), room[1]


def mixed_plans(bid: Bid, schedule: Schedule) -> Floats:
    """Each period's mix of the private plans (periods, entries)."""
    assert bid.private is not None
    offer = bid.offer
    mix = sparse.csr_array((bid.weights(schedule), (offer.period, np.arange(len(offer)))))
    return mix @ bid.private.plans
