import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import BATTERY, PRICES, SNAPSHOTS, SOLAR, UNIT, chain, solved_periods

TERMS = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
SUN = f"{SOLAR}.p_mw"


def award(net, forecast, method="robust", **terms):
    feeder = vpp.read_feeder(net, forecast, **(TERMS | terms))
    bid = vpp.compute_bid(feeder, method)
    return feeder, bid, bid.respond(PRICES)


@pytest.fixture(scope="module")
def awarded():
    return award(*chain())


@pytest.fixture
def operator(awarded):
    return vpp.Operator(*awarded)


def test_the_set_points_put_pandapower_on_schedule(awarded, operator):
    net, forecast = chain()
    set_points = pd.DataFrame([operator.step({}) for _ in SNAPSHOTS])
    assert set_points.index.tolist() == SNAPSHOTS.tolist()
    assert set(set_points) == {f"{d}.{c}" for d in (UNIT, BATTERY) for c in ("p_mw", "q_mvar")}
    imports = [one.res_ext_grid.p_mw[0] for one in solved_periods(net, forecast, set_points)]
    assert np.allclose(imports, awarded[2].p_mw, atol=1e-5)
    charge = set_points[f"{BATTERY}.p_mw"]
    stored = 0.5 + np.minimum(charge * 0.95, charge / 0.95).sum()
    assert operator.energy_mwh.to_dict() == {BATTERY: pytest.approx(stored)}


def test_a_whole_frame_gives_what_single_steps_give(awarded, operator):
    day = chain()[1] * [1, 1.15]
    first = operator.step(day.iloc[0])
    assert operator.snapshot == SNAPSHOTS[1]
    stepwise = pd.concat([first.to_frame().T, operator.run(day)])
    assert np.array_equal(stepwise, vpp.Operator(*awarded).run(day))
    assert operator.snapshot is None
    assert repr(operator) == "Operator(4 of 4 periods done)"
    with pytest.raises(vpp.InputError, match="All 4 periods"):
        operator.step()


def test_the_future_does_not_change_the_present(awarded):
    day = chain()[1][[SUN]]
    sunny, cloudy = (vpp.Operator(*awarded).run(day.mul([1, 1, s, s], axis=0)) for s in (1.2, 0.8))
    assert sunny.iloc[:2].equals(cloudy.iloc[:2])
    assert not sunny.iloc[2:].equals(cloudy.iloc[2:])


@pytest.mark.parametrize(
    "observed",
    [
        {"sgen.roof.p_mw": 0.33},
        {" SGEN.Roof.P_MW ": np.float64(0.33)},
        {("sgen", 1, "p_mw"): 0.33},
        pd.Series({SUN: 0.33, "load.Mühle.p_mw": 1.0, "load.0.scaling": 1.0}),
    ],
)
def test_keys_are_read_as_in_the_profiles(awarded, operator, observed):
    assert operator.step(observed).equals(vpp.Operator(*awarded).step({SUN: 0.33}))


def test_one_shape_stands_for_all_that_is_not_dispatched(awarded, operator):
    sun = chain()[1][[SUN]] * 0.9
    shape = (sun / 0.4).set_axis(["sgen.*.p_pu"], axis=1)
    expected = vpp.Operator(*awarded).run(sun)
    assert np.allclose(operator.step(shape.iloc[0]), expected.iloc[0])
    assert np.allclose(operator.run(shape), expected.iloc[1:])


@pytest.mark.parametrize(
    "reindex",
    [
        lambda day: day.iloc[::-1],
        lambda day: day.reset_index(drop=True),
        lambda day: day.tz_localize("UTC"),
        lambda day: day.tz_localize("Europe/Berlin"),
        lambda day: day.set_axis(day.index.astype(str)),
        lambda day: day.reindex(pd.date_range("2026-06-01", periods=24, freq="h")),
    ],
)
def test_rows_are_matched_by_time(awarded, operator, reindex):
    day = chain()[1][[SUN]] * 0.9
    assert operator.run(reindex(day)).equals(vpp.Operator(*awarded).run(day))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"sgen.9.p_mw": 0.3}, "nearest valid key is sgen.1.p_mw"),
        ({SUN: np.nan}, "sgen.1.p_mw is observed as 'nan' at 2026-06-01 10:00"),
        ({SUN: "much"}, "observed as 'much'"),
        ({SUN: [0.3, 0.3]}, "finite number"),
        ({SUN: 0.3, "sgen.roof.p_mw": 0.3}, "both mean sgen.1.p_mw"),
        ({f"{UNIT}.p_mw": 1.0}, "a set-point that the operator chooses"),
        ({"line.0.length_km": 9.0}, "line.0.length_km is observed as 9 .* only for 3"),
        ([0.3], "observed is a list"),
    ],
)
def test_a_bad_observation_is_refused_and_takes_no_period(operator, observed, message):
    with pytest.raises(vpp.InputError, match=message):
        operator.step(observed)
    assert operator.snapshot == SNAPSHOTS[0]
    assert operator.step({SUN: 0.3}).name == SNAPSHOTS[0]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({SUN: 0.1}, "sgen.1.p_mw is 0.1, not within 0.24 to 0.36"),
        ({"load.0.p_mw": 1.1}, "load.0.p_mw is 1.1"),
        ({"load.0.q_mvar": 0.5}, "power factor gives 0.3"),
        ({"ext_grid.0.vm_pu": 1.01}, "vm_pu is 1.01, not 1 as planned"),
        ({f"{UNIT}.max_p_mw": 0.0}, "max_p_mw is 0, not 2 as planned"),
    ],
)
def test_an_observation_outside_the_set_warns(operator, observed, message):
    with warnings.catch_warnings(action="error"), pytest.raises(vpp.VppWarning):
        operator.step(observed)
    assert operator.snapshot == SNAPSHOTS[0]
    with pytest.warns(vpp.VppWarning, match=message):
        set_points = operator.step(observed)
    assert 0 <= set_points[f"{UNIT}.p_mw"] <= observed.get(f"{UNIT}.max_p_mw", 2)


