"""(F1) The devices' best day at a price curve, as one LP that is solved for curve after curve.

It only proposes plans: `fleets/check.py` holds each to the devices' own rules.
"""

from dataclasses import dataclass
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.lp import run, run_afresh
from vpp_pypsa.errors import SolverError
from vpp_pypsa.feeder.devices import Devices

PIECES = 4  # on each side of zero, for a cost that is not linear there
FEASIBILITY = 1e-9
# As multiples of what the same power could earn: the weights on passing a row of the grid, on
# moving a device that is to be spared, and on keeping clear of a row.
PASSING, SPARING, CLEARING = 1000.0, 100.0, 10.0
MARGIN = 0.1  # the share of a row's span that a careful day keeps clear, where it can
NEW_ROWS = 3  # for each period, in each round
BROKEN = 1e-8  # the share of its span by which a row is passed before the LP gets it


class Rows(NamedTuple):
    """The grid's limits as `low ≤ matrix @ p − tilt × (worth @ p) ≤ high` in each period."""

    matrix: Floats  # (rows, devices)
    low: Floats  # (periods, rows)
    high: Floats
    tilt: Floats | None = None  # (2, periods, rows) for the low and the high side; else 0
    worth: Floats | None = None  # (periods, devices)


@dataclass(frozen=True, eq=False)
class Handover:
    """Where one stage ends and the next begins, whatever plans the two mix."""

    periods: Ints  # (cuts,) the last period of each stage but the last
    low: Floats  # (periods, devices) the low and the high level to hand over
    high: Floats
    p: Floats  # (periods, devices) what a device with a ramp does on both sides of a cut

    def take(self, rows: Ints) -> "Handover":
        """For these devices only."""
        return Handover(self.periods, self.low[:, rows], self.high[:, rows], self.p[:, rows])


