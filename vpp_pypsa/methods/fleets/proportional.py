"""Like devices that move in fixed proportion, so that a bid needs few linking rows."""

from dataclasses import dataclass, replace

import numpy as np

from vpp_pypsa.arrays import Complexes, Floats, Ints
from vpp_pypsa.feeder.devices import Devices, Periods
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.pool import Pool


@dataclass(frozen=True, eq=False)
class Fleets:
    """Device d injects `weight[d]` times what fleet `of[d]` does. Most fleets are one device."""

    of: Ints  # (devices,)
    weight: Floats  # (devices,) they add up to 1 in each fleet
    pool: Pool | None = None  # the last fleet, if its members follow whole-day plans instead

    def __len__(self) -> int:
        return int(self.of.max(initial=-1)) + 1

    @property
    def pooled(self) -> Ints:
        """The pool's place among the fleets, or nothing."""
        return np.arange(len(self))[len(self) - (self.pool is not None) :]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (..., fleets) as values (..., devices)."""
        return values[..., self.of] * self.weight

    def injections(self, period: Periods, power: Complexes) -> Complexes:
        """The fleets' P + jQ as the devices', with a pool's members on their line."""
        each = self.spread(power)
        if self.pool is not None:
            each[..., self.pool.members] = self.pool.injections(period, power[..., -1:])
        return each

    def reduce(self, pick: np.ufunc, values: np.ndarray) -> np.ndarray:
        """The `np.minimum`, `np.maximum` or `np.add` of values (..., devices) over each fleet."""
        order = np.argsort(self.of, kind="stable")
        starts = np.searchsorted(self.of[order], np.arange(len(self)))
        return pick.reduceat(values[..., order], starts, axis=-1) if len(self) else values

    def slopes_above(self, devices: Devices) -> tuple[Floats, Floats]:
        """The least and greatest slope (periods, fleets) of a line above every member's gain."""
        charging = self.reduce(np.maximum, devices.slopes[0])
        return charging, np.maximum(self.reduce(np.minimum, devices.slopes[1]), charging)

    def merged(self, feeder: Feeder) -> Devices:
        """Each fleet as one device whose limits keep every member's, on the forecast."""
        devices = replace(feeder.devices, p_max=feeder.available())
        if self.pool is not None:
            return self._with_pool(devices, self.pool)
        return self._merged(devices)

    def _with_pool(self, devices: Devices, pool: Pool) -> Devices:
        """The pool is one device with no cost and no linking row: its plans hold both."""
        others = np.setdiff1d(np.arange(len(devices)), pool.members)
        rows = np.append(others, pool.members[0])
        fleets = Fleets(self.of[rows], np.append(self.weight[others], 1.0))
        merged = fleets._merged(devices.take(rows))
        last = {
            "p_min": pool.totals.min(axis=0),
            "p_max": pool.totals.max(axis=0),
            "q_min": pool.q_min.sum(axis=1),
            "q_max": pool.q_max.sum(axis=1),
            "is_store": False,
            **dict.fromkeys(("s_max", "ramp_up", "ramp_down"), np.inf),
        }
        changed = {name: getattr(merged, name).copy() for name in last}
        for name, value in last.items():
            changed[name][..., -1] = value
        for name in ("cost_quadratic", "cost_slope", "cost_intercept"):
            changed[name] = getattr(merged, name).copy()
            changed[name][-1] = 0
        label = f"the {len(pool.members)} stores that follow whole-day plans"
        return replace(merged, labels=(*merged.labels[:-1], label), **changed)

    def _merged(self, devices: Devices) -> Devices:
        if np.array_equal(self.of, np.arange(len(devices))):
            return devices
        first = np.unique(self.of, return_index=True)[1]
        members = [np.flatnonzero(self.of == fleet) for fleet in range(len(self))]
        pieces = [_joint_pieces(devices, rows, self.weight[rows]) for rows in members]
        width = max(len(slope) for slope, _ in pieces)
        padded = np.array(
            [np.pad(pair, ((0, 0), (0, width - len(pair[0]))), "edge") for pair in pieces]
        )

        at_rest = devices.levels(np.zeros(devices.p_min.shape))

        def least(values: Floats) -> Floats:
            return self.reduce(np.minimum, values / self.weight)

        return Devices(
            labels=tuple(", ".join(devices.labels[row] for row in rows) for rows in members),
            hours=devices.hours,
            node=devices.node[first],
            factor=devices.factor[first],
            q_factor=devices.q_factor[first],
            p_min=-least(-devices.p_min),
            p_max=least(devices.p_max),
            q_min=-least(-devices.q_min),
            q_max=least(devices.q_max),
            s_max=least(devices.s_max),
            p_before=self.reduce(np.add, devices.p_before),
            ramp_up=least(devices.ramp_up),
            ramp_down=least(devices.ramp_down),
            is_store=devices.is_store[first],
            energy_start=np.zeros(len(self)),
            energy_end=-least(at_rest[-1] - devices.energy_end),
            energy_min=-least(at_rest - devices.energy_min),
            energy_max=least(devices.energy_max - at_rest),
            outflow=np.zeros((len(at_rest), len(self))),
            retention=devices.retention[first],
            efficiency_store=self.reduce(np.minimum, devices.efficiency_store),
            efficiency_dispatch=self.reduce(np.minimum, devices.efficiency_dispatch),
            cost_quadratic=self.reduce(np.add, devices.cost_quadratic * self.weight**2),
            cost_slope=padded[:, 0],
            cost_intercept=padded[:, 1],
        )


def alone(feeder: Feeder) -> Fleets:
    """Every device by itself."""
    return Fleets(np.arange(len(feeder.devices)), np.ones(len(feeder.devices)))


def with_pool(of: Ints, weight: Floats, pool: Pool) -> Fleets:
    """These fleets, but with the pool's members, which were alone, as one more."""
    of, weight = of.copy(), weight.copy()
    of[pool.members], weight[pool.members] = len(of), 1 / len(pool.members)
    return Fleets(np.unique(of, return_inverse=True)[1], weight, pool)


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
