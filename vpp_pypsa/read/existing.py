"""Easing the limits that a feeder breaks with its devices at rest."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.feeder.limits import Limits
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.names import named
from vpp_pypsa.feeder.rest import at_rest
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.feeder.taps import regulated_flow

# How far past its worst value at rest a limit is eased, in pu or as a share of the limit. Without
# this room no bound on the power flow could show that a plan keeps it. The promise allows 5e-4.
HARMLESS = 4e-4
ROUNDING = 1e-9  # a limit that is passed by less is not broken
MOST_AIMED = 24  # broken limits of each kind that get a corner of a budget's set to themselves


def ease_limits(feeder: Feeder) -> Feeder:
    """The feeder with each limit that is broken at rest eased, in that period alone.

    The worst value is the worst of some corners of the uncertainty set, each a real power flow. So
    no limit is eased by more than the feeder can really break it by.
    """
    stated, rest = feeder.limits(), feeder.net_demand(at_rest(feeder))
    worst, everywhere = stated, np.ones(len(feeder.grid.tree), dtype=complex)
    for all_one_way in (everywhere, -everywhere):
        worst = _with_corners(feeder, worst, rest, all_one_way)
    for weight in _aimed(feeder, stated, worst, rest):
        worst = _with_corners(feeder, worst, rest, weight)
    notes = list(_notes(feeder, stated, worst))
    if not notes:
        return feeder

    def eased(name: str, room: Floats | float) -> Floats:
        limit, value = getattr(stated, name), getattr(worst, name)
        return np.where(_broken(limit, value), value + room, limit)

    exchange = [HARMLESS * np.minimum(np.abs(end), 1) for end in (worst.pcc_min, worst.pcc_max)]
    limits = Limits(
        eased("vm_min", -HARMLESS),
        eased("vm_max", HARMLESS),
        eased("loading", HARMLESS),
        eased("pcc_min", -exchange[0]),
        eased("pcc_max", exchange[1]),
    )
    return replace(feeder, eased=limits, notes=(*feeder.notes, *notes))


def hint(feeder: Feeder) -> str:
    """A sentence to add to a refusal, if `allow_existing_violations` would ease a limit."""
    if feeder.eased is not None or ease_limits(feeder).eased is None:
        return ""
    return (
        " The feeder can be over a limit even with its devices at rest: "
        "read_feeder(allow_existing_violations=True) only asks that a bid makes that no worse."
    )


def _broken(limit: Floats, value: Floats) -> Bools:
    return (value < limit - ROUNDING) | (value > limit + ROUNDING)


def _with_corners(feeder: Feeder, worst: Limits, rest: Complexes, weight: Complexes) -> Limits:
    """`worst`, widened by the flows at the errors that raise Σ Re(conj(weight) demand) most."""
    for flow in _flows(feeder, rest + _errors(feeder, weight)):
        solved = flow.converged[:, None]
        vm_pu, loading = (np.where(solved, each, np.nan) for each in (flow.vm_pu, flow.loading))
        pcc = np.where(solved, np.column_stack([flow.pcc.real, flow.pcc.imag]), np.nan)
        worst = Limits(
            np.fmin(worst.vm_min, vm_pu),
            np.fmax(worst.vm_max, vm_pu),
            np.fmax(worst.loading, loading),
            np.fmin(worst.pcc_min, pcc),
            np.fmax(worst.pcc_max, pcc),
        )
    return worst


def _errors(feeder: Feeder, weight: Complexes) -> Complexes:
    """The corner's errors in demand (periods, nodes). A curtailable plant can only fall short."""
    sources, plants = feeder.sources, feeder.sources.device >= 0
    down, up = sources.error_range
    down[:, plants] = 0
    least = np.maximum(-sources.factor * sources.low_mw, 0)[:, plants]
    up[:, plants] = np.maximum(feeder.available()[:, sources.device[plants]] - least, 0)
    per_mw = 1 + 1j * sources.q_per_p
    effect = (weight[..., sources.node].conj() * per_mw).real
    error = np.where(effect > 0, up, -down)
    if feeder.budget is not None:
        rank = np.argsort(np.argsort(-effect * error, axis=1), axis=1)
        error *= np.clip(feeder.budget - rank, 0, 1)
    return feeder.grid.tree.gather(sources.node, error * per_mw)


def _flows(feeder: Feeder, demand: Complexes) -> Iterator[Flow]:
    """At each end of the supply's range, with the regulated buses at each end of their bands."""
    taps = feeder.taps
    for vm_pcc in np.unique(feeder.supply_range, axis=0):
        for edge in taps.band[: 2 if len(taps) else 1]:
            yield regulated_flow(feeder.grid, taps.holding(edge), vm_pcc, demand, taps.start)


def _aimed(feeder: Feeder, stated: Limits, worst: Limits, rest: Complexes) -> Iterator[Complexes]:
    """For the limits that are most broken, how much each node's demand strains them."""
    if not np.any(feeder.sources.error_range):
        return
    grid, tree = feeder.grid, feeder.grid.tree
    nodes, power = np.arange(len(tree)), tree.below(rest)

    def most(excess: Floats) -> list[int]:
        excess = excess.max(axis=0)
        order = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > 0)]
        return order[:: max(len(order) // MOST_AIMED, 1)].tolist()

    for sign, excess in ((1, stated.vm_min - worst.vm_min), (-1, worst.vm_max - stated.vm_max)):
        for node in most(excess):
            yield sign * tree.along(grid.impedance * tree.below(1.0 * (nodes == node)))
    for node in np.unique(grid.ratings.node[most(worst.loading - stated.loading)]):
        # Demand elsewhere adds to the current by lowering the voltage.
        behind, flow = tree.along(1.0 * (nodes == node)), power[:, node, None]
        shared = tree.along(grid.impedance * tree.below(1.0 * (nodes == node)))
        yield behind * flow + np.abs(flow) ** 2 * shared


def _notes(feeder: Feeder, stated: Limits, worst: Limits) -> Iterator[str]:
    """One sentence for each element and limit that is eased."""
    grid, pcc = feeder.grid, f"ext_grid {feeder.ext_grid}"
    exchange = [f"the P of {pcc}", f"the Q of {pcc}"]
    kinds = (
        ("vm_min", grid.labels, "{} falls to {:.4f} pu, below its limit of {:.6g}"),
        ("vm_max", grid.labels, "{} rises to {:.4f} pu, above its limit of {:.6g}"),
        ("loading", grid.ratings.labels, "{} carries up to {:.1%} of its limit"),
        ("pcc_min", exchange, "{} falls to {:.4g}, below its limit of {:.6g}"),
        ("pcc_max", exchange, "{} rises to {:.4g}, above its limit of {:.6g}"),
    )
    for name, labels, words in kinds:
        limit, value = getattr(stated, name), getattr(worst, name)
        broken = _broken(limit, value)
        excess = np.abs(np.subtract(value, limit, out=np.zeros(value.shape), where=broken))
        columns: dict[str, list[int]] = {}
        for column in np.flatnonzero(broken.any(axis=0)).tolist():
            columns.setdefault(labels[column], []).append(column)
        for label, own in columns.items():
            period, place = np.unravel_index(excess[:, own].argmax(), (len(excess), len(own)))
            at = period, own[place]
            fact = words.format(named(feeder.net, label), value[at], limit[at])
            yield (
                f"With the devices at rest, {fact}. In {broken[:, own].any(axis=1).sum()} of "
                f"{len(broken)} periods, that limit is "
                "eased to the period's worst value at rest."
            )
