"""Adding controllable storages to a net in one step, which either succeeds or changes nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.limits import check_size

_AT_REST = {"name": None, "p_mw": 0.0, "q_mvar": 0.0, "min_e_mwh": 0.0, "scaling": 1.0}
_DRAWS_ONLY = {"min_p_mw": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}


def check_net(net: Any) -> None:
    if not isinstance(net, pandapowerNet):
        raise InputError(
            f"net is a {type(net).__name__}. Give a pandapower net, to which the storages are "
            "added."
        )


def as_snapshots(snapshots: Any) -> pd.Index:
    """The periods of the horizon, each once and in order."""
    if isinstance(snapshots, pd.PeriodIndex):
        snapshots = snapshots.to_timestamp()
    if not pd.api.types.is_list_like(snapshots) or getattr(snapshots, "ndim", 1) != 1:
        raise InputError(
            f"snapshots is a {type(snapshots).__name__}. Give the start of each period, such as "
            "the index of your forecast."
        )
    index = snapshots if isinstance(snapshots, pd.Index) else pd.Index(list(snapshots))
    check_size(len(index), "periods", "snapshots")
    if not len(index) or index.hasnans or not (index.is_unique and index.is_monotonic_increasing):
        raise InputError("snapshots must give the start of each period once, in rising order.")
    return index


def add_storages(
    net: pandapowerNet,
    snapshots: pd.Index,
    columns: Mapping[str, Any],
    profiles: Mapping[str, Floats],
) -> pd.DataFrame:
    """Add controllable storages, and return their `profiles` (periods, storages) under their keys.

    pandapower's own functions are not used, since they turn empty cells of flag columns into True.
    """
    table = net.storage
    first = int(table.index.max()) + 1 if len(table) else 0
    index = pd.RangeIndex(first, first + len(columns["bus"]))
    flags = {"in_service": True, "controllable": True}
    rows = pd.DataFrame({**_AT_REST, **_DRAWS_ONLY, **flags, **columns}, index)
    keys = [f"storage.{storage}.{column}" for storage in index for column in profiles]
    stacked = np.array(list(profiles.values())).reshape(len(profiles), len(snapshots), len(index))
    values = stacked.transpose(1, 2, 0).reshape(len(snapshots), len(keys))
    frame = pd.DataFrame(values, snapshots, keys)
    if len(rows):
        names = dict.fromkeys([*table.columns, *rows.columns])
        net["storage"] = pd.DataFrame({name: _joined(table, rows, name) for name in names})
    return frame


def _joined(old: pd.DataFrame, new: pd.DataFrame, name: str) -> pd.Series:
    """One column of both tables. A flag is False in the table that lacks it."""
    parts = [part[name] for part in (old, new) if name in part and len(part)] or [old[name]]
    if any(part.dtype.kind not in "fiub" for part in parts):
        parts = [part.astype(object) for part in parts] if parts[1:] else parts
    cells = pd.concat(parts)
    index = old.index.append(new.index)
    return cells.reindex(index, fill_value=False) if cells.dtype == bool else cells.reindex(index)
