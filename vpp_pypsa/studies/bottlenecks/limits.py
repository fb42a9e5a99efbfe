"""The limits that can be eased, and the feeder with one of them eased."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.feeder.limits import Limits
from vpp_pypsa.feeder.model import Feeder

SHARE = 0.1  # by which a rating, a limit of the external grid or a tolerance is eased
STEP_PU = 0.01  # by which a voltage limit is
VOLTAGES = ("min_vm_pu", "max_vm_pu")
RATING = "rating"
SUPPLY = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
TOLERANCES = ("tolerance_mw", "tolerance_mvar")


@dataclass(frozen=True)
class Limit:
    """One limit, at a node or on the branch that feeds it. Node 0 is the PCC."""

    name: str
    node: int

    def element(self, feeder: Feeder) -> str:
        """The key of what has this limit, such as "line.16"."""
        if self.name in TOLERANCES:
            return self.name
        if self.name in SUPPLY:
            return f"ext_grid.{feeder.ext_grid}"
        grid = feeder.grid
        label = grid.rating_label(self.node) if self.name == RATING else grid.labels[self.node]
        return label.replace(" ", ".")

    def in_words(self, feeder: Feeder) -> str:
        """How it is eased, such as "1.05 to 1.06 pu"."""
        if self.name == RATING:
            return f"by {100 * SHARE:g} %"
        before, after = (_values(one, self) for one in (feeder, eased(feeder, [self])))
        unit = {"pu": "pu", "mw": "MW", "mvar": "Mvar"}[self.name.rpartition("_")[2]]
        if (before != before[0]).any():
            return f"by {100 * SHARE:g} %"
        return f"{before[0]:z.4g} to {after[0]:z.4g} {unit}"


def step_at_pcc(feeder: Feeder, name: str) -> Floats:
    """The MW or Mvar by which a limit at the PCC is eased in each period; inf if it is not set.

    A share of 0 would answer nothing, so there the share is of the feeder's own size: its peak
    demand for the external grid, and its largest forecast error for a tolerance.
    """
    size = np.abs(_values(feeder, Limit(name, 0)))
    errors = np.sum(feeder.sources.error_range, axis=-1)
    own = errors.max() if name in TOLERANCES else np.abs(feeder.demand.sum(axis=1)).max()
    return SHARE * np.where(size > 0, size, own)


def eased(feeder: Feeder, limits: Sequence[Limit]) -> Feeder:
    """The feeder with these limits eased. Its `net` is left as it was."""
    looser = replace(feeder, eased=None)
    for limit in limits:
        looser = _at_pcc(looser, limit.name) if limit.node == 0 else _in_grid(looser, limit)
    if feeder.eased is None:
        return looser
    # A limit that is already broken stays at its value at rest until the eased one passes that.
    rest, own = feeder.eased, looser.limits()
    raised = [limit.node for limit in limits if limit.name == RATING]
    factor = 1 + SHARE * np.isin(feeder.grid.ratings.node, raised)
    kept = Limits(
        vm_min=np.minimum(rest.vm_min, own.vm_min),
        vm_max=np.maximum(rest.vm_max, own.vm_max),
        loading=np.maximum(rest.loading / factor, own.loading),
        pcc_min=np.minimum(rest.pcc_min, own.pcc_min),
        pcc_max=np.maximum(rest.pcc_max, own.pcc_max),
    )
    return replace(looser, eased=kept)


def _values(feeder: Feeder, limit: Limit) -> Floats:
    """The limit in each period. Not for ratings."""
    if limit.name in SUPPLY:
        column, side = divmod(SUPPLY.index(limit.name), 2)
        return (feeder.pcc_min, feeder.pcc_max)[side][:, column]
    if limit.name in VOLTAGES:
        value = (feeder.grid.vm_min, feeder.grid.vm_max)[VOLTAGES.index(limit.name)][limit.node]
    else:
        value = getattr(feeder, limit.name)
    return np.full(len(feeder.snapshots), np.inf if value is None else value)


def _at_pcc(feeder: Feeder, name: str) -> Feeder:
    step = step_at_pcc(feeder, name)
    if name in TOLERANCES:
        return replace(feeder, **{name: getattr(feeder, name) + float(step[0])})
    column, side = divmod(SUPPLY.index(name), 2)
    bounds = np.stack([feeder.pcc_min, feeder.pcc_max])
    bounds[side, :, column] += step if side else -step
    return replace(feeder, pcc_min=bounds[0], pcc_max=bounds[1])


def _in_grid(feeder: Feeder, limit: Limit) -> Feeder:
    grid, ratings = feeder.grid, feeder.grid.ratings
    if limit.name == RATING:
        # Parallel branches share their current, so they are eased together.
        factor = 1 + SHARE * (ratings.node == limit.node)
        ratings = replace(ratings, series=ratings.series / factor, shunt=ratings.shunt / factor)
        return replace(feeder, grid=replace(grid, ratings=ratings))
    step = STEP_PU * (np.arange(len(grid.tree)) == limit.node)
    if limit.name == "min_vm_pu":
        return replace(feeder, grid=replace(grid, vm_min=np.maximum(grid.vm_min - step, 0)))
    return replace(feeder, grid=replace(grid, vm_max=grid.vm_max + step))
