import pickle
from concurrent.futures import ThreadPoolExecutor

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import PRICES, SNAPSHOTS, chain, solved_periods
from tests.studies.cases import QUIET, market


@pytest.fixture(scope="module")
def study(site, passive):
    return vpp.cosimulate(market(), [site, passive], realisations=6)


def test_robust_sites_are_delivered_at_the_markets_prices(study, site):
    assert study.summary.index.tolist() == ["north", "passive"]
    assert study.summary.violations.tolist() == [0, 0]
    assert study.summary.periods.tolist() == [24, 24]
    assert study.periods.index.names == ["site", "realisation", "snapshot"]
    best = site.bid.respond(PRICES)
    assert study.summary.planned_cost["north"] == pytest.approx(best.cost + best.p_mw @ PRICES)
    assert study.day_ahead_cost == pytest.approx(study.summary.planned_cost.sum())
    assert np.allclose(study.prices["north"], PRICES)
    assert study.system.realised_cost.mean() == pytest.approx(study.summary.realised_cost.sum())


def test_the_saving_is_against_idle_devices_in_pandapower(study):
    idle = [one.res_ext_grid.p_mw[0] for one in solved_periods(*chain())]
    north = study.summary.loc["north"]
    assert north.saving == pytest.approx(np.dot(idle, PRICES) - north.planned_cost, abs=1e-4)
    assert north.saving > 0
    assert study.summary.saving["passive"] == pytest.approx(0, abs=1e-3)


def test_the_exchange_is_pandapowers_on_the_studys_own_day(study, site):
    day = study.observed("north", 4)
    set_points = vpp.Operator(site.feeder, site.bid, study.schedules["north"]).run(day)
    nets = list(solved_periods(*chain(), day, set_points))
    periods = study.periods.loc["north"].loc[4]
    assert np.allclose(periods.p_mw, [net.res_ext_grid.p_mw[0] for net in nets], atol=1e-7)
    assert np.allclose(periods.vm_max_pu, [net.res_bus.vm_pu.max() for net in nets])
    assert study.voltages.loc["north"].vm_max_pu.max() == study.summary.vm_max_pu["north"]


def test_the_imbalance_is_the_error_at_the_markets_price(passive):
    study = vpp.cosimulate(market(), passive, realisations=1)
    error = 0.1 * chain()[1]["load.0.p_mw"]
    row = study.summary.loc["passive"]
    assert row.imbalance_mwh == pytest.approx(error.sum(), rel=1e-3)
    assert row.imbalance_cost == pytest.approx(error @ PRICES, rel=1e-3)
    assert row.realised_cost == pytest.approx(row.planned_cost + row.imbalance_cost)
    assert study.system.rebalancing_cost[0] == pytest.approx(row.imbalance_cost)


def test_a_penalty_is_paid_either_way_and_by_every_copy(passive):
    many = vpp.Site("a", "town", passive.feeder, passive.bid, copies=2.5)
    study = vpp.cosimulate(market(), many, realisations=2, imbalance_penalty=70)
    error = 2.5 * 0.1 * chain()[1]["load.0.p_mw"]
    row, system = study.summary.loc["a"], study.system
    assert row.imbalance_mwh == pytest.approx(error.sum(), rel=1e-3)
    assert row.imbalance_cost == pytest.approx(70 * error.sum(), rel=1e-3)  # short, then long
    extra = np.array([1, -1]) * (error @ PRICES) + 70 * error.sum()
    assert np.allclose(system.realised_cost - study.day_ahead_cost, extra, rtol=1e-3)
    assert study.day_ahead_cost == pytest.approx(2.5 * chain()[1] @ [1, -1] @ PRICES, rel=1e-3)
    assert row.realised_cost == pytest.approx(system.realised_cost.mean())


def test_the_systems_saving_counts_from_a_dispatch_at_rest_with_the_users_constraints(site):
    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="market") <= 0.5, name="cap")
        n.model.add_constraints(n.model["Link-p"].sel(name="north") <= 5, name="contract")

    n = market()
    n.add("Generator", "peaker", bus="town", p_nom=1.0, marginal_cost=300.0)
    study = vpp.cosimulate(n, site, realisations=1, optimize={"extra_functionality": cap})
    idle = np.array([one.res_ext_grid.p_mw[0] for one in solved_periods(*chain())])
    at_rest = np.minimum(idle, 0.5) @ PRICES + 300 * np.maximum(idle - 0.5, 0).sum()
    study = pickle.loads(pickle.dumps(study))
    assert study.cost_at_rest == pytest.approx(at_rest)
    assert study.system_saving == pytest.approx(at_rest - study.network.objective)
    assert study.system_saving > study.summary.saving["north"] + 1  # the site lowered its price


