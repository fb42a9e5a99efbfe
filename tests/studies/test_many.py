import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import loky
import pandas as pd
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import PRICES
from tests.studies.cases import market, small_feeder
from vpp_pypsa.studies.workers import run_jobs

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def feeders():
    return {f"{km} km": small_feeder(km) for km in (3.0, 1.0, 2.0, 2.5)}


@pytest.fixture(scope="module")
def bids(feeders):
    return {name: vpp.compute_bid(feeder) for name, feeder in feeders.items()}


def test_any_number_of_workers_gives_the_same_bids_in_order(feeders, bids):
    with ThreadPoolExecutor(3) as threads:
        assert list(vpp.compute_bids(feeders, executor=threads).items()) == list(bids.items())
        assert threads.submit(int).result() == 0  # it is left running
    assert vpp.compute_bids({}) == {}


def test_a_script_without_a_main_guard_runs_once_on_the_local_cores(bids, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, vpp_pypsa as vpp\n"
        "from tests.studies.cases import small_feeder\n"
        "bids = vpp.compute_bids({km: small_feeder(km) for km in (3.0, 1.0)})\n"
        "print(len(multiprocessing.active_children()), *(bid.id for bid in bids.values()))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    workers = "2" if loky.cpu_count() > 1 else "0"
    assert (run.stdout.split(), run.stderr) == ([workers, bids["3.0 km"].id, bids["1.0 km"].id], "")


def test_a_feeder_that_fails_is_named_and_loses_no_other_bid(feeders, bids):
    mixed = {"weak": small_feeder(vm_limits=(1.04, 1.05)), "fine": feeders["1.0 km"]}
    saved, steps = {}, []
    with ThreadPoolExecutor(1) as pool, pytest.raises(vpp.BidsError) as caught:
        vpp.compute_bids(
            mixed, executor=pool, on_bid=saved.__setitem__, progress=lambda *s: steps.append(s)
        )
    error = pickle.loads(pickle.dumps(caught.value))
    assert "No robust bid for 1 of 2 feeders: 'weak'" in str(error)
    assert str(error.failed["weak"]) in str(error)
    assert isinstance(error, vpp.InfeasibleError)
    assert list(error.failed) == ["weak"]
    assert error.bids == saved == {"fine": bids["1.0 km"]}
    assert steps == [(0, 2), (1, 2), (2, 2)]


def test_each_feeder_may_have_its_own_forecast(feeders, bids):
    two = {name: feeders[name] for name in ("3.0 km", "1.0 km")}
    with ThreadPoolExecutor(1) as pool:
        found = vpp.compute_bids(two, executor=pool, prices={"3.0 km": PRICES})
    assert found == {
        "3.0 km": vpp.compute_bid(two["3.0 km"], prices=PRICES),
        "1.0 km": bids["1.0 km"],
    }


def test_an_interruption_cancels_the_waiting_feeders(feeders):
    def interrupt(name, bid):
        raise KeyboardInterrupt

    class Recording(ThreadPoolExecutor):
        def submit(self, *args):
            futures.append(super().submit(*args))
            return futures[-1]

    futures = []
    with Recording(1) as pool, pytest.raises(KeyboardInterrupt):
        vpp.compute_bids(feeders, executor=pool, on_bid=interrupt)
    assert futures[-1].cancelled()


@pytest.mark.skipif(loky.cpu_count() < 2, reason="one core runs the jobs without workers")
def test_an_interruption_leaves_no_thread_sending_jobs():
    senders, sending, release = [], threading.Event(), threading.Event()

    class SlowToSend:
        def __reduce__(self):
            senders.append(threading.current_thread())
            sending.set()
            release.wait()
            time.sleep(0.1)
            return int, ()

    outcomes = run_jobs({"first": int, "waiting": partial(int, SlowToSend())}, None)
    try:
        assert next(outcomes)[0] == "first"
        assert sending.wait(60)
    finally:
        release.set()
    outcomes.close()
    assert [thread.is_alive() for thread in senders] == [False]


def test_a_workers_warning_and_its_death_reach_the_caller():
    def warn():
        warnings.warn("mind this", vpp.VppWarning, stacklevel=1)
        return 1

    with loky.ProcessPoolExecutor(1) as pool:
        ((_, outcome),) = run_jobs({"a": warn}, pool)
        with pytest.warns(vpp.VppWarning, match="mind this"):
            outcome.repeat_warnings()
        outcomes = dict(run_jobs({"dies": partial(os._exit, 1), "later": int}, pool))
    assert all(isinstance(one.error, loky.BrokenProcessPool) for one in outcomes.values())


def test_bad_arguments_are_refused_once(feeders):
    for arguments, keywords, message in [
        ([list(feeders.values())], {}, "feeders is a list"),
        ([{"a": feeders["1.0 km"].net}], {}, "The feeder 'a' is a pandapowerNet"),
        ([feeders, "ac"], {}, "^method is 'ac'"),
        ([feeders], {"critical": 2}, "^The method 'robust'"),
        ([feeders], {"prices": {"north": 50}}, "'north', which is no feeder's name"),
    ]:
        with pytest.raises(vpp.InputError, match=message):
            vpp.compute_bids(*arguments, **keywords)


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(feeders, bids, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        before, lost = client.run(os.getpid), []

        def lose_a_busy_worker(name, bid):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if not lost:
                lost.append(before[busy[0]])
                os.kill(lost[0], 9)

        executor = client.get_executor()
        assert vpp.compute_bids(feeders, executor=executor, on_bid=lose_a_busy_worker) == bids
        client.wait_for_workers(2)
        assert lost[0] not in client.run(os.getpid).values()
        sites = [vpp.Site(name, "town", feeders[name], bids[name]) for name in list(feeders)[:2]]
        remote = vpp.cosimulate(market(), sites, realisations=2, executor=executor)
        with pytest.raises(vpp.InputError, match="get_executor"):
            vpp.compute_bids(feeders, executor=client)
    local = vpp.cosimulate(market(), sites, realisations=2)
    pd.testing.assert_frame_equal(remote.periods, local.periods, check_exact=True)
