"""Like devices that move in fixed proportion, so that a bid needs few linking rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.feeder.model import Devices, Feeder
from vpp_pypsa.methods.curves import price_level
from vpp_pypsa.methods.linking import ramped

# Each ramp and each store adds a dimension that a period's few vertices have to span. Past this
# many, fleets earn more than single devices do, and are quicker to search and to dispatch.
MAX_LINKED = 12
FLEETS = 8


@dataclass(frozen=True, eq=False)
class Fleets:
    """Device d injects `weight[d]` times what fleet `of[d]` does. Most fleets are one device."""

    of: Ints  # (devices,)
    weight: Floats  # (devices,) they add up to 1 in each fleet

    def __len__(self) -> int:
        return int(self.of.max(initial=-1)) + 1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (..., fleets) as values (..., devices)."""
        return values[..., self.of] * self.weight

    def extreme(self, pick: np.ufunc, values: Floats) -> Floats:
        """The `np.minimum` or `np.maximum` of values (..., devices) over each fleet."""
        order = np.argsort(self.of, kind="stable")
        starts = np.searchsorted(self.of[order], np.arange(len(self)))
        return pick.reduceat(values[..., order], starts, axis=-1) if len(self) else values

    def merged(self, feeder: Feeder) -> Devices:
        """Each fleet as one device whose limits keep every member's, on the forecast."""
        devices = replace(feeder.devices, p_max=feeder.available())
        if len(self) == len(devices):
            return devices
        first = np.unique(self.of, return_index=True)[1]
        members = [np.flatnonzero(self.of == fleet) for fleet in range(len(self))]
        pieces = [_joint_pieces(devices, rows, self.weight[rows]) for rows in members]
        width = max(len(slope) for slope, _ in pieces)
        padded = np.array(
            [np.pad(pair, ((0, 0), (0, width - len(pair[0]))), "edge") for pair in pieces]
        )

        def least(values: Floats) -> Floats:
            return self.extreme(np.minimum, values / self.weight)

        return Devices(
            labels=tuple(", ".join(devices.labels[row] for row in rows) for rows in members),
            node=devices.node[first],
            factor=devices.factor[first],
            q_factor=devices.q_factor[first],
            p_min=-least(-devices.p_min),
            p_max=least(devices.p_max),
            q_min=-least(-devices.q_min),
            q_max=least(devices.q_max),
            ramp_up=least(devices.ramp_up),
            ramp_down=least(devices.ramp_down),
            is_store=devices.is_store[first],
            energy_start=np.zeros(len(self)),
            energy_min=-least(devices.energy_start - devices.energy_min),
            energy_max=least(devices.energy_max - devices.energy_start),
            efficiency_store=self.extreme(np.minimum, devices.efficiency_store),
            efficiency_dispatch=self.extreme(np.minimum, devices.efficiency_dispatch),
            cost_quadratic=np.bincount(self.of, devices.cost_quadratic * self.weight**2),
            cost_slope=padded[:, 0],
            cost_intercept=padded[:, 1],
        )


def alone(feeder: Feeder) -> Fleets:
    """Every device by itself."""
    return Fleets(np.arange(len(feeder.devices)), np.ones(len(feeder.devices)))


def fleets_of(feeder: Feeder, usable: Floats) -> Fleets:
    """Group the linked devices if there are many. `usable` is the MW that the grid lets each move."""
    devices = feeder.devices
    ramps = np.isin(np.arange(len(devices)), ramped(devices))
    free = (devices.is_store | ramps) & (usable > 0)
    if free.sum() <= MAX_LINKED:
        return alone(feeder)
    free[feeder.sources.device[feeder.sources.device >= 0]] = False
    size = np.maximum(usable, 1e-12)
    features = _features(feeder, size)
    # Members must be able to move together: all can rest, or all have limits in proportion.
    limits = np.stack([devices.p_min, devices.p_max, devices.q_min, devices.q_max])
    rests = (limits[::2] <= 0).all(axis=(0, 1)) & (limits[1::2] >= 0).all(axis=(0, 1))
    pattern = np.where(rests, np.sign(limits), np.round(limits / size, 2)).reshape(-1, len(devices))
    kind = np.unique(np.vstack([pattern, devices.is_store]), axis=1, return_inverse=True)[1].ravel()
    kinds = [np.flatnonzero(free & (kind == one)) for one in np.unique(kind[free])]
    trees = [
        linkage(features[rows], "ward") if len(rows) > 1 else np.zeros((0, 4)) for rows in kinds
    ]
    # Undo the merges that cost most, weighted by the MW at stake, until the rows are spent.
    costs = [
        tree[:, 2] * np.sqrt(size[rows].mean()) for tree, rows in zip(trees, kinds, strict=True)
    ]
    ranked = np.sort(np.concatenate([[0.0], *costs]))[::-1]
    bar = ranked[min(max(FLEETS - len(kinds), 0), len(ranked) - 1)]
    leader = np.arange(len(devices))
    for rows, tree, cost in zip(kinds, trees, costs, strict=True):
        if len(rows) > 1:
            cluster = cut_tree(tree, n_clusters=1 + int((cost > bar + 1e-9).sum())).ravel()
            leader[rows] = rows[np.unique(cluster, return_index=True)[1]][cluster]
    of = np.unique(leader, return_inverse=True)[1]
    return Fleets(of, size / np.bincount(of, size)[of])


def _features(feeder: Feeder, size: Floats) -> Floats:
    """What makes two devices want to run alike (devices, features), each of order 1."""
    devices, hours = feeder.devices, feeder.hours
    level = price_level(feeder, None)
    low, high = devices.p_min.mean(axis=0), devices.p_max.mean(axis=0)
    points = low + np.linspace(0, 1, 3)[:, None] * (high - low)
    slopes = np.diff(devices.cost(points), axis=0) / np.maximum(high - low, 1e-12) * 2
    room = devices.energy_max - devices.energy_start, devices.energy_start - devices.energy_min
    tree = feeder.grid.tree
    distance = tree.along(np.abs(feeder.grid.impedance))[devices.node]
    return np.column_stack(
        [
            *(3 * slopes / level),
            *(np.log1p(np.maximum(energy, 0) / size) for energy in room),
            *(np.minimum(ramp / hours / size, 1) for ramp in (devices.ramp_up, devices.ramp_down)),
            np.maximum(low / size, -1),
            np.minimum(high / size, 1),
            5 * devices.efficiency_store * devices.efficiency_dispatch,
            0.5 * np.minimum((devices.q_max - devices.q_min).mean(axis=0) / size, 2),
            # Neighbours meet the same grid limits, and lie close in depth-first order.
            0.3 * devices.node / len(tree),
            0.1 * distance / (distance.max() or 1.0),
        ]
    )


def _joint_pieces(devices: Devices, rows: Ints, weight: Floats) -> Floats:
    """The slopes and intercepts (2, pieces) of the members' summed piecewise cost."""
    slope, intercept = devices.cost_slope[rows] * weight[:, None], devices.cost_intercept[rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        kinks = (intercept[:, :, None] - intercept[:, None]) / (slope[:, None] - slope[:, :, None])
    kinks = np.unique(np.round(np.append(kinks[np.isfinite(kinks)], 0.0), 12))
    inside = np.concatenate([kinks[:1] - 1, (kinks[1:] + kinks[:-1]) / 2, kinks[-1:] + 1])
    active = (slope * inside[:, None, None] + intercept).argmax(axis=-1)
    member = np.arange(len(rows))
    return np.unique(
        [slope[member, active].sum(axis=1), intercept[member, active].sum(axis=1)], axis=1
    )
