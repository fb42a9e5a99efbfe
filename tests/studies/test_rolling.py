"""A study that bids, dispatches and operates some periods at a time."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import BATTERY, PRICES, SNAPSHOTS, UNIT, chain
from tests.studies.cases import market
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.studies.windows import Cutter


def operated(study, name, realisation, windows):
    """The set-points of all windows as one table."""
    return pd.concat(
        vpp.Operator(*study.award(name, realisation, k)).run(study.observed(name, realisation, k))
        for k in range(windows)
    )


def with_duties():
    """A session and a shiftable load that both cross the middle of the four hours."""
    net, forecast = chain(km=1.0)
    net.sgen["controllable"] = net.storage["controllable"] = False
    hour = pd.Timedelta(hours=1)
    session = {"bus": 2, "arrival": SNAPSHOTS[1], "departure": SNAPSHOTS[3] + hour}
    session |= {"energy_mwh": 0.3, "max_p_mw": 0.2}
    forecast = forecast.join(vpp.create_chargers(net, pd.DataFrame([session]), SNAPSHOTS))
    pp.create_load(net, 3, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.5, shift_hours=1.0)
    return vpp.read_feeder(net, forecast.assign(**{"load.1.p_mw": [0.1, 0.2, 0.1, 0.3]}))


def test_a_feeders_ramps_and_stores_hold_across_the_cut():
    net, forecast = chain(km=1.0)
    net.sgen.loc[0, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = 0.6
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.02)
    n = market()
    n.generators_t.marginal_cost["market"] = [120.0, 100.0, 10.0, 20.0]
    study = vpp.cosimulate(n, vpp.Site("a", "town", feeder), realisations=2, horizon=2)
    assert repr(study) == "Cosimulation(1 site, 2 windows, 2 realisations, 0 violations)"
    for number in range(2):
        set_points = operated(study, "a", number, 2)
        unit = set_points[f"{UNIT}.p_mw"].to_numpy()
        assert unit[1] > 1.5 and np.abs(np.diff(unit)).max() <= 0.6 + 1e-6
        whole = vpp.replay(feeder, observed=study.observed("a", number), set_points=set_points)
        assert whole.delivered
        assert np.allclose(whole.periods.p_mw, study.periods.loc["a"].loc[number].p_mw)
        assert whole.energy_mwh[BATTERY].iloc[1] >= 0.5 - 1e-6
    assert np.allclose(study.network.links_t.p0["a"], study.schedules["a"].p_mw)
    assert study.system.realised_cost.mean() == pytest.approx(study.summary.realised_cost["a"])


@pytest.mark.parametrize("method", ["robust", "dc"])
def test_a_session_and_a_shiftable_load_get_their_energy_across_the_cut(method):
    site = vpp.Site("a", "town", with_duties())
    study = vpp.cosimulate(market(), site, method=method, realisations=1, horizon=2)
    taken = operated(study, "a", 0, 2).cumsum()
    # A third of the car's time lies before the cut, and so does a third of its energy.
    assert taken["storage.1.p_mw"].tolist() == pytest.approx([0, 0.1, 0.3, 0.3], abs=2e-3)
    # The load takes all that it may in the cheap hours, less the losses that dc did not plan for.
    assert taken["load.1.p_mw"].tolist() == pytest.approx([0.3, 0.3, 0.7, 0.7], abs=0.01)
    assert taken.iloc[-1][["storage.1.p_mw", "load.1.p_mw"]].tolist() == pytest.approx([0.3, 0.7])
    assert study.summary.limit_violations["a"] == 0


def test_a_target_that_the_grid_cannot_carry_gives_way_to_what_is_needed():
    net, forecast = chain(km=1e-3)
    net.sgen["controllable"] = False
    net.storage["end_soc_percent"] = 90.0
    forecast["ext_grid.0.max_p_mw"] = [0.75, 0.85, 9.0, 9.0]  # 0.05 MW above the import at rest
    site = vpp.Site("a", "town", vpp.read_feeder(net, forecast))
    study = vpp.cosimulate(market(), site, method="dc", realisations=1, horizon=2)
    assert "hands over only the levels that later limits need" in study.notes[0]
    assert vpp.replay(site.feeder, set_points=operated(study, "a", 0, 2)).delivered


def test_at_rest_a_car_charges_on_arrival_and_a_heat_pump_follows_its_heat():
    feeder = with_duties()
    drawn = pd.DataFrame(-at_rest(feeder).real, columns=list(feeder.devices.labels))
    assert drawn["storage.1"].tolist() == pytest.approx([0, 0.2, 0.1, 0])
    assert drawn["load.1"].tolist() == pytest.approx([0.1, 0.2, 0.1, 0.3])
    net, forecast = chain()
    heat = {"heat_mw": [0.3, 0.6, 0.0, 0.9], "cop": 3.0, "max_p_mw": 0.25, "buffer_mwh": 1.0}
    feeder = vpp.read_feeder(net, forecast.join(vpp.create_heat_pump(net, 2, SNAPSHOTS, **heat)))
    drawn = pd.DataFrame(-at_rest(feeder).real, columns=list(feeder.devices.labels))
    assert drawn["storage.1"].tolist() == pytest.approx([0.1, 0.2, 0.05, 0.25])  # heats ahead
    assert not drawn[[UNIT, BATTERY]].any(axis=None)
    assert Cutter(feeder).cut(slice(0, 3), None).devices.energy_end[-1] == pytest.approx(0.65)


@pytest.mark.filterwarnings("ignore::linopy.config.LinopySemanticsWarning")  # PyPSA's own
def test_pypsas_stores_ramps_and_commitments_go_on(passive):
    n = market()
    n.generators_t.marginal_cost["market"] = [-5.0, -5.0, 100.0, 120.0]
    n.add("Generator", "slow", bus="hub", p_nom=10.0, marginal_cost=50.0, ramp_limit_up=0.2)
    unit = {"committable": True, "p_min_pu": 1.0, "min_down_time": 3, "marginal_cost": 60.0}
    n.add("Generator", "coal", bus="hub", p_nom=1.0, **unit)
    n.add("Generator", "dam", bus="hub", p_nom=9.0, marginal_cost=-10.0, e_sum_max=6.0)
    n.add("Store", "tank", bus="hub", e_nom=4.0, standing_loss=0.5, carrier="AC")
    n.add("StorageUnit", "pump", bus="hub", p_nom=1.0, max_hours=2.0, cyclic_state_of_charge=True)
    site = vpp.Site("a", "town", passive.feeder)
    study = vpp.cosimulate(n, site, method="dc", realisations=1, horizon=2)
    solved = study.network
    assert solved.generators_t.p["slow"].tolist() == pytest.approx([0, 0, 2, 4])
    assert solved.generators_t.p["coal"].tolist() == pytest.approx([0, 0, 0, 1])
    assert solved.generators_t.p["dam"].groupby([0, 0, 1, 1]).sum().tolist() == pytest.approx(
        [3, 3]
    )
    level, given = solved.stores_t.e["tank"].to_numpy(), solved.stores_t.p["tank"].to_numpy()
    assert level[1] == pytest.approx(4) and np.allclose(level[1:], level[:-1] / 2 - given[1:])
    level = solved.storage_units_t.state_of_charge["pump"].to_numpy()
    assert np.allclose(level, np.roll(level, 1) - solved.storage_units_t.p["pump"])
    assert study.system_saving == pytest.approx(0, abs=0.01)
    assert solved.objective == pytest.approx(study.day_ahead_cost)


def test_the_rebalance_takes_no_energy_from_the_next_window(passive):
    n = market()
    n.add("StorageUnit", "full", bus="hub", p_nom=1.0, max_hours=9.0, state_of_charge_initial=9.0)
    n.generators["p_min_pu"] = 0.0  # the store covers all, and has plenty left at the cut
    site = vpp.Site("a", "town", passive.feeder)
    study = vpp.cosimulate(n, site, method="dc", realisations=1, horizon=2)
    assert study.system.rebalancing_cost[0] >= (0.1 + 0.12) * PRICES[0] * 0.999


def test_what_has_no_meaning_in_windows_is_refused(site):
    unbid = vpp.Site("a", "town", site.feeder)
    growing, holding, coarse = market(), market(), market()
    growing.generators["p_nom_extendable"] = True
    vpp.add_vpp(holding, "old", "town", site.bid)
    coarse.set_snapshots(SNAPSHOTS[::2])
    coarse.snapshot_weightings.loc[:, :] = 2.0
    for n, one, horizon, words in [
        (market(), site, 2, "Site 'north' has a bid for all 4 periods"),
        (market(), unbid, "24h", "whole number of periods"),
        (growing, unbid, 2, "fix_optimal_capacities"),
        (holding, unbid, 2, "holds the VPP 'old'"),
        (coarse, unbid, 3, "at 2026-06-01 13:00:00, in the middle of a snapshot"),
    ]:
        with pytest.raises(vpp.InputError, match=words):
            vpp.cosimulate(n, one, horizon=horizon)
