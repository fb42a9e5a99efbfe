import pandapower as pp
import pytest


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, bus)
    pp.create_load(net, bus, 0.1, name="Bäckerei Müller", index=3)
    pp.create_load(net, bus, 0.2, name="St. Anne's, hall", index=7)
    pp.create_sgen(net, bus, 0.3, name="PV Süd")
    for _ in range(2):
        pp.create_sgen(net, bus, 0.3, name="roof")
    return net
