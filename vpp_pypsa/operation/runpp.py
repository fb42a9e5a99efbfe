"""A day of pandapower's own power flows, on a copy of the feeder's net."""

import copy
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged
from scipy.sparse.linalg import MatrixRankWarning

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.feeder.model import Feeder

RATED_TABLES = ("line", "trafo", "trafo3w", "switch")
# pandapower can update these in the model that it has built. Any other change needs a new one.
RECYCLED_TABLES = ("load", "sgen", "storage", "gen", "ext_grid")
RECYCLE = {"bus_pq": True, "gen": True, "trafo": False}
# pandapower's 10 iterations give up on some heavily loaded feeders that do have a solution.
OPTIONS = {"max_iteration": 30, "numba": find_spec("numba") is not None}
FAILURES = (
    pp.LoadflowNotConverged,
    NetCalculationNotConverged,
    ControllerNotConverged,
    MatrixRankWarning,
)


@dataclass(frozen=True, eq=False)
class Results:
    """What pandapower found. A period that did not converge is NaN throughout."""

    converged: Bools  # (periods,)
    pcc: Complexes  # (periods,) P + jQ imported
    vm_pu: pd.DataFrame  # by snapshot and supplied bus
    loading_percent: pd.DataFrame  # by snapshot and rated element, such as "line.3"
    max_loading_percent: Floats  # (rated elements,)
    gen_q_mvar: pd.DataFrame  # by snapshot and gen, such as "gen.0"
    tap_pos: pd.DataFrame  # by snapshot and controlled transformer, where its controller left it


def run_day(feeder: Feeder, values: pd.DataFrame) -> Results:
    """Write each row of `values`, whose columns are keys by index, into the tables, and solve."""
    net = copy.deepcopy(feeder.net)
    columns = _table_columns(net, values)
    moved = np.zeros(len(values), dtype=bool)
    for (table, _), rows in columns.items():
        if table not in RECYCLED_TABLES:
            moved[1:] |= (rows[1:] != rows[:-1]).any(axis=1)
    controllers = (
        net.controller["object"][net.controller["in_service"]].tolist() if feeder.taps else []
    )
    tapped = [label.split(".") for label in feeder.taps.labels]
    tap_pos = np.full((len(values), len(tapped)), np.nan)
    asked = values[feeder.taps.keys].to_numpy()
    buses = pd.Index(sorted(feeder.grid.node_of_bus), name="bus")
    wanted = [
        ("ext_grid", "p_mw", [feeder.ext_grid]),
        ("ext_grid", "q_mvar", [feeder.ext_grid]),
        ("bus", "vm_pu", buses),
        ("gen", "q_mvar", net.gen.index),
        *((table, "loading_percent", _rated(net, table, buses)) for table in RATED_TABLES),
    ]
    found = [np.full((len(values), len(index)), np.nan) for *_, index in wanted]
    converged = np.zeros(len(values), dtype=bool)
    for period in range(len(values)):
        for (table, column), rows in columns.items():
            net[table][column] = rows[period]
        reusable = period > 0 and converged[period - 1] and not moved[period]
        solved = reusable and _solve(net, recycle=RECYCLE)
        # A recycled power flow skips the controllers, so it stands only if they would do nothing.
        solved = solved and all(controller.is_converged(net) for controller in controllers)
        converged[period] = solved or _solve(net, run_control=bool(controllers))
        if converged[period] and tapped:
            tap_pos[period] = [net[table].at[int(index), "tap_pos"] for table, index in tapped]
            moved[period + 1 :][:1] |= (tap_pos[period] != asked[period]).any()
        for (table, column, index), rows in zip(wanted, found, strict=True):
            if converged[period] and len(index):
                result = net[f"res_{table}"]
                rows[period] = result[column].to_numpy()[result.index.get_indexer(index)]
    p, q, vm, gen_q, *loadings = found
    rated = [(table, index) for table, _, index in wanted[-len(RATED_TABLES) :]]
    return Results(
        converged,
        p[:, 0] + 1j * q[:, 0],
        pd.DataFrame(vm, values.index, buses),
        pd.DataFrame(
            np.hstack(loadings), values.index, [f"{t}.{i}" for t, index in rated for i in index]
        ),
        np.concatenate([_max_loading(net[table].loc[index]) for table, index in rated]),
        pd.DataFrame(gen_q, values.index, [f"gen.{index}" for index in net.gen.index]),
        pd.DataFrame(tap_pos, values.index, list(feeder.taps.labels)),
    )


def _solve(net: pp.pandapowerNet, **options: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            pp.runpp(net, **OPTIONS, **options)
    except FAILURES:
        return False
    return True


def _table_columns(net: pp.pandapowerNet, values: pd.DataFrame) -> dict[tuple[str, str], Floats]:
    """Each table column that `values` touches, whole, for every period."""
    parts = pd.DataFrame(
        [key.split(".") for key in values.columns], columns=["table", "element", "column"]
    )
    numbers = values.to_numpy(dtype=float)
    columns = {}
    for (table, column), keys in parts.groupby(["table", "column"]):
        is_limit = column.startswith(("min_", "max_"))
        if is_limit or column not in net[table] or (table, column) == ("gen", "q_mvar"):
            continue  # no input of a power flow
        standing = net[table][column].to_numpy(dtype=float, na_value=np.nan)
        places = net[table].index.get_indexer(keys["element"].astype(int))
        # A controller moves its tap, so each period must set that anew.
        if column == "tap_pos" or (numbers[:, keys.index] != standing[places]).any():
            columns[table, column] = np.tile(standing, (len(values), 1))
            columns[table, column][:, places] = numbers[:, keys.index]
    return columns


def _rated(net: pp.pandapowerNet, table: str, buses: pd.Index) -> pd.Index:
    """The elements of a table that can carry current and have a rating."""
    rows = net[table]
    if table == "switch":
        ratings = rows.get("in_ka", pd.Series(np.nan, rows.index))
        return rows.index[rows["closed"] & ratings.notna() & rows["bus"].isin(buses)]
    ends = rows[[column for column in rows if str(column).endswith("_bus")]]
    return rows.index[rows["in_service"] & ends.isin(buses.tolist()).any(axis=1)]


def _max_loading(rows: pd.DataFrame) -> Floats:
    limit = rows.reindex(columns=["max_loading_percent"]).to_numpy(dtype=float, na_value=np.nan)
    return np.where(limit[:, 0] > 0, limit[:, 0], 100.0)
