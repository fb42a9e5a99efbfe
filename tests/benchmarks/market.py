"""A hundred bids in the German grid, against the same dispatch without them."""

import dataclasses
import time
from pathlib import Path

import numpy as np
import pypsa

from vpp_pypsa import add_vpp

SCIGRID = Path(__file__).parents[3] / "shared" / "data" / "scigrid-de.nc"
COUNT = 100
SOLVE = {"log_to_console": False, "include_objective_constant": False, "progress": False}


def scigrid():
    pypsa.options.general.allow_network_requests = False
    return pypsa.Network(SCIGRID)


def distinct_copies(bid, snapshots, count):
    """The bid on these snapshots, with costs within ±10 % so that no work can be shared."""
    for factor in np.linspace(0.9, 1.1, count):
        offer = dataclasses.replace(bid.offer, cost_per_h=bid.offer.cost_per_h * factor)
        yield dataclasses.replace(bid, snapshots=snapshots, offer=offer)


def measure(bid, count=COUNT, clock=time.perf_counter):
    """Seconds for the plain dispatch, and for `add_vpp` of all the bids with their dispatch.

    The bid needs 24 periods. The grid is `SCIGRID`, which the caller may find missing.
    """
    plain, n = scigrid(), scigrid()
    buses = np.random.default_rng(0).choice(n.loads["bus"].unique(), count, replace=False)
    bids = list(distinct_copies(bid, n.snapshots, count))

    start = clock()
    assert plain.optimize(**SOLVE) == ("ok", "optimal")
    middle = clock()
    for bus, each in zip(buses, bids, strict=True):
        add_vpp(n, f"VPP {bus}", str(bus), each)
    assert n.optimize(**SOLVE) == ("ok", "optimal")
    return middle - start, clock() - middle
