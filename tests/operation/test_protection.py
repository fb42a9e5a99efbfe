"""Outside the uncertainty set: devices first, then the grid, then the schedule."""

import warnings

import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.judge import Judge
from tests.operation.cases import BATTERY, SNAPSHOTS, SOLAR, UNIT, chain

TERMS = {"uncertainty": {"sgen": 0.2, "load": 0.1}, "tolerance_mw": 0.2}
SUPPLY = "ext_grid.0.vm_pu"


class Case:
    def __init__(self, net, forecast, prices, method="robust", **terms):
        self.net, self.forecast = net, forecast
        self.feeder = vpp.read_feeder(net, forecast, **(TERMS | terms))
        self.bid = vpp.compute_bid(self.feeder, method, prices=prices)
        self.schedule = self.bid.respond(prices)
        self.judge = Judge(net, self.feeder, forecast)

    def operator(self):
        return vpp.Operator(self.feeder, self.bid, self.schedule)

    def protected(self, day, message):
        """The day in pandapower, which the forecast's set-points would not have survived."""
        with pytest.raises(AssertionError, match=r"vm_pu|loading"):
            self.judge.assert_safe(self.operator().run(), day)
        with pytest.warns(vpp.VppWarning, match=message):
            set_points = self.operator().run(day)
        return self.judge.assert_safe(set_points, day)


@pytest.fixture(scope="module")
def exporting():
    """The unit runs up to the voltage limit at the far end."""
    net, forecast = chain()
    net.bus.loc[0, "max_vm_pu"] = 1.2
    return Case(net, forecast, prices=[500, 400, 450, 300])


@pytest.fixture(scope="module")
def importing():
    """The unit and the battery hold the far end's voltage up."""
    net, forecast = chain(km=4.0)
    net.load["bus"] = 3
    net.sgen.loc[0, ["min_q_mvar", "max_q_mvar"]] = 0.0
    net.storage[["min_q_mvar", "max_q_mvar", "max_s_mva"]] = -0.5, 0.5, 0.5
    net.storage["bus"] = 3
    return Case(net, forecast, prices=[5, 45, 300, 200], tolerance_mvar=0.3)


def test_a_wrong_supply_voltage_costs_the_schedule_and_not_the_grid(exporting):
    day = pd.DataFrame({SUPPLY: 1.03}, SNAPSHOTS)
    told = r"vm_pu is 1.03.*would be 1.0[78]\d+ pu at bus 3.*moved sgen.0 \(unit 3\) by -0.\d+ MW"
    found = exporting.protected(day, told + ".*limits hold. The import misses the schedule by \\+")
    # It gives up no more than it must.
    assert found.results["bus", "vm_pu"].max(axis=1) == pytest.approx(1.05, abs=1e-4)


def test_a_small_rise_is_met_within_the_tolerance(exporting):
    found = exporting.protected(pd.DataFrame({SUPPLY: 1.006}, SNAPSHOTS), "limits hold")
    assert np.abs(found.pcc.real - exporting.schedule.p_mw).max() <= 0.2 + 1e-4


def test_an_outage_is_covered_by_the_other_devices(importing):
    day = pd.DataFrame({f"{UNIT}.max_p_mw": [2.0, 0.0, 2.0, 2.0]}, SNAPSHOTS)
    with pytest.warns(vpp.VppWarning, match=f"max_p_mw is 0.*moved {BATTERY}"):
        set_points = importing.operator().run(day)
    assert set_points[f"{UNIT}.p_mw"].iloc[1] == 0
    importing.judge.assert_safe(set_points, day)
    unanswered = importing.operator().run().assign(**{f"{UNIT}.p_mw": set_points[f"{UNIT}.p_mw"]})
    assert importing.judge.run(unanswered, day).results["bus", "vm_pu"][1].min() < 0.945


def test_twice_the_stated_error_breaks_no_limit(importing, exporting):
    importing.protected(importing.forecast * [1.2, 0.6], "not within")
    exporting.protected(exporting.forecast * [0.8, 1.4], "not within")


@pytest.mark.parametrize("method", ["robust", "dc", "scenario"])
def test_every_method_protects_a_rating(method):
    net, forecast = chain(km=0.5)
    net.line.loc[0, "max_i_ka"] = 0.06
    case = Case(net, forecast, [5, 9, 4, 8], method, uncertainty=None)
    case.protected(forecast * [1.6, 1], r"of its limit on line 0")


def test_a_limit_out_of_reach_is_named_and_the_devices_keep_theirs(exporting):
    day = pd.DataFrame({SUPPLY: 1.15}, SNAPSHOTS)
    with pytest.warns(vpp.VppWarning, match=r"there is still 1.1\d+ pu at bus 1"):
        set_points = exporting.operator().run(day)
    exporting.judge.assert_devices(exporting.judge.run(set_points, day))
    assert set_points[f"{UNIT}.p_mw"].max() == pytest.approx(0, abs=1e-9)


def test_the_grid_stays_protected_once_the_day_is_back_inside_the_set(exporting):
    day = exporting.forecast * [0.9, 1.2]
    day[SUPPLY] = [1.06, 1.0, 1.0, 1.0]
    operator = exporting.operator()
    with pytest.warns(vpp.VppWarning, match="vm_pu is 1.06"):
        rows = [operator.step(day.iloc[0])]
    with pytest.warns(vpp.VppWarning, match="Outside the uncertainty set earlier"):
        rows.append(operator.step(day.iloc[1]))  # the unit's ramp keeps it from its plan
    with warnings.catch_warnings(action="ignore"):
        rows += [operator.step(day.iloc[period]) for period in (2, 3)]
    exporting.judge.assert_safe(pd.DataFrame(rows), day)


def test_a_harmless_surprise_moves_nothing_more(exporting):
    with pytest.warns(vpp.VppWarning, match="kept to its plan.*limits hold.*within its tol"):
        exporting.operator().step({SUPPLY: 0.999, f"{SOLAR}.p_mw": 0.3})


def test_a_supply_voltage_in_kv_is_refused(exporting):
    with pytest.raises(vpp.InputError, match=r"observed as 10.*in pu"):
        exporting.operator().step({SUPPLY: 10.0})
