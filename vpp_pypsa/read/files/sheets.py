"""CSV files and workbooks: finding the table among titles, units, footers and empty rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import openpyxl

from vpp_pypsa.errors import InputError
from vpp_pypsa.files import PathLike
from vpp_pypsa.read.files.dates import is_blank, is_time, shown
from vpp_pypsa.read.files.filetypes import decode, is_workbook, read_bytes, workbook
from vpp_pypsa.read.files.numbers import check_unit, is_number, is_unit
from vpp_pypsa.read.files.table import Table, from_cells, is_key
from vpp_pypsa.read.keys import KEY_FORM, fold
from vpp_pypsa.read.limits import MAX_PERIODS, check_size

Row: TypeAlias = tuple[int, list[Any]]  # its place in the file, and its cells

HEAD_ROWS = 100  # the header is among this many filled rows
# A tie goes to the first: one column with decimal commas must not be split at them.
_DELIMITERS = ";\t|, "
_SAMPLE_CHARACTERS = 2_000_000  # enough for a header of 50,000 keys and some rows
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;]*(?=[\r\n])', re.IGNORECASE)
_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|summe|gesamt|mean|average|min|max)(?:imum|s)?\b.*")
_SHEET_OF_ONE_COLUMN = re.compile(r"([a-z_0-9]+)\.([a-z]+_[a-z_]+|scaling)")


def read_tables(path: PathLike, what: str) -> tuple[list[Table], list[str]]:
    """The table of a CSV file or those of a workbook's sheets, and notes on sheets left out."""
    data, source = read_bytes(path, what), str(path)
    if not is_workbook(data):
        return [_csv_table(decode(data, source), source)], []
    with workbook(data, source) as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        heads = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            heads[sheet.title] = _named(sheet.title, list(islice(_sheet_rows(sheet), HEAD_ROWS)))
        filled = [title for title, head in heads.items() if head]
        chosen = [title for title in filled if _header(heads[title])[1]] or filled[:1]
        sheets = {
            title: _named(title, _collect(_sheet_rows(book[title]), source)) for title in chosen
        }
    if not sheets:
        raise InputError(f"{source} is empty. It should hold {what}.")
    tables = [
        _table(rows, f"sheet {title!r} of {source}" if len(filled) > 1 else source, None)
        for title, rows in sheets.items()
    ]
    others = [title for title in filled if title not in chosen]
    return tables, [f"Sheet {title!r} of {source} has no keys and is left out." for title in others]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    return _filled(enumerate(map(list, sheet.iter_rows(values_only=True)), start=1))


def _named(title: str, rows: list[Row]) -> list[Row]:
    """Complete the header of a sheet such as `load.p_mw`, whose columns are just elements."""
    parts = _SHEET_OF_ONE_COLUMN.fullmatch(fold(title))
    if not parts or not rows or _header(rows)[1]:
        return rows
    line, (time, *elements) = rows[0]
    keys = [None if is_blank(name) else f"{parts[1]}.{name}.{parts[2]}" for name in elements]
    return [(line, [time, *keys]), *rows[1:]]


def _csv_table(text: str, source: str) -> Table:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-z])', text[:999], re.IGNORECASE):
        raise InputError(
            f"{source} holds JSON, XML or HTML, not a table. Give a CSV file or an .xlsx workbook."
        )
    declared = _DECLARED_DELIMITER.match(text)
    if declared and declared[1] in _DELIMITERS:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _fit(text[:_SAMPLE_CHARACTERS], mark))
    try:
        rows = _collect(_csv_rows(text, delimiter), source)
    except csv.Error as error:
        raise InputError(
            f"{source} cannot be read as CSV: {error}. Look for a quote that is never closed."
        ) from None
    return _table(rows, source, delimiter)


def _csv_rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return _filled((reader.line_num, cells) for cells in reader)


def _fit(text: str, delimiter: str) -> tuple[int, int]:
    """How well a delimiter splits a text: the keys found, then the rows as wide as the header."""
    try:
        rows = list(islice(_csv_rows(text, delimiter), HEAD_ROWS))
    except csv.Error:
        return -1, 0
    if not rows:
        return -1, 0
    place, keys = _header(rows)
    width = len(rows[place][1])
    return keys, sum(len(cells) == width > 1 for _, cells in rows[place + 1 :])


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if not all(map(is_blank, row[1])))


