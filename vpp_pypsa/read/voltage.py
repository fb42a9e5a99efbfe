"""The supply voltage's range, and what the tap changers are planned to do over the horizon."""

from dataclasses import replace
from typing import Any

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.feeder.taps import nearest_to_aim, regulated_flow
from vpp_pypsa.read.net.tables import Forecast
from vpp_pypsa.read.words import shown

HIGHEST_VM_PU = 2.0  # a voltage above this was given in kV or in per cent
SAME_PU = 1e-9  # an end of the range may miss the forecast by this rounding
# One step moves the voltage a little more than its ratio says, as losses and shunts follow it.
STEP_MARGIN = 1.03
# The shares of the devices' ranges to try, until the grid can carry one.
SHARES = (*0.5 ** np.arange(12), 0.0)
# The share of a unit's range, and of a store's capacity over the horizon, that is worth giving up
# so that a tap may move on the forecast.
SPARE_RANGE, SPARE_ENERGY = 0.05, 0.1
SPARE_MISS = 0.005  # of the range of a car or a heat pump, which may miss the schedule instead


def supply_range(given: Any, vm_pcc: Floats, forecast: Forecast, pcc: str) -> Floats | None:
    """`pcc_voltage` as (2, periods); None if it leaves the voltage at its forecast."""
    if given is None:
        return None
    if getattr(given, "ndim", 0) == 2 and hasattr(given, "columns"):
        given = [column for _, column in given.items()]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            f"pcc_voltage is {shown(given)}. Give (low, high) in pu, such as (1.01, 1.03), where "
            "each end is a number or a series."
        )
    low, high = (
        by_snapshot(end, forecast.snapshots, f"The {name} end of pcc_voltage")
        for name, end in zip(("low", "high"), given, strict=True)
    )
    around = (low <= vm_pcc + SAME_PU) & (vm_pcc - SAME_PU <= high)
    in_pu = (low > 0) & (low <= high) & (high < HIGHEST_VM_PU)
    for ok in (in_pu, around):
        if not ok.all():
            t = int(ok.argmin())
            mend = (
                f"Give (low, high) in pu, with 0 < low ≤ high < {HIGHEST_VM_PU:g}"
                if ok is in_pu
                else f"That leaves out its forecast, {pcc}.vm_pu of {vm_pcc[t]:.6g}. Widen the "
                "range, or set vm_pu to the voltage that you expect"
            )
            raise InputError(
                f"pcc_voltage is {low[t]:.6g} to {high[t]:.6g}{forecast.when(ok)}. {mend}."
            )
    ends = np.array([np.minimum(low, vm_pcc), np.maximum(high, vm_pcc)])
    return ends if (np.abs(ends - vm_pcc) > SAME_PU).any() else None


def plan_taps(feeder: Feeder) -> Feeder:
    """The feeder with its taps' plans. A band that a step can skip is refused."""
    taps, grid = feeder.taps, feeder.grid
    if not len(taps):
        return feeder
    _check_steps(feeder)
    demand = feeder.net_demand(at_rest(feeder))
    flow = regulated_flow(grid, taps.holding(taps.aim), feeder.vm_pcc, demand, taps.start)
    for level in range(taps.level.max() + 1):
        # Each level is rounded once those above it stand on whole steps.
        position = np.where(taps.level >= level, nearest_to_aim(taps, flow), flow.tap_pos)
        flow = regulated_flow(grid, taps, feeder.vm_pcc, demand, position, last=taps.level < 0)
    resting, held = feeder.flow(at_rest(feeder)).tap_pos, _held(feeder, flow)
    return replace(feeder, taps=replace(taps, resting=resting, planned=flow.tap_pos, held=held))


