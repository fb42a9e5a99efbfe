"""One day of a SimBench grid, from the `simbench` package (data under the ODbL)."""

import copy
from functools import cache

import pandapower as pp
import pandas as pd
import simbench

from vpp_pypsa import InputError

DAY = "2016-05-25"  # a sunny Wednesday with average wind
QUARTER_HOURS = 96


def grid_and_day(code: str, periods: int) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """The grid without its year of profiles, and the means of `DAY` over `periods` steps."""
    net = copy.deepcopy(shipped(code))
    # SimBench leaves this column empty, and pandapower turns it to True when an sgen is added.
    net.sgen["controllable"] = False
    profiles = day_profiles(net, DAY, periods)
    del net["profiles"]
    return net, profiles


def day_profiles(net: pp.pandapowerNet, day: str, periods: int) -> pd.DataFrame:
    """The means of a SimBench net's own profiles over `periods` steps of one day."""
    if "load" not in net.get("profiles", ()):
        raise InputError("The net has no profiles. Give one from simbench.get_simbench_net.")
    # Cut the year down first: its absolute values would take gigabytes on the large grid.
    stamp, cut = f"{pd.Timestamp(day):%d.%m.%Y}", copy.copy(net)
    cut["profiles"] = {
        kind: year[year["time"].astype(str).str.startswith(stamp)]
        for kind, year in net.profiles.items()
    }
    times = pd.to_datetime(cut.profiles["load"]["time"].to_numpy(), dayfirst=True)
    if len(times) != QUARTER_HOURS:
        raise InputError(
            f"The net's profiles have {len(times)} quarter-hours on {day}. Give a day of 2016 on "
            "which the clocks do not change."
        )
    keys = [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"), ("storage", "p_mw")]
    frames = [
        simbench.get_absolute_profiles_from_relative_profiles(cut, table, column)
        .set_axis(times)
        .add_prefix(f"{table}.")
        .add_suffix(f".{column}")
        for table, column in keys
        if len(net[table])
    ]
    return pd.concat(frames, axis=1).resample(pd.Timedelta(days=1) / periods).mean()


def load_buses(net: pp.pandapowerNet, kv: float) -> list[int]:
    """The buses at `kv` that feed a load or a transformer, in the order of their indices."""
    used = net.bus.index.isin(net.load["bus"]) | net.bus.index.isin(net.trafo["hv_bus"])
    return sorted(net.bus.index[used & (net.bus["vn_kv"] == kv)].tolist())


@cache
def shipped(code: str) -> pp.pandapowerNet:
    """The grid as SimBench ships it. It takes seconds to read, so it is shared: copy it first."""
    return simbench.get_simbench_net(code)