def _collect(rows: Iterable[Row], source: str) -> list[Row]:
    kept: list[Row] = []
    width = 0
    for row in rows:
        kept.append(row)
        width = max(width, len(row[1]))
        if len(kept) > MAX_PERIODS + HEAD_ROWS:
            check_size(len(kept) - HEAD_ROWS, "periods", source, at_least=True)
        check_size(width * len(kept), "values", source, at_least=True)
    return kept


def _header(rows: list[Row]) -> tuple[int, int]:
    """The header's place and its number of keys. Without keys it is the widest row of words."""
    head = [cells for _, cells in rows[:HEAD_ROWS]]
    keys = [sum(map(is_key, cells)) for cells in head]
    most = max(keys)
    words = {
        place: 0 if not most and any(map(_is_data, cells)) else sum(not is_blank(c) for c in cells)
        for place, cells in enumerate(head)
        if keys[place] == most
    }
    # A title comes before the header, so the last of equals wins, unless it is a mere repeat.
    best = max(reversed(words), key=words.__getitem__)
    return (head.index(head[best]) if words[best] else 0), most


def _is_data(cell: object) -> bool:
    return is_number(cell) or is_time(cell)


def _table(rows: list[Row], source: str, delimiter: str | None) -> Table:
    if not rows:
        raise InputError(f"{source} is empty.")
    place, keys = _header(rows)
    names = rows[place][1]
    if keys == 1 and len({str(cells[0]) for _, cells in rows if is_key(cells[0])}) > 2:
        raise InputError(
            f"{source} has its keys down a column. Give one column a key and one row a period."
        )
    if not keys and any(map(_is_data, names)):
        raise InputError(
            f"{source} has no header. Put a row above the values that names each column; "
            f"a profile's name is {KEY_FORM}."
        )
    body, notes = _body(rows[place + 1 :], names, source)
    if not body:
        raise InputError(f"{source} has no rows below its header. Add one row a period.")
    if is_key(names[0]) and is_time(body[0][1][0]) and len(body[0][1]) > len(names):
        names = ["", *names]  # R gives the column of times no place in the header
    width = max(len(names), *(len(cells) for _, cells in body))
    named = max(column for column, name in enumerate(names) if not is_blank(name)) + 1
    grid = np.full((len(body), width), None, dtype=object)
    for row, (line, cells) in enumerate(body):
        grid[row, : len(cells)] = cells
        if delimiter and not all(map(is_blank, cells[len(names) :])):
            raise InputError(
                f"Line {line} of {source} has {len(cells)} cells, but the header has {len(names)}. "
                "Name every column; with decimal commas, separate the cells by semicolons."
            )
    if delimiter and len(body[-1][1]) < named and is_key(names[named - 1]):
        line, cells = body[-1]
        raise InputError(
            f"{source} looks cut off: its last line ({line}, {shown(cells[0])}) has no value for "
            f"{names[len(cells)].strip() or 'a column'}. Complete it, or save the file again."
        )
    names = names + [None] * (width - len(names))
    lines = [line for line, _ in body]
    table = from_cells(source, names, grid, lines=lines, delimiter=delimiter, notes=notes)
    spacing = np.diff(lines)
    if not table.times and len(set(spacing)) > 1:
        raise InputError(
            f"The empty row or remark after {table.place(int(spacing.argmax()))} is ambiguous: "
            "without times it may be a missing period. Delete it, or add a column of times."
        )
    return table


def _body(rows: list[Row], names: list[Any], source: str) -> tuple[list[Row], list[str]]:
    """The rows that are periods, and a note for each of the others."""
    body: list[Row] = []
    notes = []
    for line, cells in rows:
        if cells == names:
            continue
        first = next(cell for cell in cells if not is_blank(cell))
        label = fold(first)
        wordy = isinstance(first, str) and not any(map(_is_data, cells))
        if wordy and not body and any(map(is_unit, cells)):
            for name, unit in zip(names, cells, strict=False):
                check_unit(name, unit, source)
        elif (
            (label.startswith("#") and not re.fullmatch(r"#\S+[!?a]|#{3,}", label))  # not #N/A
            or _SUMMARY.fullmatch(label)
            or (wordy and not _stands_for_values(names, cells))
        ):
            notes.append(f"Row {line} of {source} ({shown(first)}) is no period and is left out.")
        else:
            body.append((line, cells))
    return body, notes


def _stands_for_values(names: list[Any], cells: list[Any]) -> bool:
    """Whether a row of words may be a period whose values are missing, as in `n/a;n/a`."""
    words = [str(cell).strip() for cell in cells if not is_blank(cell)]
    remark = not words[0][0].isdigit() and (not is_key(names[0]) or " " in words[0])
    return not remark
