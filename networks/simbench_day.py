"""One day of a SimBench grid, from the `simbench` package (data under the ODbL)."""

import copy
from functools import cache

import pandapower as pp
import pandas as pd
import simbench

DAY = "2016-05-25"  # a sunny Wednesday with average wind


def grid_and_day(code: str, periods: int) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """The grid without its year of profiles, and the means of `DAY` over `periods` steps."""
    net = copy.deepcopy(shipped(code))
    # SimBench leaves this column empty, and pandapower turns it to True when an sgen is added.
    net.sgen["controllable"] = False
    # Cut the year down first: its absolute values would take gigabytes on the large grid.
    stamp = f"{pd.Timestamp(DAY):%d.%m.%Y}"
    net.profiles = {
        kind: year[year["time"].astype(str).str.startswith(stamp)]
        for kind, year in net.profiles.items()
    }
    values = {
        (table, column): simbench.get_absolute_profiles_from_relative_profiles(net, table, column)
        for table, column in (("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"))
    }
    times = pd.to_datetime(net.pop("profiles")["load"]["time"].to_numpy(), dayfirst=True)
    frames = [
        frame.set_axis(times).add_prefix(f"{table}.").add_suffix(f".{column}")
        for (table, column), frame in values.items()
    ]
    return net, pd.concat(frames, axis=1).resample(pd.Timedelta(days=1) / periods).mean()


def load_buses(net: pp.pandapowerNet, kv: float) -> list[int]:
    """The buses at `kv` that feed a load or a transformer, in the order of their indices."""
    used = net.bus.index.isin(net.load["bus"]) | net.bus.index.isin(net.trafo["hv_bus"])
    return sorted(net.bus.index[used & (net.bus["vn_kv"] == kv)].tolist())


@cache
def shipped(code: str) -> pp.pandapowerNet:
    """The grid as SimBench ships it. It takes seconds to read, so it is shared: copy it first."""
    return simbench.get_simbench_net(code)
