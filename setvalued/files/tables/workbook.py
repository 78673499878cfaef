"""Stream the rows of one sheet of an .xlsx log, through openpyxl."""

from __future__ import annotations

import datetime
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial
from itertools import chain, islice
from typing import Any, BinaryIO

from setvalued import limits
from setvalued.files.decimals import Written
from setvalued.files.errors import FileError, explained, listing, quote
from setvalued.files.names import Column, fold, nearest
from setvalued.files.numbers import CLEAR, Cell, SerialDate, ShownWhole
from setvalued.files.tables.header import find_header, is_value
from setvalued.files.tables.table import HEAD_ROWS, Table, no_table
from setvalued.files.text import too_large
from setvalued.models.pace import DAY
from setvalued.muting import muted

#: The format allows no more rows than this in a sheet.
SHEET_ROWS = 1_048_576
#: In days, what the few roundings that turn a time of day into a serial can add up to.
ARITHMETIC = 2.0**-51

_explained = partial(
    explained, kind="an .xlsx workbook", remedy="Save it again as .xlsx, or export it as CSV."
)


def read_workbook(table: Table, stream: BinaryIO, wanted: Sequence[Column]) -> Table:
    """Return the sheet that holds the wanted columns. Formulas give the values that were saved with them."""
    name, stated = table.name, table.dialect.sheet
    with _explained(name):
        is_stale = _inspect(zipfile.ZipFile(stream), name)
        book = _load(stream, values=False)
    saved = None if is_stale else cache(partial(_load, stream, values=True))
    every = [sheet.title for sheet in book.worksheets]
    titles = [t for t in every if t == stated] or [
        t for t in every if stated is None or fold(t) == fold(stated)
    ]
    if stated is not None and not titles:
        raise FileError(
            f"{name} has no sheet {quote(stated)}.{nearest(stated, every)} The sheets are {listing(every)}."
        )
    found = {}
    for title in titles:
        label = name if len(every) == 1 else f"{name}, sheet {quote(title)}"
        sheet = replace(table, name=label, notes=[], expected_rows=book[title].max_row)
        rows = islice(_rows(book, title, saved, label), max((table.dialect.header_line or 0) - 1, 0), None)
        head = list(islice(rows, HEAD_ROWS))
        width = max((len(cells) for _, cells in head), default=0)
        view = {"cells": [cells for _, cells in _padded(iter(head), width)]}
        if header := find_header(sheet, view, ["cells"], (), wanted, [number for number, _ in head]):
            sheet.rows = _padded(chain(head[header.start :], rows), len(sheet.names))
            found[title] = (header.matches, any(map(is_value, chain(*sheet.sample)))), sheet
    if not found:
        raise no_table(name)
    best = max(rank for rank, _ in found.values())
    titles = [title for title, (rank, _) in found.items() if rank == best]
    if len(titles) > 1 and best[0] >= len({fold(column) for column in wanted if isinstance(column, str)}):
        raise FileError(f"{name}: the sheets {listing(titles)} could each be the log. Set sheet in [log].")
    return found[titles[0]][1]


def _inspect(archive: zipfile.ZipFile, name: str) -> bool:
    """Refuse what openpyxl would need too much memory for. Tell whether the formulas await calculation."""
    parts = archive.infolist()
    most = max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * sum(part.compress_size for part in parts))
    if sum(part.file_size for part in parts) > (most := min(most, limits.MAX_PACKED_LOG_BYTES)):
        raise too_large(f"{name}, unpacked,", most, "an .xlsx log of its size")
    is_stale = False
    for part in parts:
        if re.search("styles|workbook|sheet|Strings|Types|docProps/.*xml", part.filename):
            with archive.open(part) as source:
                while piece := source.read(limits.MAX_WORKBOOK_PIECE_BYTES):
                    # Only rows and strings are streamed. All else is held, at a hundred times its size.
                    if len(piece) == limits.MAX_WORKBOOK_PIECE_BYTES and not re.search(
                        rb"[<:](row|si)\b", piece
                    ):
                        raise too_large(f"{name}, in {quote(part.filename)},", len(piece), "all but its rows")
                    is_stale |= bool(re.search(rb'calcPr[^>]*(OnLoad="[1t]|(Completed|OnSave)="[0f])', piece))
    return is_stale


def _load(stream: BinaryIO, values: bool) -> Any:
    from openpyxl import load_workbook

    with muted():
        book = load_workbook(stream, read_only=True, data_only=values, keep_links=False)
    book._date_formats = set()  # Its dates are rounded to milliseconds, so they are left as numbers.
    return book


