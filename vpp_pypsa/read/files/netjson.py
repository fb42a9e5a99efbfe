"""pandapower's JSON, decoded from a list of known classes.

pandapower's own decoder imports whatever module a file names. This one imports nothing and calls
nothing that a file names. Every level of nesting passes through `_build`, so there is no second
parser that could read a text differently from the one that checked it.
"""

import io
import json
import re
from ast import literal_eval
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.control
import pandapower.protection.protection_devices.fuse
import pandapower.protection.protection_devices.ocrelay
import pandapower.timeseries
import pandas as pd
from pandapower.io_utils import JSONSerializableClass

from vpp_pypsa.errors import InputError

_DTYPE = re.compile(
    r"object|bool(ean)?|str(ing)?|category|geometry|(u?int|float|complex)(8|16|32|64|128)?"
    r"|(datetime|timedelta)64\[[\w, /+:-]{1,50}\]",
    re.IGNORECASE,
)
_NUMPY_NUMBER = re.compile(r"u?int(8|16|32|64|c|p)|u?longlong|float(16|32|64)")
_PANDAS_INDEX = re.compile(r"(Range|U?Int64|Float64|Datetime|Numeric)?Index")
_BUILTINS = {"tuple": tuple, "set": set, "frozenset": frozenset, "complex": complex}
# Drawings, graphs and the names of functions play no part in a power flow: they stay plain data.
_INERT_MODULES = ("shapely", "geopandas.geodataframe", "networkx")
_INERT_CLASSES = ("function", "method")


def loads(text: str) -> Any:
    """Decode a text. Raises InputError for a class that is not known."""
    return json.loads(text, object_hook=_build)


def check_dtype(dtype: Any) -> None:
    """Refuse a column type that pandapower does not write, such as one that takes gigabytes."""
    if not isinstance(dtype, str) or not _DTYPE.fullmatch(dtype):
        raise InputError(f"it gives a column the type {str(dtype)[:50]!r}, which is not allowed")


def _build(found: dict[str, Any]) -> Any:
    if "_module" not in found or "_class" not in found:
        return found
    module, name = str(found["_module"]), str(found["_class"])
    plain = {key: value for key, value in found.items() if key not in ("_module", "_class")}
    content = found.get("_object", found.get("_state", plain))
    builder = _builder(module, name)
    if builder is None:
        raise InputError(
            f"it names {module[:100]}.{name[:100]}, which is not allowed, since loading it could "
            "run any code. If you trust the file, load it with pandapower and pass the net"
        )
    return builder(content, found)


def _builder(module: str, name: str) -> Callable[[Any, dict[str, Any]], Any] | None:
    in_pandas = module.partition(".")[0] == "pandas"
    if (module, name) == ("pandapower.auxiliary", "pandapowerNet"):
        return lambda content, _: net_of(content)
    if in_pandas and name in ("DataFrame", "Series"):
        return _table
    if in_pandas and _PANDAS_INDEX.fullmatch(name):
        return lambda content, _: pd.Index(content)
    if module == "numpy" and name in ("bool", "bool_"):
        return lambda content, _: content in (True, "true")
    if module == "numpy" and name == "array":
        return lambda content, _: np.array(content)
    if module == "numpy" and _NUMPY_NUMBER.fullmatch(name):
        return lambda content, _: np.dtype(name).type(content)
    if module == "builtins" and name in _BUILTINS:
        return lambda content, _: _BUILTINS[name](content)
    if module in _INERT_MODULES or (name in _INERT_CLASSES and _is_library(module)):
        return lambda content, _: content
    # By name alone, since pandapower has moved its classes between modules.
    known = _pandapower_classes().get(name) if module.startswith("pandapower.") else None
    return None if known is None else lambda content, _: _instance(known, content)


def _is_library(module: str) -> bool:
    """Whether a function is one that pandapower's own objects refer to."""
    return module.removeprefix("<class '").partition(".")[0] in ("pandapower", "numpy")


@cache
def _pandapower_classes() -> dict[str, type]:
    """The controllers, data sources, characteristics, relays and enums of pandapower itself."""
    classes = (*_subclasses(JSONSerializableClass), *_subclasses(Enum))
    return {cls.__name__: cls for cls in classes if cls.__module__.startswith("pandapower.")}


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = type.__subclasses__(base)
    for cls in children:
        yield cls
        yield from _subclasses(cls)


def _instance(cls: Any, content: Any) -> Any:
    if issubclass(cls, Enum):
        return cls(content)
    state = loads(content) if isinstance(content, str) else content
    if isinstance(state, cls):  # pandapower 2.1 wraps a controller twice
        return state
    instance = object.__new__(cls)  # no constructor runs: the file gives attributes only
    if "_interpolator" in cls.json_excludes:
        instance._interpolator = None  # a spline's cache, which is never saved
    vars(instance).update(
        (k, v) for k, v in state.items() if k not in ("net", "_init") and k[:2] != "__"
    )
    return instance


def net_of(content: Any) -> pp.pandapowerNet:
    """A net from its tables and settings by name."""
    content = loads(content) if isinstance(content, str) else content
    if not isinstance(content.get("bus"), pd.DataFrame):
        raise InputError("it has no table of buses. Save the net again with pandapower.to_json")
    net = pp.create_empty_network()
    net.update({name: value for name, value in content.items() if not name.startswith("_")})
    return net


def _table(text: Any, found: dict[str, Any]) -> pd.DataFrame | pd.Series:
    """A DataFrame or Series. Only its text and types reach pandas, never a path or an option."""
    dtypes = found.get("dtype", {})
    for dtype in dtypes.values() if isinstance(dtypes, dict) else [dtypes]:
        check_dtype(dtype)
    orient = found.get("orient", "columns")
    if orient not in ("split", "columns", "index"):
        raise InputError(
            f"a table has the layout {str(orient)[:50]!r}, which pandapower never writes"
        )
    table = pd.read_json(
        io.StringIO(text),
        typ="frame" if found["_class"] == "DataFrame" else "series",
        orient=orient,
        dtype=dtypes or None,
        precise_float=True,
        convert_axes=False,
        convert_dates=False,
    )
    if orient != "split" or not len(table):
        table.index = _labels(table.index, found.get("is_multiindex"), found.get("index_names"))
    if "index_name" in found:
        table.index.name = found["index_name"]
    if isinstance(table, pd.Series):
        return table.map(_revive) if table.dtype == object else table
    if orient != "split":
        multi, names = found.get("is_multicolumn"), found.get("column_names")
        table.columns = _labels(table.columns, multi, names)
    for place in np.flatnonzero(table.dtypes == "object"):
        cells = np.fromiter(map(_revive, table.iloc[:, place]), dtype=object, count=len(table))
        table.isetitem(place, pd.Series(cells, index=table.index, dtype=object))
    return table


def _labels(labels: pd.Index, multi: Any, names: Any) -> pd.Index:
    """An axis whose labels JSON has turned into texts."""
    if multi and len(labels):
        return pd.MultiIndex.from_tuples([literal_eval(label) for label in labels], names=names)
    return labels.astype(np.int64) if all(str(x).lstrip("-").isdigit() for x in labels) else labels


def _revive(cell: Any) -> Any:
    """A cell that pandas parsed as plain JSON, with the objects in it built."""
    if isinstance(cell, dict):
        return _build({key: _revive(value) for key, value in cell.items()})
    if isinstance(cell, list):
        return [_revive(item) for item in cell]
    return None if isinstance(cell, float) and np.isnan(cell) else cell