class Day:
    """The LP. Each device's variables are in units of its own size.

    `slope` (periods, devices) is that of the linear high gain. Without it a store has one level,
    and may charge and discharge at once. With `spared`, the day keeps away from the grid's
    limits, and moves those devices only where it could not keep the limits otherwise.
    """

    def __init__(
        self,
        devices: Devices,
        slope: Floats | None = None,
        handover: Handover | None = None,
        rows: Rows | None = None,
        spared: Bools | None = None,
    ) -> None:
        self._devices, self._rows, self._spared = devices, rows, spared
        self._shape = periods, _ = devices.p_min.shape
        self._size = np.maximum(np.maximum(-devices.p_min, devices.p_max).max(axis=0), 1e-12)
        self._lp = lp = highspy.Highs()
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("presolve", "off")
        lp.setOptionValue("simplex_dual_edge_weight_strategy", 0)  # the plainest is quickest here
        lp.setOptionValue("primal_feasibility_tolerance", FEASIBILITY)
        self._limits = limits = np.array([devices.p_min, devices.p_max])
        ramped = np.isfinite(devices.ramp_up) | np.isfinite(devices.ramp_down)
        if handover is not None:
            held = np.zeros(self._shape, dtype=bool)
            held[handover.periods] = held[handover.periods + 1] = ramped
            limits[:, held] = handover.p[held]
        self._charge, self._discharge, self._cost = self._add_powers()
        self._power = sparse.csr_array(self._discharge - self._charge)
        by_variable = self._power.tocsc()  # each variable is part of one period's P of one device
        self._cell, self._sign = by_variable.indices, by_variable.data
        self._add_energies(slope, handover)
        self._add_ramps(ramped)
        # For each period, by how much the grid's rows are passed, and how far they are kept clear.
        self._passed = self._columns(np.zeros(periods), np.full(periods, np.inf))
        self._clear = self._columns(
            np.zeros(periods), np.full(periods, MARGIN * (spared is not None))
        )
        self._present = np.zeros((periods, 2, 0 if rows is None else len(rows.matrix)), dtype=bool)

    def best(self, prices: Floats, worth: Floats | None = None) -> Floats:
        """The injections (periods, devices) with the least `worth` × cost + price × import.

        Both are by period, and the prices may be by device too.
        """
        lp, size = self._lp, self._size
        period, device = np.divmod(self._cell, len(size))
        price = prices[period] if prices.ndim == 1 else prices[period, device]
        costs = np.zeros(lp.getNumCol())
        costs[: len(period)] = self._cost * (1.0 if worth is None else worth[period])
        costs[: len(period)] -= self._sign * price * size[device]
        costs /= np.abs(costs).max() or 1.0
        costs[self._passed] = PASSING * size.sum() / size.max()
        costs[self._clear] = -CLEARING * size.sum() / size.max()
        if self._spared is not None:
            costs[: len(period)] += SPARING * (self._spared * size / size.max())[device]
        lp.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        while True:
            x = self._solve()
            p = (self._power @ x[: len(self._cost)]).reshape(self._shape) * size
            if not self._add_broken_rows(p, x[self._passed] - x[self._clear]):
                return np.clip(p, *self._limits)

    def _solve(self) -> Floats:
        lp = self._lp
        for attempt in (run, run_afresh):
            if attempt(lp) == highspy.HighsModelStatus.kOptimal:
                return np.array(lp.getSolution().col_value)
            lp.setOptionValue("primal_feasibility_tolerance", 100 * FEASIBILITY)
        raise SolverError(
            f"HiGHS ended with '{lp.modelStatusToString(lp.getModelStatus())}' on the stores' "
            "day. Look for an energy target that is only just within reach."
        )

    def _add_powers(self) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """One variable for each piece of each cost, on both sides of zero."""
        devices, size = self._devices, self._size
        cells, costs = [], []
        for sign, (least, most) in ((-1, -self._limits[::-1]), (1, self._limits)):
            reach = np.maximum(most.max(axis=0), 1e-12 * size)
            ends = np.linspace(0, 1, PIECES + 1)[:, None] * reach
            slopes = np.diff(devices.cost(sign * ends), axis=0) / (reach / PIECES)
            straight = np.ptp(slopes, axis=0) <= 1e-6 * np.abs(slopes).max(axis=0)
            ends[1:, straight] = reach[straight]
            width = np.diff(ends, axis=0)[:, None]
            low, high = (np.clip(p - ends[:-1, None], 0, width) / size for p in (least, most))
            piece, period, device = np.nonzero(high > 0)
            cells.append(
                (period * len(size) + device, self._columns(low[high > 0], high[high > 0]))
            )
            costs.append(slopes[piece, device] * size[device])
        shape = self._limits[0].size, self._lp.getNumCol()
        charge, discharge = (sparse.csr_array((np.ones(len(at[0])), at), shape) for at in cells)
        return charge, discharge, np.concatenate(costs)

    def _add_energies(self, slope: Floats | None, handover: Handover | None) -> None:
        """(D4) and (D5) for the low level, and (F2) for the high one where the two differ."""
        devices = self._devices
        charging, discharging = devices.slopes
        two = np.zeros(len(devices), dtype=bool)
        if slope is not None:
            two = (charging != discharging).any(axis=0)
            low = np.full(self._shape, -np.inf)
            self._add_level(two, (slope, slope), (low, devices.energy_max.copy()), handover, 1)
        bounds = devices.energy_floor.copy(), np.where(two, np.inf, devices.energy_max)
        self._add_level(devices.is_store, (charging, discharging), bounds, handover, 0)

    def _add_level(
        self,
        stores: Bools,
        slopes: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
        handover: Handover | None,
        side: int,
    ) -> None:
        devices, size, count = self._devices, self._size, int(stores.sum())
        if not count:
            return
        kept = np.tile(devices.retention, (self._shape[0], 1))
        given = np.zeros(self._shape)  # the level before each period, where that is no variable
        given[0], carried = devices.energy_start, kept.copy()
        if handover is not None:
            at, level = handover.periods, (handover.low, handover.high)[side]
            given[at + 1], carried[at + 1] = level[at], 0
            for bound in bounds:
                bound[at] = np.where(np.isfinite(bound[at]), level[at], bound[at])
        first = self._lp.getNumCol()
        self._columns(*((bound / size)[:, stores].ravel() for bound in bounds))
        cells = np.flatnonzero(np.broadcast_to(stores, self._shape))
        gains = sparse.diags_array(slopes[0].ravel()) @ self._charge
        gains = (gains - sparse.diags_array(slopes[1].ravel()) @ self._discharge)[cells]
        gains.resize((len(cells), first))
        step = sparse.eye_array(len(cells), format="csr")
        step -= sparse.diags_array(carried[1:, stores].ravel(), offsets=-count, shape=step.shape)
        rest = ((kept * given - devices.hours * devices.outflow) / size)[:, stores].ravel()
        self._add_rows(sparse.hstack([-devices.hours * gains, step]), rest, rest)

    def _add_ramps(self, ramped: Bools) -> None:
        """(D3)"""
        devices, count = self._devices, len(ramped)
        cells = np.flatnonzero(np.tile(ramped, self._shape[0] - 1))
        low, high = (limit / self._size for limit in devices.ramp_span(np.zeros(count)))
        change = self._power[cells + count] - self._power[cells]
        self._add_rows(change, low[cells % count], high[cells % count])

    def _add_broken_rows(self, p: Floats, passed: Floats) -> bool:
        """Add the rows of the grid that these injections break most, and say if there were any."""
        if self._rows is None or not len(self._rows.matrix):
            return False
        matrix, low, high, tilt, worth = self._rows
        span, count = np.abs(matrix) @ self._size, len(self._size)
        values = np.array([p @ matrix.T] * 2)
        if tilt is not None and worth is not None:
            values -= tilt * (p * worth).sum(axis=1, keepdims=True)
        over = np.stack([low - values[0], values[1] - high], axis=1) / span - passed[:, None, None]
        over = np.where(self._present, 0, over).reshape(len(p), -1)
        worst = np.argsort(-over, axis=1)[:, :NEW_ROWS]
        period, rank = np.nonzero(np.take_along_axis(over, worst, 1) > BROKEN)
        if not len(period):
            return False
        side, row = np.divmod(worst[period, rank], len(matrix))
        self._present[period, side, row] = True
        terms, new = matrix[row], np.arange(len(row))
        if tilt is not None and worth is not None:
            terms = terms - tilt[side, period, row, None] * worth[period]
        scale = (2 * side - 1) / span[row]  # so that each row is an upper bound
        at = new.repeat(count), (period[:, None] * count + np.arange(count)).ravel()
        terms = (terms * self._size * scale[:, None]).ravel()
        rows = sparse.csr_array((terms, at), (len(row), p.size)) @ self._power
        rows.resize((len(row), self._lp.getNumCol()))
        for sign, columns in ((-1.0, self._passed), (1.0, self._clear)):
            rows += sparse.csr_array((np.full(len(row), sign), (new, columns[period])), rows.shape)
        bound = np.where(side, high[period, row], low[period, row]) * scale
        self._add_rows(rows, np.full(len(row), -np.inf), bound)
        return True

    def _columns(self, low: Floats, high: Floats) -> Ints:
        first = self._lp.getNumCol()
        self._lp.addVars(len(low), low, high)
        return first + np.arange(len(low))

    def _add_rows(self, matrix: sparse.sparray, low: Floats, high: Floats) -> None:
        bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        rows = sparse.csr_array(matrix)[bounded]
        rows.eliminate_zeros()
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._lp.addRows(
            len(bounded), low[bounded], high[bounded], rows.nnz, starts, columns, rows.data
        )
