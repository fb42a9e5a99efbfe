"""What a network remembers of its VPPs. It lives in `n.meta`, which copies and files keep."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pypsa
from scipy import sparse

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.jsonfile import Fields, check_version, damage_in, listed
from vpp_pypsa.bid.packing import weights_from_json, weights_to_json
from vpp_pypsa.bid.saving import bid_to_json
from vpp_pypsa.bid.storage import bid_from_json
from vpp_pypsa.bid.terms import award, checked_weights
from vpp_pypsa.errors import InputError
from vpp_pypsa.market.timeline import Clock, overlap

KEY = "vpp_pypsa"
VERSION = 2
COSTS = ("exact", "surface")
# Beyond this many copies, or its inverse, a solver would drop one side of the link's equation.
MAX_COPIES = 1e9
_SOURCE = f"The network's record of its VPPs (n.meta['{KEY}'])"


@dataclass(frozen=True, eq=False)
class Vpp:
    """One VPP of a network. Arrays are by the bid's periods and for one copy, unless noted."""

    name: str
    bid: Bid  # public
    cost: str
    q_low: Floats
    q_high: Floats
    copies: float
    clock: Clock
    edges: Floats  # (snapshots + 1,) the network's snapshots on that clock
    weights: Floats  # (vertices and plans,) the standing schedule, which is always deliverable
    awarded: Bools  # whether a dispatch has covered the period
    failed: Bools  # whether the last dispatch that covered it had no solution
    held: Bools  # whether a network of version 1 noted the link's p_set as the user's
    failure: str = ""  # how the last such dispatch ended

    @cached_property
    def shares(self) -> sparse.csr_array:
        """(snapshots, periods) which turns values by period into their mean in each snapshot."""
        shares = overlap(self.edges, self.clock.periods)
        shares.data /= np.repeat(np.diff(self.edges), np.diff(shares.indptr))
        return shares

    @property
    def link_mw(self) -> Floats:
        """(snapshots,) the standing schedule's import, of all copies."""
        return self.copies * (self.shares @ self.p_mw)

    @property
    def dispatched(self) -> Bools:
        """(snapshots,) whether all its periods are awarded."""
        return self.shares @ ~self.awarded == 0

    @property
    def accuracy(self) -> float:
        """The MW within which two values of the link are the same."""
        return self.copies * self.bid.mixing.accuracy

    @property
    def p_mw(self) -> Floats:
        """The standing schedule's import."""
        return self.bid.mixing.mix(self.weights, self.bid.offer.p_mw)

    @property
    def q_mvar(self) -> Floats:
        """The standing schedule's reactive import."""
        return self.bid.mixing.mix(self.weights, self.bid.offer.q_mvar)

    @property
    def cost_per_h(self) -> Floats:
        """What the market pays for the standing schedule."""
        if self.cost == "exact":
            return self.bid.mixing.cost_per_h(self.weights)
        return self.bid.surface().hulls.per_h(self.p_mw, self.q_mvar) + self.compensation_per_h

    @property
    def compensation_per_h(self) -> float:
        """The surface's ε, spread evenly so that parts of the horizon each carry their share."""
        return self.bid.surface().compensation / (self.bid.hours * self.clock.periods)


def names(n: pypsa.Network) -> list[str]:
    """The VPPs on record."""
    return list(_stored(n)["vpps"])


