"""Which stores follow whole-day plans, and which keep their own rows in the bid."""

from concurrent.futures import Executor
from contextlib import suppress

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.errors import SolverError
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.fleets.day import Day
from vpp_pypsa.methods.fleets.grouping import FEW, MANY, fleets_of, linked_devices, may_group
from vpp_pypsa.methods.fleets.planner import Planner
from vpp_pypsa.methods.search.curves import sample_curves

LARGE = 3  # stores that may keep their own rows for their size:
LARGE_SHARE, LARGE_FACTOR = 0.1, 5.0  # this share of all stores' power, and times the median
FEWEST = 3  # members; fewer are better off with their own rows
KEPT_VALUE = 0.9  # batteries that earn this share of their own value in fixed proportion stay so
TRIAL_CURVES = 3
MOST_WITH_DUTY = 6  # cars and heat pumps that may stand by, since each then needs its own rows


def pool_candidates(feeder: Feeder, prices: Floats | None, threads: Executor) -> Ints:
    """The stores that earn most in a pool. There are none if the feeder is better off without."""
    devices = feeder.devices
    rating = _rating(devices)
    small = devices.is_store & (rating > 0)
    if linked_devices(devices).sum() <= FEW or len(feeder.snapshots) == 1 or not small.any():
        return np.zeros(0, dtype=np.int64)
    bar = max(LARGE_SHARE * rating[small].sum(), LARGE_FACTOR * np.median(rating[small]))
    largest = np.argsort(-rating * small, kind="stable")[:LARGE]
    small[largest[rating[largest] > bar]] = False
    batteries = small & may_group(devices)
    if batteries.sum() > FEW:
        small &= ~(batteries & _earn_in_proportion(feeder, batteries, prices, threads))
    elif (small == batteries).all():
        small[:] = False
    return np.flatnonzero(small) if small.sum() >= FEWEST else np.zeros(0, dtype=np.int64)


def _earn_in_proportion(
    feeder: Feeder, batteries: Bools, prices: Floats | None, threads: Executor
) -> bool:
    """Whether a few fleets in proportion keep most of these batteries' value, the grid aside."""
    fleets = fleets_of(feeder, lambda: np.zeros((len(batteries), 2)))
    apart = feeder.devices.take(np.flatnonzero(batteries))
    merged = fleets.merged(feeder).take(np.unique(fleets.of[batteries]))
    if len(merged) > MANY:  # as with plug-in windows, which no two batteries share
        return False
    curves = sample_curves(feeder, prices, TRIAL_CURVES)
    earned = []
    with suppress(SolverError):
        plans = np.array([Day(merged).best(curve) for curve in curves])
        for devices, p in (
            (merged, plans),
            (apart, Planner(feeder, apart, None, threads).plans(curves)),
        ):
            earned.append((curves[..., None] * p - devices.cost(p) + devices.cost(0 * p)).sum())
    return len(earned) == 2 and earned[0] >= earned[1] - (1 - KEPT_VALUE) * abs(earned[1])


def standing_by(feeder: Feeder, candidates: Ints, need: Floats) -> Ints:
    """The candidates that stay out of the pool, to keep a band of `need` MW free in each period.

    A band costs energy that never comes back, so those with most room at the end go first.
    """
    devices = feeder.devices.take(candidates)
    power = (devices.p_max - devices.p_min) / 2
    energy = (devices.energy_max[-1] - devices.energy_floor[-1]) / feeder.hours
    plain, need, chosen = may_group(devices), need.copy(), []
    free = energy > 0
    while need.max() > 1e-9 * power.max() and free.any():
        given = np.minimum(power, need[:, None])
        given *= np.minimum(energy / np.maximum(given.sum(axis=0), 1e-300), 1)
        # What a store gives counts against what it could have earned, which grows with its size.
        merit = free * given.sum(axis=0) / np.sqrt(np.maximum(power.mean(axis=0), 1e-300))
        best = int((merit * plain if (merit * plain).any() else merit).argmax())
        if merit[best] <= 0:
            break
        chosen.append(best)
        need -= given[:, best]
        free[best] = False
        if (~plain[chosen]).sum() == MOST_WITH_DUTY:
            free &= plain
    return candidates[np.array(chosen, dtype=np.int64)]


def _rating(devices: Devices) -> Floats:
    return np.maximum(-devices.p_min, devices.p_max).max(axis=0)
