"""Forecasts in any of their forms, as one evenly spaced table of numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from vpp_pypsa.feeder.keys import Keys

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class Profiles:
    """The forecast, checked."""

    frame: pd.DataFrame  # floats by snapshot; columns such as "load.3.p_mw", always by index
    hours: float  # the length of one period
    notes: tuple[str, ...]  # what was assumed or left out, in sentences
    controllers: tuple[int, ...]  # the net's ConstControls that were taken or replaced


def read_profiles(
    net: pandapowerNet,
    profiles: Any,
    *,
    timezone: Any = None,
    period: Any = None,
    dayfirst: bool | None = None,
) -> Profiles:
    """Read a DataFrame of profiles."""
    if profiles is None:
        return Profiles(pd.DataFrame(index=pd.RangeIndex(1), dtype=float), 1.0, (), ())
    frame = profiles.astype(float).set_axis(Keys(net).canonical(profiles.columns), axis=1)
    timed = isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 1
    hours = (frame.index[1] - frame.index[0]) / pd.Timedelta(hours=1) if timed else 1.0
    return Profiles(frame, hours, (), ())
