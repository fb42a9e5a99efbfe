"""Small bids whose answers are known in closed form, and seeded random ones."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from vpp_pypsa import Bid
from vpp_pypsa.bid.offer import Links, Menu, Private, Vertices

LOAD_MW = 2.0
UNIT_COST = 50.0


def day(periods=4, freq="h", tz=None):
    return pd.date_range("2030-06-01", periods=periods, freq=freq, tz=tz)


def make_bid(snapshots, p, q, cost, *, ranges=None, gains=None, ramp=(), room=(), hours=1.0):
    """A bid with the same vertices in each period. Stores may move by ±room and end as full."""
    periods, count = len(snapshots), len(p)
    nothing = (np.empty((count, 0)),) * 2
    columns = [
        np.asarray(x, float) for x in (p, q, cost, *(ranges or nothing), *(gains or nothing))
    ]
    period = np.repeat(np.arange(periods), count)
    offer = Vertices(period, *(np.concatenate([x] * periods) for x in columns))
    ceiling = np.tile(np.array(room, float), (periods, 1))
    floor = -ceiling
    floor[-1] = 0
    plans = np.full((len(offer), 2), 0.123456789)
    return Bid(
        snapshots=snapshots,
        hours=hours,
        method="robust",
        tolerance_mw=0.05,
        tolerance_mvar=0.02,
        offer=offer,
        links=Links(np.array(ramp, float), np.array(ramp, float), floor, ceiling),
        private=Private(
            "secret-digest", plans, ("sgen.7",) * len(ramp), ("storage.9",) * len(room)
        ),
    )


def unit_bid(snapshots=None, *, ramp=np.inf, size=1.0, hours=1.0):
    """A load of 2 MW, and a unit of 0 to 1 MW and ±0.5 Mvar at 50 per MWh; all times `size`."""
    output = np.array([0, 0, 1, 1]) * size
    return make_bid(
        day() if snapshots is None else snapshots,
        LOAD_MW * size - output,
        np.array([-0.5, 0.5, -0.5, 0.5]) * size,
        UNIT_COST * output,
        ranges=(output[:, None],) * 2,
        ramp=[ramp * size],
        hours=hours,
    )


def battery_bid(snapshots=None, *, size=1.0, hours=1.0):
    """A lossless battery of ±1 MW that may move by ±1 MWh, at 1 per MWh each way, and no load."""
    charge = np.array([-1, 0, 1]) * size
    gains = (charge[:, None] * hours,) * 2
    snapshots = day() if snapshots is None else snapshots
    return make_bid(
        snapshots, charge, 0 * charge, np.abs(charge), gains=gains, room=[size], hours=hours
    )


def random_bid(seed, snapshots=None, *, size=1.0, vertices=12):
    """Two ramped units and two lossy stores with trim bands, at random operating points."""
    random = np.random.default_rng(seed)
    levels = np.array(list(itertools.product([0, 0.5, 1], [0, 0.5, 1], [-1, 0, 1], [-1, 0, 1])))
    points = levels[random.choice(len(levels), vertices, replace=False)]
    points = np.vstack([[0, 0, 0.1, 0.1], points]) * random.uniform(0.3, 1, 4) * size
    units, charge = points[:, :2], points[:, 2:]
    band = 0.01 * size * random.uniform(size=units.shape)
    return make_bid(
        day(6) if snapshots is None else snapshots,
        size - units.sum(axis=1) + charge.sum(axis=1),
        random.uniform(-size, size, len(points)),
        units @ [45, 70] + 20 * (units**2).sum(axis=1) / size + 2 * np.abs(charge).sum(axis=1),
        ranges=(units - band, units + band),
        gains=(np.minimum(0.95 * charge, charge / 0.95) - band, charge + band),
        ramp=np.array([0.2, 0.3]) * size,
        room=np.array([1.0, 0.8]) * size * max(1, (6 if snapshots is None else len(snapshots)) / 8),
    )


def worst_excess(bid, schedule):
    """How far a schedule breaks the linking rows, worked out from the public table alone."""
    table = bid.vertices.mul(bid.weights(schedule), axis=0).groupby("snapshot", sort=False).sum()
    low, high = (table.filter(regex=f"ramp_.*_{side}").to_numpy() for side in ("low", "high"))
    least, most = (table.filter(regex=f"store_.*_{side}").cumsum() for side in ("low", "high"))
    excesses = (
        high[1:] - low[:-1] - bid.links.ramp_up,
        high[:-1] - low[1:] - bid.links.ramp_down,
        bid.links.energy_floor - least.to_numpy(),
        most.to_numpy() - bid.links.energy_ceiling,
    )
    return max(part.max(initial=0) for part in excesses)


def fleet_bid(days=1, *, cost=1.0):
    """A fleet that takes 1 MWh in one of the four hours of each day: hour k costs k × `cost`."""
    plain = make_bid(day(4 * days), [0, 1], [0, 0], [0, 0])
    menus = [Menu(0, 4 * d, -np.eye(4), cost * np.diag(np.arange(4.0))) for d in range(days)]
    return replace(
        plain,
        offer=replace(plain.offer, fleet_mw=-plain.offer.p_mw[:, None]),
        menus=menus,
        forecast_tolerance_mw=0.01,
        private=replace(plain.private, arrays={"plans": np.arange(24.0).reshape(2, 3, 4) / 7}),
    )


def leaky_bid():
    """`battery_bid`, whose level halves in each period."""
    bid = battery_bid()
    return replace(bid, links=replace(bid.links, retention=np.array([0.5])))
