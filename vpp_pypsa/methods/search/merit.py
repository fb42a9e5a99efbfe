"""Each period's least cost as a function of P, traced until it is known to a stated accuracy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.offer import Links, Menu
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.search.curves import marginal_costs, price_level
from vpp_pypsa.methods.search.outline import towards
from vpp_pypsa.methods.search.period import Ask, Found, PeriodModel, Settings
from vpp_pypsa.methods.search.vertices import Effort, Search

ACCURACY = 2e-5  # of the price level × the width of the range in P
FAR = 30.0  # times the dearest marginal cost: a price at which every device is at a limit


def search_all(
    models: Sequence[PeriodModel],
    links: Links,
    feeder: Feeder,
    settings: Settings,
    effort: Effort,
    most: int,
    menus: tuple[Menu, ...] = (),
) -> Found:
    """A bid's vertices, sorted by period: up to `most` of each merit order, then the search's."""

    def solve(asks: Sequence[Ask]) -> list[Found | None]:
        return [models[period].solve(objective) for period, objective in asks]

    # The merit orders take as long as the search, so each counts for half of the progress.
    steps, seeds = 100 * len(models), []
    for done, model in enumerate(models):
        settings.progress(50 * done, steps)
        seeds += merit_order(model, links, feeder, most)

    def second_half(done: int, total: int) -> None:
        settings.progress(steps * (total + done) // (2 * total), steps)

    return Search(solve, links, feeder, replace(settings, progress=second_half), menus).run(
        effort, seeds
    )


def merit_order(model: PeriodModel, links: Links, feeder: Feeder, most: int) -> list[Found]:
    """Up to `most` vertices, each the best at some price; none if the period has no solution.

    Between two of them the curve lies below their chord and above their supporting lines. The
    next price is the slope of the chord that leaves most room.
    """
    level = price_level(feeder, None)
    far = FAR * np.abs(marginal_costs(feeder)).max(initial=level)
    found: dict[float, Found] = {}

    def add(price: float) -> bool:
        vertex = model.solve(towards(np.array([-price, 0.0]), links, 1.0))
        if vertex is not None:
            found[price] = vertex
        return vertex is not None

    if all([add(far), add(-far)]):
        for _ in range(most - 2):
            prices = np.array(sorted(found))
            points = Found.join([found[price] for price in prices]).vertices
            chord, room = _room(prices, points.p_mw, points.cost_per_h)
            best = room.argmax()
            if room[best] <= ACCURACY * level * np.ptp(points.p_mw) or not add(chord[best]):
                break
    return list(found.values())


def _room(prices: Floats, p_mw: Floats, cost: Floats) -> tuple[Floats, Floats]:
    """For each two neighbours, the price of their chord and how far the curve can sag below it."""
    saved = -np.diff(p_mw)
    apart = saved > 1e-7 * np.abs(p_mw).max()
    chord = np.divide(np.diff(cost), saved, out=prices[:-1].copy(), where=apart)
    chord = np.clip(chord, prices[:-1], prices[1:])
    return chord, saved * (chord - prices[:-1]) * (prices[1:] - chord) / np.diff(prices)
