"""The judge can fail, and its quick way finds what one `runpp` for each period finds."""

import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import Judge, bad_days
from tests.operation.cases import SNAPSHOTS, chain
from tests.stress.cases import stress_case
from tests.stress.trial import trial


def test_islands_give_the_power_flows_of_single_nets():
    case = stress_case(9)
    feeder = vpp.read_feeder(case.net, case.profiles, **case.terms)
    assert feeder.taps and len(case.net.switch)
    # A continuous controller stops anywhere within its tolerance, so give it a tight one.
    for controller in case.net.controller.object:
        controller.tol = 1e-8
    rest, day = pd.DataFrame(index=feeder.snapshots), bad_days(feeder)[2]
    single, quick = (
        Judge(case.net, feeder, case.profiles, quick=way).run(rest, day) for way in (False, True)
    )
    for key, values in single.results.items():
        assert np.allclose(quick.results[key], values, atol=1e-5, equal_nan=True), key


def test_a_trial_of_the_stress_run_holds():
    outcome = trial(3, flows=40)
    assert (outcome.fault, outcome.refusal) == ("", "")
    assert outcome.flows >= 40


@pytest.fixture(scope="module")
def judge():
    net, forecast = chain()
    net.sgen.loc[0, "initial_p_mw"] = 0.0
    net.storage[["min_q_mvar", "max_q_mvar", "max_s_mva"]] = -0.5, 0.5, 0.5
    return Judge(net, vpp.read_feeder(net, forecast), forecast, quick=True)


@pytest.mark.parametrize(
    ("set_points", "message"),
    [
        ({"sgen.0.p_mw": [1, 2, 1, 0]}, "bus.3: vm_pu"),
        ({"sgen.0.q_mvar": 0.11}, "sgen.0: q_mvar"),
        ({"sgen.0.p_mw": 1.01}, "sgen.0: the ramp"),
        ({"storage.0.p_mw": [0.1, 0, 0, 0], "storage.0.q_mvar": -0.5}, "storage.0: MVA"),
        ({"storage.0.p_mw": [0.1, -0.1, 0, 0]}, "storage.0: the level is 0.4897"),
        ({"load.0.p_mw": 0.5}, "not flexible"),
    ],
)
def test_each_kind_of_limit_can_fail(judge, set_points, message):
    with pytest.raises(AssertionError, match=message):
        judge.assert_safe(pd.DataFrame(set_points, SNAPSHOTS))
