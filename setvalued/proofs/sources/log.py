"""Compare a log with the data that a proof assumes."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

from setvalued.errors import SetValuedError
from setvalued.files.errors import counted, quote
from setvalued.files.layout import Layout
from setvalued.files.log import LogStream
from setvalued.files.names import Column
from setvalued.files.rows import Row
from setvalued.models.stamps import SECONDS_PER, as_seconds
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.sources.record import NEGLIGIBLE_ROUNDING, Mismatch


class LogCheck:
    """Reads a log beside a proof's steps, and raises `Mismatch`. Use it in a `with` block."""

    def __init__(self, problem: Problem, path: Path, layout: Layout) -> None:
        self._problem, self._path, self._layout = problem, path, layout
        self._firsts: dict[int, tuple[float, str]] = {}  # each column's first reading, and its place
        self._last: Row | None = None
        self._ahead = deque[Row]()  # the next row, and those that hold its late readings
        if problem.format == 1:  # The release that wrote it took the offsets off in floats.
            channels = tuple(replace(channel, offset=Decimal(0)) for channel in layout.channels)
            layout = replace(layout, channels=channels)
        with _reading():
            self.stream = LogStream(path, layout)

    def __enter__(self) -> LogCheck:
        with _reading():
            self._rows = iter(self.stream.__enter__())
        return self

    def __exit__(self, *details: object) -> None:
        self.stream.__exit__(*details)

    def check_step(self, step: int, stamp: Any, radii: Any) -> Row:
        """Compare the next row, and the input that led to it. `stamp` and `radii` are any recorded."""
        problem, layout, row = self._problem, self._layout, self._next()
        if row is None:
            raise Mismatch(
                f"{self._path} ends after {counted(step, 'row')}, but the proof has {problem.steps}."
            )
        if self._last is not None:
            self._check_inputs(self._last, problem.inputs[step - 1])
        if stamp is not None and row.time_text != stamp:
            raise _differs(row, layout.time[0] if layout.time else "time", row.time_text, stamp)
        if problem.timed:
            unit = layout.dialect.time_unit or "s"
            with _reading():
                seconds = as_seconds(row.stamp, unit if unit in SECONDS_PER else "s")
            if seconds != problem.times[step]:
                raise _differs(row, layout.time[0], f"{seconds} s", f"{problem.times[step]} s")
        self._check_readings([row, *self._ahead], step)
        if problem.direct and not any(map(math.isnan, row.inputs)):
            self._check_inputs(row, problem.inputs[step])
        if radii is not None:
            own = self.stream.radii[step * len(layout.bounds) :]
            for channel, ours, theirs in zip(
                layout.bounds, own, _sized(row, radii, layout.bounds), strict=False
            ):
                if ours != theirs:
                    raise _differs(row, channel.column, ours, theirs)
        self._last = row
        return row

    def finish(self, last_input: list[Any] | None) -> None:
        """Require that the log has no more rows. The last row's input is compared if it was recorded."""
        if (row := self._next()) is not None:
            raise Mismatch(
                f"{row.place}: the proof ends before this, after {counted(self._problem.steps, 'row')}."
            )
        if self._last is not None and last_input is not None:
            self._check_inputs(self._last, last_input)

    def _next(self) -> Row | None:
        wanted = 1 + max(self._problem.delays, default=0) - len(self._ahead)
        with _reading():
            for row in islice(self._rows, wanted):
                self._ahead.append(row)
                for j, value in enumerate(row.measurement):
                    if not math.isnan(value):
                        self._firsts.setdefault(j, (value, row.place))
        return self._ahead.popleft() if self._ahead else None

    def _check_inputs(self, row: Row, stated: list[Any]) -> None:
        for column, ours, theirs in zip(
            self._layout.inputs, row.inputs, _sized(row, stated, row.inputs), strict=True
        ):
            if not _same(ours, theirs):
                raise _differs(row, column, ours, theirs)

    def _check_readings(self, rows: list[Row], step: int) -> None:
        """Compare each of a step's readings with the row that holds it. Past the log's end there is none."""
        problem, channels = self._problem, self._layout.channels
        pairs = zip(problem.sensors_at(step), problem.delays, strict=True)
        delays = [delay for stage, delay in pairs for _ in stage.outputs]
        for j, theirs in enumerate(_sized(rows[0], problem.measurements[step], channels)):
            row, offset, remark = rows[min(delays[j], len(rows) - 1)], channels[j].offset, ""
            ours = row.measurement[j] if delays[j] < len(rows) else math.nan
            if not math.isnan(ours):
                first, place = self._firsts[j]
                if offset and self._problem.format == 1:
                    shift = first if isinstance(offset, str) else float(offset)
                    if math.ulp(abs(ours) + abs(shift)) > NEGLIGIBLE_ROUNDING * self._noise(step, j):
                        raise Mismatch(f"{row.place}: a proof of format 1 has lost digits of this row.")
                    ours -= shift
                if offset:
                    origin = f"the first reading ({place})" if isinstance(offset, str) else offset
                    remark = f" Both count from {origin}."
            if not _same(ours, theirs):
                raise _differs(row, channels[j].column, ours, theirs, remark)

    def _noise(self, step: int, column: int) -> Fraction:
        """Return how far a column's noise reaches from its center."""
        problem = self._problem
        stage, row = [(stage, row) for stage in problem.sensors_at(step) for row in stage.outputs][column]
        gain = row[problem.size :]
        return sum((noise.support(gain[: noise.dimension])[1] for noise in stage.noises), Fraction(0))


def _same(ours: float, theirs: Any) -> bool:
    return theirs is None if math.isnan(ours) else bool(ours == theirs)


def _sized(row: Row, stated: Any, like: Any) -> list[Any]:
    if not isinstance(stated, list) or len(stated) != len(like):
        raise Mismatch(f"{row.place}: the proof has another number of values for this row.")
    return stated


def _differs(row: Row, column: Column, ours: Any, theirs: Any, remark: str = "") -> Mismatch:
    def shown(value: Any) -> str:
        missing = value is None or (isinstance(value, float) and math.isnan(value))
        return "missing" if missing else f"{float(value) if isinstance(value, Fraction) else value!r:.200}"

    place = f"{row.place}: column {quote(column)}"
    return Mismatch(f"{place} is {shown(ours)}, but in the proof it is {shown(theirs)}.{remark}")


@contextmanager
def _reading() -> Iterator[None]:
    """The proof's own log could be read, so one that cannot is another."""
    try:
        yield
    except (SetValuedError, LookupError, ArithmeticError, ValueError) as error:
        raise Mismatch(f"The log cannot be read as the proof's was. {error}") from None
