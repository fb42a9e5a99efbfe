"""A file as people save or type it reads the same as a clean one."""

import datetime as dt
import gzip
import pickle
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vpp_pypsa import InputError
from vpp_pypsa.read.profiles.forecast import read_curves, read_profiles

EXPECTED = pd.DataFrame(
    {"load.3.p_mw": [0.25, 1.125, 2.0], "sgen.0.q_mvar": [-0.5, 0.0, 0.015]},
    index=pd.to_datetime(["2026-06-15 11:00", "2026-06-15 12:00", "2026-06-15 13:00"]),
)
HEADER = "time,load.Bäckerei Müller.p_mw,sgen.0.q_mvar"
ROWS = ["2026-06-15 11:00,0.25,-0.5", "2026-06-15 12:00,1.125,0", "2026-06-15 13:00,2,0.015"]
CLEAN = "\n".join([HEADER, *ROWS, ""])


def lines(*parts):
    return "\n".join(parts) + "\n"


KILO = ["2026-06-15 11:00,250,-500", "2026-06-15 12:00,1125,0", "2026-06-15 13:00,2000,15"]
LONG = [f"{time},{key},{value}" for (time, key), value in EXPECTED.stack().items()]


def decimal_commas(delimiter):
    rows = [row.replace(",", delimiter).replace(".", ",") for row in ROWS]
    return lines(HEADER.replace(",", delimiter), *rows)


