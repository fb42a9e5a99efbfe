"""DataFrames, dicts and the net's own ConstControls."""

import copy
import io

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from pandapower.timeseries.data_source import DataSource

from vpp_pypsa import InputError
from vpp_pypsa.read.files.netfile import load_net
from vpp_pypsa.read.profiles.forecast import read_profiles

TIMES = pd.date_range("2026-06-15", periods=3, freq="30min")
LOADS = pd.DataFrame({3: [0.1, 0.2, 0.3], 7: [1.0, 2.0, 3.0]}, index=TIMES)
FRAME = LOADS.add_prefix("load.").add_suffix(".p_mw")
FORMS = {
    "frame": FRAME,
    "newest first": FRAME[::-1],
    "texts": FRAME.astype(str).set_axis(TIMES.astype(str)),
    "nullable": FRAME.astype("Float64"),
    "periods": FRAME.to_period(),
    "seconds": FRAME.set_axis(TIMES.as_unit("s")),
    "times in a column": FRAME.reset_index(),
    "read with empty rows": pd.read_csv(io.StringIO(FRAME.to_csv().replace("\n", "\n,,\n"))),
    "three levels": FRAME.set_axis(FRAME.columns.str.split(".", expand=True), axis=1),
    "dict of tables": {("load", "p_mw"): LOADS, ("gen", "p_mw"): LOADS[[]]},
    "dict with dotted keys": {"load.p_mw": LOADS.rename(columns={3: "bäckerei müller"})},
    "concatenated dict": pd.concat({("load", "p_mw"): LOADS}, axis=1),
    "a list": [FRAME[["load.3.p_mw"]], {"load.7.p_mw": LOADS[7]}],
    "long": FRAME.rename_axis("time").reset_index().melt("time"),
    "stacked": FRAME.stack(),
    "long by element": LOADS.stack().rename_axis(["time", "element"]).to_frame("p_mw"),
    "dict of series": {"load.3.p_mw": LOADS[3], ("load", 7, "p_mw"): LOADS[7][::-1]},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same_and_is_left_unchanged(net, form):
    given = copy.deepcopy(FORMS[form])
    profiles = read_profiles(net, given)
    pd.testing.assert_frame_equal(profiles.frame, FRAME, check_freq=False)
    assert profiles.hours == 0.5
    profiles.frame.iloc[:] = 0
    assert repr(given) == repr(FORMS[form])


def test_without_profiles_there_is_one_hour(net):
    profiles = read_profiles(net, None)
    assert (profiles.frame.shape, profiles.hours) == ((1, 0), 1)


def test_one_row_keeps_the_length_that_its_index_states(net):
    assert read_profiles(net, FRAME[:1]).hours == 0.5


def test_a_number_is_an_index_before_it_is_a_name(net):
    net = copy.deepcopy(net)
    net.load["name"] = ["7", "12"]
    profiles = read_profiles(net, {"load.7.p_mw": [1], "load.12.q_mvar": [2]})
    assert list(profiles.frame) == ["load.7.p_mw", "load.7.q_mvar"]
    assert "load.7.p_mw is not element 3" in profiles.notes[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.replace(2.0, np.nan), r"load\.7\.p_mw at 2026-06-15 00:30:00 .* is empty"),
        (FRAME.drop(TIMES[1]).reindex(TIMES), r"load\.3\.p_mw at 2026-06-15 00:30:00 .* is empty"),
        (FRAME.astype("Float64").shift(), "is empty"),
        (FRAME > 1, "'False', which is not a number"),
        (FRAME * 1j, "not a number"),
        (FRAME[:0], "no rows"),
        (FRAME.set_axis(["a", "b", "c"]), "'a' .* is not a time"),
        (FRAME.set_axis(["load.3.p_mw", "load.3.p_mw.1"], axis=1), "given twice"),
        (LOADS, "'3' is not a key"),
        ({"load": LOADS}, r"must be \(table, column\)"),
        ({("load", "p_mw"): LOADS, ("load", "q_mvar"): LOADS[1:]}, "00:00:00 is in .* missing in"),
        ({"load.3.p_mw": 0.5}, "one value a period"),
        ({}, "no series"),
        (FRAME.to_numpy(), "from a ndarray"),
        (pd.DataFrame({"load.3.p_mw": np.ones(35_136)}), "35,136 periods.*Select the day"),
    ],
)
def test_a_refusal_names_its_cause(net, given, message):
    with pytest.raises(InputError, match=message):
        read_profiles(net, given)


@pytest.fixture
def controlled(net):
    net = copy.deepcopy(net)
    source = DFData(LOADS.assign(sun=[0.0, 0.5, 1.0]))
    ConstControl(net, "load", "p_mw", net.load.index[::-1], [3, 7], DFData(LOADS))
    ConstControl(net, "sgen", "p_mw", [0, 2], "sun", source, scale_factor=0.3)
    ConstControl(net, "sgen", "q_mvar", 1, "sun", source)
    ConstControl(net, "load", "q_mvar", 3, "sun", source, in_service=False)
    ConstControl(net, "load", "q_mvar", 7)
    return net


@pytest.mark.parametrize("save", [None, pp.to_json, pp.to_excel])
def test_const_controls_give_what_they_write_in_pandapower(controlled, tmp_path, save):
    if save:
        path = tmp_path / ("net.json" if save is pp.to_json else "net.xlsx")
        save(controlled, str(path))
    profiles = read_profiles(load_net(path) if save else controlled, None)
    assert profiles.frame.index.tolist() == TIMES.tolist()
    assert profiles.frame.shape == (3, 5)
    assert profiles.controllers == (0, 1, 2, 4)
    for time, values in profiles.frame.iterrows():
        for control in controlled.controller.object[controlled.controller.in_service]:
            control.time_step(controlled, time)
        for key, value in values.items():
            table, index, column = key.split(".")
            assert value == pytest.approx(controlled[table].at[int(index), column])


def test_given_profiles_replace_const_controls_with_a_note(controlled):
    profiles = read_profiles(controlled, FRAME)
    assert list(profiles.frame) == list(FRAME)
    assert "ConstControls" in profiles.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, "rain", DFData(LOADS)), "profile_name of controller 5 .*rain"),
        ((3, 3, DFData(LOADS[:2])), "01:00:00 is in controller 0 but missing in controller 5"),
        ((3, 3, DataSource()), "controller 5 is a DataSource"),
    ],
)
def test_a_const_control_that_cannot_be_read_is_named(controlled, arguments, message):
    ConstControl(controlled, "load", "q_mvar", *arguments)
    with pytest.raises(InputError, match=message):
        read_profiles(controlled, None)
