"""From one horizon to the next, and a day that is picked up half done."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import Judge
from tests.operation.cases import BATTERY, PRICES, SNAPSHOTS, UNIT, chain

SAMPLE = Path(__file__).parent / "samples" / "state-v1.json"
HOUR = pd.Timedelta(hours=1)


def operator_of(net, profiles, prices, method="robust", **terms):
    feeder = vpp.read_feeder(net, profiles, **terms)
    bid = vpp.compute_bid(feeder, method)
    return vpp.Operator(feeder, bid, bid.respond(prices))


def later(frame, hours=4):
    return frame.set_axis(frame.index + hours * HOUR)


def level_of(feeder, label):
    return feeder.devices.energy_start[feeder.devices.labels.index(label)]


@pytest.fixture(scope="module")
def award():
    feeder = vpp.read_feeder(*chain(), uncertainty=0.2)
    bid = vpp.compute_bid(feeder)
    return feeder, bid, bid.respond(PRICES)


@pytest.fixture
def first_hour(award):
    operator = vpp.Operator(*award)
    return operator, operator.step()


def test_ramps_and_levels_hold_across_midnight(award):
    net, forecast = chain()
    first = Judge(net, award[0], forecast).assert_delivered(*award[1:], forecast * [1, 1.2])
    operator = vpp.Operator(*award)
    last = operator.run(forecast * [1, 1.2])[f"{UNIT}.p_mw"].iloc[-1]
    feeder = vpp.read_feeder(net, later(forecast), uncertainty=0.2, start=operator)
    assert not [note for note in feeder.notes if "start" in note]
    bid = vpp.compute_bid(feeder)
    second = Judge(net, feeder, forecast).assert_delivered(bid, bid.respond(-50.0), start=first)
    assert last > 1.2  # so the ramp binds
    assert second.results["sgen", "p_mw"][0, 0] == pytest.approx(last - 1, abs=0.03)
    assert bid.forecast_tolerance_mw == 0


def test_a_new_bid_can_empty_a_store_that_is_full(first_hour):
    operator, _ = first_hour
    assert operator.energy_mwh[BATTERY] > 0.85
    net, forecast = chain()
    again = operator_of(net, forecast.iloc[1:], 200.0, start=operator)
    again.run()
    assert again.energy_mwh[BATTERY] == pytest.approx(0.5, abs=0.03)


def test_a_saved_operator_goes_on_as_if_it_had_not_stopped(award, first_hour, tmp_path):
    operator, _ = first_hour
    operator.save(tmp_path / "state.json")
    resumed = vpp.Operator(*award, resume=tmp_path / "state.json")
    net, forecast = chain()
    digests = {
        vpp.read_feeder(net, forecast.iloc[1:], start=start).digest
        for start in (operator, resumed, tmp_path / "state.json", str(tmp_path / "state.json"))
    }
    assert len(digests) == 1
    assert resumed.run(forecast * [1, 0.8]).equals(operator.run(forecast * [1, 0.8]))
    with pytest.raises(vpp.InputError, match="another feeder, bid or schedule"):
        vpp.Operator(*award[:2], award[1].respond(0.0), resume=tmp_path / "state.json")


def test_the_stored_sample_starts_a_feeder():
    net, forecast = chain()
    feeder = vpp.read_feeder(net, forecast.iloc[1:], start=SAMPLE)
    assert level_of(feeder, BATTERY) == 0.9
    assert (feeder.devices.p_min[0, 0], feeder.devices.p_max[0, 0]) == (0.0, 1.25)


def edited(tmp_path, **battery):
    state = json.loads(SAMPLE.read_text())
    state["devices"][1] |= battery
    (tmp_path / "state.json").write_text(json.dumps(state))
    return tmp_path / "state.json"


@pytest.mark.parametrize(("level", "taken"), [(1 + 1e-7, 1.0), (-1e-7, 0.0), (0.999999, 0.999999)])
def test_a_level_a_hair_outside_its_limits_is_on_them(tmp_path, level, taken):
    feeder = vpp.read_feeder(*chain(), start=edited(tmp_path, energy_mwh=level))
    assert level_of(feeder, BATTERY) == taken


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energy_mwh": 1.4}, r"storage.0.* at 1.4 MWh, but it holds 0 to 1"),
        ({"energy_mwh": "full"}, "damaged.*energy_mwh"),
        ({"energy_mwh": float("nan")}, "damaged.*energy_mwh"),
        ({"label": UNIT}, "damaged.*twice"),
    ],
)
def test_a_state_that_cannot_be_right_is_refused(tmp_path, change, message):
    with pytest.raises(vpp.InputError, match=message):
        vpp.read_feeder(*chain(), start=edited(tmp_path, **change))


def test_what_is_no_state_of_this_feeder_is_refused(award):
    with pytest.raises(vpp.InputError, match="start is a Bid"):
        vpp.read_feeder(*chain(), start=award[1])
    net, forecast = chain()
    net.sgen["bus"] = net.storage["bus"] = 1
    with pytest.raises(vpp.InputError, match="another feeder"):
        vpp.read_feeder(net, forecast, start=SAMPLE)


def test_a_store_keeps_its_level_under_a_new_index_and_a_new_one_is_noted():
    net, forecast = chain()
    net.storage.index = [5]
    net.pwl_cost["element"] = net.pwl_cost.element.mask(net.pwl_cost.et == "storage", 5)
    limits = {"min_p_mw": -0.1, "max_p_mw": 0.1, "controllable": True}
    pp.create_storage(net, 1, 0.0, 1.0, soc_percent=20, index=0, **limits)
    feeder = vpp.read_feeder(net, later(forecast), start=SAMPLE)
    assert (level_of(feeder, "storage.5"), level_of(feeder, "storage.0")) == (0.9, 0.2)
    notes = " ".join(feeder.notes)
    assert "no state for storage.0" in notes and "stands at 2026-06-01 11:00" in notes


def with_cars(forecast, *sessions):
    """Sessions as (arrival, departure) in hours from the first snapshot, each for 0.3 MWh."""
    net, _ = chain(km=1.0)
    times = [[SNAPSHOTS[0] + hours * HOUR for hours in session] for session in sessions]
    log = pd.DataFrame(times, columns=["arrival", "departure"])
    log = log.assign(bus=1, energy_mwh=0.3, max_p_mw=0.2)
    return net, forecast.join(vpp.create_chargers(net, log, forecast.index))


def test_a_new_session_does_not_inherit_the_charge_of_an_old_one():
    forecast = chain()[1]
    operator = operator_of(*with_cars(forecast, (0, 3)), PRICES, "dc")
    operator.run()
    today = operator_of(*with_cars(later(forecast), (4, 7)), PRICES, "dc", start=operator)
    assert today.run()["storage.1.p_mw"].sum() == pytest.approx(0.3, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*pro rata")
@pytest.mark.parametrize("prices", [[1, 90, 50, 60], [90, 1, 50, 60]], ids=["ahead", "behind"])
@pytest.mark.parametrize("made_anew", [False, True])
def test_a_session_under_way_gets_its_energy_once(prices, made_anew):
    forecast = chain()[1]
    net, profiles = with_cars(forecast, (0, 4))
    operator = operator_of(net, profiles, prices, "dc")
    first = operator.step()["storage.1.p_mw"]
    rest = with_cars(forecast.iloc[1:], (0, 4)) if made_anew else (net, profiles.iloc[1:])
    again = operator_of(*rest, [90, 80, 70], "dc", start=operator)
    assert first + again.run()["storage.1.p_mw"].sum() == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("prices", [[1, 90, 50, 60], [99, 90, 50, 1]], ids=["ahead", "behind"])
def test_a_shiftable_load_keeps_its_window_over_a_new_bid(prices):
    net, forecast = chain(km=1.0)
    pp.create_load(net, 1, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=0.35)
    net.load["controllable"], net.load["shift_hours"] = [False, True], [np.nan, 2.0]
    forecast["load.1.p_mw"] = [0.3, 0.1, 0.2, 0.1]
    whole = vpp.read_feeder(net, forecast)
    operator = operator_of(net, forecast, prices, "dc")
    first = operator.step()
    rest = operator_of(net, forecast.iloc[1:], [90, 80, 1], "dc", start=operator).run()
    Judge(net, whole, forecast).assert_safe(pd.concat([first.to_frame().T, rest]))
    assert rest["load.1.p_mw"].iloc[0] < 0.25  # one that is 0.3 behind need not catch up yet


def test_sessions_made_once_for_two_horizons_each_get_their_energy():
    net, profiles = with_cars(chain()[1], (0, 2), (1, 4))
    first = operator_of(net, profiles.iloc[:2], [50, 1], "dc")
    morning = first.run()
    afternoon = operator_of(net, profiles.iloc[2:], [90, 1], "dc", start=first).run()
    charged = (morning.sum() + afternoon.sum())[["storage.1.p_mw", "storage.2.p_mw"]]
    assert charged.tolist() == pytest.approx([0.3, 0.3], abs=1e-5)
