"""Adding VPPs to a PyPSA network, and reading their awards."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from vpp_pypsa.arrays import Bools, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.bid.terms import award
from vpp_pypsa.errors import InfeasibleError, InputError, SolverError
from vpp_pypsa.market import components, pins, record, timeline
from vpp_pypsa.market.accessor import (
    VppAccessor,
    check_supported,
    lost_bids,
    migrate,
    placed,
    read_all,
)
from vpp_pypsa.market.arguments import as_name, check_network, check_place, known_vpp, q_limits_of
from vpp_pypsa.market.record import COSTS, MAX_COPIES, Vpp

# A message names this many runs of periods.
MOST_RUNS = 5


def add_vpp(
    n: pypsa.Network,
    name: str,
    bus: str,
    bid: Bid,
    *,
    cost: str = "exact",
    q_limits: Any = None,
    copies: float = 1,
) -> None:
    """Offer a bid at a bus, so that `n.optimize()` dispatches it with the rest of the network.

    Parameters
    ----------
    n
        A network whose snapshots span the bid's time, in steps of any length. It keeps the public
        bid only. VPPs that it already has are attached too.
    name
        Names the VPP and its Link, so `n.links_t.p0[name]` is the import in MW.
    bus
        Where the feeder is connected.
    bid
        From `compute_bid` or `load_bid`.
    cost
        "exact" for the cost of the mixed vertices, or "surface" for that of `bid.surface()`.
    q_limits
        `(low, high)` on one feeder's reactive import in Mvar, by the bid's snapshots: numbers,
        Series, sequences or None.
    copies
        How many such feeders the link stands for: any positive number.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> n.set_snapshots(bid.snapshots)
    >>> _ = n.add("Bus", "grid")
    >>> vpp.add_vpp(n, "north", "grid", bid)
    >>> list(n.links.index)
    ['north']
    """
    check_network(n)
    check_supported(n)
    name, bus = as_name(name, "name"), as_name(bus, "bus")
    check_place(n, name, bus)
    if not isinstance(bid, Bid):
        raise InputError(
            f"bid is a {type(bid).__name__}, not a Bid. Get one from compute_bid or load_bid."
        )
    if not isinstance(cost, str) or cost not in COSTS:
        raise InputError(f"cost is {cost!r}. Give 'exact' or 'surface'.")
    copies, bid, what = check_copies(copies), bid.public(), f"The bid for VPP {name!r}"
    clock = timeline.fit(n, bid.snapshots, bid.hours, what)
    limits, never = q_limits_of(q_limits, bid), np.zeros(clock.periods, dtype=bool)
    standing = _cheapest(name, bid, limits)
    edges = clock.edges(n, what)
    vpp = Vpp(name, bid, cost, *limits, copies, clock, edges, standing, never, never, never)
    accessor = _accessor(n)
    meta = record.meta_with(n, [vpp])
    try:
        components.add(n, name, bus, copies * float(np.abs(bid.offer.p_mw).max()))
        pins.show(n, [vpp], {})
    except BaseException:
        components.remove(n, name)
        raise
    accessor.bids[bid.id] = bid
    n.meta, n.optimize = meta, accessor


def remove_vpp(n: pypsa.Network, name: str) -> None:
    """Take a VPP out of the network, with its components, its bid and its award.

    Parameters
    ----------
    n
        A network with VPPs.
    name
        The name given to `add_vpp`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> n.set_snapshots(bid.snapshots)
    >>> _ = n.add("Bus", "grid")
    >>> vpp.add_vpp(n, "north", "grid", bid)
    >>> vpp.remove_vpp(n, "north")
    >>> n.links.empty
    True
    """
    name = known_vpp(n, name, record.names)
    check_supported(n)
    n.meta = record.meta_with(n, [], without=[name])
    components.remove(n, name)
    if isinstance(n.optimize, VppAccessor):
        n.optimize.forget(name)
        if not record.names(n):
            n.optimize = OptimizationAccessor(n)


def attach(n: pypsa.Network) -> pypsa.Network:
    """Turn a network's VPPs back on after it was read from a file or copied in part.

    Until then each is pinned to a deliverable schedule. Returns the same network.

    Parameters
    ----------
    n
        Any network. One without VPPs is left as it is.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> n.set_snapshots(bid.snapshots)
    >>> _ = n.add("Bus", "grid")
    >>> vpp.add_vpp(n, "north", "grid", bid)
    >>> evening = n.copy(snapshots=n.snapshots[1:])
    >>> vpp.attach(evening) is evening
    True
    """
    check_network(n)
    if record.names(n):
        check_supported(n)
    if message := lost_bids(n):
        raise InputError(message)
    if record.names(n):
        n.optimize = _accessor(n)
    return n


def get_schedule(n: pypsa.Network, name: str) -> Schedule:
    """A VPP's award after a solve, by the bid's snapshots, for one of its copies.

    It always spans the bid's whole horizon. Periods that no dispatch has covered yet hold a
    deliverable completion.

    Parameters
    ----------
    n
        A network with VPPs.
    name
        The name given to `add_vpp`.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> bid = vpp.compute_bid(vpp.read_feeder(*day_case(periods=2)))
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> n.set_snapshots(bid.snapshots)
    >>> _ = n.add("Bus", "grid")
    >>> vpp.add_vpp(n, "north", "grid", bid)
    >>> _ = n.add("Generator", "market", bus="grid", p_nom=10, marginal_cost=60)
    >>> _ = n.optimize(log_to_console=False, include_objective_constant=False)
    >>> vpp.get_schedule(n, "north")
    Schedule(2 snapshots ...)
    """
    vpp = _dispatched(n, name)
    return award(vpp.bid, vpp.weights)


def nodal_prices(n: pypsa.Network, name: str) -> pd.Series:
    """The mean marginal price at a VPP's bus in each period; NaN where the network has none."""
    vpp = _dispatched(n, name)
    bus, prices = n.c.links.static.at[vpp.name, "bus0"], np.full(vpp.clock.periods, np.nan)
    solved = n.c.buses.dynamic["marginal_price"]
    if bus in solved and gives_prices(n):
        overlap = timeline.overlap(vpp.edges, vpp.clock.periods)
        covered = overlap.sum(axis=0)
        np.divide(solved[bus].to_numpy(float) @ overlap, covered, out=prices, where=covered > 0)
    prices[~np.isfinite(prices)] = np.nan  # at a snapshot with the weighting 0
    return pd.Series(prices, index=vpp.bid.snapshots, name="marginal_price")


