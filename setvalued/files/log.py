"""A log as the rows that an estimator takes: streamed, or whole."""

from __future__ import annotations

import math
import os
from array import array
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Self

import numpy as np

from setvalued.arrays import Array, frozen
from setvalued.files.clock import Stamp
from setvalued.files.decimals import EXACT
from setvalued.files.errors import FileError, quote, require_all_rows
from setvalued.files.layout import Channel, Layout
from setvalued.files.modelfile import ModelFile, model_for
from setvalued.files.names import Column
from setvalued.files.ordering import Interpolator, in_order, paired
from setvalued.files.records import RecordReader
from setvalued.files.rows import Row, merged, paced, with_bounds, with_inputs
from setvalued.files.tables import open_table
from setvalued.models import BaseModel
from setvalued.models.pace import ROW, Pace
from setvalued.models.stamps import CheckedStamps


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """A whole log, as ``estimator.run(log.measurements, log.inputs, times=log.times)`` takes it.

    Attributes
    ----------
    measurements, inputs, truth
        One row per step, with NaN for a missing value. The last two are None where the model file has none.
    times
        The stamps, or None if the log has none that can be read as times.
    lines
        The line of the file that each step came from. A step that the stamps skip has the line after it.
    notes
        What the reader assumed or found odd, in sentences.
    model
        The file's model. If that takes bounds from columns, this one has those of this log, and must be used.
    """

    measurements: Array
    inputs: Array | None
    times: tuple[Stamp, ...] | None
    truth: Array | None
    lines: tuple[int, ...]
    notes: tuple[str, ...] = ()
    model: BaseModel | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def __repr__(self) -> str:
        return f"Log(rows={len(self)}, outputs={self.measurements.shape[1]})"


