"""Seeded random radial nets that mix all that `read_feeder` models.

They are built with pandapower alone, so that it can judge the package on them.
"""

import copy
from collections.abc import Collection
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

FEATURES = (
    "numbering",  # indices with gaps and out of order, and branches that point either way
    "charging",
    "substation",  # the PCC is at 110 kV
    "transformers",  # to low voltage, with magnetising branches and off-nominal voltages
    "taps",
    "parallel",  # lines and transformers side by side, and the `parallel` column
    "three_winding",
    "fused",
    "impedance_switches",
    "impedances",
    "tiny",
    "open_ends",
    "dead_buses",
    "shunts",  # and wards
    "motors",
    "asymmetric",
    "scaling",
    "pcc_elements",
    "second_area",  # another external grid: read these nets with `ext_grid=PCC`
)
DEVICES = ("unit", "store", "load", "plant", "gen")
# These kinds may be named many times, as in ["car"] * 12, and then share their kind's power.
DUTIES = ("session", "car", "heat_pump", "shiftable")  # they need profiles: use `random_case`
SMALL_DEVICES = (*DUTIES, "battery", "rated_plant", "rated_store", "running_unit")
PCC = 0  # the index of the feeder's external grid
ONE_AREA = tuple(feature for feature in FEATURES if feature != "second_area")
MV = 20.0  # kV


def random_net(
    seed: int,
    *,
    buses: int = 12,
    features: Collection[str] = ONE_AREA,
    devices: Collection[str] = (),
) -> pp.pandapowerNet:
    """A net with `buses` buses at 20 kV, more for each of the features, and these devices.

    It keeps its limits with all devices idle, and the devices are large enough to reach them.
    """
    assert not set(devices) & set(DUTIES)
    return _built(seed, 1, buses, features, devices).net


def _built(seed, periods, buses, features, devices) -> "_Builder":
    assert set(features) <= set(FEATURES) and set(devices) <= {*DEVICES, *SMALL_DEVICES}
    builder = _Builder(seed, features, periods)
    builder.grid(buses)
    builder.elements()
    for kind in devices:
        builder.share = 1 / list(devices).count(kind)
        getattr(builder, f"add_{kind}")()
    return builder


def random_case(
    seed: int,
    periods: int = 4,
    *,
    buses: int = 8,
    features: Collection[str] = ONE_AREA,
    devices: Collection[str] = DEVICES,
) -> tuple[pp.pandapowerNet, pd.DataFrame]:
    """A net with devices, and hourly forecasts of its loads and plants.

    Each duty asks for about 0.15 MW at most, so that the grid can serve it beside the others.
    """
    builder = _built(seed, periods, buses, features, devices)
    net = builder.net
    rng = np.random.default_rng([seed, periods])
    columns = {}
    for table in ("load", "sgen"):
        for index, row in net[table].iterrows():
            if row["controllable"] and row.get("curtailable") is not True:
                continue
            shape = rng.uniform(0.5, 1.0, periods)
            for column in ("p_mw", "q_mvar"):
                columns[f"{table}.{index}.{column}"] = row[column] * shape
    columns |= builder.profiles
    return net, pd.DataFrame(columns, pd.date_range("2026-06-01", periods=periods, freq="h"))


@cache
def _empty_net() -> pp.pandapowerNet:
    return pp.create_empty_network()


def empty_net() -> pp.pandapowerNet:
    """A new net, ten times as fast as pandapower makes one."""
    return copy.deepcopy(_empty_net())


