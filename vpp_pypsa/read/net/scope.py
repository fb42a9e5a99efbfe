"""Which of a net's tables and profiles belong to the feeder, and which are not modelled."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from vpp_pypsa.arrays import Bools
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.columns import POWER_LIMITS, columns_of
from vpp_pypsa.read.limits import check_size
from vpp_pypsa.read.net.demand import PHASE_P, PHASE_Q
from vpp_pypsa.read.net.devices import is_controllable, is_curtailable
from vpp_pypsa.read.net.options import SHORTCUTS
from vpp_pypsa.read.net.tables import UNSET, Forecast, Rows
from vpp_pypsa.read.net.topology import Area
from vpp_pypsa.read.words import listing, shown

MAX_ROWS = 2_000_000  # of any table: ten for each bus of the largest net that is accepted

# The tables of elements at one bus, with the columns that may vary by period.
AT_BUS: dict[str, tuple[str, ...]] = {
    **{
        table: ("p_mw", "q_mvar", "scaling", *columns_of(table, varying=True))
        for table in ("load", "sgen", "storage")
    },
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), (*PHASE_P, *PHASE_Q, "scaling")),
    "gen": ("p_mw", "vm_pu", *columns_of("gen", varying=True)),
    "ext_grid": ("vm_pu", "va_degree", *POWER_LIMITS),
    "motor": ("pn_mech_mw", "loading_percent", "scaling"),
    "ward": ("ps_mw", "qs_mvar"),
    "shunt": (),
}
BRANCHES = ("line", "trafo", "trafo3w", "impedance")
_READ = ("bus", "switch", "poly_cost", "pwl_cost", "controller", *BRANCHES, *AT_BUS)
# A DC grid can reach the feeder only through a converter, and that is refused.
_DC_GRID = ("bus_dc", "line_dc", "load_dc", "source_dc")
_NO_EFFECT = ("measurement", "group", "protection", "characteristic", "output_writer", *_DC_GRID)
_BUS_COLUMN = re.compile(r"(.*_)?bus\d*")
_ELECTRICAL_COLUMN = re.compile(r".*_(mw|mvar|ohm|pu)")
_INSTEAD = {"xward": "a ward", "svc": "a shunt or a controllable sgen", "tcsc": "an impedance"}
_SETTINGS = ("version", "format_version", "name", "f_hz", "sn_mva", "std_types")


def check_tables(net: pandapowerNet) -> None:
    """Refuse a net that is too large, or whose tables cannot be looked up."""
    for name in _READ:
        table = net.get(name)
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"The net has no {name} table. If it is from an older pandapower, run "
                "pandapower.convert_format(net) first."
            )
        if name == "bus":
            check_size(len(table), "buses", "the net")
        if len(table) > MAX_ROWS:
            raise InputError(
                f"The net's {name} table has {len(table):,} rows, and the limit is {MAX_ROWS:,}. "
                "Cut the feeder out first, with pandapower.toolbox.select_subnet."
            )
        if len(table) and table.index.inferred_type != "integer":
            raise InputError(
                f"The index of the net's {name} table holds {table.index.inferred_type} values, "
                f"such as {shown(table.index[0])}. Give it whole numbers."
            )
        for what, axis in (("index", table.index), ("column", table.columns)):
            if axis.has_duplicates:
                raise InputError(
                    f"The net's {name} table has the {what} {shown(axis[axis.duplicated()][0])} "
                    f"twice. Make each {what} unique."
                )
    hertz = net.get("f_hz")
    if not (isinstance(hertz, Real) and 0 < float(hertz) < np.inf):
        raise InputError(f"net.f_hz is {shown(hertz)}. Give the grid's frequency, such as 50.")


def private_copy(net: pandapowerNet) -> pandapowerNet:
    """A copy without results, controllers and attachments such as SimBench's year of profiles."""
    own = copy.copy(net)
    for name, value in net.items():
        if name.startswith("_empty_res_"):
            continue  # templates, which pandapower only ever copies
        if isinstance(value, pd.DataFrame):
            emptied = name.startswith("res_") or name in ("controller", "output_writer")
            own[name] = (value.iloc[:0] if emptied and len(value) else value).copy()
        elif name in _SETTINGS:
            own[name] = copy.deepcopy(value)
        elif name.startswith("_ppc") or name == "_is_elements":
            own[name] = None
        else:
            del own[name]
    options = net.get("user_pf_options") or {}
    own["user_pf_options"] = {k: copy.copy(v) for k, v in options.items() if k not in SHORTCUTS}
    own["_pd2ppc_lookups"] = dict.fromkeys(net.get("_pd2ppc_lookups") or ())
    own["converged"] = own["OPF_converged"] = False
    if len(own.pwl_cost) and "points" in own.pwl_cost:
        own.pwl_cost["points"] = own.pwl_cost["points"].map(copy.deepcopy)
    return own


