"""What PyPSA's users do keeps working with VPPs in the network."""

import logging
import pickle

import numpy as np
import pytest

from tests.bid.cases import battery_bid, day, random_bid, unit_bid, worst_excess
from tests.market.networks import (
    MODEL,
    PRICES,
    PYPSAS_OWN_WARNINGS,
    RAMPED_BILL,
    RAMPED_COST,
    RAMPED_IMPORT,
    SOLVE,
    priced,
    solve,
    two_buses,
)
from vpp_pypsa import InputError, SolverError, VppWarning, add_vpp, attach, get_schedule


def imports(n, name="north"):
    assert n.links_t.p0[name].tolist() == get_schedule(n, name).p_mw.tolist()
    return pytest.approx(n.links_t.p0[name].tolist())


def test_a_second_solve_is_free_of_the_first(n):
    assert solve(n).objective == pytest.approx(RAMPED_BILL)
    n.generators_t.marginal_cost["market"] = 10.0
    assert imports(solve(n)) == [2] * 4
    assert n.objective == pytest.approx(80)


@pytest.mark.parametrize("clone", [lambda n: n.copy(), lambda n: pickle.loads(pickle.dumps(n))])
def test_a_copy_or_a_pickle_dispatches_on_its_own(n, clone):
    other = solve(clone(n))
    assert imports(other) == RAMPED_IMPORT
    with pytest.raises(InputError, match="not been dispatched"):
        get_schedule(n, "north")
    other.model.solver_model = None  # as PyPSA asks before copying a solved network
    assert imports(other.copy()) == RAMPED_IMPORT


def test_extra_functionality_can_constrain_the_link(n):
    def floor(n, snapshots):
        n.model.add_constraints(n.model["Link-p"].sel(name="north") >= 1.5, name="floor")

    assert imports(solve(n, extra_functionality=floor)) == [2, 1.9, 1.5, 1.9]


def test_create_model_then_solve_model(n):
    p_set = n.links_t.p_set.copy()
    n.optimize.create_model(**MODEL)
    assert n.links_t.p_set.equals(p_set)
    n.optimize.solve_model(**SOLVE)
    assert imports(n) == RAMPED_IMPORT


def test_the_links_own_limits_apply(n):
    n.links.loc["north", ["p_min_pu", "p_max_pu"]] = 0.75, 0.975
    assert imports(solve(n)) == [1.95, 1.9, 1.5, 1.9]


def test_a_users_p_set_holds_until_it_is_cleared(n):
    n.links_t.p_set.loc[day()[2], "north"] = 1.7
    n.links_t.p_set.loc[day()[0], "north"] = 1.0
    assert imports(solve(n)) == [1, 1.4, 1.7, 2]
    n.links_t.p_set.loc[day()[2], "north"] = np.nan
    assert imports(solve(n)) == [1, 1.4, 1, 1.4]


def test_an_inactive_link_turns_the_vpp_off(n):
    add_vpp(n, "south", "grid", unit_bid(), q_limits=(0.2, 0.2))
    n.links.loc["south", "active"] = False
    assert solve(n).objective == pytest.approx(RAMPED_BILL)
    assert n.statistics.opex().xs("vpp", level="carrier").sum() == pytest.approx(RAMPED_COST)
    assert n.loads_t.q_set["south reactive"].tolist() == [0] * 4
    with pytest.raises(InputError, match="not active"):
        get_schedule(n, "south")


def test_a_subset_keeps_past_awards_and_leaves_the_rest_deliverable():
    n, bid = priced([90, 80, 10, 200]), battery_bid()
    add_vpp(n, "north", "grid", bid)
    first = get_schedule(solve(n, day()[:2]), "north")
    assert first.p_mw.tolist()[:2] == pytest.approx([-1, 0])
    assert first.p_mw.sum() >= -1e-9
    assert n.statistics.opex().sum() == pytest.approx(n.objective) == -89
    # The store is empty and must end half full, so it cannot sell in the dear last hour.
    assert imports(solve(n, day()[2:])) == [-1, 0, 1, 0]


def test_a_subset_gets_no_free_energy_from_hours_that_were_never_dispatched():
    n = priced([10, 10, 90, 90])
    add_vpp(n, "north", "grid", battery_bid())
    assert solve(n, day()[2:]).objective == pytest.approx(0)


def test_solving_the_morning_again_moves_the_evening_only_as_far_as_needed(n):
    solve(n).generators_t.marginal_cost["market"] = [10, 10, 500, 40]
    assert imports(solve(n, day()[:2])) == [2, 2, 1.6, 1.4]


def test_a_rolling_horizon_awards_a_deliverable_day(caplog):
    n, bid = priced([150.0, 130, -15, 60, 150, 30]), random_bid(5, size=0.01)
    for cost in ("exact", "surface"):
        add_vpp(n, cost, "grid", bid, cost=cost)
    n.optimize.optimize_with_rolling_horizon(horizon=4, overlap=1, **MODEL, **SOLVE)
    awards = get_schedule(n, "exact"), get_schedule(n, "surface")
    assert sum(s.p_mw for s in awards).tolist() == pytest.approx(list(n.generators_t.p["market"]))
    assert all(worst_excess(bid, award) <= 1e-10 for award in awards)
    assert not [entry for entry in caplog.records if entry.levelno >= logging.WARNING]


def test_snapshot_weightings_scale_the_cost(n):
    # Now the first hour is worth more than the ramp towards the peak.
    n.snapshot_weightings["objective"] = [100.0, 2.0, 1.0, 2.0]
    assert imports(solve(n)) == [2, 1.6, 1.2, 1.6]
    hourly = np.array(PRICES) * [2, 1.6, 1.2, 1.6] + 50 * np.array([0, 0.4, 0.8, 0.4])
    assert n.objective == pytest.approx(hourly @ [100, 2, 1, 2])
    assert n.statistics.opex().sum() == pytest.approx(n.objective)


