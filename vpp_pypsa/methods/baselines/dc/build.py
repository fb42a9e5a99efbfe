"""A bid from the DC power flow."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.offer import Menu, Private
from vpp_pypsa.errors import InfeasibleError, SolverError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.baselines.dc.model import DcPeriod, Flows
from vpp_pypsa.methods.fleets.attempts import MOST_APART, widest_bid
from vpp_pypsa.methods.fleets.grouping import (
    fleets_of,
    may_group,
    probed_periods,
    with_any_exchange,
)
from vpp_pypsa.methods.fleets.members import pool_candidates
from vpp_pypsa.methods.fleets.menu import Plans, plans_for
from vpp_pypsa.methods.fleets.pool import bounded, pool_of
from vpp_pypsa.methods.fleets.proportional import alone, with_pool
from vpp_pypsa.methods.fleets.stored import keeping
from vpp_pypsa.methods.search.curves import likely_shape
from vpp_pypsa.methods.search.linking import ramped, stores
from vpp_pypsa.methods.search.master import Master
from vpp_pypsa.methods.search.merit import search_all
from vpp_pypsa.methods.search.outline import towards
from vpp_pypsa.methods.search.period import Found, Settings, thread_count
from vpp_pypsa.methods.search.vertices import Effort

EFFORT = Effort(outline=4)  # the region is a segment
MERIT_VERTICES = 24  # for each period of a day; a short horizon gets more


def build_bid(feeder: Feeder, settings: Settings) -> Bid:
    """Offer all that the flow, device, ramp and energy limits allow on the forecast."""
    apart = Flows(feeder, alone(feeder))
    with ThreadPoolExecutor(thread_count()) as threads:
        members = pool_candidates(feeder, settings.prices, threads)
        if len(members):
            try:
                room = apart.room()
                plans = plans_for(feeder, members, settings, lambda *_: room, threads)
                return widest_bid(plans, lambda chosen: _pooled_bid(feeder, chosen, settings))
            except (InfeasibleError, SolverError):
                if (~may_group(feeder.devices)[members]).sum() > MOST_APART:
                    raise
    fleets = fleets_of(feeder, lambda: _held_back(apart, settings.solver))
    if len(fleets) < len(feeder.devices):
        # Devices that move one by one may still manage what fleets cannot.
        with suppress(InfeasibleError, SolverError):
            return _bid(Flows(feeder, fleets), settings)
    return _bid(apart, settings)


def _pooled_bid(feeder: Feeder, plans: Plans, settings: Settings) -> Bid:
    lossless = np.zeros(feeder.demand.shape)
    pool = pool_of(feeder, plans.members, plans.p, plans.starts, plans.slope, lossless)
    fleets = fleets_of(feeder, lambda: np.zeros((len(feeder.devices), 2)), plans.members)
    fleets = with_pool(fleets.of, fleets.weight, bounded(pool, feeder, plans.room))
    return _bid(Flows(feeder, fleets), settings)


def _bid(flows: Flows, settings: Settings) -> Bid:
    feeder, devices, links = flows.feeder, flows.devices, flows.links
    slopes = _gain_slopes(flows, settings.prices)
    periods = range(len(feeder.snapshots))
    models = [DcPeriod(flows, period, slopes[period], settings.solver) for period in periods]
    most = round(MERIT_VERTICES * max(24 / len(periods), 1) ** 0.5)
    for model in models:
        if model.solve(towards(np.zeros(2), links, 1.0)) is None:
            raise model.refusal()
    pool = flows.fleets.pool
    menus = () if pool is None else pool.menus(feeder.devices)
    found = search_all(models, links, feeder, settings, EFFORT, most, menus)
    if settings.prices is not None and len(stores(devices)):
        found = _exact_on_forecast(found, flows, settings.prices.mean(axis=0), slopes, menus)
    ramp_labels, store_labels = (
        tuple(devices.labels[each] for each in kind(devices)) for kind in (ramped, stores)
    )
    plans = flows.fleets.spread(found.plans)
    return Bid(
        snapshots=feeder.snapshots,
        hours=feeder.hours,
        method="dc",
        tolerance_mw=_band(feeder) if feeder.tolerance_mw is None else feeder.tolerance_mw,
        tolerance_mvar=feeder.tolerance_mvar or 0.0,
        offer=found.vertices,
        links=links,
        private=keeping(Private(feeder.digest, plans, ramp_labels, store_labels), pool),
        menus=menus,
        dropped=feeder.voltage_errors,
    )


def _held_back(apart: Flows, solver: str | None) -> Floats:
    """The MW that the ratings keep each device from giving and from taking (devices, 2)."""
    flows = Flows(with_any_exchange(apart.feeder), apart.fleets)
    devices, periods = flows.devices, probed_periods(flows.feeder)
    held = np.zeros((len(devices), 2))
    for period in periods:
        model = DcPeriod(flows, period, flows.charging[period], solver)
        for column, (way, limit) in enumerate([(-1, devices.p_max), (1, devices.p_min)]):
            if (found := model.solve(towards(np.array([way, 0.0]), flows.links))) is not None:
                held[:, column] += np.abs(limit[period] - found.plans[0])
    return held / len(periods)


def _gain_slopes(flows: Flows, prices: Floats | None) -> Floats:
    """For each period and store, the MWh gained for each MWh charged in the linear upper bound."""
    dear = likely_shape(flows.feeder, prices)[:, None]
    return np.where(
        dear > 0,
        flows.discharging,
        np.where(dear < 0, flows.charging, np.clip(1.0, flows.charging, flows.discharging)),
    )


def _exact_on_forecast(
    found: Found, flows: Flows, prices: Floats, slopes: Floats, menus: tuple[Menu, ...]
) -> Found:
    """Give each store the slope of what it does at these prices, which keeps that schedule."""
    period, hours = found.vertices.period, flows.feeder.hours
    master = Master(flows.links, found.vertices, menus)
    master.forbid_excess()
    p, moves = found.plans[:, stores(flows.devices)], np.zeros(slopes.shape)
    np.add.at(moves, period, master.cheapest(prices).weights[:, None] * p)
    slopes = np.where(moves > 0, flows.discharging, np.where(moves < 0, flows.charging, slopes))
    return Found(replace(found.vertices, gain_high=-p * slopes[period] * hours), found.plans)


def _band(feeder: Feeder) -> float:
    """How far the errors would move a lossless PCC if no device answered them."""
    widths = -np.sort(-np.array(feeder.sources.error_range), axis=-1)
    budget = np.inf if feeder.budget is None else feeder.budget
    return float((widths @ np.clip(budget - np.arange(widths.shape[-1]), 0, 1)).max())
