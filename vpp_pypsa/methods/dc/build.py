"""A bid from the DC power flow, which on a tree is the sum of the demand below each branch."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Links, Private, Vertices
from vpp_pypsa.errors import InfeasibleError, SolverError, VppError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.branchflow import size_of
from vpp_pypsa.methods.compiled import RESIDUAL, Compiled, cost_rows
from vpp_pypsa.methods.curves import likely_shape, price_level
from vpp_pypsa.methods.linking import links_of, periods_in_words, ramped, stores
from vpp_pypsa.methods.master import Master
from vpp_pypsa.methods.merit import search_all
from vpp_pypsa.methods.outline import towards
from vpp_pypsa.methods.period import Found, Objective, Settings
from vpp_pypsa.methods.search import Effort

EFFORT = Effort(outline=4)  # the region is a segment
MERIT_VERTICES = 24  # for each period of a day; a short horizon gets more


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    """Offer all that the flow, device, ramp and energy limits allow on the forecast."""
    devices, links = feeder.devices, links_of(feeder)
    flows = Flows(feeder)
    slopes = _gain_slopes(feeder, settings.prices)
    periods = range(len(feeder.snapshots))
    models = [DcPeriod(flows, period, slopes[period], settings.solver) for period in periods]
    most = round(MERIT_VERTICES * max(24 / len(periods), 1) ** 0.5)
    for model in models:
        if model.solve(towards(np.zeros(2), links, 1.0)) is None:
            raise model.refusal()
    found = search_all(models, links, feeder, settings, EFFORT, most)
    if settings.prices is not None and len(stores(devices)):
        found = _exact_on_forecast(found, links, feeder, settings.prices.mean(axis=0), slopes)
    ramp_labels, store_labels = (
        tuple(devices.labels[each] for each in kind(devices)) for kind in (ramped, stores)
    )
    return Bid(
        snapshots=feeder.snapshots,
        hours=feeder.hours,
        method="dc",
        tolerance_mw=_band(feeder) if feeder.tolerance_mw is None else feeder.tolerance_mw,
        tolerance_mvar=feeder.tolerance_mvar or 0.0,
        offer=found.vertices,
        links=links,
        private=Private(feeder.digest, found.plans, ramp_labels, store_labels),
    )


class Flows:
    """The MW through the PCC and the rated branches: `demand − supplies @ p`, within limits."""

    def __init__(self, feeder: Feeder) -> None:
        grid, tree = feeder.grid, feeder.grid.tree
        self.feeder, self.size = feeder, size_of(feeder)
        # At 1 pu a rated current carries this power.
        share = np.abs(grid.ratings.series) * grid.voltage_base[grid.ratings.node]
        tightest = np.zeros(len(tree))
        np.maximum.at(tightest, grid.ratings.node, share)
        self.node = np.concatenate([[0], np.flatnonzero(tightest * self.size > 1)])
        at = feeder.devices.node
        self.supplies = ((self.node[:, None] <= at) & (at < tree.end[self.node, None])) * 1.0
        self.demand = tree.below(feeder.demand.real + grid.shunt_mw)[:, self.node]
        rated = np.tile(1 / tightest[self.node[1:]], (len(self.demand), 1))
        self.low = np.column_stack([feeder.pcc_min[:, 0], -rated])
        self.high = np.column_stack([feeder.pcc_max[:, 0], rated])


class DcPeriod:
    """One period's LP. Its plan is the devices' injections."""

    def __init__(self, flows: Flows, period: int, slopes: Floats, solver: str | None) -> None:
        feeder, size = flows.feeder, flows.size
        devices = feeder.devices
        self._flows, self._period, self._slopes, self._solver = flows, period, slopes, solver
        self._price = price_level(feeder, None)
        self._units, self._stores = ramped(devices), stores(devices)
        self._high = feeder.available()[period]
        self._low = np.minimum(devices.p_min[period], self._high)
        # The limits as rows `matrix @ p ≤ spare`, of which only those that can bind are kept.
        demand = flows.demand[period]
        matrix = np.vstack([-flows.supplies, flows.supplies])
        spare = np.concatenate([flows.high[period] - demand, demand - flows.low[period]])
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
            rates = devices.efficiency_store[kept], 1 / devices.efficiency_dispatch[kept]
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
        feeder = self._flows.feeder
        vertex = Vertices(
            period=np.array([self._period]),
            p_mw=np.array([self._flows.demand[self._period, 0] - p.sum()]),
            q_mvar=np.zeros(1),
            cost_per_h=np.array([feeder.devices.cost(p).sum()]),
            range_low=p[None, self._units],
            range_high=p[None, self._units],
            gain_low=feeder.devices.gain(p)[None, self._stores] * feeder.hours,
            gain_high=-p[None, self._stores] * self._slopes * feeder.hours,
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


def _gain_slopes(feeder: Feeder, prices: Floats | None) -> Floats:
    """For each period and store, the MWh gained for each MWh charged in the linear upper bound."""
    devices, kept = feeder.devices, stores(feeder.devices)
    dear = likely_shape(feeder, prices)[:, None]
    charging = np.where(dear < 0, devices.efficiency_store[kept], 1.0)
    return np.where(dear > 0, 1 / devices.efficiency_dispatch[kept], charging)


def _exact_on_forecast(
    found: Found, links: Links, feeder: Feeder, prices: Floats, slopes: Floats
) -> Found:
    """Give each store the slope of what it does at these prices, which keeps that schedule."""
    devices, kept, period = feeder.devices, stores(feeder.devices), found.vertices.period
    master = Master(links, found.vertices)
    master.forbid_excess()
    p, moves = found.plans[:, kept], np.zeros(slopes.shape)
    np.add.at(moves, period, master.cheapest(prices).weights[:, None] * p)
    slopes = np.where(moves < 0, devices.efficiency_store[kept], slopes)
    slopes = np.where(moves > 0, 1 / devices.efficiency_dispatch[kept], slopes)
    return Found(replace(found.vertices, gain_high=-p * slopes[period] * feeder.hours), found.plans)


def _band(feeder: Feeder) -> float:
    """How far the errors would move a lossless PCC if no device answered them."""
    widths = -np.sort(-np.array(feeder.sources.error_range), axis=-1)
    budget = np.inf if feeder.budget is None else feeder.budget
    return float((widths @ np.clip(budget - np.arange(widths.shape[-1]), 0, 1)).max())
