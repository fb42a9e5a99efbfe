"""The AC power flow of a radial grid, by backward and forward sweeps: (R1) to (R3)."""

from dataclasses import dataclass, field

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.feeder.grid import Grid

VOLTAGE_TOLERANCE = 1e-12  # pu; far below pandapower's own accuracy
MAX_SWEEPS = 200  # only a grid next to voltage collapse needs more than 30


@dataclass(frozen=True, eq=False)
class Flow:
    """Solved power flows. Leading axes are those of the demand."""

    grid: Grid
    voltage: Complexes  # (..., nodes)
    current: Complexes  # (..., nodes) arriving at each node; at node 0, from the external grid
    converged: Bools  # (...)
    tap_pos: Floats = field(default_factory=lambda: np.zeros(0))  # (..., changers) as in `grid`

    @property
    def power(self) -> Complexes:
        """P + jQ arriving at each node."""
        return self.voltage * self.current.conj()

    @property
    def pcc(self) -> Complexes:
        """P + jQ imported."""
        return self.voltage[..., 0] * self.current[..., 0].conj()

    @property
    def vm_pu(self) -> Floats:
        """Each node's voltage in pu of its own bus."""
        return np.abs(self.voltage) * self.grid.voltage_base

    @property
    def loading(self) -> Floats:
        """The current at each of `grid.ratings` as a share of its limit."""
        ratings = self.grid.ratings
        return np.abs(
            ratings.series * self.current[..., ratings.node]
            + ratings.shunt * self.voltage[..., ratings.node]
        )


def power_flow(
    grid: Grid, vm_pcc: Floats | float, demand: Complexes, start: Complexes | None = None
) -> Flow:
    """Solve for the net `demand` P + jQ (..., nodes), from the voltages `start` if given."""
    source = np.asarray(vm_pcc, dtype=complex)[..., None]
    voltage = np.broadcast_to(source, demand.shape) if start is None else start
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            current = grid.tree.below((demand / voltage).conj() + grid.admittance * voltage)
            before, voltage = voltage, source - grid.tree.along(grid.impedance * current)
            change = np.abs(voltage - before).max(axis=-1)
            if not (change > VOLTAGE_TOLERANCE).any():
                break
    return Flow(grid, voltage, current, change <= VOLTAGE_TOLERANCE)
