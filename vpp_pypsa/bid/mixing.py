"""The convex weights that a bid admits, as a linear program."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.geometry import corners
from vpp_pypsa.bid.lp import Program, Solver, no_rows, widened
from vpp_pypsa.bid.offer import Links, Menu, Vertices

# An exchange within this share of the bid's size counts as met: ten times a solver's tolerance.
ACCURACY = 1e-6
# One watt: the size given to a bid whose numbers are all zero.
SMALLEST_SIZE_MW = 1e-6
# A weight that moves the rows by less than this is a solver's way of writing zero.
NOISE = 1e-11
_Array = TypeVar("_Array", Floats, Ints)


@dataclass(frozen=True, eq=False)
class Mixing:
    """A bid's rows, as constraints on the weights: those of the vertices, then each menu's."""

    offer: Vertices
    links: Links
    periods: int
    menus: tuple[Menu, ...] = ()

    @cached_property
    def starts(self) -> Ints:
        """(periods + 1,) where each period's vertices begin."""
        return np.searchsorted(self.offer.period, np.arange(self.periods + 1))

    @cached_property
    def groups(self) -> Ints:
        """Where each set of convex weights begins, periods before menus, and where all end."""
        ends = len(self.offer) + np.cumsum([len(menu) for menu in self.menus], dtype=np.int64)
        return np.concatenate([self.starts, ends])

    @property
    def count(self) -> int:
        """The number of weights."""
        return int(self.groups[-1])

    @cached_property
    def size(self) -> float:
        """The largest power or energy at any vertex."""
        offer = self.offer
        parts = [offer.p_mw, offer.q_mvar, offer.range_low, offer.range_high]
        parts += [offer.gain_low, offer.gain_high, offer.fleet_mw]
        return max(SMALLEST_SIZE_MW, *(float(np.abs(part).max(initial=0)) for part in parts))

    @property
    def unit(self) -> float:
        """What rows are divided by, so that a solver's tolerance shrinks with a small feeder."""
        return min(self.size, 1.0)

    @property
    def accuracy(self) -> float:
        """The MW or MWh within which a schedule counts as met."""
        return ACCURACY * self.size

    @cached_property
    def rings(self) -> list[Floats]:
        """The corners of each period's P-Q polygon."""
        points = np.column_stack([self.offer.p_mw, self.offer.q_mvar])
        return [part[corners(part, self.size)] for part in np.split(points, self.starts[1:-1])]

    @cached_property
    def costs(self) -> sparse.csr_array:
        """(periods, weights) the cost per hour."""
        plans = self._plan_rows([menu.cost_per_h for menu in self.menus], [0] * len(self.menus), 1)
        return widened(self.rows(self.offer.cost_per_h), self.count) + plans

    @cached_property
    def cost(self) -> Floats:
        """(weights,) the cost per hour, summed over the periods."""
        return self.costs.sum(axis=0)

    def cost_per_h(self, weights: Floats) -> Floats:
        """Each period's cost: that of the vertices and of the plans."""
        cost = self.mix(weights, self.offer.cost_per_h)
        for menu, shares in zip(self.menus, self.of_menus(weights), strict=True):
            cost[menu.start : menu.stop] += shares @ menu.cost_per_h
        return cost

    def of_menus(self, weights: _Array) -> list[_Array]:
        """The weights of each menu's plans."""
        return [weights[start:stop] for start, stop in pairwise(self.groups[self.periods :])]

    def totals(self, weights: Floats) -> Floats:
        """The sum of each set of weights, which should be 1."""
        return np.add.reduceat(weights[: self.count], self.groups[:-1])

    def padded(self, values: Floats | Bools) -> Floats:
        """A value for each vertex, with 0 for each plan."""
        return np.concatenate([values, np.zeros(self.count - len(values))])

    def mix(self, weights: Floats, values: Floats) -> Floats:
        """Each period's weighted sum of `values`, which has one row for each vertex."""
        return np.add.reduceat((values.T * weights[: len(self.offer)]).T, self.starts[:-1], axis=0)

    def span(self, values: Floats) -> tuple[Floats, Floats]:
        """Each period's lowest and highest of `values`."""
        starts = self.starts[:-1]
        return np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)

    def rows(self, values: Floats) -> sparse.csr_array:
        """`mix` as a matrix. With k columns of values, row t·k + j mixes column j in period t."""
        values = values.reshape(len(self.offer), -1) if values.ndim == 1 else values
        count, k = values.shape
        row = self.offer.period[:, None] * k + np.arange(k)
        at = row.ravel(), np.repeat(np.arange(count), k)
        return sparse.csr_array((values.ravel(), at), shape=(self.periods * k, count))

    @cached_property
    def program(self) -> Program:
        """The weights come first, then each store's lowest and highest energy in each period."""
        count = self.count
        program = no_rows(np.zeros(count), np.full(count, np.inf))
        sums = sparse.csr_array((np.ones(count), np.arange(count), self.groups))
        program = program.with_rows(sums, 1.0, 1.0)
        program = program.with_rows(self._fleet_gaps / self.unit, 0.0, 0.0)
        return self._with_energies(self._with_ramps(program))

    @cached_property
    def _fleet_gaps(self) -> sparse.csr_array:
        """By period and fleet, the vertices' injection less that of the plans."""
        fleet_mw, menus = self.offer.fleet_mw, self.menus
        fleets = [menu.fleet for menu in menus]
        plans = self._plan_rows([menu.p_mw for menu in menus], fleets, fleet_mw.shape[1])
        return widened(self.rows(fleet_mw), self.count) - plans

    def _plan_rows(self, values: list[Floats], places: list[int], k: int) -> sparse.csr_array:
        """Row t·k + place adds up period t's mixed values of the menus with that place."""
        shape = (self.periods * k, self.count)
        if not self.menus:
            return sparse.csr_array(shape)
        rows, columns = [], []
        for menu, place, first in zip(
            self.menus, places, self.groups[self.periods :], strict=False
        ):
            plan, step = np.indices(menu.p_mw.shape).reshape(2, -1)
            rows.append((menu.start + step) * k + place)
            columns.append(first + plan)
        data = np.concatenate([part.ravel() for part in values])
        return sparse.csr_array((data, (np.concatenate(rows), np.concatenate(columns))), shape)

    def _with_ramps(self, program: Program) -> Program:
        offer, links, unit = self.offer, self.links, self.unit
        ramps = len(links.ramp_up)
        if not ramps or self.periods == 1:
            return program
        low, high = self.rows(offer.range_low / unit), self.rows(offer.range_high / unit)
        lowest, highest = self.span(offer.range_low)[0], self.span(offer.range_high)[1]
        for rows, most, limit in (
            (high[ramps:] - low[:-ramps], highest[1:] - lowest[:-1], links.ramp_up),
            (high[:-ramps] - low[ramps:], highest[:-1] - lowest[1:], links.ramp_down),
        ):
            can_bind = most > limit
            bound = np.where(can_bind, limit / unit, np.inf)
            program = program.with_rows(rows, -np.inf, bound.ravel())
        return program

    def _with_energies(self, program: Program) -> Program:
        """Energy as a variable in each period keeps the rows short; running sums would be dense."""
        offer, links, unit = self.offer, self.links, self.unit
        stores, count = offer.gain_low.shape[1], links.energy_floor.size
        if not stores:
            return program
        kept = sparse.diags_array(np.tile(links.retention, self.periods))
        step = sparse.csr_array(sparse.eye_array(count) - kept @ sparse.eye_array(count, k=-stores))
        for gain, low, high in (
            (offer.gain_low, links.energy_floor.ravel() / unit, np.inf),
            (offer.gain_high, -np.inf, links.energy_ceiling.ravel() / unit),
        ):
            start = program.width
            program = program.with_columns(count, low, high)
            gained = widened(self.rows(gain / unit), program.width)
            program = program.with_rows(gained - widened(step, program.width, start), 0.0, 0.0)
        return program

    def bounded(
        self, program: Program, values: Floats, low: Floats | float, high: Floats | float
    ) -> Program:
        """With each period's mix of these powers kept between two bounds."""
        return program.with_rows(self.rows(values / self.unit), low / self.unit, high / self.unit)

    def holding(self, program: Program, weights: Floats, periods: Bools) -> Program:
        """With the weights of these periods' vertices fixed."""
        held = np.flatnonzero(periods[self.offer.period])
        low, high = program.low.copy(), program.high.copy()
        low[held] = high[held] = weights[held]
        return replace(program, low=low, high=high)

    def tidy(self, solution: Floats) -> Floats:
        """A solver's weights, with none negative and each set adding up to one."""
        weights = solution[: self.count]
        weights = np.where(weights > NOISE * self.unit / self.size, weights, 0.0)
        return weights / np.repeat(self.totals(weights), np.diff(self.groups))

    def best(self, program: Program, cost: Floats) -> Floats | None:
        """The weights of least cost, or None if the program admits none."""
        solution = Solver(program).minimise(cost)
        return None if solution is None else self.tidy(solution)

    def with_misses(self, program: Program, targets: list[tuple[Floats, Floats]]) -> Program:
        """With last variables for how far each period's mix lies below and above each target.

        A target pairs a power at each vertex with its wished mix in each period.
        """
        identity = sparse.eye_array(self.periods)
        misses = sparse.hstack([identity, -identity], format="csr")
        for values, wish in targets:
            start = program.width
            program = program.with_columns(2 * self.periods, 0.0, np.inf)
            rows = widened(self.rows(values / self.unit), program.width)
            rows = rows + widened(misses, program.width, start)
            program = program.with_rows(rows, wish / self.unit, wish / self.unit)
        return program

    def nearest(self, program: Program, targets: list[tuple[Floats, Floats]]) -> Floats | None:
        """The cheapest weights among those whose mixes are least far from their targets."""
        elastic = self.with_misses(program, targets)
        near = self.best(elastic, (np.arange(elastic.width) >= program.width).astype(float))
        if near is None:
            return None
        for values, _ in targets:
            reached = self.mix(near, values)
            program = self.bounded(program, values, reached, reached)
        cheapest = self.best(program, self.cost)
        return near if cheapest is None else cheapest

    def excess(self, weights: Floats) -> float:
        """By how many MW or MWh these weights break the linking and fleet rows at worst."""
        offer, links = self.offer, self.links
        low, high = self.mix(weights, offer.range_low), self.mix(weights, offer.range_high)
        over = (
            high[1:] - low[:-1] - links.ramp_up,
            high[:-1] - low[1:] - links.ramp_down,
            links.energy_floor - links.levels(self.mix(weights, offer.gain_low)),
            links.levels(self.mix(weights, offer.gain_high)) - links.energy_ceiling,
            np.abs(self._fleet_gaps @ weights),
        )
        return max(float(part.max(initial=0)) for part in over)