@PYPSAS_OWN_WARNINGS
def test_unit_commitment():
    n = priced([100.0] * 4)
    n.generators["p_min_pu"] = 0.0
    n.add("Load", "town", bus="grid", p_set=[0, 0, 4, 4])
    coal = {"committable": True, "p_min_pu": 0.5, "p_nom": 5.5, "marginal_cost": 10}
    n.add("Generator", "coal", bus="grid", carrier="market", **coal)
    add_vpp(n, "north", "grid", unit_bid())
    assert imports(solve(n)) == [1, 1, 1.5, 1.5]
    assert n.generators_t.status["coal"].tolist() == [0, 0, 1, 1]


def test_the_vpp_saves_building_a_line():
    n = two_buses(s_nom=0, prices=[10.0] * 4)
    n.lines[["s_nom_extendable", "capital_cost"]] = True, 200.0
    add_vpp(n, "north", "far", unit_bid())
    assert imports(solve(n)) == [1] * 4
    assert n.lines.at["line", "s_nom_opt"] == pytest.approx(1)


def test_security_constrained_dispatch():
    n = two_buses(s_nom=1.25, lines=("one", "two"), prices=[10.0] * 4)
    add_vpp(n, "north", "far", unit_bid())
    n.optimize.optimize_security_constrained(model_kwargs=MODEL, **SOLVE)
    assert imports(n) == [1.25] * 4


def test_statistics_show_the_vpp_under_its_own_carrier(solved):
    n = solved
    opex = n.statistics.opex().groupby("carrier").sum()
    assert (opex["vpp"], opex.sum()) == pytest.approx((RAMPED_COST, n.objective))
    balance = n.statistics.energy_balance().groupby("carrier").sum()
    assert balance.to_dict() == pytest.approx({"market": 5.6, "vpp": -5.6})
    assert "vpp" in n.statistics().index.get_level_values(1)


def test_the_consistency_check_is_quiet(caplog, n, solved):
    n.consistency_check(check_dtypes=True, strict=["all"])
    solved.consistency_check(strict=["all"])
    assert not [entry for entry in caplog.records if entry.levelno >= logging.WARNING]


def test_a_power_flow_sees_the_scheduled_p_and_q():
    n, q = two_buses(), [0.1, -0.2, 0.3, 0.4]
    add_vpp(n, "north", "far", unit_bid(ramp=0.4), q_limits=(q, q))
    for prepare in (lambda: solve(n), n.optimize.fix_optimal_dispatch):
        prepare()
        assert n.pf()["converged"].all(axis=None)
        arriving = -n.lines_t.p1["line"], -n.lines_t.q1["line"]
        np.testing.assert_allclose(arriving, [RAMPED_IMPORT, q], atol=1e-6)
        assert n.storage_units_t.p["north cost"].tolist() == [0] * 4


def test_several_vpps_with_odd_names_share_a_bus(tmp_path):
    n = priced()
    names = ["grid", "market", "a", "a cost", 7, "Süd-Ost / <1>, 'x' = \"y\"", "line\nbreak"]
    for name in names:
        add_vpp(n, name, "grid", unit_bid(ramp=0.4))
    n.export_to_netcdf(tmp_path / "n.nc")
    n = solve(attach(type(n)(tmp_path / "n.nc")))
    assert n.objective == pytest.approx(len(names) * RAMPED_BILL)
    assert all(imports(n, str(name)) == RAMPED_IMPORT for name in names)


def test_an_edit_of_all_storage_units_and_loads_leaves_the_vpp_as_it_is(n):
    edits = {"cyclic_state_of_charge": False, "state_of_charge_initial": 0.5, "inflow": 0.0}
    edits |= {"p_nom": 2, "p_nom_extendable": True, "capital_cost": 7.0, "standing_loss": 0.01}
    for attribute, value in edits.items():
        n.storage_units[attribute] = value
    n.loads["p_set"] = 50.0
    n.loads_t.p_set["north reactive"] = 60.0
    assert imports(solve(n)) == RAMPED_IMPORT
    assert (n.objective, n.statistics.opex().sum()) == pytest.approx((RAMPED_BILL,) * 2)


@PYPSAS_OWN_WARNINGS
def test_fix_optimal_dispatch_fixes_the_vpp_too(n):
    solve(n).optimize.fix_optimal_dispatch()
    n.generators_t.p_set["market"] = np.nan
    n.generators_t.marginal_cost["market"] = 10.0
    assert imports(solve(n)) == RAMPED_IMPORT


def test_a_vpp_whose_record_was_replaced_is_pinned_with_a_warning(n):
    n.meta = {"study": "winter"}
    with pytest.warns(VppWarning, match="'north' was a VPP"):
        n.optimize.create_model(**MODEL)
    assert n.model.constraints["Link-p_set"].rhs.values.ravel() == pytest.approx([2] * 4)


def test_a_solve_that_stops_before_it_has_a_point_gives_no_award(n):
    n.optimize(**MODEL, **SOLVE, solver_options={"time_limit": 0.0})
    with pytest.raises(SolverError, match=r"time_limit.*no award"):
        get_schedule(n, "north")
    assert imports(solve(n)) == RAMPED_IMPORT


def test_a_vpp_beside_a_storage_unit_of_the_users(n):
    battery = {"p_nom": 1.0, "cyclic_state_of_charge": True, "carrier": "market"}
    n.add("StorageUnit", "battery", bus="grid", **battery)
    assert solve(n).objective == pytest.approx(RAMPED_BILL - (500 - 40))
