"""A feeder over its horizon, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.digest import digest
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.feeder.summary import notebook_view, one_line
from vpp_pypsa.feeder.sweep import Flow, power_flow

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
    vm_pcc: Floats  # (periods,) pu
    demand: Complexes  # (periods, nodes) forecast P + jQ of all but the devices
    devices: Devices
    sources: Sources
    pcc_min: Floats  # (periods, 2) the external grid's own limits on P and Q; -inf for none
    pcc_max: Floats
    budget: float | None  # in each period, Σ |error| / its width on that side ≤ budget
    tolerance_mw: float | None
    tolerance_mvar: float | None
    notes: tuple[str, ...]  # what was left out or assumed, in sentences

    def __repr__(self) -> str:
        return one_line(self)

    def _repr_html_(self) -> str:
        return notebook_view(self)

    @cached_property
    def digest(self) -> str:
        """A fingerprint of all that a bid depends on, to about eight digits of each number."""
        described = ("net", "profiles", "notes")  # whatever counts in these is in the arrays too
        return digest(*(getattr(self, f.name) for f in fields(self) if f.name not in described))

    def available(self) -> Floats:
        """Each device's highest injection on the forecast (periods, devices)."""
        plants = np.flatnonzero(self.sources.device >= 0)
        forecast = -self.sources.factor[plants] * self.sources.p_mw[:, plants]
        highest = self.devices.p_max.copy()
        columns = self.sources.device[plants]
        highest[:, columns] = np.minimum(highest[:, columns], forecast)
        return highest

    def flow(self, injection: Complexes) -> Flow:
        """The forecast's power flows with the devices at `injection` (periods, devices)."""
        supply = self.grid.tree.gather(self.devices.node, injection)
        return power_flow(self.grid, self.vm_pcc, self.demand - supply)