def test_a_network_that_needs_the_flexibility_has_no_saving_to_count(site):
    study = vpp.cosimulate(market(line_mw=0.3), site, realisations=1)
    with pytest.warns(vpp.VppWarning, match="at rest ended as 'infeasible'"):
        assert np.isnan(study.system_saving)


@pytest.mark.parametrize(
    ("minutes", "prices", "by_period"),
    [
        ([0, 180], [20.0, 90.0], [20, 20, 20, 90]),
        ([0, 15, 60, 150], [20.0, 60.0, 10.0, 120.0], [50, 10, 65, 120]),
    ],
)
def test_snapshots_need_not_be_the_periods(passive, minutes, prices, by_period):
    n = market()
    n.set_snapshots(SNAPSHOTS[0] + pd.to_timedelta(minutes, unit="min"))
    n.snapshot_weightings.loc[:, :] = np.diff([*minutes, 240])[:, None] / 60
    n.generators_t.marginal_cost["market"] = prices
    study = vpp.cosimulate(n, passive, realisations=1, transmission="ac")
    row, forecast = study.summary.loc["passive"], chain()[1]
    assert study.prices["passive"].tolist() == pytest.approx(by_period)
    assert row.planned_cost == pytest.approx(forecast @ [1, -1] @ by_period, rel=1e-3)
    assert row.imbalance_cost == pytest.approx(0.1 * forecast["load.0.p_mw"] @ by_period, rel=1e-3)
    assert study.system.realised_cost[0] == pytest.approx(row.realised_cost)
    assert study.cost_at_rest == pytest.approx(row.planned_cost, rel=1e-3)


def congested(n):
    n.lines["s_nom"] = 0.75
    n.add("Generator", "peaker", bus="town", p_nom=1.0, marginal_cost=300.0)


def quadratic(n):
    n.generators["marginal_cost_quadratic"] = 5.0


def weighted(n):
    congested(n)
    n.snapshot_weightings.loc[:, :] = np.array([[2.0], [3.0], [1.0], [0.5]])


def stored(n):
    congested(n)
    n.add("StorageUnit", "hydro", bus="town", p_nom=0.1, cyclic_state_of_charge=True)


@pytest.mark.parametrize("change", [congested, quadratic, weighted, stored])
def test_the_rebalance_is_what_pypsa_gives_for_the_true_exchange(passive, change):
    n = market()
    change(n)
    study = vpp.cosimulate(n, [passive], realisations=3)
    for number in (0, 2):
        periods, plain = study.periods.loc["passive"].loc[number], n.copy()
        plain.add("Load", "feeder", bus="town", p_set=periods.p_mw.to_numpy())
        plain.optimize(**QUIET)
        assert study.system.realised_cost[number] == pytest.approx(plain.objective, rel=1e-5)
        assert np.allclose(periods.balancing_price, plain.buses_t.marginal_price["town"], rtol=1e-4)


def test_an_overload_that_no_redispatch_avoids_is_reported(passive):
    study = vpp.cosimulate(market(line_mw=0.91), [passive], realisations=2)
    assert study.overloads.to_numpy().tolist() == [
        [0, SNAPSHOTS[1], "Line tie", pytest.approx(1.32 - 0.4 - 0.91, abs=1e-4)],
        [0, SNAPSHOTS[3], "Line tie", pytest.approx(1.21 - 0.2 - 0.91, abs=1e-4)],
    ]
    assert study.summary.transmission_overload_mw["passive"] == pytest.approx(0.1, abs=1e-4)
    assert study.system.overload_mw[1] == 0


def test_capacity_is_not_built_on_the_day_and_what_is_uncovered_is_said(passive):
    n = market()
    n.generators[["p_nom_extendable", "capital_cost", "p_nom"]] = [True, 7.0, 0.0]
    study = vpp.cosimulate(n, [passive], realisations=1)
    assert study.network.generators.p_nom_opt["market"] == pytest.approx(0.9, abs=1e-4)
    assert study.system.unbalanced_mwh[0] == pytest.approx(0.02 + 0.11, abs=1e-4)
    error = 0.1 * chain()[1]["load.0.p_mw"]
    assert study.system.rebalancing_cost[0] == pytest.approx(error @ PRICES, rel=1e-3)
    assert "could not cover up to 0.13 MWh" in repr(study)


