"""Keys such as `load.3.p_mw`, read as people type them."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from vpp_pypsa.errors import InputError
from vpp_pypsa.read.columns import DEVICE_TABLES, POWER_LIMITS, columns_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

KEY_FORM = "table.element.column, such as load.3.p_mw, with the element's index or unique name"

# pandapower adds these columns to a table only once an element sets them.
_OPTIONAL_COLUMNS = {
    **{table: columns_of(table) for table in DEVICE_TABLES},
    "ext_grid": POWER_LIMITS,
    **dict.fromkeys(("line", "trafo", "trafo3w"), ("max_loading_percent",)),
    "bus": ("min_vm_pu", "max_vm_pu"),
}
_INDEX = re.compile(r"(-?[0-9]{1,18})(?:\.0)?")
# Matching is quadratic in the length of a text, and no real key is longer.
_LONGEST_MATCHED = 200
NEAR = 0.7  # the likeness of a text to its typo, such as "laod"; "time" and "line" have 0.5
_NEAR_INDICES = 10


def fold(text: object) -> str:
    """A text without its letter case, its outer spaces and the quirks of its Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def identifier(text: object) -> str:
    """The name of a table or column, also from a spelling such as `Max P MW`."""
    return fold(text).replace(" ", "_")


def nearest(text: str, choices: Iterable[str], cutoff: float = 0.0) -> str | None:
    """The choice that looks most like `text`."""
    found = difflib.get_close_matches(text[:_LONGEST_MATCHED], choices, n=1, cutoff=cutoff)
    return found[0] if found else None


class Keys:
    """Resolves the keys of one net, and remembers them. Keep it while the net's rows stay."""

    def __init__(self, net: pandapowerNet) -> None:
        self._tables = {
            name: _Table(name, table)
            for name, table in net.items()
            if isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_"))
        }
        self._known: dict[object, tuple[str, int, str]] = {}

    def resolve(self, key: object) -> tuple[str, int, str]:
        """The (table, index, column) of a key, which is a text or a tuple of the three."""
        if key not in self._known:
            parts = _parts(key)
            if len(parts) < 3:
                raise InputError(f"{_shown(key)} is not a key. Write {KEY_FORM}.{self._hint(key)}")
            name, column = identifier(parts[0]), identifier(parts[-1])
            element = ".".join(parts[1:-1])
            table = self._tables.get(name)
            index = None if table is None else table.find(element, key)
            if table is None or index is None or column not in table.columns:
                raise self._refusal(key, name, element, column)
            self._known[key] = (name, index, table.columns[column])
        return self._known[key]

    def element(self, key: object) -> tuple[str, int]:
        """The (table, index) of a key without a column, such as `sgen.5`."""
        name, *rest = _parts(key) or [""]
        table = self._tables.get(fold(name))
        index = None if table is None else table.find(".".join(rest), key)
        if index is None:
            raise self._refusal(key, fold(name), ".".join(rest), None)
        return fold(name), index

    def has_table(self, name: object) -> bool:
        """Whether the net has a table of this name."""
        return identifier(name) in self._tables

    def with_table(self, element: str, where: str) -> str:
        """`load.3` from `load.3`, `load 3` or the name of an element that only one table has."""
        parts = re.fullmatch(r"([a-z_]+\w*?)([._ ])\s*(.+)", element, re.IGNORECASE)
        if parts and self.has_table(parts[1]) and parts[2] == ".":
            return element
        found = [
            f"{name}.{index}"
            for name in DEVICE_TABLES
            if name in self._tables
            and (index := self._tables[name].find(element, element)) is not None
        ]
        if not found and parts and self.has_table(parts[1]):
            return f"{parts[1]}.{parts[3]}"
        if len(found) != 1:
            cause = f"may be {' or '.join(found)}" if found else "is no element of the net"
            raise InputError(
                f"{_shown(element)} at {where} {cause}. Write it with its table, such as load.3, "
                "or add a column named table."
            )
        return found[0]

    def canonical(self, keys: Iterable[object]) -> list[str]:
        """Each key as `table.index.column`. Two keys for one value are refused."""
        typed: dict[str, object] = {}
        for key in keys:
            name = "{}.{}.{}".format(*self.resolve(key))
            if name in typed:
                raise InputError(
                    f"{name} is given twice, as {_shown(typed[name])} and {_shown(key)}. "
                    "Keep one of them."
                )
            typed[name] = key
        return list(typed)

    def namesake(self, key: object) -> int | None:
        """Another element whose name is the number that `key` was taken to give as an index."""
        table, index, _ = self.resolve(key)
        named = self._tables[table].names.get(str(index), [])
        typed = ".".join(_parts(key)[1:-1]).strip()
        return named[0] if named and index not in named and typed == str(index) else None

    def _refusal(self, key: object, name: str, element: str, column: str | None) -> InputError:
        table = self._tables.get(name)
        if table is None:
            cause = f"the net has no table {name[:_LONGEST_MATCHED]!r}"
        elif not table.indices:
            cause = f"the net's {name} table is empty"
        elif table.find(element, key) is None:
            cause = f"the {name} table has no index or name {_shown(element.strip())}"
        else:
            cause = f"the {name} table has no column {_shown(column)}"
        best = self._nearest_key(name, element, column)
        mend = f" The nearest valid key is {best}." if best else ""
        return InputError(f"{_shown(key)} does not exist: {cause}.{mend}")

    def _hint(self, key: object) -> str:
        """The nearest key to a text that has the wrong separators or lacks a part."""
        words = re.fullmatch(
            r"([a-z]+)[\W_]*(.*?)(?:[\W_]+((?:m.._)?[pq]_[a-z]+))?", fold(key)[:99]
        )
        best = words and self._nearest_key(words[1], words[2], words[3] or "p_mw")
        return f" The nearest valid key is {best}." if best else ""

    def _nearest_key(self, name: str, element: str, column: str | None) -> str | None:
        tables = [n for n, t in self._tables.items() if t.indices and n in _OPTIONAL_COLUMNS]
        if name not in self._tables or not self._tables[name].indices:
            name = nearest(name, tables, NEAR) or ""
        if not name:
            return None
        table = self._tables[name]
        parts = [name, table.nearest_element(element)]
        if column is not None:
            parts.append(nearest(column, table.columns, NEAR))
        return ".".join(filter(None, parts)) if all(parts) else None


