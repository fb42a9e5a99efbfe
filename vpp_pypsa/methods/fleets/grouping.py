"""Which devices form a fleet.

Each ramp and each store adds a dimension that a period's few vertices have to span. So like
devices earn more as one fleet than apart, and are quicker to search and to dispatch.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.proportional import Fleets, alone
from vpp_pypsa.methods.search.curves import price_level
from vpp_pypsa.methods.search.linking import ramped

FEW = 5  # linked devices up to which none is grouped
MANY = 12  # linked devices past which unlike ones are grouped too,
FLEETS = 8  # into this many fleets
ALIKE = 0.15  # the distance between features below which devices count as twins
SHAPE = 2.0  # the weight of how limits vary over the day, beside 1 for their mean
PROBES = 4  # periods in which to see how far the grid lets each device go


def linked_devices(devices: Devices) -> Bools:
    """The devices whose ramps or energy tie the periods together."""
    return devices.is_store | np.isin(np.arange(len(devices)), ramped(devices))


def may_group(devices: Devices) -> Bools:
    """The devices that can move in fixed proportion: no store with a duty, and none that leaks."""
    return ~devices.has_duty & (devices.retention == 1)


def fleets_of(
    feeder: Feeder, held_back: Callable[[], Floats], pooled: Ints | None = None
) -> Fleets:
    """The feeder's fleets; with few ramps and stores, each device alone.

    `held_back` gives the MW that the grid keeps each device from giving and taking (devices, 2).
    The `pooled` devices are left alone, and do not count.
    """
    devices = feeder.devices
    rating = np.maximum(-devices.p_min, devices.p_max).max(axis=0)
    free = linked_devices(devices)
    if pooled is not None:
        free[pooled] = False
    linked = int(free.sum())
    if linked <= FEW or len(feeder.snapshots) == 1:
        return alone(feeder)
    free &= (rating > 0) & may_group(devices)
    free[feeder.sources.device[feeder.sources.device >= 0]] = False
    if not free.any():
        return alone(feeder)
    size = np.maximum(np.minimum(rating, grid_room(feeder, 0.2)), 1e-12)
    features = np.column_stack([_features(feeder, size), held_back() / size[:, None]])
    kinds = _kinds(devices, size, free)
    trees = [linkage(features[r], "ward") if len(r) > 1 else np.zeros((0, 4)) for r in kinds]
    # Undo the merges of unlike devices; past `MANY`, only those with most MW at stake.
    stakes = [
        tree[:, 2] * (tree[:, 2] > ALIKE) * np.sqrt(size[rows].mean())
        for tree, rows in zip(trees, kinds, strict=True)
    ]
    ranked = np.sort(np.concatenate([[0.0], *stakes]))[::-1]
    bar = 0.0
    if len(kinds) + np.count_nonzero(ranked) > MANY or linked > 2 * MANY:
        bar = ranked[np.clip(FLEETS - len(kinds), 0, len(ranked) - 1)]
    leader = np.arange(len(devices))
    for rows, tree, stake in zip(kinds, trees, stakes, strict=True):
        if len(rows) > 1:
            cluster = cut_tree(tree, n_clusters=1 + int((stake > bar).sum())).ravel()
            leader[rows] = rows[np.unique(cluster, return_index=True)[1]][cluster]
    of = np.unique(leader, return_inverse=True)[1]
    return Fleets(of, size / np.bincount(of, size)[of])


def probed_periods(feeder: Feeder) -> Ints:
    """A few periods, from the lowest demand to the highest."""
    by_demand = np.argsort(feeder.demand.real.sum(axis=1), kind="stable")
    return np.unique(by_demand[np.linspace(0, len(by_demand) - 1, PROBES).astype(int)])


def with_any_exchange(feeder: Feeder) -> Feeder:
    """The feeder with no limit at its PCC, which holds all devices back alike."""
    unlimited = np.full_like(feeder.pcc_max, np.inf)
    eased = feeder.eased and replace(feeder.eased, pcc_min=-unlimited, pcc_max=unlimited)
    loose = replace(feeder, tolerance_mw=None, tolerance_mvar=None, eased=eased)
    return replace(loose, pcc_min=-unlimited, pcc_max=unlimited)


def grid_room(feeder: Feeder, voltage_change: float) -> Floats:
    """About the MVA at each device that would move its voltage by this much, in pu."""
    grid = feeder.grid
    distance = grid.tree.along(np.abs(grid.impedance))[feeder.devices.node]
    return voltage_change / np.maximum(distance, 1e-6)


def _kinds(devices: Devices, size: Floats, free: Bools) -> list[Ints]:
    """Sets of devices that can move together: all can rest, or all have limits in proportion."""
    limits = np.stack([devices.p_min, devices.p_max, devices.q_min, devices.q_max])
    rests = (limits[::2] <= 0).all(axis=(0, 1)) & (limits[1::2] >= 0).all(axis=(0, 1))
    pattern = np.where(rests, 1e6 * np.sign(limits), np.round(limits / size, 6))
    pattern = np.vstack([pattern.reshape(-1, len(devices)), devices.is_store]) + 0.0
    kind = np.unique(pattern, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(free & (kind == one)) for one in np.unique(kind[free])]


def _features(feeder: Feeder, size: Floats) -> Floats:
    """What makes two devices want to run alike (devices, features), each of order 1."""
    devices, hours = feeder.devices, feeder.hours
    low, high = devices.p_min.mean(axis=0), devices.p_max.mean(axis=0)
    points = low + np.linspace(0, 1, 3)[:, None] * (high - low)
    slopes = np.diff(devices.cost(points), axis=0) / np.maximum(high - low, 1e-12) * 2
    room = (
        devices.energy_max[0] - devices.energy_start,
        devices.energy_start - devices.energy_min[0],
    )
    # A fleet has its members' tightest limit in each period, so their limits must also vary alike.
    limits = np.stack([devices.p_min, devices.p_max, devices.q_min, devices.q_max]) / size
    limits = limits.clip(-1, 1)[np.ptp(limits, axis=1).any(axis=1)]
    shapes = SHAPE * (limits - limits.mean(axis=1, keepdims=True)) / np.sqrt(len(devices.p_min))
    return np.column_stack(
        [
            *shapes.reshape(-1, len(devices)),
            *(3 * slopes / price_level(feeder, None)),
            *(np.log1p(np.maximum(energy, 0) / size) for energy in room),
            *(np.minimum(ramp / hours / size, 1) for ramp in (devices.ramp_up, devices.ramp_down)),
            (devices.energy_end - devices.energy_start) / size,
            np.maximum(low / size, -1),
            np.minimum(high / size, 1),
            5 * devices.efficiency_store[0] * devices.efficiency_dispatch,
            0.5 * np.minimum((devices.q_max - devices.q_min).mean(axis=0) / size, 2),
        ]
    )
