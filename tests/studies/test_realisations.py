import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import chain
from vpp_pypsa.demo.case33bw import day_case
from vpp_pypsa.studies.realisations import draw, kind_of


@pytest.fixture(scope="module")
def loads():
    net, forecast = day_case()
    return vpp.read_feeder(net, forecast, uncertainty={"load": 0.1})


def shares(feeder, number, **keywords):
    day = draw(feeder, number, **keywords)
    return ((day / feeder.profiles[day.columns] - 1) / 0.1).to_numpy()


def test_the_first_days_are_short_long_and_flipping():
    net, forecast = chain()
    feeder = vpp.read_feeder(net, forecast, uncertainty={"sgen": 0.2, "load": 0.1})
    short, long, flipping = (draw(feeder, k)[forecast.columns] / forecast for k in range(3))
    assert np.allclose(short, [1.1, 0.8])
    assert np.allclose(long, [0.9, 1.2])
    assert np.allclose(flipping, [[1.1, 0.8], [0.9, 1.2]] * 2)


def test_each_random_kind_is_what_its_name_says(loads):
    days = {kind: [] for kind in ("corner", "uniform", "persistent")}
    for number in range(3, 63):
        days[kind_of(number)].append(shares(loads, number))
    corner, uniform, persistent = map(np.array, days.values())
    assert np.allclose(np.abs(corner), 1)
    assert abs(corner.mean()) < 0.03
    for inside, memory in ((uniform, 0.0), (persistent, 0.9)):
        assert np.abs(inside).max() <= 1 + 1e-9
        assert inside.var() == pytest.approx(1 / 3, abs=0.04)
        lagged = np.corrcoef(inside[:, 1:].ravel(), inside[:, :-1].ravel())[0, 1]
        assert lagged == pytest.approx(memory, abs=0.04)


def test_a_day_depends_on_its_seed_and_its_site(loads):
    assert draw(loads, 4, 1, "north").equals(draw(loads, 4, 1, "north"))
    assert not draw(loads, 4, 1, "north").equals(draw(loads, 4, 2, "north"))
    assert not draw(loads, 4, 1, "north").equals(draw(loads, 4, 1, "south"))


@pytest.mark.parametrize("budget", [0, 2.5])
def test_every_day_spends_the_budget_and_no_more(budget):
    feeder = vpp.read_feeder(*day_case(4), uncertainty={"load": 0.1}, budget=budget)
    for number in range(6):
        assert np.allclose(np.abs(shares(feeder, number)).sum(axis=1), budget)


def test_unequal_widths_are_kept():
    net, forecast = chain()
    feeder = vpp.read_feeder(net, forecast, uncertainty=(forecast * [1, 0.5], forecast * [1, 1.1]))
    days = pd.concat([draw(feeder, k) / forecast[["sgen.1.p_mw"]] for k in range(9)])
    assert days.columns.tolist() == ["sgen.1.p_mw"]
    assert (days.min(axis=None), days.max(axis=None)) == pytest.approx((0.5, 1.1))
