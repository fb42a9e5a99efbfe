import numpy as np
import pandapower as pp
import pytest

import vpp_pypsa as vpp
from tests.feeder.tap_nets import KINDS, tap_net


def positions(net, feeder):
    return [net[t].tap_pos[int(i)] for t, i in (label.split(".") for label in feeder.taps.labels)]


@pytest.mark.parametrize("kind", KINDS)
def test_the_controllers_leave_the_chosen_taps_alone_and_the_flows_agree(kind):
    net = tap_net(kind)
    feeder = vpp.read_feeder(net)
    for vm_pu, unit in ((0.95, 0), (1.05, 6 + 1j)):
        demand = feeder.net_demand(np.array([[unit]]))[0]
        flow = feeder.operated(0, vm_pu, demand)
        chosen = flow.tap_pos[feeder.taps.changer]
        for label, position in zip(feeder.taps.labels, chosen, strict=True):
            table, index = label.split(".")
            net[table]["tap_pos"] = net[table].tap_pos.mask(
                net[table].index == int(index), position
            )
        net.ext_grid["vm_pu"] = vm_pu
        net.sgen.loc[1, ["p_mw", "q_mvar"]] = np.real(unit), np.imag(unit)
        pp.runpp(net, run_control=True, numba=False)
        assert positions(net, feeder) == list(chosen)
        nodes = [feeder.grid.node_of_bus[bus] for bus in net.bus.index]
        assert flow.vm_pu[nodes] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert flow.pcc == pytest.approx(complex(*net.res_ext_grid.iloc[0]), abs=1e-6)
        for label in feeder.taps.labels:
            table, index = label.split(".")
            own = flow.loading[np.array(feeder.grid.ratings.labels) == f"{table} {index}"]
            expected = net[f"res_{table}"].loading_percent[int(index)]
            assert 100 * own.max() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", ["lv tap", "nested", "runs out"])
def test_on_the_forecast_the_taps_rest_where_pandapower_steps_to(kind):
    net = tap_net(kind)
    net.ext_grid["vm_pu"] = 0.96
    feeder = vpp.read_feeder(net)
    pp.runpp(net, run_control=True, numba=False)
    assert feeder.taps.resting[0].tolist() == positions(net, feeder)
    assert feeder.voltage_errors == feeder.taps.labels
