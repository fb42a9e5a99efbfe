"""Cars, heat pumps, shiftable loads, ratings and first ramps, as the reader sees them."""

import copy
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.random_nets import empty_net
from vpp_pypsa import InfeasibleError, InputError, read_feeder
from vpp_pypsa.read.columns import COLUMNS, DEVICE_TABLES

TIMES = pd.date_range("2026-06-01", periods=4, freq="30min")


@pytest.fixture(scope="module")
def template():
    net = empty_net()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    limits = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 2.0}
    pp.create_sgen(net, 1, 0.0, **limits)
    pp.create_sgen(net, 1, 5.0, controllable=False, curtailable=True)
    pp.create_storage(net, 1, 0.0, 4.0, soc_percent=25.0, name="Van", **limits)
    pp.create_load(net, 1, 1.0, **limits)
    pp.create_load(net, 1, 1.0, controllable=False)
    return net


@pytest.fixture
def read(template):
    """Read the net with these keys set: a list is a profile, and a number a cell of the table."""

    def read(values):
        net, profiles = copy.deepcopy(template), pd.DataFrame({"load.1.p_mw": 1.0}, TIMES)
        for key, value in values.items():
            table, index, column = key.split(".")
            if isinstance(value, list):
                profiles[key] = value
            else:
                net[table].loc[int(index), column] = value
        return read_feeder(net, profiles)

    return read


def test_a_stores_level_follows_the_stated_balance(read):
    devices = read(
        {
            "storage.0.efficiency_store": [3, 2, 4, 3],
            "storage.0.outflow_mw": [1, 0, 2, 1],
            "storage.0.standing_loss": 0.19,
        }
    ).devices
    p = np.zeros((4, 4))
    p[:, 2] = [-1, 0, -0.5, 0]
    assert devices.levels(p)[:, 2] == pytest.approx([1.9, 1.71, 1.539, 0.8851])


def test_percentages_refer_to_the_tables_capacity(read):
    for ceiling in ([3, 3, 3, 3], [2, 3, 5, 3]):
        values = {"storage.0.max_e_mwh": ceiling, "storage.0.min_e_mwh": [1.5, 0, 2, 0]}
        devices = read(values | {"storage.0.end_soc_percent": 60}).devices
        assert devices.energy_start[2] == 1
        assert devices.energy_max[:, 2].tolist() == ceiling
        assert devices.energy_floor[:, 2].tolist() == [1.5, 0, 2, 2.4]


@pytest.mark.parametrize(
    ("hours", "latest", "earliest"),
    [
        (0.5, [0, 0.2, 0.6, 2], [0.6, 1.2, 2, 2]),
        (0.75, [0, 0.1, 0.4, 2], [0.9, 1.6, 2, 2]),
        (np.inf, [0, 0, 0, 2], [2, 2, 2, 2]),
    ],
)
def test_a_shiftable_load_takes_its_forecast_earlier_or_later(read, hours, latest, earliest):
    values = {"load.0.p_mw": [0.8, 1.6, 2.4, 3.2], "load.0.scaling": 0.5, "load.0.min_p_mw": np.nan}
    feeder = read(values | {"load.0.shift_hours": hours})
    assert feeder.devices.is_pinned.tolist() == [False, False, False, True]
    assert feeder.devices.energy_floor[:, 3] == pytest.approx(latest)
    assert feeder.devices.energy_max[:, 3] == pytest.approx(earliest)
    assert not feeder.devices.p_max[:, 3].any()
    assert "load.0.p_mw" not in " ".join(feeder.notes)


def test_a_rating_cuts_the_limits_beside_the_least_of_the_other_power(read):
    values = {"sgen.0.min_q_mvar": 0.6, "sgen.0.max_q_mvar": 3.0, "sgen.0.max_s_mva": 1.0}
    devices = read(values | {"sgen.1.q_mvar": -3.0, "sgen.1.max_s_mva": 5.0}).devices
    assert devices.p_max[0, :2] == pytest.approx([0.8, 4])
    assert devices.q_max[0, :2] == pytest.approx([1, -3])


