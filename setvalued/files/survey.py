"""Look through a log without a model: which column is the time, how the others move, and which to model."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from setvalued import limits
from setvalued.files.clock import TimeFormat, date_match, format_of
from setvalued.files.errors import FileError, quote
from setvalued.files.layout import Channel, Dialect, Layout
from setvalued.files.log import Log, LogStream, log_of
from setvalued.files.names import Column, fold, locate
from setvalued.files.numbers import Cell, CellError, NumberReader
from setvalued.files.ordering import in_order, look_ahead
from setvalued.files.output import is_stored
from setvalued.files.records import RecordReader
from setvalued.files.rows import Row, gap_between, paced
from setvalued.files.tables import Table, open_table
from setvalued.files.tables.header import JUDGED_ROWS
from setvalued.files.time_columns import is_time_name, time_columns
from setvalued.models.pace import SAMPLED_GAPS, Pace, PaceError

#: Instruments and netCDF mark an overload or a gap by a number of this size, such as 9.9e37.
MARKS = 9.9e36, 3.5e38
#: Without a choice of columns, the starter models this many.
DEFAULT_COLUMNS = 4

_COUNTER = re.compile(r"(?:line|step|cycle|index|seq|sequence)\W?_?(?:index|number|no\.?|id)?", re.IGNORECASE)
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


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
            if (move := abs(value - self._last)) > self.step:
                self.step = move
            self.counts_rows &= value - self._last == 1
        else:
            self.first = value
        gap, change = time - self._anchor[0], abs(value - self._anchor[1])
        if gap == 0:
            self.scatter = max(self.scatter, change)
        else:
            self.rate, self._anchor = change / gap if change > self.rate * gap else self.rate, (time, value)
        self.count, self._last = self.count + 1, value
        if not self.lowest <= value <= self.highest:
            self.lowest, self.highest = min(self.lowest, value), max(self.highest, value)


@dataclass
class Survey:
    """A log's `signals`, of which some are `measured`, some `inputs`, and some the `time` if it is `timed`.

    The rows are `usual_gap` seconds apart. They are `even` if each gap is one such step. `time_problem` tells
    why the stamps cannot be used.
    """

    path: Path
    dialect: Dialect
    hold_inputs: bool
    time_problem: str | None = None
    name: str = ""
    notes: list[str] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    measured: list[Signal] = field(default_factory=list)
    inputs: list[Signal] = field(default_factory=list)
    time: list[Signal] = field(default_factory=list)
    usual_gap: float | None = None
    even: bool = True
    shortest_gap: float = math.inf
    longest_gap: float = 0.0
    rows: int = 0

    @property
    def timed(self) -> bool:
        """Whether the log has stamps that can be used."""
        return bool(self.time) and not self.time_problem

    def read(self, continuous: bool = False, step: float | None = None) -> Log:
        """Read the chosen columns as `run` would, with a model that is `continuous` or states a `step`."""
        if not is_stored(self.path):
            raise FileError(f"{self.name}: these flags need to read the log twice. Save it to a file first.")
        layout = Layout(
            tuple(Channel(signal.column) for signal in self.measured),
            tuple(signal.column for signal in self.time if self.timed),
            tuple(signal.column for signal in self.inputs),
            continuous=continuous,
            dialect=self.dialect,
            hold_inputs=self.hold_inputs,
            step=step,
        )
        with LogStream(self.path, layout) as stream:
            return log_of(stream)


class _SignalReader(RecordReader):
    """Reads every column. A cell that is no number spoils its own signal, and not the log."""

    signals: list[Signal]

    def _values(self, line: int, cells: Sequence[Cell], unread: Collection[int]) -> list[float]:
        table, values = self.table, []
        for signal, cell in zip(self.signals, cells, strict=False):
            try:
                value = math.nan if signal.problem and self.count > JUDGED_ROWS else self._numbers.value(cell)
            except CellError as error:
                signal.problem, value = (
                    signal.problem or f"{table.place(line)}: {quote(cell)} {error}",
                    math.nan,
                )
            if (is_mark := MARKS[0] <= abs(value) <= MARKS[1]) and value not in table.dialect.missing:
                table.notes.append(f"{table.place(line)}: {quote(cell)} was taken for a missing value.")
                table.found(missing=(*table.dialect.missing, value))
            values.append(math.nan if is_mark else value)
        return values


def survey_log(
    path: Path, dialect: Dialect, columns: list[Column], inputs: list[Column], hold_inputs: bool, order: int
) -> Survey:
    """Survey a log, and refuse columns that cannot get `order` states each."""
    problem = None
    # A discrete model bears coarser stamps. A fault that is not in the stamps comes again without them.
    for continuous, timed in (True, True), (False, True), (False, False):
        survey = Survey(path, dialect, hold_inputs, None if timed else problem)
        try:
            _fill(survey, columns, inputs, continuous)
            break
        except FileError as error:
            if not (survey.timed and is_stored(path)) or "time_zone = " in str(error):
                raise
            problem = problem or str(error)
    if survey.time_problem:
        survey.notes.append(f"The time column was left out. {problem}")
    if both := [signal for signal in survey.inputs if signal in survey.measured]:
        raise FileError(f"{quote(both[0].name)} is in both --columns and --inputs. Keep it in one.")
    survey.measured = measured = survey.measured or _default_choice(survey)
    if not measured:
        raise FileError(f"{survey.name}: no column is left to measure. Name one with --columns.")
    for signal in [*measured, *survey.inputs]:
        column = f"{survey.name}: column {quote(signal.name)}"
        if signal.problem or not signal.count:
            raise FileError(signal.problem or f"{column} has no values.")
        if not signal.highest - signal.lowest + signal.rate < 1e150:
            raise FileError(f"{column} has huge values. List them as missing.")
    if len(measured) * order > limits.MAX_STATES:
        raise FileError(f"{len(measured):,} columns are past the limit of {limits.MAX_STATES:,} states.")
    unread = [signal for signal in survey.signals if signal.problem and signal not in survey.time]
    spoiled = [signal for signal in unread if signal.count][:DEFAULT_COLUMNS]
    survey.notes += [f"Column {quote(signal.name)} was left out. {signal.problem}" for signal in spoiled]
    labels = [signal for signal in unread if not signal.count]
    if labels and (survey.shortest_gap == 0 or "mostly repeat" in str(survey.time_problem)):
        survey.notes.append(
            f"Some rows share a stamp. If column {quote(labels[0].name)} tells whose reading a row holds, "
            "give each sensor a key `where` that picks its rows. This starter mixes them."
        )
    return survey


def _fill(survey: Survey, columns: list[Column], inputs: list[Column], continuous: bool) -> None:
    """Read the log once, as `run` would."""
    with open_table(survey.path, [*columns, *inputs], survey.dialect, proposing=True) as table:
        chosen = locate([*columns, *inputs], table.names, table.place(table.dialect.header_line))
        survey.name, survey.notes = table.name, table.notes
        survey.signals = signals = [  # A column goes by its name if that singles it out, or else by number.
            Signal(name if fold(name) and table.names.count(name) == 1 else j, name or f"column {j}")
            for j, name in enumerate(table.names, 1)
        ]
        survey.measured, survey.inputs = (
            [signals[chosen[column]] for column in dict.fromkeys(group)] for group in (columns, inputs)
        )
        numbers = NumberReader(table.dialect, table.sample, list(chosen.values()))
        indices = time_columns(table, numbers)
        survey.time, time = [signals[j] for j in indices], [j + 1 for j in indices]
        layout = Layout((), tuple(time * survey.timed), continuous=continuous and survey.timed, step=None)
        reader = _SignalReader(table, layout, range(1, len(signals) + 1), layout.time, numbers=numbers)
        reader.signals = signals
        records = in_order(reader, sort=False)
        rows = (
            Row(table.source, r.line, r.values, [], [], r.stamp, r.time_text, r.position) for r in records
        )
        for now, row in _timed(survey, rows, layout, reader) if survey.timed else enumerate(rows):
            survey.rows += 1
            for signal, value in zip(signals, row.measurement, strict=True):
                if value == value:
                    signal.add(value, now)
        table.found(decimal=numbers.mark)
        survey.dialect = table.dialect


def _timed(
    survey: Survey, rows: Iterator[Row], layout: Layout, reader: RecordReader
) -> Iterator[tuple[float, Row]]:
    """Yield each row after its seconds since the first. Find the rows' pace, and the form of their stamps."""
    table, pace, steps, now, last = reader.table, Pace(), Pace(), 0.0, None
    head, rows = look_ahead(paced(rows, layout, [reader], pace), SAMPLED_GAPS + 1)
    unit = reader.clock.tick
    steps.expect((gap_between(*pair) * unit for pair in pairwise(head)), discrete=True)
    survey.usual_gap = steps.usual = steps.usual and float(f"{steps.usual:.4g}")
    shapes: dict[bytes, str] = {}
    for row in rows:
        if row.position != row.position:
            raise FileError(f"{row.place} has no stamp.")
        if last:
            gap = gap_between(last, row) * unit
            now += gap
            survey.shortest_gap = min(survey.shortest_gap, gap)
            survey.longest_gap = max(survey.longest_gap, gap)
            try:
                survey.even = survey.even and not steps.count(gap)
            except PaceError:
                survey.even = False
        if reader.clock.kind != "number":
            shapes[row.time_text.encode().translate(_NO_DIGITS)] = row.time_text
        yield now, (last := row)
    if survey.rows - 1 > 2 * pace.steps:
        raise FileError(f"{table.name}: the stamps mostly repeat, so they do not tell the gaps.")
    _state_form(table, list(shapes.values()), bool(reader.clock.day_first))


