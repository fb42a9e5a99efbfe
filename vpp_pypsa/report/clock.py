"""The time axis that all pictures of a day share."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vpp_pypsa.arrays import Floats


def period_edges(snapshots: pd.Index, hours: float) -> Floats:
    """Where each period starts on the day's axis, and where the last one ends."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return np.arange(len(snapshots) + 1.0)
    starts = dates.date2num(snapshots.to_pydatetime())
    return np.append(starts, starts[-1] + hours / 24)


def time_axis(ax: Axes, snapshots: pd.Index, edges: Floats) -> None:
    """Label the x axis on the snapshots' own clock."""
    if isinstance(snapshots, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(snapshots.tz, minticks=3, maxticks=7)
        formatter = dates.ConciseDateFormatter(locator, snapshots.tz, show_offset=False)
        formatter.zero_formats[3] = "%d %b"
        ax.xaxis_date(snapshots.tz)
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
        ax.set_xlabel("Time" if snapshots.tz is None else f"Time ({snapshots.tz})")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("Period, counted from 0")
    ax.set_xlim(edges[0], edges[-1])
