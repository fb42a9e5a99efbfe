"""The convex weights that a bid admits, as a linear program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.lp import Program, Solver, no_rows, widened
from vpp_pypsa.bid.offer import Links, Vertices

# One watt: the size given to a bid whose numbers are all zero.
SMALLEST_SIZE_MW = 1e-6
# A weight below this is a solver's way of writing zero.
NOISE = 1e-11


@dataclass(frozen=True, eq=False)
class Mixing:
    """A bid's vertices and linking rows, as constraints on the weights."""

    offer: Vertices
    links: Links
    periods: int

    @cached_property
    def starts(self) -> Ints:
        """(periods + 1,) where each period's vertices begin."""
        return np.searchsorted(self.offer.period, np.arange(self.periods + 1))

    @cached_property
    def size(self) -> float:
        """The largest power or energy at any vertex."""
        offer = self.offer
        parts = [offer.p_mw, offer.q_mvar, offer.range_low, offer.range_high]
        parts += [offer.gain_low, offer.gain_high]
        return max(SMALLEST_SIZE_MW, *(float(np.abs(part).max(initial=0)) for part in parts))

    @property
    def unit(self) -> float:
        """What rows are divided by, so that a solver's tolerance shrinks with a small feeder."""
        return min(self.size, 1.0)

    def mix(self, weights: Floats, values: Floats) -> Floats:
        """Each period's weighted sum of `values`, which has one row for each vertex."""
        return np.add.reduceat((values.T * weights).T, self.starts[:-1], axis=0)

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
        count = len(self.offer)
        program = no_rows(np.zeros(count), np.full(count, np.inf))
        program = program.with_rows(self.rows(np.ones(count)), 1.0, 1.0)
        return self._with_energies(self._with_ramps(program))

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
        step = sparse.csr_array(sparse.eye_array(count) - sparse.eye_array(count, k=-stores))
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
        """With the weights of these periods fixed."""
        held = np.flatnonzero(periods[self.offer.period])
        low, high = program.low.copy(), program.high.copy()
        low[held] = high[held] = weights[held]
        return replace(program, low=low, high=high)

    def tidy(self, solution: Floats) -> Floats:
        """A solver's weights, with none negative and each period's adding up to one."""
        weights = solution[: len(self.offer)]
        weights = np.where(weights > NOISE, weights, 0.0)
        return weights / np.add.reduceat(weights, self.starts[:-1])[self.offer.period]

    def best(self, program: Program, cost: Floats) -> Floats | None:
        """The weights of least cost, or None if the program admits none."""
        solution = Solver(program).minimise(cost)
        return None if solution is None else self.tidy(solution)

    def nearest(
        self, program: Program, targets: list[tuple[Floats, Floats]], importance: Floats | float = 1
    ) -> Floats | None:
        """The cheapest weights among those whose mixes are least far from their targets.

        A target pairs a power at each vertex with its wished mix in each period. `importance`
        weighs the periods.
        """
        elastic, count = program, self.periods
        identity = sparse.eye_array(count)
        misses = sparse.hstack([identity, -identity], format="csr")
        for values, wish in targets:
            start = elastic.width
            elastic = elastic.with_columns(2 * count, 0.0, np.inf)
            rows = widened(self.rows(values / self.unit), elastic.width)
            rows = rows + widened(misses, elastic.width, start)
            elastic = elastic.with_rows(rows, wish / self.unit, wish / self.unit)
        penalty = np.tile(np.broadcast_to(importance, count), 2 * len(targets))
        near = self.best(elastic, np.concatenate([np.zeros(program.width), penalty]))
        if near is None:
            return None
        for values, _ in targets:
            reached = self.mix(near, values)
            program = self.bounded(program, values, reached, reached)
        cheapest = self.best(program, self.offer.cost_per_h)
        return near if cheapest is None else cheapest

    def excess(self, weights: Floats) -> float:
        """By how many MW or MWh these weights break the linking rows at worst."""
        offer, links = self.offer, self.links
        low, high = self.mix(weights, offer.range_low), self.mix(weights, offer.range_high)
        over = (
            high[1:] - low[:-1] - links.ramp_up,
            high[:-1] - low[1:] - links.ramp_down,
            links.energy_floor - self.mix(weights, offer.gain_low).cumsum(axis=0),
            self.mix(weights, offer.gain_high).cumsum(axis=0) - links.energy_ceiling,
        )
        return max(float(part.max(initial=0)) for part in over)