@pytest.mark.filterwarnings("ignore:Variable .Generator-.* has absent slots")  # from PyPSA itself
def test_unit_commitment_is_held_and_still_gives_prices(passive):
    n = market()
    unit = {"committable": True, "p_min_pu": 0.2, "stand_by_cost": 10.0, "marginal_cost": 30.0}
    n.generators["p_min_pu"] = 0.0
    n.add("Generator", "unit", bus="town", p_nom=2.0, **unit)
    study = vpp.cosimulate(n, [passive], realisations=1)
    assert study.prices["passive"].tolist() == pytest.approx([20, 30, 10, 30])
    error = 0.1 * chain()[1]["load.0.p_mw"]
    assert study.system.rebalancing_cost[0] == pytest.approx(error @ [20, 30, 10, 30], rel=1e-3)


def test_a_users_own_constraint_holds_in_the_rebalance(passive):
    def cap(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="market") <= 0.75, name="cap")

    n = market()
    n.add("Generator", "peaker", bus="town", p_nom=1.0, marginal_cost=300.0)
    study = vpp.cosimulate(n, [passive], realisations=1, optimize={"extra_functionality": cap})
    assert study.periods.balancing_price.tolist() == pytest.approx([300, 300, 10, 300])


def test_a_failed_power_flow_is_a_violation_and_the_study_goes_on():
    net, forecast = chain(km=1.0)
    net.line["max_i_ka"] = 99.0
    forecast.loc[SNAPSHOTS[1], "load.0.p_mw"] = 80.0
    weak = vpp.Site("weak", "town", vpp.read_feeder(net, forecast))
    study = vpp.cosimulate(market(), [weak], method="dc", realisations=2)
    assert study.periods.converged.tolist() == [True, False, True, True] * 2
    assert study.summary.limit_violations["weak"] == 2
    assert study.worst.loc[("weak", "power_flow")].snapshot == SNAPSHOTS[1]
    assert study.summary.notna().all(axis=None)
    assert "failed in 2 periods" in study.notes[0]


def test_the_users_network_is_left_as_it_was_even_if_solved_and_with_a_vpp(site, passive):
    n = market()
    vpp.add_vpp(n, "earlier", "town", site.bid)
    n.optimize(**QUIET)
    model, links, meta, p0 = n.model, n.links.copy(), pickle.dumps(n.meta), n.links_t.p0.copy()
    study = vpp.cosimulate(n, [passive], realisations=1)
    assert n.model is model
    assert n.links.equals(links)
    assert n.links_t.p0.equals(p0)
    assert pickle.dumps(n.meta) == meta
    assert study.day_ahead_cost == pytest.approx(n.objective + study.summary.planned_cost.sum())


def test_one_transmission_model_serves_all_realisations(passive, monkeypatch):
    built, build = [], linopy.Model.__init__
    monkeypatch.setattr(linopy.Model, "__init__", lambda *a, **k: built.append(build(*a, **k)))
    vpp.cosimulate(market(), [passive], realisations=4)
    assert len(built) == 1


def test_the_results_do_not_depend_on_the_executor(study, site, passive):
    steps = []
    with ThreadPoolExecutor(3) as pool:
        threaded = vpp.cosimulate(
            market(),
            [site, passive],
            realisations=6,
            executor=pool,
            progress=lambda *step: steps.append(step),
        )
    pd.testing.assert_frame_equal(threaded.periods, study.periods, check_exact=True)
    assert steps[-1] == (12, 12)


def test_a_zone_and_quarter_hours_are_kept():
    net, forecast = chain()
    forecast.index = pd.date_range("2026-06-01", periods=4, freq="15min", tz="Europe/Berlin")
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.2)
    n = pypsa.Network()
    n.set_snapshots(forecast.index.tz_convert(None))
    n.snapshot_weightings.loc[:, :] = 0.25
    n.add("Carrier", "AC")
    n.add("Bus", "7", carrier="AC")
    n.add("Generator", "market", bus="7", p_nom=9.0, p_min_pu=-1.0, marginal_cost=PRICES)
    study = vpp.cosimulate(n, [vpp.Site("a", 7, feeder)], realisations=2)
    schedule = study.schedules["a"]
    assert study.summary.planned_cost["a"] == pytest.approx(
        schedule.cost + schedule.p_mw @ PRICES / 4
    )
    assert study.periods.loc["a"].loc[0].index.equals(forecast.index)
    assert study.summary.violations["a"] == 0


def test_the_views_are_short_and_names_stay_text(study, passive):
    assert repr(study) == "Cosimulation(2 sites, 6 realisations, 0 violations)"
    assert repr(passive) == "Site('passive' at 'town', robust bid)"
    odd = vpp.Site("<b>Süd</b>", "town", passive.feeder, passive.bid)
    html = vpp.cosimulate(market(), [odd], realisations=1)._repr_html_()
    assert "&lt;b&gt;Süd" in html
    assert "<b>" not in html


