"""`n.optimize` for a network with VPPs. Every way to solve goes through it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import linopy
import pandas as pd
import pypsa
from pypsa.optimization.optimize import OptimizationAccessor

from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.market import components, mga, pins, record
from vpp_pypsa.market.block import VARIABLE, Block, add_block
from vpp_pypsa.market.expressions import VppExpressions
from vpp_pypsa.market.record import Vpp
from vpp_pypsa.market.window import Window


class VppAccessor(OptimizationAccessor):
    """PyPSA's optimisation accessor, which also dispatches the network's VPPs."""

    def __init__(self, n: pypsa.Network) -> None:
        super().__init__(n)
        self.expressions = VppExpressions(n)
        self.bids: dict[str, Bid] = {}  # parsed from n.meta, by id
        self.block: Block | None = None  # the VPPs in n.model

    def __call__(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        """PyPSA's build and solve. A failure is put on record."""
        return self._noted(*super().__call__(*args, **kwargs))

    def solve_model(self, *args: Any, **kwargs: Any) -> tuple[str, str]:
        """PyPSA's solve. A failure is put on record."""
        return self._noted(*super().solve_model(*args, **kwargs))

    def create_model(self, *args: Any, **kwargs: Any) -> linopy.Model:
        """PyPSA's model, with each VPP's bid as constraints and cost on its link."""
        n = self._n
        vpps = read_all(n, self.bids)
        migrate(n, vpps)
        self.block = None
        if message := lost_bids(n):
            warnings.warn(message, VppWarning, stacklevel=2)
        if not vpps:
            return super().create_model(*args, **kwargs)
        components.neutralise(n, [vpp.name for vpp in vpps])
        with pins.released(n, vpps), warnings.catch_warnings():
            # linopy warns if only some components of a kind have a p_set or an inflow, as ours do.
            warnings.filterwarnings("ignore", "NaN in the constraint RHS")
            warnings.filterwarnings("ignore", "Variable 'StorageUnit-spill' has absent slots")
            model = super().create_model(*args, **kwargs)
        snapshots = n.snapshots.get_indexer(model.parameters.snapshots.to_index())
        windows = [Window(vpp, snapshots) for vpp in vpps if components.is_active(n, vpp.name)]
        if windows:
            weightings = n.snapshot_weightings["objective"].to_numpy(float)
            self.block = add_block(model, windows, weightings)
        return model

    def assign_solution(self, *args: Any, **kwargs: Any) -> None:
        """PyPSA's results, and each VPP's award."""
        n, names = self._n, placed(self._n)
        shares = self.block.shares(n.model[VARIABLE].solution.to_numpy()) if self.block else []
        # At a time limit linopy reports "ok" even if the solver has found no point yet.
        solved = all(window.is_mix(share) for window, share in shares)
        settled = [w.settle(share) for w, share in shares if solved and self._is_current(w)]
        idle = [record.read(n, x, self.bids) for x in names if not components.is_active(n, x)]
        holds = pins.held(n, settled + idle)
        super().assign_solution(*args, **kwargs)
        if not solved:
            self._noted("warning", str(n.model.termination_condition))
        if settled:
            n.meta = record.meta_with(n, settled)
        if settled or idle:
            pins.show_results(n, settled)
            pins.hide_repeats(n, names)
            pins.show(n, settled + idle, holds)

    def post_processing(self, *args: Any, **kwargs: Any) -> None:
        """PyPSA's prices and angles, with a price at the links' empty buses too."""
        super().post_processing(*args, **kwargs)
        pins.show_prices(self._n, placed(self._n))

    def fix_optimal_dispatch(self) -> None:
        """PyPSA's p_set for all components. A VPP's equals its pin, so it is marked as held."""
        n = self._n
        vpps = [vpp for vpp in read_all(n, self.bids) if components.is_active(n, vpp.name)]
        holds = pins.held(n, vpps)
        super().fix_optimal_dispatch()
        if vpps:
            pins.show(n, vpps, {vpp.name: holds[vpp.name] | vpp.dispatched for vpp in vpps})

    def optimize_mga_in_multiple_directions(
        self,
        directions: list[dict[str, float]] | pd.DataFrame,
        dimensions: dict[str, Any],
        snapshots: Sequence[Any] | None = None,
        multi_investment_periods: bool = False,
        slack: float = 0.05,
        model_kwargs: dict[str, Any] | None = None,
        max_parallel: int = 4,
        **kwargs: Any,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """As in PyPSA, with the VPPs free to move in each direction."""
        if isinstance(directions, pd.DataFrame):
            directions = list(directions.T.to_dict().values())
        if model_kwargs is None:
            model_kwargs = pypsa.options.params.optimize.model_kwargs.copy()
        kwargs |= {"dimensions": dimensions, "snapshots": snapshots, "slack": slack}
        kwargs |= {"multi_investment_periods": multi_investment_periods}
        kwargs |= {"model_kwargs": model_kwargs}
        return mga.in_directions(self._n, list(directions), max_parallel, kwargs)

    def forget(self, name: str) -> None:
        """Drop a VPP that was removed. Its rows stay in n.model, but give no award."""
        kept = self._n.meta.get(record.KEY, {}).get("bids", {})
        self.bids = {key: bid for key, bid in self.bids.items() if key in kept}
        if self.block:
            self.block = replace(self.block, removed=self.block.removed | {name})

    def models(self, name: str) -> bool:
        """Whether this VPP is part of n.model."""
        windows = self.block.windows if self.block else []
        return any(window.vpp.name == name and self._is_current(window) for window in windows)

    def _is_current(self, window: Window) -> bool:
        return self.block is not None and window.vpp.name not in self.block.removed

    def _noted(self, status: str, condition: str) -> tuple[str, str]:
        """PyPSA keeps old results if a solve fails, and a rolling horizon just goes on."""
        if status != "ok" and self.block:
            n, failed = self._n, []
            for window in filter(self._is_current, self.block.windows):
                vpp = record.read(n, window.vpp.name, self.bids)
                failed.append(replace(vpp, failed=vpp.failed | window.inside, failure=condition))
            n.meta = record.meta_with(n, failed)
        return status, condition


def migrate(n: pypsa.Network, vpps: list[Vpp]) -> None:
    """Give VPPs of version 1 today's components. Their schedules and the user's holds stay."""
    old = [vpp for vpp in vpps if "Store" in components.present(n, vpp.name)]
    if old:
        holds = pins.held(n, old)
        for vpp in old:
            components.migrate(n, vpp.name)
        pins.hide_repeats(n, [vpp.name for vpp in old])
        pins.show(n, old, holds)
        pins.show_prices(n, [vpp.name for vpp in old])
        n.meta = record.meta_with(n, old)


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
    components.check(n, [vpp.name for vpp in vpps])
    return vpps
