import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import BATTERY, PRICES, SNAPSHOTS, SOLAR, UNIT, chain, solved_periods
from tests.random_nets import random_case
from vpp_pypsa.operation.operator import set_point_keys
from vpp_pypsa.studies.realisations import draw


def frame(**columns):
    return pd.DataFrame({k.replace("__", "."): v for k, v in columns.items()}, SNAPSHOTS)


def broken(result):
    return set(result.worst.index[result.worst.excess > 1e-4])


@pytest.fixture(scope="module")
def feeder():
    return vpp.read_feeder(*chain(), uncertainty=0.2, tolerance_mw=0.05, tolerance_mvar=0.05)


@pytest.fixture(scope="module")
def bid(feeder):
    return vpp.compute_bid(feeder)


def test_a_robust_schedule_is_delivered(feeder, bid):
    schedule = bid.respond(PRICES)
    result = vpp.replay(feeder, bid, schedule)
    assert result.delivered
    assert result.violations == 0
    assert np.allclose(result.periods.p_mw, schedule.p_mw, atol=1e-4)
    assert result.cost <= schedule.cost + 1e-4
    assert repr(result) == "Replay(delivered in all 4 periods)"


def test_it_catches_a_schedule_that_cannot_be_delivered(feeder):
    blind = vpp.compute_bid(feeder, "dc")
    schedule = blind.respond(500.0)
    assert schedule.p_mw.min() < -1.4  # it sees no voltage, so it sells the unit's full 2 MW
    result = vpp.replay(feeder, blind, schedule)
    assert not result.delivered
    assert broken(result) <= {"voltage", "pcc_p"}
    net, forecast = chain()
    for period, one in enumerate(solved_periods(net, forecast, result.set_points)):
        miss = abs(one.res_ext_grid.p_mw[0] - schedule.p_mw.iloc[period])
        fails = one.res_bus.vm_pu.max() > 1.0501 or miss > 0.0501
        assert result.periods.violation.iloc[period] == fails
    assert result.periods.miss_mvar.isna().all()  # which it never promised


def test_it_catches_set_points_that_leave_the_schedule(feeder, bid):
    schedule = bid.respond(PRICES)
    set_points = vpp.Operator(feeder, bid, schedule).run()
    surge = frame(load__0__p_mw=[1.0, 1.2, 1.3, 1.1])
    result = vpp.replay(feeder, bid, schedule, surge, set_points=set_points)
    assert broken(result) == {"pcc_p", "pcc_q"}
    assert result.violations == 1
    assert result.worst.excess["pcc_p"] == pytest.approx(0.5 - 0.05, abs=0.02)
    assert result.worst.snapshot["pcc_p"] == SNAPSHOTS[2]


def test_voltage_and_loading_are_pandapowers():
    net, forecast = chain()
    net.line["max_loading_percent"] = [100, 100, 30]
    set_points = frame(sgen__0__p_mw=[1.0, 2.0, 1.0, 0.5])
    result = vpp.replay(vpp.read_feeder(net, forecast), set_points=set_points)
    peak = list(solved_periods(net, forecast, set_points))[1]
    assert broken(result) == {"voltage", "loading"}
    assert result.worst.loc["voltage"].tolist() == [
        pytest.approx(peak.res_bus.vm_pu[3] - 1.05),
        "pu",
        SNAPSHOTS[1],
        "bus.3",
    ]
    assert result.worst.excess["loading"] == pytest.approx(
        peak.res_line.loading_percent[2] / 30 - 1
    )
    assert result.worst.element["loading"] == "line.2"
    assert repr(result) == "Replay(1 of 4 periods break: voltage, loading)"
    assert "bus.3" in result._repr_html_()


