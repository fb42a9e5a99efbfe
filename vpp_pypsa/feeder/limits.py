"""The grid's limits in each period."""

from dataclasses import dataclass, fields

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.devices import Periods
from vpp_pypsa.feeder.sweep import Flow


@dataclass(frozen=True, eq=False)
class Limits:
    """What `Feeder.limits` returns. For one period, the first axis is gone."""

    vm_min: Floats  # (periods, nodes) pu of the node's own bus
    vm_max: Floats
    loading: Floats  # (periods, terminals) the most that `Flow.loading` may be; 1 unless eased
    pcc_min: Floats  # (periods, 2) the external grid's own limits on P and Q; -inf for none
    pcc_max: Floats

    def __getitem__(self, period: Periods) -> "Limits":
        return Limits(*(getattr(self, each.name)[period] for each in fields(self)))

    def voltage_excess(self, flow: Flow) -> Floats:
        """The pu by which each node is beyond a limit; negative within them."""
        return np.maximum(self.vm_min - flow.vm_pu, flow.vm_pu - self.vm_max)

    def loading_excess(self, flow: Flow) -> Floats:
        """The share of its rating by which each terminal is beyond its limit."""
        return flow.loading - self.loading
