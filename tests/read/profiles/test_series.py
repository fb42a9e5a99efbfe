"""Exports as they are downloaded. The layouts are the providers', and the values are made up."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vpp_pypsa import InputError, read_series

BERLIN = "Europe/Berlin"
NINJA = """\
# Renewables.ninja Solar PV (Point API) - 48.137, 11.575 - Version: 1.3 - Reference: https://doi.org/x
# Units: time in UTC, local_time in Europe/Berlin, electricity in kW, irradiance_direct in kW/m², temperature in °C
# {"units": {"time": "UTC", "local_time": "Europe/Berlin", "electricity": "kW"}, "params": {"lat": "48.137", "capacity": "500", "tilt": 35}}
time,local_time,electricity,irradiance_direct,temperature
2026-06-01 10:00,2026-06-01 12:00,410.5,0.61,21.5
2026-06-01 11:00,2026-06-01 13:00,440,0.66,22.25
"""  # noqa: E501
PVGIS = """\
Latitude (decimal degrees):\t48.137
Elevation (m):\t520
Radiation database:\tPVGIS-SARAH3


Slope: 35 deg.
Nominal power of the PV system (c-Si) (kWp):\t500.0
System losses (%):\t14.0
time,P,G(i),H_sun,T2m,WS10m,Int
20260601:1010,410500.0,901.2,60.1,21.5,2.0,0.0
20260601:1110,440000.0,950.0,63.0,22.25,2.1,0.0

P: PV system power (W)
G(i): Global irradiance on the inclined plane (plane of the array) (W/m2)
T2m: 2-m air temperature (degree Celsius)
Int: 1 means solar radiation values are reconstructed


