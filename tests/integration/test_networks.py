"""The ready-to-run cases keep the promise in pandapower, with every form of uncertainty."""

import numpy as np
import pandas as pd
import pypsa
import pytest
import simbench
from scipy.spatial import ConvexHull

import vpp_pypsa as vpp
from networks import case33bw, cigre_mv, oberrhein, simbench_lv, simbench_mv
from networks.simbench_day import shipped
from tests.judge import assert_delivered, bad_days

PERIODS = 4
PRICES = [40.0, -20.0, 70.0, 150.0]
CASES = {
    "cigre_mv": lambda: cigre_mv.case(PERIODS),
    "oberrhein 0": lambda: oberrhein.case(0, PERIODS),
    "oberrhein 1": lambda: oberrhein.case(1, PERIODS),
    "simbench_mv": lambda: simbench_mv.case(PERIODS),
    "simbench_lv": lambda: simbench_lv.case(PERIODS),
}


def assert_promise(net, feeder, bid):
    cheapest, sampled = bid.respond(PRICES), bid.sample(1, seed=3)[0]
    *_, flipping, corner = bad_days(feeder)
    for schedule, days in ((cheapest, (None, flipping)), (sampled, (corner,))):
        for day in days:
            assert_delivered(net, feeder, bid, schedule, day)


def area(bid, period):
    return ConvexHull(bid.region(bid.snapshots[period])[["p_mw", "q_mvar"]]).volume


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_delivered_and_offers_most_of_its_devices(name):
    case = CASES[name]()
    feeder = case.feeder()
    bid = vpp.compute_bid(feeder)
    assert_promise(case.net, feeder, bid)
    devices = (feeder.devices.p_max - feeder.devices.p_min).sum(axis=1)
    offered = [np.ptp(bid.region(snapshot)["p_mw"].to_numpy()) for snapshot in bid.snapshots]
    assert np.mean(offered / devices) > 0.5


def test_each_form_of_uncertainty_is_delivered_and_a_smaller_set_offers_no_less():
    case = case33bw.case(PERIODS)
    shares = {"sgen": 0.3, "load": 0.1}
    width = np.where(case.profiles.columns.str.startswith("sgen"), 0.3, 0.1) * case.profiles
    nested = [
        {"uncertainty": shares},
        {"uncertainty": (case.profiles - width, case.profiles + width / 3)},
        {"uncertainty": (case.profiles - width, case.profiles + width / 3), "budget": 2.5},
    ]
    areas = []
    for options in nested:
        feeder = case.feeder(**options)
        bid = vpp.compute_bid(feeder)
        assert_promise(case.net, feeder, bid)
        areas.append([area(bid, period) for period in range(PERIODS)])
    assert (np.diff(areas, axis=0) > 0).all()


@pytest.fixture(scope="module")
def year():
    net = shipped("1-LV-rural1--0-sw")
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


@pytest.mark.parametrize(("date", "hours"), [("25.05", 24), ("27.03", 23), ("30.10", 25)])
@pytest.mark.parametrize("step", [1, 4])
def test_simbenchs_own_dict_gets_its_times(year, date, hours, step):
    net, values = year
    times = net.profiles["load"]["time"]
    rows = times.index[times.str.startswith(date)][::step]
    feeder = vpp.read_feeder(net, {key: frame.reindex(rows) for key, frame in values.items()})
    assert (feeder.hours, len(feeder.snapshots) * feeder.hours) == (step / 4, hours)
    assert feeder.snapshots.strftime("%d.%m.%Y %H:%M").tolist() == times[rows].tolist()
    np.testing.assert_array_equal(
        feeder.profiles["load.2.q_mvar"], values["load", "q_mvar"][2][rows]
    )


def test_simbenchs_dict_is_not_misread_once_it_is_renumbered(year):
    net, values = year

    def rows(count, step):
        return {key: df[9600::step][:count].reset_index(drop=True) for key, df in values.items()}

    assert vpp.read_feeder(net, rows(96, 1)).hours == 0.25
    assert vpp.read_feeder(net, rows(24, 4)).hours == 1
    assert vpp.read_feeder(net, rows(12, 8), period="2h").hours == 2
    with pytest.raises(vpp.InputError, match=r"ambiguous.*period="):
        vpp.read_feeder(net, rows(12, 8))
    with pytest.raises(vpp.InputError, match="35,136 periods"):
        vpp.read_feeder(net, values)


@pytest.mark.parametrize(("start", "periods"), [("2026-03-28 23:00", 23), ("2026-10-24 22:00", 25)])
def test_a_day_on_which_clocks_change_lines_up_with_pypsa(tmp_path, start, periods):
    utc = pd.date_range(start, periods=periods, freq="h")
    local = utc.tz_localize("UTC").tz_convert("Europe/Berlin").tz_localize(None)
    load = np.linspace(0.002, 0.02, periods)
    pd.DataFrame({"load.0.p_mw": load}, index=local)[::-1].to_csv(tmp_path / "day.csv", sep=";")
    bid = vpp.compute_bid(vpp.read_feeder(shipped("1-LV-rural1--0-sw"), tmp_path / "day.csv"))
    n = pypsa.Network()
    n.set_snapshots(utc)
    n.add("Carrier", "AC")
    n.add("Bus", "grid")
    n.add("Generator", "market", bus="grid", p_nom=1, p_min_pu=-1, marginal_cost=50)
    vpp.add_vpp(n, "village", bus="grid", bid=bid)
    n.optimize(include_objective_constant=False, log_to_console=False)
    rise = n.links_t.p0["village"].diff().iloc[1:]
    np.testing.assert_allclose(rise, np.diff(load), rtol=0.05)
