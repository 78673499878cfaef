"""Tell a clock that started again from rows that merely changed places. Sorting would hide the first."""

from __future__ import annotations

from dataclasses import dataclass

from setvalued.files.records import Record

#: A number from here on counts from an epoch, as a date does, and not from a boot.
EPOCH_COUNT = 10**9
#: Shuffled rows rise for two rows on average. A log with restarts rises for at least this many.
MEAN_RISE = 2.5
HOUR, YEAR = 3600, 365 * 86_400


@dataclass
class Fall:
    """Time falls from `before` to `after`. It had risen from `start`, by `step` a row."""

    before: Record
    after: Record
    start: float
    step: float
    end: float
    rows_below: int = 1
    overtaken: bool = False

    def is_restart(self, kind: str | None) -> bool:
        """Judge by the rows that rose from `after` to `end` without passing `before`."""
        high, low = self.before.position, self.after.position
        if 0.5 * self.step <= self.start - self.end <= 1.5 * self.step:
            return False  # They fit in front of the others.
        if self.rows_below == 1 and (self.overtaken or low > self.start + self.step / 2):
            return False
        if kind == "date" and self.step < HOUR / 2 and abs(high + self.step - low - HOUR) <= self.step / 2:
            return True  # Summer time has ended.
        if (kind or "").startswith("date"):
            return self.start - low > YEAR
        if kind == "time of day" and high - low > max(HOUR, 4 * self.step):
            return True
        from_epoch = any(1 <= low / (EPOCH_COUNT * 1000**power) < 2.2 for power in range(4))
        return low - self.start <= (high - self.start) / 4 and not (from_epoch and high < 1.1 * low)


class RestartWatch:
    """Follows records in the order of their file."""

    def __init__(self) -> None:
        self._rows = self._falls = self._rise = 0
        self._start = 0.0
        self._last: Record | None = None
        self._open: Fall | None = None
        self._found: Fall | None = None

    def add(self, record: Record, kind: str | None) -> None:
        """Take in the next record, whose stamp is of the given kind."""
        last, now = self._last, record.position
        if last is None or now < last.position:
            self._close(kind)
            # A table may list all the rows of one sensor, and then those of the next.
            if last and self._rise >= 3 and last.chosen == record.chosen:
                step = (last.position - self._start) / (self._rise - 1)
                self._open = Fall(last, record, self._start, step, now)
            self._falls, self._rise, self._start = self._falls + 1, 0, now
        elif self._open and now > self._open.before.position:
            self._open.overtaken = True
        elif self._open:
            self._open.rows_below, self._open.end = self._open.rows_below + 1, now
        self._rows, self._rise, self._last = self._rows + 1, self._rise + 1, record

    def restart(self, kind: str | None) -> Fall | None:
        """Return the first restart among the records so far."""
        self._close(kind)
        return self._found if self._rows >= MEAN_RISE * self._falls else None

    def _close(self, kind: str | None) -> None:
        if self._open and not self._found and self._open.is_restart(kind):
            self._found = self._open
        self._open = None
