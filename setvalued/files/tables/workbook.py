"""Stream the rows of one sheet of an .xlsx log."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO

from setvalued import limits
from setvalued.files.errors import FileError, listing, quote
from setvalued.files.layout import Dialect
from setvalued.files.names import Column, fold, nearest
from setvalued.files.numbers import Cell
from setvalued.files.tables.header import HEAD_ROWS, find_header, is_blank, is_value
from setvalued.files.tables.table import Table, no_table
from setvalued.files.text import too_large

#: The format allows no more rows than this in a sheet.
SHEET_ROWS = 1_048_576


def read_workbook(stream: BinaryIO, name: str, wanted: Sequence[Column], dialect: Dialect) -> Table:
    """Return the sheet that holds the wanted columns. Formulas give the values that were saved with them."""
    import openpyxl

    with _explained(name):
        if sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > limits.MAX_PACKED_LOG_BYTES:
            raise too_large(f"{name}, unpacked,", limits.MAX_PACKED_LOG_BYTES, "an .xlsx log")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if dialect.sheet is not None:
        titles = [title for title in sheets if fold(title) == fold(dialect.sheet)]
        if not titles:
            raise FileError(
                f"{name} has no sheet {quote(dialect.sheet)}.{nearest(dialect.sheet, sheets)} "
                f"The sheets are {listing(sheets)}."
            )
        title = dialect.sheet if dialect.sheet in titles else titles[0]
        sheets = {title: sheets[title]}

    found = {}
    for title, sheet in sheets.items():
        label = name if len(book.worksheets) == 1 else f"{name}, sheet {quote(title)}"
        if candidate := _read_sheet(sheet, label, wanted, dialect.header_line):
            found[title] = candidate
    if not found:
        raise no_table(name)
    best = max(rank for rank, _ in found.values())
    titles = [title for title, (rank, _) in found.items() if rank == best]
    if len(titles) > 1 and best[0] >= len({fold(column) for column in wanted if isinstance(column, str)}):
        raise FileError(f"{name}: the sheets {listing(titles)} could each be the log. Set sheet in [log].")
    return found[titles[0]][1]


def _read_sheet(
    sheet: Any, name: str, wanted: Sequence[Column], header_line: int | None
) -> tuple[tuple[int, bool], Table] | None:
    expected = sheet.max_row
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the rows short.
    rows = islice(_rows(sheet, name), min(max((header_line or 0) - 1, 0), SHEET_ROWS), None)
    head = list(islice(rows, HEAD_ROWS))
    width = max((len(cells) for _, cells in head), default=0)
    view = [_padded(cells, width) for _, cells in head]
    header = find_header(
        {"cells": view}, (), wanted, None if header_line is None else 0 if header_line else -1
    )
    if header is None:
        return None
    size = len(header.names)
    data = ((number, _padded(cells, size)) for number, cells in chain(head[header.start :], rows))
    table = header.describe(
        Table(name, header.names, data, "row", expected_rows=expected), view, [number for number, _ in head]
    )
    return (header.matches, any(map(is_value, chain(*table.sample)))), table


def _rows(sheet: Any, name: str) -> Iterator[tuple[int, list[Cell]]]:
    rows = sheet.iter_rows(values_only=True)
    for number in range(1, SHEET_ROWS + 2):
        with _explained(name):
            values = next(rows, None)
        if values is None:
            return
        cells = [_cell(value) for value in values]
        while cells and is_blank(cells[-1:]):
            cells.pop()
        yield number, cells
    raise FileError(f"{name} is past the limit of {SHEET_ROWS:,} rows in a sheet. Export the log as CSV.")


def _cell(value: Any) -> Cell:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, int | float):
        return value
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.days * 86400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return "" if value is None else str(value)


def _padded(cells: list[Cell], width: int) -> list[Cell]:
    return cells + [""] * (width - len(cells))


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn whatever the library raises on a damaged file into one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(
            f"{name} is damaged or is not an .xlsx workbook ({quote(str(error), 100)}). "
            "Save it again as .xlsx, or export it as CSV."
        ) from None
