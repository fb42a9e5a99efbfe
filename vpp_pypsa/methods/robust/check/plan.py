"""A plan: how the devices run in one period, whatever the errors turn out to be."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from vpp_pypsa.arrays import Floats

T = TypeVar("T")


class Plan(NamedTuple, Generic[T]):
    """(R5) One value for each fleet, as numbers or as a model's variables.

    With trims θ, θ' in [0, 1], total demand errors E, E' and the plants' shortfalls s:

        p = p_low + θ (p_high − p_low) + rise max(E, 0) − fall max(−E, 0) + cover Σs − follow s
        q = q_low + θ' (q_high − q_low) + q_rise max(E', 0) − q_fall max(−E', 0)
    """

    p_low: T
    p_high: T
    q_low: T
    q_high: T
    rise: T
    fall: T
    q_rise: T
    q_fall: T
    cover: T
    follow: T  # a curtailable plant's share of its own shortfall

    @property
    def answers(self) -> tuple[T, T, T, T, T]:
        """The shares of the feeder's total errors."""
        return self.rise, self.fall, self.q_rise, self.q_fall, self.cover


def unpack(plans: Floats) -> Plan[Floats]:
    """Rows (..., fields × fleets) as a plan of arrays (..., fleets)."""
    return Plan(*np.split(plans, len(Plan._fields), axis=-1))


def pack(plan: Plan[Floats]) -> Floats:
    """The inverse of `unpack`."""
    return np.concatenate(plan, axis=-1)


def steady(injection: np.ndarray) -> Plan[Floats]:
    """The plan that holds this P + jQ and answers no error."""
    p, q = injection.real, injection.imag
    return Plan(p, p, q, q, *np.zeros((6, *p.shape)))
