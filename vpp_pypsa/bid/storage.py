"""The files of bids and schedules."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Floats, Ints
from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.bid import ACCURACY, Bid
from vpp_pypsa.bid.checks import MAX_VERTICES
from vpp_pypsa.bid.jsonfile import Fields, listed, snapshots_from_json, snapshots_to_json
from vpp_pypsa.bid.offer import Links, Private, Vertices
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike

BID_VERSION = 1
SCHEDULE_VERSION = 1


def load_bid(path: PathLike) -> Bid:
    """Read a file that `bid.save` wrote."""
    return bid_from_json(jsonfile.read(path), str(path))


def save_bid(bid: Bid, path: PathLike) -> None:
    """Write a bid, with its private part if it has one."""
    jsonfile.write(path, bid_to_json(bid))


def load_schedule(path: PathLike) -> Schedule:
    """Read a file that `schedule.save` wrote."""
    document = jsonfile.loads(jsonfile.read(path), "schedule", SCHEDULE_VERSION, str(path))
    with damage_in(str(path)):
        snapshots = snapshots_from_json(document.part("snapshots"))
        powers = {}
        for name in ("p_mw", "q_mvar"):
            values = document.array(name)
            if len(values) != len(snapshots) or not np.isfinite(values).all():
                raise InputError(f"'{name}' needs a number for each of {len(snapshots)} snapshots.")
            powers[name] = pd.Series(values, index=snapshots, name=name)
        return Schedule(
            **powers,
            cost=document.number("cost"),
            bid_id=document.get("bid_id", str),
            weights=weights_from_json(document.part("weights")),
        )


def save_schedule(schedule: Schedule, path: PathLike) -> None:
    """Write a schedule."""
    members = {
        "bid_id": schedule.bid_id,
        "cost": schedule.cost,
        "snapshots": snapshots_to_json(schedule.snapshots),
        "p_mw": listed(schedule.p_mw.to_numpy()),
        "q_mvar": listed(schedule.q_mvar.to_numpy()),
        "weights": weights_to_json(schedule.weights),
    }
    jsonfile.write(path, jsonfile.dumps("schedule", SCHEDULE_VERSION, members))


def bid_to_json(bid: Bid) -> str:
    """The text of a bid's file."""
    offer, links = (
        {each.name: listed(getattr(part, each.name)) for each in fields(part)}
        for part in (bid.offer, bid.links)
    )
    members = {
        "id": bid.id,
        "method": bid.method,
        "hours": bid.hours,
        "tolerance_mw": bid.tolerance_mw,
        "tolerance_mvar": bid.tolerance_mvar,
        "dropped": bid.dropped,
        "snapshots": snapshots_to_json(bid.snapshots),
        "links": links,
        "vertices": offer | {"period": bid.offer.period.tolist()},
        "columns": {name: listed(values) for name, values in bid.columns.items()},
    }
    if bid.private is not None:
        members["private"] = {
            "feeder_digest": bid.private.feeder_digest,
            "ramp_labels": bid.private.ramp_labels,
            "store_labels": bid.private.store_labels,
            "details": bid.private.details,
            "plans_digest": _digest(bid.private.plans),
            "plans": listed(bid.private.plans),
        }
    return jsonfile.dumps("bid", BID_VERSION, members)


def bid_from_json(content: bytes | str, source: str) -> Bid:
    """The bid in this text. `source` names it in messages."""
    document = jsonfile.loads(content, "bid", BID_VERSION, source)
    with damage_in(source):
        vertices, links, columns = map(document.part, ("vertices", "links", "columns"))
        bid = Bid(
            snapshots=snapshots_from_json(document.part("snapshots")),
            hours=document.number("hours"),
            method=document.get("method", str),
            tolerance_mw=document.number("tolerance_mw"),
            tolerance_mvar=document.number("tolerance_mvar"),
            offer=Vertices(
                _counts(vertices, "period"),
                *(vertices.array(name) for name in ("p_mw", "q_mvar", "cost_per_h")),
                *(vertices.array(name, 2) for name in ("range_low", "range_high")),
                *(vertices.array(name, 2) for name in ("gain_low", "gain_high")),
            ),
            links=Links(
                *(links.array(name) for name in ("ramp_up", "ramp_down")),
                *(links.array(name, 2) for name in ("energy_floor", "energy_ceiling")),
            ),
            private=_private(document.part("private")) if "private" in document.members else None,
            columns={name: columns.array(name) for name in columns.members},
            dropped=document.texts("dropped"),
        )
        if bid.id != document.get("id", str):
            raise InputError("Its numbers do not match its 'id', so they changed after saving.")
        return bid


def weights_to_json(weights: Floats) -> dict[str, Any]:
    """Only the vertices in use, which are few."""
    used = np.flatnonzero(weights)
    return {"count": len(weights), "vertex": used.tolist(), "weight": weights[used].tolist()}


def weights_from_json(stored: Fields) -> Floats:
    """The reverse of `weights_to_json`."""
    count, used, values = stored.number("count"), _counts(stored, "vertex"), stored.array("weight")
    if not used.max(initial=0) < count <= MAX_VERTICES or count % 1:
        raise InputError(f"'count' in 'weights' is {count:g}, which does not fit its vertices.")
    if len(np.unique(used)) != len(used) or len(used) != len(values):
        raise InputError("'weights' must list each vertex once, with one weight.")
    if not ((values >= 0) & (values <= 1 + ACCURACY)).all():
        raise InputError("Each weight must be from 0 to 1.")
    weights = np.zeros(int(count))
    weights[used] = values
    return weights


@contextmanager
def damage_in(source: str) -> Iterator[None]:
    """Name the source in any refusal of its content."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source} is damaged. {error} Copy or save it again.") from None


def _counts(stored: Fields, key: str) -> Ints:
    values = stored.array(key)
    if not ((values >= 0) & (values <= MAX_VERTICES)).all() or (values % 1).any():
        raise InputError(f"'{key}' must hold whole numbers from 0 to {MAX_VERTICES}.")
    return values.astype(np.int64)


def _digest(plans: Floats) -> str:
    canonical = np.where(np.isnan(plans), np.nan, plans + 0.0).astype("<f8")
    return hashlib.sha256(canonical.tobytes()).hexdigest()[:32]


def _private(stored: Fields) -> Private:
    plans = stored.array("plans", 2)
    if _digest(plans) != stored.get("plans_digest", str):
        raise InputError("Its plans do not match their digest, so they changed after saving.")
    return Private(
        feeder_digest=stored.get("feeder_digest", str),
        plans=plans,
        ramp_labels=stored.texts("ramp_labels"),
        store_labels=stored.texts("store_labels"),
        details=stored.get("details", dict),
    )
