"""Adding VPPs to a PyPSA network, and reading their awards."""

import difflib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.series import by_snapshot, clocks, describe
from vpp_pypsa.bid.terms import award
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError
from vpp_pypsa.market import components, record
from vpp_pypsa.market.accessor import VppAccessor, check_supported, lost_bids, placed, read_all
from vpp_pypsa.market.record import COSTS, Vpp, labels_of

_SECOND = np.timedelta64(1, "s")


def add_vpp(
    n: pypsa.Network, name: str, bus: str, bid: Bid, *, cost: str = "exact", q_limits: Any = None
) -> None:
    """Offer a bid at a bus, so that `n.optimize()` dispatches it with the rest of the network.

    Parameters
    ----------
    n
        A network with the bid's snapshots. It keeps the public bid only. VPPs that it already has
        are attached too.
    name
        Names the VPP and its Link, so `n.links_t.p0[name]` is the import.
    bus
        Where the feeder is connected.
    bid
        From `compute_bid` or `load_bid`.
    cost
        "exact" for the cost of the mixed vertices, or "surface" for that of `bid.surface()`.
    q_limits
        `(low, high)` on the reactive import in Mvar: numbers, Series, sequences or None.
    """
    _check_network(n)
    check_supported(n)
    name, bus = _text(name, "name"), _text(bus, "bus")
    _check_place(n, name, bus)
    if not isinstance(bid, Bid):
        raise InputError(
            f"bid is a {type(bid).__name__}, not a Bid. Get one from compute_bid or load_bid."
        )
    if not isinstance(cost, str) or cost not in COSTS:
        raise InputError(f"cost is {cost!r}. Give 'exact' or 'surface'.")
    _check_snapshots(n.snapshots, bid, name)
    vpp = _standing(name, bid.public(), cost, _q_limits(q_limits, bid), n.snapshots)
    accessor, meta = _accessor(n), record.meta_with(n, [vpp])
    try:
        components.add(n, vpp, bus)
    except BaseException:
        components.remove(n, name)
        raise
    accessor._bids[vpp.bid.id] = vpp.bid
    n.meta, n.optimize = meta, accessor


def remove_vpp(n: pypsa.Network, name: str) -> None:
    """Take a VPP out of the network, with its components, its bid and its award."""
    name = _known(n, name, record.names)
    check_supported(n)
    n.meta = record.meta_with(n, [], without=[name])
    components.remove(n, name)
    if isinstance(n.optimize, VppAccessor):
        accessor, kept = n.optimize, n.meta.get(record.KEY, {}).get("bids", {})
        accessor._modelled.pop(name, None)
        accessor._bids = {key: bid for key, bid in accessor._bids.items() if key in kept}
        if not kept:
            n.optimize = OptimizationAccessor(n)


def attach(n: pypsa.Network) -> pypsa.Network:
    """Turn a network's VPPs back on after it was read from a file or copied in part.

    Until then each is pinned to a deliverable schedule. Returns the same network.
    """
    _check_network(n)
    accessor = _accessor(n) if record.names(n) else n.optimize
    if message := lost_bids(n):
        raise InputError(message)
    n.optimize = accessor
    return n


def get_schedule(n: pypsa.Network, name: str) -> Schedule:
    """A VPP's award after a solve, by the bid's snapshots.

    It always spans the bid's whole horizon. Periods that no dispatch has covered yet hold a
    deliverable completion.
    """
    vpp = _dispatched(n, name)
    return award(vpp.bid, vpp.weights)


def nodal_prices(n: pypsa.Network, name: str) -> pd.Series:
    """The marginal price at a VPP's bus by the bid's snapshots; NaN where the network has none."""
    vpp = _dispatched(n, name)
    bus, prices = n.c.links.static.at[vpp.name, "bus0"], np.full(len(vpp.labels), np.nan)
    solved = n.c.buses.dynamic["marginal_price"]
    if bus in solved and gives_prices(n):
        prices[vpp.periods(labels_of(n.snapshots))] = solved[bus]
    prices[~np.isfinite(prices)] = np.nan  # at a snapshot with the weighting 0
    return pd.Series(prices, index=vpp.bid.snapshots, name="marginal_price")


def gives_prices(n: pypsa.Network) -> bool:
    """False if the last solve was a MIP: that has no duals, and PyPSA writes zeros for them."""
    return n._model is None or n._model.type in ("LP", "QP")


def _accessor(n: pypsa.Network) -> VppAccessor:
    """The network's accessor, or a new one once the VPPs on record have passed their checks."""
    if isinstance(n.optimize, VppAccessor):
        return n.optimize
    accessor = VppAccessor(n)
    read_all(n, accessor._bids)
    return accessor


def _check_network(n: Any) -> None:
    if not isinstance(n, pypsa.Network):
        raise InputError(f"n is a {type(n).__name__}, not a pypsa.Network.")


def _text(value: Any, what: str) -> str:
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


def _known(n: pypsa.Network, name: Any, listing: Callable[[pypsa.Network], list[str]]) -> str:
    _check_network(n)
    name, known = _text(name, "name"), listing(n)
    if name not in known:
        raise InputError(f"The network has no VPP {name!r}. {_hint(name, known)}")
    return name


