"""The `Feeder` as an object: its copy of the net, its digest and its views."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.feeder.against_runpp import solved
from tests.random_nets import random_case
from vpp_pypsa import read_feeder


@pytest.fixture(scope="module")
def case():
    return random_case(2, periods=3, buses=4)


@pytest.fixture(scope="module")
def feeder(case):
    return read_feeder(*case, uncertainty=0.1)


def tables(net):
    return {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}


def test_the_callers_net_and_the_feeders_are_independent(case):
    net, profiles = solved(case[0]), case[1].copy()
    before, points = copy.deepcopy(net), copy.deepcopy(net.pwl_cost["points"].tolist())
    feeder = read_feeder(net, profiles)
    feeder.net.load["p_mw"] *= 2
    feeder.net.pwl_cost["points"].iloc[0][0][2] = 999
    feeder.profiles.iloc[0, 0] = 999
    pp.runpp(feeder.net, numba=False)
    assert net.keys() == before.keys() and net.pwl_cost["points"].tolist() == points
    for name, table in tables(before).items():
        pd.testing.assert_frame_equal(net[name], table)
    pd.testing.assert_frame_equal(profiles, case[1])


def test_a_feeder_pickles_and_has_one_digest_in_every_process(case, feeder):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).digest)"
    printed = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(read_feeder(*case, uncertainty=0.1)),
        capture_output=True,
        env=os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)},
        check=True,
    )
    assert printed.stdout.decode().strip() == feeder.digest


def test_the_digest_survives_a_file(case, feeder, tmp_path):
    pp.to_json(case[0], str(tmp_path / "net.json"))
    case[1].to_csv(tmp_path / "profiles.csv")
    again = read_feeder(tmp_path / "net.json", tmp_path / "profiles.csv", uncertainty=0.1)
    assert again.digest == feeder.digest


def test_the_digest_ignores_results_names_and_order(case, feeder):
    net = solved(case[0])
    for name, table in tables(net).items():
        net[name] = table.iloc[::-1]
    net.bus = net.bus.assign(name="renamed")
    assert read_feeder(net, case[1].iloc[:, ::-1], uncertainty=0.1).digest == feeder.digest


def test_the_digest_changes_with_all_that_a_bid_depends_on(case, feeder):
    net, profiles = case
    others = [
        feeder,
        read_feeder(net, profiles, uncertainty=0.11),
        read_feeder(net, profiles, uncertainty=0.1, budget=1),
        read_feeder(net, profiles, uncertainty=0.1, tolerance_mw=0),
        read_feeder(net, profiles, uncertainty=0.1, tolerance_mvar=0),
        read_feeder(net, profiles.shift(freq="1D"), uncertainty=0.1),
    ]
    for table, column in (
        ("line", "max_i_ka"),
        ("line", "r_ohm_per_km"),
        ("bus", "max_vm_pu"),
        ("storage", "soc_percent"),
        ("poly_cost", "cp1_eur_per_mw"),
    ):
        changed = copy.deepcopy(net)
        changed[table][column] *= 1.00001
        others.append(read_feeder(changed, profiles, uncertainty=0.1))
    assert len({other.digest for other in others}) == len(others)


def test_the_views_are_short_and_keep_names_as_text(case):
    net = copy.deepcopy(case[0])
    net.gen["name"], net.gen["ramp<b>"] = "<script>", 1.0
    feeder = read_feeder(net, case[1], uncertainty=0.1)
    buses = np.isfinite(solved(net).res_bus["vm_pu"]).sum()
    assert (
        repr(feeder) == f"Feeder({buses} buses, 3 periods of 1 h, 5 devices, 4 uncertain sources)"
    )
    page = feeder._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "ramp&lt;b&gt;" in page
