"""The branch flow equations and limits of a feeder, for the `scenario` method.

A *state* is one vector [P, Q, v, l] with a block of `nodes` entries for each quantity. P and Q
arrive at the node, v = |V|² and l = |I|². A *dispatch* is the devices' injections [p, q].
Powers are shares of `BranchFlow.size`, so that one accuracy suits LV and MV grids alike.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import power_flow

# Times the most current that the whole feeder can draw in AC. Only false losses could reach a
# higher rating, so this takes its place, and keeps a rating of 99999 kA out of the solver.
HEADROOM = 3.0
SLOPE_STEP = 1e-5  # far above the sweep's accuracy, and far below any curvature


def reach(feeder: Feeder) -> Floats:
    """The most MVA that each node can draw or inject, over all periods and errors."""
    devices, sources, tree = feeder.devices, feeder.sources, feeder.grid.tree
    flexible = np.hypot(
        np.maximum(-devices.p_min, devices.p_max), np.maximum(-devices.q_min, devices.q_max)
    )
    errors = np.maximum(*sources.error_range) * np.hypot(1, sources.q_per_p) * (sources.device < 0)
    power = tree.gather(devices.node, flexible) + tree.gather(sources.node, errors)
    return (power + np.abs(feeder.demand)).max(axis=0) + np.abs(feeder.grid.admittance)


def size_of(feeder: Feeder) -> float:
    """The MVA that serve as the unit of power."""
    return float(reach(feeder).sum()) or 1.0


class BranchFlow:
    """One feeder's equations. Leading axes of any argument are solved side by side."""

    def __init__(self, feeder: Feeder, period: int | None = None) -> None:
        """With a `period`, the taps and the eased limits are that period's."""
        self.feeder = feeder
        self.grid = feeder.grid if period is None else feeder.grid_at(period)
        self.tree = self.grid.tree
        self.nodes = len(self.tree)
        self.size = size_of(feeder)
        self.impedance = self.grid.impedance * self.size
        self.admittance = self.grid.admittance / self.size
        self.pcc = np.array([0, self.nodes])  # where a state holds the import P and Q
        low, high = (limit[1:] for limit in self.grid.squared_voltage_limits)
        self.highest_l = HEADROOM**2 * float(max(1 / low.min(initial=1.0), high.max(initial=1.0)))
        self._terminals, self.limits, self.bounds = self._limit_rows()

    def _limit_rows(self) -> tuple[Ints, sparse.csr_array, Floats]:
        """`limits @ state ≤ bounds`: upper voltages, lower voltages, then the rated terminals.

        A terminal's squared loading |a I + b V|² is |a|² l + |b|² v + 2 Re(conj(a) b (P + jQ)),
        which is linear in the state.
        """
        grid, nodes = self.grid, self.nodes
        ratings = grid.ratings
        series, shunt = ratings.series * self.size, ratings.shunt
        cross = 2 * series.conj() * shunt
        terms = np.column_stack([cross.real, -cross.imag, np.abs(shunt) ** 2, np.abs(series) ** 2])
        _, distinct = np.unique(np.column_stack([ratings.node, terms]), axis=0, return_index=True)
        can_bind = grid.terminal_current_limit / self.size < np.sqrt(self.highest_l)
        kept = np.sort(distinct[can_bind[distinct]])
        columns = ratings.node[kept, None] + nodes * np.arange(4)
        loading = sparse.csr_array(
            (terms[kept].ravel(), (np.repeat(np.arange(len(kept)), 4), columns.ravel())),
            shape=(len(kept), 4 * nodes),
        )
        loading.eliminate_zeros()
        inner = np.arange(1, nodes)
        voltage = sparse.csr_array(
            (grid.voltage_base[1:] ** 2, (inner - 1, 2 * nodes + inner)),
            shape=(nodes - 1, 4 * nodes),
        )
        bounds = [grid.vm_max[1:] ** 2, -(grid.vm_min[1:] ** 2), np.ones(len(kept))]
        return kept, sparse.vstack([voltage, -voltage, loading], "csr"), np.concatenate(bounds)

    @cached_property
    def unrated(self) -> Ints:
        """The branches whose current no rating bounds."""
        return np.setdiff1d(np.arange(1, self.nodes), self.grid.ratings.node[self._terminals])

    def describe(self, row: int, beyond: float) -> str:
        """In words, what it means that a row of `limits` is `beyond` its bound."""
        grid, inner = self.grid, self.nodes - 1
        limit, value = np.sqrt(np.abs(self.bounds[row] + np.array([0, beyond])))
        if row >= 2 * inner:
            label = grid.ratings.labels[self._terminals[row - 2 * inner]]
            return f"{label} is loaded to {100 * value:.4g} % of its limit"
        return (
            f"{grid.labels[row % inner + 1]} is at {value:.4f} pu, {abs(value - limit):.2g} pu "
            f"{'above' if row < inner else 'below'} its limit of {limit:g}"
        )

    def net_demand(self, demand: Complexes, dispatch: Floats) -> Complexes:
        """Each node's `demand`, in MW and Mvar, less the dispatch."""
        p, q = np.split(dispatch, 2, axis=-1)
        return demand / self.size - self.tree.gather(self.feeder.devices.node, p + 1j * q)

    def sweep(
        self,
        period: int,
        demand: Complexes,
        excess: Floats | float = 0.0,
        start: Floats | None = None,
    ) -> Floats:
        """The state at a net demand, with this `excess` in each l; NaN if there is none.

        An excess is the same as a load of half its losses at each end of the branch.
        """
        half = self.impedance * excess / 2
        drawn = demand + half + self.tree.gather(self.tree.parent[1:], half[..., 1:])
        near = None if start is None else np.sqrt(np.split(start, 4, axis=-1)[2] + 0j)
        flow = power_flow(self.grid, self.feeder.vm_pcc[period], drawn * self.size, near)
        with np.errstate(all="ignore"):
            power = flow.power / self.size - half
            current = np.abs(flow.current / self.size) ** 2 + excess
            state = np.concatenate([power.real, power.imag, np.abs(flow.voltage) ** 2, current], -1)
        state[~flow.converged] = np.nan
        return state

    def slopes(
        self,
        period: int,
        demand: Complexes,
        state: Floats,
        demand_moves: Complexes,
        excess_moves: Floats | float = 0.0,
    ) -> Floats:
        """How one solved `state` follows each move (moves, nodes) of its demand and excess."""
        moved = self.sweep(
            period,
            demand + SLOPE_STEP * demand_moves,
            self.excess(state) + SLOPE_STEP * excess_moves,
        )
        return (moved - state) / SLOPE_STEP

    def gap(self, state: Floats) -> Floats:
        """l - (P² + Q²) / v on each branch: zero in an AC power flow."""
        p, q, voltage, current = np.split(state, 4, axis=-1)
        return current - (p**2 + q**2) / voltage

    def excess(self, state: Floats) -> Floats:
        """The `excess` with which `sweep` gives this state. It is the `gap` to first order."""
        p, q, voltage, _ = np.split(state, 4, axis=-1)
        z, gap = self.impedance, self.gap(state)
        # The root of l = |P + jQ + z excess / 2|² / v + excess.
        slope = 1 + (z.real * p + z.imag * q) / voltage
        return 2 * gap / (slope + np.sqrt(slope**2 + np.abs(z) ** 2 * gap / voltage))

    def beyond(self, state: Floats) -> Floats:
        """How far each row of `limits` is past its bound; negative where it holds."""
        return (self.limits @ state.T).T - self.bounds
