"""Cells as numbers, whichever way their decimals are written."""

import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vpp_pypsa.arrays import Floats
from vpp_pypsa.errors import InputError
from vpp_pypsa.read.files.dates import is_blank, shown
from vpp_pypsa.read.files.units import SYMBOL, Unit, read_unit
from vpp_pypsa.read.keys import fold

_LONGEST_NUMBER = 400
_NUMBER = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9.,]+(?:e[+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_SPACED_GROUP = re.compile(r"(?<=[0-9])[ '’](?=[0-9]{3}(?![0-9]))")
_DASHES = str.maketrans("−–", "--")
_WITH_UNIT = re.compile(rf"(.*[0-9.,)]) ?({SYMBOL})")
_GAP = re.compile(r"[-–—?]*|n/?[ae]|#n/?[av]|nan|null|none|k\.? ?a\.?")
_SAMPLED_CELLS = 3000  # to learn how a file writes its numbers
_FLAG_COLUMNS = ("in_service", "closed", "controllable")
_FLAGS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Spelling:
    """How a file writes its numbers."""

    marks: frozenset[str] = frozenset()  # the decimal marks that are proved to be in use
    grouped: bool = False  # whether the other mark is known to part thousands
    semicolons: bool = False  # between cells, as where decimals have commas

    @classmethod
    def of(cls, cells: NDArray[Any], delimiter: str | None) -> "Spelling":
        """Learn it from cells of all over a table."""
        drawn = np.random.default_rng(0).integers(cells.size or 1, size=_SAMPLED_CELLS)
        sample = cells.flat[drawn] if cells.size > _SAMPLED_CELLS else cells.flat
        texts = {_bare(cell) for cell in sample if isinstance(cell, str)}
        proofs = {text: mark for text in texts if (mark := _decimal_mark(text))}
        marks = frozenset(proofs.values())
        grouped = len(marks) == 1 and any(_OTHER_MARK[m] in text for text, m in proofs.items())
        return cls(marks, grouped, delimiter == ";")


def is_number(cell: object) -> bool:
    """Whether a cell is a number in some spelling."""
    if isinstance(cell, str):
        return _NUMBER.fullmatch(_bare(cell)) is not None
    return isinstance(cell, numbers.Real)


def is_amount(cell: object) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return is_number(_amount(cell)[0] if isinstance(cell, str) else cell) and not is_blank(cell)


def unit_after(cell: object) -> Unit | None:
    """The unit in a cell such as `0.25 kW`."""
    return _amount(cell)[1] if isinstance(cell, str) else None


def is_gap(cell: object) -> bool:
    """Whether a cell is empty, or holds a mark such as `-` or `n/e` that says so."""
    if isinstance(cell, str) and not cell[:1].isdigit():
        return _GAP.fullmatch(fold(cell)) is not None
    return is_blank(cell)


def may_be_thousands(cell: object) -> bool:
    """Whether a cell is a number such as 1.234."""
    return isinstance(cell, str) and _GROUPED["."].fullmatch(cell.strip()) is not None


def read_numbers(
    cells: NDArray[Any], names: Sequence[str], where: Callable[[int], str], spelling: Spelling
) -> tuple[Floats, dict[tuple[int, Unit], list[int]]]:
    """The numbers in `cells` (rows, names), with NaN for a cell that holds none.

    Also gives the rows that state a unit of their own, by column and unit. `where(row)` gives a
    row's time in words.
    """
    try:
        return _plain(cells, spelling), {}
    except (ValueError, TypeError, OverflowError):
        return _spelled(cells, names, where, spelling)


def _plain(cells: NDArray[Any], spelling: Spelling) -> Floats:
    """The usual cases at speed: numbers, or texts with one decimal mark and nothing else."""
    if cells.dtype != object:
        return cells.astype(float)
    if not all(
        "_" not in cell if type(cell) is str else type(cell) in (float, int) for cell in cells.flat
    ):
        raise TypeError
    commas = spelling.marks == {","} or (spelling.semicolons and not spelling.marks)
    if commas and not any("." in cell for cell in cells.flat):
        return np.reshape([float(cell.replace(",", ".")) for cell in cells.flat], cells.shape)
    if "," in spelling.marks:
        raise ValueError
    return cells.astype(float)


def _spelled(
    cells: NDArray[Any], names: Sequence[str], where: Callable[[int], str], spelling: Spelling
) -> tuple[Floats, dict[tuple[int, Unit], list[int]]]:
    texts: list[dict[int, str]] = [{} for _ in names]
    with_unit: dict[tuple[int, Unit], list[int]] = {}
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, str):
            texts[column][row], unit = _amount(cell)
            if unit is not None:
                with_unit.setdefault((column, unit), []).append(row)
    marks = [set(filter(None, map(_decimal_mark, column.values()))) for column in texts]
    everywhere = set(spelling.marks).union(*marks)
    values = np.full(cells.shape, np.nan)
    for column, name in enumerate(names):
        flags = _FLAGS if name.endswith(_FLAG_COLUMNS) else {}
        # With no cell to tell, a point is a decimal point, and so is a comma between semicolons.
        decimal = marks[column] or everywhere or {".", "," if spelling.semicolons else "."}
        grouped = spelling.grouped and decimal == spelling.marks
        for row, cell in enumerate(cells[:, column]):
            text = texts[column].get(row)
            if text is None:
                values[row, column] = _stored(cell, flags)
            elif (value := _parse(text, decimal)) is not None:
                values[row, column] = flags.get(text, value)
            elif grouped:
                values[row, column] = float(re.sub("[.,]", "", text))
            else:
                raise InputError(
                    f"{name} at {where(row)} is {shown(cell)}, which is ambiguous: it may be "
                    f"{text.replace(',', '.')} or {re.sub('[.,]', '', text)}. Write numbers with "
                    "decimal points throughout, and without thousands separators."
                )
    return values, with_unit


def _stored(cell: object, flags: dict[str, float]) -> float:
    if isinstance(cell, bool | np.bool_):
        return float(cell) if flags else np.nan
    try:
        return float(cell) if isinstance(cell, numbers.Real | Decimal) else np.nan
    except (OverflowError, ValueError, TypeError):
        return np.inf


def _amount(cell: str) -> tuple[str, Unit | None]:
    """A number's bare text, and the unit after it."""
    text = _bare(cell)
    parts = None if text[-1:].isdigit() else _WITH_UNIT.fullmatch(text)
    return (_bare(parts[1]), read_unit(parts[2])) if parts else (text, None)


def _bare(text: str) -> str:
    """A number's text without its quotes and spaces."""
    if len(text) > _LONGEST_NUMBER and len(text := text.strip()) > _LONGEST_NUMBER:
        return "?"
    text = fold(text).translate(_DASHES).strip("=\"' ")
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


def _parse(text: str, decimal: set[str]) -> float | None:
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