def test_a_study_can_be_pickled_and_its_network_copied(study):
    assert pickle.loads(pickle.dumps(study)).summary.equals(study.summary)
    assert vpp.get_schedule(study.network.copy(), "north") == study.schedules["north"]
    flows = study.network.copy()
    flows.lpf()
    assert np.allclose(flows.lines_t.p0["tie"], sum(s.p_mw for s in study.schedules.values()))


def test_a_method_that_no_site_uses_is_not_passed_over_in_silence(passive):
    with pytest.warns(vpp.VppWarning, match="method= has no effect"):
        study = vpp.cosimulate(market(), [passive], method="dc", realisations=1)
    assert study.summary.method.tolist() == ["robust"]


def test_a_dispatch_that_cannot_be_is_an_infeasible_error(passive):
    with pytest.raises(vpp.InfeasibleError, match="day-ahead dispatch"):
        vpp.cosimulate(market(line_mw=0.1), [passive])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"realisations": 0}, "realisations is 0"),
        ({"realisations": 2.5}, "whole number"),
        ({"realisations": 10**9}, "from 1 to 100,000"),
        ({"seed": -1}, "seed is -1"),
        ({"transmission": True}, "transmission is True. Give 'ac'"),
        ({"imbalance_penalty": -1}, "a number of 0 or more"),
        ({"imbalance_penalty": np.nan}, "a number of 0 or more"),
        ({"horizon": 0}, "horizon is 0"),
        ({"method": "ac"}, "method is 'ac'"),
        ({"executor": 4}, "executor is a int"),
        ({"optimize": {"snapshots": SNAPSHOTS[:2]}}, "covers all of them"),
        ({"realizations": 3}, "Did you mean realisations="),
    ],
)
def test_bad_arguments_are_refused(passive, keywords, message):
    with pytest.raises(vpp.InputError, match=message):
        vpp.cosimulate(market(), [passive], **keywords)


def test_sites_that_cannot_be_placed_are_refused_before_any_bid(site):
    feeder, n = site.feeder, market()
    shifted = market()
    shifted.set_snapshots(SNAPSHOTS + pd.Timedelta(days=1))
    for network, sites, message in [
        (n, [], "sites is empty"),
        (n, [feeder], "not a Site"),
        (n, [site, site], "2 sites are named 'north'"),
        (n, [vpp.Site("a", "Town", feeder)], "nearest name is 'town'"),
        (market().copy(snapshots=SNAPSHOTS[:2]), [site], "its feeder has 4 snapshots"),
        (shifted, [site], "its feeder has 4 snapshots from 2026-06-01"),
        (feeder.net, [site], "not a Network"),
    ]:
        with pytest.raises(vpp.InputError, match=message):
            vpp.cosimulate(network, sites)
    with pytest.raises(vpp.InputError, match="Site 'a': The bid is public"):
        vpp.Site("a", "town", feeder, site.bid.public())


def test_a_snapshot_without_weight_costs_nothing(passive):
    n = market()
    n.snapshot_weightings["objective"] = weights = [1.0, 0.0, 1.0, 1.0]
    summary = vpp.cosimulate(n, [passive], realisations=1).summary
    imported = [one.res_ext_grid.p_mw[0] for one in solved_periods(*chain(km=1e-3))]
    bill = np.dot(imported, np.multiply(PRICES, weights))
    assert summary.planned_cost["passive"] == pytest.approx(bill, rel=1e-4)
    assert summary.notna().all(axis=None)


def test_a_dispatch_that_cannot_be_solved_is_explained(site):
    for optimize, error, words in (
        ({"solver_name": "nope"}, vpp.SolverError, "'nope' is not available"),
        ({"solver_options": {"time_limit": 0.0}}, vpp.SolverError, "time_limit"),
        ({"snapshots": SNAPSHOTS[:2]}, vpp.InputError, "covers all of them"),
        ("highs", vpp.InputError, "Give a dict"),
    ):
        with pytest.raises(error, match=words):
            vpp.refine(market(), [site], optimize=optimize)
    n = market()
    n.add("Load", "stray", bus="nowhere")
    with pytest.raises(vpp.InputError, match="buses which are not defined"):
        vpp.cosimulate(n, [site])


def test_sites_with_periods_of_different_lengths_are_refused():
    net, forecast = chain()
    untimed = forecast.reset_index(drop=True)
    sites = [
        vpp.Site(period, "town", vpp.read_feeder(net, untimed, period=period))
        for period in ("1h", "15min")
    ]
    with pytest.raises(vpp.InputError, match=r"0\.25 h, but site '1h' has 1 h"):
        vpp.cosimulate(market(), sites)
