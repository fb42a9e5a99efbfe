"""The supply voltage: drawn from its range, or from the transmission system's AC power flow."""

import numpy as np
import pandapower as pp

import vpp_pypsa as vpp
from tests.operation.cases import chain, solved_periods
from tests.studies.cases import market, small_feeder

R_OHM, X_OHM = 2.0, 3.0


def weak(ohm=1.0):
    """The market behind a 10 kV line whose far end moves by some per cent."""
    n = market()
    n.buses[["v_nom", "v_mag_pu_set"]] = [10.0, 1.01]
    n.lines[["r", "x"]] = [R_OHM * ohm, X_OHM * ohm]
    return n


def test_the_voltages_agree_with_one_power_flow_of_both_grids():
    feeder = small_feeder(km=1.0, pcc_voltage=(0.97, 1.04))
    study = vpp.cosimulate(weak(), vpp.Site("a", "town", feeder), realisations=2, transmission="ac")
    assert (study.notes, study.summary.violations["a"]) == ((), 0)
    net, forecast = chain(km=1.0)
    hub = pp.create_bus(net, 10.0)
    pp.create_line_from_parameters(net, hub, 0, 1.0, R_OHM, X_OHM, 0.0, 9.0)
    net.ext_grid[["bus", "vm_pu"]] = [hub, 1.01]
    day, periods = study.observed("a", 1), study.periods.loc["a"].loc[1]
    set_points = vpp.Operator(*study.award("a", 1)).run(day)
    nets = list(solved_periods(net, forecast, day.drop(columns="ext_grid.0.vm_pu"), set_points))
    assert np.allclose(periods.pcc_vm_pu, [one.res_bus.vm_pu[0] for one in nets], atol=2e-5, rtol=0)
    assert np.allclose(periods.p_mw, [-one.res_line.p_to_mw[3] for one in nets], atol=1e-5)
    assert np.ptp(periods.pcc_vm_pu) > 0.02


def test_the_flow_sees_the_rebalance_and_every_copy(passive):
    n = weak()
    n.lines["s_nom"] = 0.5  # so the local plant covers all deviations, and the line stays full
    n.add("Generator", "local", bus="town", p_nom=9.0, marginal_cost=300.0)
    twice = vpp.Site("a", "town", passive.feeder, passive.bid, copies=2)
    study = vpp.cosimulate(n, twice, realisations=1, transmission="ac")
    p, q = 0.5, 2 * study.periods.q_mvar
    half = (10.1**2 - 2 * (R_OHM * p + X_OHM * q)) / 2
    kv = np.sqrt(half + np.sqrt(half**2 - (R_OHM**2 + X_OHM**2) * (p**2 + q**2)))
    assert np.allclose(study.periods.pcc_vm_pu, kv / 10, atol=2e-5, rtol=0)
    assert "left the range that it bid for in 4 periods" in study.notes[-1]


def test_a_flow_that_fails_is_reported_and_the_study_goes_on(passive):
    n = weak()
    n.add("Load", "smelter", bus="town", p_set=[0.0, 60.0, 0.0, 0.0])
    study = vpp.cosimulate(n, passive, realisations=1, transmission="ac")
    assert study.periods.transmission_converged.tolist() == [True, False, True, True]
    assert (study.periods.pcc_vm_pu == 1).tolist() == [False, True, False, False]
    assert "did not converge in 1 period, first at 2026-06-01 11:00" in study.notes[0]
    assert study.summary.notna().all(axis=None)


def test_the_sampled_days_try_both_ends_of_the_voltage_range():
    feeder = small_feeder(km=1.0, pcc_voltage=(0.98, 1.04))
    study = vpp.cosimulate(market(), vpp.Site("a", "town", feeder), method="dc", realisations=5)
    seen = study.periods.pcc_vm_pu["a"].unstack().to_numpy()
    assert np.allclose(seen[:3], [[0.98] * 4, [1.04] * 4, [0.98, 1.04] * 2])
    assert ((seen[4] > 0.98) & (seen[4] < 1.04)).all()
    assert "ext_grid.0" in study.notes[0]


def test_a_limit_that_was_broken_before_is_no_violation():
    net, forecast = chain(vm_limits=(0.995, 1.05))
    net.sgen["controllable"] = net.storage["controllable"] = False
    vm_pu = np.array([one.res_bus.vm_pu for one in solved_periods(net, forecast)])
    feeder = vpp.read_feeder(net, forecast, allow_existing_violations=True)
    study = vpp.cosimulate(market(), vpp.Site("a", "town", feeder), realisations=2, horizon=2)
    row, existing = study.summary.loc["a"], study.existing.loc["a"].sort_index()
    assert (row.violations, row.limit_violations, row.existing_violations) == (0, 0, 3)
    assert existing.index.tolist() == ["bus.1", "bus.2", "bus.3"]
    assert np.allclose(existing.excess, 0.995 - vm_pu.min(axis=0)[1:])
    assert existing.periods.tolist() == (2 * (vm_pu < 0.995).sum(axis=0)[1:]).tolist()
