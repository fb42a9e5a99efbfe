"""Seeded days inside a feeder's uncertainty set."""

import zlib

import numpy as np
import pandas as pd
from scipy.special import ndtr

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.devices import ALL
from vpp_pypsa.feeder.model import Feeder

# The days that are hardest on stores and on ramps come first, so that a short study meets them.
FIRST_KINDS = ("short", "long", "flipping")
RANDOM_KINDS = ("corner", "uniform", "persistent")
# A persistent error stands for weather, which changes over hours and reaches a whole feeder.
HOURLY_CORRELATION = 0.9
COMMON_VARIANCE = 0.5


def kind_of(number: int) -> str:
    """How realisation `number` is drawn."""
    if number < len(FIRST_KINDS):
        return FIRST_KINDS[number]
    return RANDOM_KINDS[(number - len(FIRST_KINDS)) % len(RANDOM_KINDS)]


def uncertain(feeder: Feeder) -> np.ndarray:
    """The sources whose power can differ from the forecast in some period."""
    fall, rise = feeder.sources.error_range
    return np.flatnonzero((fall + rise > 0).any(axis=0))


def voltage_key(feeder: Feeder) -> str:
    """The key under which the supply voltage is observed."""
    return f"ext_grid.{feeder.ext_grid}.vm_pu"


def draw(
    feeder: Feeder, number: int, seed: int = 0, name: str = "", periods: slice = ALL
) -> pd.DataFrame:
    """The uncertain P and supply voltage in these periods of one day, shaped like the profiles.

    The day depends on `number`, `seed` and the site's `name` alone, so other sites, more
    realisations or more workers do not change it.
    """
    sources, columns = feeder.sources, uncertain(feeder)
    fall, rise = (width[:, columns] for width in sources.error_range)
    rng = np.random.default_rng([seed, number, zlib.crc32(name.encode(errors="replace"))])
    kind = kind_of(number)
    share = _shares(kind, fall.shape, feeder.hours, rng)
    width = np.where(share > 0, rise, fall)
    share = share * (width > 0)
    if feeder.budget is not None:
        priority = rng.random(width.shape) * (width > 0) if kind == "corner" else width
        share = _within_budget(share, feeder.budget, kind, priority)
    p_mw = sources.p_mw[:, columns] + share * width / sources.factor[columns]
    day = pd.DataFrame(
        np.clip(p_mw, sources.low_mw[:, columns], sources.high_mw[:, columns]),
        index=feeder.snapshots,
        columns=[f"{sources.labels[column]}.p_mw" for column in columns],
    )
    low, high = feeder.supply_range
    if (low < high).any():
        # The most demand goes with the lowest voltage, as that is the worst for both limits.
        sag = _shares(kind, (len(low), 1), feeder.hours, rng)[:, 0]
        day[voltage_key(feeder)] = np.clip(high - (1 + sag) / 2 * (high - low), low, high)
    return day.iloc[periods].copy()


def _shares(kind: str, shape: tuple[int, ...], hours: float, rng: np.random.Generator) -> Floats:
    """Each error as a share of its width (periods, sources); +1 is the most demand."""
    if kind in ("short", "long"):
        return np.full(shape, 1.0 if kind == "short" else -1.0)
    if kind == "flipping":
        return np.ones(shape) * (-1.0) ** np.arange(shape[0])[:, None]
    if kind == "corner":
        return rng.choice([-1.0, 1.0], shape)
    if kind == "uniform":
        return rng.uniform(-1, 1, shape)
    normal = np.sqrt(COMMON_VARIANCE) * rng.normal(size=(shape[0], 1))
    normal = normal + np.sqrt(1 - COMMON_VARIANCE) * rng.normal(size=shape)
    memory = HOURLY_CORRELATION**hours
    for period in range(1, shape[0]):
        normal[period] = memory * normal[period - 1] + np.sqrt(1 - memory**2) * normal[period]
    return 2 * ndtr(normal) - 1


def _within_budget(share: Floats, budget: float, kind: str, priority: Floats) -> Floats:
    """Shrink a day inside the set; spend an extreme day's budget on the first in `priority`."""
    if kind in ("uniform", "persistent"):
        spent = np.abs(share).sum(axis=1, keepdims=True)
        return share * np.divide(budget, spent, out=np.ones_like(spent), where=spent > budget)
    rank = np.argsort(np.argsort(-priority, axis=1, kind="stable"), axis=1)
    return share * np.clip(budget - rank, 0, 1)
