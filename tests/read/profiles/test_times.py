"""Dates in their usual spellings, time zones, clock changes and rows without times."""

import numpy as np
import pandas as pd
import pytest

from vpp_pypsa import InputError
from vpp_pypsa.read.profiles.forecast import read_profiles

DAY = pd.date_range("2026-03-15", periods=24, freq="h")
SPRING, AUTUMN = "2026-03-29", "2026-10-25"


def counting(times):
    return pd.DataFrame({"load.3.p_mw": np.arange(len(times), dtype=float)}, index=times)


def local_day(date, zone="Europe/Berlin", freq="h"):
    end = pd.Timestamp(date) + pd.Timedelta(days=1)
    return pd.date_range(date, end, freq=freq, tz=zone, inclusive="left")


@pytest.fixture
def read(net, tmp_path):
    def read(times, backward=False, **options):
        counting(times)[:: -1 if backward else 1].to_csv(tmp_path / "day.csv")
        return read_profiles(net, tmp_path / "day.csv", **options)

    return read


def assert_times(profiles, times, hours=1.0):
    assert profiles.frame.index.tolist() == list(times)
    assert profiles.frame["load.3.p_mw"].tolist() == list(range(len(times)))
    assert profiles.hours == hours


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y/%m/%d %H:%M",
        "%Y.%m.%d %H:%M",
        "%Y-%m-%d %H",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y, %H.%M",
        "So, %d.%m.%Y %H:%M Uhr",
        "%H:%M %d.%m.%Y",
        "%I:%M %p, %m/%d/%Y",
        "%Y%m%d:%H%M",
        "%d/%m/%Y %H:%M:%S",
        "%d/%m/%Y %Hh%M",
        "%d-%m-%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I %p",
        "%d-%b-%Y %H:%M",
        "%d-%b-%y %H:%M",
        "%b %d, %Y %I:%M:%S %p",
        "%A, %B %dth %Y at %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%d. März %Y %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%d%H",
        "%d.%m.%Y %H:00 - %d.%m.%Y %H:59",
    ],
)
def test_the_usual_spellings_of_dates_read_the_same(read, spelling):
    assert_times(read(DAY.strftime(spelling)), DAY)


