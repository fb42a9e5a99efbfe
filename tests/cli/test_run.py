import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import vpp_pypsa as vpp
from tests.cli.small import PRICES, STUDY, forecast, import_mw, small_net, small_network
from vpp_pypsa.cli import cluster, main
from vpp_pypsa.cli.run import load
from vpp_pypsa.cli.studyfile import read_study
from vpp_pypsa.demo import named

ROOT = Path(__file__).parents[2]
SECOND_SITE = STUDY[STUDY.index("[[site]]") :].replace("north", "south")


@pytest.fixture(scope="module")
def results(originals, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    assert main(["run", str(originals / "study.toml"), "-o", str(folder)]) == 0
    return folder


@pytest.fixture
def again(here, results):
    """The working folder, with an earlier run in `out`."""
    shutil.copytree(results, here / "out")
    return here


@pytest.fixture
def one_core(monkeypatch):
    """New processes would take longer to start than these small bids take."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def saved_bids(folder, study):
    (folder / "study.toml").write_text(study)
    return load(read_study(folder / "study.toml"), folder / "out").saved


def written(folder):
    return {path.name: path.stat().st_ino for path in folder.glob("out/bids/*")}


def test_the_saving_is_what_pandapower_gives_for_running_the_unit_in_the_dear_hour(results):
    idle, awarded = import_mw([0, 0, 0]), import_mw([0, 1, 0])
    site = pd.read_csv(results / "sites.csv", index_col=["method", "site"]).loc["robust", "north"]
    assert site["saving"] == pytest.approx(np.subtract(idle, awarded) @ PRICES - 50, rel=0.01)
    assert site["violations"] == 0
    schedule = vpp.load_schedule(results / "schedules" / "north.robust.json")
    assert schedule.p_mw.tolist() == pytest.approx(awarded, abs=0.01)
    assert schedule.bid_id == vpp.load_bid(results / "bids" / "north.robust.json").id


def test_a_second_run_computes_only_the_missing_bid_and_finds_the_same(again, results, command):
    (again / "out/bids/north.dc.json").unlink()
    kept = written(again)["north.robust.json"]
    code, out, err = command("run study.toml -o out")
    assert (code, err) == (0, "")
    assert "Reusing 1 saved bid of 2" in out
    assert written(again)["north.robust.json"] == kept
    assert (again / "out/periods.csv").read_bytes() == (results / "periods.csv").read_bytes()


@pytest.mark.parametrize("change", ["title", "forecast", "tolerance", "prices", "damage", "swap"])
def test_a_saved_bid_is_taken_only_if_nothing_behind_it_changed(again, change):
    study, bid = STUDY.replace("Small", "Renamed"), again / "out/bids/north.dc.json"
    if change == "forecast":
        (1.01 * forecast()).to_csv("forecast.csv")
    elif change == "tolerance":
        study = study.replace("0.05", "0.06")
    elif change == "prices":
        pd.Series(PRICES, forecast().index, name="price").to_csv("prices.csv")
        study = f'prices = "prices.csv"\n{study}'
    elif change == "damage":
        bid.write_bytes(bid.read_bytes()[:100])
    elif change == "swap":
        shutil.copy(again / "out/bids/north.robust.json", bid)
    assert list(saved_bids(again, study).load("dc")) == (["north"] if change == "title" else [])


def test_a_new_network_outdates_only_the_bids_that_were_shaped_by_its_prices(again):
    study = STUDY.replace('"robust"', '"scenario"')
    saved = saved_bids(again, study)
    saved.save("north", replace(saved.load("dc")["north"], method="scenario"))
    assert saved_bids(again, study).load("scenario")
    n = small_network()
    n.generators_t.marginal_cost *= 2
    n.export_to_netcdf("grid.nc")
    saved = saved_bids(again, study)
    assert (list(saved.load("scenario")), list(saved.load("dc"))) == ([], ["north"])


def test_one_infeasible_site_loses_no_other_bid(here, command, one_core):
    (here / "study.toml").write_text(STUDY + SECOND_SITE + "vm_limits = [0.99999, 1.00001]\n")
    code, _, err = command("run study.toml -o out")
    assert code == 1
    assert "'south'" in err
    assert "out/bids" in err.replace(os.sep, "/")
    assert [path.name for path in here.glob("out/**/*.json")] == ["north.robust.json"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Bus A", "Bus a", "nearest name is 'Bus A'"),
        ("forecast.csv", "grid.nc", "Site 'north'"),
        ("net.json", "demo:case34", "demo:case33bw"),
    ],
)
def test_a_bad_site_exits_with_2_before_any_work(here, command, old, new, words):
    (here / "study.toml").write_text(STUDY.replace(old, new))
    code, _, err = command("run study.toml -o out")
    assert (code, words in err) == (2, True)
    assert not (here / "out").exists()


def test_a_dask_cluster_does_the_work_and_finds_the_same(again, results, command):
    before = written(again)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with LocalCluster(**options, **workers, worker_dashboard_address=None) as local:
        assert command("run study.toml -o out --fresh --scheduler", local.scheduler_address)[0] == 0
        assert local.workers[0].state.executed_count >= 2
    assert written(again)["north.robust.json"] != before["north.robust.json"]
    for name in ("periods.csv", "bids/north.robust.json"):
        assert (again / "out" / name).read_bytes() == (results / name).read_bytes()


def test_a_scheduler_that_does_not_answer_is_named(here, command, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:  # ours, and it does not listen
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        code, _, err = command(f"run study.toml -o out --scheduler {address}")
    assert code == 1
    assert f"No Dask scheduler answered at {address}" in err


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:port", "nothing://127.0.0.1:1"])
def test_an_address_of_the_wrong_form_exits_with_2(here, command, address):
    code, _, err = command("run study.toml -o out --scheduler", address)
    assert (code, "is no address" in err) == (2, True)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_leaves_whole_files_and_no_traceback(here):
    (here / "study.toml").write_text((STUDY + SECOND_SITE).replace("= 2\n", "= 5000\n"))
    line = [sys.executable, "-m", "vpp_pypsa", "run", "study.toml", "-o", "out"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as child:
        while len(list(here.glob("out/bids/*.robust.stamp"))) < 2:
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.05)
        os.killpg(child.pid, signal.SIGINT)  # as a terminal does: the workers get it too
        err = child.communicate()[1]
    assert (child.returncode, err.count("\n")) == (1, 1), err
    assert "interrupted" in err
    for path in here.glob("out/bids/*"):
        assert path.suffix == ".stamp" or vpp.load_bid(path).private
        assert not path.name.startswith(".")


def test_the_demo_delivers_on_a_short_day(tmp_path, command, monkeypatch, one_core):
    # Two periods would both be cheap, and at a flat price a reserve only costs.
    for name, build in named.FEEDERS.items():
        monkeypatch.setitem(named.FEEDERS, name, partial(build, 3))
    code, out, err = command("demo -o", str(tmp_path))
    assert (code, err) == (0, "")
    assert "Every limit and tolerance holds" in out
    sites = pd.read_csv(tmp_path / "sites.csv").query("method == 'robust'")
    assert (sites["saving"] > 0).tolist() == [True, True]
    assert (tmp_path / "region_and_schedule.png").read_bytes().startswith(b"\x89PNG")


def test_the_shipped_study_needs_no_other_file(tmp_path):
    study = read_study(shutil.copy(ROOT / "networks" / "study.toml", tmp_path / "study.toml"))
    inputs = load(replace(study, methods=("robust",)), tmp_path)
    assert [len(site.feeder.net.bus) for site in inputs.sites] == [33, 15]
    assert (len(inputs.n.buses), len(inputs.n.snapshots)) == (24, 24)


def test_a_study_file_of_version_1_reads_as_it_did(here):
    for name, share in (("low", 0.9), ("high", 1.2), ("prices", 100)):
        (share * forecast()).to_csv(f"{name}.csv")
    study = read_study(Path(shutil.copy(ROOT / "tests/cli/samples/study-v1.toml", here)))
    assert (study.seed, study.scenario["critical"], study.horizon) == (3, 1, None)
    north, other = load(study, here / "out").sites
    terms = {"uncertainty": {"sgen": 0.1, "load": 0.05}, "budget": 1.5, "vm_limits": (0.9, 1.07)}
    feeder = vpp.read_feeder(
        small_net(), forecast(), tolerance_mw=0.05, tolerance_mvar=0.04, **terms
    )
    assert (north.feeder.digest, north.copies, other.name) == (feeder.digest, 1, "7")
    assert other.feeder.sources.high_mw.max() == pytest.approx(1.2 * 0.8)


def test_a_study_in_windows_on_part_of_a_network_with_series_by_key(here, command, one_core):
    n = small_network()
    n.buses["v_mag_pu_set"] = 1.01
    n.export_to_netcdf("grid.nc")
    top = 'snapshots = ["2030-06-01 11:00", "2030-06-01 12:00"]\nhorizon = 1\ntransmission = "AC"\n'
    site = "copies = 3\npcc_voltage = [0.99, 1.02]\n[site.series]\n"
    site += 'load.0.p_mw = { file = "forecast.csv", column = "load.0.p_mw" }\n'
    study = STUDY.replace('profiles = "forecast.csv"\n', "").replace(', "dc"', "")
    Path("study.toml").write_text(top + study + site)
    code, _, err = command("run study.toml -o out --imbalance-penalty 1000")
    assert (code, err) == (0, "")
    periods = pd.read_csv("out/periods.csv")
    assert periods["pcc_vm_pu"].tolist() == pytest.approx([1.01] * 4)
    assert periods["scheduled_p_mw"][:2].tolist() == pytest.approx(
        import_mw([0, 1, 0])[:2], abs=0.01
    )
    row = pd.read_csv("out/sites.csv").iloc[0]
    assert row["imbalance_mwh"] == pytest.approx(3 * periods["miss_mw"].abs().sum() / 2)
    assert row["imbalance_cost"] > 900 * row["imbalance_mwh"] > 0
    assert not Path("out/bids").exists()


def test_a_run_does_not_write_over_its_own_input(here, command):
    before = Path("forecast.csv").rename("periods.csv").read_bytes()
    Path("study.toml").write_text(STUDY.replace("forecast.csv", "periods.csv"))
    code, _, err = command("run study.toml -o .")
    assert (code, "would write over periods.csv" in err) == (2, True)
    assert Path("periods.csv").read_bytes() == before
