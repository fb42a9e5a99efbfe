"""The promise, judged from the user's own net and profiles by pandapower alone.

No limit, energy balance or power flow here comes from the package. The feeder only says which
external grid is the PCC, what the periods are, and which days lie in the uncertainty set.
"""

import copy
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd

from tests.islands import islands
from vpp_pypsa import Operator

ACCURACY = 1e-4
NO_HARM = 5e-4  # by which a limit that is broken at rest may get worse
TABLES = ("sgen", "gen", "storage", "load")
BRANCHES = {"line": "from_bus", "trafo": "hv_bus", "trafo3w": "hv_bus", "switch": "bus"}
FLOW_INPUTS = {"p_mw", "q_mvar", "vm_pu", "scaling", "tap_pos"}


def bad_days(feeder, random=1, seed=0):
    """All errors towards demand, all towards supply, flipping each period, and random corners."""
    sources, rng = feeder.sources, np.random.default_rng(seed)
    shape = sources.p_mw.shape
    flips = np.where(np.arange(shape[0])[:, None] % 2, 1, -1) * np.ones(shape)
    corners = [np.ones(shape), -np.ones(shape), flips]
    corners += [rng.choice([-1, 1], shape) for _ in range(random)]
    days = []
    for corner in corners:
        error = np.where(corner * sources.factor > 0, sources.high_mw, sources.low_mw)
        error = error - sources.p_mw
        if feeder.budget is not None:
            size = np.abs(error * sources.factor) * (rng.random(shape) if len(days) > 2 else 1)
            error *= np.clip(feeder.budget - (-size).argsort(axis=1).argsort(axis=1), 0, 1)
        columns = [f"{label}.p_mw" for label in sources.labels]
        day = pd.DataFrame(sources.p_mw + error, index=feeder.snapshots, columns=columns)
        days.append(day.loc[:, (sources.high_mw > sources.low_mw).any(axis=0)])
    if feeder.vm_pcc_range is not None:  # the supply sags with the demand, and so adds to it
        sides = [corner[:, :1].sum(axis=1) > 0 for corner in corners[:3]]
        sides += [rng.random(shape[0]) < 0.5 for _ in range(random)]
        key = f"ext_grid.{feeder.ext_grid}.vm_pu"
        days = [
            day.assign(**{key: np.where(side, *feeder.vm_pcc_range)})
            for day, side in zip(days, sides, strict=True)
        ]
    return days


def assert_delivered(net, feeder, bid, schedule, day=None, *, start=None, **terms):
    """Step the operator through the day (None: the forecast) and check all four points.

    `terms` are those of `Judge`. Returns the `Day`, which can be the `start` of the next.
    """
    return Judge(net, feeder, **terms).assert_delivered(bid, schedule, day, start)


@dataclass
class Day:
    """What pandapower found: arrays (periods, rows) by table and column, and the tables' inputs."""

    results: dict
    inputs: dict
    set_points: pd.DataFrame
    energy: pd.DataFrame = None  # by period and storage index
    cost: float = 0.0

    @property
    def pcc(self):
        return (
            self.results["ext_grid", "p_mw"][:, 0] + 1j * self.results["ext_grid", "q_mvar"][:, 0]
        )


