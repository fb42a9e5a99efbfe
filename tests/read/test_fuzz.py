"""Whatever is done to a file, its reader gives a sound result or an InputError."""

import contextlib
import datetime as dt
import io
import json
import os
import random
import zipfile

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from vpp_pypsa import InputError, read_feeder, read_series
from vpp_pypsa.demo.case33bw import add_battery, add_unit
from vpp_pypsa.read.profiles.forecast import read_curves, read_profiles

ROUNDS = int(os.environ.get("VPP_FUZZ_ROUNDS", "1"))  # raise it for a longer search
TIMES = pd.date_range("2026-10-25 01:00", periods=4, freq="h", tz="Europe/Berlin", name="time")
FRAME = pd.DataFrame({"load.Café.p_mw": [0.5, 1.25, 0, 1], "load.0.q_mvar": 0.125}, index=TIMES)
WORDS = [
    *'",;\t\n\r .-+:/#0 9é²٣\0\ufeff',
    *("", "1e999", "nan", "1,234", "1.234,5", "9" * 30, "20260615", "46096.5", "1780000000"),
    *("24:00", "25:00", "13/13/13", "1/2/3", "01/02/26", "0001-01-01", "9999-12-31 24:00"),
    *("2026-03-29 02:30", "12 pm", "+99:00", "CET", "Z", "May", "9999 days 00:00:00"),
    *("time", "hour", "minute", "date", "total", "[kW]", "MW", "sep=;\n", "bus.0.name"),
    *("load.0.p_mw", "load..p_mw", "load.0.scaling", "line.0.in_service", "ext_grid.0.vm_pu"),
]
VALUES = [
    *(None, True, -1, 0, 2.5, 10**30, 10**400, np.nan, np.inf, "x", "", [], [1], {}, {"a": 1}),
    *(pd.NaT, pd.NA, 1j, b"1", (1, 2), dt.time(1), dt.date.min, dt.datetime.max, dt.timedelta.max),
    *(pd.Timestamp.max, pd.Period("1500"), TIMES[0], np.datetime64("9999"), np.timedelta64(1, "h")),
]
OPTIONS = [{}, {}, {"timezone": "Europe/Berlin"}, {"period": "15min"}, {"dayfirst": True}]


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network(add_stdtypes=False)
    pcc, end = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, pcc)
    pp.create_line_from_parameters(net, pcc, end, 1.0, 0.1, 0.1, 10.0, 0.4)
    pp.create_load(net, end, 1.0, name="Café")
    add_unit(net, end, 1.0, 0.5, 40.0, 0.5)
    add_battery(net, end, 1.0, 2.0)
    ConstControl(net, "load", "p_mw", [0], ["load.0.q_mvar"], DFData(FRAME), scale_factor=2.0)
    return net


def assert_sound_or_refused(net, given, options):
    with contextlib.suppress(InputError):
        profiles = read_profiles(net, given, **options)
        index = profiles.frame.index
        assert np.isfinite(profiles.frame.to_numpy()).all()
        assert len(index) and index.is_unique and index.is_monotonic_increasing
        assert profiles.hours > 0
        if isinstance(index, pd.DatetimeIndex):
            assert np.allclose(index.diff()[1:] / pd.Timedelta(hours=1), profiles.hours)


