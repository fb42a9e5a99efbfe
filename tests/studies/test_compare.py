import numpy as np
import pandapower as pp
import pytest
from scipy.spatial import ConvexHull

import vpp_pypsa as vpp
from tests.operation.cases import PRICES, SNAPSHOTS, chain
from tests.studies.cases import market, small_feeder


@pytest.fixture(scope="module")
def site():
    """At full output the unit lifts its bus above 1.05 pu."""
    return vpp.Site("north", "town", small_feeder())


@pytest.fixture(scope="module")
def comparison(site):
    n = market()
    result = vpp.compare(n, [site], realisations=4, samples=4)
    assert n.equals(market())
    return result


def test_where_voltage_binds_robust_is_delivered_and_dc_is_not(comparison):
    summary = comparison.summary
    assert summary.index.tolist() == ["robust", "scenario", "dc"]
    assert summary.violations["robust"] == 0
    assert summary.undeliverable_share["robust"] == 0
    assert summary.violations["dc"] > 0
    assert summary.undeliverable_share["dc"] > 0
    assert summary.day_ahead_cost["dc"] < summary.day_ahead_cost["robust"]
    assert (summary.bid_seconds > 0).all()
    assert repr(comparison).startswith("Comparison(robust: 0 violations, scenario: ")
    assert "undeliverable_share" in comparison._repr_html_()


def test_all_methods_meet_the_same_days(comparison):
    robust, *others = (study.observed("north", 3) for study in comparison.studies.values())
    assert all(day.equals(robust) for day in others)


def test_the_area_is_that_of_the_vertices_hull(comparison):
    vertices = comparison.studies["robust"].bids["north"].vertices[["p_mw", "q_mvar"]]
    areas = [ConvexHull(vertices.loc[snapshot]).volume for snapshot in SNAPSHOTS]
    assert comparison.summary.region_area["robust"] == pytest.approx(np.mean(areas), rel=1e-4)
    assert comparison.summary.region_area["dc"] == 0


def test_the_forecast_that_scenario_gets_is_stated(comparison):
    assert [note[:38] for note in comparison.notes] == ["scenario: The scenario method leaves s"]


def test_without_a_grid_or_errors_all_three_agree_on_cost():
    net, forecast = chain(km=1e-3, vm_limits=(0.5, 1.5))
    net.storage["in_service"] = False
    net.sgen[["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = np.nan
    feeder = vpp.read_feeder(net, forecast, tolerance_mw=1e-3, tolerance_mvar=1e-3)
    summary = vpp.compare(market(), [vpp.Site("a", "town", feeder)], samples=0).summary
    demand = forecast["load.0.p_mw"] - forecast["sgen.1.p_mw"]
    saving = sum(max(price - 40, 0) + max(price - 60, 0) for price in PRICES)
    for column in ("day_ahead_cost", "realised_cost"):
        assert summary[column].tolist() == pytest.approx([demand @ PRICES - saving] * 3, abs=0.3)
    assert summary.violations.tolist() == [0, 0, 0]


def test_too_many_sources_for_scenario_are_dropped_and_named():
    net, _ = chain(km=1.0)
    net.storage["in_service"] = False
    for plant in range(13):
        pp.create_sgen(net, 1 + plant % 3, 0.01 + plant / 1000, controllable=False)
    feeder = vpp.read_feeder(net, uncertainty=0.2, tolerance_mw=0.1, tolerance_mvar=0.1)
    n = market().copy(snapshots=SNAPSHOTS[:1])
    result = vpp.compare(n, [vpp.Site("a", "town", feeder)], realisations=2, samples=0)
    dropped = result.studies["scenario"].bids["a"].dropped
    assert result.summary.dropped_errors.tolist() == [0, len(dropped), 0]
    assert f"does not cover {len(dropped)} of its 14 uncertain sources ({dropped[0]}" in repr(
        result
    )
    assert "sgen.1" not in dropped


def test_bids_that_you_have_are_used_and_new_ones_are_handed_over(comparison, site):
    robust, new = comparison.studies["robust"].bids, []
    again = vpp.compare(
        market(),
        [site],
        methods=["dc", "robust"],
        realisations=4,
        samples=4,
        bids={"robust": robust},
        on_bid=lambda name, bid: new.append((name, bid.method)),
    )
    assert new == [("north", "dc")]
    assert again.summary.bid_seconds.isna().tolist() == [False, True]
    expected = comparison.summary.loc[["dc", "robust"]].drop(columns="bid_seconds")
    assert again.summary.drop(columns="bid_seconds").equals(expected)
    with pytest.raises(vpp.InputError, match="is no dc bid"):
        vpp.compare(market(), [site], bids={"dc": robust})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": []}, "one or more"),
        ({"methods": ["dc", "dc"]}, "each once"),
        ({"methods": ["robust", "DC"]}, "method is 'DC'"),
        ({"options": {"critical": 3}}, "not among the methods"),
        ({"samples": -1}, "samples is -1"),
        ({"bids": {"dc": {"south": None}}}, "no site"),
    ],
)
def test_bad_arguments_are_refused(site, keywords, message):
    with pytest.raises(vpp.InputError, match=message):
        vpp.compare(market(), [site], **keywords)