class Judge:
    """One feeder's limits, for any number of days.

    `profiles` is the user's own frame, with keys by index; left out, it is the feeder's copy of
    that. `vm_limits` is as in `read_feeder`. `quick` solves all periods in one `runpp`, as
    islands that each are a copy of the net.
    """

    def __init__(self, net, feeder, profiles=None, vm_limits=None, quick=False):
        self.shipped, self.feeder, self.quick = copy.deepcopy(net), feeder, quick
        self.hours, self.periods = feeder.hours, len(feeder.snapshots)
        graph = pandapower.topology.create_nxgraph(net)
        supplied = list(
            pandapower.topology.connected_component(graph, net.ext_grid.bus[feeder.ext_grid])
        )
        self.rows = {"bus": pd.Index(supplied), "ext_grid": pd.Index([feeder.ext_grid])}
        for table, end in (BRANCHES | dict.fromkeys(TABLES, "bus")).items():
            ours = net[table][end].isin(supplied) & flag(net[table], "in_service", True)
            if table in TABLES:
                flexible = flag(net[table], "controllable", table == "gen")
                ours &= flexible | flag(net[table], "curtailable", False)
            if table == "switch":
                ours &= net.switch.closed & net.switch.in_ka.notna()
            self.rows[table] = net[table].index[ours]
        self.places = {t: net[t].index.get_indexer(rows) for t, rows in self.rows.items()}
        self._standing = cache(self._standing)
        self.forecast = self._overlaid({}, feeder.profiles if profiles is None else profiles)
        self.grid_limits = self._grid_limits(vm_limits)

    def _standing(self, table, column):
        cells = self.shipped[table].reindex(columns=[column])[column]
        return np.tile(cells.to_numpy(dtype=float, na_value=np.nan), (self.periods, 1))

    def _overlaid(self, inputs, frame):
        """Whole table columns by period, with the frame's keys written over them."""
        inputs, fresh = dict(inputs), set()
        for key, values in zip(frame.columns, frame.to_numpy(dtype=float).T, strict=True):
            table, index, column = key.split(".")
            if (table, column) not in fresh:
                fresh.add((table, column))
                inputs[table, column] = self._whole(inputs, table, column).copy()
            inputs[table, column][:, self.shipped[table].index.get_loc(int(index))] = values
        return inputs

    def _whole(self, inputs, table, column):
        return inputs[table, column] if (table, column) in inputs else self._standing(table, column)

    def value(self, inputs, table, column, default=np.nan):
        """A column (periods, this feeder's rows), from the profiles or else the table."""
        values = self._whole(inputs, table, column)[:, self.places[table]]
        return np.where(np.isnan(values), default, values)

    def _grid_limits(self, vm_limits):
        low, high = (self.value(self.forecast, "bus", f"{end}_vm_pu") for end in ("min", "max"))
        low, high = np.where(low > 0, low, 0.9), np.where(high < 2, high, 1.1)
        if vm_limits is not None:
            low[:], high[:] = vm_limits
        else:
            gens = self.shipped.gen.loc[self.rows["gen"]]
            at = self.rows["bus"].get_indexer(gens.bus)
            np.fmax.at(low.T, at, self.value(self.forecast, "gen", "min_vm_pu").T)
            np.fmin.at(high.T, at, self.value(self.forecast, "gen", "max_vm_pu").T)
        limits = {("bus", "vm_pu"): (low, high, 1.0)}
        for table in BRANCHES:
            most = self.value(self.forecast, table, "max_loading_percent")
            most = np.where(most > 0, most, 100.0)
            limits[table, "loading_percent"] = (-np.inf, most, most)
        return limits

    def ease(self, rest, days):
        """Let each limit that these set-points break on these days be broken, but no further."""
        runs = self.run_all([(rest, day) for day in days])
        for key, (low, high, unit) in self.grid_limits.items():
            seen = np.array([run.results[key] for run in runs])
            least, most, more = seen.min(axis=0), seen.max(axis=0), (NO_HARM - ACCURACY) * unit
            low = np.where(least < low, least - more, low)
            self.grid_limits[key] = low, np.where(most > high, most + more, high), unit
        return self

    def run(self, set_points, day=None):
        """pandapower's power flow for each period."""
        return self.run_all([(set_points, day)])[0]

    def run_all(self, days):
        """The same for each pair of set-points and a day."""
        actual = [self.forecast if day is None else self._with_errors(day) for _, day in days]
        inputs = [self._overlaid(one, pair[0]) for one, pair in zip(actual, days, strict=True)]
        keys = {
            key for one in inputs for key in one if key[1] in FLOW_INPUTS or key[0] not in TABLES
        }
        keys |= {
            (table, "tap_pos") for table in ("trafo", "trafo3w") if len(self.shipped.controller)
        }
        columns = {
            key: np.vstack([self._whole(one, *key) for one in inputs])
            for key in keys - {("gen", "q_mvar")}
        }
        wanted = [(t, c) for t in ("ext_grid", *TABLES) for c in ("p_mw", "q_mvar")]
        results = {key: [] for key in [*wanted, *self.grid_limits]}
        flows = len(days) * self.periods
        count = flows if self.quick else 1
        net = islands(self.shipped, count) if self.quick else copy.deepcopy(self.shipped)
        for first in range(0, flows, count):
            for (table, column), values in columns.items():
                net[table][column] = values[first : first + count].ravel()
            # pandapower takes its tolerance in pu, and on a small base rounding alone exceeds it.
            pp.runpp(net, numba=False, run_control=True, tolerance_mva=1e-8 / min(net.sn_mva, 1))
            for (table, column), rows in results.items():
                places, result = self.places[table], net[f"res_{table}"]
                values = result[column].to_numpy() if len(places) else np.zeros(0)
                rows.extend(values.reshape(count, len(values) // count)[:, places])
        by_day = {key: np.split(np.array(rows), len(days)) for key, rows in results.items()}
        return [
            Day({key: parts[number] for key, parts in by_day.items()}, actual[number], set_points)
            for number, (set_points, _) in enumerate(days)
        ]

    def _with_errors(self, day):
        """An error in P moves Q at the forecast's power factor, except at a curtailable plant."""
        inputs = self._overlaid(self.forecast, day)
        for table in ("load", "sgen", "storage"):
            p, q = (self._whole(self.forecast, table, column) for column in ("p_mw", "q_mvar"))
            follows = (p != 0) & (self._standing(table, "curtailable") != 1)
            moved = self._whole(inputs, table, "p_mw") / np.where(follows, p, 1)
            inputs[table, "q_mvar"] = np.where(follows, q * moved, q)
        return self._overlaid(inputs, day.filter(like="q_mvar"))

    def assert_delivered(self, bid, schedule, day=None, start=None):
        """Step the operator through the day, and check the limits and the schedule."""
        return self.assert_all_delivered(bid, [(schedule, day)], start)[0]

    def assert_all_delivered(self, bid, pairs, start=None):
        """The same for each pair of a schedule and a day."""
        runs = self.run_all([(self._operated(bid, *pair), pair[1]) for pair in pairs])
        for found, (schedule, day) in zip(runs, pairs, strict=True):
            self._check_limits(found, start)
            self._check_award(found, bid, schedule, day)
        return runs

    def _operated(self, bid, schedule, day):
        operator = Operator(self.feeder, bid, schedule)
        rows = (
            [] if day is None else [dict(zip(day.columns, row, strict=True)) for row in day.values]
        )
        steps = [operator.step(observed) for observed in rows or [{}] * self.periods]
        return pd.DataFrame(np.array(steps), self.feeder.snapshots, steps[0].index)

    def _check_award(self, found, bid, schedule, day):
        miss = found.pcc - schedule.p_mw.to_numpy() - 1j * schedule.q_mvar.to_numpy()
        allowed = bid.forecast_tolerance_mw if day is None else bid.tolerance_mw
        self._within("ext_grid", "miss in P", miss.real[:, None], -allowed, allowed)
        allowed = bid.tolerance_mvar
        self._within("ext_grid", "miss in Q", miss.imag[:, None], -allowed, allowed)
        if day is None:
            found.cost = self._cost(found)
            assert found.cost <= schedule.cost + ACCURACY, (found.cost, schedule.cost)

    def assert_safe(self, set_points, day=None, start=None):
        """Check the grid's and the devices' limits under these set-points."""
        return self._check_limits(self.run(set_points, day), start)

    def _check_limits(self, found, start):
        assert np.isfinite(found.results["bus", "vm_pu"]).all()
        for (table, column), (low, high, unit) in self.grid_limits.items():
            self._within(table, column, found.results[table, column], low, high, unit)
        self._check_ranges("ext_grid", found)
        self.assert_devices(found, start)
        return found

    def assert_devices(self, found, start=None):
        """Check each device's power, ramp and energy limits. `start` is the `Day` before."""
        for key in found.set_points:
            table, index, column = key.split(".")
            assert column == "tap_pos" or int(index) in self.rows[table], f"{key} is not flexible"
        for table in (table for table in TABLES if len(self.rows[table])):
            self._check_ranges(table, found)
            self._check_power(table, found, start)
        self._check_storage(found, start)
        self._check_shifts(found)

    def _within(self, table, what, values, low, high, unit=1.0):
        excess = np.maximum(low - values, values - high) / unit
        if (excess > ACCURACY).any():
            period, row = np.unravel_index(np.nanargmax(excess), excess.shape)
            raise AssertionError(
                f"{table}.{self.rows[table][row]}: {what} is {values[period, row]:.6g} in period "
                f"{period}, {excess[period, row]:.3g} beyond its limit"
            )

    def _check_ranges(self, table, found):
        for column in ("p_mw", "q_mvar"):
            low = self.value(found.inputs, table, f"min_{column}", -np.inf)
            high = self.value(found.inputs, table, f"max_{column}", np.inf)
            self._within(table, column, found.results[table, column], low, high)

    def _check_power(self, table, found, start):
        def given(column, default):
            return self.value(found.inputs, table, column, default)

        p, q = found.results[table, "p_mw"], found.results[table, "q_mvar"]
        self._within(table, "MVA", np.hypot(p, q), 0, given("max_s_mva", np.inf))
        plant = given("curtailable", 0) == 1
        available = np.maximum(given("p_mw", 0) * given("scaling", 1), 0)
        self._within(table, "a plant's P", np.where(plant, p, 0), 0, available)
        before = given("initial_p_mw", np.nan) if start is None else start.results[table, "p_mw"]
        down, up = (given(f"ramp_{way}_mw_per_h", np.inf) * self.hours for way in ("down", "up"))
        self._within(table, "the ramp", np.diff(p, axis=0, prepend=before[-1:]), -down, up)

    def _check_storage(self, found, start):
        def given(column, default=np.nan):
            return self.value(found.inputs, "storage", column, default)

        ceiling, floor = given("max_e_mwh"), given("min_e_mwh", 0.0)
        size = self.value({}, "storage", "max_e_mwh", ceiling.max(axis=0))[0]
        soc = given("soc_percent")[0]
        floor[-1] = np.maximum(floor[-1], given("end_soc_percent", soc)[0] / 100 * size)
        drawn = found.results["storage", "p_mw"]
        gain = np.maximum(drawn, 0) * given("efficiency_store", 1.0) - given("outflow_mw", 0.0)
        gain -= np.maximum(-drawn, 0) / given("efficiency_dispatch", 1.0)
        kept = (1 - given("standing_loss", 0.0)[0]) ** self.hours
        levels = [soc / 100 * size if start is None else start.energy.iloc[-1].to_numpy()]
        for period in range(self.periods):
            levels.append(kept * levels[-1] + self.hours * gain[period])
        found.energy = pd.DataFrame(np.array(levels[1:]), columns=self.rows["storage"])
        self._within("storage", "the level", found.energy.to_numpy(), floor, ceiling)

    def _check_shifts(self, found):
        shift = self.value(found.inputs, "load", "shift_hours")[0]
        wanted = self.value(self.forecast, "load", "p_mw") * self.value({}, "load", "scaling", 1)
        taken = self.hours * np.cumsum(found.results["load", "p_mw"], axis=0)
        low, high = np.full(taken.shape, -np.inf), np.full(taken.shape, np.inf)
        clock = self.hours * np.arange(self.periods + 1)
        for row in np.flatnonzero(~np.isnan(shift)):
            planned = self.hours * np.r_[0, np.cumsum(wanted[:, row])]
            low[:, row] = np.interp(clock[1:] - shift[row], clock, planned)
            high[:, row] = np.interp(clock[1:] + shift[row], clock, planned)
            low[-1, row] = planned[-1]
        self._within("load", "the energy taken", taken, low, high)

    def _cost(self, found):
        def power(row):
            if f"{row.et}.{row.element}.p_mw" not in found.set_points:
                return np.zeros(0)
            return found.results[row.et, "p_mw"][:, self.rows[row.et].get_loc(row.element)]

        cost = 0.0
        for row in self.shipped.poly_cost.itertuples():
            p = power(row)
            cost += (row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2).sum()
        for row in self.shipped.pwl_cost.itertuples():
            p = power(row)
            cost += row.points[0][2] * p.sum()
            for (_, _, old), (kink, _, new) in zip(row.points, row.points[1:], strict=False):
                cost += (new - old) * np.maximum(p - kink, 0).sum()
        return cost * self.hours


def flag(frame, column, default):
    cells = frame[column] if column in frame else pd.Series(default, frame.index)
    return cells.map(lambda cell: default if pd.isna(cell) else bool(cell)).astype(bool)
