"""A run of a bid's periods as a bid of its own, with the standing schedule before and after it."""

from dataclasses import dataclass, replace

import numpy as np

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.mixing import Mixing

# After a window, a VPP has this long to rejoin its standing schedule: a day, in which forecasts
# come round again, and on top of it the time to cross its slowest store or ramp there and back.
REJOIN_HOURS = 24
CROSSINGS = 2


@dataclass(frozen=True, eq=False)
class Stretch:
    """Whatever its mixing admits, with the `held` periods fixed, the whole bid admits."""

    mixing: Mixing
    periods: slice  # of the whole bid
    columns: Ints  # its weights among those of the whole bid
    held: Bools  # by its own periods


def periods_to_rejoin(mixing: Mixing, hours: float) -> int:
    """How many periods after a window stay free."""
    offer, links = mixing.offer, mixing.links
    rate = (mixing.span(offer.gain_high)[1] - mixing.span(offer.gain_low)[0]).mean(axis=0) / 2
    room = (links.energy_ceiling - links.energy_floor).max(axis=0)
    ramp = np.minimum(links.ramp_up, links.ramp_down)
    reach = offer.range_high.max(axis=0) - offer.range_low.min(axis=0)
    way, speed = np.concatenate([room, reach]), np.concatenate([rate, ramp])
    moves = speed > mixing.accuracy
    slowest = (way[moves] / speed[moves]).max(initial=0)
    return int(min(np.ceil(REJOIN_HOURS / hours + CROSSINGS * slowest), mixing.periods))


def stretch(mixing: Mixing, weights: Floats, free: Bools) -> Stretch:
    """The shortest stretch in which the `free` periods, and the menus that cover them, can move."""
    moving = [bool(free[menu.start : menu.stop].any()) for menu in mixing.menus]
    menus = [menu for menu, moves in zip(mixing.menus, moving, strict=True) if moves]
    earliest, latest = np.flatnonzero(free)[[0, -1]]
    # One held period at each end carries the ramps.
    start = max(min([earliest - 1, *(menu.start for menu in menus)]), 0)
    stop = min(max([latest + 2, *(menu.stop for menu in menus)]), mixing.periods)
    periods = slice(int(start), int(stop))
    if (start, stop) == (0, mixing.periods) and all(moving):
        return Stretch(mixing, periods, np.arange(mixing.count), ~free)

    vertices = np.arange(mixing.starts[start], mixing.starts[stop])
    offer, columns = mixing.offer.take(vertices), [vertices]
    fixed_mw = np.zeros((mixing.periods, offer.fleet_mw.shape[1]))
    for menu, moves, at in zip(
        mixing.menus, moving, mixing.of_menus(np.arange(mixing.count)), strict=True
    ):
        if moves:
            columns.append(at)
        else:
            fixed_mw[menu.start : menu.stop, menu.fleet] += weights[at] @ menu.p_mw
    offer = replace(
        offer, period=offer.period - start, fleet_mw=offer.fleet_mw - fixed_mw[offer.period]
    )
    whole, links = mixing.offer, mixing.links
    low, high = (links.levels(mixing.mix(weights, g)) for g in (whole.gain_low, whole.gain_high))
    links = replace(
        links,
        energy_floor=_floor(links.energy_floor, low, links.retention, periods),
        energy_ceiling=-_floor(-links.energy_ceiling, -high, links.retention, periods),
    )
    menus = [replace(menu, start=menu.start - periods.start) for menu in menus]
    part = Mixing(offer, links, int(stop - start), tuple(menus))
    return Stretch(part, periods, np.concatenate(columns), ~free[periods])


def _floor(floor: Floats, level: Floats, retention: Floats, periods: slice) -> Floats:
    """The floor on levels counted from 0 at the start. The last leaves enough for what follows."""
    start, stop = periods.start, periods.stop
    left = retention ** np.arange(1, len(floor) + 1)[:, None]  # of a level, so many periods on
    own = floor[periods].copy()
    spare, fading = np.maximum(level[stop:] - floor[stop:], 0), left[: len(floor) - stop]
    with np.errstate(over="ignore"):
        spare = np.divide(spare, fading, out=np.full_like(spare, np.inf), where=fading > 0)
    own[-1] = np.maximum(own[-1], level[stop - 1] - spare.min(axis=0, initial=np.inf))
    return own - left[: stop - start] * level[start - 1] if start else own
