"""Put streams of records in order, pair them and interpolate them, all in bounded memory."""

from __future__ import annotations

import heapq
import math
import pickle
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise, starmap
from operator import attrgetter
from typing import IO, TypeVar

from setvalued.files.clock import Exact
from setvalued.files.errors import FileError, quote
from setvalued.files.records import Record, RecordReader
from setvalued.models.pace import DAY, HOUR, SAMPLED_GAPS, clocks_move

#: Sorting holds this many records at once. Longer logs go through a temporary file, in batches.
SORTED_AT_ONCE = 20_000
BATCH = 50
Item = TypeVar("Item")
_ZONE = 'The clocks change then in some places. Name the zone in [log], as in time_zone = "Europe/Berlin".'
_HALVES = "The clock seems to count twelve hours. Save the stamps with AM and PM, or with 24 hours."


def look_ahead(items: Iterator[Item], count: int) -> tuple[list[Item], Iterator[Item]]:
    """Return the first items, and all of them. A fault among the first waits until its place is reached."""

    def failing(error: FileError) -> Iterator[Item]:
        yield from head
        raise error

    head: list[Item] = []
    try:
        head.extend(islice(items, count))
    except FileError as error:
        return head, failing(error)
    return head, chain(head, items)


def in_order(reader: RecordReader, sort: bool) -> Iterator[Record]:
    """Return a file's records by their key: sorted if asked or if all are newest first, and else checked."""
    records, table = iter(reader), reader.table
    if sort:
        return _sorted(_without_restarts(reader, records))
    head, records = look_ahead(records, 1 if table.live else SAMPLED_GAPS)
    if len(head) > 2 and all(starmap(_falls, pairwise(head))):
        table.notes.append(f"{table.name} lists its newest row first, so it was read in reverse.")
        return _sorted(_monotonic(reader, records, falling=True))
    return records if reader.has_labels else _monotonic(reader, records, falling=False)


def _falls(before: Record, after: Record) -> bool:
    """Rounding keeps the order, so the exact keys matter only where the floats do not rise."""
    return after.position <= before.position and after.key < before.key  # type: ignore[operator]


def _monotonic(reader: RecordReader, records: Iterator[Record], falling: bool) -> Iterator[Record]:
    last = None
    for record in records:
        if last and (falling or record.position <= last.position) and _falls(last, record) != falling:
            sort = "" if reader.table.live else " If rows merely changed places, use --sort or sort = true."
            raise _fall(reader, last, record, f"If the clock restarts there, split the log.{sort}")
        last = last if record.key is None else record
        yield record


def _fall(reader: RecordReader, before: Record, after: Record, remedy: str) -> FileError:
    remedy = (
        _ZONE if _is_autumn(reader, before, after) else _HALVES if _is_one(reader, before, after) else remedy
    )
    return FileError(
        f"{reader.table.place(after.line)}: time runs backwards in column {quote(reader.key_name)}, from "
        f"{quote(before.label)} to {quote(after.label)}. {remedy}"
    )


def _is_autumn(reader: RecordReader, before: Record, after: Record) -> bool:
    low, high = map(reader.key_clock.local, sorted([before.position, after.position]))
    return bool(low and high and HOUR / 4 < high - low < HOUR and clocks_move(high, low, -HOUR))


def _is_one(reader: RecordReader, before: Record, after: Record) -> bool:
    """Tell whether a clock of twelve hours starts its second round."""
    hours = before.position % DAY // HOUR, (after.position - before.position // DAY * DAY) // HOUR
    return reader.key_clock.kind not in ("number", "duration") and hours in ((12, 1), (11, 0))


def _without_restarts(reader: RecordReader, records: Iterator[Record]) -> Iterator[Record]:
    """Refuse a clock that falls to near where it began and counts on from there, which sorting would hide.

    Shuffled rows fall about as often as they rise, and two parts that changed places meet at the start.
    """
    recent: dict[object, deque[Record]] = defaultdict(lambda: deque(maxlen=4))  # of each sensor
    found, start, step, rises, falls = None, math.nan, 0.0, 0, 0
    for record in records:
        yield record
        start, rows = record.position if math.isnan(start) else start, recent[record.chosen]
        if (rows and record.key == rows[-1].key) or (record.chosen and not any(record.chosen)):
            continue
        rows.append(record)
        if len(rows) > 1:
            rises, falls = rises + _falls(record, rows[-2]), falls + _falls(rows[-2], record)
            is_turn = len(rows) > 2 and _falls(rows[-3], rows[-2]) != _falls(rows[-2], record)
            if is_turn and _is_autumn(reader, rows[-2], record):
                raise _fall(reader, rows[-2], record, _ZONE)
        if not found and len(rows) > 2 and _falls(rows[-3], rows[-2]):
            earlier, high, low, now = (rows[k].position for k in (0, -3, -2, -1))
            is_near = low - start <= (high - start) / 4
            if "date" in str(reader.key_clock.kind) or any(1 <= low / 1000**k < 2.2 for k in range(3, 7)):
                is_near = start - low > max(365 * DAY, start / 10)  # It counts from an epoch.
            goes_on = 0 < now - low <= (1.5 * (high - earlier) or high - low)
            if goes_on and (is_near or _is_one(reader, rows[-3], rows[-2])):
                found, step = (rows[-3], rows[-2]), now - low
    if found and (falls == 1 or rises >= 2 * falls + 1):
        short = (start - record.position) / step
        if _is_one(reader, *found) or short > 1.5 or (short < 0.5 and found[0].position > start):
            raise _fall(
                reader, *found, "The clock restarts, so the time between is unknown. Split the log there."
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
