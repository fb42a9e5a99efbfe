"""Tap changers under voltage control, and the power flow in which they act.

Each changer is an ideal transformer in a branch of its own, which has no impedance. Its *gain* is
the voltage behind it over the voltage before it, and is 1 at the position in the net's table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats, Ints
from vpp_pypsa.feeder.grid import Grid
from vpp_pypsa.feeder.sweep import Flow, power_flow

# pandapower wants a voltage strictly inside the dead band, and solves to about 1e-8 pu.
INSIDE = 1e-6  # pu
ON_SET_POINT = 1e-11  # pu; a continuous changer this near moves the losses by no visible amount
MAX_MOVES = 200  # a discrete changer may cross its whole range, one step at a time


@dataclass(frozen=True, eq=False)
class Taps:
    """The controlled tap changers. Transformers in parallel move as one changer."""

    labels: tuple[str, ...]  # (transformers,) such as "trafo.114"
    changer: Ints  # (transformers,)
    node: Ints  # (changers,) the node behind the ideal transformer
    sensed: Ints  # (changers,) the regulated node: `node` or one below it
    level: Ints  # (changers,) how many other changers lie between it and the PCC
    band: Floats  # (2, changers) pu of the regulated bus, in which the controller does nothing
    aim: Floats  # (changers,) pu: the set-point, or the middle of the band
    discrete: Bools  # (changers,)
    ends: Floats  # (2, changers) the positions with the lowest and with the highest gain
    start: Floats  # (changers,) the position in the net's table
    neutral: Floats
    step: Complexes  # (changers,) a winding has |1 + step (position − neutral)| of its turns
    power: Ints  # (changers,) 1 if more turns raise the gain, else -1
    # The ratings on the far side of an ideal transformer from its magnetising branch.
    rating: Ints  # (some terminals,) places in `Grid.ratings`
    rating_changer: Ints
    rating_power: Ints  # the power of the gain that `Ratings.shunt` goes with
    # On the forecast and with the devices at rest:
    resting: Floats  # (periods, changers) where the controllers step to from `start`
    planned: Floats  # (periods, changers) nearest to `aim`
    held: Bools  # (periods, changers) whether a robust bid keeps it at `planned` on the forecast

    def __len__(self) -> int:
        return len(self.node)

    def gain(self, position: Floats) -> Floats:
        """(R4) The gain, whose square is ρ, at these positions (..., changers)."""
        return (self._turns(position) / self._turns(self.start)) ** self.power

    def position(self, gain: Floats) -> Floats:
        """The positions, whole or not and within the range, that come nearest to these gains."""
        turns = self._turns(self.start) * np.clip(gain, *self.gains) ** self.power
        along, size = self.step.real, np.abs(self.step) ** 2
        root = np.sign(along) * np.sqrt(along**2 + size * (turns**2 - 1))
        inside = self.neutral + (turns**2 - 1) / (along + root)
        return np.select([gain <= self.gains[0], gain >= self.gains[1]], [*self.ends], inside)

    def _turns(self, position: Floats) -> Floats:
        return np.abs(1 + self.step * (position - self.neutral))

    @cached_property
    def gains(self) -> Floats:
        """The lowest and the highest gain (2, changers)."""
        return self.gain(self.ends)

    @cached_property
    def keys(self) -> list[str]:
        """Such as "trafo.114.tap_pos", for the columns `positions[..., changer]`."""
        return [f"{label}.tap_pos" for label in self.labels]

    def left_alone(self, position: Floats) -> Floats:
        """The regulated voltages (2, ..., changers) at which `regulated_flow` moves no changer."""
        low = np.where(self.discrete, self.band[0] + INSIDE, self.aim - ON_SET_POINT)
        high = np.where(self.discrete, self.band[1] - INSIDE, self.aim + ON_SET_POINT)
        at_lowest, at_highest = position == self.ends[0], position == self.ends[1]
        return np.array([np.where(at_highest, 0.0, low), np.where(at_lowest, np.inf, high)])

    def holding(self, vm_pu: Floats) -> "Taps":
        """The same changers, made continuous and set to these voltages (..., changers)."""
        return replace(self, aim=vm_pu, discrete=np.zeros(len(self), dtype=bool))

    def between(self, ends: Floats) -> "Taps":
        """The same changers with other `ends` (2, ..., changers)."""
        return replace(self, ends=ends)


def no_taps() -> Taps:
    """For a feeder without controlled transformers."""
    none, pair, whole = np.zeros(0), np.zeros((2, 0)), np.zeros(0, dtype=np.int64)
    return Taps(
        labels=(),
        changer=whole,
        node=whole,
        sensed=whole,
        level=whole,
        band=pair,
        aim=none,
        discrete=none.astype(bool),
        ends=pair,
        start=none,
        neutral=none,
        step=none.astype(complex),
        power=whole,
        rating=whole,
        rating_changer=whole,
        rating_power=whole,
        resting=none,
        planned=none,
        held=none.astype(bool),
    )


def tapped(grid: Grid, taps: Taps, position: Floats) -> Grid:
    """The plain grid with its taps at these positions. Leading axes carry over to its arrays."""
    if not len(taps):
        return grid
    gain, ratings = taps.gain(position), grid.ratings
    total = np.exp(grid.tree.along(grid.tree.gather(taps.node, np.log(gain))))
    shunt = ratings.shunt * total[..., ratings.node]
    shunt[..., taps.rating] *= gain[..., taps.rating_changer] ** taps.rating_power
    return replace(
        grid,
        impedance=grid.impedance / total**2,
        admittance=grid.admittance * total**2,
        voltage_base=grid.voltage_base * total,
        ratings=replace(ratings, series=ratings.series / total[..., ratings.node], shunt=shunt),
    )


def regulated_flow(
    grid: Grid,
    taps: Taps,
    vm_pcc: Floats | float,
    demand: Complexes,
    position: Floats,
    voltage: Complexes | None = None,
    *,
    last: Bools | None = None,
) -> Flow:
    """The power flow once the taps have moved from `position` to where their controllers rest.

    A continuous changer goes to its set-point. A discrete one moves only if its voltage is outside
    the band. Without `last` it then steps as pandapower's controller does, and stops just inside.
    With `last` it goes to the middle, from the PCC outwards, and those in `last` wait for the rest.
    """
    position = np.broadcast_to(position, (*demand.shape[:-1], len(taps)))
    for _ in range(MAX_MOVES):
        flow = replace(
            power_flow(tapped(grid, taps, position), vm_pcc, demand, voltage), tap_pos=position
        )
        if not len(taps):
            break
        moved = _moved(taps, flow, last)
        if (moved == position).all():
            break
        position, voltage = moved, flow.voltage if flow.converged.all() else None
    return flow


def nearest_to_aim(taps: Taps, flow: Flow) -> Floats:
    """The positions that would put each regulated voltage nearest to its aim, the others fixed."""
    behind, sensed = (np.abs(flow.voltage[..., node]) for node in (taps.node, taps.sensed))
    aim = taps.aim / flow.grid.voltage_base[..., taps.sensed]
    with np.errstate(all="ignore"):
        # The squared voltage drop between the two nodes hardly depends on the tap.
        change = np.sqrt(np.maximum(1 + (aim**2 - sensed**2) / behind**2, 0))
        position = taps.position(taps.gain(flow.tap_pos) * change)
    position = np.where(taps.discrete, taps.start + np.rint(position - taps.start), position)
    return np.where(flow.converged[..., None], position, flow.tap_pos)


def _moved(taps: Taps, flow: Flow, last: Bools | None) -> Floats:
    """The positions after one round of control."""
    position, vm_pu = flow.tap_pos, flow.vm_pu[..., taps.sensed]
    low, high = taps.left_alone(position)
    wanted = ((vm_pu < low) | (vm_pu > high)) & flow.converged[..., None]
    best = nearest_to_aim(taps, flow)
    stepped = position + np.sign(taps.ends[1] - taps.ends[0]) * np.where(vm_pu < low, 1, -1)
    if last is None:
        turn, best = np.where(taps.discrete, 1, 0), np.where(taps.discrete, stepped, best)
    else:
        turn = np.where(taps.discrete, 1 + taps.level + len(taps) * last, 0)
        best = np.where(taps.discrete & (best == position), stepped, best)
    first = np.where(wanted, turn, np.inf).min(axis=-1, keepdims=True)
    return np.where(wanted & (turn == first), best, position)