def test_dates_may_be_numbers(read):
    assert_times(read(DAY.astype("int64") // 10**9), DAY)
    assert_times(read(DAY.astype("int64") // 10**6), DAY)
    assert_times(read((46096 + np.arange(24) / 24).round(5)), DAY)  # Excel's serial of 15 March


def test_midnight_may_lack_its_time_or_be_24_00(read):
    times = pd.date_range("2026-03-15 23:00", periods=3, freq="h")
    assert_times(read(["15.3.2026 23:00", "16.3.2026", "16.3.2026 1:00"]), times)
    assert_times(read(["15.3.2026 23:00", "15.3.2026 24:00", "16.3.2026 1:00"]), times)


def test_day_and_month_are_never_guessed(read):
    times = pd.date_range("2026-06-01", periods=3, freq="h")
    with pytest.raises(InputError, match=r"ambiguous.*01 June 2026 or 06 January 2026.*dayfirst"):
        read(times.strftime("%d/%m/%Y %H:%M"))
    assert_times(read(times.strftime("%d/%m/%Y %H:%M"), dayfirst=True), times)
    assert_times(read(times.strftime("%m/%d/%Y %H:%M"), dayfirst=False), times)
    with pytest.raises(InputError, match="order of the other rows"):
        read(["13/06/2026 00:00", "06/13/2026 01:00"])


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_a_midnight_among_the_rows_tells_day_from_month(read, spelling):
    times = pd.date_range("2026-06-01 22:00", periods=4, freq="h")
    assert_times(read(times.strftime(spelling)), times)


@pytest.mark.parametrize("first", [0, 1])
def test_hours_beside_a_date_may_count_from_0_or_1(net, first):
    frame = counting(range(24)).assign(Date="2026-03-15", Hour=np.arange(24) + first)
    assert_times(read_profiles(net, frame), DAY)
    assert_times(read_profiles(net, frame.set_index(["Date", "Hour"])), DAY)
    with pytest.raises(InputError, match="ambiguous whether hour 1"):
        read_profiles(net, frame[5:9])


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("date", "freq", "periods"), [(SPRING, "h", 23), (AUTUMN, "h", 25), (AUTUMN, "15min", 100)]
)
def test_days_of_23_and_25_hours_keep_their_instants(net, read, date, freq, periods, backward):
    times = local_day(date, freq=freq)
    assert len(times) == periods
    wall = times.tz_localize(None)
    for profiles in (
        read_profiles(net, counting(times)),
        read(times, backward),
        read(times.strftime("%d.%m.%Y %H:%M %Z"), backward),
        read(wall, backward, timezone="europe/berlin"),
        read(wall, backward),
    ):
        assert_times(profiles, times, 1.0 if freq == "h" else 0.25)
        assert profiles.frame.index.tz_localize(None).equals(wall)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Europe/Athens"])
def test_a_zone_that_is_taken_from_its_clock_change_is_noted(read, zone):
    times = local_day(AUTUMN, zone)
    profiles = read(times.tz_localize(None))
    assert_times(profiles, times)
    assert zone in profiles.notes[0]


def test_a_clock_change_that_fits_several_zones_asks_for_one(read):
    times = local_day("2026-11-01", "America/Denver")
    with pytest.raises(InputError, match=r"ambiguous.*timezone="):
        read(times.tz_localize(None))
    assert_times(read(times.tz_localize(None), timezone="America/Denver"), times)
    assert_times(read(times), times)


def test_a_horizon_may_begin_or_end_in_the_repeated_hour(read):
    times = local_day(AUTUMN)
    for part in (times[:3], times[3:]):
        assert_times(read(part.tz_localize(None), timezone="Europe/Berlin"), part)


def test_times_without_a_zone_stay_so_even_when_clocks_change(read):
    times = pd.date_range(SPRING, periods=24, freq="h")
    assert_times(read(times), times)
    with pytest.raises(InputError, match=r"02:00:00 .* does not exist in Europe/Berlin"):
        read(times, timezone="Europe/Berlin")
    with pytest.raises(InputError, match=r"02:00:00\+01:00 is missing"):
        read(pd.date_range(AUTUMN, periods=24, freq="h"), timezone="Europe/Berlin")


def test_times_in_utc_are_converted_to_a_named_zone(read):
    for times in (DAY.strftime("%Y-%m-%dT%H:%MZ"), DAY.rename("utc_timestamp")):
        profiles = read(times, timezone="Europe/Berlin")
        assert_times(profiles, DAY.tz_localize("UTC"))
        assert profiles.frame.index[0].hour == 1


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (DAY.delete(5), {}, "row for 2026-03-15 05:00:00 is missing"),
        (DAY.delete(2), {}, "row for 2026-03-15 02:00:00 is missing"),
        (local_day(AUTUMN).delete(3), {}, r"02:00:00\+01:00 is missing"),
        (DAY[[0, 1, 3]], {}, "row for 2026-03-15 02:00:00 is missing"),
        (DAY.insert(3, DAY[2]), {}, "02:00:00 appears twice, at line 4 .* line 5"),
        (DAY.insert(3, DAY[2] + pd.Timedelta("20min")), {}, "not evenly spaced"),
        (["2026-03-15 00:00Z", "2026-03-15 01:00"], {}, "only one states its time zone"),
        (["2026-02-28 23:00", "2026-02-30 00:00"], {}, "'2026-02-30 00:00' .* is not a time"),
        (["0026-02-28 22:00", "0026-02-28 23:00"], {}, "outside the years"),
        ([0, 1, 3, 4], {}, "row for step 2 is missing"),
        ([0, 15, 30], {}, "ambiguous.*period="),
        (range(96), {}, "ambiguous.*period='15min'"),
        (DAY, {"period": "15min"}, "1 h apart.*15 min"),
        (DAY, {"period": "soon"}, "period='soon'"),
        (DAY, {"period": -1}, "period=-1"),
        (DAY, {"timezone": "Mars/Olympus"}, "not a time zone"),
        (DAY, {"dayfirst": "yes"}, "dayfirst='yes'"),
    ],
)
def test_gaps_repeats_and_doubts_are_named(read, times, options, message):
    with pytest.raises(InputError, match=message):
        read(times, **options)


@pytest.mark.parametrize("period", ["15min", "15 minutes", "15T", 0.25, pd.Timedelta("15min")])
def test_rows_without_times_last_one_period(read, period):
    assert_times(read(range(96), period=period), range(96), 0.25)


def test_rows_without_times_are_otherwise_hours_and_a_note_says_so(read):
    profiles = read(range(1, 25), backward=True)
    assert_times(profiles, range(1, 25))
    assert "one hour" in profiles.notes[0]


@pytest.mark.parametrize(
    "times",
    [
        ["23:00", "23:30", "00:00", "00:30"],
        ["0:00-0:30", "0:30-1:00", "1:00-1:30", "1:30-2:00"],
        pd.timedelta_range(0, periods=4, freq="30min"),
        pd.Index([0, 0.5, 1, 1.5], name="hour"),
        pd.Index([0, 30, 60, 90], name="time [min]"),
    ],
)
def test_times_without_dates_give_the_length_of_a_period(read, times):
    assert_times(read(times), range(4), 0.5)


@pytest.mark.parametrize(
    ("top", "zone"),
    [
        ("# time is UTC, local_time is Europe/Berlin\ntime,local_time", "Europe/Berlin"),
        ("# local_time is Europe/Berlin\nother,local_time", None),
        ("All times in UTC\ntime,other", "UTC"),
        ("time (UTC),other", "UTC"),
        ("utc_timestamp,other", "UTC"),
    ],
)
def test_a_zone_that_the_file_states_is_kept(net, tmp_path, top, zone):
    rows = "2026-06-01 10:00,2026-06-01 12:00,0\n2026-06-01 11:00,2026-06-01 13:00,1\n"
    (tmp_path / "day.csv").write_text(f"{top},load.3.p_mw\n{rows}")
    times = pd.date_range("2026-06-01 10:00", periods=2, freq="h", tz="UTC")
    profiles = read_profiles(net, tmp_path / "day.csv")
    assert_times(profiles, times)
    assert str(profiles.frame.index.tz) == (zone or "Europe/Berlin")
    assert_times(read_profiles(net, tmp_path / "day.csv", timezone="Europe/Berlin"), times)


def test_a_column_of_local_times_without_a_zone_asks_for_it(net):
    times = local_day("2026-06-01")
    frame = counting(times.tz_convert(None)).assign(local_time=times.tz_localize(None))
    with pytest.raises(InputError, match=r"ambiguous.*timezone="):
        read_profiles(net, frame)
    assert_times(read_profiles(net, frame, timezone="Europe/Berlin"), times)


@pytest.mark.parametrize(
    ("name", "date", "zone"),
    [
        ("Zeit (MEZ/MESZ)", AUTUMN, "Europe/Berlin"),
        ("time [America/Denver]", "2026-11-01", "America/Denver"),
        ("time (UTC+05:30)", SPRING, "Asia/Kolkata"),
        ("time (CET)", "2026-06-01", "Europe/Berlin"),
        ("time (CET)", SPRING, "Etc/GMT-1"),
    ],
)
def test_a_header_may_state_any_zone(read, name, date, zone):
    times = local_day(date, zone)
    assert_times(read(times.tz_localize(None).rename(name)), times)


@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
def test_only_the_hour_that_spring_skips_may_be_empty(net, timezone):
    wall, times = pd.date_range(SPRING, periods=96, freq="15min"), local_day(SPRING, freq="15min")
    frame = counting(times.tz_localize(None)).reindex(wall)
    assert_times(read_profiles(net, frame, timezone=timezone), times, 0.25)
    with pytest.raises(InputError, match=r"02:00:00.* is empty"):
        read_profiles(net, frame.shift(1, freq="D"), timezone=timezone)
