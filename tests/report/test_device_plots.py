import io

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import vpp_pypsa as vpp
from tests.cli.small import HOURS, forecast, small_net
from tests.random_nets import random_net
from vpp_pypsa import plot_devices, plot_feeder

UNIT, FIRST, SECOND = [0.0, 1.0, 0.5], [0.2, -0.1, 0.0], [0.1, 0.1, -0.2]
DAY = pd.DataFrame({"sgen.1.p_mw": UNIT, "storage.0.p_mw": FIRST, "storage.1.p_mw": SECOND}, HOURS)
BINDING = pd.DataFrame(
    {"limit": ["max_i_ka", "max_vm_pu", "tolerance_mw"], "saving": [12.0, 3.0, 1.0]},
    ["line.1", "bus.1", "tolerance_mw"],
)


def with_batteries(*names):
    net = small_net()
    limits = {"controllable": True, "min_p_mw": -0.2, "max_p_mw": 0.2}
    for name in names:
        pp.create_storage(net, 1, 0, 1.0, soc_percent=50, min_e_mwh=0.1, name=name, **limits)
    return net


@pytest.fixture(scope="module")
def feeder():
    net = with_batteries("$Dairy^$", None)
    net.line.at[1, "name"] = "Mill $Road^$"
    return vpp.read_feeder(net, forecast())


@pytest.fixture
def figure():
    figure = Figure(layout="constrained")
    yield figure
    figure.savefig(io.BytesIO(), format="png", dpi=30)  # much only fails when it is drawn


def by_label(artists):
    return {artist.get_label(): artist for artist in artists}


def test_power_is_stacked_by_kind_with_consumption_positive(feeder, figure):
    power, batteries = plot_devices(feeder, DAY, figure=figure)
    drawn = {label: patch.get_data() for label, patch in by_label(power.patches).items()}
    assert drawn["unit"].values - drawn["unit"].baseline == pytest.approx(-np.array(UNIT))
    assert drawn["battery"].baseline == pytest.approx([0, 0, -0.5])
    assert drawn["Total"].values == pytest.approx([0.3, -1.0, -0.7])
    assert by_label(batteries.lines)["Level"].get_ydata() == pytest.approx([1, 1.3, 1.3, 1.1])


def test_each_store_has_its_name_its_level_and_its_limits(feeder, figure):
    _, first, second = plot_devices(feeder, DAY, by="device", figure=figure)
    assert [ax.get_title("left") for ax in (first, second)] == ["$Dairy^$", "storage.1"]
    lines = {label: line.get_ydata() for label, line in by_label(first.lines).items()}
    assert lines["Level"] == pytest.approx([0.5, 0.7, 0.6, 0.6])
    assert lines["Floor"] == pytest.approx([0.1, 0.1, 0.1, 0.5])  # it must end as it began
    assert lines["Ceiling"] == pytest.approx([1] * 4)


@pytest.mark.parametrize("wanted", ["storage.0", ["$Dairy^$"]])
def test_devices_are_picked_by_key_or_by_name(feeder, figure, wanted):
    power, _ = plot_devices(feeder, DAY, devices=wanted, figure=figure)
    assert by_label(power.patches)["Total"].get_data().values == pytest.approx(FIRST)


def test_many_devices_of_one_name_stay_apart_and_the_smallest_are_added_up(figure):
    feeder = vpp.read_feeder(with_batteries(*["home"] * 10), forecast())
    day = pd.DataFrame({f"storage.{k}.p_mw": k / 100 for k in range(10)}, HOURS)
    power, *stores = plot_devices(feeder, day.assign(**{"sgen.1.p_mw": 0}), "device", figure=figure)
    titles = [ax.get_title("left") for ax in stores]
    assert titles == [*(f"storage.{k} (home)" for k in range(3, 10)), "4 others"]
    assert by_label(power.patches)["Total"].get_data().values == pytest.approx([0.45] * 3)


def test_binding_elements_are_marked_where_the_geodata_puts_them(figure):
    net = small_net()
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{x}, {x * x}]}}' for x in (1, 2, 3)]
    ax = plot_feeder(vpp.read_feeder(net), BINDING, ax=figure.subplots())
    marks = [line.get_xydata().tolist() for line in ax.lines if "saves" in line.get_label()]
    assert marks == [[[2, 4], [3, 9]], [[2, 4]], [[1, 1]]]


def test_without_geodata_the_feeder_is_a_tree_and_names_stay_text(feeder, figure):
    ax = plot_feeder(feeder, BINDING, ax=figure.subplots())
    text = "line.1 (Mill $Road^$), max_i_ka: easing it saves 12.0"
    assert by_label(ax.lines)[text].get_xdata().tolist() == [1, 2]
    assert ax.get_xlabel().startswith(f"1  {text}\n2  bus.1")


@pytest.mark.parametrize("seed", range(3))
def test_no_two_nodes_of_a_random_tree_are_drawn_in_one_place(figure, seed):
    ax = plot_feeder(vpp.read_feeder(random_net(seed)), geodata=False, ax=figure.subplots())
    points = ax.lines[0].get_xydata()
    assert len(np.unique(points, axis=0)) == len(points) > 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda feeder: plot_devices(feeder, [1]), "Operator.run"),
        (lambda feeder: plot_devices(feeder, DAY[:2]), "2 periods"),
        (lambda feeder: plot_devices(feeder, DAY.iloc[:, 1:]), "no column sgen.1.p_mw"),
        (lambda feeder: plot_devices(feeder, DAY, "bus"), "'kind' or 'device'"),
        (lambda feeder: plot_devices(feeder, DAY, devices=["load.0"]), "no flexible device"),
        (lambda feeder: plot_devices(feeder, DAY, figure=Figure().subplots()), "its own axes"),
        (lambda feeder: plot_feeder(feeder, DAY), "not a table of limits"),
        (lambda feeder: plot_feeder(feeder, BINDING.rename({"bus.1": "bus.9"})), "'bus.9'"),
    ],
)
def test_a_wrong_argument_is_refused_before_a_figure_opens(feeder, call, words):
    with pytest.raises(vpp.InputError, match=words):
        call(feeder)
    assert not pyplot.get_fignums()
