"""The promise, judged from the user's own net by pandapower alone.

Nothing here uses the package's replay or its power flow. The feeder only says which days lie in
the uncertainty set.
"""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from vpp_pypsa import Operator

ACCURACY = 1e-4
TABLES = ("sgen", "gen", "storage", "load")


def bad_days(feeder, random=1, seed=0):
    """All errors towards demand, all towards supply, flipping each period, and random corners."""
    sources, rng = feeder.sources, np.random.default_rng(seed)
    shape = sources.p_mw.shape
    flips = np.where(np.arange(shape[0])[:, None] % 2, 1, -1) * np.ones(shape)
    corners = [np.ones(shape), -np.ones(shape), flips]
    corners += [rng.choice([-1, 1], shape) for _ in range(random)]
    days = []
    for corner in corners:
        error = np.where(corner * sources.factor > 0, sources.high_mw, sources.low_mw)
        error = error - sources.p_mw
        if feeder.budget is not None:
            size = np.abs(error) * (rng.random(shape) if len(days) > 2 else 1)
            error *= np.clip(feeder.budget - (-size).argsort(axis=1).argsort(axis=1), 0, 1)
        columns = [f"{label}.p_mw" for label in sources.labels]
        day = pd.DataFrame(sources.p_mw + error, index=feeder.snapshots, columns=columns)
        days.append(day.loc[:, (sources.high_mw > sources.low_mw).any(axis=0)])
    return days


def assert_delivered(net, feeder, bid, schedule, day=None):
    """Step the operator through the day (None: the forecast) and check all four points."""
    net = copy.deepcopy(net)
    shipped = {table: net[table].copy() for table in TABLES}
    operator = Operator(feeder, bid, schedule)
    hours, cost, before = feeder.hours, 0.0, {}
    start = net.storage.soc_percent / 100 * net.storage.max_e_mwh
    energy = start.copy()
    for period, snapshot in enumerate(feeder.snapshots):
        observed = {} if day is None else day.iloc[period].to_dict()
        for table in TABLES:
            net[table] = shipped[table].copy()
        write(net, feeder.profiles.iloc[period].to_dict())
        write(net, with_reactive_power(net, observed))
        available = net.sgen.p_mw * net.sgen.scaling
        set_points = operator.step(observed).to_dict()
        write(net, set_points)
        pp.runpp(net, numba=False)
        check_grid(net, feeder, snapshot)
        pcc = net.res_ext_grid.loc[feeder.ext_grid]
        allowed_mw = 0 if day is None else bid.tolerance_mw
        assert abs(pcc.p_mw - schedule.p_mw.iloc[period]) <= allowed_mw + ACCURACY, snapshot
        assert abs(pcc.q_mvar - schedule.q_mvar.iloc[period]) <= bid.tolerance_mvar + ACCURACY
        check_range(net.ext_grid.loc[feeder.ext_grid], pcc, "ext_grid")
        for key in (key for key in set_points if key.endswith(".p_mw")):
            table, index = key.split(".")[0], int(key.split(".")[1])
            row, result = net[table].loc[index], net[f"res_{table}"].loc[index]
            check_range(row, result, key)
            if table == "sgen" and setting(row, "curtailable", False):
                assert -ACCURACY <= result.p_mw <= available[index] + ACCURACY, key
            if key in before:
                rise = result.p_mw - before[key]
                assert rise <= setting(row, "ramp_up_mw_per_h", np.inf) * hours + ACCURACY, key
                assert -rise <= setting(row, "ramp_down_mw_per_h", np.inf) * hours + ACCURACY, key
            before[key] = result.p_mw
            cost += hours * cost_per_hour(net, table, index, result.p_mw)
            if table == "storage":
                efficiency = setting(row, "efficiency_store", 1.0)
                if result.p_mw < 0:
                    efficiency = 1 / setting(row, "efficiency_dispatch", 1.0)
                energy[index] += hours * efficiency * result.p_mw
                lowest = setting(row, "min_e_mwh", 0.0)
                if period == len(feeder.snapshots) - 1:
                    lowest = start[index]
                assert lowest - ACCURACY <= energy[index] <= row.max_e_mwh + ACCURACY, key
    if day is None:
        assert cost <= schedule.cost + ACCURACY


def write(net, values):
    """Put values with keys such as "load.3.p_mw" into the net's tables."""
    columns = {}
    for key, value in values.items():
        table, index, column = key.split(".")
        columns.setdefault((table, column), {})[int(index)] = value
    for (table, column), cells in columns.items():
        net[table].loc[list(cells), column] = list(cells.values())


def with_reactive_power(net, observed):
    """An error in P moves Q at the forecast's power factor, except at a curtailable plant."""
    values = dict(observed)
    for key, value in observed.items():
        table, index, _ = key.split(".")
        frame, index = net[table], int(index)
        plant = "curtailable" in frame and frame.at[index, "curtailable"] in (True,)
        if frame.at[index, "p_mw"] and not plant:
            ratio = frame.at[index, "q_mvar"] / frame.at[index, "p_mw"]
            values[f"{table}.{index}.q_mvar"] = value * ratio
    return values


def check_grid(net, feeder, snapshot):
    for bus, node in feeder.grid.node_of_bus.items():
        low, high = feeder.grid.vm_min[node], feeder.grid.vm_max[node]
        assert low - ACCURACY <= net.res_bus.vm_pu.at[bus] <= high + ACCURACY, (snapshot, bus)
    for table, end in (("line", "from_bus"), ("trafo", "hv_bus"), ("trafo3w", "hv_bus")):
        ours = net[table][end].isin(list(feeder.grid.node_of_bus))
        limit = net[table].get("max_loading_percent", pd.Series(100.0, net[table].index))
        over = (net[f"res_{table}"].loading_percent / limit.fillna(100.0) - 1)[ours]
        assert not (over > ACCURACY).any(), (snapshot, table, over.idxmax())


def check_range(row, result, key):
    for column in ("p_mw", "q_mvar"):
        low, high = setting(row, f"min_{column}", -np.inf), setting(row, f"max_{column}", np.inf)
        assert low - ACCURACY <= result[column] <= high + ACCURACY, (key, column)


def setting(row, column, default):
    value = row.get(column)
    return default if pd.isna(value) else value


def cost_per_hour(net, table, index, p_mw):
    cost = 0.0
    for _, row in net.poly_cost.iterrows():
        if (row.et, row.element) == (table, index):
            cost += row.cp0_eur + row.cp1_eur_per_mw * p_mw + row.cp2_eur_per_mw2 * p_mw**2
    for _, row in net.pwl_cost.iterrows():
        if (row.et, row.element) == (table, index):
            cost += row.points[0][2] * p_mw
            for (_, _, old), (kink, _, new) in zip(row.points, row.points[1:], strict=False):
                cost += (new - old) * max(p_mw - kink, 0)
    return cost
