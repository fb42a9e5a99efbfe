"""A feeder's place in a transmission network."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypsa

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.market.network import check_copies
from vpp_pypsa.operation.operator import check_bid, check_type
from vpp_pypsa.read.keys import nearest
from vpp_pypsa.studies.system.timing import Timing, timing_of


@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """A feeder at a bus of a PyPSA network.

    Parameters
    ----------
    name
        The name of its link in the network, and of its row in a study's results.
    bus
        The PyPSA bus.
    feeder
        From `read_feeder`.
    bid
        The feeder's private bid, if you have one. Left out: the study computes it.
    copies
        How many such feeders the site stands for: any positive number. They all meet the same
        forecast errors.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> vpp.Site("north", "Bus 14", vpp.read_feeder(*day_case(periods=2)), copies=20)
    Site('north' at 'Bus 14', 20 copies, no bid yet)
    """

    name: str
    bus: str
    feeder: Feeder
    bid: Bid | None = None
    copies: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A site's name is {self.name!r:.80}. Give a text such as 'north'.")
        try:
            check_type("feeder", self.feeder, Feeder, "read_feeder")
            object.__setattr__(self, "copies", check_copies(self.copies))
            if self.bid is not None:
                check_bid(self.feeder, self.bid)
        except InputError as error:
            raise InputError(f"Site {self.name!r}: {error}") from None
        object.__setattr__(self, "bus", str(self.bus))  # PyPSA turns all names into text

    def __repr__(self) -> str:
        bid = "no bid yet" if self.bid is None else f"{self.bid.method} bid"
        copies = "" if self.copies == 1 else f"{self.copies:g} copies, "
        return f"Site({self.name!r} at {self.bus!r}, {copies}{bid})"


def check_sites(n: Any, sites: Site | Iterable[Site]) -> list[Site]:
    """The sites as a list. What cannot be placed in `n` is refused now, before any bid is made."""
    check_type("n", n, pypsa.Network, "pypsa.Network()")
    if isinstance(sites, Mapping):
        sites = sites.values()
    listed = list(sites) if isinstance(sites, Iterable) else [sites]
    if not listed:
        raise InputError("sites is empty. Give at least one Site(name, bus, feeder).")
    for site in listed:
        check_type("An entry of sites", site, Site, "Site(name, bus, feeder)")
    for name, count in Counter(site.name for site in listed).items():
        if count > 1:
            raise InputError(f"{count} sites are named {name!r}. Give each its own name.")
    if n.has_scenarios or n.has_investment_periods:
        found = "scenarios" if n.has_scenarios else "investment periods"
        raise InputError(f"The network has {found}, which VPPs do not support. Use one of them.")
    for site in listed:
        if not np.isclose(site.feeder.hours, listed[0].feeder.hours):
            raise InputError(
                f"Site {site.name!r} has periods of {site.feeder.hours:g} h, but site "
                f"{listed[0].name!r} has {listed[0].feeder.hours:g} h. Read all feeders with the "
                "same period."
            )
        _check_place(n, site)
    return listed


def _check_place(n: Any, site: Site) -> None:
    if site.bus not in n.c.buses.static.index:
        best = nearest(site.bus, n.c.buses.static.index)
        mend = "Add it first." if best is None else f"The nearest name is {best!r}."
        raise InputError(f"Site {site.name!r}: the network has no bus {site.bus!r}. {mend}")
    if site.name in n.c.links.static.index:
        raise InputError(
            f"Site {site.name!r}: the network already has a link of that name. A study adds each "
            "site to its own copy, so give the network without it, or rename the site."
        )
    timing_in(n, site)


def timing_in(n: pypsa.Network, site: Site) -> Timing:
    """How the site's periods lie in the network's snapshots."""
    feeder = site.feeder
    return timing_of(n, feeder.snapshots, feeder.hours, f"Site {site.name!r}: its feeder")
