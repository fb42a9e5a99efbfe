"""All that stays fixed while a feeder's vertices are searched for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats, Ints
from vpp_pypsa.bid.offer import Links, Menu
from vpp_pypsa.feeder.devices import ALL, Devices, Periods
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.grouping import grid_room
from vpp_pypsa.methods.fleets.pool import Residual
from vpp_pypsa.methods.fleets.proportional import Fleets
from vpp_pypsa.methods.robust.check.conditions import Conditions
from vpp_pypsa.methods.robust.check.plan import Plan
from vpp_pypsa.methods.robust.check.swing import Errors
from vpp_pypsa.methods.search.linking import links_of, ramped, stores

# With no room to trim, the two loss bounds meet only at the tangent point. This much give, as a
# share of the feeder's size and at most in MW, keeps such a region from being empty.
SLACK_SHARE, SLACK_MW = 1e-6, 1e-5
ROUNDING = 1e-6  # by which a squared voltage in pu, or a squared share of a rating, may be over
POOL_NODES = 8  # more would slow each solve; a plan that fails the check adds those that matter
GRID_LIMITS = ("voltage_low", "voltage_high", "current")


@dataclass(frozen=True, eq=False)
class Problem:
    """A feeder with the choices that all vertices of a period must share to be mixed safely."""

    feeder: Feeder
    errors: Errors
    fleets: Fleets
    reference: Complexes  # (periods, fleets) the injections at which the losses' tangent touches
    charging: Floats  # (periods, fleets) from 0 to 1: which mode a store's high gain is exact in
    give: float = 0.0  # MW added to linking rows that hold only with equality; at most `slack`
    trim_for_supply: bool = True  # whether narrow Q limits of the external grid get a trim
    forecast_tolerance: float = 0.0  # (F7) MW by which P may miss its schedule on the forecast
    first_plan: bool = False  # whether a pool is held on its first plan, to look for one safe day

    @cached_property
    def devices(self) -> Devices:
        """The fleets, each as one device."""
        devices, pool = self.fleets.merged(self.feeder), self.fleets.pool
        if pool is not None and self.first_plan:
            devices.p_min[:, -1] = devices.p_max[:, -1] = pool.totals[0]
        return devices

    @cached_property
    def conditions(self) -> Conditions:
        """The feeder's supply, taps and limits."""
        return Conditions(self.feeder)

    @cached_property
    def menus(self) -> tuple[Menu, ...]:
        """What a bid shows of the pool's plans."""
        return () if self.fleets.pool is None else self.fleets.pool.menus(self.feeder.devices)

    def at(self, reference: Complexes) -> "Problem":
        """With the tangent at these injections."""
        return replace(self, reference=reference)

    def on_first_plan(self) -> "Problem":
        """With a pool held on its first plan, and the tangent there."""
        if self.fleets.pool is None:
            return self
        reference = self.reference.copy()
        reference.real[:, -1] = self.fleets.pool.totals[0]
        return replace(self, reference=reference, first_plan=True)

    @cached_property
    def links(self) -> Links:
        """The fleets' ramp and energy limits."""
        links = links_of(replace(self.feeder, devices=self.devices))
        # A store that starts full must end exactly full, which no solver's noise allows.
        full = links.energy_ceiling[-1] - links.energy_floor[-1] < self.slack
        energy = np.where(full, self.slack, self.give) * min(self.feeder.hours, 1)
        ramps = links.ramp_up + self.give, links.ramp_down + self.give
        return Links(
            *ramps, links.energy_floor - energy, links.energy_ceiling + energy, links.retention
        )

    @cached_property
    def moves(self) -> Bools:
        """Whether each fleet has any room in P, and in Q (2, periods, fleets)."""
        devices = self.devices
        return (
            np.array([devices.p_max - devices.p_min, devices.q_max - devices.q_min])
            > 1e-9 * self.reach
        )

    @cached_property
    def flexible(self) -> Bools:
        """Whether there is anything to decide in each period."""
        return np.asarray(self.moves.any(axis=(0, 2)))

    @cached_property
    def trims_q(self) -> Bools:
        """Whether Q must land in a window in each period: a tolerance, or narrow supply limits."""
        feeder = self.feeder
        narrow = feeder.pcc_max[:, 1] - feeder.pcc_min[:, 1] < self.flow_size[0]
        return (narrow & self.trim_for_supply) | (feeder.tolerance_mvar is not None)

    @cached_property
    def linked(self) -> tuple[Ints, Ints]:
        """The fleets behind the bid's ranges, and behind its gains."""
        return ramped(self.devices), stores(self.devices)

    @cached_property
    def pooled(self) -> Ints:
        """The pool's place among the fleets, or nothing."""
        return self.fleets.pooled

    @cached_property
    def kept_nodes(self) -> Ints:
        """The nodes that a small model needs: the devices', and where a pool loses most."""
        grid, node, pool = self.feeder.grid, self.feeder.devices.node, self.fleets.pool
        if pool is None:
            return node
        fed = grid.tree.below(grid.tree.gather(node[pool.members], np.abs(pool.share).mean(axis=0)))
        lossiest = np.argsort(-np.abs(grid.impedance) * fed**2, kind="stable")[:POOL_NODES]
        return np.append(np.delete(node, pool.members), lossiest)

    @cached_property
    def rigid(self) -> Bools:
        """The fleets that have no energy to spare for a trim or an error."""
        members = self.feeder.devices
        rigid = np.array(self.fleets.reduce(np.maximum, members.has_duty & members.is_pinned))
        rigid[self.pooled] = True
        return rigid

    @cached_property
    def answers_q(self) -> Bools:
        """The fleets that may take a share of the errors in Q. A pool's shares vary by period."""
        return ~np.isin(np.arange(len(self.fleets)), self.pooled)

    @cached_property
    def shortfall(self) -> Floats:
        """The most that each plant can lack (periods, fleets). A plant is a fleet of one."""
        return self.fleets.reduce(np.maximum, self.errors.shortfall)

    @cached_property
    def gain_slope(self) -> Floats:
        """(R23) MWh for each MWh drawn (periods, fleets): a line above every member's gain."""
        charging, discharging = self.fleets.slopes_above(self.feeder.devices)
        return self.charging * charging + (1 - self.charging) * discharging

    @cached_property
    def tangent(self) -> Complexes:
        """(P + jQ) / v on each branch (periods, nodes). Any value is safe; a near one is tight."""
        return self.conditions.tangent(self.feeder.demand - self.supply(ALL, self.reference))

    @cached_property
    def reach(self) -> Floats:
        """The size of what each fleet can do (fleets,), in MVA, as far as the grid lets it."""
        devices = self.devices
        devices = self.fleets.merged(self.feeder) if self.first_plan else devices
        limits = np.abs([devices.p_min, devices.p_max, devices.q_min, devices.q_max])
        room = self.fleets.reduce(np.minimum, grid_room(self.feeder, 0.5) / self.fleets.weight)
        return np.maximum(np.minimum(limits.max(axis=(0, 1)), room), 1e-9)

    @cached_property
    def flow_size(self) -> Floats:
        """A rough upper bound on each branch's flow (nodes,), in MVA."""
        grid, errors = self.feeder.grid, self.errors
        passive = np.abs(self.feeder.demand).max(axis=0) + np.abs(grid.admittance)
        size = grid.tree.below(passive + self.at_nodes(self.reach))
        size += (errors.p.up + errors.p.down + errors.q.up + errors.q.down).max(axis=0)
        return np.maximum(size, 1e-6 * size[0] + 1e-9)

    @property
    def slack(self) -> float:
        """In MW and Mvar, by how much the rows at the PCC may be missed."""
        return min(SLACK_SHARE * float(self.flow_size[0]), SLACK_MW)

    def allowance(self, name: str) -> float:
        """The rounding that a certified plan may pass the limits of this name by."""
        return ROUNDING if name in GRID_LIMITS else 2 * self.slack

    def at_nodes(self, values: Any) -> Any:
        """Values (..., fleets) added up at their devices' nodes."""
        return self.feeder.grid.tree.gather(self.feeder.devices.node, self.fleets.spread(values))

    def supply(self, period: Periods, injection: Complexes) -> Complexes:
        """The fleets' injections (..., fleets) at the nodes. A pool's members are on their line."""
        each = self.fleets.injections(period, injection)
        return self.feeder.grid.tree.gather(self.feeder.devices.node, each)

    def residual(self, period: Ints, plan: Plan[Floats]) -> Residual | None:
        """(F5) How far a pool's members can move the branches beside their line (plans, nodes)."""
        if self.fleets.pool is None:
            return None
        lines = zip(*self.fleets.pool.residual_lines(self.feeder.grid, period), strict=True)
        return Residual(*(at_zero + per_mw * plan.p_low[:, -1:] for at_zero, per_mw in lines))

    def ranges(self, period: Any, plan: Plan[Any]) -> tuple[Any, Any, Any, Any]:
        """(R6) The lowest and highest P, then Q, that the plan can ask of each fleet."""
        errors = self.errors
        p_up, p_down, q_up, q_down, short = (
            np.broadcast_to(total[period, :1], self.shortfall[period].shape)
            for total in (
                errors.p.up,
                errors.p.down,
                errors.q.up,
                errors.q.down,
                errors.short_below,
            )
        )
        return (
            plan.p_low - plan.fall * p_down - plan.follow * self.shortfall[period],
            plan.p_high + plan.rise * p_up + plan.cover * short,
            plan.q_low - plan.q_fall * q_down,
            plan.q_high + plan.q_rise * q_up,
        )

    def overruns(self, period: Any, plan: Plan[Any]) -> list[Any]:
        """By how much each end of `ranges` passes its limit. A plant holds back its shortfall."""
        p_low, p_high, q_low, q_high = self.ranges(period, plan)
        held_back = (1.0 - plan.follow) * self.shortfall[period]
        return self.devices.overruns(period, (p_low, p_high + held_back), (q_low, q_high))
