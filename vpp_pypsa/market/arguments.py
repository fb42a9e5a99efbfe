"""Checks of what users pass to the market's functions."""

import difflib
from collections.abc import Callable
from typing import Any

import numpy as np
import pypsa

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.series import by_snapshot
from vpp_pypsa.errors import InputError
from vpp_pypsa.market import components, record


def check_network(n: Any) -> None:
    """Refuse anything but a PyPSA network."""
    if not isinstance(n, pypsa.Network):
        raise InputError(f"n is a {type(n).__name__}, not a pypsa.Network.")


def as_name(value: Any, what: str) -> str:
    """A component's name. PyPSA takes whole numbers for names too."""
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer) or value == "":
        raise InputError(f"{what} is {value!r:.60}. Give a name as text.")
    return str(value)


def _hint(name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name, known, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(known) - 5} more" if len(known) > 5 else ""
    return f"It has {', '.join(map(repr, known[:5]))}{more}." if known else "It has none."


def known_vpp(n: pypsa.Network, name: Any, listing: Callable[[pypsa.Network], list[str]]) -> str:
    """The name, if it is in the network's listing."""
    check_network(n)
    name, known = as_name(name, "name"), listing(n)
    if name not in known:
        raise InputError(f"The network has no VPP {name!r}. {_hint(name, known)}")
    return name


def check_place(n: pypsa.Network, name: str, bus: str) -> None:
    """Refuse a bus that is not the grid's, and a name that is taken."""
    buses = n.c.buses.static.index
    if bus in buses and n.c.buses.static.at[bus, "carrier"] == components.CARRIER:
        raise InputError(f"The bus {bus!r} only ends the links of VPPs. Give a bus of the grid.")
    if bus not in buses:
        raise InputError(f"The network has no bus {bus!r}. {_hint(bus, list(buses))}")
    taken = components.present(n, name)
    if taken and name in record.names(n):
        raise InputError(
            f"The network already has a VPP {name!r}. Choose another name, or use remove_vpp first."
        )
    for kind, part in taken.items():
        raise InputError(
            f"The network already has a {kind} {part!r}, a name that VPP {name!r} needs. "
            "Choose another name."
        )


def q_limits_of(q_limits: Any, bid: Bid) -> tuple[Floats, Floats]:
    """The least and the most Mvar in each of the bid's periods."""
    pair = (None, None) if q_limits is None else q_limits
    pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"q_limits is {q_limits!r:.60}. Give (low, high) in Mvar.")
    low, high = (
        by_snapshot(free if limit is None else limit, bid.snapshots, "q_limits", finite=False)
        for limit, free in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if (crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        at = crossed.argmax()
        raise InputError(
            f"q_limits are {low[at]:g} to {high[at]:g} Mvar at {bid.snapshots[at]}. "
            "Give (low, high), with low at most high."
        )
    return low, high
