"""The independent check of a day: pandapower's power flow against every limit."""

from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from vpp_pypsa.arrays import Complexes
from vpp_pypsa.bid.bid import Bid
from vpp_pypsa.bid.schedule import Schedule
from vpp_pypsa.errors import InputError
from vpp_pypsa.feeder.model import Feeder
from vpp_pypsa.operation.account import ACCURACY
from vpp_pypsa.operation.excess import TOLERANCES as TOLERANCES
from vpp_pypsa.operation.excess import UNITS as UNITS
from vpp_pypsa.operation.excess import (
    device_excess,
    existing,
    grid_excess,
    tabulate,
    tolerance_excess,
)
from vpp_pypsa.operation.observed import (
    Observation,
    Observer,
    finite_frame,
    planned,
    rows_of,
)
from vpp_pypsa.operation.operator import Operator, check_type, on_clock_of, set_point_keys
from vpp_pypsa.operation.runpp import Results, run_day
from vpp_pypsa.read.keys import Keys


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """One day in pandapower's power flow, as `replay` returns it. Frames are by snapshot."""

    worst: pd.DataFrame  # by limit: the largest excess, its unit, snapshot and element
    excess: pd.DataFrame  # one column a limit, 0 where it holds
    periods: pd.DataFrame  # the exchange, its miss, the extreme voltages and loading, the cost
    set_points: pd.DataFrame
    vm_pu: pd.DataFrame  # one column a bus
    loading_percent: pd.DataFrame  # one column a line, transformer or rated switch
    energy_mwh: pd.DataFrame  # one column a store, at the end of the period
    cost: float  # of the devices, over the day
    tap_pos: pd.DataFrame  # one column a controlled transformer, where its controller left it
    # By element: each limit that the feeder breaks at rest too, and its excess on this day.
    existing: pd.DataFrame

    @property
    def violations(self) -> int:
        """The number of periods in which a limit or a tolerance is broken."""
        return int(self.periods["violation"].sum())

    @property
    def delivered(self) -> bool:
        """Whether every limit and tolerance holds in every period."""
        return not self.violations

    def __repr__(self) -> str:
        count = len(self.existing)
        known = f"; {count} limit{'s' * (count > 1)} already broken at rest" if count else ""
        if self.delivered:
            return f"Replay(delivered in all {len(self.periods)} periods{known})"
        broken = ", ".join(self.worst.index[self.worst["excess"] > ACCURACY])
        return f"Replay({self.violations} of {len(self.periods)} periods break: {broken}{known})"

    def _repr_html_(self) -> str:
        known = self.existing.to_html() if len(self.existing) else ""
        return f"<p>{escape(repr(self))}</p>{self.worst.to_html(na_rep='')}{known}"


def replay(
    feeder: Feeder,
    bid: Bid | None = None,
    schedule: Schedule | None = None,
    observed: pd.DataFrame | None = None,
    *,
    set_points: pd.DataFrame | None = None,
) -> Replay:
    """Run a day's set-points through pandapower's `runpp`, and report the excess over each limit.

    Parameters
    ----------
    feeder
        The feeder, with its limits.
    bid, schedule
        The award that the PCC is held to. Without them, the PCC's tolerances are not checked.
    observed
        The day as it turned out, shaped like the profiles, in MW, Mvar and pu. Whatever is left
        out is on forecast.
    set_points
        One row a period, as from `Operator.run`; a key left out keeps its value in the profiles
        or the net. Without them, an `Operator` follows the schedule.

    Examples
    --------
    >>> import vpp_pypsa as vpp
    >>> from vpp_pypsa.demo.case33bw import day_case
    >>> feeder = vpp.read_feeder(*day_case(periods=2))
    >>> bid = vpp.compute_bid(feeder)
    >>> vpp.replay(feeder, bid, bid.respond([20, 90]))
    Replay(delivered in all 2 periods)
    """
    check_type("feeder", feeder, Feeder, "read_feeder")
    if bid is not None or schedule is not None or set_points is None:
        if bid is None or schedule is None or not isinstance(bid, Bid):
            raise InputError(
                "replay needs a bid with its schedule, or set-points: call "
                "replay(feeder, bid, schedule, observed) or replay(feeder, set_points=frame)."
            )
        feeder = on_clock_of(bid, feeder)
        _check_award(feeder, bid, schedule)
        if set_points is None:
            set_points = Operator(feeder, bid, schedule).run(observed)
    seen = Observer(feeder).read_frame(observed)
    set_points = _complete(feeder, set_points, seen)
    results = run_day(feeder, _table_values(feeder, seen, set_points))

    devices = feeder.devices
    injection = _injection(feeder, set_points, results)
    p = injection.real
    energy = devices.levels(p)
    miss = np.full(len(p), complex(np.nan, np.nan))
    if schedule is not None:
        miss = results.pcc - (schedule.p_mw.to_numpy() + 1j * schedule.q_mvar.to_numpy())
    if bid is not None and bid.method == "dc":
        miss.imag = np.nan  # it never promised any Q
    excess, worst = tabulate(
        feeder.snapshots,
        grid_excess(feeder, results, feeder.limits())
        | device_excess(feeder, seen, injection, energy)
        | tolerance_excess(feeder, bid, miss),
    )
    periods = pd.DataFrame(
        {
            "p_mw": results.pcc.real,
            "q_mvar": results.pcc.imag,
            "miss_mw": miss.real,
            "miss_mvar": miss.imag,
            "vm_min_pu": results.vm_pu.min(axis=1),
            "vm_max_pu": results.vm_pu.max(axis=1),
            "loading_percent": results.loading_percent.max(axis=1),
            "cost_per_h": devices.cost(p).sum(axis=1),
            "converged": results.converged,
            "violation": (excess > ACCURACY).any(axis=1),
        },
        index=feeder.snapshots,
    )
    stored = pd.DataFrame(energy, feeder.snapshots, list(devices.labels)).loc[:, devices.is_store]
    cost = float(periods["cost_per_h"].sum() * feeder.hours)
    return Replay(
        worst,
        excess,
        periods,
        set_points,
        results.vm_pu,
        results.loading_percent,
        stored,
        cost,
        results.tap_pos,
        existing(feeder, results),
    )


