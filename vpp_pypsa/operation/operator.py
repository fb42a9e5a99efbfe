"""Following an award on the day, one period at a time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.feeder.devices import Devices
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import power_flow
from vpp_pypsa.methods.compute import make_policy
from vpp_pypsa.methods.policy import Situation
from vpp_pypsa.operation.observed import (
    Observation,
    Observed,
    Observer,
    Span,
    as_injection,
    available,
)


class Operator:
    """Turns an awarded schedule into set-points, from the past and the present alone.

    Parameters
    ----------
    feeder
        The feeder that the bid was computed for.
    bid
        The owner's bid, with its private plans.
    schedule
        The award, from `get_schedule`, `load_schedule` or one of the bid's own methods.
    """

    def __init__(self, feeder: Feeder, bid: Bid, schedule: Schedule) -> None:
        check_type("schedule", schedule, Schedule, "get_schedule or bid.respond")
        check_bid(feeder, bid)
        bid.weights(schedule)  # refuses a schedule from another bid
        devices = feeder.devices
        self._feeder = feeder
        self._policy = make_policy(feeder, bid, schedule)
        self._observer = Observer(feeder)
        self._period = 0
        self._energy = devices.energy_start.astype(float)
        self._before = devices.p_before
        self._power_ahead, self._energy_ahead = _room_for_the_rest(devices)
        self._gens = np.flatnonzero([label.startswith("gen.") for label in devices.labels])
        self._keys = set_point_keys(devices)

    @property
    def snapshot(self) -> Any:
        """The snapshot that the next `step` is for, or None after the last."""
        snapshots = self._feeder.snapshots
        return snapshots[self._period] if self._period < len(snapshots) else None

    @property
    def energy_mwh(self) -> pd.Series:
        """What each store holds now."""
        devices = self._feeder.devices
        return pd.Series(self._energy, index=devices.labels, name="energy_mwh")[devices.is_store]

    def __repr__(self) -> str:
        return f"Operator({self._period} of {len(self._feeder.snapshots)} periods done)"

    def step(self, observed: Observed | None = None) -> pd.Series:
        """Advance one period, and return its set-points as values for pandapower's tables.

        `observed` maps keys such as "sgen.3.p_mw" to values; a key left out is on forecast.
        Outside the uncertainty set the answer is a best effort, and comes with a `VppWarning`.
        """
        self._check_horizon()
        snapshot = self.snapshot
        observation = self._observer.read(self._period, observed)
        self._warn([observation])
        return pd.Series(self._advance(observation), index=self._keys, name=snapshot)

    def run(self, observed: pd.DataFrame | None = None) -> pd.DataFrame:
        """Step through all remaining periods. `observed` is shaped like the profiles."""
        self._check_horizon()
        snapshots = self._feeder.snapshots[self._period :]
        observations = self._observer.read_frame(observed, self._period)
        self._warn(observations)
        rows = np.array([self._advance(observation) for observation in observations])
        return pd.DataFrame(rows, index=snapshots, columns=self._keys)

    def _check_horizon(self) -> None:
        snapshots = self._feeder.snapshots
        if self._period == len(snapshots):
            raise InputError(
                f"All {len(snapshots)} periods of the schedule are done; the last was "
                f"{snapshots[-1]}. Make a new Operator to run the day again."
            )

    def _warn(self, observations: list[Observation]) -> None:
        """Warn before anything changes, since a filter may turn the warning into an error."""
        outside = [ahead for ahead, seen in enumerate(observations) if seen.outside]
        if outside:
            later = f" and in {len(outside) - 1} later periods" if len(outside) > 1 else ""
            first = self._feeder.snapshots[self._period + outside[0]]
            warnings.warn(
                f"Outside the uncertainty set at {first}"
                f"{later}: {observations[outside[0]].outside}. The set-points keep the devices' "
                "limits, but the grid's limits and the schedule are no longer guaranteed.",
                VppWarning,
                stacklevel=3,
            )

    def _advance(self, seen: Observation) -> Floats:
        feeder, devices, period = self._feeder, self._feeder.devices, self._period
        tree, sources = feeder.grid.tree, feeder.sources
        demand = feeder.demand[period] + tree.gather(
            sources.node, seen.error * (sources.device < 0)
        )
        p_min, p_max = self._p_span(seen)
        now = Situation(
            period, seen.error, demand, p_min, p_max, self._energy.copy(), not seen.outside
        )
        asked = self._policy(now)
        p = np.clip(asked.real, p_min, p_max)
        q_span = devices.q_span(period, p)
        q = np.clip(asked.imag, *_within(as_injection(seen.limits[2:], devices.q_factor), q_span))
        values = np.column_stack([p / devices.factor, q / devices.q_factor]).ravel() + 0.0
        voltages = self._gen_voltages(seen, demand, p + 1j * q)
        self._energy = devices.level_after(self._energy, p, period)
        self._before = p
        self._period += 1
        return np.concatenate([values, voltages])

    def _p_span(self, seen: Observation) -> Span:
        """What each device can inject now. Where limits clash, the one named first holds."""
        feeder, devices, period = self._feeder, self._feeder.devices, self._period
        span = np.full(len(devices), -np.inf), available(feeder, seen)
        span = _within(span, as_injection(seen.limits[:2], devices.factor))
        span = _within(
            span, self._to_end_between(devices.energy_min[period], devices.energy_max[period])
        )
        span = _within(span, (devices.p_min[period], devices.p_max[period]))
        span = _within(span, devices.ramp_span(self._before))
        span = _within(span, self._to_end_between(*self._energy_ahead[period]))
        return _within(span, self._power_ahead[period])

    def _to_end_between(self, floor: Floats, ceiling: Floats) -> Span:
        """The injections that leave each store between these levels after this period."""
        return self._feeder.devices.span_to_end_between(
            self._energy, (floor, ceiling), self._period
        )

    def _gen_voltages(self, seen: Observation, demand: Complexes, injection: Complexes) -> Floats:
        """The voltages at which pandapower's voltage-holding gens give the planned Q."""
        if not len(self._gens):
            return np.empty(0)
        grid, nodes = self._feeder.grid, self._feeder.devices.node
        flow = power_flow(grid, seen.vm_pcc, demand - grid.tree.gather(nodes, injection))
        at = nodes[self._gens]
        # With no solution at the planned Q, the gens can only try to hold the PCC's voltage.
        return flow.vm_pu[at] if flow.converged else np.full(len(at), seen.vm_pcc)


