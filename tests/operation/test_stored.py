"""What users stored with release 0.1 still operates, and the digest covers what it says."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import vpp_pypsa as vpp
from vpp_pypsa.feeder import devices, digest, grid, model

SAMPLES = Path(__file__).parent / "samples" / "release-0.1"
TERMS = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}


def table(name):
    return pd.read_csv(SAMPLES / f"{name}.csv", index_col=0, parse_dates=True)


def stored(method):
    bid = vpp.load_bid(SAMPLES / f"{method}-bid.json")
    return bid, vpp.load_schedule(SAMPLES / f"{method}-schedule.json")


@pytest.fixture(scope="module")
def feeder():
    return vpp.read_feeder(SAMPLES / "net.json", SAMPLES / "profiles.csv", **TERMS)


@pytest.mark.parametrize("method", ["robust", "scenario", "dc"])
def test_a_stored_bid_gives_the_set_points_that_it_gave(feeder, method):
    set_points = vpp.Operator(feeder, *stored(method)).run(table("observed"))
    expected = table(f"{method}-set-points")
    assert set_points.columns.tolist() == expected.columns.tolist()
    assert np.allclose(set_points, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_stored_bid_without_a_zone_fits_profiles_that_state_one(tmp_path, zone):
    path = tmp_path / "profiles.csv"
    path.write_text((SAMPLES / "profiles.csv").read_text().replace("time", "time (UTC)", 1))
    feeder = vpp.read_feeder(SAMPLES / "net.json", path, **TERMS)
    assert feeder.snapshots.tz is not None
    day = vpp.replay(feeder, *stored("robust"), table("observed").tz_localize(zone))
    expected = table("robust-set-points")
    assert day.delivered and day.set_points.index.equals(expected.index)
    assert np.allclose(day.set_points, expected, rtol=0, atol=1e-7)


def test_the_stored_robust_bid_has_a_fleet():
    assert stored("robust")[0].private.details["fleet"] == [0, 1, 2, 3, 3, 3, 3, 3, 3]


def test_a_feeder_keeps_the_digest_of_the_release(feeder):
    assert feeder.digest == "8a01cfcb18ce6a0410d9e0756a897411dc50cdd2edc3f3c6e2562482c8064174"


@pytest.mark.parametrize("kind", digest.COVERED)
def test_the_digest_says_of_each_field_whether_it_is_covered(kind):
    (owner,) = {getattr(m, kind) for m in (devices, grid, model) if hasattr(m, kind)}
    listed = {*digest.COVERED[kind].split(), *digest.ADDED.get(kind, ())}
    listed |= set(digest.LEFT_OUT.get(kind, "").split())
    assert {field.name for field in dataclasses.fields(owner)} == listed


def test_each_added_field_of_the_devices_changes_the_digest(feeder):
    found = set()
    for name in digest.ADDED["Devices"]:
        values = getattr(feeder.devices, name).copy()
        values.flat[-1] = 0.123
        changed = dataclasses.replace(feeder.devices, **{name: values})
        found.add(dataclasses.replace(feeder, devices=changed).digest)
    assert len(found) == len(digest.ADDED["Devices"])
    assert all(each.startswith("2:") for each in found)
