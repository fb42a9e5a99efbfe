"""The net's own names for its elements, wherever people read them."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

_LABEL = re.compile(r"([a-z_0-9]+)[. ](\d+)")
LONGEST = 60  # characters of a name that a message or a plot has room for


def name_of(net: Mapping[str, Any], label: str) -> str:
    """The name of an element such as "line.3" or "line 3". Empty if it only repeats the index."""
    match = _LABEL.fullmatch(label)
    table = net.get(match[1]) if match else None
    if match is None or not isinstance(table, pd.DataFrame) or "name" not in table:
        return ""
    name = table["name"].get(int(match[2]))
    name = "" if pd.isna(name) else " ".join(str(name).split())
    return "" if name in (match[2], label) else name[:LONGEST]


def named(net: Mapping[str, Any], label: str) -> str:
    """The label with the element's name after it, if it has one: "line 3 (Mill Road)"."""
    name = name_of(net, label)
    return f"{label} ({name})" if name else label
