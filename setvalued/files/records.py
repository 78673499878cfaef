"""Turn the rows of one table into numbers and times."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from setvalued.files.clock import Clock, Exact, Instant, Stamp
from setvalued.files.errors import FileError, counted, quote
from setvalued.files.layout import Conditions, Dialect
from setvalued.files.names import Column, locate
from setvalued.files.numbers import Cell, CellError, NumberReader
from setvalued.files.tables import Table
from setvalued.files.tables.header import has_width, is_blank, is_value

_DASHES = ("", "-", "--", "---", "–", "—")
_SUMMARY_WORDS = frozenset(
    [
        "total",
        "totals",
        "grand total",
        "sum",
        "mean",
        "average",
        "avg",
        "median",
        "min",
        "max",
        "std",
        "count",
    ]
)


class Record(NamedTuple):
    """One row of one file. `key` orders and pairs the rows, and `label` is its text.

    `unrounded` holds, by position, those of the `values` that were asked for exactly and are not missing.
    `position` is the key as a float, or NaN. `chosen` tells which of the reader's conditions the row meets.
    """

    line: int
    values: list[float]
    key: Exact | None
    label: str
    time: Exact | None
    stamp: Stamp | None
    time_text: str
    unrounded: dict[int, Decimal]
    position: float
    chosen: tuple[bool, ...]


def data_rows(table: Table, empty_rows: str | None, only_readings: bool) -> Iterator[tuple[int, list[Cell]]]:
    """Yield the rows that are steps, each with a cell for every column.

    An empty row is no step, unless the table has `only_readings`: then it is all that a step without
    readings would leave. Empty rows at the end never count.
    """
    width = len(table.names)
    waiting = skipped = steps = first_empty = 0
    labelled = None
    for row in table.rows:
        line, cells = row
        if labelled is False and not waiting and len(cells) == width and str(cells[0])[:1].isdigit():
            yield row
            continue
        if not cells or (isinstance(cells[0], str) and not cells[0].strip() and is_blank(cells)):
            is_step = empty_rows == "missing" or (not empty_rows and only_readings and (cells or width == 1))
            if is_step and not waiting:
                first_empty, unmarked = line, not cells
            waiting, skipped = waiting + bool(is_step), skipped + (not is_step)
            continue
        if waiting and unmarked and not empty_rows:
            raise FileError(
                f"{table.place(first_empty)} is empty, which in a log of one column could be a missing "
                'reading. Set empty_rows = "missing" or "skip" in [log].'
            )
        if waiting and not empty_rows and not steps:
            table.notes.append(
                f"{table.place(first_empty)} has only empty cells. Such rows were read as steps without "
                'readings; empty_rows = "skip" in [log] drops them.'
            )
        for offset in range(waiting):
            yield first_empty + offset, [""] * width
        steps, waiting = steps + waiting, 0
        if not has_width(cells, width):
            raise _wrong_width(table, line, len(cells))
        if labelled is None and all(str(cell).strip() in _DASHES for cell in cells[:width]):
            if only_readings:
                raise FileError(
                    f"{table.place(line)} could be a row of units or of missing readings. "
                    "Delete it, or write NaN."
                )
            table.notes.append(f"{table.place(line)} has only dashes and was skipped as a row of units.")
            continue
        first = cells[0]
        labelled = not is_value(first) if labelled is None else labelled
        if not labelled and isinstance(first, str) and first.strip(" :").lower() in _SUMMARY_WORDS:
            raise FileError(f"{table.place(line)} is a summary row ({quote(first)}), not data. Delete it.")
        yield line, cells
    if labelled is None:
        raise FileError(f"{table.name} has no rows of data below its header. Check the export.")


def _wrong_width(table: Table, line: int, count: int) -> FileError:
    width = len(table.names)
    if count < width:
        remedy = "If the row was cut off, delete it; if a value is missing, write NaN in its place."
    else:
        remedy = "Decimal commas need quotes or another separator, and every column needs a name."
    return FileError(
        f"{table.place(line)} has {counted(count, 'cell')}, but the header has {width}. {remedy}"
    )


def joined(cells: Sequence[Cell], indices: Sequence[int], time_format: str | None = None) -> Cell:
    """Return one cell; or as one, a date and a time of day, or a year, a month, a day and so on."""
    if len(indices) == 1:
        return cells[indices[0]]
    parts = [re.sub(r"[.,]0*$", "", str(cells[index]).strip()) for index in indices]
    if not time_format and re.fullmatch(r"\d{4}(?: \d\d?){2,4}|\d{4}(?: \d\d?){5}[.,]\d+", " ".join(parts)):
        year, month, day, hour, minute, second = [*parts, "0", "0", "0"][:6]
        second = re.sub(r"^\d(?!\d)", r"0\g<0>", second)
        return f"{year}-{month:0>2}-{day:0>2} {hour:0>2}:{minute:0>2}:{second}"
    date, *rest = (str(cells[index]).strip() for index in indices)
    return " ".join([date.removesuffix(" 00:00:00"), *rest])


def all_stamps(table: Table, indices: Sequence[int]) -> Iterator[str]:
    """Yield the stamps of a table's first rows and then, if it can be read again, of all."""
    yield from (str(joined(cells, indices)).strip() for cells in table.sample)
    if table.reopen:
        with table.reopen() as again:
            rows = (cells for _, cells in again.rows if len(cells) > max(indices))
            yield from (str(joined(cells, indices)).strip() for cells in rows)


