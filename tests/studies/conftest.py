import pytest

import vpp_pypsa as vpp
from tests.operation.cases import chain
from tests.studies.cases import small_feeder


@pytest.fixture(scope="session")
def site():
    feeder = small_feeder()
    return vpp.Site("north", "town", feeder, vpp.compute_bid(feeder))


@pytest.fixture(scope="session")
def passive():
    """Nothing is flexible, so each error reaches the PCC."""
    net, forecast = chain(km=1e-3)
    net.sgen["controllable"] = net.storage["controllable"] = False
    feeder = vpp.read_feeder(net, forecast, uncertainty={"load": 0.1})
    return vpp.Site("passive", "town", feeder, vpp.compute_bid(feeder))
