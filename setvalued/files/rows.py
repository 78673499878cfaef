"""The steps of a log, and what is done to them once they are in order."""

from __future__ import annotations

import math
from collections.abc import Iterator, MutableSequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from setvalued.files.clock import LONG_UNITS, Stamp, dated, numeric
from setvalued.files.errors import FileError, counted, quote
from setvalued.files.layout import LABELS, Layout
from setvalued.files.numbers import readings
from setvalued.files.ordering import look_ahead
from setvalued.files.records import RecordReader
from setvalued.models.pace import ROW, SAMPLED_GAPS, Pace, PaceError
from setvalued.models.stamps import TIME_UNITS, as_seconds

#: A blur of the stamps above this share of the usual gap gets a note.
NOTED_BLUR = 1e-9
#: Stamps that mostly repeat are refused once they have done so this often.
REPEATS = 5

_REMEDIES = {
    "step": f"State the right step in [dynamics], in seconds, or use continuous = true. {LABELS}",
    "blur": "Record the stamps as whole numbers or as text, or as doubles that count from the start.",
    "zone": 'Name it in [log], as in time_zone = "Europe/Berlin" or time_zone = "UTC".',
}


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
        if held and row.time_text and (row.time_text == held.time_text or gap_between(held, row) == 0):
            parts = zip(held[2:5], row[2:5], strict=True)
            measurement, inputs, truth = (_united(old, new, row) for old, new in parts)
            held = held._replace(measurement=measurement, inputs=inputs, truth=truth)
        else:
            if held:
                yield held
            held = row
    if held:
        yield held


def _united(old: list[float], new: list[float], row: Row) -> list[float]:
    if any(a < b or a > b for a, b in zip(old, new, strict=True)):
        raise FileError(
            f"{row.place} gives a second value for the time {quote(row.time_text)}, but a discrete model "
            "takes one step for each stamp. Delete one of them, or use continuous = true."
        )
    return [b if math.isnan(a) else a for a, b in zip(old, new, strict=True)]


def paced(rows: Iterator[Row], layout: Layout, readers: list[RecordReader], pace: Pace) -> Iterator[Row]:
    """Hold the rows to the rule for time, and give each step that they skip a row without readings."""
    main, discrete = readers[0], not layout.continuous
    head, rows = look_ahead(rows, 2 * len(readers) - 1 if main.table.live else SAMPLED_GAPS + 1)
    clock = main.clock if layout.time else main.key_clock
    unit, is_local = clock.tick, clock.local(head[0].position if head else 0.0) is not None
    if layout.step and discrete and layout.time and unit == 1 and layout.dialect.time_unit in TIME_UNITS[1:]:
        raise FileError(f"{main.table.name}: dates have their own unit. Remove time_unit from the model.")
    # The step is that of the log itself: the rows of a second file may fall between its own.
    own = [row for row in head if row.source == main.table.source]
    gaps = [gap_between(*pair) * unit for pair in pairwise(own)] if len(head) > 2 else []
    pace.expect(gaps, discrete)
    if discrete and isinstance(layout.step, int | float):
        pace.usual, pace.is_stated = float(layout.step), True
    take, last, skips, first, blur = pace.count if discrete else pace.follow, None, 0, "", 0.0
    repeats, sensed, loose = 0, set[int](), None
    for row in rows:
        if row.position != row.position:
            pace.unstamped += last is not None
            loose = row if last and row.line > last.line + pace.unstamped else None
            yield row
            continue
        if last is not None:
            for reader in readers:
                if reader.clock.blur:
                    blur = max(blur, reader.clock.blur * unit)
            gap = gap_between(last, row) * unit
            try:
                count = take(gap, blur, clock.local(last.position) if is_local else None)
            except PaceError as error:
                raise FileError(f"{row.place} {error} {_REMEDIES[error.cause]}") from None
            if gap:
                sensed.clear()
            elif pace.steps:  # A sensor that is read again under one stamp shows that it is cut short.
                sensed |= _sensed(last)
                repeats += not sensed.isdisjoint(_sensed(row))
                if repeats >= max(REPEATS, pace.steps + 1):
                    raise FileError(
                        f"{row.place}: the stamps mostly repeat, so they are too coarse to tell the gaps. "
                        f'Save them with all their digits, or use a discrete model with step = "{ROW}".'
                    )
            if count:
                skips, first = skips + count, first or row.place
                yield from _skipped(last, row, count, layout)
        yield (last := row)
    if loose and pace.unstamped:
        raise FileError(
            f"{loose.place} has no stamp and follows an empty row, so its step is unknown. "
            "Give it one, or delete it."
        )
    if skips:
        main.table.notes.append(
            f"The stamps skip {counted(skips, 'step')} of {pace.step:.6g} s, first before {first}. "
            f"Each has a row without readings. {LABELS * (not pace.is_stated)}".strip()
        )
    if not discrete and blur > NOTED_BLUR * pace.step:
        main.table.notes.append(
            f"{main.table.name} holds its stamps only to about {blur:.1g} s. The bounds take them as exact."
        )
    if not discrete:  # The summary gives the gap that most rows have, and not their mean.
        pace.expect(gaps, discrete=True)


