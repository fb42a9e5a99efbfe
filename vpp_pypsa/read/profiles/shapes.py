"""Keys such as `load.*.p_pu`: one shape, times each element's own power."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.keys import Keys, fold
from vpp_pypsa.read.limits import check_size

if TYPE_CHECKING:
    from pandapower import pandapowerNet

SHAPED_TABLES = ("load", "sgen", "storage")
EVERY = "*"
_SHAPE = re.compile(r"\s*([^.]*)\.(.*)\.\s*p[_ ]pu\s*", re.IGNORECASE | re.DOTALL)


def shape_key(keys: Keys, name: object) -> str | None:
    """`load.*.p_pu` or `load.3.p_pu` for a key of a shape; nothing for any other."""
    text = ".".join(map(str, name)) if isinstance(name, tuple) else str(name)
    parts = _SHAPE.fullmatch(text)
    if parts is None and f".{EVERY}." not in text.replace(" ", ""):
        return None
    table = fold(parts[1]) if parts else ""
    if parts is None or table not in SHAPED_TABLES:
        raise InputError(
            f"{text[:200]!r} is not a key. One shape for a whole table is load.*.p_pu, sgen.*.p_pu "
            "or storage.*.p_pu, as a share of each element's own p_mw and q_mvar."
        )
    element = EVERY if parts[2].strip() == EVERY else keys.element((table, parts[2]))[1]
    return f"{table}.{element}.p_pu"


def expand_shapes(
    net: pandapowerNet, frame: pd.DataFrame, only: Collection[str] | None = None
) -> pd.DataFrame:
    """A frame with the P and Q of elements in place of its shapes. An element's own key wins.

    `only` are the keys that a shape for a whole table may give.
    """
    keys = Keys(net)
    found = [shape_key(keys, name) for name in frame.columns]
    if not any(found):
        return frame
    own = frame.loc[:, [shape is None for shape in found]]
    taken = set(keys.canonical(own.columns))
    names: list[str] = []
    places: list[int] = []
    sizes: list[float] = []
    shapes = [(place, shape) for place, shape in enumerate(found) if shape]
    for place, shape in sorted(shapes, key=lambda pair: EVERY in pair[1]):
        table, element, _ = shape.split(".")
        rows = net[table] if element == EVERY else net[table].loc[[int(element)]]
        if not len(rows):
            raise InputError(f"{shape} has no effect: the net's {table} table is empty.")
        if element == EVERY:
            rows = rows[rows["in_service"].ne(False)]
        for column in rows.columns.intersection(["p_mw", "q_mvar"]):
            # A cell that is no number is left for the table's own reader to name.
            for index, size in pd.to_numeric(rows[column], errors="coerce").dropna().items():
                key = f"{table}.{index}.{column}"
                if key not in taken and (only is None or element != EVERY or key in only):
                    taken.add(key)
                    names.append(key)
                    places.append(place)
                    sizes.append(size)
    check_size(len(frame) * len(taken), "values", "the profiles, with a column for each element")
    used, column_of = np.unique(np.array(places, dtype=int), return_inverse=True)
    try:
        values = frame.iloc[:, used].to_numpy(dtype=float)[:, column_of] * sizes + 0.0
    except (TypeError, ValueError) as error:
        raise InputError(f"A shape such as {found[used[0]]} must hold numbers: {error}.") from None
    return pd.concat([own, pd.DataFrame(values, frame.index, names)], axis=1)