def _held(feeder: Feeder, rest: Flow) -> Bools:
    """Which changers to keep at their planned positions on the forecast.

    A changer that may move leaves the losses open by the width of its band, and the devices must
    keep room to make up for that. So it is held if it need not move, or if they lack that room.
    """
    taps, grid, devices = feeder.taps, feeder.grid, feeder.devices
    stays = np.ones(rest.tap_pos.shape, dtype=bool)
    for side in (0, 1):
        stays &= _at_extreme(feeder, side, feeder.vm_pcc, 0j, rest.tap_pos).tap_pos == rest.tap_pos
    losses = rest.grid.impedance.real * np.abs(rest.current) ** 2
    losses += np.abs(rest.grid.admittance.real * rest.voltage**2)
    width = ((taps.band[1] / taps.band[0]) ** 2 - 1) * taps.discrete
    gap = (grid.tree.below(losses)[:, taps.node] * width).sum(axis=1)
    room = SPARE_RANGE * (feeder.available() - devices.p_min)
    energy = (devices.energy_max - devices.energy_min) / (feeder.hours * len(room))
    stores = np.minimum(room, SPARE_ENERGY * energy * ~devices.is_pinned)
    stores = np.where(devices.has_duty, room * SPARE_MISS / SPARE_RANGE, stores)
    room = np.where(devices.is_store, stores, room).sum(axis=1)
    at_end = (rest.tap_pos == taps.ends[:, None]).any(axis=0)
    held = (stays | ~(gap < room)[:, None]) & (taps.discrete | at_end)
    # Below a discrete changer that may move, the voltage is too open for any one position.
    moving = grid.tree.along(grid.tree.gather(taps.node, ~held * taps.discrete * 1.0))
    return held & (moving[:, taps.node] < 0.5)


def _at_extreme(
    feeder: Feeder, side: int, vm_pcc: Floats, error: Complexes | complex, start: Floats
) -> Flow:
    """The flow with the devices as near to their lowest (0) or highest (1) as the grid allows."""
    devices, rest = feeder.devices, at_rest(feeder)
    ends = devices.p_min + 1j * devices.q_min, feeder.available() + 1j * devices.q_max
    place = np.zeros(len(rest), dtype=np.int64)
    for _ in SHARES:
        injection = rest + np.array(SHARES)[place, None] * (ends[side] - rest)
        demand = feeder.net_demand(injection) + error
        flow = regulated_flow(feeder.grid, feeder.taps, vm_pcc, demand, start)
        # With twice the rating at one share, the next still covers all that the rating allows.
        carried = flow.converged & (flow.loading.max(axis=1, initial=0) < 2)
        if carried.all():
            break
        place += ~carried
    return flow


def _check_steps(feeder: Feeder) -> None:
    """Refuse a dead band that one step can jump over, as the controller may then never rest."""
    taps, sources, tree = feeder.taps, feeder.sources, feeder.grid.tree
    if not taps.discrete.any():
        return
    smooth, jump = replace(feeder, taps=taps.holding(taps.aim)), np.zeros(len(taps))
    down, up = sources.error_range
    for side, width in enumerate((up, -down)):
        error = tree.gather(sources.node, width * (1 + 1j * sources.q_per_p))
        flow = _at_extreme(smooth, side, feeder.supply_range[side], error, taps.start)
        middle = np.clip(flow.tap_pos, taps.ends.min(axis=0) + 0.5, taps.ends.max(axis=0) - 0.5)
        change = np.abs(np.log(taps.gain(middle + 0.5) / taps.gain(middle - 0.5)))
        with np.errstate(all="ignore"):
            change *= np.abs(flow.voltage[:, taps.node] / flow.voltage[:, taps.sensed]) ** 2
        jump = np.maximum(jump, change.max(axis=0, where=flow.converged[:, None], initial=0))
    jump *= taps.aim
    width = taps.band[1] - taps.band[0]
    for changer in np.flatnonzero(taps.discrete & (STEP_MARGIN * jump >= width)):
        label = named(feeder.net, taps.labels[int(np.argmax(taps.changer == changer))])
        needed = np.ceil(STEP_MARGIN**2 * jump[changer] * 1e4) / 1e4
        raise InputError(
            f"The tap controller of {label} has a dead band of {width[changer]:.4g} pu, but one "
            f"step can move the voltage by about {jump[changer]:.4g} pu, so it may step back and "
            f"forth for ever. Set vm_lower_pu and vm_upper_pu at least {needed:.4g} pu apart."
        )
