"""Which of a log's columns a starter model is for."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

from setvalued import limits
from setvalued.files.errors import FileError, quote
from setvalued.files.layout import Channel, Dialect, Layout
from setvalued.files.log import Log, LogStream
from setvalued.files.names import Column
from setvalued.files.starting.survey import Signal, Survey, survey_log
from setvalued.files.timing.columns import is_time_name

#: Without a choice of columns, the starter models this many.
DEFAULT_COLUMNS = 4


@dataclass(frozen=True)
class Choice:
    """A surveyed log, with its `measured` columns and its `inputs`, and `notes` on how it was read."""

    path: Path
    survey: Survey
    measured: list[Signal]
    inputs: list[Signal]
    dialect: Dialect
    hold_inputs: bool
    notes: list[str]

    @property
    def timed(self) -> bool:
        """Whether the log has stamps that can be used."""
        return bool(self.survey.time) and not self.survey.time_problem

    @property
    def time_unit(self) -> str | None:
        """The unit that a model file should state for the stamps, if any."""
        return self.survey.time_unit if self.timed and not self.dialect.time_format else None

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
            dialect=replace(self.dialect, time_unit=self.time_unit),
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
    dialect = replace(dialect, time_format=survey.time_format)
    return Choice(path, survey, measured, driving, dialect, hold_inputs, notes)


def _default_choice(survey: Survey, inputs: list[Signal]) -> list[Signal]:
    """Take the first columns that look measured: not inputs, times, row counters or constants."""
    free = [signal for signal in survey.signals if signal not in inputs]
    others = [signal for signal in free if signal not in survey.time] or ([] if inputs else free)
    numeric = [signal for signal in others if signal.count and not signal.problem]
    measured = [
        signal
        for signal in numeric
        if signal.step and not signal.counts_rows and not is_time_name(signal.name)
    ]
    broken = [signal for signal in others if signal.problem and (signal.count or "decimal" in signal.problem)]
    return (measured or broken or numeric or others)[:DEFAULT_COLUMNS]