def _check_award(feeder: Feeder, bid: Bid, schedule: Schedule) -> None:
    check_type("schedule", schedule, Schedule, "get_schedule or bid.respond")
    if not bid.snapshots.equals(feeder.snapshots):
        raise InputError(
            f"The bid has {len(bid.snapshots)} periods from {bid.snapshots[0]}, but the feeder has "
            f"{len(feeder.snapshots)} from {feeder.snapshots[0]}. Give this feeder's own bid."
        )
    bid.weights(schedule)  # refuses a schedule from another bid


def _complete(feeder: Feeder, given: pd.DataFrame, seen: list[Observation]) -> pd.DataFrame:
    """Every set-point by snapshot, with keys by index."""
    given = rows_of(given, feeder.snapshots, 0, "set_points").set_axis(feeder.snapshots)
    tables = {**feeder.net, "gen": feeder.net.gen.assign(q_mvar=0.0)}  # a gen's Q has no column
    given = given.set_axis(Keys(tables).canonical(given.columns), axis=1)
    keys = set_point_keys(feeder)
    for key in given.columns.difference(keys, sort=False):
        raise InputError(
            f"{key} is no set-point of a flexible device. Give what is not dispatched as "
            "observed=, or make the element controllable."
        )
    for key in keys[keys.str.endswith("vm_pu") & ~keys.isin(given.columns)]:
        if key.replace("vm_pu", "q_mvar") in given.columns:
            raise InputError(
                f"set_points has a gen's q_mvar but not {key}, and pandapower's gens follow only "
                "a voltage. Add that column, as the Operator does."
            )
    whole = pd.DataFrame(planned(feeder, keys.tolist()), feeder.snapshots, keys)
    for plant in np.flatnonzero(feeder.sources.device >= 0):  # left alone, it gives all it has
        whole[f"{feeder.sources.labels[plant]}.p_mw"] = [period.p_mw[plant] for period in seen]
    whole[given.columns] = finite_frame(given, "set_points")
    return whole


def _table_values(
    feeder: Feeder, seen: list[Observation], set_points: pd.DataFrame
) -> pd.DataFrame:
    """All that changes in the tables: the forecast, what was observed, and then the set-points."""
    keys = [f"{label}.{c}" for c in ("p_mw", "q_mvar") for label in feeder.sources.labels]
    actual = pd.DataFrame(
        np.array([np.r_[period.p_mw, period.q_mvar, period.vm_pcc] for period in seen]),
        feeder.snapshots,
        [*keys, f"ext_grid.{feeder.ext_grid}.vm_pu"],
    )
    values = pd.concat([feeder.profiles, actual, set_points], axis=1)
    return values.loc[:, ~values.columns.duplicated(keep="last")]


def _injection(feeder: Feeder, set_points: pd.DataFrame, results: Results) -> Complexes:
    """What each device injects. A gen's Q is whatever holds its voltage."""
    devices = feeder.devices
    actual = set_points.copy()
    actual.update(results.gen_q_mvar.add_suffix(".q_mvar"))
    p, q = (actual[[f"{d}.{c}" for d in devices.labels]].to_numpy() for c in ("p_mw", "q_mvar"))
    return p * devices.factor + 1j * np.nan_to_num(q) * devices.q_factor
