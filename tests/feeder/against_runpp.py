"""Comparing a feeder's own power flow with pandapower's."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

from vpp_pypsa import Feeder

ACCURACY = 2e-7  # pu, and share of a rating or of the apparent power


def solved(net: pp.pandapowerNet, values: pd.Series | None = None) -> pp.pandapowerNet:
    """A copy of the net after `runpp`, with `values` by key written into its tables."""
    net = copy.deepcopy(net)
    for key, value in () if values is None else values.items():
        table, index, column = key.split(".")
        net[table].at[int(index), column] = value
    # pandapower applies this tolerance in per unit of net.sn_mva, whatever its name says.
    pp.runpp(net, numba=False, max_iteration=30, tolerance_mva=1e-8 / max(net.sn_mva, 1))
    return net


def assert_same_flow(feeder: Feeder, result: pp.pandapowerNet, period: int = 0) -> None:
    """The PCC's power, each voltage and each loading equal those in a solved net."""
    flow, grid = feeder.flow(np.zeros(feeder.devices.p_min.shape)), feeder.grid
    assert flow.converged[period]
    exchange = complex(*result.res_ext_grid.loc[feeder.ext_grid])
    assert abs(flow.pcc[period] - exchange) <= ACCURACY * abs(exchange) + 1e-7

    buses = pd.Series(grid.node_of_bus)
    expected = result.res_bus["vm_pu"]
    np.testing.assert_allclose(flow.vm_pu[period, buses], expected[buses.index], atol=ACCURACY)
    one_area = result.ext_grid["in_service"].sum() == 1
    assert not one_area or set(buses.index) == set(expected.dropna().index)

    loading = pd.Series(flow.loading[period], grid.ratings.labels).groupby(level=0).max()
    shares = []
    for table in ("line", "trafo", "trafo3w", "switch"):
        allowed = result[table].get("max_loading_percent", pd.Series(100.0, result[table].index))
        share = result[f"res_{table}"]["loading_percent"] / allowed.fillna(100).replace(0, 100)
        shares.append(share.astype(float).rename(f"{table} {{}}".format))
    expected = pd.concat([share for share in shares if len(share)])
    np.testing.assert_allclose(loading, expected[loading.index], atol=ACCURACY)
    assert not one_area or set(expected.index[expected > 1e-3]) <= set(loading.index)
