"""How PyPSA's statistics, expressions and searches see a VPP."""

import pypsa
import pytest

from tests.bid.cases import unit_bid
from tests.market.conftest import price_taker
from tests.market.networks import (
    MODEL,
    PRICES,
    RAMPED_BILL,
    RAMPED_COST,
    RAMPED_IMPORT,
    SOLVE,
    solve,
    two_buses,
)
from vpp_pypsa import add_vpp, get_schedule


def test_a_vpp_is_no_transmission_storage_curtailment_or_generation(solved):
    statistics = solved.statistics
    for table in (
        statistics.transmission(),
        statistics.curtailment(),
        statistics.optimal_capacity(storage=True),
        statistics.installed_capacity(components=["Generator", "StorageUnit"]),
    ):
        assert table.empty or "vpp" not in table.index.get_level_values("carrier")
    assert solved.buses_t.marginal_price.mean(axis=1).tolist() == pytest.approx(PRICES)


def test_the_energy_balance_can_be_mapped():
    figures = pytest.importorskip("matplotlib.pyplot")
    n = two_buses()
    n.buses.loc["far", ["x", "y"]] = 1.0
    n.carriers["color"] = "grey"
    add_vpp(n, "north", "far", unit_bid())
    figure, axes = solve(n).statistics.energy_balance.plot.map(geomap=False)
    figures.close(figure)
    assert "vpp" in [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.filterwarnings("ignore:A multi-key groupby")  # linopy's remark on PyPSA's grouping
def test_the_opex_expression_equals_the_objective(solved):
    opex = solved.optimize.expressions.opex
    assert float(opex().solution.sum()) == pytest.approx(RAMPED_BILL)
    assert float(opex("StorageUnit").solution.sum()) == pytest.approx(RAMPED_COST)
    hourly = opex("StorageUnit", groupby_time=False).solution.values.ravel()
    assert hourly == pytest.approx([10, 30, 50, 30])


def test_vpps_move_in_a_search_in_several_directions(solved):
    dimensions = {"import": {"Link": {"p": 1}}}
    _, found = solved.optimize.optimize_mga_in_multiple_directions(
        [{"import": -1}], dimensions, slack=0.01, model_kwargs=MODEL, max_parallel=1, **SOLVE
    )
    # Each MWh more from the unit costs 50 - 40.
    assert found["import"].tolist() == pytest.approx([sum(RAMPED_IMPORT) - RAMPED_BILL / 1000])


def test_a_model_that_maximises_under_the_new_components_api():
    def maximise(n, snapshots):
        n.model.add_objective(-n.model.objective.expression, overwrite=True, sense="max")

    with pypsa.option_context("api.new_components_api", True):
        n = solve(price_taker(), extra_functionality=maximise)
        assert get_schedule(n, "north").p_mw.tolist() == pytest.approx(RAMPED_IMPORT)
