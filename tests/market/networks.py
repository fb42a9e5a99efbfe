"""Small PyPSA networks whose dispatch is known in closed form."""

import pypsa
import pytest

from tests.bid.cases import day

PRICES = [40.0, 40.0, 500.0, 40.0]
# What unit_bid(ramp=0.4) does at those prices, and what its unit then costs.
RAMPED_IMPORT, RAMPED_COST = [1.8, 1.4, 1.0, 1.4], 120.0
RAMPED_BILL = 40 * (1.8 + 1.4 + 1.4) + 500 * 1.0 + RAMPED_COST
MODEL = {"include_objective_constant": False}
SOLVE = {"log_to_console": False}
# These come with or without VPPs: linopy's remarks on PyPSA 1.2's unit commitment and partial
# p_set, and the files that PyPSA leaves open in a CSV folder.
PYPSAS_OWN_WARNINGS = pytest.mark.filterwarnings(
    "ignore:.*(absent slots|NaN in the constraint RHS)",
    "ignore:unclosed file.*(meta|crs).json:ResourceWarning",
)


def priced(prices=PRICES, snapshots=None):
    """One bus, "grid", where any power can be bought or sold at these prices."""
    n = pypsa.Network()
    n.set_snapshots(day(len(prices)) if snapshots is None else snapshots)
    n.add("Carrier", ["AC", "market"])
    n.add("Bus", "grid", carrier="AC", v_nom=110)
    market = {"p_nom": 1e5, "p_min_pu": -1, "marginal_cost": list(prices)}
    n.add("Generator", "market", bus="grid", carrier="market", **market)
    return n


def two_buses(s_nom=100.0, lines=("line",), prices=PRICES):
    """`priced`, with lines to the bus "far"."""
    n = priced(prices)
    n.add("Bus", "far", carrier="AC", v_nom=110)
    n.add("Line", list(lines), bus0="grid", bus1="far", r=1, x=10, s_nom=s_nom, carrier="AC")
    return n


def solve(n, *args, **kwargs):
    assert n.optimize(*args, **MODEL, **SOLVE, **kwargs) == ("ok", "optimal")
    return n