def apply_constants(net: pandapowerNet, forecast: Forecast) -> None:
    """Write into the tables each profile that is constant in a column that must be."""
    for (table, column), (index, places) in forecast.columns.items():
        if column in AT_BUS.get(table, ()) and column != "scaling":
            continue
        values = forecast.values[:, places]
        constant = (values == values[0]).all(axis=0)
        if constant.any():
            cells = net[table].get(column, pd.Series(np.nan, net[table].index))
            dtype, cells = cells.dtype, cells.astype(object)
            cells.loc[index[constant]] = values[0, constant]
            fits = dtype.kind == "f" or (dtype.kind in "biu" and _fits(cells, dtype))
            net[table][column] = cells.astype(dtype) if fits else cells.infer_objects()


def _fits(cells: pd.Series, dtype: Any) -> bool:
    numbers = cells.dropna().to_numpy(dtype=float)
    highest = 1 if dtype.kind == "b" else np.iinfo(np.int32).max
    return bool(((numbers % 1 == 0) & (numbers >= 0) & (numbers <= highest)).all())


def members(net: pandapowerNet, area: Area, table: str) -> Bools:
    """Which of `Rows.of(net, table)` are part of the feeder."""
    rows = Rows.of(net, table)
    if table == "bus":
        return area.node_of_bus >= 0
    if table in BRANCHES:
        return np.isin(np.arange(len(rows)), area.edges.row[area.edges.table == table])
    if table in AT_BUS:
        return np.isin(rows.places, area.elements(net, table).places)
    supplied = area.buses.index[area.node_of_bus >= 0]
    columns = [column for column in rows.frame.columns if _BUS_COLUMN.fullmatch(str(column))]
    touches = np.full(len(rows), not columns)
    for column in columns:
        if column != "ref_bus":  # a converter's reference is a DC bus
            touches |= np.isin(rows.number(column, UNSET), supplied)
    return touches & rows.flag("in_service", True)


def check_modelled(net: pandapowerNet, area: Area) -> None:
    """Refuse every element of the feeder that is in a table that is not read."""
    for name in _unread_elements(net):
        found = net[name].index[Rows.of(net, name).places[members(net, area, name)]]
        if len(found):
            instead = f", or replace it with {_INSTEAD[name]}" if name in _INSTEAD else ""
            raise InputError(
                f"The feeder has {listing(f'{name}.{index}' for index in found)} in service, but "
                f"{name} elements are not modelled. Set in_service to False{instead}."
            )


def _unread_elements(net: pandapowerNet) -> list[str]:
    """The other tables that hold elements, by their look, so that those of later releases count."""
    names = []
    for name, table in net.items():
        if name in _READ + _NO_EFFECT or name.startswith(("_", "res_")):
            continue
        if isinstance(table, pd.DataFrame) and len(table):
            columns = list(map(str, table.columns))
            wired = all(any(map(p.fullmatch, columns)) for p in (_BUS_COLUMN, _ELECTRICAL_COLUMN))
            if wired or "in_service" in columns:
                names.append(name)
    return names