class RecordReader:
    """Reads some columns of a table.

    Rows are ordered by `key` if it is given and otherwise by `time`. Unless the time is `needed`, text
    that is no time is kept as a label and the row has no order. `where` has the conditions of the first
    columns. A column is missing in the rows that do not meet them.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[Column],
        dialect: Dialect,
        *,
        time: Sequence[Column] = (),
        key: Column | None = None,
        needed: bool = False,
        strict: bool = False,
        unrounded: Sequence[int] = (),
        where: Sequence[Conditions] = (),
    ) -> None:
        keys = [] if key is None else [key]
        tested = [column for conditions in where for column, _ in conditions]
        found = locate([*time, *keys, *columns, *tested], table.names, table.place(table.header_line))
        self.table, self._dialect, self._needed = table, dialect, needed
        self._columns, self._time, self._key = ([found[c] for c in group] for group in (columns, time, keys))
        self._numbers = NumberReader(dialect, table.sample, list(found.values()), table.usual_decimal)
        self.clock = Clock(
            self._name(self._time), dialect, self._numbers, strict, partial(all_stamps, table, self._time)
        )
        self._where = {j: [(found[c], value) for c, value in pairs] for j, pairs in enumerate(where) if pairs}
        self._unrounded, self.count = unrounded, 0
        self.key_clock = Clock("", Dialect(), self._numbers) if keys else self.clock
        self.key_name = self._name(self._key or self._time)

    def _name(self, indices: Sequence[int]) -> str:
        return " ".join(self.table.names[index] for index in indices)

    def __iter__(self) -> Iterator[Record]:
        only_readings = not (self._time or self._key) and len(set(self._columns)) == len(self.table.names)
        unseen = dict(enumerate(self._columns))
        read, columns, where = self._numbers.value, self._columns, self._where
        chosen: tuple[bool, ...] = ()
        unrounded: dict[int, Decimal] = {}
        for line, cells in data_rows(self.table, self._dialect.empty_rows, only_readings):
            if where:
                chosen = tuple(all(self._holds(cells[i], v) for i, v in pairs) for pairs in where.values())
                unread = {j for j, is_met in zip(where, chosen, strict=True) if not is_met}
            values: list[float] = []
            for index in columns:
                try:
                    values.append(math.nan if where and len(values) in unread else read(cells[index]))
                except CellError as error:
                    raise self._explain(line, cells[index], [index], error) from None
            if unseen:
                unseen = {j: index for j, index in unseen.items() if math.isnan(values[j])}
            time, text = key, label = self._instant(self.clock, line, cells, self._time, self._needed)
            if self._key:
                key, label = self._instant(self.key_clock, line, cells, self._key, True)
            exact, stamp = time or (None, None)
            if self._unrounded:
                present = (j for j in self._unrounded if not math.isnan(values[j]))
                unrounded = {j: self._numbers.exact_value(cells[columns[j]]) for j in present}
            order, position = (key[0], float(key[0])) if key else (None, math.nan)
            self.count += 1
            yield Record(line, values, order, label, exact, stamp, text, unrounded, position, chosen)
        if self.clock.days.passed:
            self.table.notes.append(
                f"{self.table.name}: the times of day pass midnight, so the day rolls over."
            )
        if note := self.clock.blur_note():
            self.table.notes.append(f"{self.table.name}: column {quote(self._name(self._time))} {note}")
        for index, tests in dict.fromkeys((index, tuple(where.get(j, ()))) for j, index in unseen.items()):
            rows = " and".join(f" where {quote(self._name([i]))} is {quote(value)}" for i, value in tests)
            self.table.notes.append(
                f"{self.table.name}: column {quote(self._name([index]))} has no values{rows}."
            )

    def _holds(self, cell: Cell, value: str | float) -> bool:
        if isinstance(value, str):
            return str(cell).strip() == value
        try:
            return self._numbers.value(cell) == value
        except CellError:
            return False

    def _instant(
        self, clock: Clock, line: int, cells: Sequence[Cell], indices: Sequence[int], needed: bool
    ) -> tuple[Instant | None, str]:
        if not indices:
            return None, ""
        cell = cells[indices[0]] if len(indices) == 1 else joined(cells, indices, self._dialect.time_format)
        try:
            return clock.read(cell), str(cell).strip()
        except CellError as error:
            if needed:
                raise self._explain(line, cell, indices, error) from None
            return None, str(cell).strip()

    def _explain(self, line: int, cell: Cell, indices: Sequence[int], error: CellError) -> FileError:
        name = self._name(indices)
        if str(cell).strip() == name:
            return FileError(
                f"{self.table.place(line)} repeats the header. Delete it, or split the log there."
            )
        return FileError(f"{self.table.place(line)}, column {quote(name)}: {quote(cell)} {error}")
