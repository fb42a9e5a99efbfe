"""The bid's own LP while it grows: its duals say which vertex each period lacks."""

from dataclasses import dataclass
from threading import Lock

import clarabel
import highspy
import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid.lp import run, run_afresh
from vpp_pypsa.bid.offer import Links, Menu, Vertices
from vpp_pypsa.errors import SolverError
from vpp_pypsa.methods.search.period import Objective

FEASIBILITY = 1e-9  # tighter than the buyer's solver, so that what holds here holds there
ROUGH = 1e-5
DUAL_SIMPLEX = 1
PRIMAL_SIMPLEX = 4  # new prices and new columns both leave the last basis feasible


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution of the LP."""

    value: float
    weights: Floats  # (vertices,) in the order in which they were added
    objectives: list[Objective]  # (periods,) a vertex improves the LP if its value under
    thresholds: Floats  # (periods,) this objective is below the threshold
    ramp_excess: Floats  # (periods, ramps) MW by which the linking rows are missed
    energy_excess: Floats  # (periods, stores) MWh
    plan_weights: list[Floats]  # for each menu (plans,), in the order in which they were added


class Master:
    """Mixes vertices under the linking rows. Each row is in units of its device's size.

    Rows: one for each period's weights; then ramps up, ramps down, lowest energy and highest
    energy, each by period and device. With a pool: its power by period, and one row for
    each menu's weights. Columns: energy levels, a slack for each linking row,
    and then vertices and plans as they are added.
    """

    def __init__(self, links: Links, seeds: Vertices, menus: tuple[Menu, ...] = ()) -> None:
        self._periods = periods = len(links.energy_floor)
        self._ramp_size = _size(seeds.range_low, seeds.range_high)
        self._store_size = _size(seeds.gain_low, seeds.gain_high)
        counts = [len(self._ramp_size)] * 2 + [len(self._store_size)] * 2
        starts = periods * np.cumsum([1, *counts])
        self._up, self._down, self._low, self._high = (
            start + np.arange(periods * count).reshape(periods, count)
            for start, count in zip(starts, counts, strict=False)
        )
        self._pool_size = float(np.abs(seeds.fleet_mw).max(initial=0)) or 1.0
        self._pool = starts[-1] + np.arange(periods * bool(menus))
        self._menus = starts[-1] + len(self._pool) + np.arange(len(menus))
        self._rows = int(starts[-1]) + len(self._pool) + len(menus)
        self._lp = lp = highspy.Highs()
        self._lock = Lock()  # rough answers may be asked for from several threads
        lp.setOptionValue("output_flag", False)
        lp.setOptionValue("presolve", "off")
        lp.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
        lp.setOptionValue("primal_feasibility_tolerance", FEASIBILITY)
        lower, upper = np.full(self._rows, -np.inf), np.full(self._rows, np.inf)
        lower[:periods] = upper[:periods] = 1
        upper[self._up[1:]] = links.ramp_up / self._ramp_size
        upper[self._down[1:]] = links.ramp_down / self._ramp_size
        lower[self._low] = upper[self._high] = 0
        lower[self._pool] = upper[self._pool] = 0
        lower[self._menus] = upper[self._menus] = 1
        self._row_bounds = np.stack([lower, upper])
        self._blocks: list[sparse.csc_array] = []
        self._bounds: list[Floats] = []
        nothing = np.zeros(0, dtype=np.int32)
        lp.addRows(self._rows, lower, upper, 0, nothing, nothing, np.zeros(0))
        self._add_levels(self._low, links.energy_floor / self._store_size, np.inf, links.retention)
        self._add_levels(
            self._high, -np.inf, links.energy_ceiling / self._store_size, links.retention
        )
        linking = np.concatenate([np.arange(periods, starts[-1]), self._pool, self._pool])
        self._slacks = (lp.getNumCol() + np.arange(len(linking))).astype(np.int32)
        sign = np.where(np.isin(linking, self._low), 1.0, -1.0)
        sign[len(sign) - len(self._pool) :] = 1
        self._add_columns(len(linking), [(linking, np.arange(len(linking)), sign)], 0, np.inf)
        self._linking = linking
        self._vertex_columns = np.zeros(0, dtype=np.int64)
        self._plan_columns: list[tuple[int, Ints, Menu]] = []
        self.vertices = seeds.take(np.zeros(0, dtype=np.int64))
        self.add(seeds)
        self.add_plans(menus)

    def add_plans(self, menus: tuple[Menu, ...]) -> None:
        """Offer these plans too: one menu for each of those that the LP began with."""
        for stage, menu in enumerate(menus):
            column = np.arange(len(menu))[:, None]
            entries = [
                (self._pool[menu.start : menu.stop], column, -menu.p_mw / self._pool_size),
                (self._menus[stage : stage + 1], column, np.ones(1)),
            ]
            self._plan_columns.append(
                (stage, self._add_columns(len(menu), entries, 0, np.inf), menu)
            )

    def add(self, new: Vertices) -> None:
        """Offer these vertices too."""
        t, column = new.period, np.arange(len(new))[:, None]
        later = (t + 1) % self._periods  # the first period's ramp rows have no bounds
        low, high = new.range_low / self._ramp_size, new.range_high / self._ramp_size
        entries = [
            (t[:, None], column, np.ones((1, 1))),
            (self._up[t], column, high),
            (self._up[later], column, -low),
            (self._down[later], column, high),
            (self._down[t], column, -low),
            (self._low[t], column, new.gain_low / self._store_size),
            (self._high[t], column, new.gain_high / self._store_size),
        ]
        if len(self._pool):
            entries.append((self._pool[t, None], column, new.fleet_mw / self._pool_size))
        columns = self._add_columns(len(new), entries, 0, np.inf)
        self._vertex_columns = np.concatenate([self._vertex_columns, columns])
        self.vertices = Vertices.join([self.vertices, new])

    def least_excess(self) -> Answer:
        """Miss the linking rows by as little as possible."""
        costs = np.zeros(self._lp.getNumCol())
        costs[self._slacks] = 1
        x, dual = self._simplex(costs)
        return self._answer(float(costs @ x), x, dual, *np.zeros((2, self._periods)))

    def forbid_excess(self) -> None:
        """From now on the linking rows must hold."""
        zeros = np.zeros(len(self._slacks))
        self._lp.changeColsBounds(len(zeros), self._slacks, zeros, zeros)

    def cheapest(self, prices: Floats, worth: Floats | float = 1.0, rough: bool = False) -> Answer:
        """The least cost per hour + price × import, summed with each period's `worth`.

        A rough answer comes from an interior point. Its time grows only linearly with the horizon,
        and its duals are central, which asks for more useful vertices.
        """
        vertices = self.vertices
        worth = worth * np.ones(self._periods)
        bill = worth[vertices.period] * (
            vertices.cost_per_h + prices[vertices.period] * vertices.p_mw
        )
        base = np.full(self._periods, np.inf)
        np.minimum.at(base, vertices.period, bill)
        extra = bill - base[vertices.period]
        unit = float(extra.max()) or 1.0
        costs = np.zeros(self._lp.getNumCol())
        costs[self._vertex_columns] = extra / unit
        for _, columns, menu in self._plan_columns:
            costs[columns] = menu.cost_per_h @ worth[menu.start : menu.stop] / unit
        solution = self._interior(costs) if rough else None
        if solution is None:
            with self._lock:
                solution = self._simplex(costs)
        x, dual = solution
        dual = unit * dual
        dual[: self._periods] += base
        return self._answer(float(unit * costs @ x + base.sum()), x, dual, prices, worth)

    def _interior(self, costs: Floats) -> tuple[Floats, Floats] | None:
        columns = np.delete(np.arange(len(costs)), self._slacks)
        matrix = sparse.hstack(self._blocks, format="csc")[:, columns]
        both = sparse.vstack([matrix, sparse.eye_array(len(columns))], format="csr")
        lower, upper = np.hstack([self._row_bounds, np.hstack(self._bounds)[:, columns]])
        equal = np.flatnonzero(lower == upper)
        below = np.concatenate([equal, np.flatnonzero((upper < np.inf) & (lower < upper))])
        above = np.flatnonzero((lower > -np.inf) & (lower < upper))
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.iterative_refinement_enable = False
        settings.direct_solve_method, settings.max_threads = "qdldl", 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ROUGH
        inequalities = len(below) + len(above) - len(equal)
        result = clarabel.DefaultSolver(
            sparse.csc_matrix((len(columns), len(columns))),
            costs[columns],
            sparse.csc_matrix(sparse.vstack([both[below], -both[above]])),
            np.concatenate([upper[below], -lower[above]]),
            [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(inequalities)],
            settings,
        ).solve()
        if str(result.status) != "Solved":
            return None
        x, dual = np.zeros(len(costs)), np.zeros(len(lower))
        x[columns] = result.x
        pull, push = np.split(np.array(result.z), [len(below)])
        dual[below] -= pull
        dual[above] += push
        return x, dual[: self._rows]

    def _simplex(self, costs: Floats) -> tuple[Floats, Floats]:
        lp = self._lp
        lp.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
        run(lp)
        if not self._solved():
            lp.setOptionValue("simplex_strategy", DUAL_SIMPLEX)
            lp.setOptionValue("primal_feasibility_tolerance", 100 * FEASIBILITY)
            run_afresh(lp)
            lp.setOptionValue("simplex_strategy", PRIMAL_SIMPLEX)
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(
                f"HiGHS ended with '{lp.modelStatusToString(lp.getModelStatus())}' on the rows "
                "that link the periods. Look for a ramp, energy limit or cost of extreme size."
            )
        solution = lp.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)

    def _solved(self) -> bool:
        """From a stale basis HiGHS now and then calls a point optimal that misses a row."""
        if self._lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return False
        rows = sparse.hstack(self._blocks) @ np.array(self._lp.getSolution().col_value)
        return bool(np.abs(rows - np.clip(rows, *self._row_bounds)).max() <= 100 * FEASIBILITY)

    def _answer(
        self, value: float, x: Floats, dual: Floats, prices: Floats, worth: Floats
    ) -> Answer:
        up, down = (np.maximum(-dual[r], 0) / self._ramp_size for r in (self._up, self._down))
        range_low, range_high = -down - np.roll(up, -1, axis=0), up + np.roll(down, -1, axis=0)
        gain_low = np.minimum(-dual[self._low], 0) / self._store_size
        gain_high = np.maximum(-dual[self._high], 0) / self._store_size
        on_pool = -dual[self._pool] / self._pool_size if len(self._pool) else 0 * worth
        mixes: list[list[Floats]] = [[] for _ in self._menus]
        for stage, columns, _ in self._plan_columns:
            mixes[stage].append(x[columns])
        objectives = [
            Objective(float(share * price), 0.0, float(share), low, high, least, most, float(pool))
            for price, share, pool, low, high, least, most in zip(
                prices, worth, on_pool, range_low, range_high, gain_low, gain_high, strict=True
            )
        ]
        slack = np.bincount(self._linking, x[self._slacks], self._rows)
        return Answer(
            value,
            x[self._vertex_columns],
            objectives,
            dual[: self._periods],
            (slack[self._up] + slack[self._down]) * self._ramp_size,
            (slack[self._low] + slack[self._high]) * self._store_size,
            [np.concatenate(parts) for parts in mixes],
        )

    def _add_levels(
        self, rows: Ints, lower: Floats | float, upper: Floats | float, retention: Floats
    ) -> None:
        column = np.arange(rows.size).reshape(rows.shape)
        entries = [(rows, column, -np.ones(1)), (rows[1:], column[:-1], retention)]
        self._add_columns(rows.size, entries, np.ravel(lower), np.ravel(upper))

    def _add_columns(
        self,
        count: int,
        entries: list[tuple[Ints, Ints, Floats]],
        lower: Floats | float,
        upper: Floats | float,
    ) -> Ints:
        first = self._lp.getNumCol()
        flat = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), shape=(self._rows, count))
        matrix.eliminate_zeros()
        zeros = np.zeros(count)
        self._blocks.append(matrix)
        self._bounds.append(np.stack([zeros + lower, zeros + upper]))
        starts, rows = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._lp.addCols(count, zeros, *self._bounds[-1], matrix.nnz, starts, rows, matrix.data)
        return first + np.arange(count)


def _size(low: Floats, high: Floats) -> Floats:
    size = np.abs([low, high]).max(axis=(0, 1))
    return np.where(size > 1e-6, size, 1.0)
