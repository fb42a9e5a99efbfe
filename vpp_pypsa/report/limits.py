"""What keeps a feeder from offering more."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from vpp_pypsa.arrays import Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.operation.replay import ACCURACY
from vpp_pypsa.report.regions import import_span
from vpp_pypsa.report.tables import figure, moments
from vpp_pypsa.studies.view import counted

Q_SETTINGS = 9  # tried from all devices at their lowest Q to all at their highest
# Voltage limits lie about 0.1 pu apart, so 0.01 pu too much weighs like 10 % too much current.
PU_PER_RATING = 0.1
NAMES_SHOWN = 4
OWN_SIZE = "the devices' size"


@dataclass(frozen=True)
class Limits:
    """What limits one site's offer."""

    brief: str  # such as "the voltage at bus 17"
    sentences: list[str]


@dataclass(frozen=True)
class _Strain:
    """The limit that is broken most in one period."""

    excess: float  # as a share of a rating; positive if broken
    limit: str
    effect: str


def limits_of(feeder: Feeder, bid: Bid, schedule: Schedule) -> Limits:
    """Run all devices flat out in each direction, and name the grid limit that this breaks."""
    devices = feeder.devices
    most = feeder.available()
    least = np.minimum(devices.p_min, most)
    size = (most - least).sum(axis=1).mean()
    if size <= 0:
        sentence = "No device can change its active power, so the bid is a fixed import."
        return Limits("no device with flexible power", [sentence])
    low, high = import_span(bid)
    sentences = [
        f"On average the bid spans {figure((high - low).mean())} MW, and the devices "
        f"{figure(size)} MW."
    ]
    causes = []
    for action, p in (("feeding in the most", most), ("drawing the most", least)):
        strains = _flat_out(feeder, p)
        broken = [period for period, strain in enumerate(strains) if strain.excess > ACCURACY]
        if not broken:
            sentences.append(
                f"With all devices {action}, the grid keeps its limits on the forecast."
            )
            continue
        cause = Counter(strains[period].limit for period in broken).most_common(1)[0][0]
        worst = max(
            (t for t in broken if strains[t].limit == cause), key=lambda t: strains[t].excess
        )
        causes.append(cause)
        sentences.append(
            f"With all devices {action}, the forecast breaks a limit in {len(broken)} of "
            f"{counted(len(strains), 'period')}: {strains[worst].effect} at "
            f"{moments(feeder.snapshots)[worst]}."
        )
    reserve = np.minimum(_reserve(feeder, bid), size).max()
    if reserve > ACCURACY:
        causes = causes or [OWN_SIZE, "a reserve for forecast errors"]
        sentences.append(
            f"Up to {figure(reserve)} MW is held back each way to balance forecast errors."
        )
    return Limits(
        " and ".join(dict.fromkeys(causes or [OWN_SIZE])), sentences + _links(bid, schedule)
    )


def _flat_out(feeder: Feeder, p: Floats) -> list[_Strain]:
    """Each period's worst limit at the injections `p`, with the reactive power that helps most."""
    devices = feeder.devices
    tried = [
        _strains(
            feeder, feeder.flow(p + 1j * (devices.q_min + share * (devices.q_max - devices.q_min)))
        )
        for share in np.linspace(0, 1, Q_SETTINGS)
    ]
    return [min(period, key=lambda strain: strain.excess) for period in zip(*tried, strict=True)]


def _strains(feeder: Feeder, flow: Flow) -> list[_Strain]:
    grid, vm_pu, loading = feeder.grid, flow.vm_pu, flow.loading
    exchange = np.column_stack([flow.pcc.real, flow.pcc.imag])
    strains = []
    for period, converged in enumerate(flow.converged):
        if not converged:
            strains.append(_Strain(np.inf, "voltage collapse", "the power flow has no solution"))
            continue
        allowed = np.clip(vm_pu[period], grid.vm_min, grid.vm_max)
        beyond = np.abs(vm_pu[period] - allowed)
        node = beyond.argmax()
        bus = grid.labels[node]
        effect = f"{bus} reaches {vm_pu[period, node]:.3f} pu against {allowed[node]:g}"
        found = [_Strain(beyond[node] / PU_PER_RATING, f"the voltage at {bus}", effect)]
        if loading.shape[1]:
            share, branch = loading[period].max(), grid.ratings.labels[loading[period].argmax()]
            effect = f"{branch} carries {100 * share:.0f} % of its limit"
            found.append(_Strain(share - 1, f"the rating of {branch}", effect))
        allowed = np.clip(exchange[period], feeder.pcc_min[period], feeder.pcc_max[period])
        for value, bound, unit in zip(exchange[period], allowed, ("MW", "Mvar"), strict=True):
            excess = abs(value - bound) / max(abs(value), abs(bound), ACCURACY)
            effect = f"the import reaches {figure(value)} {unit} against {bound:g}"
            found.append(_Strain(excess, f"the limits of ext_grid {feeder.ext_grid}", effect))
        strains.append(max(found, key=lambda strain: strain.excess))
    return strains


def _reserve(feeder: Feeder, bid: Bid) -> Floats:
    """The part of each period's largest total error that the PCC's tolerance does not take."""
    if bid.method == "dc":
        return np.zeros(1)
    sources = feeder.sources
    covered = (sources.device < 0) & ~np.isin(sources.labels, bid.dropped)
    widths = -np.sort(-np.stack(sources.error_range) * covered, axis=-1)
    budget = np.inf if feeder.budget is None else feeder.budget
    at_extreme = np.clip(budget - np.arange(widths.shape[-1]), 0, 1)
    return (widths @ at_extreme).max(axis=0) - bid.tolerance_mw


def _links(bid: Bid, schedule: Schedule) -> list[str]:
    """The ramps and stores that the award uses to the full."""
    offer, links, private = bid.offer, bid.links, bid.private
    if private is None:
        return []
    starts = np.searchsorted(offer.period, np.arange(len(bid.snapshots)))
    low, high, lost, gained = (
        np.add.reduceat(bid.weights(schedule)[:, None] * values, starts)
        for values in (offer.range_low, offer.range_high, offer.gain_low, offer.gain_high)
    )
    ramp_room = np.minimum(
        links.ramp_up - (high[1:] - low[:-1]), links.ramp_down - (high[:-1] - low[1:])
    )
    # Every store must end as full as it began, so the last period says nothing of its size.
    energy_room = np.minimum(
        lost.cumsum(axis=0) - links.energy_floor, links.energy_ceiling - gained.cumsum(axis=0)
    )[:-1]
    sentences = []
    for what, labels, room in (
        ("ramp limit", private.ramp_labels, ramp_room),
        ("energy limit", private.store_labels, energy_room),
    ):
        tight = [labels[column] for column in np.flatnonzero((room < ACCURACY).any(axis=0))]
        more = f" and {len(tight) - NAMES_SHOWN} more" if len(tight) > NAMES_SHOWN else ""
        if tight:
            sentences.append(
                f"The schedule reaches the {what} of {', '.join(tight[:NAMES_SHOWN])}{more}."
            )
    return sentences
