"""Reading the files of bids and schedules."""

import numpy as np
import pandas as pd

from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.jsonfile import Fields, damage_in, snapshots_from_json
from vpp_pypsa.bid.offer import Links, Menu, Private, Vertices
from vpp_pypsa.bid.packing import arrays_from_json, digest, weights_from_json
from vpp_pypsa.bid.saving import BID_VERSION
from vpp_pypsa.bid.schedule import SCHEDULE_VERSION, Schedule
from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike


def load_bid(path: PathLike) -> Bid:
    """Read a file that `bid.save` wrote.

    Parameters
    ----------
    path
        A private or public bid, in any format version up to this release's.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     bid.save(f"{folder}/bid.json")
    ...     vpp.load_bid(f"{folder}/bid.json") == bid
    True
    """
    return bid_from_json(jsonfile.read(path), str(path))


def load_schedule(path: PathLike) -> Schedule:
    """Read a file that `schedule.save` wrote.

    Parameters
    ----------
    path
        The schedule's JSON file.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> award = bid.respond(60)
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     award.save(f"{folder}/award.json")
    ...     vpp.load_schedule(f"{folder}/award.json") == award
    True
    """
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


def bid_from_json(content: bytes | str, source: str) -> Bid:
    """The bid in this text. `source` names it in messages."""
    document = jsonfile.loads(content, "bid", BID_VERSION, source)
    with damage_in(source):
        if document.number("version") < BID_VERSION:
            _migrate(document)
        vertices, links, columns = map(document.part, ("vertices", "links", "columns"))
        bid = Bid(
            snapshots=snapshots_from_json(document.part("snapshots")),
            hours=document.number("hours"),
            method=document.get("method", str),
            tolerance_mw=document.number("tolerance_mw"),
            tolerance_mvar=document.number("tolerance_mvar"),
            forecast_tolerance_mw=document.number("forecast_tolerance_mw"),
            offer=Vertices(
                vertices.counts("period"),
                *(vertices.array(name) for name in ("p_mw", "q_mvar", "cost_per_h")),
                *(vertices.array(name, 2) for name in ("range_low", "range_high")),
                *(vertices.array(name, 2) for name in ("gain_low", "gain_high", "fleet_mw")),
            ),
            links=Links(
                ramp_up=links.array("ramp_up"),
                ramp_down=links.array("ramp_down"),
                energy_floor=links.array("energy_floor", 2),
                energy_ceiling=links.array("energy_ceiling", 2),
                retention=links.array("retention"),
            ),
            menus=tuple(_menu(Fields(menu, "a menu")) for menu in document.get("menus", list)),
            private=_private(document.part("private")) if "private" in document.members else None,
            columns={name: columns.array(name) for name in columns.members},
            dropped=document.texts("dropped"),
        )
        if bid.id != document.get("id", str):
            raise InputError("Its numbers do not match its 'id', so they changed after saving.")
        return bid


def _migrate(document: Fields) -> None:
    """Version 1 has no fleets of plans, no stores that leak and no forecast tolerance."""
    vertices = document.part("vertices")
    document.members |= {"forecast_tolerance_mw": 0.0, "menus": []}
    vertices.members["fleet_mw"] = [[]] * len(vertices.get("period", list))
    document.part("links").members["retention"] = []
    if "private" in document.members:
        document.part("private").members["arrays"] = {}


def _menu(stored: Fields) -> Menu:
    fleet, start = stored.number("fleet"), stored.number("start")
    if fleet % 1 or start % 1:
        raise InputError("'fleet' and 'start' in a menu must be whole numbers.")
    return Menu(int(fleet), int(start), stored.array("p_mw", 2), stored.array("cost_per_h", 2))


def _private(stored: Fields) -> Private:
    plans = stored.array("plans", 2)
    if digest(plans) != stored.get("plans_digest", str):
        raise InputError("Its plans do not match their digest, so they changed after saving.")
    return Private(
        feeder_digest=stored.get("feeder_digest", str),
        plans=plans,
        ramp_labels=stored.texts("ramp_labels"),
        store_labels=stored.texts("store_labels"),
        details=stored.get("details", dict),
        arrays=arrays_from_json(stored.part("arrays")),
    )