@pytest.mark.parametrize(
    ("columns", "limit", "excess", "period", "element"),
    [
        ({"sgen__0__q_mvar": [0, 0, -0.3, 0]}, "device", 0.2, 2, f"{UNIT}.q_mvar"),
        ({"sgen__0__p_mw": [0, -0.1, 0, 0]}, "device", 0.1, 1, f"{UNIT}.p_mw"),
        ({"sgen__0__p_mw": [0, 1.25, 1, 1]}, "ramp", 0.25, 1, UNIT),
        ({"sgen__0__p_mw": [1.5, 1.5, 1.5, 0]}, "ramp", 0.5, 3, UNIT),
        ({"storage__0__p_mw": [0.5, 0.1, -0.2, 0]}, "energy", 0.6 * 0.95 - 0.5, 1, BATTERY),
        ({"storage__0__p_mw": [-0.5, 0.5, 0.5, 0]}, "energy", 0.5 / 0.95 - 0.5, 0, BATTERY),
        ({"storage__0__p_mw": [0, 0, -0.19, 0]}, "energy", 0.2, 3, BATTERY),  # it ends less full
    ],
)
def test_each_device_limit_is_reported(feeder, columns, limit, excess, period, element):
    result = vpp.replay(feeder, set_points=frame(**columns))
    assert broken(result) == {limit}
    worst = result.worst.loc[limit]
    assert worst.excess == pytest.approx(excess)
    assert (worst.snapshot, worst.element) == (SNAPSHOTS[period], element)


def test_the_cost_is_the_devices_own(feeder):
    set_points = frame(sgen__0__p_mw=[0.5, 1.5, 1, 0], storage__0__p_mw=[0.2, 0, -0.1, 0])
    assert vpp.replay(feeder, set_points=set_points).cost == pytest.approx(20 + 70 + 40 + 0.6)


def test_the_external_grids_own_limit_is_reported():
    net, forecast = chain(km=1e-4)
    net.ext_grid["max_p_mw"] = 0.85
    result = vpp.replay(vpp.read_feeder(net, forecast), set_points=frame())
    assert result.excess["ext_grid"].tolist() == pytest.approx([0, 0, 0, 0.05], abs=1e-5)


def test_a_plant_cannot_give_more_than_is_available():
    net, forecast = chain()
    net.sgen["curtailable"] = [False, True]
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.2)
    cloudy = forecast[[f"{SOLAR}.p_mw"]] * 0.8
    assert vpp.replay(feeder, observed=cloudy, set_points=frame()).delivered
    result = vpp.replay(feeder, observed=cloudy, set_points=forecast[[f"{SOLAR}.p_mw"]])
    assert result.excess["device"].tolist() == pytest.approx([0.06, 0.08, 0.1, 0.04])


def test_a_failed_power_flow_is_a_violation_and_the_day_goes_on(feeder):
    collapse = frame(load__0__p_mw=[1.0, 500.0, 0.8, 1.1])
    result = vpp.replay(feeder, observed=collapse, set_points=frame())
    assert result.periods.converged.tolist() == [True, False, True, True]
    assert broken(result) == {"power_flow"}
    assert result.violations == 1
    usual = vpp.replay(feeder, set_points=frame())
    assert np.allclose(result.vm_pu.iloc[2:], usual.vm_pu.iloc[2:])


def test_a_rated_switch_and_a_transformer_are_checked():
    net = pandapower.networks.simple_four_bus_system()
    net.trafo["max_loading_percent"] = 5.0
    far = pp.create_bus(net, 0.4)
    pp.create_load(net, far, 0.01)
    pp.create_switch(net, 3, far, "b", z_ohm=0.01, in_ka=0.01)
    result = vpp.replay(vpp.read_feeder(net), set_points=pd.DataFrame(index=[0]))
    pp.runpp(net, numba=False)
    assert result.loading_percent["switch.0"][0] == pytest.approx(net.res_switch.loading_percent[0])
    assert result.worst.excess["loading"] == pytest.approx(net.res_trafo.loading_percent[0] / 5 - 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_recycled_model_gives_what_a_fresh_one_does(seed):
    net, forecast = random_case(seed, periods=3)
    forecast[f"ext_grid.{net.ext_grid.index[0]}.vm_pu"] = (
        net.ext_grid.vm_pu.iloc[0] + np.r_[0, 2e-3, 0]
    )
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.05)
    devices, rng = feeder.devices, np.random.default_rng(seed)
    keys = set_point_keys(feeder)
    p = rng.uniform(devices.p_min, np.maximum(devices.p_min, feeder.available()))
    set_points = pd.DataFrame(p / devices.factor, feeder.snapshots, keys[: 2 * len(devices) : 2])
    set_points[keys[2 * len(devices) :]] = rng.uniform(0.99, 1.01, (3, 1)) * np.ones(
        len(keys) - 2 * len(devices)
    )
    result = vpp.replay(feeder, set_points=set_points)
    for period, one in enumerate(solved_periods(net, forecast, result.set_points)):
        pcc = one.res_ext_grid.loc[feeder.ext_grid, ["p_mw", "q_mvar"]]
        assert np.allclose(result.periods[["p_mw", "q_mvar"]].iloc[period], pcc, atol=1e-6)
        assert np.allclose(result.vm_pu.iloc[period], one.res_bus.vm_pu[result.vm_pu.columns])


