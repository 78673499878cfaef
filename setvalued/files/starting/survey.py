"""Look through a log without a model: which column is the time, how the others move, and which to model."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from setvalued import limits
from setvalued.files.errors import FileError, quote
from setvalued.files.layout import Channel, Dialect, Layout
from setvalued.files.log import Log, LogStream
from setvalued.files.names import Column, fold, locate
from setvalued.files.numbers import Cell, CellError, NumberReader
from setvalued.files.records import data_rows
from setvalued.files.tables import Table, open_table
from setvalued.files.timing.columns import clock_for, is_time_name, joiner, time_columns
from setvalued.files.timing.forms import TimeFormat, date_match, format_of
from setvalued.models.pace import SAMPLED_GAPS, Pace, PaceError, usual_gap
from setvalued.models.stamps import SECONDS_PER

#: Instruments and netCDF mark an overload or a gap by a number of this size, such as 9.9e37.
MARKS = 9.9e36, 3.5e38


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
    _anchor: tuple[float, float] = (math.nan, math.nan)

    def add(self, value: float, time: float) -> None:
        """Take in one reading."""
        if self.count:
            self.step = max(self.step, abs(value - self._last))
            self.counts_rows &= value - self._last == 1
        else:
            self.first = value
        gap, change = time - self._anchor[0], abs(value - self._anchor[1])
        if gap == 0:
            self.scatter = max(self.scatter, change)
        else:
            self.rate, self._anchor = max(self.rate, change / gap), (time, value)
        self.count, self._last = self.count + 1, value
        self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)


@dataclass
class Survey:
    """A log's columns and its `dialect`. `time` has the stamps, and `time_problem` why they fail.

    The rows are `usual_gap` seconds apart. They are `even` if each gap is one such step.
    """

    name: str
    signals: list[Signal]
    dialect: Dialect
    notes: list[str]
    time: list[Signal] = field(default_factory=list)
    time_problem: str | None = None
    usual_gap: float | None = None
    even: bool = True
    shortest_gap: float = math.inf
    longest_gap: float = 0.0
    rows: int = 0


def survey_log(path: Path, dialect: Dialect, *groups: list[Column]) -> tuple[Survey, list[list[Signal]]]:
    """Read a log once. Return what it holds, and the signals of each group of columns."""
    wanted = [column for group in groups for column in group]
    with open_table(path, wanted, dialect, proposing=True) as table:
        chosen = locate(wanted, table.names, table.place(table.dialect.header_line))
        signals = [  # A column goes by its name if that singles it out, and otherwise by its number.
            Signal(name if fold(name) and table.names.count(name) == 1 else j, name or f"column {j}")
            for j, name in enumerate(table.names, 1)
        ]
        survey = Survey(table.name, signals, dialect, table.notes)
        numbers = NumberReader(table.dialect, table.sample, list(chosen.values()))
        rows = _with_gaps(survey, table, numbers)
        head = list(islice(rows, SAMPLED_GAPS + 1))
        step = usual_gap((gap for _, _, gap in head), discrete=True)
        survey.usual_gap = step and float(f"{step:.4g}")
        pace, now = Pace(survey.usual_gap), 0.0
        for line, cells, gap in chain(head, rows):
            if survey.rows:
                survey.shortest_gap, survey.longest_gap = (
                    min(survey.shortest_gap, gap),
                    max(survey.longest_gap, gap),
                )
                try:
                    survey.even = survey.even and not pace.count(gap)
                except PaceError:
                    survey.even = False
            survey.rows, now = survey.rows + 1, now + gap
            for signal, cell in zip(signals, cells, strict=False):
                try:
                    value = math.nan if signal.problem else numbers.value(cell)
                except CellError as error:
                    signal.problem, value = f"{table.place(line)}: {quote(cell)} {error}", math.nan
                if MARKS[0] <= abs(value) <= MARKS[1]:
                    if (mark := float(str(cell).replace(",", "."))) not in table.dialect.missing:
                        table.notes.append(
                            f"{table.place(line)}: {quote(cell)} was taken for a missing value."
                        )
                        table.found(missing=(*table.dialect.missing, mark))
                elif value == value:
                    signal.add(value, now)
        table.found(decimal=numbers.mark)
        survey.dialect = table.dialect
    return survey, [[signals[chosen[column]] for column in dict.fromkeys(group)] for group in groups]


def _with_gaps(
    survey: Survey, table: Table, numbers: NumberReader
) -> Iterator[tuple[int, list[Cell], float]]:
    """Find the time, and yield each row with the seconds between it and the one before."""
    indices = time_columns(table, numbers)
    survey.time = [survey.signals[index] for index in indices]
    if not indices:
        yield from ((line, cells, 1.0) for line, cells in data_rows(table, stamped=False))
        return
    clock, stamp_in = clock_for(table, indices, numbers, needs_unit=True), joiner(table, indices)
    unit = float(SECONDS_PER.get(table.dialect.time_unit or "s", 1))
    last, fall, rises, falls, repeats = None, None, 0, 0, 0
    first = rows = 0
    for line, cells in data_rows(table, stamped=True):
        first, rows, gap = first or line, rows + 1, 1.0
        try:
            now = None if survey.time_problem else clock.read(stamp_in(cells))[0]
        except CellError as error:
            survey.time_problem, now = f"{table.place(line)}: {quote(stamp_in(cells))} {error}", None
        if now is not None and last is not None:
            gap = float(now - last) * unit
            rises, falls, repeats = rises + (gap > 0), falls + (gap < 0), repeats + (gap == 0)
            fall = fall or (f"{table.place(line)}: time runs backwards." if gap < 0 else None)
        yield line, cells, abs(gap) if last is not None else 0.0
        last = now
    if fall and (rises or repeats or falls == 1):  # A log that is newest first is read in reverse.
        survey.time_problem = survey.time_problem or f"{fall} Name it as time, and `run` tells why."
    if repeats > rises + falls:
        survey.time_problem = survey.time_problem or "Its stamps mostly repeat, so they do not tell the gaps."
    if survey.time_problem and line - first >= rows:  # Without stamps, empty rows need a key.
        table.found(empty_rows=table.dialect.empty_rows or "skip")
    texts = [str(stamp_in(cells)).strip() for cells in table.sample]
    if clock.kind == "number":
        table.found(time_unit=table.dialect.time_unit or "s")
    elif not table.dialect.time_format and (match := date_match(texts[0])) and match.start("y"):
        with suppress(CellError):  # A format is stated only if it reads all the forms that were met.
            list(map(TimeFormat(pattern := format_of(match, bool(clock.day_first))).read, texts))
            table.found(time_format=pattern)


#: Without a choice of columns, the starter models this many.
DEFAULT_COLUMNS = 4

_COUNTER = re.compile(r"(?:line|step|cycle|index|seq|sequence)\W?_?(?:index|number|no\.?|id)?", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """A surveyed log, with its `measured` columns and its `inputs`, and `notes` on how it was read."""

    path: Path
    survey: Survey
    measured: list[Signal]
    inputs: list[Signal]
    hold_inputs: bool
    notes: list[str]

    @property
    def timed(self) -> bool:
        """Whether the log has stamps that can be used."""
        return bool(self.survey.time) and not self.survey.time_problem

    def read(self, continuous: bool = False, step: float | None = None) -> Log:
        """Read the chosen columns as `run` would, with a model that is `continuous` or states a `step`."""
        if not self.path.is_file() or os.fspath(self.path) == "-":
            raise FileError(
                f"{self.survey.name}: these flags need to read the log twice. Save it to a file first."
            )
        layout = Layout(
            tuple(Channel(signal.column) for signal in self.measured),
            tuple(signal.column for signal in self.survey.time if self.timed),
            tuple(signal.column for signal in self.inputs),
            continuous=continuous,
            dialect=self.survey.dialect,
            hold_inputs=self.hold_inputs,
            step=step,
        )
        with LogStream(self.path, layout) as stream:
            return Log.from_rows(stream)


def choose(
    path: Path, dialect: Dialect, columns: list[Column], inputs: list[Column], hold_inputs: bool, order: int
) -> Choice:
    """Survey a log, and refuse columns that cannot get `order` states each."""
    survey, (measured, driving) = survey_log(path, dialect, columns, inputs)
    for signal in driving:
        if signal in measured:
            raise FileError(f"{quote(signal.name)} is in both --columns and --inputs. Keep it in one.")
    measured = measured or _default_choice(survey, driving)
    if not measured:
        raise FileError(f"{survey.name}: no column is left to measure. Name one with --columns.")
    for signal in [*measured, *driving]:
        if signal.problem or not signal.count:
            raise FileError(signal.problem or f"{survey.name}: column {quote(signal.name)} has no values.")
        if not signal.highest - signal.lowest + signal.rate < 1e150:
            raise FileError(
                f"{survey.name}: column {quote(signal.name)} has huge values. List them as missing."
            )
    if len(measured) * order > limits.MAX_STATES:
        raise FileError(f"{len(measured):,} columns are past the limit of {limits.MAX_STATES:,} states.")
    notes = list(survey.notes)
    if survey.time_problem:
        notes.append(f"The time column was left out. {survey.time_problem}")
    spoiled = [s for s in survey.signals if s.problem and s.count and s not in survey.time]
    notes += [f"Column {quote(s.name)} was left out. {s.problem}" for s in spoiled[:DEFAULT_COLUMNS]]
    labels = [s for s in survey.signals if s.problem and not s.count and s not in survey.time]
    if labels and survey.shortest_gap == 0:
        notes.append(
            f"Some rows share a stamp. If column {quote(labels[0].name)} tells whose reading a row holds, "
            "give each sensor a key `where` that picks its rows. This starter mixes them."
        )
    return Choice(path, survey, measured, driving, hold_inputs, notes)


def _default_choice(survey: Survey, inputs: list[Signal]) -> list[Signal]:
    """Take the first columns that look measured: not inputs, times, row counters or constants."""
    free = [signal for signal in survey.signals if signal not in inputs]
    others = [signal for signal in free if signal not in survey.time] or ([] if inputs else free)
    numeric = [signal for signal in others if signal.count and not signal.problem]
    measured = [
        signal for signal in numeric if signal.step and not (is_time_name(signal.name) or _is_counter(signal))
    ]
    broken = [signal for signal in others if signal.problem and (signal.count or "decimal" in signal.problem)]
    return (measured or broken or numeric or others)[:DEFAULT_COLUMNS]


def _is_counter(signal: Signal) -> bool:
    return signal.counts_rows or (signal.first % 1 == 0 and bool(_COUNTER.fullmatch(signal.name)))
