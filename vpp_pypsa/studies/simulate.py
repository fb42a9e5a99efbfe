"""The course of a study: each window is dispatched, operated and re-balanced in turn."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pypsa

from vpp_pypsa.arrays import Bools, Complexes, Floats
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InfeasibleError, SolverError, VppWarning
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.market.network import add_vpp, get_schedule
from vpp_pypsa.methods.compute import reporting
from vpp_pypsa.operation.replay import replay
from vpp_pypsa.studies.realisations import draw, voltage_key
from vpp_pypsa.studies.site import Site
from vpp_pypsa.studies.study import Bidder, Study
from vpp_pypsa.studies.system.acflow import AcFlow
from vpp_pypsa.studies.system.balancing import Balance, Balancer
from vpp_pypsa.studies.system.rolling import Carried, carried_from, window_of
from vpp_pypsa.studies.system.solving import copy_of, prices_at, solve, system_cost
from vpp_pypsa.studies.system.timing import Timing
from vpp_pypsa.studies.windows import Standing, standing
from vpp_pypsa.studies.workers import run_jobs

Key = TypeVar("Key", bound=Hashable)
_Group: TypeAlias = tuple[list[int], Sequence[Standing | None], Carried]

# Fewer power flows than this are done before a new process has imported pandapower.
FLOWS_WORTH_A_WORKER = 400
AGREEMENT = 1e-5  # pu between the two sides' voltages: a tenth of what counts as a violation
MOST_ROUNDS = 10  # two or three are usual; a tap that hunts between two positions never settles


class Award(NamedTuple):
    """What `replay` and `Operator` take first."""

    feeder: Feeder
    bid: Bid
    schedule: Schedule


@dataclass(frozen=True, eq=False)
class Day:
    """What a study keeps of a `Replay`."""

    periods: pd.DataFrame
    excess: pd.DataFrame
    worst: pd.DataFrame
    existing: pd.DataFrame
    voltages: pd.DataFrame  # by bus: the day's lowest and highest
    end: Standing


@dataclass(frozen=True, eq=False)
class Clearing:
    """One window's day-ahead dispatch."""

    timing: Timing
    awards: list[Award]  # by site
    cost: float
    price: Floats  # (periods, sites)
    branches: list[str]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One window of one realisation."""

    clearing: Clearing
    days: list[Day]  # by site
    balance: Balance
    converged: Bools  # (periods, sites) whether the transmission system's power flow did
    gap_pu: Floats  # (periods, sites) between its voltage and the one that the feeder saw


def simulate(study: Study, bidder: Bidder) -> tuple[list[list[Outcome]], list[pypsa.Network]]:
    """The outcomes by realisation and window, and the first realisation's solved networks."""
    outcomes: list[list[Outcome]] = [[] for _ in range(study.realisations)]
    names, networks = [site.name for site in study.sites], []
    # Realisations that have led to the same state share their bids and their dispatch.
    groups: list[_Group] = [(list(range(study.realisations)), [None] * len(names), {})]
    for window in study.windows:
        later: list[_Group] = []
        for numbers, starts, carried in groups:
            sites = bidder.sites(window, dict(zip(names, starts, strict=True)))
            solved = _dispatch(study, window, sites, carried)
            ends = defaultdict(list)
            for number, outcome in _operate(study, window, sites, solved, numbers).items():
                outcomes[number].append(outcome)
                ends[tuple(day.end for day in outcome.days)].append(number)
            if window is not study.windows[-1]:
                planned = carried_from(solved, study.n)
                later += [(same, end, planned) for end, same in ends.items()]
            if 0 in numbers:
                networks.append(copy_of(solved))  # PyPSA can neither copy nor pickle its model
        groups = later
    return outcomes, networks


def replays(
    study: Study, days: Mapping[Key, tuple[Award, pd.DataFrame]], title: str
) -> dict[Key, Day]:
    """Operate and check each award on its observed day. Equal days are done once."""
    same = {key: (id(award), seen.to_numpy().tobytes()) for key, (award, seen) in days.items()}
    jobs = {same[key]: partial(_replay_day, *day) for key, day in days.items()}
    small = len(jobs) * study.windows[0].periods.stop < FLOWS_WORTH_A_WORKER
    found = {}
    with (
        reporting(study.progress, title) as report,
        closing(run_jobs(jobs, study.executor, small=small)) as outcomes,
    ):
        report(0, len(jobs))
        for job, outcome in outcomes:
            found[job] = outcome.result()
            outcome.repeat_warnings()
            report(len(found), len(jobs))
    return {key: found[job] for key, job in same.items()}


def _dispatch(study: Study, window: Timing, sites: list[Site], carried: Carried) -> pypsa.Network:
    n = window_of(study.n, window.snapshots, carried)
    for site in sites:
        assert site.bid is not None
        add_vpp(n, site.name, site.bus, site.bid, copies=site.copies)
    try:
        solve(n, study.optimize)
    except (InfeasibleError, SolverError) as error:
        if study.rolls:
            error.args = (f"In the window from {sites[0].feeder.snapshots[0]}: {error}",)
        raise
    return n


