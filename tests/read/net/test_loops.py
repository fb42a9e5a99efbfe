"""One message, or one call, names all that makes a net radial."""

import copy
import re
from ast import literal_eval

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as shipped
import pandas as pd
import pytest
from pandapower.topology import create_nxgraph, unsupplied_buses

from tests.feeder.against_runpp import assert_same_flow, solved
from vpp_pypsa import InputError, read_feeder, switches_to_open

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def cigre():
    return shipped.create_cigre_network_mv(with_der="pv_wind")


@pytest.fixture
def net(cigre):
    return copy.deepcopy(cigre)


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network()


def refusal(net, **options):
    with pytest.raises(InputError) as caught:
        read_feeder(net, **options)
    return str(caught.value)


def do_as_told(net, message):
    for switches in re.findall(r"net\.switch\.loc\[(\[.*?\])", message):
        net.switch.loc[literal_eval(switches), "closed"] = False
    for names in re.findall(r"[Tt]ake (.*?) out of service", message):
        for table, index in re.findall(r"(line|trafo|ext_grid) (\d+)", names):
            net[table].at[int(index), "in_service"] = False


def test_a_loop_is_refused_with_its_lines_and_a_switch_that_opens_it(net):
    net.switch.loc[net.switch["name"] == "S2", "closed"] = True
    message = refusal(net)
    loop = net.line.query("from_bus in [3, 4, 5, 6, 7] and to_bus in [4, 5, 6, 7, 8]")
    assert set(map(int, re.findall(r"line (\d+)", message))) == set(loop.index)
    do_as_told(net, message)
    assert_same_flow(read_feeder(net), solved(net))


def test_one_message_opens_every_loop_and_parts_the_external_grids(net):
    net.switch["closed"] = True
    pp.create_line(net, 5, 10, 1.0, CABLE)
    pp.create_ext_grid(net, 14)
    pp.create_ext_grid(net, 0)
    message = refusal(net, ext_grid=0)
    assert "ext_grid 0, ext_grid 1 and ext_grid 2 are connected" in message and "4 loops" in message
    do_as_told(net, message)
    supplied = [set(read_feeder(net, ext_grid=k).grid.node_of_bus) for k in (0, 1)]
    assert sorted([*supplied[0], *supplied[1]]) == list(net.bus.index)


def test_a_loop_without_a_switch_names_the_line_that_carries_least():
    net = shipped.case33bw()
    net.line.at[32, "in_service"] = True
    loop = list(map(int, re.findall(r"line (\d+)", refusal(net).partition("Where")[0])))
    least = solved(net).res_line.i_ka[loop].idxmin()
    with pytest.raises(InputError, match=f"Switches alone.* take line {least} out of service"):
        switches_to_open(net)


def test_opening_the_least_loaded_comes_close_to_the_least_losses():
    net = shipped.case33bw()
    net.line["in_service"] = True
    pp.create_switches(net, net.line.from_bus, net.line.index, "l")
    before = copy.deepcopy(net)
    switches = switches_to_open(net)
    assert pp.toolbox.nets_equal(net, before)
    net.switch.loc[switches, "closed"] = False
    # The case's least losses over all radial layouts are 139.55 kW; as shipped it has 202.68.
    assert len(switches) == 5 and solved(net).res_line.pl_mw.sum() < 0.142


@pytest.mark.parametrize("heavy", range(1, 5))
def test_a_ring_is_opened_where_least_flows_be_it_a_coupler(empty, heavy):
    net = copy.deepcopy(empty)
    buses = pp.create_buses(net, 6, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, buses, np.where(buses == heavy, 0.9, 0.3))
    lines = pp.create_lines(net, [0, 1, 2, 4, 5], [1, 2, 3, 5, 0], 1.0, CABLE)
    pp.create_switches(net, net.line.from_bus, lines, "l")
    pp.create_switch(net, 3, 4, "b", z_ohm=1e-3)
    least = solved(net).res_switch.i_ka.idxmin()
    net.switch["z_ohm"] = 0.0
    assert switches_to_open(net) == [least]


def test_transformers_between_coupled_busbars_are_no_loop(empty):
    net = copy.deepcopy(empty)
    pp.create_buses(net, 4, [110.0, 110.0, 20.0, 20.0])
    pp.create_ext_grid(net, 0)
    pp.create_switches(net, [0, 2], [1, 3], "b")
    for high in (0, 1):
        pp.create_switch(
            net, high, pp.create_transformer(net, high, high + 2, "25 MVA 110/20 kV"), "t"
        )
    assert switches_to_open(net) == []


@pytest.mark.parametrize("seed", range(8))
def test_any_mesh_becomes_radial_with_every_bus_supplied_and_no_switch_to_spare(empty, seed):
    net, rng = copy.deepcopy(empty), np.random.default_rng(seed)
    buses = pp.create_buses(net, 10, 20.0)
    for bus in buses[: 1 + seed % 3]:
        pp.create_ext_grid(net, bus)
    pp.create_loads(net, buses, rng.uniform(0, 0.5 if seed else 1e4, 10))
    pairs = [(rng.integers(bus), bus) for bus in buses[1:]]
    pairs = np.array(pairs + [rng.choice(10, 2, replace=False) for _ in range(5)])
    coupled = rng.random(len(pairs)) < 0.25
    lines = pp.create_lines(net, *pairs[~coupled].T, 1.0, CABLE)
    pp.create_switches(net, pairs[~coupled, seed % 2], lines, "l")
    for first, second in pairs[coupled]:
        pp.create_switch(net, first, second, "b")

    def is_radial(opened):
        net.switch["closed"] = ~net.switch.index.isin(opened)
        graph = nx.Graph(create_nxgraph(net))
        couplers = net.switch.query("et == 'b' and closed")
        fused = nx.Graph(zip(couplers.bus, couplers.element, strict=True))
        fused.add_nodes_from(buses)
        graph = nx.quotient_graph(graph, list(nx.connected_components(fused)))
        return nx.is_forest(graph) and nx.number_connected_components(graph) == len(net.ext_grid)

    switches = switches_to_open(net)
    assert not any(is_radial(pd.Index(switches).drop(switch)) for switch in switches)
    assert is_radial(switches) and not unsupplied_buses(net)
    assert switches_to_open(net) == []
