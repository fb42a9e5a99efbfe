"""From the format of an older pandapower to that of the installed one."""

import contextlib
import re
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.plotting.geo import convert_geodata_to_geojson

from vpp_pypsa.errors import InputError

GEODATA = ("bus_geodata", "line_geodata")


def upgrade(net: pp.pandapowerNet, *, edited: bool) -> None:
    """Convert a net in place. `edited` says that people may have typed into its cells."""
    for name in ("std_types", "user_pf_options"):
        if not isinstance(net[name], dict):
            raise InputError(f"its {name} is damaged. Save it again with pandapower")
    stated, known = net.get("format_version"), pp.__format_version__
    if _numbers(stated) > _numbers(known):
        raise InputError(
            f"its format version {stated} is newer than the {known} that this pandapower reads. "
            "Run pip install --upgrade pandapower"
        )
    version = net.get("version")
    if _numbers(version)[:1] in ([0], [1]):
        _complete_first_format(net)
    drawings = {name: net.pop(name) for name in GEODATA if name in net}
    typed = _loose_columns(net) if edited else {}
    try:
        pp.convert_format(net, drop_invalid_geodata=True)
    except Exception as error:  # its steps raise whatever pandas does
        raise InputError(
            f"pandapower {pp.__version__} cannot convert it from version {str(version)[:20]} "
            f"({type(error).__name__}: {str(error)[:200]}). Open it with an older pandapower, and "
            "save it again"
        ) from error
    for (name, column), cells in typed.items():
        if (
            column in net[name]
            and net[name][column].dtype.kind in "biu"
            and (net[name][column] != cells).any()
        ):
            net[name][column] = cells
    if drawings:
        _draw(net, drawings)


def _loose_columns(net: pp.pandapowerNet) -> dict[tuple[str, str], pd.Series]:
    """The columns in which the converter could turn "no" into True, or bus 2.5 into bus 2."""
    return {
        (name, column): table[column].copy()
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and table.columns.is_unique
        for column in table.select_dtypes([object, float])
        if re.fullmatch(r"in_service|closed|controllable|element|(.*_)?bus", str(column))
    }


def _numbers(version: Any) -> list[int]:
    return [int(part) for part in re.findall(r"\d{1,9}", str(version))[:3]]


def _complete_first_format(net: pp.pandapowerNet) -> None:
    """Give pandapower 1's converter what it expects, and a workbook of that time lacks."""
    for name in ("sgen", "gen"):
        if not len(net[name]):
            net[name] = net[name].rename(columns=lambda c: re.sub("_m(w|var|va)$", r"_k\1", c))
    costs = net.get("polynomial_cost")
    if isinstance(costs, pd.DataFrame) and "c" in costs:
        costs["c"] = costs["c"].map(_coefficients)


def _coefficients(cell: Any) -> Any:
    """A workbook holds them as NumPy prints them."""
    if isinstance(cell, str):
        return np.array([re.findall(r"[^\s,\[\]]+", cell)], dtype=float)
    return cell


def _draw(net: pp.pandapowerNet, drawings: dict[str, Any]) -> None:
    net.update(dict.fromkeys(GEODATA, pd.DataFrame(columns=["x", "y", "coords"])) | drawings)
    with contextlib.suppress(Exception):  # no power flow depends on them
        convert_geodata_to_geojson(net)
    for name in GEODATA:
        net.pop(name, None)
