"""Look through a log without a model: which column is the time, and how the others move."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from setvalued.files.clock import DAY_COUNTS, LONG_UNITS, Clock, Exact, unit_in_name
from setvalued.files.errors import quote
from setvalued.files.layout import Dialect
from setvalued.files.names import Column, fold, locate
from setvalued.files.numbers import Cell, CellError, NumberReader
from setvalued.files.precision import ShownWhole
from setvalued.files.records import all_stamps, data_rows, joined
from setvalued.files.tables import Table, open_table
from setvalued.files.timing.columns import time_columns
from setvalued.models.stamps import SECONDS_PER


@dataclass(eq=False)
class Signal:
    """One column. `step` is its largest change between readings, and `rate` the same per second.

    `scatter` is the largest difference from the first reading with the same stamp.
    """

    column: Column
    name: str
    problem: str | None = None
    count: int = 0
    first: float = math.nan
    lowest: float = math.inf
    highest: float = -math.inf
    step: float = 0.0
    rate: float = 0.0
    scatter: float = 0.0
    counts_rows: bool = True
    _last: float = math.nan
    _anchor: tuple[Exact, float] | None = None

    def add(self, value: float, time: Exact, seconds_per: float) -> None:
        """Take in one reading."""
        if self.count:
            self.step = max(self.step, abs(value - self._last))
            self.counts_rows &= value - self._last == 1
        else:
            self.first = value
        if self._anchor and time == self._anchor[0]:
            self.scatter = max(self.scatter, abs(value - self._anchor[1]))
        else:
            if self._anchor:
                gap = abs(float(time - self._anchor[0])) * seconds_per
                self.rate = max(self.rate, abs(value - self._anchor[1]) / gap)
            self._anchor = time, value
        self.count, self._last = self.count + 1, value
        self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)


@dataclass
class Survey:
    """A log's columns. `time` holds the column or two with the stamps, and `time_problem` why they fail."""

    name: str
    signals: list[Signal]
    time: list[Signal] = field(default_factory=list)
    time_unit: str = "s"
    time_format: str | None = None
    time_problem: str | None = None
    shortest_gap: float = math.inf
    longest_gap: float = 0.0
    rows: int = 0
    notes: list[str] = field(default_factory=list)


def survey_log(path: Path, dialect: Dialect, *groups: list[Column]) -> tuple[Survey, list[list[Signal]]]:
    """Read a log once. Return what it holds, and the signals of each group of columns."""
    wanted = [column for group in groups for column in group]
    with open_table(path, wanted, dialect) as table:
        chosen = locate(wanted, table.names, table.place(table.header_line))
        signals = _signals(table)
        survey = Survey(table.name, signals, notes=table.notes)
        numbers = NumberReader(dialect, table.sample, list(chosen.values()), table.usual_decimal)
        clock = None
        indices: list[int] = []
        last: Exact = 0
        fall, falls = None, 0
        for line, cells in data_rows(table, dialect.empty_rows, len(signals) == 1):
            if not survey.rows:
                sample = table.sample or [cells]
                indices, survey.time_format = time_columns(table.names, sample, dialect.time_format)
                survey.time = [signals[index] for index in indices]
                if indices:
                    if not survey.time_format and len(indices) == 1:
                        days = any(isinstance(row[indices[0]], ShownWhole) for row in sample)
                        survey.time_unit = (
                            "d" if days else _unit(table.names[indices[0]], cells[indices[0]], numbers)
                        )
                    stated = replace(dialect, time_unit=survey.time_unit, time_format=survey.time_format)
                    clock = Clock("", stated, numbers, stamps=partial(all_stamps, table, indices))
                seconds_per = 1.0 if survey.time_unit in LONG_UNITS else float(SECONDS_PER[survey.time_unit])
            now: Exact = survey.rows
            if clock and not survey.time_problem:
                try:
                    now = clock.read(joined(cells, indices, survey.time_format)).exact
                except CellError as error:
                    survey.time_problem = f"{table.place(line)}: {quote(joined(cells, indices))} {error}"
                if survey.rows and not survey.time_problem:
                    gap = float(now - last) * seconds_per
                    survey.shortest_gap = min(survey.shortest_gap, abs(gap))
                    survey.longest_gap = max(survey.longest_gap, abs(gap))
                    if gap < 0 and not fall:
                        fall = (
                            f"{table.place(line)}: time runs backwards. Name it as time, and `run` tells why."
                        )
                    falls += gap < 0
            for signal, cell in zip(signals, cells, strict=False):
                if not signal.problem:
                    try:
                        if not math.isnan(value := numbers.value(cell)):
                            signal.add(value, now, seconds_per)
                    except CellError as error:
                        signal.problem = f"{table.place(line)}: {quote(cell)} {error}"
            survey.rows, last = survey.rows + 1, now
    if not falls == survey.rows - 1 > 1:  # A log that is newest first is read in reverse.
        survey.time_problem = survey.time_problem or fall
    return survey, [[signals[chosen[column]] for column in dict.fromkeys(group)] for group in groups]


def _signals(table: Table) -> list[Signal]:
    """Refer to each column by its name if that singles it out, and otherwise by its number."""
    return [
        Signal(
            name if fold(name) and table.names.count(name) == 1 else index + 1, name or f"column {index + 1}"
        )
        for index, name in enumerate(table.names)
    ]


def _unit(name: str, cell: Cell, numbers: NumberReader) -> str:
    """Guess the unit of numeric stamps, from the column's name or else from the size of the first."""
    try:
        first = abs(numbers.value(cell))
    except CellError:
        return "s"
    dated = "date" in name.lower() and any(low <= first <= high for low, high in DAY_COUNTS)
    by_size = "ns" if first > 1e17 else "us" if first > 1e14 else "ms" if first > 1e11 else "s"
    return unit_in_name(name) or ("d" if dated else by_size)
