"""The first bid in a new process: `python -m tests.benchmarks.fresh CASE BID`."""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import vpp_pypsa as vpp


class Run(NamedTuple):
    bid: object
    seconds: float  # of read_feeder and compute_bid, with the imports that they cause
    peak_gib: float  # of the whole process
    added_gib: float  # the part of the peak that the two calls added


def first_call(case):
    """Bid a `networks.Case` in a process that has only loaded its net and profiles."""
    with tempfile.TemporaryDirectory() as folder:
        given, saved = Path(folder, "case.pickle"), Path(folder, "bid.json")
        given.write_bytes(pickle.dumps(tuple(case)))
        printed = subprocess.check_output([sys.executable, "-m", __name__, given, saved])
        return Run(vpp.load_bid(saved), *json.loads(printed))


def peak_gib():
    """Linux only. `ru_maxrss` would start from the parent's size."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 2**20


if __name__ == "__main__":
    net, profiles, options = pickle.loads(Path(sys.argv[1]).read_bytes())
    before, start = peak_gib(), time.perf_counter()
    bid = vpp.compute_bid(vpp.read_feeder(net, profiles, **options))
    print(json.dumps([time.perf_counter() - start, peak_gib(), peak_gib() - before]))
    bid.save(sys.argv[2])