def read(n: pypsa.Network, name: str, bids: dict[str, Bid]) -> Vpp:
    """One VPP. `bids` holds the bids already parsed, by id, and gains this one."""
    stored = _stored(n)
    with damage_in(_SOURCE):
        entry = Fields(stored["vpps"][name], f"VPP {name!r}")
        key = entry.get("bid", str)
        text = Fields(stored["bids"], "'bids'").get(key, str)
    if key not in bids:
        bids[key] = bid_from_json(text, f"The bid of VPP {name!r} in n.meta")
    bid = bids[key]
    with damage_in(_SOURCE):
        entry = Fields(_migrated(entry.members), f"VPP {name!r}")
        count, periods = len(bid.snapshots), np.arange(len(bid.snapshots))
        labels, listing = entry.texts("snapshots"), entry.get("starts", list | None)
        starts = periods.astype(float) if listing is None else entry.array("starts")
        vpp = Vpp(
            name=name,
            bid=bid,
            cost=entry.get("cost", str),
            q_low=entry.array("q_low"),
            q_high=entry.array("q_high"),
            copies=entry.number("copies"),
            clock=Clock(labels, starts, count, bid.hours),
            edges=np.empty(0),
            weights=weights_from_json(entry.part("weights")),
            awarded=np.isin(periods, entry.array("awarded")),
            failed=np.isin(periods, entry.array("failed")),
            held=np.isin(periods, entry.array("held")),
            failure=entry.get("failure", str),
        )
        fits = (
            (len(vpp.q_low), len(vpp.q_high), bid.id) == (count, count, key)
            and len(labels) == len(set(labels)) == len(starts) > 0
            and len(vpp.weights) == bid.mixing.count
            and 1 / MAX_COPIES <= vpp.copies <= MAX_COPIES
        )
        if not fits or vpp.cost not in COSTS or not (vpp.q_low <= vpp.q_high).all():
            raise InputError(f"The entry of VPP {name!r} does not fit its bid.")
        checked_weights(bid, award(bid, vpp.weights))
    return replace(vpp, edges=vpp.clock.edges(n, f"the bid of VPP {name!r}"))


def _migrated(entry: dict[str, Any]) -> dict[str, Any]:
    """An entry of version 1 is one copy with no failed dispatch. Only such a one has `held`."""
    return {"copies": 1, "failed": [], "failure": "", "held": []} | entry


def meta_with(n: pypsa.Network, vpps: list[Vpp], without: list[str] | None = None) -> Any:
    """A new `n.meta`. The old one may be shared with a partial copy, so it is never changed."""
    stored = _stored(n)
    entries = {name: e for name, e in stored["vpps"].items() if name not in (without or ())}
    texts = dict(stored["bids"])
    for vpp in vpps:
        if vpp.bid.id not in texts:
            # As one string, a bid costs nothing when the network is copied.
            texts[vpp.bid.id] = bid_to_json(vpp.bid)
        starts = vpp.clock.starts
        entries[vpp.name] = {
            "bid": vpp.bid.id,
            "cost": vpp.cost,
            "q_low": listed(vpp.q_low),
            "q_high": listed(vpp.q_high),
            "copies": vpp.copies,
            "snapshots": list(vpp.clock.labels),
            "starts": None if np.array_equal(starts, range(len(vpp.awarded))) else listed(starts),
            "weights": weights_to_json(vpp.weights),
            "awarded": np.flatnonzero(vpp.awarded).tolist(),
            "failed": np.flatnonzero(vpp.failed).tolist(),
            "failure": vpp.failure,
        }
    used = {str(entry.get("bid")) for entry in entries.values() if isinstance(entry, dict)}
    meta = copy.copy(n.meta)
    meta.pop(KEY, None)
    if entries:
        bids = {key: text for key, text in texts.items() if key in used}
        meta[KEY] = {"version": VERSION, "vpps": entries, "bids": bids}
    return meta


def _stored(n: pypsa.Network) -> dict[str, dict[str, Any]]:
    if KEY not in n.meta:
        return {"vpps": {}, "bids": {}}
    if isinstance(n.meta[KEY], str):
        raise InputError(
            f"{_SOURCE} is cut off, as happens in an Excel cell. "
            "Save networks with VPPs as netCDF or as a CSV folder."
        )
    with damage_in(_SOURCE):
        stored = Fields(n.meta[KEY], "It")
    check_version(stored.members.get("version"), VERSION, _SOURCE)
    with damage_in(_SOURCE):
        return {key: stored.get(key, dict) for key in ("vpps", "bids")}
