"""What the grid is given and what it must keep, in the enclosure's squared units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.devices import Periods
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.taps import regulated_flow

# A held tap's voltage stays this far inside its band, in pu: more than the check's rounding.
HELD_INSIDE = 1e-5
TINY = 1e-12  # stands in for a limit of 0, which is divided by


class Supply(NamedTuple):
    """Where voltages are set. Each field is (2, plans, ...), for the lower and the upper bound."""

    pcc: Floats  # (2, plans, 1) v at the PCC
    band: Floats  # (2, plans, nodes in `Grid.regulated`) v at the regulated bus, if the taps reach
    ratio: Floats  # likewise: the squared gain with which they come nearest, if they do not


class Terminals(NamedTuple):
    """(R17) The squared share of its limit that each terminal carries, as weights."""

    node: Ints  # (terminals,)
    current: Floats  # (..., terminals) on l
    voltage: Floats  # on v
    power: Complexes  # on P, and on Q

    def take(self, rows: Any) -> "Terminals":
        """Only these terminals."""
        return Terminals._make(values[..., rows] for values in self)


@dataclass(frozen=True, eq=False)
class Conditions:
    """A feeder's supply, taps and limits, period by period."""

    feeder: Feeder

    def on_forecast(self, period: Ints) -> Supply:
        """The supply at its forecast, held taps as planned, and continuous ones on their aim."""
        taps, pcc = self.feeder.taps, self.feeder.vm_pcc[period]
        if not len(taps):
            return self._supply(np.array([pcc, pcc]), taps.band[:, None], taps.gains[:, None])
        band = np.where(taps.discrete, taps.band, taps.aim)[:, None]
        held, unregulated = taps.held[period], np.array([np.inf, 0.0])[:, None, None]
        gain = np.where(held, taps.gain(taps.planned[period]), taps.gains[::-1, None])
        return self._supply(np.array([pcc, pcc]), np.where(held, unregulated, band), gain)

    def at_worst(self, period: Ints) -> Supply:
        """The supply anywhere in its range, and the taps wherever their controllers may rest."""
        taps = self.feeder.taps
        pcc = self.feeder.supply_range[:, period]
        return self._supply(pcc, taps.band[:, None], taps.gains[::-1, None])

    def _supply(self, pcc: Floats, band: Floats, gain: Floats) -> Supply:
        feeder, (_, sensed) = self.feeder, self.feeder.grid.regulated
        changer = (sensed[:, None] == feeder.taps.sensed).nonzero()[1]
        shape = *pcc.shape, len(changer)
        band = band[..., changer] / feeder.grid.voltage_base[sensed]
        band, gain = np.broadcast_to(band, shape), np.broadcast_to(gain[..., changer], shape)
        return Supply(pcc[..., None] ** 2, band**2, gain**2)

    @cached_property
    def supply_moves(self) -> Any:
        """Whether the supply voltage is uncertain in each period."""
        return np.ptp(self.feeder.supply_range, axis=0) > 0

    def voltage_limits(self, period: Periods) -> tuple[Floats, Floats]:
        """The lowest and highest v at each node."""
        grid, eased = self.feeder.grid, self.feeder.eased
        if eased is None:
            return grid.squared_voltage_limits
        low, high = eased.vm_min[period], eased.vm_max[period]
        return (low / grid.voltage_base) ** 2, (high / grid.voltage_base) ** 2

    def exchange_limits(self, period: Periods) -> tuple[Floats, Floats]:
        """The lowest and the highest import, each (P and Q, ...)."""
        limits = self.feeder.eased or self.feeder
        return limits.pcc_min[period].T, limits.pcc_max[period].T

    def held_limits(self, period: Periods) -> Floats:
        """The v (2, ..., changers) between which a tap stays as planned; infinite if not held."""
        taps = self.feeder.taps
        low, high = taps.left_alone(taps.planned[period])
        limits = np.array([low + HELD_INSIDE, high - HELD_INSIDE])
        limits = (limits / self.feeder.grid.voltage_base[taps.sensed]) ** 2
        held = taps.held[period]
        return np.array([np.where(held, limits[0], -np.inf), np.where(held, limits[1], np.inf)])

    @cached_property
    def _drift(self) -> Floats:
        """The most that a tap's gain adds to each terminal's shunt current, as a share."""
        grid, taps = self.feeder.grid, self.feeder.taps
        change = np.abs(taps.gains[:, taps.rating_changer] ** taps.rating_power - 1)
        highest = np.sqrt(grid.squared_voltage_limits[1][grid.ratings.node])
        drift = np.zeros(len(highest))
        drift[taps.rating] = change.max(axis=0)
        return drift * np.abs(grid.ratings.shunt) * highest

    @cached_property
    def current_limit(self) -> Floats:
        """(R16) The highest l of each branch, at any angle of the shunt currents and any tap."""
        grid = self.feeder.grid
        series = np.maximum(np.abs(grid.ratings.series), TINY)
        limit = np.full(len(grid.tree), np.inf)
        np.minimum.at(limit, grid.ratings.node, grid.terminal_current_limit - self._drift / series)
        return np.maximum(limit, TINY) ** 2

    def terminals(self, period: Periods) -> Terminals | None:
        """(R17) For a feeder with eased limits, which leave no room for the margin of (R16)."""
        ratings, eased = self.feeder.grid.ratings, self.feeder.eased
        if eased is None:
            return None
        limit = np.maximum(eased.loading[period] - self._drift, TINY)
        series, shunt = ratings.series / limit, ratings.shunt / limit
        power = 2 * series * shunt.conj()
        return Terminals(ratings.node, np.abs(series) ** 2, np.abs(shunt) ** 2, power)

    def tangent(self, demand: Complexes) -> Complexes:
        """(P + jQ) / v on each branch in the forecast's flows at this demand (periods, nodes)."""
        feeder, grid, taps = self.feeder, self.feeder.grid, self.feeder.taps
        if len(taps):
            # A free tap is made continuous, so that the tangent is in the middle of its band.
            reach = np.where(taps.held, taps.planned, taps.ends[:, None])
            taps = taps.holding(taps.aim).between(reach)
        start = taps.planned if len(taps) else taps.start
        flow = regulated_flow(grid, taps, feeder.vm_pcc, demand, start)
        tangent, solved = grid.tree.below(demand), flow.converged
        gain = np.broadcast_to(flow.grid.voltage_base / grid.voltage_base, demand.shape)[solved]
        tangent[solved] = (flow.current[solved] / flow.voltage[solved]).conj() / gain**2
        return tangent