def test_the_first_period_is_within_a_ramp_of_the_initial_output(read):
    values = {}
    for device in ("sgen.0", "sgen.1", "load.0"):
        values |= {f"{device}.ramp_up_mw_per_h": 1.0, f"{device}.ramp_down_mw_per_h": 0.5}
        values[f"{device}.initial_p_mw"] = 1.0
    devices = read(values).devices
    assert devices.p_min[:2].tolist() == [[0.75, 0.75, -2, -1.5], [0, 0, -2, -2]]
    assert devices.p_max[:2].tolist() == [[1.5, 1.5, 0, -0.75], [2, 5, 0, 0]]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (
            {"storage.0.min_e_mwh": [0, 3.5, 0, 0]},
            r"storage.0 \(Van\) must hold 3.5 MWh .* 2026-06-01 00:30.* 0.5 MWh are missing",
        ),
        (
            {"storage.0.end_soc_percent": 100, "storage.0.efficiency_store": 0.5},
            "01:30.* 1 MWh are missing.*end_soc_percent",
        ),
        (
            {"storage.0.max_e_mwh": [4, 4, 1, 4], "storage.0.end_soc_percent": 75},
            "01:30.* 1 MWh are missing",
        ),
        ({"storage.0.outflow_mw": [0, 0, 11, 0]}, "01:00.* 1.5 MWh are missing.*outflow_mw"),
        ({"storage.0.max_e_mwh": [4, 0.75, 4, 4]}, "00:30.* 0.25 MWh too much"),
        (
            {
                "storage.0.end_soc_percent": 100,
                "storage.0.initial_p_mw": 0,
                "storage.0.ramp_up_mw_per_h": 1,
            },
            "0.5 MWh are missing.*ramps",
        ),
        (
            {"load.0.shift_hours": 0.5, "load.0.p_mw": [0, 0, 0, 5]},
            "load.0 must have taken 2.5 MWh.* 0.5 MWh are missing",
        ),
        ({"sgen.0.initial_p_mw": 3, "sgen.0.ramp_down_mw_per_h": 1}, "sgen.0 .* 0.5 MW short"),
    ],
)
def test_an_impossible_duty_names_the_device_the_period_and_the_gap(read, values, words):
    with pytest.raises(InfeasibleError, match=words) as raised:
        read(values)
    assert isinstance(raised.value, InputError)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"storage.0.end_soc_percent": 120}, "from 0 to 100"),
        ({"storage.0.standing_loss": 2}, "such as 0.01"),
        ({"storage.0.standing_loss": [0, 0.1, 0, 0]}, "varies by period"),
        ({"storage.0.outflow_mw": [0, -1, 0, 0]}, "00:30.*0 MW or more"),
        ({"storage.0.min_e_mwh": [0, 5, 0, 0]}, "00:30.*to max_e_mwh"),
        ({"storage.0.efficiency_store": 3, "storage.0.min_p_mw": -1}, "cannot discharge"),
        ({"load.0.shift_hours": -1}, "0 or more"),
        ({"load.0.p_mw": [1, -1, 1, 1], "load.0.shift_hours": 1}, "forecast of 0 or more"),
        ({"sgen.0.max_s_mva": 1, "sgen.0.min_p_mw": 1.2, "sgen.0.q_mvar": 0.5}, "1.3 MVA"),
        ({"sgen.0.initial_p_mw": np.inf}, "finite"),
    ],
)
def test_a_wrong_value_is_refused_by_element_and_column(read, values, words):
    with pytest.raises(InputError, match=f"^{next(iter(values))} is .*{words}"):
        read(values)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"load.0.max_e_mwh": 1}, "load.max_e_mwh is not read: it is one of storage only"),
        ({"storage.0.shift_hours": 1}, "storage.shift_hours is not read"),
        ({"load.1.shift_hours": 1}, "shift_hours has no effect on load.1"),
        ({"storage.0.end_soc_precent": 1}, "Did you mean end_soc_percent?"),
        ({"load.1.Shift Hours": 1}, "Did you mean shift_hours?"),
        ({"sgen.0.max_s_kva": 1}, "Did you mean max_s_mva?"),
        ({"storage.0.cop": 3}, "storage.cop is not read"),
        ({"sgen.0.initial_p_mw": 1}, "initial_p_mw has no effect on sgen.0"),
        ({"storage.0.max_e_mwh": [3] * 4}, "refer to the table's max_e_mwh"),
        ({"sgen.0.max_p_mw": 0}, "sgen.0 cannot move"),
        ({"load.0.shift_hours": 0}, "load.0 cannot move"),
        ({"storage.0.min_p_mw": -1, "storage.0.max_p_mw": 0}, "(Van) cannot move: max_p_mw"),
        ({"storage.0.soc_percent": 100}, "(Van) cannot move: the store starts full"),
    ],
)
def test_what_has_no_effect_gets_a_note(read, values, words):
    assert words in " ".join(read(values).notes)


def test_pandapowers_own_columns_get_no_note(template):
    net = copy.deepcopy(template)
    pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=1.0, min_vm_pu=0.9, max_vm_pu=1.1, sn_mva=1)
    for table in ("sgen", "load", "storage"):
        net[table][["sn_mva", "type", "profile", "voltLvl"]] = [1.0, "wye", "H0", 7]
    assert [note[:7] for note in read_feeder(net).notes if "voltage" not in note] == ["No cost"]


def test_the_manuals_table_has_every_column_as_the_reader_takes_it():
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text(encoding="utf-8")
    table = page.split("## Columns")[1].split("\n## ")[0]
    rows = [line.strip("|").split("|") for line in table.splitlines() if line.startswith("| `")]
    stated = {row[0].strip("` "): [cell.strip() for cell in row[1:5]] for row in rows}
    assert list(stated) == list(COLUMNS)
    for name, column in COLUMNS.items():
        tables = "any" if column.tables == DEVICE_TABLES else ", ".join(column.tables)
        assert stated[name][:3] == [tables, column.unit, "yes" * column.varies], name
        if column.default is not None:
            assert stated[name][3] == f"{column.default:g}".replace("inf", "No limit"), name