def _operate(
    study: Study, window: Timing, sites: list[Site], solved: pypsa.Network, numbers: list[int]
) -> dict[int, Outcome]:
    """One dispatch in each of these realisations."""
    buses = [site.bus for site in sites]
    balancer = Balancer(solved, buses, hands_over=window is not study.windows[-1])
    awards = [Award(s.feeder, s.bid, get_schedule(solved, s.name)) for s in sites if s.bid]
    price = window.prices(prices_at(solved, buses))
    clearing = Clearing(window, awards, system_cost(solved), price, balancer.branches)
    drawn = {
        number: [draw(s.feeder, number, study.seed, s.name, window.periods) for s in study.sites]
        for number in numbers
    }
    operation = _Operation(study, clearing, balancer)
    if study.transmission == "dc":
        return {k: operation.balanced(days) for k, days in operation.replayed(drawn).items()}
    with warnings.catch_warnings():
        # The rounds would repeat this, also for voltages that are not final. A note says it once.
        warnings.filterwarnings("ignore", "Outside the uncertainty set", VppWarning)
        return operation.coupled(drawn, AcFlow(solved, {site.name: site.bus for site in sites}))


class _Operation:
    """The feeders and the transmission system on the day, after one clearing."""

    def __init__(self, study: Study, clearing: Clearing, balancer: Balancer) -> None:
        self._study, self._clearing, self._balancer = study, clearing, balancer
        self._awards, self._timing = clearing.awards, clearing.timing
        self._copies = np.array([site.copies for site in study.sites])
        self._scheduled = np.transpose(
            [award.schedule.p_mw + 1j * award.schedule.q_mvar for award in self._awards]
        )

    def replayed(self, seen: Mapping[int, list[pd.DataFrame]]) -> dict[int, list[Day]]:
        """Each site's day in each realisation."""
        jobs = {
            (number, place): day
            for number, frames in seen.items()
            for place, day in enumerate(zip(self._awards, frames, strict=True))
        }
        days = replays(self._study, jobs, "realisations")
        return {k: [days[k, place] for place in range(len(self._awards))] for k in seen}

    def balanced(self, days: list[Day]) -> Outcome:
        """These days with the re-balance around them."""
        balance = self._rebalance(self._exchange(days))
        shape = self._scheduled.shape
        return Outcome(self._clearing, days, balance, np.ones(shape, bool), np.zeros(shape))

    def coupled(self, drawn: Mapping[int, list[pd.DataFrame]], flow: AcFlow) -> dict[int, Outcome]:
        """The same, with each side's power flow solved at the other's result until they agree."""
        forecast = np.transpose([award.feeder.vm_pcc for award in self._awards])
        self._rebalance(self._scheduled)
        first = self._voltages(flow, self._scheduled)
        supply = dict.fromkeys(drawn, np.where(np.isnan(first), forecast, first))
        failed = {number: np.zeros(forecast.shape, bool) for number in drawn}
        outcomes = {}
        for _ in range(MOST_ROUNDS):
            seen = {number: self._supplied(drawn[number], one) for number, one in supply.items()}
            for number, days in self.replayed(seen).items():
                outcome = self.balanced(days)
                found = self._voltages(flow, self._exchange(days))
                # A flow that failed once is given up, or the rounds might go to and fro.
                failed[number] |= np.isnan(found)
                found = np.where(failed[number], forecast, found)
                gap = np.abs(found - supply.pop(number))
                outcomes[number] = replace(outcome, converged=~failed[number], gap_pu=gap)
                if gap.max() > AGREEMENT:
                    supply[number] = found
            if not supply:
                break
        return outcomes

    def _supplied(self, frames: list[pd.DataFrame], vm_pu: Floats) -> list[pd.DataFrame]:
        return [
            frame.assign(**{voltage_key(award.feeder): own})
            for award, frame, own in zip(self._awards, frames, vm_pu.T, strict=True)
        ]

    def _exchange(self, days: list[Day]) -> Complexes:
        """A feeder whose power flow fails has no exchange to settle; that is a violation."""
        found = np.transpose([day.periods["p_mw"] + 1j * day.periods["q_mvar"] for day in days])
        return np.where(np.isnan(found), self._scheduled, found)

    def _rebalance(self, exchange: Complexes) -> Balance:
        deviation = (exchange - self._scheduled).real * self._copies
        return self._balancer.rebalance(self._timing.by_snapshot(deviation))

    def _voltages(self, flow: AcFlow, exchange: Complexes) -> Floats:
        """The voltages (periods, sites) after the last re-balance."""
        imports = self._timing.by_snapshot(exchange * self._copies)
        return self._timing.by_period(flow.voltages(self._balancer.set_points(), imports))


def _replay_day(award: Award, observed: pd.DataFrame) -> Day:
    day, devices = replay(*award, observed), award.feeder.devices
    voltages = pd.DataFrame({"vm_min_pu": day.vm_pu.min(), "vm_max_pu": day.vm_pu.max()})
    level = day.energy_mwh.iloc[-1].reindex(list(devices.labels), fill_value=0.0).to_numpy()
    p_mw = day.set_points[[f"{label}.p_mw" for label in devices.labels]].to_numpy()[-1]
    end = standing(devices, level, p_mw * devices.factor)
    supply = observed.get(voltage_key(award.feeder), award.feeder.vm_pcc)
    periods = day.periods.assign(pcc_vm_pu=np.asarray(supply))
    return Day(periods, day.excess, day.worst, day.existing, voltages, end)
