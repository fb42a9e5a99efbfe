"""A study gives the same answer with any solver, and however its model is written."""

import linopy
import numpy as np
import pypsa
import pytest

import vpp_pypsa as vpp
from tests.operation.cases import PRICES, chain
from tests.studies.cases import market
from vpp_pypsa.studies.system.solving import keywords

ERROR = 0.1 * chain()[1]["load.0.p_mw"].to_numpy()  # on the short day
IMPORT = (chain()[1] @ [1, -1]).to_numpy()


def assert_right(study, prices=PRICES, cost=IMPORT @ PRICES):
    assert study.prices["passive"].tolist() == pytest.approx(prices)
    assert study.network.c.buses.dynamic["marginal_price"]["town"].tolist() == pytest.approx(prices)
    assert study.day_ahead_cost == pytest.approx(cost, rel=1e-3)
    assert study.system.rebalancing_cost[0] == pytest.approx(ERROR @ prices, rel=1e-3)


# linopy leaves open the pipe of glpsol's errors.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("solver", ["scip", "glpk"])
def test_another_solver_gives_the_true_prices(passive, solver):
    if solver not in linopy.available_solvers:
        pytest.skip(f"{solver} is not installed")
    assert_right(
        vpp.cosimulate(market(), passive, realisations=1, optimize={"solver_name": solver})
    )


def test_a_price_that_the_vpp_sets_is_found_without_the_solvers_duals(site):
    pytest.importorskip("pyscipopt")
    n = market(line_mw=0.3)
    ours, theirs = (
        vpp.cosimulate(n, site, realisations=1, optimize={"solver_name": name}).prices["north"]
        for name in ("scip", "highs")
    )
    assert np.allclose(ours, theirs, rtol=1e-4)
    assert np.abs(ours - PRICES).min() > 1  # the line is full throughout


def test_no_solver_gets_anothers_option_and_the_users_own_win():
    assert "log_to_console" not in keywords({"solver_name": "mosek", "log_to_console": False})
    assert "log_to_console" not in keywords({"solver_options": {"log_to_console": True}})
    with pypsa.option_context("params.optimize.solver_name", "glpk"):
        assert "log_to_console" not in keywords({})


def scaled(n, snapshots):
    model = n.model
    if not hasattr(model.objective, "scaling"):
        pytest.skip("this linopy has no scaling")
    model.objective.scaling = 0.01
    model.variables["Generator-p"].scaling = 50.0
    model.constraints["Bus-nodal_balance"].scaling = 7.0


def maximised(n, snapshots):
    n.model.add_objective(-n.model.objective.expression, sense="max", overwrite=True)


@pytest.mark.parametrize("rewrite", [scaled, maximised])
def test_a_scaled_or_maximised_model_is_rebalanced_at_its_true_costs(passive, rewrite):
    n = market(line_mw=0.85)
    n.add("Generator", "peaker", bus="town", p_nom=1.0, marginal_cost=300.0)
    study = vpp.cosimulate(n, passive, realisations=1, optimize={"extra_functionality": rewrite})
    cheap = np.minimum(IMPORT, 0.85), np.minimum(IMPORT + ERROR, 0.85)
    planned = cheap[0] @ PRICES + 300 * (IMPORT - cheap[0]).sum()
    realised = cheap[1] @ PRICES + 300 * (IMPORT + ERROR - cheap[1]).sum()
    assert study.prices["passive"].tolist() == pytest.approx([20, 100, 10, 300])
    assert study.day_ahead_cost == pytest.approx(planned, rel=1e-3)
    assert study.system.realised_cost[0] == pytest.approx(realised, rel=1e-3)
    assert study.periods.balancing_price.tolist() == pytest.approx([20, 300, 10, 300])


def test_the_new_components_api_changes_nothing(passive, site):
    n, unbid = market(), vpp.Site("passive", "town", passive.feeder)
    with pypsa.option_context("api.new_components_api", True):
        study = vpp.cosimulate(n, unbid, realisations=1, horizon=2, transmission="ac")
        assert study.system_saving == pytest.approx(0, abs=0.01)
        assert list(vpp.refine(n, site, rounds=1)) == ["north"]
    assert_right(study)
