"""The steps of a log, and what is done to them once they are in order."""

from __future__ import annotations

import math
from collections.abc import Iterator, MutableSequence
from typing import NamedTuple

from setvalued.files.clock import Stamp
from setvalued.files.errors import FileError, quote
from setvalued.files.layout import Layout


class Row(NamedTuple):
    """One step. `source` and `line` give its place, as in "log.csv, line" and 12.

    `position` is its time as a float, or NaN.
    """

    source: str
    line: int
    measurement: list[float]
    inputs: list[float]
    truth: list[float]
    stamp: Stamp | None
    time_text: str
    position: float = math.nan

    @property
    def place(self) -> str:
        """The file and the line."""
        return f"{self.source} {self.line}"


def merged(rows: Iterator[Row]) -> Iterator[Row]:
    """Make one step of the rows that share a stamp, for a log with a row for each reading."""
    held = None
    for row in rows:
        if held and row.time_text and (row.time_text == held.time_text or _same_instant(row, held)):
            parts = zip(held[2:5], row[2:5], strict=True)
            measurement, inputs, truth = (_united(old, new, row) for old, new in parts)
            held = held._replace(measurement=measurement, inputs=inputs, truth=truth)
        else:
            if held:
                yield held
            held = row
    if held:
        yield held


def _same_instant(row: Row, other: Row) -> bool:
    return row.position == other.position and bool(row.stamp == other.stamp)


def _united(old: list[float], new: list[float], row: Row) -> list[float]:
    if any(a < b or a > b for a, b in zip(old, new, strict=True)):
        raise FileError(
            f"{row.place} gives a second value for the time {quote(row.time_text)}, but a discrete model "
            "takes one step for each stamp. Delete one of them, or use continuous = true."
        )
    return [b if math.isnan(a) else a for a, b in zip(old, new, strict=True)]


def with_inputs(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """Hold the inputs if the layout says so, and refuse a missing one that a reading or a motion needs."""
    last = None
    for row in rows:
        if last and any(map(math.isnan, last.inputs)):
            raise _missing_input(last, layout)
        held = last.inputs if last and layout.hold_inputs else row.inputs
        if any(map(math.isnan, row.inputs)):
            pairs = zip(row.inputs, held, strict=True)
            last = row._replace(inputs=[old if math.isnan(new) else new for new, old in pairs])
            felt = not all(math.isnan(row.measurement[j]) for j in layout.driven)
            if felt and any(map(math.isnan, last.inputs)):
                raise _missing_input(last, layout)
        else:
            last = row
        yield last


def _missing_input(row: Row, layout: Layout) -> FileError:
    column = layout.inputs[[math.isnan(value) for value in row.inputs].index(True)]
    remedy = "or set hold_inputs = true in [log] if it is written only when it changes"
    return FileError(
        f"{row.place}: the input {quote(column)} is missing, and the bounds depend on it. "
        f"Fill it in, {'as no earlier value can be held' if layout.hold_inputs else remedy}."
    )


def with_bounds(rows: Iterator[Row], layout: Layout, radii: MutableSequence[float]) -> Iterator[Row]:
    """Move each row's own bounds, which follow its readings, to `radii`."""
    outputs = len(layout.channels)
    for row in rows:
        for channel, radius in zip(layout.bounds, row.measurement[outputs:], strict=True):
            needed = not all(math.isnan(row.measurement[j]) for j in channel.covers)
            if needed and not radius >= 0:
                fault = "negative" if radius < 0 else "missing"
                raise FileError(
                    f"{row.place}: the bound {quote(channel.column)} is {fault}"
                    ", but the row has a reading. Give its bound, or empty the reading."
                )
            radii.append(radius if needed else 1.0)  # Without a reading, it bounds nothing.
        yield row._replace(measurement=row.measurement[:outputs])
