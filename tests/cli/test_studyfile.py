from pathlib import Path

import pytest

from tests.cli.small import STUDY
from vpp_pypsa import InputError, VppWarning
from vpp_pypsa.cli.studyfile import HOMES, read_study

ROOT = Path(__file__).parents[2]


def read(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return read_study(folder / "study.toml")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("realisations", "realizations", "Did you mean 'realisations'"),
        ("tolerance_mw", "tolerance", "site 'north': unknown key 'tolerance'. Did you mean 'tol"),
        ("uncertainty", "Uncertainty", "Did you mean 'uncertainty'"),
        ("[[site]]", "[[sites]]", "Did you mean 'site'"),
        ("[[site]]", "[site]", "starting with [[site]]"),
        ("uncertainty = 0.1", "seed = 1", "It belongs at the top"),
        ("samples = 1", "uncertanty = 0.1", "'uncertainty'? It belongs under a [[site]]"),
        ("samples", "zzz", "The keys here are: version, title"),
        ('bus = "Bus A"', "", "the key 'bus' is missing"),
        ("realisations = 2", "realisations = 0", "realisations is 0. It must be a whole number"),
        ("realisations = 2", "realisations = true", "whole number"),
        ("samples = 1", 'transmission = "lpf"', 'It must be "dc" or "ac"'),
        ("samples = 1", "imbalance_penalty = -5", "from 0 up"),
        ("uncertainty = 0.1", "copies = 0", "above 0"),
        ("uncertainty = 0.1", "horizon = 24", "It belongs at the top"),
        ("uncertainty = 0.1", 'pcc_voltage = ["0.99", 1.01]', "'0.99', which was not found"),
        ("uncertainty = 0.1", 'series = { "a.0.b" = { fle = "x" } }', "Did you mean 'file'"),
        ("0.05", '"0.05"', "without quotes"),
        ("0.05", "0,05", "line 13"),
        ('"dc"', '"robst"', "Did you mean 'robust'"),
        ('"dc"', '"robust"', "twice"),
        ("net.json", "nett.json", "feeder is 'nett.json', which was not found"),
        ("net.json", "data\\net.json", "with / in place of"),
        ("net.json", "C:\\Users\\net.json", "with / in place of"),
        ('title = "Small"', "version = 2\nnew_key = 1", "Update vpp-pypsa"),
        ("[[site]]", "[scenario]\ncritical = 1\n[[site]]", 'Add "scenario" to methods'),
        ("[[site]]", "[scenario]\ncritcal = 1\n[[site]]", "Did you mean 'critical'"),
        ("[[site]]", '[[site]]\nname="north"\nbus=1\nfeeder="net.json"\n[[site]]', "2 sites named"),
    ],
)
def test_a_mistake_is_named_with_its_mend(here, old, new, words):
    with pytest.raises(InputError) as caught:
        read(here, STUDY.replace(old, new))
    assert words in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_reads_the_same(here, encoding):
    text = STUDY.replace("north", "Süd")
    assert read(here, text.replace("\n", "\r\n"), encoding) == read(here, text)


def test_a_code_page_is_not_guessed_in_silence(here):
    with pytest.warns(VppWarning, match="cp1252"):
        assert read(here, STUDY.replace("Small", "Süd"), "cp1252").title == "Süd"


def test_no_break_spaces_from_a_web_page_are_spaces(here):
    assert read(here, STUDY.replace(" = ", "\xa0=\xa0")) == read(here, STUDY)


def test_paths_count_from_the_study_file(originals):
    assert read_study(originals / "study.toml").sites[0]["feeder"] == originals / "net.json"


def test_dotted_keys_and_numbered_buses_need_no_quotes(here):
    text = STUDY.replace("0.1", "{ load = 0.03, sgen.0 = 0.3 }").replace('"Bus A"', "7")
    site = read(here, text).sites[0]
    assert (site["bus"], site["uncertainty"]) == ("7", {"load": 0.03, "sgen.0": 0.3})


def test_a_series_key_needs_no_quotes_and_no_table_for_a_file_alone(here):
    text = f'{STUDY}[site.series]\nload.0.p_mw = {{ file = "forecast.csv", column = 2 }}\n'
    series = read(here, text + '"sgen.*.p_pu" = "forecast.csv"').sites[0]["series"]
    file = {"file": here / "forecast.csv"}
    assert series == {"load.0.p_mw": file | {"column": "2"}, "sgen.*.p_pu": file}


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert not [key for keys in HOMES.values() for key in keys if f"`{key}`" not in manual]