def log_of(rows: Iterable[Row], notes: Iterable[str] = ()) -> Log:
    """Collect streamed rows. `notes` is read after them."""
    columns = array("d"), array("d"), array("d")
    stamps, lines = [], []
    for row in rows:
        for column, values in zip(columns, (row.measurement, row.inputs, row.truth), strict=True):
            column.extend(values)
        lines.append(row.line)
        if row.stamp is not None:
            stamps.append(row.stamp)
    y, u, x = (frozen(np.array(c).reshape(len(lines), len(c) // len(lines))) for c in columns)
    times = CheckedStamps(stamps) if len(stamps) == len(lines) else None
    return Log(y, u if u.size else None, times, x if x.size else None, tuple(lines), tuple(notes))


def read_log(path: str | os.PathLike[str], model_file: ModelFile, *, sort: bool = False) -> Log:
    """Read the columns that a model file names from a text, .xlsx or .mat log.

    Parameters
    ----------
    path
        The log, with its readings in the units of the model.
    model_file
        What `load_model` returned.
    sort
        Whether to sort the rows by time. The model file can ask for that too. Otherwise time that runs
        backwards is an error.

    Examples
    --------
    >>> import pathlib, setvalued as sv
    >>> _ = pathlib.Path("tank.toml").write_text('''
    ... initial = { center = [5.0], radius = [5.0] }
    ... dynamics = { transition = [[1.0]], noise = { radius = [0.2] } }
    ... sensors = [{ columns = ["level"], observation = [[1.0]], noise = { radius = [1.0] } }]
    ... ''')
    >>> _ = pathlib.Path("tank.csv").write_text('''minute,level
    ... 0,5.8
    ... 1,4.3''')
    >>> sv.read_log("tank.csv", sv.load_model("tank.toml")).measurements.tolist()
    [[5.8], [4.3]]
    """
    with LogStream(path, model_file.layout, sort=sort) as stream:
        return replace(log_of(stream, stream.notes()), model=model_for(model_file, stream.radii))


class LogStream:
    """The rows of a log and of the files beside it that the layout names. Use it in a `with` block.

    `radii` gains each row's values of the layout's `bounds` as that row is read.
    """

    def __init__(self, path: str | os.PathLike[str], layout: Layout, *, sort: bool = False) -> None:
        self._layout, self._sort, self._path = layout, sort or layout.sort, Path(path)
        if self._sort and not layout.time and layout.pair_by is None:
            raise FileError("Sorting needs a time column. Name it as time in [log].")
        self.paths = [self._path]
        self._files = ExitStack()
        self.radii = array("d")
        self._pace, self._shared_keys, self._used = Pace(), 0, 0

    def __enter__(self) -> Self:
        layout = self._layout
        files = [None, *layout.sensor_files]
        channels = (*layout.channels, *layout.bounds)
        self._slots = [[j for j, c in enumerate(channels) if c.file == file] for file in files]
        truth = [column for column in layout.truth if column is not None]
        with ExitStack() as self._files:
            self._readers = []
            for file, slots in zip(files, self._slots, strict=True):
                others = [] if file else [*layout.inputs, *([] if layout.truth_file else truth)]
                self._readers.append(self._open(file, [channels[j] for j in slots], others))
            self._truth = self._open(layout.truth_file, [], truth) if layout.truth_file else None
            self._files = self._files.pop_all()
        self.expected_rows = self._readers[0].table.expected_rows
        self.live = self._readers[0].table.live
        return self

    def __exit__(self, *details: object) -> None:
        self._files.close()

    def _open(self, file: str | None, channels: list[Channel], others: list[Column]) -> RecordReader:
        layout, path = self._layout, self._path if file is None else self._path.parent / file
        if file is not None:
            if not path.exists():
                raise FileError(
                    f"{path} is missing. The model file names it; put it beside {self._path.name}."
                )
            if channels and self._slots[0] and self._path.exists() and path.samefile(self._path):
                raise FileError(
                    f"{path} is given as the log, but the model file names it as a second file. "
                    "Give the log of the sensors that have no file of their own."
                )
            self.paths.append(path)
        key = [] if layout.pair_by is None or (file and not channels) else [layout.pair_by]
        time = () if file and key else layout.time
        columns, where = [*(channel.column for channel in channels), *others], [c.where for c in channels]
        wanted = [*time, *key, *columns, *(column for pairs in where for column, _ in pairs)]
        table = self._files.enter_context(open_table(path, wanted, layout.dialect))
        orders = not key and (self._sort or bool(layout.sensor_files))
        needed = layout.continuous or orders or bool(layout.truth_file)
        shifted = [j for j, channel in enumerate(channels) if channel.offset]
        held = (
            range(len(channels), len(channels) + len(layout.inputs))
            if layout.hold_inputs and not file
            else ()
        )
        return RecordReader(table, layout, columns, time, key, needed, where, shifted, held)

    def notes(self) -> Iterator[str]:
        """Yield what was assumed or found odd in the rows read so far."""
        for reader in filter(None, [*self._readers, self._truth]):
            yield from reader.table.notes
        if len(self._readers) > 1 and not self._shared_keys and not self._layout.continuous:
            yield f"No two files share a value of {quote(self._readers[0].key_name)}, so no rows were paired."

    def time_in_words(self) -> str | None:
        """Return how the time of the rows so far was read, if they have any."""
        if not self._pace.span or not self._layout.time:
            return None
        span, step = (
            f"{s:,.0f}" if 1e4 <= s < 1e15 else f"{s:,.4g}" for s in (self._pace.span, self._pace.step)
        )
        assumed = self._readers[0].clock.kind == "number" and self._layout.dialect.time_unit is None
        remedy = " If the stamps are not seconds, set time_unit in [log]." * assumed
        return f"Time as read: {span} s in all, with a usual step of {step} s.{remedy}"

    def __iter__(self) -> Iterator[Row]:
        layout = self._layout
        plain = len(self._readers) == 1 and not self._truth and layout.pair_by is None
        plain &= all(layout.truth) and not any(channel.offset for channel in layout.channels)
        rows = self._plain_rows() if plain else self._joined_rows()
        if not layout.continuous and any(channel.where for channel in layout.channels):
            rows = merged(rows)
        if layout.continuous or (layout.step != ROW and (layout.time or layout.pair_by is not None)):
            rows = paced(rows, layout, self._readers, self._pace)
        if layout.inputs:
            rows = with_inputs(rows, layout)
        yield from with_bounds(rows, layout, self.radii) if layout.bounds else rows
        require_all_rows(str(self._path), sum(reader.count for reader in self._readers), self._used)

    def _plain_rows(self) -> Iterator[Row]:
        """Yield the rows of a lone file, whose values need only be parted."""
        (reader,), (slots,) = self._readers, self._slots
        source = reader.table.source
        u, x = len(slots), len(slots) + len(self._layout.inputs)
        for line, values, _, _, _, stamp, text, _, position, _ in in_order(reader, self._sort):
            self._used += 1
            yield Row(source, line, values[:u], values[u:x], values[x:], stamp, text, position)

    def _joined_rows(self) -> Iterator[Row]:
        layout = self._layout
        known = [j for j, column in enumerate(layout.truth) if column is not None]
        reference = self._truth and Interpolator(in_order(self._truth, self._sort), len(known))
        offsets = {j: c.offset for j, c in enumerate(layout.channels) if isinstance(c.offset, Decimal)}
        sources = [reader.table.source for reader in self._readers]
        first_input = len(self._slots[0])
        first_truth = first_input + len(layout.inputs)
        inputs = [math.nan] * len(layout.inputs)
        last = None
        for group in paired([in_order(reader, self._sort) for reader in self._readers]):
            if last is None:
                self._require_same_clocks()
            measurement = [math.nan] * (len(layout.channels) + len(layout.bounds))
            for source, record, slots in zip(sources, group, self._slots, strict=True):
                if record:
                    for j, value in zip(slots, record.values, strict=False):
                        measurement[j] = value
                    # An offset may cancel the leading digits, so the difference is rounded and not its terms.
                    for i, reading in record.unrounded.items():
                        j = slots[i]
                        measurement[j] = float(EXACT.subtract(reading, offsets.setdefault(j, reading)))
                        if math.isinf(measurement[j]):
                            raise FileError(
                                f"{source} {record.line}: a reading less its offset overflows. Correct it."
                            )
            main, (source, lead) = group[0], next((s, r) for s, r in zip(sources, group, strict=True) if r)
            if main:
                inputs = main.values[first_input:first_truth]
            elif not layout.continuous:  # A continuous model holds each input until the log's next row.
                inputs = [math.nan] * len(inputs)
            elif lead.stamp is None:
                raise FileError(
                    f"{source} {lead.line} has no partner in {self._path}, so no time. Delete it."
                )
            truth = [math.nan] * len(layout.truth)
            values = reference.at(lead.time) if reference else main.values[first_truth:] if main else ()
            for j, value in zip(known, values, strict=False):
                truth[j] = value
            position = math.nan if layout.time and lead.time is None else lead.position
            position = position if lead.time is None else float(lead.time)
            last = Row(source, lead.line, measurement, inputs, truth, lead.stamp, lead.time_text, position)
            self._shared_keys += len(group) - group.count(None) > 1
            self._used += len(group) - group.count(None)
            yield last

    def _require_same_clocks(self) -> None:
        main = self._readers[0]
        pairs = [(other, main.key_clock.kind, other.key_clock.kind) for other in self._readers[1:]]
        if self._truth:
            pairs.append((self._truth, main.clock.kind, self._truth.clock.kind))
        for other, expected, kind in pairs:
            if kind != expected:
                raise FileError(
                    f"{other.table.name} stamps its rows with a {kind}, but {main.table.name} with a "
                    f"{expected}. Use one kind in both."
                )
