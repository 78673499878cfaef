"""Turn the rows of one table into numbers and times."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from setvalued.files.clock import Clock, Exact, Instant, Stamp
from setvalued.files.errors import FileError, counted, quote
from setvalued.files.layout import Dialect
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
    """

    line: int
    values: list[float]
    key: Exact | None
    label: str
    time: Exact | None
    stamp: Stamp | None
    time_text: str
    unrounded: dict[int, Decimal]


def data_rows(table: Table, empty_rows: str | None, only_readings: bool) -> Iterator[tuple[int, list[Cell]]]:
    """Yield the rows that are steps, each with a cell for every column.

    An empty row is no step, unless the table has `only_readings`: then it is all that a step without
    readings would leave. Empty rows at the end never count.
    """
    width = len(table.names)
    waiting = skipped = steps = first_empty = 0
    labelled = None
    for line, cells in table.rows:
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


def joined(cells: Sequence[Cell], indices: Sequence[int]) -> Cell:
    """Return one cell, or a date and a time of day as one."""
    if len(indices) == 1:
        return cells[indices[0]]
    date, *rest = (str(cells[index]).strip() for index in indices)
    return " ".join([date.removesuffix(" 00:00:00"), *rest])


class RecordReader:
    """Reads some columns of a table.

    Rows are ordered by `key` if it is given and otherwise by `time`. Unless the time is `needed`, text
    that is no time is kept as a label and the row has no order.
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
    ) -> None:
        keys = [] if key is None else [key]
        found = locate([*time, *keys, *columns], table.names, table.place(table.header_line))
        self.table, self._dialect, self._needed = table, dialect, needed
        self._columns, self._time, self._key = ([found[c] for c in group] for group in (columns, time, keys))
        self._numbers = NumberReader(dialect, table.sample, list(found.values()), table.usual_decimal)
        self.clock = Clock(self._name(self._time), dialect, self._numbers, strict)
        self._unrounded = unrounded
        self.key_clock = Clock("", Dialect(), self._numbers) if keys else self.clock
        self.key_name = self._name(self._key or self._time)

    def _name(self, indices: Sequence[int]) -> str:
        return " ".join(self.table.names[index] for index in indices)

    def __iter__(self) -> Iterator[Record]:
        only_readings = not (self._time or self._key) and len(set(self._columns)) == len(self.table.names)
        unseen = dict(enumerate(self._columns))
        read = self._numbers.value
        for line, cells in data_rows(self.table, self._dialect.empty_rows, only_readings):
            values = []
            for index in self._columns:
                try:
                    values.append(read(cells[index]))
                except CellError as error:
                    raise self._explain(line, cells[index], [index], error) from None
            if unseen:
                unseen = {j: index for j, index in unseen.items() if math.isnan(values[j])}
            time, text = self._instant(self.clock, line, cells, self._time, self._needed)
            key, label = (
                self._instant(self.key_clock, line, cells, self._key, True) if self._key else (time, text)
            )
            exact, stamp = time or (None, None)
            unrounded = {
                j: self._numbers.exact_value(cells[self._columns[j]])
                for j in self._unrounded
                if not math.isnan(values[j])
            }
            yield Record(line, values, key.exact if key else None, label, exact, stamp, text, unrounded)
        if note := self.clock.blur_note():
            self.table.notes.append(f"{self.table.name}: column {quote(self._name(self._time))} {note}")
        for index in dict.fromkeys(unseen.values()):
            self.table.notes.append(f"{self.table.name}: column {quote(self._name([index]))} has no values.")

    def _instant(
        self, clock: Clock, line: int, cells: Sequence[Cell], indices: Sequence[int], needed: bool
    ) -> tuple[Instant | None, str]:
        if not indices:
            return None, ""
        cell = joined(cells, indices)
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
