"""Deliverable day-ahead bids from pandapower feeders, dispatched in PyPSA."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vpp_pypsa.errors import InfeasibleError, InputError, SolverError, VppError, VppWarning

if TYPE_CHECKING:
    from vpp_pypsa.bid.bid import Bid
    from vpp_pypsa.bid.schedule import Schedule
    from vpp_pypsa.bid.storage import load_bid, load_schedule
    from vpp_pypsa.feeder.model import Feeder
    from vpp_pypsa.market.network import add_vpp, attach, get_schedule, remove_vpp
    from vpp_pypsa.methods.compute import compute_bid
    from vpp_pypsa.operation.operator import Operator
    from vpp_pypsa.operation.replay import replay
    from vpp_pypsa.read.feeder import read_feeder
    from vpp_pypsa.read.flexibility.chargers import create_chargers
    from vpp_pypsa.read.flexibility.heat_pumps import create_heat_pump
    from vpp_pypsa.read.net.loops import switches_to_open
    from vpp_pypsa.read.profiles.history import fit_uncertainty
    from vpp_pypsa.read.profiles.series import read_series
    from vpp_pypsa.report.devices import plot_devices
    from vpp_pypsa.report.diagram import plot_feeder
    from vpp_pypsa.report.plots import plot_day, plot_region, plot_regions, plot_voltage
    from vpp_pypsa.studies.bottlenecks import bottlenecks
    from vpp_pypsa.studies.compare import compare
    from vpp_pypsa.studies.cosimulate import cosimulate
    from vpp_pypsa.studies.many import BidsError, compute_bids
    from vpp_pypsa.studies.refine import refine
    from vpp_pypsa.studies.site import Site

__version__ = "0.1.0"

# Names load on first use, so that the market side runs without pandapower and cvxpy.
_HOMES = {
    "bid.bid": ("Bid",),
    "bid.schedule": ("Schedule",),
    "bid.storage": ("load_bid", "load_schedule"),
    "feeder.model": ("Feeder",),
    "read.feeder": ("read_feeder",),
    "market.network": ("add_vpp", "attach", "get_schedule", "remove_vpp"),
    "methods.compute": ("compute_bid",),
    "operation.operator": ("Operator",),
    "operation.replay": ("replay",),
    "read.flexibility.chargers": ("create_chargers",),
    "read.flexibility.heat_pumps": ("create_heat_pump",),
    "read.profiles.series": ("read_series",),
    "read.profiles.history": ("fit_uncertainty",),
    "read.net.loops": ("switches_to_open",),
    "studies.bottlenecks": ("bottlenecks",),
    "report.devices": ("plot_devices",),
    "report.diagram": ("plot_feeder",),
    "report.plots": ("plot_day", "plot_region", "plot_regions", "plot_voltage"),
    "studies.compare": ("compare",),
    "studies.cosimulate": ("cosimulate",),
    "studies.many": ("BidsError", "compute_bids"),
    "studies.refine": ("refine",),
    "studies.site": ("Site",),
}

__all__ = [
    "Bid",
    "BidsError",
    "Feeder",
    "InfeasibleError",
    "InputError",
    "Operator",
    "Schedule",
    "Site",
    "SolverError",
    "VppError",
    "VppWarning",
    "add_vpp",
    "attach",
    "bottlenecks",
    "compare",
    "compute_bid",
    "compute_bids",
    "cosimulate",
    "create_chargers",
    "create_heat_pump",
    "fit_uncertainty",
    "get_schedule",
    "load_bid",
    "load_schedule",
    "plot_day",
    "plot_devices",
    "plot_feeder",
    "plot_region",
    "plot_regions",
    "plot_voltage",
    "read_feeder",
    "read_series",
    "refine",
    "remove_vpp",
    "replay",
    "switches_to_open",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
