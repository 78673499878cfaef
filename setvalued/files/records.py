"""Turn the rows of one table into numbers and times."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from operator import itemgetter
from typing import NamedTuple

from setvalued.files.clock import Clock, Exact, Instant, Stamp
from setvalued.files.errors import FileError, counted, quote
from setvalued.files.layout import LABELS, Conditions, Dialect, Layout
from setvalued.files.names import Column, locate
from setvalued.files.numbers import Cell, CellError, NumberReader, is_missing
from setvalued.files.tables import Table
from setvalued.files.tables.header import has_width, is_blank, is_value
from setvalued.files.time_columns import clock_for, joiner
from setvalued.models.pace import ROW
from setvalued.models.stamps import is_label

_NO_TIME = None, None, math.nan
_DASHES = ("", "-", "--", "---", "–", "—")
_SUMMARY = re.compile(
    r"[ :]*(?:(?:grand )?total[es]?|sum(?:me|m?a)?|mean|average|avg|median?|min|max|std|count|gesamt"
    r"|mittelwert|somm[ae]|moyenne|promedio|gemiddelde|średnia|razem|průměr|celkem|итого|среднее)[ :]*",
    re.IGNORECASE,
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


def data_rows(table: Table, stamped: bool, only_readings: bool = False) -> Iterator[tuple[int, list[Cell]]]:
    """Yield the rows that are steps, each with a cell for every column.

    Where rows are `stamped`, an empty one is no step, since the stamps tell the time that passed. Elsewhere
    it may be one, so the dialect must say; but of a log with `only_readings`, a step without any leaves just
    the separators. Empty rows at the end never count, nor blank lines at the start.
    """
    width, waiting, labelled, is_odd = len(table.names), list[range](), None, False
    for row in table.rows:
        line, cells = row
        if labelled is False and not waiting and len(cells) == width and str(cells[0])[:1].isdigit():
            yield row
            continue
        if is_blank(cells) or (labelled is None and all(str(cell).strip() in _DASHES for cell in cells)):
            rule = table.dialect.empty_rows or ("skip" if stamped else None)
            if rule != "skip" and (cells or width == 1 or labelled is not None):
                is_odd |= not cells or not is_blank(cells)
                start = waiting.pop().start if waiting and waiting[-1].stop == line else line
                waiting.append(range(start, line + 1))
            continue
        if waiting and not table.dialect.empty_rows:
            doubt = f"{table.place(waiting[0].start)} has no values, and could be a silent step."
            value, other = ("skip", "missing") if is_odd and width > 1 else ("missing", "skip")
            table.settle(doubt, "empty_rows", value, f'"{other}"', only_readings and not is_odd)
        if table.dialect.empty_rows == "missing":
            yield from ((number, list[Cell]([""] * width)) for lines in waiting for number in lines)
        waiting.clear()
        if not has_width(cells, width):
            cut = "If the row was cut off, delete it; if a value is missing, write NaN in its place."
            wide = "Decimal commas need quotes or another separator, and every column needs a name."
            found = f"{table.place(line)} has {counted(len(cells), 'cell')}, but the header has {width}."
            raise FileError(f"{found} {cut if len(cells) < width else wide}")
        labelled = not is_value(cells[0]) if labelled is None else labelled
        if not labelled and _SUMMARY.fullmatch(str(cells[0])):
            raise FileError(f"{table.place(line)} is a summary row ({quote(cells[0])}), not data. Delete it.")
        yield row
    if labelled is None:
        raise FileError(f"{table.name} has no rows of data below its header. Check the export.")


class RecordReader:
    """Reads some columns of a table, and keeps the `count` of its records.

    Rows are ordered by `key` if it is given and otherwise by `time`. Unless the time is `needed`, a row may
    lack it. `where` has the conditions of the first columns: a column is missing in the rows that do not meet
    them. In the `held` columns, a cell that is marked as missing, and not just empty, is read as infinity.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        columns: Sequence[Column],
        time: Sequence[Column],
        key: Sequence[Column] = (),
        needed: bool = True,
        where: Sequence[Conditions] = (),
        unrounded: Sequence[int] = (),
        held: Collection[int] = (),
        numbers: NumberReader | None = None,
    ) -> None:
        tested = [column for conditions in where for column, _ in conditions]
        found = locate([*time, *key, *columns, *tested], table.names, table.place(table.dialect.header_line))
        self.table, self.count, self._needed, self._unrounded, self._held = table, 0, needed, unrounded, held
        self.has_labels = layout.step == ROW and not (needed or key or layout.continuous)
        self._columns, self._time, self._key = ([found[c] for c in group] for group in (columns, time, key))
        self._numbers = numbers or NumberReader(table.dialect, table.sample, list(found.values()))
        self._where = {j: [(found[c], value) for c, value in pairs] for j, pairs in enumerate(where) if pairs}
        self._remedy = "" if needed else f" {LABELS}"
        if time and (layout.continuous or layout.step != ROW):
            self.clock = clock_for(
                table, self._time, self._numbers, layout.continuous or bool(layout.step) or table.proposing
            )
        else:
            self.clock = Clock(table.dialect, self._numbers)
        self.key_clock = Clock(Dialect(), self._numbers) if key else self.clock
        self.key_name = self._name(self._key or self._time)

    def _name(self, indices: Sequence[int]) -> str:
        return " ".join(self.table.names[index] for index in indices)

    def __iter__(self) -> Iterator[Record]:
        table, unseen = self.table, dict(enumerate(self._columns))
        columns, where, unread = self._columns, self._where, set[int]()
        stamp_in = joiner(table, self._time) if self._time else None
        chosen: tuple[bool, ...] = ()
        unrounded: dict[int, Decimal] = {}
        words = self.has_labels or (stamp_in and any(is_label(stamp_in(row)) for row in table.sample[:1]))
        stamped = bool(self._key or (self._time and not words))
        only_readings = len(set(columns)) == len(table.names)
        if self._time and not table.dialect.empty_rows:  # Among labelled rows too, a bare line is no row.
            table.rows = filter(itemgetter(1), table.rows)
        for line, cells in data_rows(table, stamped, only_readings):
            if where:
                chosen = tuple(all(self._holds(cells[i], v) for i, v in pairs) for pairs in where.values())
                unread = {j for j, is_met in zip(where, chosen, strict=True) if not is_met}
            values = self._values(line, cells, unread)
            if unseen:
                unseen = {j: index for j, index in unseen.items() if math.isnan(values[j])}
            for j in self._held:
                cell = cells[columns[j]]
                if math.isnan(values[j]) and cell == cell and str(cell).strip():
                    values[j] = math.inf
            time, text = key, label = self._instant(line, stamp_in(cells)) if stamp_in else (None, "")
            if self._key:
                key, label = self._instant(line, cells[self._key[0]], is_key=True)
            (exact, stamp, _), (order, _, position) = time or _NO_TIME, key or _NO_TIME
            if self._unrounded:
                present = (j for j in self._unrounded if not math.isnan(values[j]))
                unrounded = {j: self._numbers.exact_value(cells[columns[j]]) for j in present}
            self.count += 1
            yield Record(line, values, order, label, exact, stamp, text, unrounded, position, chosen)
        if self.clock.days.passed:
            table.notes.append(f"{table.name}: the times of day pass midnight, so the day rolls over.")
        unseen = {} if table.proposing else unseen  # A starter lists such columns itself.
        for index, tests in dict.fromkeys((index, tuple(where.get(j, ()))) for j, index in unseen.items()):
            rows = " and".join(f" where {quote(self._name([i]))} is {quote(value)}" for i, value in tests)
            table.notes.append(f"{table.name}: column {quote(self._name([index]))} has no values{rows}.")

    def _values(self, line: int, cells: Sequence[Cell], unread: Collection[int]) -> list[float]:
        values: list[float] = []
        for index in self._columns:
            try:
                values.append(math.nan if len(values) in unread else self._numbers.value(cells[index]))
            except CellError as error:
                raise self._explain(line, cells[index], [index], str(error)) from None
        return values

    def _holds(self, cell: Cell, value: str | float) -> bool:
        try:
            return (str(cell).strip() if isinstance(value, str) else self._numbers.value(cell)) == value
        except CellError:
            return False

    def _instant(self, line: int, cell: Cell, is_key: bool = False) -> tuple[Instant | None, str]:
        try:
            return (self.key_clock if is_key else self.clock).read(cell), str(cell).strip()
        except CellError as error:
            if is_key:
                raise self._explain(line, cell, self._key, str(error)) from None
            is_word = is_label(cell) and self.clock.kind is None  # Below stamps, it may head a summary.
            if self._needed or not (self.has_labels or is_missing(cell) or is_word):
                raise self._explain(line, cell, self._time, f"{error}{self._remedy}") from None
            return None, str(cell).strip()

    def _explain(self, line: int, cell: Cell, indices: Sequence[int], fault: str) -> FileError:
        name, place = self._name(indices), self.table.place(line)
        if str(cell).strip() == name:
            return FileError(f"{place} repeats the header. Delete it, or split the log there.")
        return FileError(f"{place}, column {quote(name)}: {quote(cell)} {fault}")
