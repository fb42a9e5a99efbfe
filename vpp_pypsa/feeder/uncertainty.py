"""The forecast errors that a bid must withstand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.profiles import Profiles

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The range of each source's P, as in pandapower's tables."""

    low_mw: Floats  # (periods, sources) at most the forecast
    high_mw: Floats  # (periods, sources) at least the forecast
    budget: float | None
    notes: tuple[str, ...]


def read_uncertainty(
    net: pandapowerNet,
    uncertainty: Any,
    budget: float | None,
    forecast_p: Floats,
    forecast_q: Floats,
    *,
    labels: Sequence[str],
    profiles: Profiles,
) -> Uncertainty:
    """Read shares for the sources `labels`."""
    shares = uncertainty if isinstance(uncertainty, dict) else {"sgen": uncertainty or 0.0}
    share = [shares.get(label, shares.get(label.split(".")[0], 0.0)) for label in labels]
    width = np.abs(forecast_p) * share
    return Uncertainty(forecast_p - width, forecast_p + width, budget, ())
