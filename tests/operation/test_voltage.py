"""The day with a supply voltage that moves, tap controllers, and limits that are broken at rest."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.feeder.tap_nets import tap_net, tap_profiles
from tests.judge import Judge
from tests.operation.cases import PRICES, SNAPSHOTS, UNIT, chain, solved_periods

SUPPLY, TAP = "ext_grid.0.vm_pu", "trafo.0.tap_pos"


def test_the_supply_voltage_may_be_anywhere_in_its_range():
    net, forecast = chain()
    feeder = vpp.read_feeder(net, forecast, pcc_voltage=(0.99, 1.01))
    bid = vpp.compute_bid(feeder)
    schedule = bid.respond(PRICES)
    day = pd.DataFrame({SUPPLY: [0.99, 1.01, 1.003, 1.01]}, SNAPSHOTS)
    Judge(net, feeder, forecast).assert_delivered(bid, schedule, day)
    assert vpp.replay(feeder, bid, schedule, day).vm_pu[0].tolist() == pytest.approx(day[SUPPLY])
    with pytest.warns(vpp.VppWarning, match=r"vm_pu is 1.011, not within 0.99 to 1.01"):
        vpp.Operator(feeder, bid, schedule).step({SUPPLY: 1.011})


@pytest.mark.parametrize("kind", ["parallel", "continuous", "nested", "three windings"])
def test_the_controllers_have_nothing_left_to_do(kind):
    net, forecast = tap_net(kind), tap_profiles()
    feeder = vpp.read_feeder(net, forecast, pcc_voltage=(0.96, 1.04))
    bid = vpp.compute_bid(feeder, "dc")
    day = pd.DataFrame({SUPPLY: [0.96, 1.04]}, forecast.index)
    result = vpp.replay(feeder, bid, bid.respond(80.0), day)
    sent = result.set_points.filter(like="tap_pos").to_numpy()
    assert np.array_equal(result.tap_pos, sent)
    assert abs(sent[1, 0] - sent[0, 0]) > 3
    found = Judge(net, feeder, forecast).assert_safe(result.set_points, day)
    assert np.allclose(found.pcc.real, result.periods.p_mw)


def test_in_a_replay_the_controller_steps_from_the_table_in_each_period():
    net, forecast = tap_net("hv tap"), tap_profiles(3)
    day = pd.DataFrame({SUPPLY: [0.95, 1.06, 1.06]}, forecast.index)
    feeder = vpp.read_feeder(net, forecast)
    result = vpp.replay(feeder, observed=day, set_points=pd.DataFrame(index=forecast.index))
    for period, snapshot in enumerate(forecast.index):
        one = copy.deepcopy(net)
        one.ext_grid["vm_pu"], one.load.loc[0, "p_mw"] = day.iat[period, 0], forecast.iat[period, 0]
        pp.runpp(one, numba=False, run_control=True)
        assert result.tap_pos.at[snapshot, "trafo.0"] == one.trafo.tap_pos[0]
        assert np.allclose(result.vm_pu.loc[snapshot], one.res_bus.vm_pu)
    with pytest.raises(vpp.InputError, match="set-point that the operator chooses"):
        vpp.replay(feeder, observed=day.assign(**{TAP: 1}), set_points=result.set_points)


def test_a_limit_that_is_broken_at_rest_is_kept_apart_until_it_gets_worse():
    net, forecast = chain()
    net.line.loc[0, ["name", "max_i_ka"]] = "Mill Road", 0.04
    feeder = vpp.read_feeder(net, forecast, allow_existing_violations=True)
    rest = vpp.replay(feeder, set_points=pd.DataFrame(index=SNAPSHOTS))
    over = (
        np.array([one.res_line.loading_percent[0] for one in solved_periods(net, forecast)]) - 100
    )
    assert rest.delivered
    assert rest.existing.loc["line.0"].tolist() == [
        "Mill Road",
        "loading",
        pytest.approx(over.max() / 100),
        "share of the limit",
        SNAPSHOTS[over.argmax()],
        (over > 0).sum(),
    ]
    assert repr(rest) == "Replay(delivered in all 4 periods; 1 limit already broken at rest)"
    charging = pd.DataFrame({"storage.0.p_mw": [0, 0.1, 0, 0]}, SNAPSHOTS)
    worse = vpp.replay(feeder, set_points=charging)
    assert worse.periods.violation.tolist() == [False, True, False, False]
    relieved = vpp.replay(feeder, set_points=pd.DataFrame({f"{UNIT}.p_mw": 0.6}, SNAPSHOTS))
    assert relieved.delivered and relieved.existing.empty
