import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from vpp_pypsa.demo import cigre_mv
from vpp_pypsa.demo.case33bw import day_shapes
from vpp_pypsa.demo.transmission import RATING_SHARE, transmission_case


@pytest.fixture(scope="module")
def solved():
    n = transmission_case(day_shapes(6).index)
    assert n.optimize(log_to_console=False, include_objective_constant=False) == ("ok", "optimal")
    return n


@pytest.mark.parametrize("error", [0.8, 1.2])
def test_the_cigre_day_keeps_its_limits_with_the_devices_off(error):
    net, profiles = cigre_mv.day_case()
    for _, row in profiles.iloc[[3, 9, 13, 19]].iterrows():
        for key, value in row.items():
            table, index, column = key.split(".")
            net[table].at[int(index), column] = value * (error if table == "sgen" else 1)
        pp.runpp(net, numba=False)
        assert net.res_bus.vm_pu.between(0.95, 1.05).all()
        assert max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) < 100


def test_the_transmission_case_has_the_published_totals(solved):
    assert solved.generators.p_nom.sum() == pytest.approx(3405)
    assert transmission_case(day_shapes().index).loads_t.p_set.sum(axis=1).max() == pytest.approx(
        2850, rel=1e-4
    )
    assert len(nx.cycle_basis(nx.Graph(solved.graph()))) > 5
    assert (solved.snapshot_weightings.objective == 4).all()


def test_the_blocks_add_up_to_the_quadratic_costs_at_full_output(solved):
    net = pandapower.networks.case24_ieee_rts()
    cost = net.poly_cost
    mw = np.array([net[t].max_p_mw[e] for t, e in zip(cost.et, cost.element, strict=True)])
    assert solved.generators.eval("p_nom * marginal_cost").sum() == pytest.approx(
        (cost.cp1_eur_per_mw * mw + cost.cp2_eur_per_mw2 * mw**2).sum()
    )


def test_the_transmission_case_is_congested_and_its_prices_move(solved):
    loading = solved.lines_t.p0.abs() / solved.lines.s_nom
    assert loading.max(axis=None) == pytest.approx(RATING_SHARE)
    prices = solved.buses_t.marginal_price
    assert (prices.max(axis=1) - prices.min(axis=1)).min() > 10
    assert prices["Bus 14"].min() < 40 < 80 < prices["Bus 14"].max()


def test_the_ac_power_flow_is_pandapowers_at_the_same_dispatch():
    net = pandapower.networks.case24_ieee_rts()
    net.trafo["tap_pos"] = net.trafo["tap_neutral"]
    pp.runpp(net, numba=False)
    n = transmission_case(day_shapes().index[[19]])
    supply = pd.concat([net[t][["bus", "p_mw"]] for t in ("gen", "sgen")]).groupby("bus").sum()
    at = n.generators["bus"]
    by_bus = supply["p_mw"].rename("Bus " + net.bus["name"].astype(str))
    n.generators["p_set"] = at.map(by_bus) / at.map(at.value_counts())
    n.pf()
    assert n.buses_t.v_mag_pu.iloc[0].to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-4)


def test_numbered_snapshots_count_as_hours():
    numbered = transmission_case(pd.RangeIndex(24)).loads_t.p_set
    assert np.allclose(numbered, transmission_case(day_shapes().index).loads_t.p_set)
