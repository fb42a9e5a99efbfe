import numpy as np
import pandas as pd
import pytest

from tests.bid.cases import day
from vpp_pypsa import InputError
from vpp_pypsa.bid.series import by_snapshot, position_of

VALUES = [1.0, 2.0, 3.0, 4.0]
BERLIN = day(tz="Europe/Berlin")
LONG_DAY = pd.date_range("2030-10-27", periods=25, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("values", "snapshots"),
    [
        (VALUES, day()),
        (pd.Series(VALUES), day()),
        (pd.Series(VALUES, day(), dtype="Float64"), day()),
        (pd.Series(VALUES, day())[::-1], day()),
        (pd.Series(VALUES, day())[::-1].to_xarray(), day()),
        (pd.Series(VALUES, day()).to_frame(), day()),
        (pd.Series(VALUES, day()).to_dict(), day()),
        (pd.Series(VALUES, day().astype(str)), day()),
        (pd.Series(VALUES, day().as_unit("s")), day()),
        (pd.Series([*VALUES, 9, np.nan], day(6)), day()),
        (pd.Series(VALUES, day()), BERLIN),
        (pd.Series(VALUES, BERLIN.tz_convert(None)), BERLIN),
        (pd.Series(VALUES, BERLIN.tz_convert("Asia/Tokyo")), BERLIN),
        (pd.Series(VALUES, BERLIN), day()),
        (pd.Series(VALUES, day()), pd.RangeIndex(4)),
        (pd.Series(VALUES)[::-1], pd.RangeIndex(4)),
    ],
)
def test_values_line_up_with_the_snapshots(values, snapshots):
    assert by_snapshot(values, snapshots, "prices").tolist() == VALUES


def test_a_day_of_25_hours_lines_up_on_the_wall_clock():
    prices = pd.Series(np.arange(25.0), LONG_DAY.tz_localize(None))
    assert by_snapshot(prices, LONG_DAY, "prices").tolist() == list(range(25))
    assert position_of("2030-10-27 02:00+01:00", LONG_DAY) == 3
    with pytest.raises(InputError, match="twice"):
        position_of("2030-10-27 02:00", LONG_DAY)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1, 2], "2 values.*4 snapshots"),
        (np.ones((4, 2)), "shape"),
        ([1, np.nan, 3, 4], "nan at 2030-06-01 01:00"),
        (pd.Series([1, None, 3, 4], dtype="Int64"), "nan at 2030-06-01 01:00"),
        (np.inf, "finite"),
        ("cheap", "cheap"),
        (None, "None"),
        (1j, "1j"),
        (pd.Series(VALUES, day() + pd.Timedelta(days=1)), "from 2030-06-02"),
        (pd.Series(1.0, day(16, "15min")), "Resample"),
        (pd.Series(1.0, day().append(day()[:1])), "twice"),
        (pd.Series(1.0, pd.date_range("2030-05-31", periods=72, freq="h")), "UTC and as local"),
    ],
)
def test_values_that_do_not_fit_are_refused(values, words):
    with pytest.raises(InputError, match=words):
        by_snapshot(values, BERLIN, "prices")