class _Table:
    """One table's look-ups, each built when first needed."""

    def __init__(self, name: str, rows: pd.DataFrame) -> None:
        self.name = name
        self.rows = rows

    @cached_property
    def indices(self) -> set[int]:
        return {index for index in self.rows.index.tolist() if isinstance(index, int)}

    @cached_property
    def columns(self) -> dict[str, str]:
        names = [*_OPTIONAL_COLUMNS.get(self.name, ()), *map(str, self.rows.columns)]
        return {identifier(name): name for name in names}

    @cached_property
    def names(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        if "name" in self.rows:
            for index, name in self.rows["name"].dropna().items():
                found.setdefault(fold(name), []).append(index)
        found.pop("", None)
        return found

    def find(self, element: str, key: object) -> int | None:
        """An element's index. A number is an index first, and a name only where it is no index."""
        number = _INDEX.fullmatch(element.strip())
        if number and int(number[1]) in self.indices:
            return int(number[1])
        found = self.names.get(fold(element), [])
        if len(found) > 1:
            exact = [i for i in found if str(self.rows.at[i, "name"]).strip() == element.strip()]
            if len(exact) != 1:
                raise InputError(
                    f"{_shown(key)} is ambiguous: {len(found)} rows of the {self.name} table have "
                    f"this name ({', '.join(f'{self.name}.{i}' for i in found[:5])}). "
                    "Use the index, or make the names unique."
                )
            found = exact
        return found[0] if found else None

    def nearest_element(self, element: str) -> str | None:
        if number := _INDEX.fullmatch(element.strip() or "0"):
            distance, index = min((abs(index - int(number[1])), index) for index in self.indices)
            return str(index) if distance <= _NEAR_INDICES else None
        unique = [name for name, found in self.names.items() if len(found) == 1]
        name = nearest(fold(element), unique, NEAR)
        return name and str(self.rows.at[self.names[name][0], "name"]).strip()


def _parts(key: object) -> list[str]:
    return [str(part) for part in key] if isinstance(key, tuple) else str(key).split(".")


def _shown(key: object) -> str:
    return repr(".".join(_parts(key))[:_LONGEST_MATCHED])
