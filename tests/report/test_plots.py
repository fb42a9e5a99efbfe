import io

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy.optimize import linprog

import vpp_pypsa as vpp
from tests.bid.cases import battery_bid, day, make_bid, random_bid, unit_bid
from tests.cli.small import forecast, small_net
from tests.random_nets import random_net


@pytest.fixture
def ax():
    axes = Figure(layout="constrained").subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png", dpi=30)  # much only fails when it is drawn


def labelled(ax, label):
    artists = [artist for axes in ax.figure.axes for artist in axes.get_children()]
    return next(artist for artist in artists if artist.get_label() == label)


@pytest.mark.parametrize("seed", range(3))
def test_each_point_has_the_colour_of_its_least_cost(ax, seed):
    bid = random_bid(seed)
    assert vpp.plot_region(bid, ax=ax) is ax
    bands, key = ax.collections[0], ax.child_axes[0]._colorbar.mappable
    p, q, cost = bid.vertices.loc[bid.snapshots[0], ["p_mw", "q_mvar", "cost_per_h"]].to_numpy().T
    for weights in np.random.default_rng(seed).dirichlet(np.full(len(p), 0.2), 20):
        point = p @ weights, q @ weights
        least = linprog(cost, A_eq=[p, q, np.ones(len(p))], b_eq=[*point, 1]).fun
        inside = [Path(shape.vertices).contains_point(point) for shape in bands.get_paths()]
        assert bands.get_facecolor()[inside][-1] == pytest.approx(key.to_rgba(least))


@pytest.mark.parametrize(
    ("bid", "p_mw"),
    [(battery_bid(), [-1, 1]), (make_bid(day(), [2.0], [0.0], [0.0]), [2])],
    ids=["segment", "point"],
)
def test_a_region_without_area_is_still_seen(ax, bid, p_mw):
    vpp.plot_region(bid.public(), ax=ax)
    assert ax.lines[0].get_xdata().tolist() == p_mw
    assert ax.lines[0].get_markersize() > 5


def test_the_award_is_marked_in_its_own_period(ax):
    bid = unit_bid()
    vpp.plot_region(bid, "2030-06-01 02:00", schedule=bid.respond([0, 0, 100, 0]), ax=ax)
    assert labelled(ax, "Schedule").get_xdata() == pytest.approx([1])
    assert ax.get_title("right") == "02:00"


def test_the_day_shows_the_band_the_schedule_and_the_price(ax):
    bid, prices = unit_bid(), [0, 100, 100, 0]
    assert vpp.plot_day(bid, bid.respond(prices), prices, ax=ax) is ax
    band = labelled(ax, "Offered").get_data()
    assert (band.baseline.tolist(), band.values.tolist()) == ([1] * 4, [2] * 4)
    assert dates.num2date(band.edges[-1]).hour == 4
    assert labelled(ax, "Schedule").get_data().values == pytest.approx([2, 1, 1, 2])
    assert labelled(ax, "Price").get_data().values.tolist() == prices


@pytest.mark.parametrize(
    ("snapshots", "tick"),
    [
        (day(24, tz="Asia/Tokyo"), "01 Jun"),
        (day(1), "00:00"),
        (pd.RangeIndex(1), "0"),
        (pd.Index(["$a", "b$"]), "0"),
    ],
)
def test_the_time_axis_starts_at_the_first_snapshot_on_its_own_clock(ax, snapshots, tick):
    vpp.plot_day(unit_bid(snapshots), ax=ax)
    first = next(t for t in ax.get_xticklabels() if t.get_position()[0] >= ax.get_xlim()[0])
    assert (first.get_text(), first.get_position()[0]) == (tick, ax.get_xlim()[0])


def test_outlines_keep_their_labels_as_text(ax):
    names = [r"$\nosuch$", "_small"]
    vpp.plot_regions(dict(zip(names, [unit_bid(size=2), unit_bid()], strict=True)), ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    assert set(labelled(ax, names[0]).get_xdata()) == {2, 4}


def test_without_axes_a_plot_opens_a_figure():
    pyplot.switch_backend("agg")
    ax = vpp.plot_regions([unit_bid()])
    assert pyplot.gca() is ax
    pyplot.close(ax.figure)


def test_the_voltage_envelope_is_pandapowers(ax):
    net = small_net()
    assert vpp.plot_voltage(vpp.read_feeder(net, forecast()), ax=ax) is ax
    for label, load in (("Lowest", 0.8), ("Highest", 0.6)):
        net.load.at[0, "p_mw"] = load
        pp.runpp(net, numba=False)
        ends = np.array(labelled(ax, label).get_segments())[:, 1]
        assert ends == pytest.approx(np.column_stack([range(3), net.res_bus.vm_pu]))


@pytest.mark.parametrize("seed", range(3))
def test_the_envelope_joins_every_bus_of_a_random_net_to_its_parent(ax, seed):
    net = random_net(seed, devices=())
    vpp.plot_voltage(vpp.read_feeder(net), ax=ax)
    pp.runpp(net, numba=False)
    segments = np.array(labelled(ax, "Lowest").get_segments())
    drawn = segments[:, 1, 1]
    assert np.abs(net.res_bus.vm_pu.dropna().to_numpy()[:, None] - drawn).min(axis=1).max() < 1e-6
    assert (np.diff(segments[1:, :, 0]) == 1).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: vpp.plot_region("bid.json"), "load_bid"),
        (lambda: vpp.plot_region(unit_bid(), "2031-01-01"), "no snapshot"),
        (lambda: vpp.plot_region(unit_bid(), ax=Figure()), "Axes"),
        (lambda: vpp.plot_day(unit_bid(), battery_bid().respond(1)), "another bid"),
        (lambda: vpp.plot_day(unit_bid(), prices=[1, 2]), "2 values"),
        (lambda: vpp.plot_regions({}), "empty"),
        (lambda: vpp.plot_voltage(vpp.read_feeder(small_net()), [1]), "no replay"),
    ],
)
def test_a_wrong_argument_is_refused_before_a_figure_opens(call, words):
    with pytest.raises(vpp.InputError, match=words):
        call()
    assert not pyplot.get_fignums()
