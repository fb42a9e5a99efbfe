"""Nets load as in pandapower, but nothing that a file names is run."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import (
    Characteristic,
    ConstControl,
    ContinuousTapControl,
    DiscreteTapControl,
    SplineCharacteristic,
)

from tests.feeder.against_runpp import assert_same_flow, solved
from vpp_pypsa import InputError, read_feeder
from vpp_pypsa.demo.case33bw import add_battery, add_unit
from vpp_pypsa.read.files.netfile import load_net

SHARED = Path(__file__).parents[4] / "shared" / "data" / "nets"


@pytest.fixture(scope="module")
def net():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.load.loc[0, "name"] = "Bäckerei"
    add_unit(net, 5, np.float64(2.0), 1.0, 40.0, 0.8)
    add_battery(net, 10, 1.0, 4.0)
    ConstControl(net, "load", "p_mw", [0, 1], in_service=False)
    Characteristic(net, [0, 1], [2, 4])
    SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    return net


@pytest.fixture(scope="module")
def text(net):
    return pp.to_json(net)


@pytest.fixture(scope="module")
def book_path(net, tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "net.xlsx"
    pp.to_excel(net, str(path))
    return path


@pytest.fixture
def load(tmp_path):
    def load(content, name="net.json"):
        path = tmp_path / name
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_net(path)

    return load


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    """An object from a module that is there to be imported, and must not be."""
    (tmp_path / "a_users_module.py").write_text("class Thing: ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "a_users_module", "_class": "Thing", "_object": "{}"}
    assert "a_users_module" not in sys.modules


def assert_same_tables(found, expected):
    for name, table in expected.items():
        if isinstance(table, pd.DataFrame) and len(table) and "object" not in table:
            pd.testing.assert_frame_equal(found[name], table, obj=name)


def test_json_gives_what_pandapower_gives(load, text):
    found, expected = load(text), pp.from_json_string(text)
    assert_same_tables(found, expected)
    assert found.std_types == expected.std_types
    assert found.controller.object[0] == expected.controller.object[0]
    assert [curve(0.5) for curve in found.characteristic.object] == pytest.approx([3, 0.25])


def test_a_file_of_an_older_format_loads_the_same():
    path = f"{pp.pp_dir}/networks/mv_oberrhein.json"
    assert_same_tables(load_net(path), pp.from_json(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_may_have_been_saved_again_by_an_editor(load, text, encoding):
    edited = text.replace("\\\\u00e4", "ä").replace("\n", "\r\n")
    assert "ä" in edited
    assert load(edited.encode(encoding)).load.name[0] == "Bäckerei"


def test_a_workbook_gives_the_same_feeder_with_its_costs(net, book_path):
    assert load_net(book_path).pwl_cost.points.tolist() == net.pwl_cost.points.tolist()
    found, expected = read_feeder(book_path), read_feeder(net)
    assert found.devices.labels == expected.devices.labels
    np.testing.assert_allclose(found.demand, expected.demand)
    np.testing.assert_allclose(found.grid.impedance, expected.grid.impedance)


def cell(sheet, column, row=2):
    return sheet.cell(row, [header.value for header in sheet[1]].index(column) + 1)


def test_a_workbook_may_have_been_edited_by_hand(net, load, book_path):
    book = openpyxl.load_workbook(book_path)
    sheet = book["sgen"]
    cell(sheet, "controllable").value = None
    cell(sheet, "in_service").value = "FALSE"
    cell(sheet, "p_mw").value = "0.5"
    cell(sheet, "max_p_mw", row=1).value = "Max P MW "
    sheet.insert_rows(4)
    sheet.insert_rows(1, 2)
    sheet.insert_cols(1)
    sheet["A1"] = "Our plants"
    book.create_sheet("Read me").append(["Checked in June"])
    found = load(book, "net.xlsx").sgen
    assert found.index.tolist() == net.sgen.index.tolist()
    assert pd.isna(found.controllable[0])
    assert found.in_service.tolist() == [False] + [True] * (len(found) - 1)
    assert (found.max_p_mw.max(), found.p_mw[0], found.p_mw.dtype) == (2.0, 0.5, float)


@pytest.mark.parametrize(
    ("sheet", "column", "value", "message"),
    [
        ("load", "in_service", "no", r"load\.0\.in_service is 'no'"),
        ("load", "p_mw", "much", r"load\.0\.p_mw is 'much'"),
        ("load", "bus", 2.5, r"load\.0\.bus is 2\.5"),
        ("load", None, None, "row 2 of its sheet 'load' has no whole number"),
        ("pwl_cost", "points", "0 to 1: 45", r"pwl_cost\.0\.points"),
        ("controller", "object", "[" * 32_767, "cut off at Excel's"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_slip_in_a_workbook_is_named(book_path, tmp_path, sheet, column, value, message):
    book = openpyxl.load_workbook(book_path)
    cell(book[sheet], column).value = value
    book.save(tmp_path / "net.xlsx")
    with pytest.raises(InputError, match=message):
        read_feeder(tmp_path / "net.xlsx")


def with_table(text, name, change):
    document = json.loads(text)
    stored = document["_object"][name]
    table = json.loads(stored["_object"])
    change(table["data"][0])
    stored["_object"] = json.dumps(table)
    return json.dumps(document)


def test_an_unknown_class_is_refused_at_every_depth(load, text, stranger):
    def in_a_cell(row):
        row[0] = stranger

    def in_a_controller(row):
        row[0]["_object"] = json.dumps({"deep": [stranger]}).replace("_m", "\\u005fm")

    whole = json.loads(text)
    whole["_object"]["extra"] = stranger
    for content in (
        json.dumps(stranger),
        json.dumps(whole),
        json.dumps(whole | {"_object": json.dumps(whole)}),
        json.dumps(stranger | {"_class": "function", "_object": "Thing"}),
        with_table(text, "bus", in_a_cell),
        with_table(text, "controller", in_a_controller),
    ):
        with pytest.raises(InputError, match=r"names a_users_module\.\w+, which is not allowed"):
            load(content)


@pytest.mark.parametrize(
    ("module", "name"),
    [("builtins", "print"), ("numpy", "load"), ("pandas", "read_csv"), ("pandapower.run", "runpp")],
)
def test_a_known_library_gives_no_more_than_its_known_classes(load, module, name):
    with pytest.raises(InputError, match=f"{module}.{name}, which is not allowed"):
        load(json.dumps({"_module": module, "_class": name, "_object": "x"}))


@pytest.mark.parametrize(("sheet", "column"), [("controller", "object"), ("bus", "geo")])
def test_an_unknown_class_is_refused_in_a_workbook(load, book_path, stranger, sheet, column):
    book = openpyxl.load_workbook(book_path)
    cell(book[sheet], column).value = json.dumps(stranger)
    with pytest.raises(InputError, match=r"a_users_module\.Thing, which is not allowed"):
        load(book, "net.xlsx")


def test_a_table_cannot_point_to_another_file(load, text, tmp_path):
    document = json.loads(text)
    (tmp_path / "other.json").write_text(document["_object"]["load"]["_object"])
    document["_object"]["load"]["_object"] = str(tmp_path / "other.json")
    with pytest.raises(InputError, match="damaged"):
        load(json.dumps(document))


def test_a_pickle_is_refused_whatever_its_name(net, load, tmp_path):
    pp.to_pickle(net, str(tmp_path / "saved.p"))
    for name in ("net.p", "net.json", "net.xlsx"):
        with pytest.raises(InputError, match="it is a pickle"):
            load((tmp_path / "saved.p").read_bytes(), name)


def test_a_cut_off_file_says_so(load, text, book_path):
    for content in (text.encode(), book_path.read_bytes()):
        for end in np.linspace(10, len(content) - 1, 8, dtype=int):
            with pytest.raises(InputError, match="cut off"):
                load(content[:end])


def test_a_wrong_kind_of_file_says_what_it_is(load):
    for content, message in (
        ('{"format": "vpp-pypsa bid"}', "'vpp-pypsa bid', but no pandapower net"),
        ("[1, 2]", "JSON, but no pandapower net"),
        ("time,load.0.p_mw\n0,1\n", "neither JSON nor a workbook"),
        (b"\x89HDF\r\n", "netCDF"),
        (openpyxl.Workbook(), "workbook, but no pandapower net"),
        ("[" * 100_000, "damaged"),
    ):
        with pytest.raises(InputError, match=message):
            load(content)


def test_a_newer_format_says_so(load, text):
    document = json.loads(text)
    document["_object"] |= {"version": "99.0.0", "format_version": "99.0.0"}
    with pytest.raises(InputError, match=r"version 99\.0\.0 is newer"):
        load(json.dumps(document))


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "net.json").open("wb") as sparse:
        sparse.truncate(2**29 + 1)
    with pytest.raises(InputError, match="536,870,913 bytes"):
        load_net(tmp_path / "net.json")
    with zipfile.ZipFile(tmp_path / "net.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 2**30
    with pytest.raises(InputError, match="once unpacked"):
        load_net(tmp_path / "net.xlsx")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not beside the checkout")
    return SHARED / name


def test_a_real_workbook_of_pandapower_2_gives_the_same_feeder_as_its_json():
    book, text = (read_feeder(shared(f"pylovo-grid0.{kind}")) for kind in ("xlsx", "json"))
    assert book.digest == text.digest
    assert book.net.bus.geo.notna().all()
    hamlet = load_net(shared("hamlet.xlsx"))
    hamlet.ext_grid.at[2, "in_service"] = False  # a second one at the same bus
    assert len(read_feeder(hamlet).grid.node_of_bus) > 1
    assert (
        hamlet.line.length_km.tolist()
        == pd.read_excel(shared("hamlet.xlsx"), "line").length_km.tolist()
    )


def test_real_controllers_of_pandapower_2_1_are_those_that_pandapower_loads():
    path = shared("pandapower-2.1.0.json")
    found, expected = load_net(path).controller.object, pp.from_json(str(path)).controller.object
    assert list(map(type, found)) == [ContinuousTapControl, DiscreteTapControl]
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_equal(vars(ours), {k: v for k, v in vars(theirs).items() if k != "_init"})


def test_a_controller_may_be_wrapped_twice_but_hides_nothing(load, text, stranger):
    def wrap(state):
        def change(row):
            names = {key: row[0][key] for key in ("_module", "_class")}
            inner = names | {"_state": json.loads(row[0]["_object"]) | state, "_init": {}}
            row[0]["_object"] = json.dumps(inner)

        return with_table(text, "controller", change)

    assert load(wrap({})).controller.object[0] == load(text).controller.object[0]
    with pytest.raises(InputError, match="not allowed"):
        load(wrap({"deep": stranger}))


@pytest.mark.parametrize(("save", "name"), [(pp.to_json, "net.json"), (pp.to_excel, "net.xlsx")])
def test_tap_controllers_keep_their_settings_in_a_file(tmp_path, save, name):
    net = pandapower.networks.create_cigre_network_mv()
    taps = {"side": "hv", "neutral": 0, "min": -9, "max": 9, "step_percent": 1.5, "pos": 0}
    net.trafo = net.trafo.assign(
        tap_changer_type="Ratio", **{f"tap_{k}": v for k, v in taps.items()}
    )
    DiscreteTapControl(net, 0, 1.0, 1.03)
    ContinuousTapControl(net, [1], 1.02, tol=2e-3)
    save(net, str(tmp_path / name))
    assert read_feeder(tmp_path / name).digest == read_feeder(net).digest


def old_workbook(version):
    """Two buses as pandapower 1 and 2 saved them."""
    book = openpyxl.Workbook()
    first = version < "2"
    power = ["p_kw", "q_kvar"] if first else ["p_mw", "q_mvar"]
    line = "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km max_i_ka df parallel"
    sheets = {
        "bus": [[None, "name", "vn_kv", "in_service"], [0, "a", 20, True], [1, "b", 20, True]],
        "ext_grid": [[None, "bus", "vm_pu", "va_degree", "in_service"], [0, 0, 1, 0, True]],
        "line": [[None, *line.split(), "in_service"], [0, 0, 1, 2, 0.2, 0.1, 0, 0.3, 1, 1, True]],
        "load": [
            [None, "bus", *power, "scaling", "in_service"],
            [0, 1, 500 if first else 0.5, 0, 1, True],
        ],
        "sgen": [
            [None, "bus", *power, "scaling", "in_service", "type", "controllable"],
            [0, 1, -200 if first else 0.2, 0, 1, True],
        ],
        "parameters": [
            [None, "parameter"],
            ["name", None],
            ["f_hz", 60],
            ["version", float(version)],
        ]
        if first
        else [[None, "version", "f_hz"], [0, version, 60]],
        "bus_geodata": [[None, "x", "y"], [0, 1.0, 2.0], [7, "east", None]],
        "line_geodata": [[None, "x0", "y0"], [0, 1.0, 2.0]],
        "line_std_types": [[None, "type"], ["mine", "[not JSON"]],
        "res_bus": [["whatever"]],
        "measurement": [["by hand"]],
        "Notes": [[None, "object", "geo"], ["a", "the mill", "north"]],
        "name": [["a sheet that is named like a setting"]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize("version", ["1.4", "1.6", "2.13.1"])
def test_an_old_workbook_is_read_whatever_its_other_sheets_hold(load, version):
    net = load(old_workbook(version), "net.xlsx")
    assert (net.f_hz, net.load.p_mw[0], net.sgen.p_mw[0]) == (60, 0.5, 0.2)
    feeder = read_feeder(net)
    assert not len(feeder.devices.labels)
    assert_same_flow(feeder, solved(net))


def test_a_slip_in_an_old_workbook_is_named_too(load):
    book = old_workbook("2.13.1")
    cell(book["load"], "in_service").value = "no"
    with pytest.raises(InputError, match=r"load\.0\.in_service is 'no'"):
        read_feeder(load(book, "net.xlsx"))
