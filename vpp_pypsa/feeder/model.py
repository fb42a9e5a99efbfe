"""A feeder over its horizon, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.devices import ALL, Devices, Periods
from vpp_pypsa.feeder.digest import digest_of
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.feeder.limits import Limits
from vpp_pypsa.feeder.summary import device_table, notebook_view, one_line
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.feeder.taps import Taps, no_taps, regulated_flow, tapped

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class Sources:
    """Every load, sgen and storage that is not dispatched, and every curtailable plant.

    Their power can be observed, and may be uncertain. Values are as in pandapower's tables.
    """

    labels: tuple[str, ...]  # such as "load.3"
    node: Ints  # (sources,)
    factor: Floats  # (sources,) MW of demand for each MW in the table: ±scaling
    device: Ints  # (sources,) a curtailable plant's place in `Devices`, else -1
    p_mw: Floats  # (periods, sources) the forecast; for a curtailable plant, what is available
    q_mvar: Floats
    low_mw: Floats  # (periods, sources) at most `p_mw`
    high_mw: Floats  # (periods, sources) at least `p_mw`

    @property
    def q_per_p(self) -> Floats:
        """The Mvar that each MW of error brings (periods, sources); a plant's Q is dispatched."""
        follows = (self.p_mw != 0) & (self.device < 0)
        return np.divide(self.q_mvar, self.p_mw, out=np.zeros_like(self.p_mw), where=follows)

    @property
    def error_range(self) -> tuple[Floats, Floats]:
        """How far each source's demand may fall and rise (periods, sources), in MW, both ≥ 0."""
        ends = self.factor * (np.stack([self.low_mw, self.high_mw]) - self.p_mw)
        return -ends.min(axis=0), ends.max(axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A radial feeder with its forecasts, as `read_feeder` returns it."""

    net: pandapowerNet  # a private copy in which only this feeder is in service
    ext_grid: int
    snapshots: pd.Index
    hours: float  # the length of one period
    profiles: pd.DataFrame  # by snapshot; columns such as "load.3.p_mw", always by index
    grid: Grid
    vm_pcc: Floats  # (periods,) pu, on the forecast
    demand: Complexes  # (periods, nodes) forecast P + jQ of all but the devices
    devices: Devices
    sources: Sources
    pcc_min: Floats  # (periods, 2) the external grid's own limits on P and Q; see `limits`
    pcc_max: Floats
    budget: float | None  # in each period, Σ |error| / its width on that side ≤ budget
    tolerance_mw: float | None
    tolerance_mvar: float | None
    notes: tuple[str, ...]  # what was left out or assumed, in sentences
    vm_pcc_range: Floats | None = None  # (2, periods) pu; see `supply_range`
    taps: Taps = field(default_factory=no_taps)
    eased: Limits | None = None  # see `limits`

    def __repr__(self) -> str:
        sources = self.sources
        uncertain = ((sources.low_mw != sources.high_mw) & (sources.factor != 0)).any(axis=0)
        sizes = len(self.grid.node_of_bus), len(self.snapshots), len(self.devices)
        return one_line(*sizes, self.hours, int(uncertain.sum()))

    def _repr_html_(self) -> str:
        demand, supply = self.demand.real.sum(axis=1), self.supply_range
        facts = {
            "PCC": f"ext_grid {self.ext_grid}",
            "Snapshots": f"{self.snapshots[0]} to {self.snapshots[-1]}",
            "Supply voltage": (supply.min(), supply.max(), "pu"),
            "Net demand without the devices": (demand.min(), demand.max(), "MW"),
            "Tolerance on P": (self.tolerance_mw, "MW"),
            "Tolerance on Q": (self.tolerance_mvar, "Mvar"),
            "Budget": "" if self.budget is None else (self.budget, "sources at their extreme"),
            "Controlled taps": ", ".join(self.taps.labels),
        }
        plants = np.isin(np.arange(len(self.devices)), self.sources.device)
        table = device_table(self.net, self.devices, plants)
        return notebook_view(repr(self), facts, table, self.notes)

    @cached_property
    def digest(self) -> str:
        """A fingerprint of all that a bid depends on, to about eight digits of each number."""
        return digest_of(self)

    @property
    def supply_range(self) -> Floats:
        """The lowest and highest voltage at the PCC (2, periods), in pu."""
        return np.array([self.vm_pcc] * 2) if self.vm_pcc_range is None else self.vm_pcc_range

    @property
    def voltage_errors(self) -> tuple[str, ...]:
        """What a method drops by taking the supply voltage and the taps as in `grid_at`."""
        supply = () if self.vm_pcc_range is None else (f"ext_grid.{self.ext_grid}",)
        return (*supply, *self.taps.labels)

    def limits(self, period: Periods = ALL, *, eased: bool = True) -> Limits:
        """The limits that a bid keeps in these periods; with `eased=False`, the net's own."""
        return (self.eased if eased and self.eased is not None else self._stated)[period]

    @cached_property
    def _stated(self) -> Limits:
        grid, periods = self.grid, len(self.snapshots)
        rows = grid.vm_min, grid.vm_max, np.ones(len(grid.ratings.node))
        vm_min, vm_max, loading = (np.broadcast_to(row, (periods, len(row))) for row in rows)
        return Limits(vm_min, vm_max, loading, self.pcc_min, self.pcc_max)

    def grid_at(self, period: Periods) -> Grid:
        """A plain grid with the limits of `period`, and the taps at `taps.resting`.

        For several periods, the arrays that differ between them gain a first axis.
        """
        grid = tapped(self.grid, self.taps, self.taps.resting[period]) if self.taps else self.grid
        if self.eased is None:
            return grid
        limits, rated = self.eased[period], grid.ratings
        series, shunt = rated.series / limits.loading, rated.shunt / limits.loading
        ratings = replace(rated, series=series, shunt=shunt)
        return replace(grid, vm_min=limits.vm_min, vm_max=limits.vm_max, ratings=ratings)

    def available(self) -> Floats:
        """Each device's highest injection on the forecast (periods, devices)."""
        plants = np.flatnonzero(self.sources.device >= 0)
        forecast = -self.sources.factor[plants] * self.sources.p_mw[:, plants]
        highest = self.devices.p_max.copy()
        columns = self.sources.device[plants]
        highest[:, columns] = np.minimum(highest[:, columns], forecast)
        return highest

    def net_demand(self, injection: Complexes) -> Complexes:
        """The forecast's P + jQ at each node with the devices at `injection` (periods, devices)."""
        return self.demand - self.grid.tree.gather(self.devices.node, injection)

    def flow(self, injection: Complexes) -> Flow:
        """The forecast's power flows with the devices at `injection` (periods, devices).

        In each period the taps step from the net's table, as in `runpp(run_control=True)`.
        """
        demand = self.net_demand(injection)
        return regulated_flow(self.grid, self.taps, self.vm_pcc, demand, self.taps.start)

    def operated(
        self, period: int, vm_pcc: float, demand: Complexes, before: Flow | None = None
    ) -> Flow:
        """One period's flow at a net `demand` (..., nodes), with taps that the controllers leave.

        The taps start as planned, or as in the flow `before`, and move only if they must. A robust
        bid holds for the taps at which any chain of such flows comes to rest on its schedule.
        """
        taps, usable = self.taps, before is not None and before.converged.all()
        position, last = (taps.planned[period], taps.held[period]) if taps else (taps.start, None)
        voltage = None
        if before is not None and usable:
            position, voltage = before.tap_pos, before.voltage
        return regulated_flow(self.grid, taps, vm_pcc, demand, position, voltage, last=last)