def scrambled(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        new = rng.choice([rng.choice(WORDS).encode(), rng.randbytes(1), data[at // 2 : at][:99]])
        data[at : at + rng.choice([0, 0, 1, 1, 5, 30, len(data)])] = new
    return bytes(data)


def retyped(rng, text):
    """A table with some of its cells, or a whole column, typed anew."""
    rows = [line.split(",") for line in text.splitlines()]
    for _ in range(rng.randint(1, 3)):
        column, word = rng.randrange(3), rng.choice(WORDS)
        for row in rng.choice([[rng.choice(rows)], rows[:1], rows[1:]]):
            row[column] = rng.choice([word, word, word + rng.choice(WORDS)])
    return "\n".join(map(rng.choice(",;\t").join, rows[: rng.choice([2, 3, 9, 9])])).encode()


def with_a_part_scrambled(rng, data):
    """A workbook that is still a sound zip archive."""
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        chosen = rng.choice([name for name in old.namelist() if name.startswith("xl/")])
        for name in old.namelist():
            new.writestr(name, scrambled(rng, old.read(name)) if name == chosen else old.read(name))
    return out.getvalue()


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_damaged_profile_files(net, tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "day"
    texts = [FRAME.to_csv(date_format=form) for form in (None, "%d/%m/%y %I:%M %p", "%H:%M", "%H")]
    FRAME.tz_localize(None).to_excel(book := io.BytesIO())
    for _ in range(400):
        text = rng.choice(texts)
        damaged = [scrambled(rng, text.encode()), retyped(rng, text)] * 3
        damaged.append(rng.choice([scrambled, with_a_part_scrambled])(rng, book.getvalue()))
        path.write_bytes(rng.choice(damaged))
        assert_sound_or_refused(net, path, rng.choice(OPTIONS))
        with contextlib.suppress(InputError):
            assert np.isfinite(read_curves(path).to_numpy()).all()


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_damaged_exports_and_long_tables(net, tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "day"
    spans = {"from": TIMES.strftime("%d.%m.%Y %H:%M"), "to": TIMES.shift(1, "h").strftime("%H:%M")}
    meter = pd.DataFrame(spans | {"E [kWh]": 1.5})
    texts = [
        FRAME.stack().rename_axis(["time", "key"]).rename("value").to_csv(),
        "time,element,p_kw\n0,Café,1\n1,Café,2\n0,sgen.0,1\n1,sgen.0,2\n",
        meter.to_csv(index=False),
        meter.rename(columns={"from": "end (CET)", "to": "unit"})
        .assign(unit="kWh")
        .to_csv(index=False),
        "# time is UTC, P in W,\n,a,b\ntime,P,P\n20260601:1010,1,2\n20260601:1110,1,2\n",
        "[W],Werktag,Samstag\n08:00,1,2\n16:00,1,2\n24:00,1,2\n",
    ]
    for _ in range(300):
        text = rng.choice(texts)
        path.write_bytes(rng.choice([scrambled(rng, text.encode()), retyped(rng, text)]))
        assert_sound_or_refused(net, path, rng.choice([*OPTIONS, *[{"snapshots": TIMES[::2]}] * 4]))
        options = rng.choice([{}, {"allow_gaps": True}, {"stamped": "end"}, {"timezone": "UTC"}])
        with contextlib.suppress(InputError):
            series = read_series(
                path, rng.choice([None, None, "a P", "Werktag", "Café"]), **options
            )
            assert series.index.is_unique and series.index.is_monotonic_increasing
            assert "allow_gaps" in options or np.isfinite(series).all()


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_frames_with_odd_cells_and_labels(net, seed):
    rng = random.Random(seed)
    for _ in range(400):
        rows = [list(FRAME.reset_index()), *FRAME.reset_index().to_numpy().tolist()]
        rows = rows[: rng.choice([2, 3, 9])]
        for _ in range(rng.randint(1, 2)):
            row, column = rng.randrange(len(rows)), rng.randrange(3)
            value = rng.choice(VALUES + WORDS[::3])
            if row or not isinstance(value, list | dict):  # pandas needs hashable labels
                rows[row][column] = value
        times, *columns = (pd.Series(column, dtype=object) for column in zip(*rows, strict=True))
        frame = pd.concat(columns, axis=1)
        frame = frame[1:].set_axis(pd.Index(frame.iloc[0], dtype=object), axis=1)
        frame.index = pd.Index(times[1:], dtype=object)
        options = {
            rng.choice(["timezone", "period", "dayfirst", "snapshots"]): rng.choice(VALUES + WORDS)
        }
        assert_sound_or_refused(net, frame, rng.choice([*OPTIONS, options]))


def with_a_value_replaced(rng, node):
    """JSON with one value changed or dropped, which may be in a text that holds JSON itself."""
    if isinstance(node, str) and node.startswith("{") and rng.random() < 0.9:
        return json.dumps(with_a_value_replaced(rng, json.loads(node)))
    if not isinstance(node, dict | list) or not node or rng.random() < 0.05:
        return rng.choice(VALUES[:15])
    keys = list(node) if isinstance(node, dict) else list(range(len(node)))
    key = rng.choice(keys + [key for key in keys if key in ("_object", "data")] * 8)
    if rng.random() < 0.05:
        del node[key]
    else:
        node[key] = with_a_value_replaced(rng, node[key])
    return node


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_damaged_net_files(net, tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "net.xlsx"
    pp.to_excel(net, str(path))
    book, document = path.read_bytes(), json.loads(pp.to_json(net))
    empty = [name for name, table in net.items() if isinstance(table, pd.DataFrame) and table.empty]
    document["_object"] = {k: v for k, v in document["_object"].items() if k not in empty}
    text = json.dumps(document)
    for turn in range(30):
        if turn % 10 == 0:
            path.write_bytes(rng.choice([scrambled, with_a_part_scrambled])(rng, book))
        elif turn % 10 < 3:
            path.write_bytes(scrambled(rng, text.encode()))
        else:
            path.write_text(json.dumps(with_a_value_replaced(rng, json.loads(text))))
        with contextlib.suppress(InputError):
            assert np.isfinite(read_feeder(path).demand).all()
