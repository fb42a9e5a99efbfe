"""Bounds from history hold in the stated share of periods, on days that they have not seen."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.read.histories import KEYS, KINDS, history, unseen_coverage
from vpp_pypsa import InputError, VppWarning, fit_uncertainty, read_feeder


@pytest.mark.parametrize("kind", KINDS)
def test_all_sources_are_inside_at_once_in_the_stated_share_of_unseen_periods(kind):
    shares = [unseen_coverage(seed, 90, **KINDS[kind]) for seed in range(5)]
    assert np.mean(shares) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("coverage", [0.5, 0.99])
def test_any_coverage_is_met(coverage):
    assert unseen_coverage(0, 200, coverage) == pytest.approx(coverage, abs=(1 - coverage) / 2)


def test_one_normal_source_gets_the_normal_quantiles():
    forecast, actual = (frame[["load.3.p_mw"]] for frame in history(0, 300))
    lower, upper = fit_uncertainty(forecast, actual, forecast[:24])
    np.testing.assert_allclose((upper - lower) / 2, 1.645 * 0.05, rtol=0.03)


def test_widths_follow_the_forecast_and_a_bias_widens_one_side():
    forecast, actual = history(0, 60, bias=-1)
    actual.iloc[6::240, 0] = 0.01  # dawn comes early on some days
    day = forecast[:24]
    lower, upper = fit_uncertainty(forecast, actual, day)
    sun, below, above = day[KEYS[0]], (day - lower)[KEYS[0]], (upper - day)[KEYS[0]]
    assert (below[sun == 0] == 0).all() and (above[sun == 0] == 0).all()
    assert np.corrcoef(sun, below)[0, 1] > 0.99
    assert below.sum() > 2 * above.sum() > 0


def test_a_source_that_often_runs_unforecast_has_a_width_at_zero():
    forecast, actual = history(0, 120)
    actual[KEYS[0]] += np.random.default_rng(0).uniform(0, 0.02, len(actual))
    lower, upper = fit_uncertainty(forecast[:1440], actual[:1440], forecast[1440:])
    inside = (lower <= actual[1440:]) & (actual[1440:] <= upper)
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.03)
    assert upper.iloc[0, 0] > 0 == upper.iloc[0, 1]


def test_the_bounds_go_straight_into_read_feeder(net, tmp_path):
    forecast, actual = history(0, 20)
    more = {"load.3.q_mvar": 0.1, "sgen.2.p_mw": 0.3}
    day = forecast[-24:].assign(**more)
    lower, upper = fit_uncertainty(
        forecast.assign(**more), actual.assign(**{"load.3.q_mvar": 0.2}), day
    )
    for bound in (lower, upper):
        pd.testing.assert_frame_equal(bound[list(more)], day[list(more)])
    sources = read_feeder(net, day, uncertainty=(lower, upper)).sources
    keys = [f"{label}.p_mw" for label in sources.labels]
    np.testing.assert_allclose([sources.low_mw, sources.high_mw], [lower[keys], upper[keys]])

    (1000 * forecast).add_suffix(" [kW]").to_csv(tmp_path / "past.csv", sep=";", decimal=",")
    quarters = actual.reindex(pd.date_range("2025-01-01", periods=20 * 96, freq="15min")).ffill()
    again = fit_uncertainty(tmp_path / "past.csv", dict(quarters.items()), day)
    pd.testing.assert_frame_equal(again[0], lower)


def test_a_perfect_history_leaves_no_width():
    forecast, _ = history(0, 10)
    for bound in fit_uncertainty(forecast, forecast, forecast[:24]):
        np.testing.assert_allclose(bound, forecast[:24], atol=1e-9)


@pytest.mark.parametrize(("days", "coverage"), [(1, 0.9), (3, 0.9), (10, 0.999)])
def test_too_little_history_is_refused_with_an_amount_that_is_enough(days, coverage):
    forecast, actual = history(0, 60)
    with pytest.raises(InputError, match="too little") as caught:
        fit_uncertainty(
            forecast[: 24 * days], actual[: 24 * days], forecast[:24], coverage=coverage
        )
    needed = 24 * int(re.search(r"at least (\d+) days", str(caught.value))[1])
    fit_uncertainty(forecast[:needed], actual[:needed], forecast[:24], coverage=coverage)


def test_what_is_left_out_of_the_history_is_said():
    forecast, actual = history(0, 20)
    gappy = actual.copy()
    gappy.iloc[5:8, 2] = np.nan
    with pytest.warns(VppWarning, match="3 of the 480 periods"):
        found = fit_uncertainty(forecast, gappy, forecast[:24])
    gone = actual.index[5:8]
    expected = fit_uncertainty(forecast.drop(gone), actual.drop(gone), forecast[:24])
    pd.testing.assert_frame_equal(found[1], expected[1])
    with pytest.warns(VppWarning, match=r"measurements of load\.7\.p_mw are left out"):
        fit_uncertainty(forecast, actual, forecast[KEYS[:3]])


def test_a_history_that_does_not_fit_is_refused():
    forecast, actual = history(0, 10)
    for past, options, message in (
        (actual, {"coverage": 90}, "coverage is 90"),
        (actual, {"coverage": 1}, "below 1"),
        (actual.set_axis(list("abcd"), axis=1), {}, "Name the columns alike"),
        (actual.shift(100, freq="D"), {}, "same periods"),
        (actual.tz_localize("UTC"), {}, "timezone="),
        (actual.replace(0, np.inf), {}, "finite number"),
    ):
        with pytest.raises(InputError, match=message):
            fit_uncertainty(forecast, past, forecast[:24], **options)
