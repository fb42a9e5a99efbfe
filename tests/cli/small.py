"""A study of three hours whose answers are known in closed form.

A weak line feeds a load, a solar plant and a unit at 50 per MWh. The network's price is 20 in the
first and last hour and 100 in the second.
"""

import pandapower as pp
import pandas as pd
import pypsa

from tests.random_nets import empty_net

HOURS = pd.date_range("2030-06-01 11:00", periods=3, freq="h")
PRICES = [20.0, 100.0, 20.0]
LOAD_MW = [0.6, 0.8, 0.7]
SOLAR_MW = 0.2
STUDY = """\
title = "Small"
network = "grid.nc"
methods = ["robust", "dc"]
realisations = 2
samples = 1

[[site]]
name = "north"
bus = "Bus A"
feeder = "net.json"
profiles = "forecast.csv"
uncertainty = 0.1
tolerance_mw = 0.05
"""


def small_net(unit_mw=1.0, ohm=1.0, max_i_ka=1.0):
    net = empty_net()
    pp.create_buses(net, 3, 10.0, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 1.0, ohm, ohm / 2, 0.0, max_i_ka)
    pp.create_load(net, 2, LOAD_MW[0], name="Bäckerei")
    pp.create_sgen(net, 1, SOLAR_MW, controllable=False)
    unit = pp.create_sgen(net, 2, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=unit_mw)
    pp.create_poly_cost(net, unit, "sgen", 50.0)
    return net


def forecast():
    return pd.DataFrame({"load.0.p_mw": LOAD_MW, "sgen.0.p_mw": SOLAR_MW}, HOURS)


def small_network(bus="Bus A"):
    n = pypsa.Network()
    n.set_snapshots(HOURS)
    n.add("Carrier", "AC")
    n.add("Bus", bus, carrier="AC")
    n.add("Generator", "plant", bus=bus, p_nom=100, marginal_cost=pd.Series(PRICES, HOURS))
    n.add("Load", "town", bus=bus, p_set=30.0)
    return n


def write_files(folder):
    pp.to_json(small_net(), str(folder / "net.json"))
    forecast().to_csv(folder / "forecast.csv", index_label="time")
    small_network().export_to_netcdf(folder / "grid.nc")
    (folder / "study.toml").write_text(STUDY)


def import_mw(unit_mw, **net_options):
    """pandapower's import in each hour, with the unit at these outputs."""
    net, found = small_net(**net_options), []
    for load, unit in zip(LOAD_MW, unit_mw, strict=True):
        net.load.at[0, "p_mw"], net.sgen.at[1, "p_mw"] = load, unit
        pp.runpp(net, numba=False)
        found.append(net.res_ext_grid.at[0, "p_mw"])
    return found