class _Builder:
    def __init__(self, seed: int, features: Collection[str], periods: int) -> None:
        self.periods, self.profiles, self.share = periods, {}, 1.0
        self.rng = np.random.default_rng(seed)
        self.features = features
        self.net = empty_net()
        self.net.sn_mva, self.net.f_hz = self.pick([0.1, 1.0, 10.0]), self.pick([50.0, 60.0])
        self.medium: list[int] = []  # the supplied buses at 20 kV, but for the first
        self.low: list[int] = []

    def has(self, feature: str) -> bool:
        return feature in self.features

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def within(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def index(self, table: str) -> int | None:
        if not self.has("numbering"):
            return None
        taken = self.net[table].index
        return int(self.pick(np.setdiff1d(np.arange(3 * len(taken) + 50), taken)))

    def either_way(self, first: int, second: int) -> tuple[int, int]:
        swap = self.has("numbering") and self.rng.random() < 0.5
        return (second, first) if swap else (first, second)

    def scaling(self) -> float:
        return self.within(0.5, 1.2) if self.has("scaling") else 1.0

    def bus(self, kv: float = MV, **options) -> int:
        limits = {"min_vm_pu": 0.96, "max_vm_pu": 1.05} if kv == MV else {}
        return int(pp.create_bus(self.net, kv, index=self.index("bus"), **limits, **options))

    def line(self, first: int, second: int, **changes) -> int:
        values = {
            "length_km": self.within(0.5, 4),
            "r_ohm_per_km": self.within(0.15, 0.6),
            "x_ohm_per_km": self.within(0.1, 0.4),
            "c_nf_per_km": self.within(10, 300) * self.has("charging"),
            "g_us_per_km": self.within(0, 1) * self.has("charging"),
            "max_i_ka": self.within(0.09, 0.13),
            "df": self.pick([1.0, 0.9]),
            "parallel": self.pick([1, 1, 2]) if self.has("parallel") else 1,
            "max_loading_percent": self.pick([100.0, 90.0]),
            "index": self.index("line"),
        }
        ends = self.either_way(first, second)
        return int(pp.create_line_from_parameters(self.net, *ends, **values | changes))

    def switch(self, bus: int, element: int, kind: str, **options) -> None:
        pp.create_switch(self.net, bus, element, kind, index=self.index("switch"), **options)

    def tap(self, sides: list[str]) -> dict:
        if not self.has("taps"):
            return {}
        return {
            "tap_side": self.pick(sides),
            "tap_neutral": 1,
            "tap_min": -1,
            "tap_max": 3,
            "tap_pos": self.pick([0, 2]),
            "tap_step_percent": self.within(0.5, 1.2),
            "tap_step_degree": self.pick([0.0, 0.0, 20.0]),
            "tap_changer_type": self.pick(["Ratio", "Ratio", "Symmetrical", None]),
        }

    def transformer(self, high: int, low: int, mva: float) -> int:
        """One transformer, or two unlike ones side by side."""
        kv, tap = self.net.bus["vn_kv"], self.tap(["hv", "lv"])
        rated = {"vn_hv_kv": kv[high], "vn_lv_kv": kv[low] * self.pick([1.0, 1.01])}
        for _ in range(1 + (self.has("parallel") and self.rng.random() < 0.6)):
            index = pp.create_transformer_from_parameters(
                self.net,
                high,
                low,
                mva * self.within(1, 1.3),
                vk_percent=self.within(4, 9),
                vkr_percent=self.within(0.3, 1.2),
                pfe_kw=mva * self.within(0.5, 2),
                i0_percent=self.within(0.1, 0.5),
                shift_degree=150,
                parallel=self.pick([1, 2]) if self.has("parallel") else 1,
                df=self.pick([1.0, 0.95]),
                index=self.index("trafo"),
                **rated,
                **tap,
            )
            if tap and not tap["tap_step_degree"]:
                tap["tap_pos"] = self.pick([1, tap["tap_pos"]])
        return int(index)

    def grid(self, buses: int) -> None:
        net = self.net
        self.pcc = self.bus(110.0 if self.has("substation") else MV)
        pp.create_ext_grid(net, self.pcc, vm_pu=self.within(1.0, 1.015), index=PCC)
        first = self.bus() if self.has("substation") else self.pcc
        if self.has("substation"):
            self.transformer(self.pcc, first, 16.0)
        for _ in range(max(buses - 1, 1)):
            bus, above = self.bus(), self.pick([first, *self.medium])
            self.medium.append(bus)
            line = self.line(above, bus)
            if self.rng.random() < 0.3:
                self.switch(self.pick([above, bus]), line, "l")
        if self.has("parallel"):
            self.line(above, bus)
        self.extend()
        self.leave_open(first)

    def extend(self) -> None:
        """Add the buses that hang on something other than an ordinary line."""
        net = self.net

        def new_bus() -> tuple[int, int]:
            above = self.pick(self.medium)
            self.medium.append(self.bus())
            return self.either_way(above, self.medium[-1])

        if self.has("fused"):
            for _ in range(2):
                self.switch(*new_bus(), "b")
        if self.has("impedance_switches"):
            self.switch(*new_bus(), "b", z_ohm=self.within(0.01, 0.5), in_ka=0.2)
        if self.has("impedances"):
            r, x = self.within(0.005, 0.02), self.within(0.01, 0.04)
            shunts = {"gf_pu": 1e-4, "bf_pu": 2e-3, "gt_pu": 2e-4, "bt_pu": -1e-3}
            pp.create_impedance(net, *new_bus(), r, x, 10.0, **shunts)
        if self.has("tiny"):
            self.line(*new_bus(), length_km=1e-3, r_ohm_per_km=0.0)
        if self.has("transformers"):
            self.low += [self.bus(0.4), self.bus(0.4)]
            self.transformer(self.pick(self.medium), self.low[0], 0.4)
            self.line(*self.low, length_km=self.within(0.02, 0.08), max_i_ka=0.27)
        if self.has("three_winding"):
            self.low += [self.bus(10.0), self.bus(0.69)]
            pp.create_transformer3w_from_parameters(
                net,
                self.pick(self.medium),
                *self.low[-2:],
                *(MV, 10.1, 0.69),
                *(1.0, 0.63, 0.4),
                *self.rng.uniform(4, 7, 3),
                *self.rng.uniform(0.3, 0.9, 3),
                pfe_kw=1.5,
                i0_percent=0.4,
                shift_lv_degree=150,
                tap_at_star_point=self.pick([False, True]),
                index=self.index("trafo3w"),
                **self.tap(["hv", "mv", "lv"]),
            )

    def leave_open(self, first: int) -> None:
        """Add what carries no load: open branches, dead buses and another area."""
        net = self.net
        if self.has("open_ends"):
            far = self.pick(self.medium)
            self.switch(far, self.line(first, far), "l", closed=False)
            self.line(first, far, in_service=False)
            self.switch(first, far, "b", closed=False)
            idle = self.bus(0.4)
            self.switch(idle, self.transformer(far, idle, 0.25), "t", closed=False)
        if self.has("dead_buses"):
            dead, behind = self.bus(in_service=False), self.bus()
            self.line(self.pick(self.medium), dead)
            self.line(dead, behind)
            pp.create_load(net, dead, 1.0, controllable=False)
            pp.create_sgen(net, behind, 1.0, controllable=False)
        if self.has("second_area"):
            source, end = self.bus(), self.bus()
            pp.create_ext_grid(net, source, index=PCC + 1)
            self.line(source, end)
            self.switch(end, self.line(self.pick(self.medium), end), "l", closed=False)
            pp.create_load(net, end, 0.5, controllable=False)

    def fixed(self, table: str, bus: int, mw: float, **options) -> None:
        p_mw = mw * self.within(0.3, 1)
        getattr(pp, f"create_{table}")(
            self.net,
            bus,
            p_mw,
            q_mvar=p_mw * self.within(-0.1, 0.4),
            scaling=self.scaling(),
            controllable=False,
            index=self.index(table),
            **options,
        )

    def elements(self) -> None:
        net, medium = self.net, self.medium
        for bus in medium:
            self.fixed("load", bus, 2.0 / len(medium))
        for bus in self.low:
            self.fixed("load", bus, 0.05)
        for _ in range(2):
            self.fixed("sgen", self.pick(medium), 0.5)
        if self.has("pcc_elements"):
            self.fixed("load", self.pcc, 0.5)
            self.fixed("sgen", self.pcc, 0.2)
            self.fixed("storage", self.pcc, 0.1, max_e_mwh=np.nan)
            pp.create_shunt(net, self.pcc, 0.05)
        if self.has("scaling"):
            pp.create_sgen(net, self.pick(medium), 3.0, scaling=0.0, controllable=False)
            self.fixed("load", self.pick(medium), 3.0, in_service=False)
        if self.has("shunts"):
            q_mvar = self.within(-0.15, 0.1)
            pp.create_shunt(net, self.pick(medium), q_mvar, 0.002, vn_kv=21.0, step=2, max_step=3)
            pp.create_ward(net, self.pick(medium), *self.rng.uniform(0, 0.05, 4))
        if self.has("motors"):
            options = {"efficiency_percent": 92.0, "loading_percent": 80.0}
            pp.create_motor(net, self.pick(medium), 0.1, 0.85, scaling=self.scaling(), **options)
        if self.has("asymmetric"):
            for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
                phases = self.rng.uniform(0, 0.008, 6)
                create(net, self.pick(self.low or medium), *phases, scaling=self.scaling())

    def device(self, table: str, low: float, high: float, mvar: float, **options) -> int:
        limits = {"min_p_mw": low, "max_p_mw": high, "min_q_mvar": -mvar, "max_q_mvar": mvar}
        create = getattr(pp, f"create_{table}")
        options |= {"controllable": True, "scaling": self.scaling(), "index": self.index(table)}
        return int(create(self.net, self.pick(self.medium), 0.0, **limits, **options))

    def add_unit(self) -> None:
        mw, cost = self.within(2, 5), self.within(-10, 70)
        unit = self.device("sgen", 0.0, mw, mw / 2)
        ramps = self.rng.uniform(0.4, 0.8, 2) * mw
        self.net.sgen.loc[unit, ["ramp_up_mw_per_h", "ramp_down_mw_per_h"]] = ramps
        pp.create_pwl_cost(self.net, unit, "sgen", [[0, mw / 2, cost], [mw / 2, mw, cost + 25]])

    def add_store(self) -> None:
        mw = self.within(0.5, 2)
        energy = {"max_e_mwh": 2 * mw, "min_e_mwh": 0.2 * mw, "soc_percent": self.within(30, 70)}
        store = self.device("storage", -mw, 0.8 * mw, self.pick([0.0, mw / 3]), **energy)
        efficiency = self.rng.uniform(0.85, 1, 2)
        self.net.storage.loc[store, ["efficiency_store", "efficiency_dispatch"]] = efficiency
        pp.create_pwl_cost(self.net, store, "storage", [[-mw, 0, -3.0], [0, mw, 1.0]])

    def add_load(self) -> None:
        load = self.device("load", 0.0, self.within(1, 4), 0.0)
        pp.create_poly_cost(self.net, load, "load", -self.within(30, 90), cp2_eur_per_mw2=4.0)

    def add_plant(self) -> None:
        options = {"scaling": self.scaling(), "controllable": False, "index": self.index("sgen")}
        plant = pp.create_sgen(self.net, self.pick(self.medium), self.within(0.5, 2), **options)
        marked = self.net.sgen.get("curtailable", False)
        self.net.sgen["curtailable"] = (self.net.sgen.index == plant) | marked
        pp.create_poly_cost(self.net, plant, "sgen", -self.within(0, 15))

    def add_gen(self) -> None:
        mw = self.within(1, 3)
        gen = self.device("gen", 0.0, mw, mw / 2, vm_pu=1.0)
        pp.create_poly_cost(self.net, gen, "gen", self.within(30, 80), 5.0, cp2_eur_per_mw2=3.0)

    def size(self) -> float:
        return self.share * self.within(0.6, 1.5)

    def set(self, table: str, index: int, **values) -> None:
        """Put numbers into the table, and arrays into the profiles."""
        for column, value in values.items():
            if np.ndim(value):
                self.profiles[f"{table}.{index}.{column}"] = value
            else:
                self.net[table].loc[index, column] = value

    def add_battery(self, mvar_share: float = 0.0) -> int:
        mw, efficiency = self.size(), self.within(0.85, 1)
        energy = {"max_e_mwh": mw * self.within(0.7, 4), "soc_percent": self.within(10, 90)}
        store = self.device("storage", -mw, mw, mvar_share * mw, **energy)
        self.set("storage", store, efficiency_store=efficiency, efficiency_dispatch=efficiency)
        pp.create_pwl_cost(self.net, store, "storage", [[-mw, 0, -2.0], [0, mw, 2.0]])
        return store

    def add_rated_store(self) -> None:
        store = self.add_battery(mvar_share=0.8)
        rating = self.net.storage.at[store, "max_p_mw"] * self.within(0.9, 1.1)
        self.set("storage", store, max_s_mva=rating)

    def add_rated_plant(self) -> None:
        mw = self.size()
        plant = self.device("sgen", 0.0, mw, 0.6 * mw)
        marked = self.net.sgen.get("curtailable", False)
        self.net.sgen["curtailable"] = (self.net.sgen.index == plant) | marked
        self.set("sgen", plant, p_mw=mw, max_s_mva=mw * self.within(0.6, 0.9))

    def add_running_unit(self) -> None:
        mw = self.size()
        unit = self.device("sgen", 0.0, mw, mw / 2)
        up, down, before = mw * self.rng.uniform([0.2, 0.2, 0], [0.5, 0.5, 1])
        self.set("sgen", unit, ramp_up_mw_per_h=up, ramp_down_mw_per_h=down, initial_p_mw=before)
        pp.create_poly_cost(self.net, unit, "sgen", self.within(10, 90))

    def add_session(self) -> None:
        """Plugged in for part of the horizon; starts empty and must end full."""
        mw, hour = self.size(), np.arange(self.periods)
        arrival, departure = self.periods * self.rng.uniform([0, 0.6], [0.4, 1])
        plugged = np.clip(np.minimum(departure, hour + 1) - np.maximum(arrival, hour), 0, 1)
        mwh = mw * plugged.sum() * self.within(0.05, 0.12)
        store = self.device("storage", 0.0, mw, 0.0, max_e_mwh=mwh, soc_percent=0.0)
        self.set("storage", store, end_soc_percent=100.0, max_p_mw=mw * plugged)

    def add_car(self) -> None:
        """Away in one period after the first, and fuller when it leaves. Some can feed back."""
        mw, hour = self.size(), np.arange(self.periods)
        mwh, low = mw * self.within(1, 2), self.pick([0.0, -mw])
        away = hour == self.rng.integers(1, max(self.periods - 1, 2))
        start = self.within(0.4, 0.6)
        store = self.device("storage", low, mw, 0.0, max_e_mwh=mwh, soc_percent=100 * start)
        self.set(
            "storage",
            store,
            efficiency_store=0.92,
            efficiency_dispatch=0.92,
            min_p_mw=low * ~away,
            max_p_mw=mw * ~away,
            outflow_mw=away * mwh * self.within(0.02, 0.05),
            min_e_mwh=mwh * np.where(np.roll(away, -1), start + 0.05, 0.1),
        )

    def add_heat_pump(self) -> None:
        mw = self.size()
        energy = {"max_e_mwh": mw * self.within(2, 5), "soc_percent": self.within(30, 70)}
        self.set(
            "storage",
            self.device("storage", 0.0, mw, 0.0, **energy),
            standing_loss=self.within(0.005, 0.03),
            efficiency_store=self.rng.uniform(2.5, 4, self.periods),
            outflow_mw=mw * self.rng.uniform(0.1, 0.4, self.periods),
        )

    def add_shiftable(self) -> None:
        mw = self.size()
        self.set(
            "load",
            self.device("load", 0.0, mw, 0.0),
            shift_hours=self.pick([1.0, 1.5, 3.0]),
            p_mw=mw * self.rng.uniform(0, 0.2, self.periods),
        )
