import csv

import pandas as pd
import pytest

from vpp_pypsa.report.tables import figure, file_stems, moments, write_csv


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(1)", " =1", "\t=1", "a;=1", 'a;"=1'])
def test_no_cell_starts_a_formula_however_a_spreadsheet_splits_the_file(tmp_path, name, delimiter):
    write_csv(pd.DataFrame({name: [name], "kind": pd.Categorical([name])}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_numbers_and_ordinary_names_are_written_as_they_are(tmp_path):
    frame = pd.DataFrame({"site": ["Süd, 2", "a-b"], "p_mw": [-1.5, 1e-9]})
    write_csv(frame, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), frame)


def test_file_names_stay_in_their_folder_and_apart_on_any_system():
    names = ["../x", "X", "a/b", "a:b", "..", "nul", "Süd", "y" * 300, "y" * 301]
    stems = list(file_stems(names).values())
    assert stems == ["x", "X-2", "a_b", "a_b-2", "site", "nul-2", "Süd", "y" * 50, "y" * 50 + "-2"]


@pytest.mark.parametrize(
    ("value", "text"),
    [(628339.4, "628,339"), (-0.012345, "-0.0123"), (-1e-12, "0"), (float("nan"), "n/a")],
)
def test_a_figure_keeps_three_digits(value, text):
    assert figure(value) == text


def test_the_hour_that_repeats_in_autumn_has_two_labels():
    day = pd.date_range("2026-10-25", periods=25, freq="h", tz="Europe/Berlin")
    assert moments(day)[2:4] == ["02:00 CEST", "02:00 CET"]
