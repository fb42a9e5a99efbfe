"""What a network remembers of its VPPs. It lives in `n.meta`, which copies and files keep."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Bools, Floats, Ints
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.jsonfile import Fields, check_version, damage_in, listed
from vpp_pypsa.bid.lp import Program
from vpp_pypsa.bid.packing import weights_from_json, weights_to_json
from vpp_pypsa.bid.saving import bid_to_json
from vpp_pypsa.bid.storage import bid_from_json
from vpp_pypsa.bid.terms import award
from vpp_pypsa.errors import InputError

KEY = "vpp_pypsa"
VERSION = 1
COSTS = ("exact", "surface")
_SOURCE = f"The network's record of its VPPs (n.meta['{KEY}'])"


@dataclass(frozen=True, eq=False)
class Vpp:
    """One VPP of a network. Arrays have one entry for each of the bid's periods."""

    name: str
    bid: Bid  # public
    cost: str
    q_low: Floats
    q_high: Floats
    labels: tuple[str, ...]  # the network's snapshots, as text
    weights: Floats  # (vertices,) the standing schedule, which is always deliverable
    awarded: Bools  # whether a dispatch has covered the period
    held: Bools  # whether the user fixed the period with the link's p_set

    @cached_property
    def program(self) -> Program:
        """The bid's own limits, and those on Q."""
        mixing = self.bid.mixing
        return mixing.bounded(mixing.program, self.bid.offer.q_mvar, self.q_low, self.q_high)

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
        return self.bid.surface().compensation / (self.bid.hours * len(self.labels))

    def periods(self, labels: list[str]) -> Ints:
        """The bid's period for each of these snapshots of the network."""
        periods = pd.Index(self.labels).get_indexer(labels)
        if (periods < 0).all():
            periods = pd.Index(_after_csv(self.labels)).get_indexer(labels)
        if (periods < 0).any():
            raise InputError(
                f"The network has the snapshot {labels[periods.argmin()]}, but the bid of VPP "
                f"{self.name!r} covers {self.labels[0]} to {self.labels[-1]} in "
                f"{len(self.labels)} snapshots. Use remove_vpp, and add a bid for the new ones."
            )
        return periods


def labels_of(snapshots: pd.Index) -> list[str]:
    """Snapshots in the form that every file format gives back."""
    return [str(snapshot) for snapshot in snapshots]


def _after_csv(labels: tuple[str, ...]) -> list[str]:
    """PyPSA reads a CSV folder's snapshots as times if it can: whole numbers as nanoseconds."""
    try:
        whole = all(label.removeprefix("-").isdigit() for label in labels)
        if whole:
            times = pd.to_datetime([int(label) for label in labels], unit="ns")
        else:
            times = pd.DatetimeIndex([pd.Timestamp(label) for label in labels])
    except (TypeError, ValueError, OverflowError):
        return list(labels)
    return labels_of(times) if times.is_unique else list(labels)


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
        periods = np.arange(len(bid.snapshots))
        vpp = Vpp(
            name=name,
            bid=bid,
            cost=entry.get("cost", str),
            q_low=entry.array("q_low"),
            q_high=entry.array("q_high"),
            labels=entry.texts("snapshots"),
            weights=weights_from_json(entry.part("weights")),
            awarded=np.isin(periods, entry.array("awarded")),
            held=np.isin(periods, entry.array("held")),
        )
        lengths = {len(vpp.q_low), len(vpp.q_high), len(vpp.labels), len(set(vpp.labels))}
        fits = lengths == {len(periods)} and len(vpp.weights) == bid.mixing.count and bid.id == key
        if not fits or vpp.cost not in COSTS or not (vpp.q_low <= vpp.q_high).all():
            raise InputError(f"The entry of VPP {name!r} does not fit its bid.")
        bid.weights(award(bid, vpp.weights))
    return vpp


def meta_with(n: pypsa.Network, vpps: list[Vpp], without: list[str] | None = None) -> Any:
    """A new `n.meta`. The old one may be shared with a partial copy, so it is never changed."""
    stored = _stored(n)
    entries = {name: e for name, e in stored["vpps"].items() if name not in (without or ())}
    texts = dict(stored["bids"])
    for vpp in vpps:
        if vpp.bid.id not in texts:
            # As one string, a bid costs nothing when the network is copied.
            texts[vpp.bid.id] = bid_to_json(vpp.bid)
        entries[vpp.name] = {
            "bid": vpp.bid.id,
            "cost": vpp.cost,
            "q_low": listed(vpp.q_low),
            "q_high": listed(vpp.q_high),
            "snapshots": list(vpp.labels),
            "weights": weights_to_json(vpp.weights),
            "awarded": np.flatnonzero(vpp.awarded).tolist(),
            "held": np.flatnonzero(vpp.held).tolist(),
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
