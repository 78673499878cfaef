"""Put streams of records in order, pair them and interpolate them, all in bounded memory."""

from __future__ import annotations

import heapq
import math
import pickle
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from operator import attrgetter
from typing import IO

from setvalued.files.clock import Exact
from setvalued.files.errors import FileError, quote
from setvalued.files.records import Record, RecordReader
from setvalued.files.timing.restarts import RestartWatch

#: Sorting holds this many records at once. Longer logs go through a temporary file, in batches.
SORTED_AT_ONCE = 20_000
BATCH = 50
#: Where time runs backwards, this many more records are read to tell why.
LOOK_AHEAD = 1_000


def in_order(reader: RecordReader, sort: bool) -> Iterator[Record]:
    """Yield a file's records by their key: sorted if asked or if all are newest first, and else checked."""
    records, watch, clock = iter(reader), RestartWatch(), reader.key_clock
    if sort:
        yield from _sorted(_without_restarts(reader, records))
        return
    first = list(islice(records, 1 if reader.table.live else 2))
    records = chain(first, records)
    if len(first) == 2 and first[1].position < first[0].position:
        yield from _sorted(_descending(reader, records))
        return
    last = None
    for record in records:
        if record.key is not None:
            # Rounding keeps the order, so the exact keys matter only where the floats do not rise.
            if last and record.position <= last.position and last.key is not None and record.key < last.key:
                _look_ahead(reader, watch, record, records)
                raise _backwards(reader, last, record)
            watch.add(last := record, clock.kind)
        yield record


def _look_ahead(reader: RecordReader, watch: RestartWatch, record: Record, records: Iterator[Record]) -> None:
    """Refuse a restart, if that is what a record and those after it show."""
    with suppress(FileError):
        for later in chain([record], islice(records, 0 if reader.table.live else LOOK_AHEAD)):
            if later.key is not None:
                watch.add(later, reader.key_clock.kind)
    _refuse_restart(reader, watch)


def _without_restarts(reader: RecordReader, records: Iterator[Record]) -> Iterator[Record]:
    watch = RestartWatch()
    for record in records:
        watch.add(record, reader.key_clock.kind)
        yield record
    _refuse_restart(reader, watch)


def _descending(reader: RecordReader, records: Iterator[Record]) -> Iterator[Record]:
    """Pass on three or more records that each come before the last."""
    first, second = next(records), next(records)
    last = second
    yield from (first, second)
    for record in records:
        if record.key is None or last.key is None or record.key >= last.key:
            if last is second:
                _look_ahead(reader, RestartWatch(), first, chain([second, record], records))
            raise _backwards(reader, first, second)
        yield (last := record)
    if last is second:
        raise _backwards(reader, first, second)
    reader.table.notes.append(f"{reader.table.name} lists its newest row first, so it was read in reverse.")


def _refuse_restart(reader: RecordReader, watch: RestartWatch) -> None:
    if fall := watch.restart(reader.key_clock.kind):
        raise FileError(
            f"{reader.table.place(fall.after.line)}: the clock in column {quote(reader.key_name)} restarts, "
            f"from {quote(fall.before.label)} to {quote(fall.after.label)}, as after a reboot, a wrap-around "
            "or a change of the clocks. The time between the two is unknown. Split the log there."
        )


def _backwards(reader: RecordReader, last: Record, record: Record) -> FileError:
    remedy = " If the rows merely changed places, sort them with --sort or with sort = true in [log]."
    return FileError(
        f"{reader.table.place(record.line)}: time runs backwards in column {quote(reader.key_name)}, from "
        f"{quote(last.label)} to {quote(record.label)}. Correct it.{remedy * (not reader.table.live)}"
    )


def _sorted(records: Iterator[Record]) -> Iterator[Record]:
    """Sort stably, by merging sorted runs."""
    key = attrgetter("key")
    run = sorted(islice(records, SORTED_AT_ONCE), key=key)
    if len(run) < SORTED_AT_ONCE:
        yield from run
        return
    with tempfile.TemporaryFile() as spill:
        spans = []
        while run:
            start = spill.tell()
            for first in range(0, len(run), BATCH):
                pickle.dump(run[first : first + BATCH], spill)
            spans.append((start, spill.tell()))
            run.clear()
            run = sorted(islice(records, SORTED_AT_ONCE), key=key)
        yield from heapq.merge(*(chain.from_iterable(_batches(spill, *span)) for span in spans), key=key)


def _batches(spill: IO[bytes], position: int, end: int) -> Iterator[list[Record]]:
    while position < end:
        spill.seek(position)
        batch = pickle.load(spill)
        position = spill.tell()
        yield batch


def paired(streams: Sequence[Iterator[Record]]) -> Iterator[Sequence[Record | None]]:
    """Yield, for each key in any of the ordered streams, the record of each stream that has it."""
    if len(streams) == 1:
        yield from ([record] for record in streams[0])
        return
    heads = [next(stream, None) for stream in streams]
    while any(heads):
        key = min(head.key for head in heads if head and head.key is not None)
        group = [head if head and head.key == key else None for head in heads]
        yield group
        heads = [next(s, None) if used else head for s, used, head in zip(streams, group, heads, strict=True)]


class Interpolator:
    """Follows ordered records, and gives their values at times that never decrease."""

    def __init__(self, records: Iterable[Record], width: int) -> None:
        self._records = iter(records)
        self._unknown = [math.nan] * width
        self._before: Record | None = None
        self._after = next(self._records, None)

    def at(self, time: Exact | None) -> list[float]:
        """Return the straight line between the two records around `time`, or NaN outside the records."""
        if time is None:
            return self._unknown
        while self._after and self._after.time is not None and self._after.time <= time:
            self._before, self._after = self._after, next(self._records, None)
        before, after = self._before, self._after
        if before and before.time == time:
            return before.values
        if not before or not after or before.time is None or after.time is None or time < before.time:
            return self._unknown
        share = float((time - before.time) / (after.time - before.time))
        return [a + share * (b - a) for a, b in zip(before.values, after.values, strict=True)]