def check_controllers(
    given: pandapowerNet, net: pandapowerNet, area: Area, taken: Collection[int]
) -> None:
    """Refuse the controllers of `given` that may act on the feeder, but for those `taken`."""
    rows = Rows.of(given, "controller")
    rows = rows[rows.flag("in_service", True) & ~np.isin(rows.index, list(taken))]
    for label, controller in zip(rows.labels, rows.cells("object"), strict=True):
        table = getattr(controller, "element", None)
        index = getattr(controller, "element_index", None)
        target = ""
        if isinstance(table, str) and table in (*AT_BUS, *BRANCHES) and index is not None:
            inside = np.intersect1d(Rows.of(net, table).index[members(net, area, table)], index)
            if not len(inside):
                continue
            target = f" on {listing(f'{table}.{element}' for element in inside)}"
        raise InputError(
            f"{label}, a {type(controller).__name__}{target}, is in service, but only "
            "ConstControl, DiscreteTapControl and ContinuousTapControl are modelled. Set its "
            "in_service to False, and put the setting that it should hold all day into the table."
        )


def own_profiles(net: pandapowerNet, area: Area, forecast: Forecast, notes: list[str]) -> Bools:
    """Which profiles belong to the feeder. One that varies where nothing may is refused."""
    keep = np.zeros(forecast.values.shape[1], dtype=bool)
    left_out: list[str] = []
    prices: list[str] = []
    for table, column in forecast.columns:
        rows = Rows.of(net, table)
        if table in ("poly_cost", "pwl_cost"):
            of_supply = rows.text("et") == "ext_grid"
            prices += forecast.keys(rows[of_supply], column)
            rows = rows[~of_supply]
            inside = np.ones(len(rows), dtype=bool)
        else:
            inside = members(net, area, table)
        # What is out of the feeder now could join it in another period.
        wiring = column in ("in_service", "closed", "element") or _BUS_COLUMN.fullmatch(column)
        places = forecast.places(rows, column)
        keep[places[inside & (places >= 0)]] = True
        left_out += forecast.keys(rows[~inside], column)
        fixed = (inside | bool(wiring)) & (places >= 0)
        if column == "scaling" and table in ("load", "sgen", "storage"):
            fixed &= is_controllable(rows) | is_curtailable(rows)
        elif column in AT_BUS.get(table, ()):
            continue
        values = forecast.values[:, places[fixed]]
        varying = [c for c in AT_BUS.get(table, ()) if c != column]
        mend = f" What may vary for a {table} is {listing(varying, 10)}." if varying else ""
        forecast.require(
            rows[fixed],
            column,
            values,
            values == values[0],
            f"It starts at another value, but a {column} that varies by period is not modelled. "
            f"Give one value for the whole horizon.{mend}",
        )
    if left_out:
        notes.append(
            f"The profile of {listing(left_out)} is left out: the element is out of service, or "
            "the PCC does not supply it."
        )
    if prices:
        notes.append(
            f"The profile of {listing(prices)} is left out, like the cost of the external grid "
            "itself: the market sets that price."
        )
    return keep


def isolate(net: pandapowerNet, area: Area, notes: list[str]) -> None:
    """Take all that is not part of the feeder out of service."""
    counts = []
    dc_grid = [name for name in _DC_GRID if len(net.get(name, ()))]
    for table in ("bus", *BRANCHES, *AT_BUS, *_unread_elements(net), *dc_grid):
        rows = Rows.of(net, table)
        outside = rows.flag("in_service", True)
        if table not in dc_grid and outside.any():
            outside = outside & ~members(net, area, table)
        if outside.any() and "in_service" in rows:
            in_service = np.empty(len(rows), dtype=bool)
            in_service[rows.places] = rows.flag("in_service", True) & ~outside
            net[table]["in_service"] = in_service
            counts.append(f"{np.count_nonzero(outside)} of {table}")
    if counts:
        notes.append(f"Rows that the PCC does not supply are left out: {listing(counts, 20)}.")
