"""Cells as numbers, whichever way their decimals are written."""

import numbers
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, shown
from vpp_pypsa.read.keys import fold

LARGEST = 1e9  # pandapower's stand-in for "no limit"; beyond it squares lose all accuracy
_LONGEST_NUMBER = 400
_NUMBER = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9.,]+(?:e[+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_SPACED_GROUP = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_DASHES = str.maketrans("−–", "--")
_UNIT = re.compile(r"[\[(]?(?:in )?([kmg]?(?:wh?|var?|v)|p\.? ?u\.?|%)[\])]?")
_UNIT_OF_SUFFIX = {"mw": "MW", "mvar": "Mvar", "mwh": "MWh", "pu": "pu", "percent": "%"}
_NAME_AND_UNIT = re.compile(r"(.*\.\s*\w+)\s*[\[(]([^.\[(]*|p\.u\.)[\])]")
_FLAG_COLUMNS = ("in_service", "closed", "controllable")
_FLAGS = {"true": 1.0, "false": 0.0}


def is_number(cell: object) -> bool:
    """Whether a cell is a number in some spelling."""
    if isinstance(cell, str):
        return _NUMBER.fullmatch(_bare(cell, "")) is not None
    return isinstance(cell, numbers.Real)


def is_unit(cell: object) -> bool:
    """Whether a cell is a unit of power, energy or voltage."""
    return _UNIT.fullmatch(fold(cell)) is not None


def check_unit(name: object, unit: object, source: str) -> None:
    """Refuse a stated unit that is not the one in the column's key."""
    stated, expected = _UNIT.fullmatch(fold(unit)), _unit_of(without_unit(name, source))
    if stated and expected and re.sub(r"[. ]", "", stated[1]) != fold(expected):
        raise InputError(
            f"{name} in {source} is marked as {shown(unit)}, but this column is read in "
            f"{expected}. Convert the values to {expected}."
        )


def without_unit(name: Any, source: str) -> Any:
    """A column's name without a unit such as `[MW]`, which must be the right one."""
    parts = isinstance(name, str) and _NAME_AND_UNIT.fullmatch(name.strip()[:_LONGEST_NUMBER])
    if not parts or not is_unit(parts[2]):
        return name
    check_unit(parts[1], parts[2], source)
    return parts[1]


def read_numbers(
    cells: NDArray[Any], names: Sequence[str], where: Callable[[int], str], delimiter: str | None
) -> Floats:
    """Finite numbers from `cells` (rows, names). `where(row)` gives a row's time in words."""
    try:
        values = _plain(cells, delimiter)
    except (ValueError, TypeError, OverflowError):
        values = _spelled(cells, names, where, delimiter)
    wrong = np.argwhere(~(np.abs(values) <= LARGEST))
    if len(wrong):
        row, column = wrong[0]
        cell = cells[row, column]
        if is_blank(cell):
            fault = "is empty. Fill it in: a gap is never filled for you"
        elif np.isnan(values[row, column]):
            fault = f"is {shown(cell)}, which is not a number. Write one, such as 0.25"
        else:
            fault = f"is {shown(cell)}. Give a finite number between -{LARGEST:g} and {LARGEST:g}"
        more = f" {len(wrong) - 1} more of the cells need mending." if len(wrong) > 1 else ""
        raise InputError(f"{names[column]} at {where(row)} {fault}.{more}")
    return values


def _plain(cells: NDArray[Any], delimiter: str | None) -> Floats:
    """The usual cases at speed: numbers, or texts with one decimal mark and nothing else."""
    if cells.dtype == object and not all(
        "_" not in cell if type(cell) is str else type(cell) in (float, int) for cell in cells.flat
    ):
        raise TypeError
    if delimiter == ";" and not any("." in cell for cell in cells.flat):
        return np.reshape([float(cell.replace(",", ".")) for cell in cells.flat], cells.shape)
    return cells.astype(float)


def _spelled(
    cells: NDArray[Any], names: Sequence[str], where: Callable[[int], str], delimiter: str | None
) -> Floats:
    texts = [
        {
            row: _bare(cell, _unit_of(name))
            for row, cell in enumerate(column)
            if isinstance(cell, str)
        }
        for name, column in zip(names, cells.T, strict=True)
    ]
    marks = [{_decimal_mark(text) for text in column.values()} - {None} for column in texts]
    everywhere = set().union(*marks)
    values = np.full(cells.shape, np.nan)
    for column, name in enumerate(names):
        flags = _FLAGS if name.endswith(_FLAG_COLUMNS) else {}
        # With no cell to tell, a point is a decimal point, and so is a comma between semicolons.
        decimal = marks[column] or everywhere or {".", "," if delimiter == ";" else "."}
        for row, cell in enumerate(cells[:, column]):
            text = texts[column].get(row)
            if text is None:
                values[row, column] = _stored(cell, flags)
            elif (value := _parse(text, decimal)) is not None:
                values[row, column] = flags.get(text, value)
            else:
                raise InputError(
                    f"{name} at {where(row)} is {shown(cell)}, which is ambiguous: it may be "
                    f"{text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Write numbers with "
                    "decimal points throughout, and without thousands separators."
                )
    return values


def _stored(cell: object, flags: dict[str, float]) -> float:
    if isinstance(cell, bool | np.bool_):
        return float(cell) if flags else np.nan
    try:
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else np.nan
    except (OverflowError, ValueError, TypeError):
        return np.inf


def _unit_of(name: object) -> str:
    """The unit that a key's last word gives; none for a name that is no key."""
    return _UNIT_OF_SUFFIX.get(fold(name).rpartition("_")[2], "") if "." in str(name) else ""


def _bare(text: str, unit: str) -> str:
    """A number's text without its unit, quotes and spaces."""
    if len(text) > _LONGEST_NUMBER and len(text := text.strip()) > _LONGEST_NUMBER:
        return "?"
    text = fold(text).translate(_DASHES).removesuffix(fold(unit)).strip("=\"' ")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return _SPACED_GROUP.sub("", text)


def _decimal_mark(text: str) -> str | None:
    """The decimal mark that a text proves to be in use."""
    if not _NUMBER.fullmatch(text):
        return None
    mark = max(".,", key=text.rfind)
    if mark not in text:
        return None
    if _GROUPED[mark].fullmatch(text):
        return _OTHER_MARK[mark] if text.count(mark) > 1 else None
    return mark if text.count(mark) == 1 else None


def _parse(text: str, decimal: set[str | None]) -> float | None:
    """A text's value: NaN if it has none, and None if it may have two."""
    if not _NUMBER.fullmatch(text):
        return np.nan
    mark = _decimal_mark(text)
    if mark is None:
        mark = "," if "," in text else "."
        # 1,234 among decimal points is as likely a slip of the hand as a thousand megawatts.
        if _GROUPED[mark].fullmatch(text) and mark not in decimal:
            return None
    whole, _, fraction = text.partition(mark)
    if _GROUPED[_OTHER_MARK[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER_MARK[mark], "")
    try:
        return float(f"{whole}.{fraction}" if mark in text else whole)
    except ValueError:
        return np.nan