def test_pandapower_builds_its_model_once_a_day(feeder, monkeypatch):
    built, build = [], pp.powerflow._pd2ppc
    monkeypatch.setattr(pp.powerflow, "_pd2ppc", lambda *a, **k: built.append(1) or build(*a, **k))
    vpp.replay(feeder, observed=draw(feeder, 4), set_points=frame())
    assert len(built) == 1


def test_nothing_that_is_given_changes(feeder):
    before, set_points = pp.to_json(feeder.net), frame(**{"SGEN. unit 3 .p_mw": [1, 1, 1, 1]})
    result = vpp.replay(feeder, set_points=set_points.iloc[::-1])
    assert (result.set_points[f"{UNIT}.p_mw"] == 1).all()
    assert pp.to_json(feeder.net) == before
    assert set_points.columns.tolist() == ["SGEN. unit 3 .p_mw"]


@pytest.mark.parametrize(
    ("set_points", "message"),
    [
        (None, "needs a bid with its schedule, or set-points"),
        ({"sgen.0.p_mw": 1}, "set_points is a dict"),
        (frame(load__0__p_mw=1.0), "load.0.p_mw is no set-point"),
        (frame(sgen__7__p_mw=1.0), "nearest valid key is sgen.1.p_mw"),
        (frame(sgen__0__p_mw=[1, None, 1, 1]), "'nan' for sgen.0.p_mw at 2026-06-01 11:00"),
        (frame(sgen__0__p_mw=1.0).iloc[:3], "set_points has 3 snapshots"),
    ],
)
def test_bad_set_points_are_refused(feeder, set_points, message):
    with pytest.raises(vpp.InputError, match=message):
        vpp.replay(feeder, set_points=set_points)


def test_a_rating_a_first_ramp_an_outflow_and_a_shift_are_reported():
    net, forecast = chain(km=1.0)
    net.sgen.loc[0, "initial_p_mw"] = 1.5
    net.storage[["min_q_mvar", "max_q_mvar", "max_s_mva", "standing_loss"]] = -0.5, 0.5, 0.5, 0.1
    pp.create_load(net, 1, 0.2, controllable=True, min_p_mw=0.0, max_p_mw=0.5)
    net.load["controllable"], net.load["shift_hours"] = [False, True], [np.nan, 1.0]
    feeder = vpp.read_feeder(net, forecast.assign(**{"storage.0.outflow_mw": [0.1, 0, 0, 0]}))
    set_points = frame(
        sgen__0__p_mw=0.2,
        storage__0__p_mw=[0, 0.4, 0, 0],
        storage__0__q_mvar=[0, 0.4, 0, 0],
        load__1__p_mw=[0, 0, 0.5, 0.3],
    )
    result = vpp.replay(feeder, set_points=set_points)
    assert result.excess["ramp"].tolist() == pytest.approx([0.3, 0, 0, 0])
    assert result.excess["device"].iloc[1] == pytest.approx(0.4 * 2**0.5 - 0.5)
    assert result.excess["energy"].tolist() == pytest.approx([0, 0.2, 0, 0])  # the load is late
    assert result.energy_mwh[BATTERY].iloc[1] == pytest.approx((0.5 * 0.9 - 0.1) * 0.9 + 0.38)
