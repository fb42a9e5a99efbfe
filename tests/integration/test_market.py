"""The Day bid in the German grid: a real feeder, a real network and pandapower as the judge."""

import pytest

import vpp_pypsa as vpp
from tests.benchmarks.market import SCIGRID, SOLVE, scigrid
from tests.judge import assert_delivered, bad_days
from vpp_pypsa.demo.case33bw import day_case

PLAIN_COST = 6_684_817.32  # of the network as PyPSA ships it
BUS = "1"


@pytest.mark.skipif(not SCIGRID.exists(), reason="needs PyPSA's example scigrid-de.nc")
# linopy's remarks on how PyPSA builds this network's own storage units.
@pytest.mark.filterwarnings("ignore:.*(absent slots|legacy)")
def test_the_award_is_the_best_response_to_the_nodal_prices_and_is_delivered(tmp_path):
    n = scigrid()
    net, forecast = day_case()
    forecast.index = n.snapshots
    feeder = vpp.read_feeder(net, forecast, uncertainty=0.2, tolerance_mw=0.05, tolerance_mvar=0.05)
    bid = vpp.compute_bid(feeder)
    vpp.add_vpp(n, "north", BUS, bid)
    assert n.optimize(**SOLVE) == ("ok", "optimal")
    vpp.get_schedule(n, "north").save(tmp_path / "award.json")

    award, prices = vpp.load_schedule(tmp_path / "award.json"), n.buses_t.marginal_price[BUS]
    best = bid.respond(prices)
    bill = award.cost + prices @ award.p_mw
    assert bill == pytest.approx(best.cost + prices @ best.p_mw, abs=1e-3)
    assert n.statistics.opex().sum() == pytest.approx(n.objective, abs=0.01)
    # The grid's cost is convex in the import, so marginal prices bound what the VPP adds.
    assert 0.8 * bill < n.objective - PLAIN_COST <= bill + 0.01
    for day in (None, *bad_days(feeder, random=0)[:2]):
        assert_delivered(net, feeder, bid, award, day)
