import copy
import dataclasses
import json
import os
import pickle
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.bid.cases import day, random_bid, unit_bid
from vpp_pypsa import InputError, load_bid, load_schedule

SAMPLES = Path(__file__).parent / "samples"
BID, SCHEDULE = SAMPLES / "bid-v1.json", SAMPLES / "schedule-v1.json"


@pytest.mark.parametrize(
    "snapshots",
    [
        day(),
        day().rename("zeit").as_unit("s"),
        day(tz="UTC"),
        day(tz="+05:30"),
        pd.date_range("2030-10-27", periods=5, freq="h", tz="Europe/Berlin"),
        pd.DatetimeIndex(list(day())),
        pd.RangeIndex(3),
        pd.Index([1, 2, 3]),
        pd.Index(["früh", "spät"]),
    ],
)
def test_a_round_trip_is_exact(tmp_path, snapshots):
    bid = random_bid(0, snapshots)
    gaps = np.resize([0.1, np.nan, np.inf], len(bid.offer))
    bid = dataclasses.replace(bid, columns={"gap": gaps}, dropped=("sgen.3",))
    schedule = bid.respond(80)
    bid.save(tmp_path / "bid.json")
    schedule.save(tmp_path / "schedule.json")
    loaded, award = load_bid(tmp_path / "bid.json"), load_schedule(tmp_path / "schedule.json")
    assert (loaded, award) == (bid, schedule)
    pd.testing.assert_frame_equal(loaded.vertices, bid.vertices, check_exact=True)
    pd.testing.assert_series_equal(award.p_mw, schedule.p_mw, check_exact=True)
    assert loaded.private.ramp_labels == bid.private.ramp_labels
    assert loaded.respond(80) == schedule


def test_a_file_is_strict_json_and_a_public_one_holds_nothing_private(tmp_path):
    dataclasses.replace(unit_bid(), dropped=("sgen.3",)).public().save(tmp_path / "bid.json")
    text = (tmp_path / "bid.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["links"]["ramp_up"] == ["inf"]
    assert not any(word in text for word in ("sgen", "secret", "plan", "0.123456789"))


def test_the_stored_samples_of_version_1_still_load():
    bid, schedule = load_bid(BID), load_schedule(SCHEDULE)
    assert bid == unit_bid(day(tz="Europe/Berlin"), ramp=0.4)
    assert schedule.p_mw.tolist() == pytest.approx([1.8, 1.4, 1.0, 1.4])
    assert bid.weights(schedule) @ bid.offer.cost_per_h == pytest.approx(schedule.cost) == 120


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_that_an_editor_saved_again_reads_the_same(tmp_path, encoding):
    text = json.dumps(json.loads(BID.read_text()), indent=2, sort_keys=True).replace(".0,", ",")
    (tmp_path / "bid.json").write_text(text, encoding=encoding, newline="\r\n")
    assert load_bid(tmp_path / "bid.json") == load_bid(BID)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda text: b"", "empty"),
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: b"time,load.0.p_mw\n", "not JSON"),
        (lambda text: b"[" * 100_000, "not a bid"),
        (lambda text: pickle.dumps(print), "pickle"),
        (lambda text: b'{"_class": "pandapowerNet"}', "pandapower net"),
        (lambda text: SCHEDULE.read_bytes(), "load_schedule"),
        (lambda text: text.replace(b'"version":1', b'"version":3'), "version 3.*newer"),
        (lambda text: text.replace(b'"hours"', b'"hours":1,"hours"'), "twice"),
        (lambda text: text.replace(b'"method"', b'"way"'), "'method'.*missing"),
        (lambda text: text.replace(b"[0.4]", b"[0.9]"), "changed after saving"),
        (lambda text: text.replace(b"0.123456789", b"0.2", 1), "plans.*changed"),
        (lambda text: text.replace(b"Europe/Berlin", b"dateutil/Europe/Berlin"), "times"),
    ],
)
def test_a_wrong_or_damaged_file_says_what_it_is(tmp_path, content, words):
    (tmp_path / "file.json").write_bytes(content(BID.read_bytes()))
    with pytest.raises(InputError, match=rf"file\.json.*{words}"):
        load_bid(tmp_path / "file.json")


def test_a_missing_or_oversized_file_is_refused(tmp_path):
    for path in (tmp_path / "none.json", tmp_path):
        with pytest.raises(InputError, match="no file"):
            load_bid(path)
    with pytest.raises(InputError, match="file name"):
        load_schedule(None)
    (tmp_path / "huge.json").touch()
    os.truncate(tmp_path / "huge.json", 257 * 2**20)
    with pytest.raises(InputError, match="limit is 256 MiB"):
        load_bid(tmp_path / "huge.json")


def test_too_many_periods_are_refused(tmp_path):
    document = json.loads(BID.read_text()) | {"snapshots": {"labels": list(range(50_001))}}
    (tmp_path / "bid.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="50001 snapshots"):
        load_bid(tmp_path / "bid.json")


ODD = [None, True, -1, 0, 2.5, 10**400, 1e308, float("nan"), "", "x", "inf", [], [[]], [None], {}]
ODD += ["0001-01-01T00:00:00+14:00", "9999-12-31T23:00", "ns", "D", "../x", "\ud800", [[1], 2]]


def mutated(document, dice):
    """The document with one member, at any depth, replaced or removed."""
    document = parent = copy.deepcopy(document)
    while True:
        key = dice.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key]) or dice.random() < 0.25:
            break
        parent = parent[key]
    if dice.random() < 0.2:
        del parent[key]
    else:
        parent[key] = dice.choice(ODD)
    return json.dumps(document).encode()


@pytest.mark.parametrize("sample", [BID, SCHEDULE])
def test_a_fuzzed_file_is_refused_or_gives_the_same_award(tmp_path, sample):
    dice, content, path = random.Random(0), sample.read_bytes(), tmp_path / "fuzz.json"
    bid, schedule, refused = load_bid(BID), load_schedule(SCHEDULE), 0
    for turn in range(1200):
        at = dice.randrange(len(content))
        scratched = content[:at] + dice.randbytes(1) + content[at + dice.randrange(4) :]
        path.write_bytes(mutated(json.loads(content), dice) if turn % 3 else scratched)
        try:
            if sample == BID:
                weights = load_bid(path).weights(schedule)
            else:
                weights = bid.weights(load_schedule(path))
        except InputError:
            refused += 1
        else:
            np.testing.assert_allclose(weights, schedule.weights, atol=1e-5)
    assert refused > 800


def test_a_sound_bid_past_a_limit_is_not_called_damaged(monkeypatch):
    monkeypatch.setattr("vpp_pypsa.bid.terms.MAX_WEIGHTS", 3)
    with pytest.raises(InputError, match="too large") as refusal:
        load_bid(BID)
    assert "damaged" not in str(refusal.value)
