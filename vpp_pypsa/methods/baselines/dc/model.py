"""One period of the DC power flow, which on a tree sums the demand below each branch."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.offer import Vertices
from vpp_pypsa.errors import InfeasibleError, SolverError, VppError
from vpp_pypsa.feeder.devices import ALL
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.branchflow import size_of
from vpp_pypsa.methods.baselines.costs import cost_rows
from vpp_pypsa.methods.fleets.pool import Room, effects
from vpp_pypsa.methods.fleets.proportional import Fleets
from vpp_pypsa.methods.search.curves import price_level
from vpp_pypsa.methods.search.linking import links_of, periods_in_words, ramped, stores
from vpp_pypsa.methods.search.period import Found, Objective
from vpp_pypsa.methods.solvers.compiled import RESIDUAL, Compiled


class Flows:
    """The MW through the PCC and the rated branches: `demand − supplies @ p`, within limits.

    `p` is by fleet, and `devices` holds each fleet as one device.
    """

    def __init__(self, feeder: Feeder, fleets: Fleets) -> None:
        tree = feeder.grid.tree
        self.feeder, self.size = feeder, size_of(feeder)
        self.fleets, self.devices = fleets, fleets.merged(feeder)
        self.links = links_of(replace(feeder, devices=self.devices))
        # The MWh gained for each MWh drawn, in lines that lie above the gain of every member.
        slopes, kept = fleets.slopes_above(feeder.devices), stores(self.devices)
        self.charging, self.discharging = (slope[:, kept] for slope in slopes)
        # At 1 pu a rated current carries this power.
        grid, limits, periods = feeder.grid_at(ALL), feeder.limits(), len(feeder.snapshots)
        share = np.abs(grid.ratings.series) * grid.voltage_base[..., grid.ratings.node]
        tightest = np.zeros((periods, len(tree)))
        np.maximum.at(tightest.T, grid.ratings.node, (share * np.ones((periods, 1))).T)
        self.node = np.concatenate([[0], np.flatnonzero(tightest.max(axis=0) * self.size > 1)])
        at = feeder.devices.node
        behind = (self.node[:, None] <= at) & (at < tree.end[self.node, None])
        self._supplies = fleets.reduce(np.add, behind * fleets.weight)
        self.demand = tree.below(feeder.demand.real + grid.shunt_mw)[:, self.node]
        rated = 1 / tightest[:, self.node[1:]]
        self.low = np.column_stack([limits.pcc_min[:, 0], -rated])
        self.high = np.column_stack([limits.pcc_max[:, 0], rated])

    def rows(self, period: int) -> tuple[Floats, Floats]:
        """The upper and then the lower limits, as `matrix @ p ≤ spare`."""
        demand, pool = self.demand[period], self.fleets.pool
        matrix = np.array([-self._supplies, self._supplies])
        spare = np.array([self.high[period] - demand, demand - self.low[period]])
        if pool is not None:
            line = np.array([pool.offset[period], pool.share[period]])
            fed = effects(self.feeder.grid, self.feeder.devices.node[pool.members], line)
            signed = (fed + pool.bounds[:, :, period])[..., self.node] * [[[-1]], [[1]]]
            spare, matrix[:, :, -1] = spare - signed[:, 0], signed[:, 1]
        return np.concatenate(matrix), spare.ravel()

    def room(self) -> Room:
        """The room for all devices' effects. Voltage has no limit here."""
        low, high = np.full((2, len(self.demand), 2 * len(self.feeder.grid.tree)), np.inf)
        low[:, self.node], high[:, self.node] = self.high - self.demand, self.demand - self.low
        return Room(-low, high)


