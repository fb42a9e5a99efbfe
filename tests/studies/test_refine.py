"""Refining bids at their dispatch's prices."""

import numpy as np
import pytest

import vpp_pypsa as vpp
from tests.benchmarks.value import bid_bills, foresight_bills, idle_bills
from tests.judge import assert_delivered, bad_days
from tests.operation.cases import PRICES, chain
from tests.studies.cases import QUIET, market, small_feeder
from vpp_pypsa.methods.robust import build
from vpp_pypsa.methods.search.vertices import Effort


@pytest.fixture(scope="module")
def coarse():
    """A site whose bid has only the vertices that a safe day needs."""
    feeder = small_feeder()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "_effort", lambda problem: Effort(outline=1, curves=1))
        return vpp.Site("a", "town", feeder, vpp.compute_bid(feeder))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_refined_bid_nears_foresight_and_is_delivered(coarse):
    n, feeder, days = market(), coarse.feeder, np.array([PRICES], dtype=float)
    bid = vpp.refine(n, [coarse])["a"]
    idle, best = idle_bills(feeder, days), foresight_bills(feeder, days)
    before, after = ((idle - bid_bills(feeder, b, days)) / (idle - best) for b in (coarse.bid, bid))
    assert before < after - 0.005 and 0.95 <= after <= 1
    assert n.links.empty
    for day in [None, *bad_days(feeder, random=0)]:
        assert_delivered(chain(3.0)[0], feeder, bid, bid.respond(PRICES), day)
    assert all(bid.contains(old.p_mw, old.q_mvar) for old in coarse.bid.sample(3))


def test_a_vpp_already_in_the_network_is_refined_in_a_copy(coarse):
    n = market()
    n.snapshot_weightings["objective"] = np.arange(1.0, len(PRICES) + 1)
    vpp.add_vpp(n, "a", "town", coarse.bid)
    n.optimize(**QUIET)
    before, bid = n.objective, vpp.refine(n, coarse)["a"]
    assert n.objective == before
    vpp.remove_vpp(n, "a")
    vpp.add_vpp(n, "a", "town", bid)
    n.optimize(**QUIET)
    assert n.objective < before


def test_copies_on_coarser_snapshots_are_refined_at_their_periods_prices(coarse):
    n = market()
    n.set_snapshots(n.snapshots[[0, 3]])
    n.snapshot_weightings.loc[:, :] = np.array([[3.0], [1.0]])
    bid = vpp.refine(n, vpp.Site("a", "town", coarse.feeder, coarse.bid, copies=3))["a"]
    prices = np.array([[20.0, 20.0, 20.0, 120.0]])
    idle, best = idle_bills(coarse.feeder, prices), foresight_bills(coarse.feeder, prices)
    assert (idle - bid_bills(coarse.feeder, bid, prices)) / (idle - best) >= 0.93
    assert bid.id != coarse.bid.id


def test_another_methods_bid_comes_back_unchanged_with_a_warning(coarse):
    bid = vpp.compute_bid(coarse.feeder, "dc")
    with pytest.warns(vpp.VppWarning, match="not refined"):
        assert vpp.refine(market(), vpp.Site("a", "town", coarse.feeder, bid))["a"] is bid


@pytest.mark.filterwarnings("ignore::linopy.config.LinopySemanticsWarning")  # PyPSA's own
def test_a_dispatch_with_integers_is_refused_for_its_lack_of_prices(coarse):
    n = market()
    n.add("Generator", "coal", bus="hub", p_nom=1.0, p_min_pu=0.5, committable=True)
    with pytest.raises(vpp.InputError, match="linearized_unit_commitment"):
        vpp.refine(n, coarse)


def test_a_wrong_executor_is_refused_even_with_no_bid_to_compute(coarse):
    with pytest.raises(vpp.InputError, match="executor is a int"):
        vpp.refine(market(), coarse, executor=4)
