"""`n.optimize.expressions` for a network with VPPs, whose cost is no price on a power."""

from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
import pypsa
from pypsa.optimization.expressions import StatisticExpressionsAccessor
from scipy import sparse

from vpp_pypsa.market.block import VARIABLE, Block, expression
from vpp_pypsa.market.components import parts


class VppExpressions(StatisticExpressionsAccessor):
    """PyPSA's expressions, with the VPPs' cost in `opex`."""

    def opex(self, *args: Any, **kwargs: Any) -> linopy.LinearExpression:
        """PyPSA's operating cost, with each VPP's where `n.statistics.opex` has it."""
        block = getattr(self._n.optimize, "block", None)
        if block is None:
            return super().opex(*args, **kwargs)
        named = kwargs.get("groupby_time", kwargs.get("aggregate_time", "sum"))
        return _WithCosts(self._n, block, args[1] if args[1:] else named).opex(*args, **kwargs)


class _WithCosts(StatisticExpressionsAccessor):
    """Adds the costs to each component's own, before PyPSA filters and groups them."""

    def __init__(self, n: pypsa.Network, block: Block, over_time: str | bool) -> None:
        super().__init__(n)
        self._block, self._over_time = block, over_time

    def _aggregate_components(self, func: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def with_costs(n: pypsa.Network, kind: str, port: str) -> Any:
            own = func(n, kind, port)
            return own + self._costs(own) if kind == "StorageUnit" else own

        return super()._aggregate_components(with_costs, *args, **kwargs)

    def _costs(self, own: linopy.LinearExpression) -> linopy.LinearExpression:
        """The VPPs' costs, over the same storage units and snapshots as `own`."""
        n, windows = self._n, self._block.windows
        indexes = [own.indexes["name"].rename("name")]
        units = indexes[0].get_indexer([parts(w.vpp.name)["StorageUnit"] for w in windows])
        count = len(units)
        place = sparse.csr_array((np.ones(count), (units, range(count))), (len(indexes[0]), count))
        weights = n.snapshot_weightings["objective"].to_numpy(float)[windows[0].snapshots]
        if self._over_time:
            total = weights.sum() if self._over_time == "mean" else 1
            time = sparse.csr_array(weights[None] / total)
        else:
            time = sparse.csr_array(sparse.eye_array(len(weights)))
            indexes.append(own.indexes["snapshot"].rename("snapshot"))
        rows = sparse.csr_array(sparse.kron(place, time) @ self._block.cost_per_h)
        return expression(n.model, rows, n.model[VARIABLE].labels.to_numpy(), indexes)
