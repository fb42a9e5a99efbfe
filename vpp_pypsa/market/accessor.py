"""`n.optimize` for a network with VPPs. Every way to solve goes through it."""

import warnings
from dataclasses import replace
from typing import Any

import linopy
import numpy as np
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.market import components, record
from vpp_pypsa.market.block import VARIABLE, add_block
from vpp_pypsa.market.record import Vpp, labels_of
from vpp_pypsa.market.window import Window


class VppAccessor(OptimizationAccessor):
    """PyPSA's optimisation accessor, which also dispatches the network's VPPs."""

    def __init__(self, n: pypsa.Network) -> None:
        super().__init__(n)
        self._bids: dict[str, Bid] = {}  # parsed from n.meta, by id
        self._modelled: dict[str, tuple[Window, int]] = {}  # with the first variable in n.model
        self._unsolved = False  # whether the solver stopped before it had any dispatch

    def create_model(self, *args: Any, **kwargs: Any) -> linopy.Model:
        """PyPSA's model, with each VPP's bid as constraints and cost on its link."""
        n = self._n
        vpps = _with_holds(n, read_all(n, self._bids))
        self._modelled, self._unsolved = {}, False
        if message := lost_bids(n):
            warnings.warn(message, VppWarning, stacklevel=2)
        if not vpps:
            return super().create_model(*args, **kwargs)
        components.neutralise(n, vpps)
        with components.released(n, vpps), warnings.catch_warnings():
            # linopy warns when only some components of a kind have a p_set, as ours may cause.
            warnings.filterwarnings("ignore", message="NaN in the constraint RHS")
            model = super().create_model(*args, **kwargs)
        snapshots = model.parameters.snapshots.to_index()
        labels = labels_of(snapshots)
        windows = [Window(v, v.periods(labels)) for v in vpps if components.is_active(n, v.name)]
        if windows:
            weightings = n.snapshot_weightings["objective"].loc[snapshots].to_numpy(float)
            starts = add_block(model, windows, weightings)
            self._modelled = {w.vpp.name: (w, s) for w, s in zip(windows, starts, strict=False)}
        return model

    def assign_solution(self, *args: Any, **kwargs: Any) -> None:
        """PyPSA's results, and each VPP's award."""
        n = self._n
        solution = n.model[VARIABLE].solution.to_numpy() if self._modelled else np.empty(0)
        shares = [(window, solution[start:]) for window, start in self._modelled.values()]
        # At a time limit linopy reports "ok" even if the solver has found no point yet.
        self._unsolved = not all(window.is_mix(share) for window, share in shares)
        settled = [] if self._unsolved else [window.settle(share) for window, share in shares]
        idle = [name for name in placed(n) if not components.is_active(n, name)]
        super().assign_solution(*args, **kwargs)
        if settled:
            n.meta = record.meta_with(n, settled)
            components.show_results(n, settled)
        if settled or idle:
            components.show(n, settled + [record.read(n, name, self._bids) for name in idle])

    def fix_optimal_dispatch(self) -> None:
        """PyPSA's p_set for all components. A VPP's equals its pin, so it is marked as held."""
        n = self._n
        vpps = [vpp for vpp in read_all(n, self._bids) if components.is_active(n, vpp.name)]
        super().fix_optimal_dispatch()
        n.meta = record.meta_with(n, [replace(vpp, held=vpp.held | vpp.awarded) for vpp in vpps])


def lost_bids(n: pypsa.Network) -> str | None:
    """What to tell the user if a VPP's link is there without its bid."""
    orphans = components.orphans(n, record.names(n))
    if not orphans:
        return None
    return (
        f"The Link {orphans[0]!r} was a VPP, but its bid is not in n.meta, so it stays pinned. "
        "n.meta was replaced, the link renamed, or the network sliced or merged. Restore "
        f"n.meta[{record.KEY!r}], or remove the VPP's components and use add_vpp."
    )


def check_supported(n: pypsa.Network) -> None:
    """Refuse the kinds of network that a day-ahead bid has no meaning in."""
    if n.has_periods:
        raise InputError(
            "VPPs are not supported in a network with investment periods: a bid covers one run of "
            "snapshots. Dispatch them in a network of a single period."
        )
    if n.has_scenarios:
        raise InputError(
            "VPPs are not supported in a stochastic network: a bid gets one award, not one for "
            "each scenario. Dispatch them in one scenario, from n.get_scenario."
        )


def placed(n: pypsa.Network) -> list[str]:
    """The VPPs on record, but for those whose components the user has all removed."""
    return [name for name in record.names(n) if components.present(n, name)]


def read_all(n: pypsa.Network, bids: dict[str, Bid]) -> list[Vpp]:
    """The network's VPPs, checked against its components and snapshots."""
    if not record.names(n):
        return []
    check_supported(n)
    vpps = [record.read(n, name, bids) for name in placed(n)]
    components.check(n, vpps)
    labels = labels_of(n.snapshots)
    for vpp in vpps:
        vpp.periods(labels)
    return vpps


def _with_holds(n: pypsa.Network, vpps: list[Vpp]) -> list[Vpp]:
    """A p_set that is not the standing schedule is the user's, and holds until it is NaN."""
    labels = labels_of(n.snapshots)
    p_set = components.values(n, "Link", "p_set", [vpp.name for vpp in vpps])
    marked = []
    for vpp in vpps:
        at, given, held = vpp.periods(labels), p_set[vpp.name], vpp.held.copy()
        changed = np.abs(given - vpp.p_mw[at]) > vpp.bid.mixing.accuracy
        held[at] = ~np.isnan(given) & (held[at] | changed)
        marked.append(replace(vpp, held=held))
    return marked
