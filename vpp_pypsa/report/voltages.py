"""The voltages that some days reached, arranged along the feeder's tree."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.operation.operator import check_type
from vpp_pypsa.operation.replay import Replay, replay

ENDS = {"vm_min_pu": "min", "vm_max_pu": "max"}


@dataclass(frozen=True, eq=False)
class Envelope:
    """One row for each node that is a bus. Row 0 is the PCC."""

    labels: list[str]
    parent: Ints  # the row of the next bus towards the PCC; 0 at the PCC
    depth: Ints  # branches from the PCC
    low: Floats  # pu
    high: Floats
    vm_min: Floats  # the limits
    vm_max: Floats

    def segments(self, values: Floats) -> Floats:
        """The line (rows, 2, 2) from each bus's parent to the bus, over the depth."""
        points = np.column_stack([self.depth, values])
        return np.stack([points[self.parent], points], axis=1)


def as_given(feeder: Feeder) -> Replay:
    """The forecast day, with the devices as the net and its profiles set them."""
    return replay(feeder, set_points=pd.DataFrame(index=feeder.snapshots))


def envelope(feeder: Feeder, days: Any) -> Envelope:
    """The extremes of `days`, which is as in `plot_voltage`."""
    check_type("feeder", feeder, Feeder, "read_feeder")
    grid = feeder.grid
    by_bus = _by_bus(as_given(feeder) if days is None else days)
    if set(by_bus.index) != set(grid.node_of_bus):
        raise InputError(
            f"days has voltages for {by_bus.index.nunique()} buses, which are not the feeder's "
            f"{len(grid.node_of_bus)}. Give this feeder's replay, or study.voltages.loc[site]."
        )
    if by_bus.isna().all(axis=None):
        raise InputError("No power flow of these days converged, so there is no voltage to draw.")
    by_node = by_bus.groupby(by_bus.index.map(grid.node_of_bus)).agg(ENDS)
    nodes = by_node.index.to_numpy()
    is_bus = np.isin(np.arange(len(grid.tree)), nodes)
    above = np.maximum(grid.tree.parent[nodes], 0)
    while not is_bus[above].all():  # past the star point of a transformer
        above = np.where(is_bus[above], above, grid.tree.parent[above])
    return Envelope(
        labels=[named(feeder.net, grid.labels[node]) for node in nodes],
        parent=np.searchsorted(nodes, above),
        depth=grid.tree.along(is_bus.astype(np.int64))[nodes] - 1,
        low=by_node["vm_min_pu"].to_numpy(),
        high=by_node["vm_max_pu"].to_numpy(),
        vm_min=grid.vm_min[nodes],
        vm_max=grid.vm_max[nodes],
    )


def _by_bus(days: Any) -> pd.DataFrame:
    if isinstance(days, pd.DataFrame) and set(ENDS) <= set(days.columns):
        return days[list(ENDS)]
    replays = list(days) if isinstance(days, Iterable) else [days]
    if not replays or not all(isinstance(day, Replay) for day in replays):
        raise InputError(
            f"days is a {type(days).__name__} that holds no replay. Give a result of replay, a "
            "list of them, or study.voltages.loc[site]."
        )
    vm_pu = pd.concat([day.vm_pu for day in replays], ignore_index=True)
    return pd.DataFrame({column: vm_pu.agg(end) for column, end in ENDS.items()})
