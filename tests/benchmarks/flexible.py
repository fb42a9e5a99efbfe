"""Bids for many small devices: their value, with the bill from pandapower, and their time."""

from pathlib import Path

import numpy as np

import vpp_pypsa as vpp
from networks import Case, flexible
from tests.benchmarks.value import foresight_bills, price_days
from vpp_pypsa.feeder.rest import at_rest

TRONDHEIM = Path(__file__).parents[3] / "shared" / "data" / "trondheim-charging.csv"
SHIFT = 5  # hours by which the days of another shape are late
OTHER_DAYS = 7  # the seed of the eight days whose mean is the forecast
FLAT_PRICE = 70.0


def cases(seed=0):
    """By name: the case, and what its saving counts from."""
    found = {
        "Batteries": (Case(*flexible.batteries(seed), {}), best_at_a_flat_price),
        "Heat pumps": (Case(*flexible.heat_pumps(seed), {}), best_at_a_flat_price),
        "Cars": (Case(*flexible.cars(seed), {}), best_at_a_flat_price),
        "Crowded cars": (Case(*flexible.crowded_cars(seed), {}), best_at_a_flat_price),
        "Shiftable": (Case(*flexible.shiftable(seed), {}), best_at_a_flat_price),
        "Solar": (Case(*flexible.solar(seed), {}), switched_off),
        "Solar at ±20 %": (Case(*flexible.solar(seed), {"uncertainty": 0.2}), switched_off),
    }
    if TRONDHEIM.exists():
        found["Trondheim"] = Case(*flexible.trondheim(TRONDHEIM, seed), {}), at_rest
    return found


def town(devices, code=flexible.LARGE_GRID):
    return Case(*flexible.town(devices, code), {"uncertainty": flexible.TOWN_ERRORS})


def best_at_a_flat_price(feeder):
    return foresight_bills(feeder, np.full((1, len(feeder.snapshots)), FLAT_PRICE), True) + 0j


def switched_off(feeder):
    return np.zeros(feeder.devices.p_min.shape, complex)


def days_of(feeder, shift=0, seed=2024):
    """The price days by the clock, this many hours late."""
    return np.roll(
        price_days(feeder, seed), round((shift - feeder.snapshots[0].hour) / feeder.hours), axis=1
    )


class Yardstick:
    """The bills that a value of 0 and of 1 stand for, on some days."""

    def __init__(self, feeder, start, days):
        self.feeder, self.days = feeder, days
        cost = feeder.devices.cost(start.real).sum()
        self.base = feeder.hours * (days @ feeder.flow(start).pcc.real + cost)
        self.best = foresight_bills(feeder, days)

    def bill(self, bid, prices):
        """Of the operator's set-points in `runpp`, which must keep the promise."""
        day = vpp.replay(self.feeder, bid, bid.respond(prices))
        assert day.delivered, day.worst
        return day.cost + self.feeder.hours * prices @ day.periods["p_mw"].to_numpy()

    def value(self, *bids):
        """Of one bid on all days, or else of one bid for each of the first days."""
        bids = bids * len(self.days) if len(bids) == 1 else bids
        return self.share([self.bill(bid, day) for bid, day in zip(bids, self.days, strict=False)])

    def share(self, bills):
        base, best = self.base[: len(bills)].sum(), self.best[: len(bills)].sum()
        return (base - sum(bills)) / (base - best)
