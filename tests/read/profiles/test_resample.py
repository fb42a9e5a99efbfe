"""`snapshots=` cuts, averages and holds series, and shapes scale each element's own power."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from vpp_pypsa import InputError, read_feeder
from vpp_pypsa.read.profiles.forecast import read_curves, read_profiles

BERLIN = "Europe/Berlin"
KEY = "load.3.p_mw"
DAY = pd.date_range("2026-06-01", periods=24, freq="h", tz=BERLIN)


def series(start, periods, freq, zone=None, seed=0):
    times = pd.date_range(start, periods=periods, freq=freq, tz=zone)
    return pd.Series(np.random.default_rng(seed).uniform(size=periods), times)


@pytest.mark.parametrize("date", ["2026-03-29", "2026-10-25"])
@pytest.mark.parametrize("step", [15, 45, 60])
def test_series_of_any_step_and_zone_keep_their_energy_in_each_snapshot(net, date, step):
    snapshots = pd.date_range(date, periods=12, freq=f"{step}min", tz=BERLIN)
    start = pd.Timestamp(date) - pd.Timedelta("47h")
    given = {
        KEY: series(start, 2000, "5min", "UTC"),
        "load.7.p_mw": series(start, 50, "3h", "Asia/Kolkata"),
        "sgen.0.p_mw": series(start, 300, "20min", BERLIN),
    }
    profiles = read_profiles(
        net, given | {"sgen.1.p_mw": given["sgen.0.p_mw"].tz_localize(None)}, snapshots=snapshots
    )
    assert profiles.frame.index.equals(snapshots) and profiles.hours == step / 60
    minutes = pd.date_range(snapshots[0], periods=12 * step, freq="min")
    for key, values in (given | {"sgen.1.p_mw": given["sgen.0.p_mw"]}).items():
        expected = values.reindex(minutes, method="ffill").to_numpy().reshape(12, step).mean(axis=1)
        np.testing.assert_allclose(profiles.frame[key], expected)
    assert "averaged" in " ".join(profiles.notes) and "held" in " ".join(profiles.notes)


def test_a_day_is_cut_from_a_year_whose_gaps_lie_elsewhere(net, tmp_path):
    year = series("2026-01-01", 35_040, "15min", BERLIN).rename(KEY).round(3)
    expected = year["2026-06-01":"2026-06-01"].resample("h").mean()
    year.iloc[100] = np.nan
    year.drop(year.index[200]).tz_localize(None).to_csv(tmp_path / "year.csv")
    for snapshots in (DAY, DAY.tz_localize(None)):
        frame = read_profiles(net, tmp_path / "year.csv", snapshots=snapshots).frame
        assert frame.index.equals(snapshots)
        np.testing.assert_allclose(frame[KEY], expected)
    np.testing.assert_allclose(read_curves(tmp_path / "year.csv", snapshots=DAY)[KEY], expected)
    for date, message in (
        ("2026-01-02", "01:00:00.* is empty"),
        ("2026-01-03", "02:00:00.* is missing"),
    ):
        with pytest.raises(InputError, match=message):
            read_profiles(
                net, tmp_path / "year.csv", snapshots=pd.date_range(date, periods=4, freq="h")
            )


def test_one_note_speaks_of_all_series_that_are_alike(net):
    given = dict.fromkeys([KEY, "load.7.p_mw"], series(DAY[0], 96, "15min"))
    (note,) = read_profiles(net, given, snapshots=DAY).notes
    assert KEY in note and "load.7.p_mw" in note and "averaged" in note


def test_the_zone_of_snapshots_is_never_guessed(net):
    week, wall = series("2026-05-29", 168, "h", "UTC"), DAY.tz_localize(None)
    with pytest.raises(InputError, match=r"snapshots have no zone.*timezone="):
        read_profiles(net, {KEY: week}, snapshots=wall)
    for zone in ("UTC", BERLIN):
        times = wall.tz_localize(zone)
        frame = read_profiles(net, {KEY: week}, snapshots=wall, timezone=zone).frame
        assert frame[KEY].tolist() == week[times].tolist()
        frame = read_profiles(net, {KEY: week[times].tz_convert(BERLIN)}, snapshots=wall).frame
        assert frame[KEY].to_dict() == week[times].to_dict()


def test_series_without_dates_go_by_time_of_day_or_by_position(net):
    snapshots = pd.date_range("2026-06-01 12:00", periods=24, freq="h", tz=BERLIN)
    typical = pd.Series(np.arange(96.0) // 4, pd.timedelta_range(0, periods=96, freq="15min"))
    frame = read_profiles(
        net, {KEY: typical, "load.7.p_mw": list(range(24))}, snapshots=snapshots
    ).frame
    assert frame.to_dict("list") == {KEY: list(snapshots.hour), "load.7.p_mw": list(range(24))}
    numbered = read_profiles(net, {KEY: np.arange(500.0)}, snapshots=range(48, 51)).frame
    assert numbered[KEY].to_dict() == {48: 48, 49: 49, 50: 50}
    assert read_profiles(net, None, snapshots=snapshots).frame.index.equals(snapshots)


def test_limits_on_a_level_hold_at_the_end_of_their_period(net):
    net = copy.deepcopy(net)
    pp.create_storage(net, 0, 0.0, 4.0)
    given = pd.DataFrame(
        {"storage.0.min_e_mwh": [1, 3, 0, 2], "storage.0.max_e_mwh": [2, 4, 3, 3]}, DAY[:4]
    )
    coarse = read_profiles(net, given, snapshots=DAY[:4:2]).frame
    assert coarse.to_numpy().T.tolist() == [[3, 2], [4, 3]]
    fine = read_profiles(net, given, snapshots=pd.date_range(DAY[1], periods=4, freq="30min")).frame
    assert fine.to_numpy().T.tolist() == [[1, 3, 0, 0], [4, 4, 4, 3]]


@pytest.mark.parametrize(
    ("snapshots", "message"),
    [
        (DAY.shift(1), "2026-06-02 00:00:00.* is missing .* runs from 2026-06-01 00:00"),
        (DAY.delete(3), "row for 2026-06-01 03:00:00.* is missing.*snapshots"),
        (DAY[:0], "snapshots is empty"),
        ("2026-06-01", "snapshots is a str"),
        (range(5), "only one of the two has dates"),
        (pd.date_range(DAY[0], periods=10_001, freq="s"), "limit is 10,000"),
    ],
)
def test_snapshots_that_do_not_fit_are_refused(net, snapshots, message):
    with pytest.raises(InputError, match=message):
        read_profiles(net, {KEY: pd.Series(1.0, DAY)}, snapshots=snapshots)


@pytest.fixture
def town(net):
    net = copy.deepcopy(net)
    net.load["q_mvar"] = [0.02, 0.06]
    pp.create_sgen(net, 0, 0.3, controllable=True, min_p_mw=0, max_p_mw=1)
    return net


def test_a_shape_scales_p_and_q_and_an_elements_own_key_wins(town):
    given = {
        "load.*.p_pu": [0.5, 2],
        "load.Bäckerei Müller.p_mw": [7, 8],
        "sgen.1.p_pu": [0, 1],
        "sgen.*.p_pu": [1, 2],
    }
    frame = read_profiles(town, given).frame
    assert frame[
        ["load.3.p_mw", "load.7.p_mw", "load.7.q_mvar", "sgen.0.p_mw", "sgen.1.p_mw"]
    ].T.to_numpy().tolist() == [[7, 8], [0.1, 0.4], [0.03, 0.12], [0.3, 0.6], [0, 0.3]]
    for key, message in (
        ("load.*.p_mw", r"is load\.\*\.p_pu"),
        ("storage.*.p_pu", "table is empty"),
    ):
        with pytest.raises(InputError, match=message):
            read_profiles(town, {key: [1, 2]})


def test_a_long_table_may_hold_shapes_and_several_steps(town):
    rows = [(time, " load.*.p_pu"[k % 2 :], k) for k, time in enumerate(DAY[:4])]
    given = pd.DataFrame(
        [*rows, (DAY[0], "sgen.0.p_mw", 1), (DAY[2], "sgen.0.p_mw", 2)],
        columns=["time", "key", "value"],
    )
    frame = read_profiles(town, given, snapshots=DAY[:4:2]).frame
    assert frame[["load.7.p_mw", "sgen.0.p_mw"]].to_numpy().tolist() == [[0.1, 1], [0.5, 2]]


def test_bounds_may_be_shapes_and_are_cut_like_the_forecast(town):
    week = series("2026-05-29", 672, "15min", "UTC").to_frame("sgen.*.p_pu")
    given = week.assign(**{"sgen.1.p_mw": 5.0})
    found = read_feeder(town, given, uncertainty=(0.8 * week, 1.2 * week), snapshots=DAY)
    expected = read_feeder(town, found.profiles, uncertainty={"sgen.0": 0.2, "sgen.2": 0.2})
    assert found.digest == expected.digest


def test_a_shape_counts_against_the_limit_for_each_element(town):
    town.load = town.load.iloc[[0] * 3000].reset_index(drop=True)
    with pytest.raises(InputError, match="60,000,000 values"):
        read_profiles(town, {"load.*.p_pu": np.ones(10_000)})