def test_errors_beyond_the_budget_warn():
    operator = vpp.Operator(*award(*chain(), uncertainty={"sgen": 0.2, "load": 0.05}, budget=1))
    operator.step({SUN: 0.33, "load.0.p_mw": 0.975})
    with pytest.warns(vpp.VppWarning, match="add up to 2 sources"):
        operator.step({SUN: 0.48, "load.0.p_mw": 1.26})


@pytest.mark.parametrize("method", ["robust", "dc"])
def test_a_wild_day_keeps_device_ramp_and_energy_limits(method):
    net, forecast = chain()
    awarded, rng = award(net, forecast, method), np.random.default_rng(0)
    for day in [forecast * 40, *(forecast * rng.uniform(0, 4, forecast.shape) for _ in range(3))]:
        with pytest.warns(vpp.VppWarning, match="Outside the uncertainty set"):
            set_points = vpp.Operator(*awarded).run(day)
        unit, charge = set_points[f"{UNIT}.p_mw"], set_points[f"{BATTERY}.p_mw"]
        energy = 0.5 + np.minimum(charge * 0.95, charge / 0.95).cumsum()
        assert unit.between(0, 2).all()
        assert charge.abs().max() <= 0.5
        assert unit.diff().abs().max() <= 1 + 1e-9
        assert energy.between(-1e-9, 1 + 1e-9).all()
        assert energy.iloc[-1] >= 0.5 - 1e-9


def test_scaled_devices_and_gens_are_ready_for_the_tables():
    net, forecast = chain()
    net.sgen.loc[0, "scaling"] = 0.5
    net.storage["scaling"] = 2.0
    limits = {"min_p_mw": 0, "max_p_mw": 0.5, "min_q_mvar": -0.2, "max_q_mvar": 0.2}
    pp.create_gen(net, 1, 0.0, scaling=0.8, controllable=True, **limits)
    awarded = award(net, forecast)
    set_points = vpp.Operator(*awarded).run()
    for period, one in enumerate(solved_periods(net, forecast, set_points)):
        assert one.res_ext_grid.p_mw[0] == pytest.approx(awarded[2].p_mw.iloc[period], abs=1e-5)
        assert one.res_gen.q_mvar[0] == pytest.approx(
            set_points["gen.0.q_mvar"].iloc[period], abs=1e-5
        )
    assert vpp.replay(*awarded).delivered


def test_a_feeder_with_nothing_flexible_has_no_set_points():
    net, forecast = chain()
    net.sgen["controllable"] = net.storage["controllable"] = False
    awarded = award(net, forecast, uncertainty=None)
    assert vpp.Operator(*awarded).step().empty
    assert vpp.replay(*awarded).delivered


def test_what_the_pcc_does_not_supply_is_left_out():
    net, forecast = chain()
    elsewhere = pp.create_bus(net, 10.0)
    pp.create_ext_grid(net, elsewhere)
    pp.create_load(net, elsewhere, 1.0)
    awarded = award(net, forecast, ext_grid=0)
    assert vpp.Operator(*awarded).step({"load.1.p_mw": 9.0}).equals(vpp.Operator(*awarded).step())


def test_a_bid_and_a_schedule_that_do_not_belong_are_refused(awarded):
    feeder, bid, schedule = awarded
    other, other_bid, other_schedule = award(*chain(km=2.0))
    with pytest.raises(vpp.InputError, match="public"):
        vpp.Operator(feeder, bid.public(), schedule)
    with pytest.raises(vpp.InputError, match="another feeder"):
        vpp.Operator(other, bid, schedule)
    with pytest.raises(vpp.InputError, match="another bid"):
        vpp.Operator(feeder, bid, other_schedule)
    with pytest.raises(vpp.InputError, match="schedule is a Bid"):
        vpp.Operator(feeder, schedule, other_bid)
