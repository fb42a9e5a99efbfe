"""Following an award on the day, one period at a time."""

import hashlib
import warnings
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.feeder.sweep import Flow
from vpp_pypsa.files import PathLike
from vpp_pypsa.methods import PACKAGES
from vpp_pypsa.methods.baselines.branchflow import size_of
from vpp_pypsa.methods.compute import check_method
from vpp_pypsa.methods.policy import Aim, Policy, Situation
from vpp_pypsa.operation.account import ACCURACY, account
from vpp_pypsa.operation.limits import DeviceLimits
from vpp_pypsa.operation.observed import Observation, Observed, Observer
from vpp_pypsa.operation.redispatch import Redispatch
from vpp_pypsa.read.start import handed_over
from vpp_pypsa.read.state import State, as_state

_NO_GUARANTEE = "The grid's limits and the schedule are no longer guaranteed."


@dataclass(frozen=True, eq=False)
class _Memory:
    """All that changes from one period to the next."""

    period: int
    level: Floats  # (devices,) MWh
    injection: Floats  # (devices,) MW in the period before; NaN if the next is free
    within_set: bool  # whether each period so far was inside the uncertainty set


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
    resume
        The path of a file that `save` wrote for this same award. The day goes on from there.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> bid = vpp.compute_bid(feeder, "dc")
    >>> vpp.Operator(feeder, bid, bid.respond([20, 90]))
    Operator(0 of 2 periods done)
    """

    def __init__(
        self, feeder: Feeder, bid: Bid, schedule: Schedule, *, resume: PathLike | None = None
    ) -> None:
        check_type("schedule", schedule, Schedule, "get_schedule or bid.respond")
        check_bid(feeder, bid)
        feeder = on_clock_of(bid, feeder)
        weights = bid.weights(schedule)  # refuses a schedule from another bid
        devices = feeder.devices
        self._feeder, self._size = feeder, size_of(feeder)
        self._policy = _make_policy(feeder, bid, schedule)
        self._scheduled = schedule.p_mw.to_numpy() + 1j * schedule.q_mvar.to_numpy()
        award = (feeder.digest + bid.id).encode() + (weights + 0.0).astype("<f8").tobytes()
        self._award = hashlib.sha256(award).hexdigest()[:32]
        self._observer, self._limits = Observer(feeder), DeviceLimits(feeder)
        self._gens = np.flatnonzero([label.startswith("gen.") for label in devices.labels])
        self._keys = set_point_keys(feeder)
        self._memory = _Memory(0, devices.energy_start, devices.p_before, True)
        if resume is not None:
            self._memory = self._recalled(as_state(resume, "resume"))

    @property
    def snapshot(self) -> Any:
        """The snapshot that the next `step` is for, or None after the last."""
        snapshots, period = self._feeder.snapshots, self._memory.period
        return snapshots[period] if period < len(snapshots) else None

    @property
    def energy_mwh(self) -> pd.Series:
        """What each store holds now. For a shiftable load, that is what it has taken so far."""
        devices = self._feeder.devices
        return pd.Series(self._memory.level, devices.labels, name="energy_mwh")[devices.is_store]

    @property
    def state(self) -> State:
        """Where the operator stands, as plain values that later steps leave alone."""
        feeder, now = self._feeder, self._memory
        time = None
        if isinstance(feeder.snapshots, pd.DatetimeIndex):
            end = feeder.snapshots[-1] + pd.Timedelta(hours=feeder.hours).round("ms")
            time = end if self.snapshot is None else self.snapshot
        devices = handed_over(feeder, now.period, now.level, now.injection)
        return State(time, feeder.hours, now.period, self._award, now.within_set, devices)

    def __repr__(self) -> str:
        return f"Operator({self._memory.period} of {len(self._feeder.snapshots)} periods done)"

    def step(self, observed: Observed | None = None) -> pd.Series:
        """Advance one period, and return its set-points as values for pandapower's tables.

        Outside the uncertainty set the operator protects the grid first, and a `VppWarning` says
        what it did.

        Parameters
        ----------
        observed
            A dict or Series from keys such as "sgen.3.p_mw" to values, in the tables' units: MW,
            Mvar and pu. A key left out is on forecast.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> feeder = vpp.read_feeder(*day_case(periods=2))
        >>> bid = vpp.compute_bid(feeder, "dc")
        >>> vpp.Operator(feeder, bid, bid.respond([20, 90])).step().index[:2].tolist()
        ['sgen.0.p_mw', 'sgen.0.q_mvar']
        """
        self._check_horizon()
        snapshot = self.snapshot
        (values,) = self._operate([self._observer.read(self._memory.period, observed)])
        return pd.Series(values, index=self._keys, name=snapshot)

    def run(self, observed: pd.DataFrame | None = None) -> pd.DataFrame:
        """Step through all remaining periods, and return a row of set-points for each.

        Parameters
        ----------
        observed
            The day as it turned out, shaped like the profiles, in MW, Mvar and pu. Each period
            sees only its own row. Left out: the forecast.

        Examples
        --------
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> feeder = vpp.read_feeder(*day_case(periods=2))
        >>> bid = vpp.compute_bid(feeder, "dc")
        >>> len(vpp.Operator(feeder, bid, bid.respond([20, 90])).run())
        2
        """
        self._check_horizon()
        first = self._memory.period
        rows = self._operate(self._observer.read_frame(observed, first))
        return pd.DataFrame(np.array(rows), self._feeder.snapshots[first:], self._keys)

    def save(self, path: PathLike) -> None:
        """Write where the operator stands, for `Operator(resume=)` and `read_feeder(start=)`.

        Parameters
        ----------
        path
            The JSON file. It is replaced whole or not at all.

        Examples
        --------
        >>> import tempfile
        >>> import vpp_pypsa as vpp
        >>> from vpp_pypsa.demo.case33bw import day_case
        >>> feeder = vpp.read_feeder(*day_case(periods=2))
        >>> bid = vpp.compute_bid(feeder, "dc")
        >>> award = feeder, bid, bid.respond([20, 90])
        >>> operator = vpp.Operator(*award)
        >>> set_points = operator.step()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     operator.save(f"{folder}/state.json")
        ...     vpp.Operator(*award, resume=f"{folder}/state.json")
        Operator(1 of 2 periods done)
        """
        self.state.save(path)

    def _recalled(self, state: State) -> _Memory:
        labels = tuple(device.label for device in state.devices)
        if (state.award, labels) != (self._award, self._feeder.devices.labels):
            raise InputError(
                "resume was saved for another feeder, bid or schedule, so this day cannot go on "
                "from it. To begin a new horizon there, give it to read_feeder as start."
            )
        if state.periods_done > len(self._feeder.snapshots):
            raise InputError("resume is damaged: it has more periods done than the schedule has.")
        level = np.array([device.energy_mwh or 0.0 for device in state.devices])
        injection = np.array([device.injection_mw for device in state.devices], dtype=float)
        return _Memory(state.periods_done, level, injection, state.within_set)

    def _check_horizon(self) -> None:
        snapshots = self._feeder.snapshots
        if self.snapshot is None:
            raise InputError(
                f"All {len(snapshots)} periods of the schedule are done; the last was "
                f"{snapshots[-1]}. Make a new Operator to run the day again."
            )

    def _operate(self, observations: list[Observation]) -> list[Floats]:
        """Warn before anything changes, since a filter may turn the warning into an error."""
        memory, rows, said = self._memory, [], []
        for seen in observations:
            snapshot = self._feeder.snapshots[memory.period]
            memory, values, did = self._advance(memory, seen)
            rows.append(values)
            if did:
                said.append((snapshot, seen.outside, did))
        if said:
            warnings.warn(_warning(said), VppWarning, stacklevel=3)
        self._memory = memory
        return rows

    def _advance(self, memory: _Memory, seen: Observation) -> tuple[_Memory, Floats, str]:
        """The memory after one period, its set-points, and what there is to warn of."""
        feeder, devices, period = self._feeder, self._feeder.devices, memory.period
        sources = feeder.sources
        errors = feeder.grid.tree.gather(sources.node, seen.error * (sources.device < 0))
        now = Situation(
            feeder,
            period,
            seen.error,
            feeder.demand[period] + errors,
            seen.vm_pcc,
            *self._limits.p_span(period, seen, memory.level, memory.injection),
            *self._limits.q_span(period, seen),
            memory.level,
        )
        within_set = memory.within_set and not seen.outside
        aim, scheduled = self._policy(now), self._scheduled[period]
        injection, flow, departs = self._decide(now, aim, within_set)
        did = account(now, aim, scheduled, injection, flow) if seen.outside or departs else ""
        p, q = injection.real, injection.imag
        values = np.column_stack([p / devices.factor, q / devices.q_factor]).ravel() + 0.0
        # A gen holds the voltage at which it gives its Q. With no such flow, it tries the PCC's.
        voltages = np.where(flow.converged, flow.vm_pu[devices.node[self._gens]], now.vm_pcc)
        values = np.concatenate([values, voltages, flow.tap_pos[feeder.taps.changer]])
        level = devices.level_after(memory.level, p, period)
        return _Memory(period + 1, level, p, within_set), values, did

    def _decide(self, now: Situation, aim: Aim, within_set: bool) -> tuple[Complexes, Flow, bool]:
        """The injections, their flow, and whether a proven plan had to be given up."""
        proven = aim.trust == "proven"
        if proven and within_set and aim.flow is not None:
            return now.possible(aim.plan), aim.flow, False
        redispatch = Redispatch(now, aim, self._scheduled[now.period], self._size)
        # A proven plan may pass a limit by the rounding that its check allows.
        if aim.trust != "rough" and redispatch.plan_holds(ACCURACY / 2 if proven else 0.0):
            return redispatch.plan, redispatch.planned_flow, False
        return *redispatch.best(), proven


def _make_policy(feeder: Feeder, bid: Bid, schedule: Schedule) -> Policy:
    """The rule by which the bid's method follows this award."""
    check_method(bid.method)
    module = import_module(f"vpp_pypsa.methods.{PACKAGES[bid.method]}.policy")
    return module.make_policy(feeder, bid, schedule)


