"""Made-up forecasts and measurements, with errors of known kinds."""

import numpy as np
import pandas as pd

from vpp_pypsa import fit_uncertainty

KEYS = ["sgen.0.p_mw", "sgen.1.p_mw", "load.3.p_mw", "load.7.p_mw"]


def history(seed, days, *, shared=0.0, lasting=0.0, bias=0.0, heavy=False, copies=1):
    """Solar with errors in proportion, and loads with errors of a fixed size."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2025-01-01", periods=24 * days, freq="h")
    shape = (len(times), 4 * copies)
    sun = np.sin((times.hour.to_numpy() - 6) * np.pi / 12).round(9).clip(0)[:, None]
    solar = np.arange(shape[1]) % 4 < 2
    size = rng.uniform(0.3, 2, (days, shape[1])).repeat(24, axis=0)
    forecast = np.where(solar, sun * size, 1 + size)

    def noise(columns):
        hourly = (
            rng.standard_t(3, (len(times), columns))
            if heavy
            else rng.normal(size=(len(times), columns))
        )
        daily = rng.normal(size=(days, columns)).repeat(24, axis=0)
        return np.sqrt(1 - lasting) * hourly + np.sqrt(lasting) * daily

    error = np.sqrt(1 - shared) * noise(shape[1]) + np.sqrt(shared) * noise(1) + bias
    actual = (forecast + error * np.where(solar, 0.15 * forecast, 0.05)).clip(0)
    names = KEYS if copies == 1 else [f"load.{k}.p_mw" for k in range(shape[1])]
    return pd.DataFrame(forecast, times, names), pd.DataFrame(actual, times, names)


def unseen_coverage(seed, days, coverage=0.9, **kind):
    forecast, actual = history(seed, days + 100, **kind)
    split = 24 * days
    lower, upper = fit_uncertainty(
        forecast[:split], actual[:split], forecast[split:], coverage=coverage
    )
    assert ((lower <= forecast[split:]) & (forecast[split:] <= upper)).all(axis=None)
    return ((lower <= actual[split:]) & (actual[split:] <= upper)).all(axis=1).mean()


KINDS = {
    "independent": {},
    "correlated": {"shared": 0.8},
    "lasting all day": {"lasting": 0.9, "shared": 0.5},
    "biased": {"bias": -1.5},
    "heavy-tailed": {"heavy": True},
    "40 sources": {"copies": 10},
}
