from datetime import date

import pandas as pd
import pytest

from vpp_pypsa import InputError
from vpp_pypsa.cli.periods import read_snapshots


@pytest.mark.parametrize(
    ("given", "zone", "first", "count"),
    [
        (["2026-06-01"], None, "2026-06-01 00:00", 24),
        ([date(2026, 6, 1), date(2026, 6, 7), "15min"], None, "2026-06-01 00:00", 7 * 96),
        (["2026-06-01T12:00", "2026-06-02 11:00"], None, "2026-06-01 12:00", 24),
        (["2026-03-29"], "Europe/Berlin", "2026-03-28 23:00Z", 23),
        (["2026-10-25"], "Europe/Berlin", "2026-10-24 22:00Z", 25),
        (["2026-06-01T00:00+02:00", "2026-06-01", "3h"], None, "2026-05-31 22:00Z", 8),
    ],
)
def test_a_span_has_the_periods_that_the_clock_has(given, zone, first, count):
    snapshots = read_snapshots(given, zone)
    assert (snapshots[0], len(snapshots)) == (pd.Timestamp(first), count)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["01/06/2026"], "Give a day as 2026-06-01"),
        (["1h"], "Give a day"),
        (["2026-06-02", "2026-06-01"], "no whole number of steps"),
        (["2026-06-01", "7h"], "no whole number of steps"),
        (["2026-01-01", "2206-01-01"], "the limit is"),
        (["2026-01-01", "9026-01-01"], "Give a day"),
        (["2026-10-25T02:00"], "skips or repeats"),
    ],
)
def test_a_span_that_is_not_clear_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        read_snapshots(given, "Europe/Berlin" if "T" in given[0] else None)
