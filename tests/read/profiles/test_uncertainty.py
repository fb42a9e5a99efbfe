"""Each form of uncertainty gives the ranges that it states."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from vpp_pypsa import InputError, read_feeder

TIMES = pd.date_range("2026-06-15", periods=2, freq="h")
FORECAST = pd.DataFrame(
    {
        "load.0.p_mw": [1.0, -0.5],
        "load.0.q_mvar": [0.4, 0.1],
        "sgen.0.p_mw": [0.0, 2.0],
        "sgen.3.p_mw": [1.0, 1.0],
    },
    index=TIMES,
)
CERTAIN = {"load.0": [1, -0.5], "sgen.0": [0, 2], "sgen.1": [0.5, 0.5], "storage.0": [0.1, 0.1]}


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    pcc, end, elsewhere = pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, pcc)
    pp.create_ext_grid(net, elsewhere)
    pp.create_line(net, pcc, end, 1.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, end, 1.0)
    pp.create_sgen(net, end, 1.0, name="PV Süd")
    pp.create_sgen(net, end, 0.5, curtailable=True)
    pp.create_sgen(net, end, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
    pp.create_sgen(net, elsewhere, 1.0)
    pp.create_storage(net, end, 0.1, 1.0)
    return net


@pytest.fixture
def read(net):
    return lambda uncertainty, profiles=FORECAST, **options: read_feeder(
        net, profiles, uncertainty=uncertainty, ext_grid=0, **options
    )


def assert_ranges(feeder, ranges):
    sources = feeder.sources
    assert set(sources.labels) == set(CERTAIN)
    for place, label in enumerate(sources.labels):
        low, high = ranges.get(label, (CERTAIN[label], CERTAIN[label]))
        np.testing.assert_allclose(sources.low_mw[:, place], low, err_msg=label)
        np.testing.assert_allclose(sources.high_mw[:, place], high, err_msg=label)


@pytest.mark.parametrize("share", [0.2, np.float64(0.2), "20 %", {"SGEN": 0.2}])
def test_a_share_applies_to_fixed_and_curtailable_sgens(read, share):
    assert_ranges(read(share), {"sgen.0": ([0, 1.6], [0, 2.4]), "sgen.1": ([0.4] * 2, [0.6] * 2)})


@pytest.mark.parametrize("key", ["sgen.0", "sgen.pv süd", "sgen.0.p_mw", ("sgen", 0)])
def test_an_elements_share_overrides_its_tables_in_any_order(read, key):
    shares = {key: 0.5, "sgen": 0.2, "sgen.1": 0, "load": 0.1, "storage": 1}
    expected = {
        "sgen.0": ([0, 1], [0, 3]),
        "load.0": ([0.9, -0.55], [1.1, -0.45]),
        "storage.0": ([0, 0], [0.2, 0.2]),
    }
    assert_ranges(read(shares), expected)
    assert_ranges(read(pd.Series(shares)[::-1]), expected)


def test_frames_may_be_of_unequal_width_and_scale_a_negative_forecast(read, tmp_path):
    lower, upper = 0.7 * FORECAST, 1.1 * FORECAST
    expected = {"load.0": ([0.7, -0.55], [1.1, -0.35]), "sgen.0": ([0, 1.4], [0, 2.2])}
    assert_ranges(read((lower, upper)), expected)
    assert_ranges(read([lower[::-1], upper.iloc[:, ::-1].reset_index(drop=True)]), expected)
    lower.to_csv(tmp_path / "lower.csv", sep=";", decimal=",")
    upper.to_excel(tmp_path / "upper.xlsx")
    paths = tmp_path / "lower.csv", tmp_path / "upper.xlsx"
    assert_ranges(read(paths), expected)
    assert_ranges(read(paths, timezone="Europe/Berlin"), expected)


def test_a_column_that_a_bound_lacks_is_on_forecast(read):
    lower = pd.DataFrame({"sgen.1.p_mw": [0.1, 0.2], "sgen.2.max_p_mw": 1.0}, index=TIMES)
    feeder = read((lower, FORECAST))
    assert_ranges(feeder, {"sgen.1": ([0.1, 0.2], [0.5, 0.5])})
    assert any("Only one of the two bounds" in note for note in feeder.notes)


def test_the_uncertainty_of_another_area_is_left_out_with_a_note(read):
    feeder = read({"sgen.3": 0.5})
    assert_ranges(feeder, {})
    assert any("uncertainty of sgen.3 is left out" in note for note in feeder.notes)
    assert any("Nothing is uncertain" in note for note in feeder.notes)


@pytest.mark.parametrize(("given", "budget"), [(None, None), (0, 0), (1.5, 1.5), (np.inf, None)])
def test_a_budget_is_any_number_from_zero(read, given, budget):
    assert read(0.2, budget=given).budget == budget


@pytest.mark.parametrize("budget", [-1, np.nan, True, "two"])
def test_another_budget_is_refused(read, budget):
    with pytest.raises(InputError, match="budget is"):
        read(0.2, budget=budget)


def changed(key, values):
    return FORECAST.assign(**{key: values})


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        (20, "between 0 and 1"),
        (-0.1, "between 0 and 1"),
        (np.nan, "Give a share"),
        (True, "Give a share"),
        (FORECAST, r"a DataFrame.*\(lower, upper\)"),
        ((0.1, 0.2), "two frames"),
        ({"sgens": 0.1}, "nearest valid key is 'sgen'"),
        ({"sgen.9": 0.1}, r"nearest valid key is sgen\.3"),
        ({"sgen.2": 0.1}, r"sgen\.2 is controllable"),
        ({"load.0.q_mvar": 0.1}, "its Q follows"),
        ({"line.0": 0.1}, "Only the p_mw"),
        ({"sgen": None}, r"uncertainty\['sgen'\]"),
        ({"sgen.0": 0.1, "sgen.PV Süd": 0.2}, "given twice"),
        ((1.1 * FORECAST, 0.9 * FORECAST), r"lower bound of load\.0\.p_mw at 2026-06-15 00:00"),
        ((FORECAST, changed("sgen.0.p_mw", [0, 0.2])), r"upper bound .* 01:00.* not as errors"),
        ((FORECAST, changed("sgen.0.p_mw", [0, np.nan])), r"sgen\.0\.p_mw at .* 01:00.* is empty"),
        ((FORECAST, changed("load.0.q_mvar", 0.9)), r"load\.0\.q_mvar .* power factor"),
        ((FORECAST, changed("sgen.2.max_p_mw", 2)), r"sgen\.2\.max_p_mw .* is 2 .* but 1"),
        ((FORECAST, changed("load.0.scaling", 2)), r"load\.0\.scaling"),
        ((FORECAST, FORECAST.shift(freq="h")), "missing in the upper bounds"),
        ((FORECAST[:1].reset_index(drop=True), FORECAST), "periods in the lower bounds"),
    ],
)
def test_a_refusal_names_its_cause(read, uncertainty, message):
    with pytest.raises(InputError, match=message):
        read(uncertainty)
