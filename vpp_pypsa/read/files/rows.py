"""The filled rows of a CSV file or a sheet, within the limits on size."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import openpyxl
from numpy.typing import NDArray

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.dates import is_blank
from vpp_pypsa.read.files.filetypes import decode, is_workbook, read_bytes, workbook
from vpp_pypsa.read.limits import check_size, limit

Row: TypeAlias = tuple[int, list[Any]]  # its place in the file, and its cells

HEAD_ROWS = 100  # the header is among this many filled rows
# A tie goes to the first: one column with decimal commas must not be split at them.
_DELIMITERS = ";\t|, "
_SAMPLE_CHARACTERS = 2_000_000  # enough for a header of 50,000 keys and some rows
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)
_FILLED_LINE = re.compile(r'\n"?\w')
# A spreadsheet that took each line for one cell saves it in quotes, with those inside doubled.
_WRAPPED = re.compile(r'"[^"\n]*,""[^\n]*"""\r?\n')


@dataclass(frozen=True, eq=False)
class Sheet:
    """A CSV file, or one sheet of a workbook."""

    title: str  # empty for a CSV file
    source: str  # for messages
    delimiter: str | None
    head: list[Row]
    _rows: Callable[[], Iterator[Row]]
    _text: str = ""

    def rows(self, counted_as: str) -> list[Row]:
        """All filled rows, which count against the limit on "periods" or on "rows"."""
        kept: list[Row] = []
        most_rows, most_values, width = limit(counted_as) + HEAD_ROWS, limit("values"), 0
        # Counting a text's lines is much quicker than splitting them.
        wide = min(len(cells) for _, cells in self.head[HEAD_ROWS // 2 :] or self.head)
        most = min(most_rows, most_values // wide + HEAD_ROWS)
        if self._text.count("\n") > most:
            count = sum(1 for _ in islice(_FILLED_LINE.finditer(self._text), most + 1)) - HEAD_ROWS
            check_size(count, counted_as, self.source, at_least=True)
            check_size(count * wide, "values", self.source, at_least=True)
        for row in self._rows():
            kept.append(row)
            if len(kept) > HEAD_ROWS // 2:  # a remark above the table may be much wider
                width = max(width, len(row[1]))
            if len(kept) > most_rows or width * len(kept) > most_values:
                check_size(len(kept) - HEAD_ROWS, counted_as, self.source, at_least=True)
                check_size(width * len(kept), "values", self.source, at_least=True)
        return kept


@contextmanager
def open_sheets(
    path: PathLike, what: str, fit: Callable[[list[Row]], Any]
) -> Iterator[list[Sheet]]:
    """Yield the sheets that hold anything. `fit` rates a delimiter by the first rows."""
    data, source = read_bytes(path, what), str(path)
    if not is_workbook(data):
        try:
            yield [_csv_sheet(decode(data, source), source, fit)]
        except csv.Error as error:
            raise InputError(
                f"{source} cannot be read as CSV: {error}. Look for a quote that is never closed."
            ) from None
        return
    with workbook(data, source) as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        heads = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            if head := list(islice(_sheet_rows(sheet), HEAD_ROWS)):
                heads[sheet.title] = head
        if not heads:
            raise InputError(f"{source} is empty. It should hold {what}.")
        yield [
            Sheet(
                title,
                f"sheet {title!r} of {source}" if len(heads) > 1 else source,
                None,
                head,
                partial(_sheet_rows, book[title]),
            )
            for title, head in heads.items()
        ]


def as_grid(body: list[Row], names: list[Any], sheet: Sheet) -> NDArray[Any]:
    """The cells (rows, columns), at least as wide as the header."""
    width = max(len(names), max(len(cells) for _, cells in body))
    check_size(width * len(body), "values", sheet.source)
    grid = np.full((len(body), width), None, dtype=object)
    for row, (line, cells) in enumerate(body):
        grid[row, : len(cells)] = cells
        if sheet.delimiter and not all(map(is_blank, cells[len(names) :])):
            raise InputError(
                f"Line {line} of {sheet.source} has {len(cells)} cells, but the header has "
                f"{len(names)}. Name every column; with decimal commas, separate the cells by "
                "semicolons."
            )
    return grid


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    return _filled(enumerate(map(list, sheet.iter_rows(values_only=True)), start=1))


def _csv_sheet(text: str, source: str, fit: Callable[[list[Row]], Any]) -> Sheet:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-z])', text[:999], re.IGNORECASE):
        raise InputError(
            f"{source} holds JSON, XML or HTML, not a table. Give a CSV file or an .xlsx workbook."
        )
    if _WRAPPED.match(text[:9999]):
        text = "\n".join(",".join(cells) for cells in csv.reader(io.StringIO(text, newline=None)))
    declared = _DECLARED_DELIMITER.match(text)
    if declared and declared[1] in _DELIMITERS:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        heads = {mark: _head(text[:_SAMPLE_CHARACTERS], mark) for mark in _DELIMITERS}
        fits = {mark: fit(head) for mark, head in heads.items() if head}
        delimiter = max(fits, key=fits.__getitem__, default=_DELIMITERS[0])
    rows = partial(_csv_rows, text, delimiter)
    head = list(islice(rows(), HEAD_ROWS))
    if not head:
        raise InputError(f"{source} is empty.")
    return Sheet("", source, delimiter, head, rows, text)


def _head(text: str, delimiter: str) -> list[Row]:
    try:
        return list(islice(_csv_rows(text, delimiter), HEAD_ROWS))
    except csv.Error:
        return []


def _csv_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return _filled((reader.line_num, cells) for cells in reader)


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if not all(map(is_blank, row[1])))