def _rows(
    book: Any, title: str, saved: Callable[[], Any] | None, name: str
) -> Iterator[tuple[int, list[Cell]]]:
    """Yield every row. From the first formula on, the `saved` values are read beside them."""

    def cells_of(source: Any, first: int) -> Iterator[Any]:
        source[title].reset_dimensions()  # A wrong stated size would cut the sheet short.
        return iter(source[title].iter_rows(min_row=first))

    serials, values = SerialReader(book.epoch), None
    with _explained(name):
        for number, row in enumerate(cells_of(book, 1), 1):
            if number > SHEET_ROWS:
                raise FileError(f"{name} is past the limit of {SHEET_ROWS:,} rows. Export the log as CSV.")
            if saved and not values and any(cell.data_type == "f" for cell in row):
                values = cells_of(saved(), number)
            pairs = zip(row, next(values) if values else row, strict=True)
            cells = [_cell(cell, result, serials) for cell, result in pairs]
            while cells and cells[-1] == "":
                cells.pop()
            yield number, cells


def _cell(cell: Any, result: Any, serials: SerialReader) -> Cell:
    """Return a cell's value. A formula without a saved `result` stays as its text, which is no number."""
    value = result.value
    if cell.data_type == "f" and (result is cell or (value is None and result.data_type == "n")):
        return cell.value if isinstance(cell.value, str) else "="
    if value is None or isinstance(value, str | bool):
        return "" if value is None else value if isinstance(value, str) else int(value)
    if not isinstance(value, int | float):  # A date in ISO 8601, which openpyxl cuts to milliseconds
        finer = isinstance(value, datetime.datetime | datetime.time) and value.microsecond
        return SerialDate(str(value), 1e-3 if finer else 0.0)
    if (is_duration := _shows_duration(cell.number_format)) is not None:
        return serials.read(value, is_duration)
    if isinstance(value, int):
        return value
    return (ShownWhole if cell.number_format == "0" and value % 1 else Written)(repr(value))


class SerialReader:
    """Reads *serial* days since an `epoch`. Their writer rounded each to a double, and to 15 to 17 digits."""

    def __init__(self, epoch: datetime.datetime) -> None:
        self._epoch, self._digits = epoch, 15  # the most that a serial has had so far

    def read(self, days: float, is_duration: bool) -> str:
        """Return the time as text, with all the digits that the serial supports and no others."""
        if not -6e5 < days < 2.9e6:  # outside the years of a date
            return "#VALUE!"
        ticks, places, blur = self._seconds(Decimal(repr(days)).normalize())
        seconds, part = divmod(abs(ticks) if is_duration else ticks, 10**places)
        if is_duration:
            whole = f"{'-' * (ticks < 0)}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        else:
            early = self._epoch.year < 1904 and 0 < days < 60  # Day 60 is a 29 February that never was.
            moment = self._epoch + datetime.timedelta(days=early, seconds=seconds)
            whole = str(moment.time() if 0 <= seconds < DAY else moment)
        return SerialDate(whole + f".{part:0{places}}".ljust(7, "0") * bool(part or is_duration), blur)

    def _seconds(self, written: Decimal) -> tuple[int, int, float]:
        """Return the shortest decimal that fits a serial, as ``ticks / 10**places``, and its blur."""
        self._digits = max(self._digits, len(written.as_tuple().digits))
        (days, per), doubles = written.as_integer_ratio(), max(math.ulp(float(written)) / 2, ARITHMETIC)
        room, narrow = (
            DAY * (10.0 ** (written.adjusted() + 1 - digits) / 2 + doubles)
            for digits in (self._digits, max(self._digits, 16))
        )
        for places in range(3, 10):
            scaled = days * DAY * 10**places
            ticks = (2 * scaled + per) // (2 * per)
            change = abs(scaled - ticks * per) / (per * 10**places)
            is_clear = 10.0**-places >= CLEAR * room
            # Fifteen digits may be sixteen that end in 0, so they excuse only a change that leaves no doubt.
            if change <= (room if is_clear else narrow):
                return ticks, places, 0.0 if is_clear else room + change
        return ticks, places, room + change


@cache
def _shows_duration(code: str) -> bool | None:
    """Tell whether a number's format is that of a duration, or return None if it is that of no time."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    return bool(is_timedelta_format(code)) if is_date_format(code) else None


def _padded(rows: Iterator[tuple[int, list[Cell]]], width: int) -> Iterator[tuple[int, list[Cell]]]:
    return ((number, cells + [""] * (width - len(cells))) for number, cells in rows)