class DcPeriod:
    """One period's LP. Its plan is the fleets' injections."""

    def __init__(self, flows: Flows, period: int, slopes: Floats, solver: str | None) -> None:
        feeder, devices, size = flows.feeder, flows.devices, flows.size
        self._flows, self._period, self._slopes, self._solver = flows, period, slopes, solver
        self._price = price_level(feeder, None)
        self._units, self._stores = ramped(devices), stores(devices)
        self._pooled = flows.fleets.pooled
        self._high = devices.p_max[period]
        self._low = np.minimum(devices.p_min[period], self._high)
        matrix, spare = flows.rows(period)  # only those that can bind are kept
        most = np.maximum(matrix * self._low, matrix * self._high).sum(axis=1)
        self._rows = np.flatnonzero(most > spare + RESIDUAL * size / 1000)
        self._matrix, self._spare = matrix[self._rows], spare[self._rows]
        if not len(devices):
            return
        self._p = p = cp.Variable(len(devices))
        cost, rows = cost_rows(devices, p[None, :], size, self._price)
        rows += [p >= self._low / size, p <= self._high / size]
        if len(self._rows):
            rows.append(self._matrix @ p <= self._spare / size)
        outputs = [p, cost]
        if len(kept := self._stores):
            gain = cp.Variable(len(kept))
            rates = (slope[period, kept] for slope in devices.slopes)
            rows += [gain <= -cp.multiply(rate, p[kept]) for rate in rates]
            outputs.append(gain)
        self._program = Compiled(cp.hstack(outputs), 0, rows, solver)

    def solve(self, objective: Objective) -> Found | None:
        """The best vertex, or None if no dispatch keeps the limits."""
        hours = self._flows.feeder.hours
        if not len(self._low):
            return None if len(self._rows) else self._vertex(np.zeros(0))
        on_p = np.full(len(self._low), -objective.p_mw)
        on_p[self._units] += objective.range_low + objective.range_high
        on_p[self._stores] -= objective.gain_high * self._slopes * hours
        on_p[self._pooled] += objective.pool_mw
        on_cost = objective.cost_per_h * self._price
        weights = np.concatenate([on_p, [on_cost], objective.gain_low * hours])
        weights /= np.abs(weights).max() or 1.0
        # A variable that bounds the cost or a gain from one side needs some weight to stay finite.
        weights[len(on_p)] += 1e-7
        weights[len(on_p) + 1 :] -= 1e-7
        if not self._program.solve(weights):
            return None
        p = tidy = np.clip(self._p.value * self._flows.size, self._low, self._high)
        # An interior-point solution stops just short of the devices' limits.
        for limit in (np.zeros(len(p)), self._low, self._high):
            tidy = np.where(np.abs(p - limit) < RESIDUAL * (self._high - self._low), limit, tidy)
        tidy = np.clip(tidy, self._low, self._high)
        return self._vertex(tidy if (self._matrix @ tidy <= self._spare).all() else p)

    def _vertex(self, p: Floats) -> Found:
        feeder, devices = self._flows.feeder, self._flows.devices
        vertex = Vertices(
            period=np.array([self._period]),
            p_mw=np.array([self._flows.demand[self._period, 0] - p.sum()]),
            q_mvar=np.zeros(1),
            cost_per_h=np.array([devices.cost(p).sum()]),
            range_low=p[None, self._units],
            range_high=p[None, self._units],
            gain_low=devices.gain(p, self._period)[None, self._stores] * feeder.hours,
            gain_high=-p[None, self._stores] * self._slopes * feeder.hours,
            fleet_mw=p[None, self._pooled],
        )
        return Found(vertex, p[None])

    def refusal(self) -> VppError:
        """The error that names the limit that no dispatch keeps."""
        flows, period = self._flows, self._period
        feeder, size = flows.feeder, flows.size
        when = periods_in_words(feeder, [period])
        p = np.zeros(0)
        if len(self._low) and len(self._rows):
            x, miss = cp.Variable(len(self._low)), cp.Variable(len(self._rows), nonneg=True)
            rows = [x >= self._low / size, x <= self._high / size]
            rows.append(self._matrix @ x <= self._spare / size + miss)
            if Compiled(miss, 0, rows, self._solver).solve(np.ones(miss.size)):
                p = x.value * size
        misses = self._matrix @ p - self._spare if len(p) == len(self._low) else np.zeros(0)
        if not (misses > 0).any():
            return SolverError(f"The solver failed on the DC model at {when}. Try another solver.")
        below, row = divmod(int(self._rows[misses.argmax()]), len(flows.node))
        limit = (flows.low if below else flows.high)[period, row]
        if row:
            label = feeder.grid.rating_label(flows.node[row])
            what, mend = f"the {abs(limit):.4g} MW rating of {label}", "Raise the rating"
        else:
            column = "min_p_mw" if below else "max_p_mw"
            what, mend = f"{column} = {limit:g} of ext_grid {feeder.ext_grid}", "Widen that limit"
        return InfeasibleError(
            f"No dispatch keeps {what} at {when}, even without losses: the best misses it by "
            f"{misses.max():.4g} MW. {mend}, or add a flexible device behind it."
        )