def _state_form(table: Table, stamps: list[str], day_first: bool) -> None:
    """State the unit of numbers, or any format that reads the `stamps`, which are one of each shape."""
    table.found(time_unit=None if stamps else table.dialect.time_unit or "s")
    if stamps and not table.dialect.time_format and (match := date_match(stamps[0])) and match.start("y"):
        with suppress(CellError):
            list(map(TimeFormat(pattern := format_of(match, day_first)).read, stamps))
            table.found(time_format=pattern)


def _default_choice(survey: Survey) -> list[Signal]:
    """Take the first columns that look measured: not inputs, times, row counters or constants."""
    free = [signal for signal in survey.signals if signal not in survey.inputs]
    others = [signal for signal in free if signal not in survey.time] or ([] if survey.inputs else free)
    numeric = [signal for signal in others if signal.count and not signal.problem]
    measured = [
        signal for signal in numeric if signal.step and not (is_time_name(signal.name) or _is_counter(signal))
    ]
    broken = [signal for signal in others if signal.problem and (signal.count or "decimal" in signal.problem)]
    return (measured or broken or numeric or others)[:DEFAULT_COLUMNS]


def _is_counter(signal: Signal) -> bool:
    return signal.counts_rows or (signal.first % 1 == 0 and bool(_COUNTER.fullmatch(signal.name)))