def _sensed(row: Row) -> set[int]:
    return {j for j, value in enumerate(row.measurement) if value == value}


def gap_between(before: Row, after: Row) -> float:
    """Return the time between two rows, from their exact stamps where the floats have too few digits."""
    gap = after.position - before.position
    if gap < 1e-12 * abs(after.position) and before.time_text != after.time_text:
        return float(as_seconds(after.stamp, "s") - as_seconds(before.stamp, "s"))
    return gap


def _skipped(before: Row, after: Row, count: int, layout: Layout) -> Iterator[Row]:
    """Yield the steps between two rows, evenly spaced. Stamps that are plain numbers get their text."""
    if layout.inputs and not layout.hold_inputs:
        raise FileError(
            f"{after.place} comes after {counted(count, 'step')} without a row, whose inputs are unknown. "
            f"Add the rows, or set hold_inputs = true in [log] if the inputs stayed as they were. {LABELS}"
        )
    measurement, inputs, truth = ([math.nan] * len(values) for values in after[2:5])
    row = Row(after.source, after.line, measurement, inputs, truth, None, "")
    for k in range(1, count + 1):
        if layout.time:
            start, end = (as_seconds(one.stamp, "s") for one in (before, after))
            time = round(start + (end - start) * k / (count + 1), 12 if end - start < 1e-3 else 9)
            shown = time / LONG_UNITS.get(layout.dialect.time_unit or "s", 1)
            text = str(shown if shown.denominator == 1 else float(shown)) if readings(after.time_text) else ""
            is_date = isinstance(after.stamp, np.datetime64 | str)
            is_plain = not (is_date or layout.dialect.time_zone)
            row = row._replace(stamp=(dated if is_date else numeric)(time)[1], time_text=text * is_plain)
        yield row


def with_inputs(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """Hold the inputs if the layout says so, and refuse a missing one that a reading or a motion needs."""
    last = None
    for row in rows:
        if last and any(map(math.isnan, last.inputs)):
            raise _missing_input(last, layout)
        if not all(map(math.isfinite, row.inputs)):
            pairs = zip(row.inputs, last.inputs if last and layout.hold_inputs else row.inputs, strict=True)
            held = (old if math.isnan(new) else new for new, old in pairs)
            row = row._replace(inputs=[math.nan if math.isinf(value) else value for value in held])
            felt = not all(math.isnan(row.measurement[j]) for j in layout.driven)
            if felt and any(map(math.isnan, row.inputs)):
                raise _missing_input(row, layout)
        yield (last := row)


def _missing_input(row: Row, layout: Layout) -> FileError:
    column = layout.inputs[[math.isnan(value) for value in row.inputs].index(True)]
    remedy = "or set hold_inputs = true in [log] if it is written only when it changes"
    return FileError(
        f"{row.place}: the input {quote(column)} is missing, and the bounds depend on it. "
        f"Fill it in, {'as only an empty cell keeps an earlier value' if layout.hold_inputs else remedy}."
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
