"""The price curves that the value search is run against."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.model import Feeder

SEED = 0
USUAL_PRICE = 70.0  # per MWh: the level to assume when no device has a cost to go by
WAVE_HOURS = 1.5  # the standard deviation of the kernel that smooths random price waves
# Hour, spread in hours and size of the morning peak, the evening peak, the sun and the night.
DAILY = ((8.0, 1.5, 0.3), (19.0, 2.0, 0.55), (13.0, 2.5, -0.35), (3.5, 2.0, -0.1))
ODD_EVERY = 4  # one curve in so many follows no usual shape
ODD_LEVELS = (1.0, 0.0, 1.0, 2.5, 0.7, 1.3, -0.5)  # times the usual level


def marginal_costs(feeder: Feeder) -> Floats:
    """The prices at which devices other than stores change their output."""
    devices = feeder.devices
    ends = np.stack([devices.p_min.min(axis=0), devices.p_max.max(axis=0)], axis=1)
    slopes = devices.cost_slope[:, :, None] + 2 * (devices.cost_quadratic[:, None] * ends)[:, None]
    return np.unique(slopes[~devices.is_store & (ends[:, 1] > ends[:, 0])])


def price_level(feeder: Feeder, forecast: Floats | None) -> float:
    """The size of the prices and costs in play, always positive."""
    sizes = np.abs(marginal_costs(feeder) if forecast is None else forecast)
    return float(sizes[sizes > 0].mean()) if sizes.any() else USUAL_PRICE


def likely_shape(feeder: Feeder, forecast: Floats | None) -> Floats:
    """When prices are likely high and low, with mean 0 and spread 1."""
    if forecast is not None:
        return _standard(forecast.mean(axis=0))
    return _standard(_drivers(feeder).mean(axis=0))


def clock_hours(feeder: Feeder) -> Floats:
    """The hour of the day in the middle of each period. Numbered periods start at midnight."""
    snapshots = feeder.snapshots
    if isinstance(snapshots, pd.DatetimeIndex):
        return np.asarray(snapshots.hour + snapshots.minute / 60) + feeder.hours / 2
    return (np.arange(len(snapshots)) + 0.5) * feeder.hours


def _drivers(feeder: Feeder) -> Floats:
    """What commonly moves a day-ahead price (drivers, periods), as a share of its level.

    The clock gives two peaks, the sun and the night. The feeder's load stands in for the system's.
    """
    centre, width, size = np.array(DAILY).T[:, :, None]
    apart = (clock_hours(feeder) - centre + 12) % 24 - 12
    load = np.maximum(feeder.sources.factor * feeder.sources.p_mw, 0).sum(axis=1)
    return np.vstack([size * np.exp(-((apart / width) ** 2) / 2), 0.06 * _standard(load)])


def sample_curves(feeder: Feeder, forecast: Floats | None, count: int) -> Floats:
    """Seeded curves (count, periods) around the forecast, or else around the devices' costs."""
    rng = np.random.default_rng(SEED)
    periods = len(feeder.snapshots)
    white = rng.standard_normal((count, periods + 48))
    waves = gaussian_filter1d(white, WAVE_HOURS / feeder.hours, axis=1, mode="wrap")[:, :periods]
    waves /= np.sqrt((waves**2).mean())
    noise = rng.standard_normal((count, periods))
    turn = np.arange(count)[:, None]
    # A golden-ratio sequence spreads the levels evenly, however early the search stops.
    spread = (0.5 + turn * (np.sqrt(5) - 1) / 2) % 1
    level = price_level(feeder, forecast)
    if forecast is None:
        costs = marginal_costs(feeder)
        costs = costs[costs > 0] if (costs > 0).any() else np.array([USUAL_PRICE])
        base = np.quantile(costs, spread) * rng.uniform(0.8, 1.25, (count, 1))
        drivers = _drivers(feeder)
        swing = rng.uniform(-0.2, 2.0, (count, len(drivers))) @ drivers
        curves = base * (1 + swing + 0.15 * waves + 0.08 * noise)
    else:
        base = forecast[np.arange(count) % len(forecast)]
        curves = base + level * (0.5 * (spread - 0.5) + 0.12 * waves + 0.06 * noise)
    # Now and then a day that nobody expects: negative hours, a spike, or another shape.
    odd = level * (np.take(ODD_LEVELS, turn // ODD_EVERY, mode="wrap") + 0.5 * waves + 0.12 * noise)
    return np.where(turn % ODD_EVERY == ODD_EVERY - 1, odd, curves)


def _standard(values: Floats) -> Floats:
    spread = values.std()
    return (values - values.mean()) / spread if spread > 1e-9 * np.abs(values).max() else 0 * values
