import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest

from tests.bid.cases import battery_bid, day, make_bid, random_bid, unit_bid, worst_excess
from tests.market.networks import (
    MODEL,
    RAMPED_BILL,
    RAMPED_COST,
    RAMPED_IMPORT,
    SOLVE,
    priced,
    solve,
    two_buses,
)
from vpp_pypsa import InfeasibleError, InputError, VppWarning, add_vpp, get_schedule, remove_vpp
from vpp_pypsa.market.network import nodal_prices

SIX_PRICES = [20.0, 130.0, -15.0, 60.0, 150.0, 30.0]


def test_a_plain_optimize_dispatches_the_vpp(solved):
    n = solved
    schedule = get_schedule(n, "north")
    assert n.links_t.p0["north"].tolist() == pytest.approx(RAMPED_IMPORT)
    assert schedule.p_mw.tolist() == n.links_t.p0["north"].tolist()
    assert n.generators_t.p.sum(axis=1).tolist() == pytest.approx(RAMPED_IMPORT)
    assert (schedule.cost, n.objective) == pytest.approx((RAMPED_COST, RAMPED_BILL))
    assert n.model.type == "LP"
    assert unit_bid(ramp=0.4).weights(schedule).sum() == pytest.approx(4)


def test_behind_a_congested_line_the_vpp_sets_the_price():
    n = two_buses(s_nom=1.5, prices=[10.0] * 4)
    add_vpp(n, "north", "far", unit_bid())
    solve(n)
    assert get_schedule(n, "north").p_mw.tolist() == pytest.approx([1.5] * 4)
    assert nodal_prices(n, "north").tolist() == pytest.approx([50] * 4)


def test_vpps_may_be_single_points_and_the_only_things_with_a_cost():
    n = priced([0.0] * 4)
    n.generators["p_nom"] = 1.95
    add_vpp(n, "north", "grid", unit_bid())
    add_vpp(n, "fixed", "grid", make_bid(day(), [0.7], [0.2], [0]))
    add_vpp(n, "empty", "grid", make_bid(day(), [0], [0], [0]), cost="surface")
    assert solve(n).objective == pytest.approx(4 * 0.75 * 50)
    assert get_schedule(n, "empty").p_mw.tolist() == [0] * 4


@pytest.mark.parametrize("options", [{}, {"solver": "ipm", "run_crossover": "off"}])
def test_awards_are_optimal_and_clean_from_kilowatts_to_gigawatts(options):
    n = priced(SIX_PRICES)
    bids = {size: random_bid(seed, size=size) for seed, size in enumerate([1e-3, 0.03, 1, 1e3])}
    for size, bid in bids.items():
        add_vpp(n, f"{size} MW", "grid", bid)
    solve(n, solver_options=options)
    for size, bid in bids.items():
        award, best = get_schedule(n, f"{size} MW"), bid.respond(SIX_PRICES)
        assert worst_excess(bid, award) <= 1e-8 * min(size, 1)
        bills = [s.cost + s.p_mw @ np.array(SIX_PRICES) for s in (award, best)]
        assert bills[0] == pytest.approx(bills[1], abs=1e-3 if options else 1e-6 * size)


def test_a_result_that_breaks_the_bid_is_mended_with_a_warning(n):
    def drop_the_ramps(n, snapshots):
        for name in [name for name in n.model.constraints if name.startswith("vpp_upper")]:
            n.model.remove_constraints(name)

    with pytest.warns(VppWarning, match="nearest deliverable"):
        solve(n, extra_functionality=drop_the_ramps)
    assert np.abs(np.diff(get_schedule(n, "north").p_mw)).max() == pytest.approx(0.4)


def test_the_surface_cost_is_the_hull_plus_the_compensation():
    n = priced([10, 80, 90, 20])
    add_vpp(n, "north", "grid", battery_bid(), cost="surface")
    assert solve(n).objective == pytest.approx(10 - 80 - 90 + 20 + 4 + 4)
    assert n.statistics.opex().sum() == pytest.approx(n.objective)
    assert get_schedule(n, "north").cost == pytest.approx(4)


def test_a_surface_award_is_the_best_on_the_surface_and_the_cheapest_to_deliver():
    n, bid, prices = priced(SIX_PRICES), random_bid(3, size=0.01), np.array(SIX_PRICES)
    add_vpp(n, "north", "grid", bid, cost="surface")
    award = get_schedule(solve(n), "north")
    schedules = [award, bid.respond(prices), *bid.sample(20)]
    bills = [bid.surface().cost(s.p_mw, s.q_mvar) + prices @ s.p_mw for s in schedules]
    assert n.objective == pytest.approx(bills[0]) == pytest.approx(min(bills))
    assert award.cost == pytest.approx(bid.schedule(award.p_mw, award.q_mvar).cost)


def test_q_limits_bound_the_reactive_import():
    # Exporting needs as much Q as P.
    n, bid = priced(), make_bid(day(), [0, -1, 0], [0, 1, 1], [0, 0, 0])
    high = pd.Series([0.1, 0.2, 0.3, np.inf], day())
    for cost in ("exact", "surface"):
        add_vpp(n, cost, "grid", bid, cost=cost, q_limits=(None, high))
    solve(n)
    for schedule in (get_schedule(n, "exact"), get_schedule(n, "surface")):
        assert schedule.q_mvar.tolist() == pytest.approx([0.1, 0.2, 0.3, 1])
        assert schedule.p_mw.tolist() == pytest.approx([-0.1, -0.2, -0.3, -1])


