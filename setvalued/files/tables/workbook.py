"""Stream the rows of one sheet of an .xlsx log."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import BinaryIO

from setvalued import limits
from setvalued.files.errors import FileError, listing, quote
from setvalued.files.layout import Dialect
from setvalued.files.names import Column, fold, nearest
from setvalued.files.numbers import Cell
from setvalued.files.tables.header import HEAD_ROWS, find_header, is_blank, is_value
from setvalued.files.tables.sheets import Book, Sheet
from setvalued.files.tables.table import Table, no_table
from setvalued.files.text import too_large

#: The format allows no more rows than this in a sheet.
SHEET_ROWS = 1_048_576


def read_workbook(stream: BinaryIO, name: str, wanted: Sequence[Column], dialect: Dialect) -> Table:
    """Return the sheet that holds the wanted columns. Formulas give the values that were saved with them."""
    with _explained(name):
        archive = zipfile.ZipFile(stream)
        if sum(part.file_size for part in archive.infolist()) > limits.MAX_PACKED_LOG_BYTES:
            raise too_large(f"{name}, unpacked,", limits.MAX_PACKED_LOG_BYTES, "an .xlsx log")
        book = Book(archive)
    sheets = book.sheets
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
        label = name if len(book.sheets) == 1 else f"{name}, sheet {quote(title)}"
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
    sheet: Sheet, name: str, wanted: Sequence[Column], header_line: int | None
) -> tuple[tuple[int, bool], Table] | None:
    notes: list[str] = []
    rows = islice(_rows(sheet, name, notes), min(max((header_line or 0) - 1, 0), SHEET_ROWS), None)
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
        Table(name, header.names, data, "row", expected_rows=sheet.stated_rows, notes=notes),
        view,
        [number for number, _ in head],
    )
    if header_line is None and header.matches:
        header.refuse_rows_above(table, view, [number for number, _ in head])
    return (header.matches, any(map(is_value, chain(*table.sample)))), table


def _rows(sheet: Sheet, name: str, notes: list[str]) -> Iterator[tuple[int, list[Cell]]]:
    rows = sheet.rows()
    for number in range(1, SHEET_ROWS + 2):
        with _explained(name):
            cells = next(rows, None)
        if cells is None:
            return
        notes += [note for note in _formula_notes(sheet, name) if note not in notes]
        while cells and is_blank(cells[-1:]):
            cells.pop()
        yield number, cells
    raise FileError(f"{name} is past the limit of {SHEET_ROWS:,} rows in a sheet. Export the log as CSV.")


def _formula_notes(sheet: Sheet, name: str) -> Iterator[str]:
    remedy = "Recalculate the workbook in a spreadsheet program, and save it."
    if sheet.uncomputed:
        yield (
            f"{name}: the formula in cell {sheet.uncomputed} was never computed. "
            f"It and those like it were read as missing values. {remedy}"
        )
    if sheet.stale:
        yield (
            f"{name}: the workbook says that the value of the formula in cell {sheet.stale} may be out of "
            f"date. It and those like it were read as they stand. {remedy}"
        )


def _padded(cells: list[Cell], width: int) -> list[Cell]:
    return cells + [""] * (width - len(cells))


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn whatever a damaged file raises into one message."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(
            f"{name} is damaged or is not an .xlsx workbook ({quote(str(error), 100)}). "
            "Save it again as .xlsx, or export it as CSV."
        ) from None