def options_of(n: pypsa.Network, name: str) -> dict[str, Any]:
    """What `add_vpp` needs to put another bid in this VPP's place."""
    vpp = record.read(n, known_vpp(n, name, placed), _bids(n))
    options = {"bus": n.c.links.static.at[vpp.name, "bus0"], "cost": vpp.cost}
    return options | {"q_limits": (vpp.q_low, vpp.q_high), "copies": vpp.copies}


def check_copies(copies: Any) -> float:
    """How many feeders a link stands for."""
    is_number = isinstance(copies, Real) and not isinstance(copies, bool)
    if not is_number or not 1 / MAX_COPIES <= copies <= MAX_COPIES:
        raise InputError(
            f"copies is {copies!r:.40}. Give the number of feeders that the link stands for: a "
            f"positive number, from {1 / MAX_COPIES:g} to {MAX_COPIES:g}."
        )
    return float(copies)


def gives_prices(n: pypsa.Network) -> bool:
    """False if the last solve was a MIP: that has no duals, and PyPSA writes zeros for them."""
    return n._model is None or n._model.type in ("LP", "QP")


def _accessor(n: pypsa.Network) -> VppAccessor:
    """The network's accessor, or a new one once the VPPs on record have passed their checks."""
    if isinstance(n.optimize, VppAccessor):
        return n.optimize
    accessor = VppAccessor(n)
    migrate(n, read_all(n, accessor.bids))
    return accessor


def _bids(n: pypsa.Network) -> dict[str, Bid]:
    return n.optimize.bids if isinstance(n.optimize, VppAccessor) else {}


def _cheapest(name: str, bid: Bid, q_limits: tuple[Floats, Floats]) -> Floats:
    """The weights that cost the devices least: a new VPP's standing schedule."""
    mixing = bid.mixing
    weights = mixing.best(mixing.bounded(mixing.program, bid.offer.q_mvar, *q_limits), mixing.cost)
    if weights is not None:
        return weights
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
    check_network(n)
    if record.names(n):
        check_supported(n)
    name, attached = known_vpp(n, name, placed), isinstance(n.optimize, VppAccessor)
    vpp = record.read(n, name, _bids(n))
    components.check(n, [name])
    if not components.is_active(n, name):
        raise InputError(f"The Link {name!r} is not active, so the VPP has no award.")
    if vpp.failed.any():
        raise _no_award(name, vpp.failure, f" {_runs(vpp.bid.snapshots, vpp.failed)}")
    # The user may have solved n.model directly.
    model = n._model if attached and n.optimize.models(name) else None
    if model is not None and model.status not in ("ok", "initialized"):
        raise _no_award(name, str(model.termination_condition), "")
    shown, link_mw = components.values(n, "Link", "p0", [name])[name], vpp.link_mw
    agrees = np.abs(shown - link_mw) <= vpp.accuracy
    # A pinned VPP gets no award, but a solve still shows its standing schedule.
    if not vpp.awarded.any() and (attached or not n.is_solved or not agrees.any()):
        raise InputError(f"VPP {name!r} has not been dispatched yet. Run n.optimize() first.")
    if (differs := ~agrees & (vpp.dispatched | (shown != 0))).any():
        first = differs.argmax()
        raise InputError(
            f"The Link {name!r} shows {shown[first]:.6g} MW at {n.snapshots[first]}, but the VPP's "
            f"schedule has {link_mw[first]:.6g} MW: the results were changed, or solved "
            "without the bid. Use attach(n), then n.optimize()."
        )
    return vpp


def _no_award(name: str, condition: str, when: str) -> InfeasibleError | SolverError:
    """PyPSA keeps the old results when a solve fails; an old award must not pass for a new one."""
    infeasible = "infeasible" in condition
    advice = "Loosen the solver's limits" if "limit" in condition else "Correct the network"
    return (InfeasibleError if infeasible else SolverError)(
        f"A solve ended as '{condition}', so VPP {name!r} has no award{when}. "
        f"{advice}, and solve those snapshots again."
    )


def _runs(snapshots: pd.Index, chosen: Bools) -> str:
    """The chosen periods in words, with neighbours joined."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    runs = [
        f"at {snapshots[start]}"
        if stop - start == 1
        else f"from {snapshots[start]} to {snapshots[stop - 1]}"
        for start, stop in edges[:MOST_RUNS]
    ]
    more = f" and in {len(edges) - MOST_RUNS} more runs" if len(edges) > MOST_RUNS else ""
    return ", ".join(runs) + more