def test_zoned_and_untimed_bids_line_up_with_the_network():
    n = priced()
    snapshots = {
        "wall clock": day(tz="Europe/Berlin"),
        "UTC": day(tz="UTC").tz_convert("Europe/Berlin"),
        "position": pd.Index(list("abcd")),
    }
    for name, index in snapshots.items():
        add_vpp(n, name, "grid", unit_bid(index, ramp=0.4))
    solve(n)
    for name, index in snapshots.items():
        assert get_schedule(n, name).p_mw.index.equals(index)
        assert get_schedule(n, name).p_mw.tolist() == pytest.approx(RAMPED_IMPORT)


def test_later_vpps_get_the_rows_that_pypsa_gave_the_first(n):
    add_vpp(n, "south", "grid", unit_bid(ramp=0.4))
    alone = priced()
    add_vpp(alone, "south", "grid", unit_bid(ramp=0.4))
    for kind in ("Link", "Load", "StorageUnit"):
        pd.testing.assert_frame_equal(n.c[kind].static.iloc[1:], alone.c[kind].static)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"name": "north"}, InputError, "already has a VPP 'north'"),
        ({"name": "cable"}, InputError, "already has a Link 'cable'"),
        ({"name": "town"}, InputError, "already has a Load 'town reactive'"),
        ({"name": ["a", "b"]}, InputError, "name is"),
        ({"bus": "gird"}, InputError, "no bus 'gird'. Did you mean 'grid'"),
        ({"bid": "bid.json"}, InputError, "load_bid"),
        ({"bid": unit_bid(day(5))}, InputError, "5 snapshots.*4 snapshots"),
        ({"bid": unit_bid(day() + pd.Timedelta(days=1))}, InputError, "2030-06-02.*2030-06-01"),
        ({"bid": unit_bid(pd.RangeIndex(4), hours=0.5)}, InputError, "0.5 h.*1 h apart"),
        ({"cost": "cheap"}, InputError, "'exact' or 'surface'"),
        ({"q_limits": 0.3}, InputError, r"\(low, high\)"),
        ({"q_limits": (0.3, 0.1)}, InputError, "0.3 to 0.1"),
        ({"q_limits": (0.6, 1)}, InfeasibleError, "offers -0.5 to 0.5"),
    ],
)
def test_a_refused_vpp_leaves_the_network_unchanged(n, change, error, words):
    n.add("Link", "cable", bus0="grid", bus1="grid")
    n.add("Load", "town reactive", bus="grid")
    before = n.copy()
    with pytest.raises(error, match=words):
        add_vpp(n, **{"name": "south", "bus": "grid", "bid": unit_bid()} | change)
    assert n.equals(before)


def test_there_is_no_award_before_a_solve_or_after_a_failed_one(n):
    with pytest.raises(InputError, match="not been dispatched"):
        get_schedule(n, "north")
    with pytest.raises(InputError, match="Did you mean 'north'"):
        get_schedule(n, "nort")
    solve(n).generators["p_nom"] = 0.5
    assert n.optimize(**MODEL, **SOLVE)[1] == "infeasible"
    with pytest.raises(InfeasibleError, match="no award"):
        get_schedule(n, "north")


def test_removing_a_vpp_leaves_no_trace(n):
    remove_vpp(n, "north")
    plain = priced()
    assert (n.meta, type(n.optimize)) == ({}, type(plain.optimize))
    for kind in plain.all_components:
        assert list(n.c[kind].static.index) == list(plain.c[kind].static.index)
        assert all(set(frame) <= {"market"} for frame in n.c[kind].dynamic.values())
    with pytest.raises(InputError, match="no VPP 'north'"):
        remove_vpp(n, "north")


def test_a_bid_can_be_replaced_between_solves(n):
    add_vpp(n, "south", "grid", unit_bid(ramp=0.4))
    remove_vpp(solve(n), "north")
    add_vpp(n, "north", "grid", unit_bid())
    assert get_schedule(n, "south").p_mw.tolist() == pytest.approx(RAMPED_IMPORT)
    with pytest.raises(InputError, match="not been dispatched"):
        get_schedule(n, "north")
    assert get_schedule(solve(n), "north").p_mw.tolist() == pytest.approx([2, 2, 1, 2])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda n: n.set_investment_periods([2030, 2040]), "investment periods"),
        (lambda n: n.set_scenarios({"wet": 0.5, "dry": 0.5}), "stochastic"),
    ],
)
def test_investment_periods_and_scenarios_are_refused_by_name(n, change, words):
    change(n)
    with pytest.raises(InputError, match=words):
        solve(n)
    with pytest.raises(InputError, match=words):
        add_vpp(n, "south", "grid", unit_bid())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda n: n.remove("Link", "north"), "removed or renamed"),
        (lambda n: setattr(n, "links", n.links.assign(efficiency=0.98)), "efficiency 0.98"),
        (lambda n: n.set_snapshots(day(5)), "snapshot 2030-06-01 04:00"),
    ],
)
def test_a_vpp_that_no_longer_fits_the_network_is_refused(n, change, words):
    change(n)
    with pytest.raises(InputError, match=words):
        solve(n)
    remove_vpp(n, "north")
    assert n.links.empty and n.loads.empty and n.storage_units.empty and len(n.buses) == 1


def test_other_networks_are_not_affected(n):
    assert type(pypsa.Network().optimize).__module__.startswith("pypsa.")


def test_the_market_side_imports_neither_pandapower_nor_cvxpy():
    code = (
        "import sys; from vpp_pypsa import load_bid, load_schedule, add_vpp, get_schedule, attach;"
        "load_bid('tests/bid/samples/bid-v1.json').surface().compensation;"
        "print({'pandapower', 'cvxpy'} & set(sys.modules))"
    )
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"
