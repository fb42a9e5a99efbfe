"""The text of a bid's file."""

from dataclasses import fields
from typing import Any

from vpp_pypsa.bid import jsonfile
from vpp_pypsa.bid.jsonfile import listed, snapshots_to_json
from vpp_pypsa.bid.offer import Menu, Private
from vpp_pypsa.bid.packing import arrays_to_json, digest
from vpp_pypsa.bid.terms import Terms, is_plain

BID_VERSION = 2


def bid_to_json(bid: Terms) -> str:
    """A bid in the lowest format version that holds it, so that most readers can open it."""
    offer, links = (
        {each.name: listed(getattr(part, each.name)) for each in fields(part)}
        for part in (bid.offer, bid.links)
    )
    offer["period"] = bid.offer.period.tolist()
    members: dict[str, Any] = {
        "id": bid.id,
        "method": bid.method,
        "hours": bid.hours,
        "tolerance_mw": bid.tolerance_mw,
        "tolerance_mvar": bid.tolerance_mvar,
        "forecast_tolerance_mw": bid.forecast_tolerance_mw,
        "dropped": bid.dropped,
        "snapshots": snapshots_to_json(bid.snapshots),
        "links": links,
        "vertices": offer,
        "menus": [_menu(menu) for menu in bid.menus],
        "columns": {name: listed(values) for name, values in bid.columns.items()},
    }
    if bid.private is not None:
        members["private"] = _private(bid.private)
    if not is_plain(bid) or (bid.private is not None and bid.private.arrays):
        return jsonfile.dumps("bid", BID_VERSION, members)
    del members["forecast_tolerance_mw"], members["menus"], offer["fleet_mw"], links["retention"]
    members.get("private", {}).pop("arrays", None)
    return jsonfile.dumps("bid", 1, members)


def _menu(menu: Menu) -> dict[str, Any]:
    return {
        "fleet": int(menu.fleet),
        "start": int(menu.start),
        "p_mw": listed(menu.p_mw),
        "cost_per_h": listed(menu.cost_per_h),
    }


def _private(private: Private) -> dict[str, Any]:
    return {
        "feeder_digest": private.feeder_digest,
        "ramp_labels": private.ramp_labels,
        "store_labels": private.store_labels,
        "details": private.details,
        "plans_digest": digest(private.plans),
        "plans": listed(private.plans),
        "arrays": arrays_to_json(private.arrays),
    }