@pytest.fixture
def read(net, tmp_path):
    def read(content, name="day.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_profiles(net, path, **options)

    return read


@pytest.fixture
def read_book(net, tmp_path):
    def read_book(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "day.xlsx")
        return read_profiles(net, tmp_path / "day.xlsx")

    return read_book


def assert_expected(profiles):
    pd.testing.assert_frame_equal(profiles.frame, EXPECTED, check_exact=True, check_freq=False)
    assert profiles.hours == 1


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_usual_encoding_reads_the_same(read, encoding):
    assert_expected(read(CLEAN.encode(encoding)))


FORMS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": decimal_commas(";"),
    "decimal commas and tabs": decimal_commas("\t"),
    "quoted decimal commas": lines(
        *('"' + row.replace(";", '","') + '"' for row in decimal_commas(";").splitlines())
    ),
    "declared delimiter": "sep=;\r\n" + decimal_commas(";"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "title": lines("Forecast, feeder north; v1.2.final", "Exported,15.06.2026", "", CLEAN),
    "title like a key": lines("forecast.v2.csv", CLEAN),
    "preamble": lines("Name,Version,Saved", "North,2,15.06.2026", CLEAN),
    "padded title": lines("Forecast;;", ";;", decimal_commas(";")),
    "comments": lines("# made by hand", HEADER, ROWS[0], "# noon, 12:00", *ROWS[1:]),
    "empty rows": lines("", HEADER, "", ROWS[0], ",,", "  ", *ROWS[1:], ",,", ""),
    "empty columns": lines(*(f",{row},," for row in [HEADER, *ROWS])),
    "upper case": CLEAN.upper(),
    "spaces": lines(" time , load . Bäckerei  Müller . p_mw ,sgen.0.Q Mvar ", *ROWS),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "newest first": lines(HEADER, *ROWS[::-1]),
    "shuffled": lines(HEADER, ROWS[1], ROWS[2], ROWS[0]),
    "unnamed times": CLEAN.removeprefix("time"),
    "R's header": CLEAN.removeprefix("time,"),
    "row numbers": lines("," + HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "times last": lines(*(",".join(r.split(",")[1:] + r.split(",")[:1]) for r in [HEADER, *ROWS])),
    "date and time apart": lines("date," + HEADER, *(row.replace(" ", ",") for row in ROWS)),
    "units row": lines(HEADER, ",MW,[Mvar]", *ROWS),
    "units in the header": CLEAN.replace("p_mw", "p_mw [MW]").replace("q_mvar", "q_mvar (Mvar)"),
    "spelled numbers": CLEAN.replace("0.25", "0.25 MW").replace("-0.5", "−5E-1"),
    "kW in a row": lines(HEADER, ",kW,kvar", *KILO),
    "kW in the header": lines("time,load.3.p_mw [kW],sgen.0.q_mvar in kvar", *KILO),
    "kW in the keys": lines("time,load.3.p_kw,sgen.0.q_kvar", *KILO),
    "kW in a remark": lines("# P in kW, Q in kvar", HEADER, *KILO),
    "kW for one key": lines(
        "# load.3.p_mw in kW",
        "time,load.3.p_mw,sgen.0.q_mvar",
        *(
            f"{k.rpartition(',')[0]},{r.rpartition(',')[2]}"
            for k, r in zip(KILO, ROWS, strict=True)
        ),
    ),
    "kWh in a footer": lines(HEADER, *KILO, "All values in kWh and kvarh"),
    "kW in a cell": CLEAN.replace("1.125", "1125 kW"),
    "figures in the title": lines(
        "Plant of 500 kW, KW 25",
        "Peak [kW]: 480",
        "Saved 15.06.2026 09:00 UTC",
        "Feeder West",
        "# converted from kW to MW",
        CLEAN,
    ),
    "long by key": lines("Forecast", "time,key,value", *LONG),
    "long and shuffled": lines(
        "key;value;time",
        *(
            ";".join(np.roll(LONG[k].split(","), -1))
            .replace("0.25", "0,25")
            .replace("1.125", "1,125")
            .replace("0.015", "0,015")
            .replace("-0.5", "-0,5")
            .replace(";2.0", ";2")
            .replace(";0.0", ";0")
            for k in (2, 5, 1, 0, 3, 4)
        ),
    ),
    "long by element": lines(
        "time,element,p_mw,q_mvar",
        *(r.replace(".p_mw", "") + "," if "p_mw" in r else r.replace(".q_mvar", ",") for r in LONG),
    ),
    "long by name": lines(
        "time,name,p_kw,q_kvar",
        *(
            f"{t},{cells}"
            for t, p, q in (k.split(",") for k in KILO)
            for cells in (f"Bäckerei Müller,{p},", f"PV Süd,,{q}")
        ),
    ),
    "long by table": lines(
        "time,table,element,column,value", *(r.replace(".", ",", 2) for r in LONG)
    ),
    "long with units": lines(
        "time,key,value,unit",
        *(
            f"{t},{cells}"
            for t, p, q in (k.split(",") for k in KILO)
            for cells in (f"load.3.p_mw,{p},kW", f"sgen.0.q_mvar,{q},kvar")
        ),
    ),
    "repeated header": lines(HEADER, ROWS[0], HEADER, *ROWS[1:]),
    "footer": lines(HEADER, *ROWS, "Total,3.375,-0.485", "Source: our own model"),
    "remarks": lines(HEADER + ",Comment", ROWS[0] + ",checked", *ROWS[1:]),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_the_same_as_a_clean_one(read, form):
    assert_expected(read(FORMS[form]))


def test_rows_and_columns_that_are_left_out_are_noted(read):
    assert "'Total'" in read(FORMS["footer"]).notes[0]
    assert "'Comment'" in read(FORMS["remarks"]).notes[0]
    assert read(CLEAN).notes == ()


def test_a_name_may_hold_dots_and_commas(read):
    frame = read(lines('time,"load.St. Anne\'s, hall.p_mw"', "2026-06-15,0.5")).frame
    assert frame.to_dict("list") == {"load.7.p_mw": [0.5]}


def test_one_column_of_decimal_commas_is_not_split(read):
    assert read(lines("load.3.p_mw", "0,5", "1,25")).frame["load.3.p_mw"].tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,250", "2,500"], [1.25, 2.5]),
        (["1.250", "2.500"], [1.25, 2.5]),
        (["1.250,5", "2,5"], [1250.5, 2.5]),
        (["1,250.5", "2.5"], [1250.5, 2.5]),
        (["1 250,5", "0.5"], [1250.5, 0.5]),
        (["(0,5)", "1,5-"], [-0.5, -1.5]),
    ],
)
def test_decimal_and_thousands_marks_are_told_apart(read, cells, values):
    text = lines("time;load.3.p_mw", f"00:00;{cells[0]}", f"01:00;{cells[1]}")
    assert read(text).frame["load.3.p_mw"].tolist() == values


REFUSALS = {
    "empty cell": (CLEAN.replace("1.125", ""), r"load\.3\.p_mw at 2026-06-15 12:00.*line 3.*empty"),
    "empty values": (CLEAN.replace("1.125,0", ","), r"load\.3\.p_mw at 2026-06-15 12:00.*empty"),
    "short row": (CLEAN.replace("1.125,0", "1.125"), r"sgen\.0\.q_mvar at 2026-06-15 12:00"),
    "word": (CLEAN.replace("1.125", "n/a"), r"12:00.*'n/a', which is not a number"),
    "python number": (CLEAN.replace("1.125", "1_1"), "'1_1', which is not a number"),
    "other unit": (CLEAN.replace("1.125", "1.125 kV"), "marked as 'kV'.*read in MW"),
    "infinity": (CLEAN.replace("1.125", "inf"), "finite number"),
    "empty time": (CLEAN.replace("2026-06-15 13:00", ""), "time is empty at line 4"),
    "bad last time": (CLEAN.replace("2026-06-15 13:00", "#REF!"), "'#REF!' at line 4"),
    "unknown index": (CLEAN.replace("sgen.0", "load.8"), r"nearest valid key is load\.7\.q_mvar"),
    "unknown name": (
        CLEAN.replace("Müller", "Miller"),
        "nearest valid key is load.Bäckerei Müller",
    ),
    "unknown table": (CLEAN.replace("sgen.", "sgens."), r"nearest valid key is sgen\.0\.q_mvar"),
    "unknown column": (CLEAN.replace("q_mvar", "q_mva"), r"nearest valid key is sgen\.0\.q_mvar"),
    "no key": (CLEAN.replace("sgen.0.q_mvar", "sgen_0_q_mvar"), r"key is sgen\.0\.q_mvar"),
    "shared name": (CLEAN.replace("sgen.0", "sgen.roof"), r"ambiguous.*sgen\.1, sgen\.2"),
    "key twice": (CLEAN.replace("sgen.0.q_mvar", "load.3.p_mw"), r"load\.3\.p_mw is given twice"),
    "unnamed values": (CLEAN.replace("sgen.0.q_mvar", ""), "Column 3 .* has no name"),
    "units swapped": (lines(HEADER, ",kvar,kW", *ROWS), "marked as 'kvar'.*read in MW"),
    "kW, but for Q?": (lines("# values in kW", CLEAN), r"unit of sgen\.0\.q_mvar .* is ambiguous"),
    "two zones": (lines("# UTC or Europe/Berlin", CLEAN), "names UTC and Europe/Berlin.*timezone="),
    "long, a row missing": (
        lines("time,key,value", *LONG[:-1]),
        r"13:00:00 is in load.* missing in sgen",
    ),
    "long, a row twice": (lines("time,key,value", *LONG, LONG[0]), "twice, at line 2 .* line 8"),
    "long, a gap": (
        lines("time,key,value", *LONG).replace("1.125", ""),
        r"12:00:00 \(line 4.* empty",
    ),
    "long, a stranger": (
        lines("time,element,p_mw", "2026-06-15,Mill,1"),
        "'Mill' at line 2 .* no element",
    ),
    "long, which table?": (lines("time,element,p_mw", "2026-06-15,roof,1"), "ambiguous"),
    "long, too long": (
        lines("step,key,value", *(f"{k},load.3.p_mw,1" for k in range(10_001))),
        "limit is 10,000",
    ),
    "nothing near": (CLEAN.replace("sgen.0.q_mvar", "temperature"), r"unique name\.$"),
    "no column near": (CLEAN.replace("q_mvar", "colour"), r"no column 'colour'\.$"),
    "no name near": (CLEAN.replace("sgen.0", "sgen.Windpark"), r"name 'Windpark'\.$"),
    "thousands or decimals": (CLEAN.replace("1.125", '"1,125"'), "ambiguous.*1.125 or 1125"),
    "point among commas": (decimal_commas(";").replace("1,125", "1.125"), "ambiguous"),
    "bare decimal commas": (decimal_commas(","), "Line 2 .* has 5 cells.*decimal commas"),
    "cut off": (CLEAN[:-8], "cut off"),
    "cut-off UTF-16": (CLEAN.encode("utf-16")[:-1], "cut off"),
    "untimed gap": (lines("load.3.p_mw", "1", "2", '""', "4"), "after line 3 .* missing period"),
    "no header": (lines(*ROWS), "no header"),
    "no rows": (HEADER, "no rows"),
    "no profiles": (lines("time", "2026-06-15"), "no profiles"),
    "transposed": (EXPECTED.assign(**{"load.7.p_mw": 1}).T.to_csv(), "keys down a column"),
    "empty": ("\n", "is empty"),
    "JSON": (EXPECTED.to_json(), "JSON"),
    "pickle": (pickle.dumps(EXPECTED), "pickle"),
    "compressed": (gzip.compress(CLEAN.encode()), "compressed"),
    "too long": (lines("load.3.p_mw", *["1"] * 35_136), "periods.*limit is 10,000"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_a_refusal_names_its_cause(read, fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_path_that_is_no_file_is_explained(net, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_profiles(net, tmp_path / "missing.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_profiles(net, str(tmp_path))


def test_a_workbook_is_known_by_its_content_and_a_cut_one_says_so(read, tmp_path):
    EXPECTED.to_excel(tmp_path / "whole.xlsx")
    content = (tmp_path / "whole.xlsx").read_bytes()
    assert_expected(read(content, "day.csv"))
    assert_expected(read(CLEAN, "day.xlsx"))
    with pytest.raises(InputError, match="cut off"):
        read(content[:-200], "day.xlsx")


def test_a_workbook_may_have_a_cover_a_title_and_cells_of_mixed_types(read_book):
    day = dt.date(2026, 6, 15)
    profiles = read_book(
        cover=[["Read me"], ["Version", 2]],
        data=[
            [None, "Forecast"],
            [],
            [None, "Datum", "Uhrzeit", "LOAD.3.P_MW ", "sgen.PV Süd.q_mvar"],
            [None, day, dt.time(13), 2, "0,015"],
            [None, "15.06.2026", dt.time(11, 59, 59, 996_000), 1.125, 0],
            [],
            [None, day, "11:00", "0.25", -0.5],
        ],
    )
    assert_expected(profiles)
    assert "'cover'" in profiles.notes[0]


def test_sheets_are_joined_and_may_be_named_for_their_column(read_book):
    loads = [["time", 3], *EXPECTED["load.3.p_mw"].items()]
    plants = [["time", "sgen.0.q_mvar"], *EXPECTED["sgen.0.q_mvar"].items()]
    assert_expected(read_book(**{"load.p_mw": loads, "plants": plants}))
    with pytest.raises(InputError, match=r"13:00:00 is in sheet 'load\.p_mw'.* missing in sheet"):
        read_book(**{"load.p_mw": loads, "plants": plants[:-1]})
    with pytest.raises(InputError, match="given twice"):
        read_book(monday=plants, tuesday=plants)


def test_curves_may_have_any_names(tmp_path):
    path = tmp_path / "prices.csv"
    text = lines("Day-ahead", "Zeit;low;high", ";€/MWh;€/MWh", "15.06.2026 11:00;-5,5;1.080,25")
    path.write_text(text, encoding="cp1252")
    assert read_curves(path).to_dict("index") == {EXPECTED.index[0]: {"low": -5.5, "high": 1080.25}}
    path.write_text(lines("price", *["50,5"] * 96))
    assert read_curves(path)["price"].tolist() == [50.5] * 96
