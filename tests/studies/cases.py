"""A two-bus transmission system for the four-bus feeder."""

import pypsa

import vpp_pypsa as vpp
from tests.operation.cases import PRICES, SNAPSHOTS, chain

QUIET = {"log_to_console": False, "include_objective_constant": False}


def market(line_mw=100.0):
    """A market at "hub" that buys and sells any amount at `PRICES`, and a line to "town"."""
    n = pypsa.Network()
    n.set_snapshots(SNAPSHOTS)
    n.add("Carrier", "AC")
    n.add("Bus", ["hub", "town"], carrier="AC")
    n.add("Line", "tie", bus0="hub", bus1="town", x=0.1, r=0.01, s_nom=line_mw, carrier="AC")
    n.add("Generator", "market", bus="hub", p_nom=100.0, p_min_pu=-1.0, marginal_cost=PRICES)
    return n


def small_feeder(km=3.0, **terms):
    usual = {"uncertainty": 0.2, "tolerance_mw": 0.05, "tolerance_mvar": 0.05}
    return vpp.read_feeder(*chain(km), **(usual | terms))
