import pypsa
import pytest

from tests.bid.cases import unit_bid
from tests.market.networks import priced, solve
from vpp_pypsa import add_vpp


@pytest.fixture(autouse=True, scope="session")
def _pypsa_options():
    pypsa.options.general.allow_network_requests = False
    # From pandas 3 on, PyPSA warns until its user confirms this default.
    if hasattr(pypsa.options.api, "legacy_string_dtype"):
        pypsa.options.api.legacy_string_dtype = True


def price_taker():
    network = priced()
    add_vpp(network, "north", "grid", unit_bid(ramp=0.4))
    return network


@pytest.fixture
def n():
    """A price taker: the VPP "north", whose unit can ramp by 0.4 MW an hour."""
    return price_taker()


@pytest.fixture(scope="session")
def solved():
    """The same after its dispatch. Tests share it, and leave it as it is."""
    return solve(price_taker())
