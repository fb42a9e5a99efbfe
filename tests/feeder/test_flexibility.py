"""`create_chargers` and `create_heat_pump`."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.random_nets import empty_net
from vpp_pypsa import InputError, VppWarning, create_chargers, create_heat_pump, read_feeder

HOURS = pd.date_range("2026-06-01 18:00", periods=4, freq="h")
LOG = Path(__file__).parents[3] / "shared" / "data" / "trondheim-charging.csv"
PUMP = {"heat_mw": 0.02, "cop": 3, "max_p_mw": 0.01, "buffer_mwh": 0.1}


@pytest.fixture(scope="module")
def template():
    net = empty_net()
    pp.create_buses(net, 2, 20.0, index=[3, 7], name=["7", "3"])
    pp.create_ext_grid(net, 3)
    pp.create_line(net, 3, 7, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_storage(net, 7, 0.1, 1.0, index=4)
    net.storage["controllable"] = pd.Series(np.nan, [4], dtype=object)
    net.storage["curtailable"] = False
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def log(*stays, day="2026-06-01 "):
    rows = [(7, day + first, day + last, mwh, 0.01) for first, last, mwh in stays]
    return pd.DataFrame(rows, columns=["bus", "arrival", "departure", "energy_mwh", "max_p_mw"])


def test_a_session_draws_while_it_is_plugged_in_and_must_end_full(net):
    sessions = log(("18:30", "20:15", 0.01), ("19:10", "19:40", 0.005))
    devices = read_feeder(net, create_chargers(net, sessions, HOURS)).devices
    assert devices.labels == ("storage.5", "storage.6")
    assert pytest.approx(np.array([[5, 10, 2.5, 0], [0, 5, 0, 0]]) / 1000) == -devices.p_min.T
    assert not devices.p_max.any() and not devices.energy_start.any()
    assert devices.energy_floor[2:] == pytest.approx(np.array([[0.01, 0.005]] * 2))
    assert devices.is_pinned.all() and devices.has_duty.all()


def test_other_storages_and_their_flags_stay_as_they_were(net, template):
    create_chargers(net, log(("18:30", "20:15", 0.01)), HOURS)
    create_heat_pump(net, 7, HOURS, **PUMP)
    kept = net.storage.loc[[4], template.storage.columns]
    pd.testing.assert_frame_equal(kept, template.storage)
    assert net.storage["curtailable"].tolist() == [False] * 3


def test_sessions_across_the_ends_count_pro_rata_and_those_outside_not_at_all(net):
    sessions = log(("16:00", "20:00", 0.02), ("21:00", "23:30", 0.01), ("09:00", "18:00", 0.01))
    with pytest.warns(VppWarning, match=r"rows 0 and 1.*pro rata.*outside.*row 2"):
        profiles = create_chargers(net, sessions, HOURS)
    assert len(net.storage) == 4
    assert read_feeder(net, profiles).devices.energy_end == pytest.approx([0.01, 0.004])


def test_a_part_of_the_horizon_asks_only_for_what_cannot_wait(net):
    profiles = create_chargers(net, log(("18:00", "22:00", 0.025), ("21:00", "22:00", 0.01)), HOURS)
    assert read_feeder(net, profiles[:2]).devices.energy_end == pytest.approx([0.005, 0])
    with pytest.raises(InputError, match=r"0.005 MWh are missing.*give start="):
        read_feeder(net, profiles[2:])


@pytest.mark.parametrize(
    "stay",
    [
        ("25.10.2026 01:00", "25.10.2026 04:00"),
        ("10/25/2026 1:00 AM", "10/25/2026 4:00 AM"),
        ("2026-10-24T23:00Z", "2026-10-25 04:00+01:00"),
        (pd.Timestamp("2026-10-25 01:00"), pd.Timestamp("2026-10-25 03:00", tz="UTC")),
    ],
)
def test_a_night_in_which_the_clocks_go_back_has_an_hour_more(net, stay):
    night = pd.date_range("2026-10-25", periods=6, freq="h", tz="Europe/Oslo")
    sessions = log(("", "", 0.04)).assign(arrival=stay[0], departure=stay[1])
    profiles = create_chargers(net, sessions, night)
    assert profiles["storage.5.max_p_mw"].tolist() == [0, 0.01, 0.01, 0.01, 0.01, 0]


def test_all_faulty_sessions_are_named_at_once_and_the_net_is_unchanged(net, template):
    sessions = log(*[("18:00", "20:00", 0.01)] * 15).set_axis(range(100, 115))
    sessions.loc[101:108, "departure"] = None
    sessions.loc[109, "energy_mwh"], sessions.loc[110, "bus"] = 0.021, 0
    sessions.loc[111, "arrival"], sessions.loc[112, "arrival"] = "soon", "2026-06-01 21:00"
    sessions.loc[113, "max_p_mw"] = np.nan
    with pytest.raises(InputError, match="13 of the 15") as raised:
        create_chargers(net, sessions, HOURS)
    assert [row for row in sessions.index if str(row) not in str(raised.value)] == [100, 114]
    pd.testing.assert_frame_equal(net.storage, template.storage)


@pytest.mark.parametrize(
    ("sessions", "snapshots", "words"),
    [
        (log(("18:00", "19:00", 0), day="01/06/2026 "), HOURS, "ambiguous"),
        (log(("18:00Z", "19:00Z", 0)), HOURS, "snapshots has none"),
        (log(("18:00", "19:00", 0)), range(4), "timestamps"),
        (log(("18:00", "19:00", 0)), HOURS.delete(1), "evenly"),
        (log().rename(columns={"energy_mwh": "energy_kwh"}), HOURS, "energy_kwh.*unit"),
        ("log.csv", HOURS, "DataFrame"),
    ],
)
def test_unclear_sessions_are_refused(net, sessions, snapshots, words):
    with pytest.raises(InputError, match=words):
        create_chargers(net, sessions, snapshots)


def test_a_day_without_sessions_adds_nothing(net):
    assert create_chargers(net, log(), HOURS).shape == (4, 0) and len(net.storage) == 1


@pytest.mark.skipif(not LOG.exists(), reason="the Trondheim log is not here")
def test_a_real_log_is_refused_for_its_34_sessions_without_a_departure(net):
    names = {"Start_plugin": "arrival", "End_plugout": "departure"}
    real = pd.read_csv(LOG, sep=";", decimal=",").rename(columns=names)
    real = real.assign(bus=7, energy_mwh=real["El_kWh"] / 1000, max_p_mw=0.0074)
    missing = real.index[real["departure"].isna()].tolist()
    with pytest.raises(InputError, match=f"no departure: rows {missing[0]}, .* {missing[33]}\\."):
        create_chargers(net, real, HOURS)


def test_a_heat_pump_that_meets_demand_and_loss_holds_its_level(net):
    heat = pd.Series(np.arange(8) / 1000, pd.date_range("2026-06-01 16:00", periods=8, freq="h"))
    cop = [2, 3, 4, 3]
    given = PUMP | {"heat_mw": heat[::-1], "cop": cop, "standing_loss": 0.02, "soc_percent": 30}
    devices = read_feeder(net, create_heat_pump(net, 7, HOURS, **given)).devices
    power = (np.array([0.002, 0.003, 0.004, 0.005]) + 0.02 * 0.03) / cop
    assert devices.levels(-power[:, None]) == pytest.approx(0.03)
    assert (devices.p_min == -0.01).all() and not devices.p_max.any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bus": 0}, "index of net.bus"),
        ({"cop": 300}, "cop is 300"),
        ({"heat_mw": [0.1, np.nan, 0.1, 0.1]}, "not set at 2026-06-01 19:00"),
        ({"heat_mw": [0.1, 0.1]}, "2 values"),
        ({"cop": pd.Series(3.0, HOURS[1:])}, "no value at 2026-06-01 18:00"),
        ({"cop": pd.Series(3.0, HOURS).resample("15min").ffill()}, "resample"),
        ({"standing_loss": 2}, "such as 0.01"),
        ({"buffer_mwh": "large"}, "one number"),
    ],
)
def test_a_wrong_heat_pump_is_refused_and_the_net_is_unchanged(net, template, changes, words):
    with pytest.raises(InputError, match=words):
        create_heat_pump(net, snapshots=HOURS, **{"bus": 7} | PUMP | changes)
    pd.testing.assert_frame_equal(net.storage, template.storage)


def test_profiles_that_were_left_behind_are_missed(net):
    create_heat_pump(net, 7, HOURS, **PUMP)
    assert read_feeder(net).devices.outflow.tolist() == [[0.02]]
    create_chargers(net, log(("18:30", "20:15", 0.01)), HOURS)
    with pytest.raises(InputError, match=r"storage.6.*create_chargers"):
        read_feeder(net)
