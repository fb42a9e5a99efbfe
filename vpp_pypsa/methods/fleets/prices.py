"""Many sampled days of prices, for a pool's plans to be good on.

The vertex search can afford a few dozen curves, and spreads them wide. A pool's plans cannot be
recombined from period to period, so these days lie thickest where real ones do.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.methods.search.curves import (
    DAILY,
    SEED,
    WAVE_HOURS,
    clock_hours,
    price_level,
    sample_curves,
)

WIDE_EVERY = 5  # one day in so many is one of the search's own, wide curves
SHIFTED_EVERY = 2  # with no forecast, one day in so many has its peaks at other hours
SHIFT_HOURS = 6.0  # the standard deviation of that shift
# A usual day varies in its level, in the size of its two peaks, its sun and its night, and in their
# widths, each by a factor in these ranges. Their hours vary by `JITTER`.
LEVEL, SIZE, NIGHT, WIDTH, JITTER = (0.7, 1.3), (0.4, 1.8), (0.0, 1.0), (0.6, 1.1), 0.75
MID_HOUR = 0.5  # the dearest hour begins at the times in `DAILY`, so its middle is this much later
WAVES, NOISE = 0.08, 0.08  # as shares of the level: the most that it waves, and its noise


def sampled_days(feeder: Feeder, forecast: Floats | None, count: int) -> Floats:
    """Seeded days (count, periods) around the forecast, or else of the usual shape."""
    rng, periods = np.random.default_rng([SEED, 1]), len(feeder.snapshots)
    waves = gaussian_filter1d(
        rng.standard_normal((count, periods)), WAVE_HOURS / feeder.hours, axis=1
    )
    waves *= rng.uniform(0, WAVES, (count, 1)) / waves.std()
    days = waves + NOISE * rng.standard_normal((count, periods)) + rng.uniform(*LEVEL, (count, 1))
    if forecast is None:
        turn = np.arange(count)[:, None]
        hour = (
            clock_hours(feeder)
            - MID_HOUR
            - rng.normal(0, SHIFT_HOURS, turn.shape) * (turn % SHIFTED_EVERY > 0)
        )
        for (centre, width, size), sizes in zip(DAILY, (SIZE, SIZE, SIZE, NIGHT), strict=True):
            apart = (hour - centre + rng.uniform(-JITTER, JITTER, turn.shape) + 12) % 24 - 12
            apart /= width * rng.uniform(*WIDTH, turn.shape)
            days += size * rng.uniform(*sizes, turn.shape) * np.exp(-(apart**2) / 2)
        days *= price_level(feeder, None)
    else:
        own = forecast[np.arange(count) % len(forecast)]
        days = own + price_level(feeder, forecast) * (days - 1)
    days[::WIDE_EVERY] = sample_curves(feeder, forecast, len(days[::WIDE_EVERY]))
    return days