def _warning(said: list[tuple[Any, str, str]]) -> str:
    """One warning for these periods, each with what lay outside the set and what was done."""
    snapshot, outside, did = said[0]
    later = f" and in {len(said) - 1} later periods" if len(said) > 1 else ""
    if not outside:
        return f"Outside the uncertainty set earlier, which tells at {snapshot}{later}. {did}"
    text = f"Outside the uncertainty set at {snapshot}{later}: {outside}. {did}"
    # The first period may be a harmless one, so also tell of the first in which more was needed.
    for snapshot, _, did in said[1:]:
        if did.startswith("On plan") and not said[0][2].startswith("On plan"):
            return f"{text} At {snapshot}: {did} {_NO_GUARANTEE}"
    return f"{text} {_NO_GUARANTEE}"


def set_point_keys(feeder: Feeder) -> pd.Index:
    """Each device's P and Q, each gen's voltage, and each controlled transformer's tap."""
    devices = feeder.devices
    powers = [f"{label}.{column}" for label in devices.labels for column in ("p_mw", "q_mvar")]
    voltages = [f"{label}.vm_pu" for label in devices.labels if label.startswith("gen.")]
    return pd.Index(powers + voltages + feeder.taps.keys, dtype=object)


def check_type(name: str, value: object, kind: type, source: str) -> None:
    """Refuse an argument of the wrong kind, and say where the right one comes from."""
    if not isinstance(value, kind):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a {kind.__name__}. Get one from {source}."
        )


def on_clock_of(bid: Bid, feeder: Feeder) -> Feeder:
    """The feeder without its time zone, if the bid has the same clock times and no zone.

    Release 0.1 did not read a zone from a file's header, so the bids that it stored have none.
    """
    times = feeder.snapshots
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        return feeder
    if getattr(bid.snapshots, "tz", None) is not None:
        return feeder
    if not times.tz_localize(None).equals(bid.snapshots):
        return feeder
    return replace(
        feeder, snapshots=bid.snapshots, profiles=feeder.profiles.set_axis(bid.snapshots)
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
    if bid.private.feeder_digest != on_clock_of(bid, feeder).digest:
        raise InputError(
            "The bid was computed for another feeder: the net, profiles, uncertainty or "
            "tolerances differ. Read the feeder with the bid's inputs, or compute a new bid."
        )