def set_point_keys(devices: Devices) -> pd.Index:
    """Each device's P and Q, and then each gen's voltage."""
    powers = [f"{label}.{column}" for label in devices.labels for column in ("p_mw", "q_mvar")]
    voltages = [f"{label}.vm_pu" for label in devices.labels if label.startswith("gen.")]
    return pd.Index(powers + voltages, dtype=object)


def check_type(name: str, value: object, kind: type, source: str) -> None:
    """Refuse an argument of the wrong kind, and say where the right one comes from."""
    if not isinstance(value, kind):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a {kind.__name__}. Get one from {source}."
        )


def check_bid(feeder: Feeder, bid: Bid) -> None:
    """Refuse a bid that this feeder cannot be operated from."""
    check_type("feeder", feeder, Feeder, "read_feeder")
    check_type("bid", bid, Bid, "compute_bid or load_bid")
    if bid.private is None:
        raise InputError(
            "The bid is public, so it holds no plans to operate from. Use the owner's private "
            "bid: the one that compute_bid returned, not its public() copy."
        )
    if bid.private.feeder_digest != feeder.digest:
        raise InputError(
            "The bid was computed for another feeder: the net, profiles, uncertainty or "
            "tolerances differ. Read the feeder with the bid's inputs, or compute a new bid."
        )


def _within(span: Span, wish: Span) -> Span:
    """The part of `wish` that lies in `span`, or else the nearest end of `span`."""
    return np.clip(wish[0], *span), np.clip(wish[1], *span)


def _room_for_the_rest(devices: Devices) -> tuple[list[Span], list[Span]]:
    """For each period, the injections and final energies from which later limits can be met.

    Every deliverable day keeps these, so they only steer a best effort.
    """
    power = [(devices.p_min[-1], devices.p_max[-1])]
    for period in range(len(devices.p_min) - 2, -1, -1):
        low, high = power[-1]
        limits = devices.p_min[period], devices.p_max[period]
        power.append(_within(limits, (low - devices.ramp_up, high + devices.ramp_down)))
    power.reverse()
    levels = devices.levels_that_last(*np.swapaxes(power, 0, 1))
    return power, list(zip(*levels, strict=True))