def _check_place(n: pypsa.Network, name: str, bus: str) -> None:
    buses = n.c.buses.static.index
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


def _check_snapshots(snapshots: pd.Index, bid: Bid, name: str) -> None:
    mend = "Use n.set_snapshots(bid.snapshots), or compute the bid from profiles for these times."
    timed = isinstance(snapshots, pd.DatetimeIndex)
    if isinstance(bid.snapshots, pd.DatetimeIndex):
        readings = clocks(snapshots, bid.snapshots) if timed else []
        matches = any(ours.equals(theirs) for ours, theirs in readings)
        if bid.snapshots.tz is not None:
            mend = mend.replace("(bid.snapshots)", "(bid.snapshots.tz_convert(None))")
    else:
        matches = len(snapshots) == len(bid.snapshots)
    if not matches or not snapshots.is_unique:
        raise InputError(
            f"The bid for VPP {name!r} has {describe(bid.snapshots)}, but the network has "
            f"{describe(snapshots)}. They must be the same, each once and in order. {mend}"
        )
    # From a CSV folder, PyPSA reads numbered snapshots as the first nanoseconds of 1970.
    numbered = timed and (np.abs(snapshots.values - np.datetime64(0, "s")) < _SECOND).all()
    if timed and not numbered and not isinstance(bid.snapshots, pd.DatetimeIndex):
        steps = ((snapshots[1:] - snapshots[:-1]) / pd.Timedelta(hours=1)).to_numpy()
        if (uneven := ~np.isclose(steps, bid.hours)).any():
            raise InputError(
                f"The bid for VPP {name!r} has periods of {bid.hours:g} h, but the network's "
                f"snapshots are {steps[uneven][0]:g} h apart, so its ramps and stores would be "
                "wrong. Compute the bid from profiles indexed by n.snapshots."
            )


def _q_limits(q_limits: Any, bid: Bid) -> tuple[Floats, Floats]:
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


def _standing(
    name: str, bid: Bid, cost: str, q_limits: tuple[Floats, Floats], snapshots: pd.Index
) -> Vpp:
    """A new VPP, standing at the schedule that costs its devices least."""
    mixing, never = bid.mixing, np.zeros(len(snapshots), dtype=bool)
    vpp = Vpp(name, bid, cost, *q_limits, tuple(labels_of(snapshots)), np.empty(0), never, never)
    weights = mixing.best(vpp.program, mixing.cost)
    if weights is not None:
        return replace(vpp, weights=weights)
    bid.respond(0.0)  # raises if the fault is the bid's own
    (least, most), (low, high) = mixing.span(bid.offer.q_mvar), q_limits
    cause = "its ramp or energy limits rule them out"
    if (apart := (least > high) | (most < low)).any():
        at = apart.argmax()
        cause = (
            f"at {bid.snapshots[at]} it offers {least[at]:.6g} to {most[at]:.6g} Mvar, and the "
            f"limits are {low[at]:g} to {high[at]:g}"
        )
    raise InfeasibleError(f"The bid for VPP {name!r} cannot keep q_limits: {cause}. Widen them.")


def _dispatched(n: pypsa.Network, name: Any) -> Vpp:
    """A VPP whose standing schedule is what the network's results show."""
    _check_network(n)
    if record.names(n):
        check_supported(n)
    name, attached = _known(n, name, placed), isinstance(n.optimize, VppAccessor)
    vpp = record.read(n, name, n.optimize._bids if attached else {})
    components.check(n, [vpp])
    if not components.is_active(n, name):
        raise InputError(f"The Link {name!r} is not active, so the VPP has no award.")
    if attached and name in n.optimize._modelled:
        _check_last_solve(n, name)
    at = vpp.periods(labels_of(n.snapshots))
    shown = components.values(n, "Link", "p0", [name])[name]
    agrees = np.abs(shown - vpp.p_mw[at]) <= vpp.bid.mixing.accuracy
    # A pinned VPP gets no award, but a solve still shows its standing schedule.
    if not vpp.awarded.any() and (attached or not n.is_solved or not agrees.any()):
        raise InputError(f"VPP {name!r} has not been dispatched yet. Run n.optimize() first.")
    if (differs := ~agrees & (vpp.awarded[at] | (shown != 0))).any():
        first = differs.argmax()
        raise InputError(
            f"The Link {name!r} shows {shown[first]:.6g} MW at {n.snapshots[first]}, but the VPP's "
            f"schedule has {vpp.p_mw[at][first]:.6g} MW: the results were changed, or solved "
            "without the bid. Use attach(n), then n.optimize()."
        )
    return vpp


def _check_last_solve(n: pypsa.Network, name: str) -> None:
    """PyPSA keeps the old results when a solve fails; an old award must not pass for a new one."""
    model = n._model
    if not n.optimize._unsolved and (model is None or model.status in ("ok", "initialized")):
        return
    condition = "stopped" if model is None else str(model.termination_condition)
    kind = InfeasibleError if "infeasible" in condition else SolverError
    mend = "Loosen the solver's limits" if n.optimize._unsolved else "Mend the network"
    raise kind(
        f"The last solve ended as '{condition}', so VPP {name!r} has no award. "
        f"{mend}, and run n.optimize() again."
    )