PVGIS (c) European Union, 2001-2026
"""
ENTSOE = """\
"Time (CET/CEST)","Day-ahead Total Load Forecast [MW] - BZN|XX","Actual Total Load [MW] - BZN|XX"
"01.06.2026 12:00 - 01.06.2026 13:00","0.4","0.4105"
"01.06.2026 13:00 - 01.06.2026 14:00","0.5","0.44"
"""
ENTSOE_LONG = """\
"MTU (UTC)","Area","Production Type","Generation (MW)"
"01/06/2026 10:00:00 - 01/06/2026 11:00:00","BZN|XX","Solar","0.4105"
"01/06/2026 10:00:00 - 01/06/2026 11:00:00","BZN|XX","Nuclear","n/e"
"01/06/2026 11:00:00 - 01/06/2026 12:00:00","BZN|XX","Solar","0.44"
"01/06/2026 11:00:00 - 01/06/2026 12:00:00","BZN|XX","Nuclear","n/e"
"""
ENTSOE_WRAPPED = "".join(
    '"' + line.replace('"', "", 2).replace('"', '""') + '"\n' for line in ENTSOE.splitlines()
)
NOON = pd.date_range("2026-06-01 12:00", periods=2, freq="h", tz=BERLIN)
QUARTERS = pd.date_range("2026-06-01 12:00", periods=2, freq="15min")


@pytest.fixture
def read(tmp_path):
    def read(text, *column, **options):
        (tmp_path / "export.csv").write_text(text, encoding="utf-8")
        return read_series(tmp_path / "export.csv", *column, **options)

    return read


def assert_series(series, times, values):
    assert series.index.tolist() == list(times)
    np.testing.assert_allclose(series, values, rtol=1e-12)


@pytest.mark.parametrize("timezone", [None, BERLIN, "America/Denver"])
@pytest.mark.parametrize(
    ("text", "column"),
    [
        (NINJA, "electricity"),
        (PVGIS, "P"),
        (ENTSOE, "Actual Total Load"),
        (ENTSOE_WRAPPED, "actual"),
        (ENTSOE_LONG, "Solar"),
    ],
    ids=["ninja", "PVGIS", "ENTSO-E", "ENTSO-E saved again", "ENTSO-E by type"],
)
def test_an_export_gives_megawatts_at_the_instants_that_it_states(read, text, column, timezone):
    assert_series(read(text, column, timezone=timezone), NOON, [0.4105, 0.44])


def test_other_quantities_come_as_they_are(read):
    assert read(NINJA, "irradiance_direct").tolist() == [0.61, 0.66]
    assert read(NINJA, "temperature").tolist() == read(PVGIS, "T2m").tolist() == [21.5, 22.25]
    assert read(PVGIS, "G(i)").tolist() == [901.2, 950]
    assert read("# power in kW\ntime,price [EUR/MWh]\n2026-06-01 12:00,-5.5\n").tolist() == [-5.5]


SMARD = {
    "German": "\ufeffDatum von;Datum bis;Photovoltaik [MWh] Originalauflösungen;Kernenergie [MWh] "
    "Originalauflösungen\n01.06.2026 12:00;01.06.2026 12:15;9.512,25;-\n"
    "01.06.2026 12:15;01.06.2026 12:30;9.600;-\n",
    "older": "Datum;Anfang;Ende;Photovoltaik [MWh] Originalauflösungen\n"
    "01.06.2026;12:00;12:15;9.512,25\n01.06.2026;12:15;12:30;9.600\n",
    "English": "Start date;End date;Photovoltaics [MWh] Original resolutions\n"
    "Jun 1, 2026 12:00 PM;Jun 1, 2026 12:15 PM;9,512.25\n"
    "Jun 1, 2026 12:15 PM;Jun 1, 2026 12:30 PM;9,600\n",
}


@pytest.mark.parametrize("form", SMARD)
def test_smard_has_energies_with_thousands_separators(read, form):
    assert_series(read(SMARD[form]), QUARTERS, [38_049, 38_400])
    whole = SMARD[form].replace(",25", "").replace(".25", "")
    assert_series(read(whole), QUARTERS, [38_048, 38_400])


METERS = {
    "from and to": "Zählpunkt;DE0001\nZeitraum;01.06.2026;02.06.2026\nAnschluss;30 kW\n\n"
    "Von;Bis;Energie in kWh;Status\n01.06.2026 12:00;01.06.2026 12:15;12,5;W\n"
    "01.06.2026 12:15;01.06.2026 12:30;25;E\nSumme;;37,5;\n",
    "to before from": "to,from,import_kwh\n2026-06-01 12:15,2026-06-01 12:00,12.5\n"
    "2026-06-01 12:30,2026-06-01 12:15,25\n",
    "last moments": "from,to,Wh\n2026-06-01 12:00,2026-06-01 12:14:59,12500\n"
    "2026-06-01 12:15,2026-06-01 12:29:59,25000\n",
    "ends only": "Interval end,P (kW)\n2026-06-01 12:15,50\n2026-06-01 12:30,100\n",
    "a date and ends": "Datum;bis;P [kW]\n01.06.2026;12:15;50\n01.06.2026;12:30;100\n",
    "a column of units": "Zeit;Wert;Einheit\n01.06.2026 12:00;12,5;KWH\n01.06.2026 12:15;25;KWH\n",
    "a row of units": "time,P\n,GW\n2026-06-01 12:00,0.00005\n2026-06-01 12:15,0.0001\n",
    "units in the cells": "time,P\n2026-06-01 12:00,50 kW\n2026-06-01 12:15,0.1 MW\n",
    "a unit in the title": "Einheit;kWh\nZeit;Wert\n01.06.2026 12:15;25\n01.06.2026 12:00;12,5\n",
    "a parted unit": "time,Import [k Wh]\n2026-06-01 12:00,12.5\n2026-06-01 12:15,25\n",
    "serial dates": "from,to,kW\n46174.5,46174.51042,50\n46174.51042,46174.52083,100\n",
    "power as energy": "time,P [kWh/h]\n2026-06-01 12:00,50\n2026-06-01 12:15,100\n",
}


@pytest.mark.parametrize("form", METERS)
def test_a_meters_file_gives_power_by_the_start_of_each_period(read, form):
    assert_series(read(METERS[form]), QUARTERS, [0.05, 0.1])


def test_a_unit_may_be_given_where_none_is_stated(read):
    text = "time,value\n2026-06-01 12:00,12.5\n2026-06-01 12:15,25\n"
    assert_series(read(text, unit="kWh"), QUARTERS, [0.05, 0.1])
    assert_series(read(text), QUARTERS, [12.5, 25])


def local_day(date, freq):
    end = pd.Timestamp(date) + pd.Timedelta(days=1)
    return pd.date_range(date, end, freq=freq, tz=BERLIN, inclusive="left")


@pytest.mark.parametrize("timezone", [None, BERLIN])
@pytest.mark.parametrize("date", ["2026-03-29", "2026-06-01", "2026-10-25"])
@pytest.mark.parametrize("clock", ["old", "new", "24:00", "same date"])
def test_a_day_stamped_by_its_ends_starts_at_midnight(read, date, clock, timezone):
    starts, step = local_day(date, "15min"), pd.Timedelta("15min")
    ends = (starts + step if clock == "new" else starts.tz_localize(None) + step).tz_localize(None)
    cells = list(ends.strftime("%d.%m.%Y;%H:%M"))
    if clock in ("24:00", "same date"):
        cells[-1] = f"{starts[0]:%d.%m.%Y};{'24' if clock == '24:00' else '00'}:00"
    rows = [f"{cell};{k}" for k, cell in enumerate(cells)]
    series = read("\n".join(["Datum;Uhrzeit;H0 [kWh]", *rows]), timezone=timezone)
    naive = timezone is None and len(starts) == 96
    assert_series(series, starts.tz_localize(None) if naive else starts, np.arange(len(rows)) / 250)


@pytest.mark.parametrize("header", ["MTU (CET/CEST)", "MTU (CET)", "time"])
@pytest.mark.parametrize("empty", ["", "N/A", "-"])
def test_the_empty_row_for_the_skipped_hour_is_dropped(read, header, empty):
    rows = [
        f"29.03.2026 0{hour}:00 - 29.03.2026 0{hour + 1}:00;{value};{'EUR' * (hour != 2)}"
        for hour, value in enumerate(["40,5", "41", empty, "43", "44"])
    ]
    series = read("\n".join([f"{header};Price [EUR/MWh];Currency", *rows]))
    assert_series(series, local_day("2026-03-29", "h")[:4], [40.5, 41, 43, 44])


def test_entsoe_marks_only_the_rows_around_a_change_of_clocks(read):
    cells = [
        "25/10/2026 01:00:00 - 25/10/2026 02:00:00 (CEST)",
        "25/10/2026 02:00:00 (CEST) - 25/10/2026 02:00:00 (CET)",
        "25/10/2026 02:00:00 (CET) - 25/10/2026 03:00:00",
        "25/10/2026 03:00:00 - 25/10/2026 04:00:00",
    ]
    text = "\n".join(["MTU (CET/CEST),Price", *(f"{c},{k}" for k, c in enumerate(cells))])
    assert_series(read(text), local_day("2026-10-25", "h")[1:5], range(4))


def test_bdews_typical_days_are_columns_by_time_of_day(tmp_path):
    book = openpyxl.Workbook()
    for name, base in (("H0", 100), ("G0", 200)):
        sheet = book.create_sheet(name)
        sheet.append([f"{name}, normiert auf 1.000 kWh/a"])
        sheet.append([None, "Winter", None, None, "Sommer"])
        sheet.append(["[W]", *["Samstag", "Sonntag", "Werktag"] * 2])
        for k in range(1, 97):
            sheet.append([dt.time(k // 4 % 24, k % 4 * 15), *(base + k + c / 10 for c in range(6))])
    book.save(tmp_path / "profiles.xlsx")
    series = read_series(tmp_path / "profiles.xlsx", "G0 Sommer Werktag")
    times = pd.timedelta_range(0, periods=96, freq="15min")
    assert_series(series, times, (201.5 + np.arange(96)) / 1e6)


def test_bdews_months_are_columns_of_energy(read):
    text = ",Januar,Januar,Februar,Februar\n[kWh],SA,WT,SA,WT\n"
    text += "00:00-00:15,1,2,3,4.125\n00:15-00:30,5,6,7,8\n"
    times = pd.timedelta_range(0, periods=2, freq="15min")
    assert_series(read(text, "februar wt"), times, [0.0165, 0.032])


def test_gaps_are_refused_or_kept_but_never_filled(read):
    text = "time,P [MW]\n" + "".join(
        f"2026-06-01 0{hour}:00,{value}\n" for hour, value in [(0, 1), (1, "-"), (2, 3), (4, 5)]
    )
    with pytest.raises(InputError, match=r"03:00:00 is missing"):
        read(text)
    with pytest.raises(InputError, match=r"01:00:00 \(line 3.*allow_gaps"):
        read(text.replace("04:", "03:"))
    times = pd.date_range("2026-06-01", periods=5, freq="h")
    assert_series(read(text, allow_gaps=True), times, [1, np.nan, 3, np.nan, 5])


DAY_OF_ENDS = pd.Series(
    1, pd.date_range("2026-01-01 01:00", periods=24, freq="h"), name="P"
).to_csv()
THOUSANDS = "Zeit;P [kW]\n01.06.2026 12:00;1.250\n01.06.2026 12:15;980\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (NINJA, {}, "3 columns: 'electricity', 'irradiance_direct' and 'temperature'"),
        (NINJA, {"column": "electricty"}, "The nearest is 'electricity'"),
        (ENTSOE, {"column": "Total Load"}, "2 columns that fit"),
        (NINJA, {"column": "electricity", "unit": "MW"}, "gives electricity in kW"),
        (NINJA, {"unit": "horses"}, "not a power or an energy"),
        (NINJA, {"stamped": "middle"}, "'start' or 'end'"),
        (THOUSANDS, {}, "ambiguous: it may be 1.250 or 1250.*decimal="),
        (DAY_OF_ENDS, {}, "ambiguous whether.*stamped="),
        ("# kW or MW\n# in kW\n" + THOUSANDS.replace(" [kW]", ""), {"decimal": ","}, "MW and kW"),
        ("E [kWh]\n1\n2\n", {}, "not how long a period lasts"),
        (
            METERS["to before from"].replace("30,2026-06-01 12:15", "45,2026-06-01 12:30"),
            {},
            "lasts 15",
        ),
        ("date,00:00,00:30,01:00\n2026-06-01,1,2,3\n2026-06-02,1,2,3\n", {}, "across the columns"),
        ("2026-06-01 12:00,1\n2026-06-01 13:00,2\n", {}, "no header"),
        ("time,state\n2026-06-01 12:00,on\n", {}, "no column of numbers"),
        (
            "t,P\n2026-01-01 00:00:00,1\n2026-01-01 00:00:01,1\n2036-01-01 00:00:00,1\n",
            {"allow_gaps": True},
            "limit is 2,000,000",
        ),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_doubt_is_named_with_the_argument_that_settles_it(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_the_arguments_settle_those_doubts(read):
    assert read(THOUSANDS, decimal=",").tolist() == [1.25, 0.98]
    assert read(THOUSANDS, decimal=".").tolist() == [0.00125, 0.98]
    assert [read(DAY_OF_ENDS, stamped=end).index[0].hour for end in ("start", "end")] == [1, 0]


def test_a_file_with_too_many_rows_or_values_is_refused(read):
    with pytest.raises(InputError, match="2,000,001 rows"):
        read("P\n" + "1\n" * 2_000_200)
    with pytest.raises(InputError, match=r"values .* limit is 50,000,000"):
        read("P\n" + "1\n" * 200 + "1" + ";" * 300_000)
