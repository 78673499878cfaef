"""Tell a clock that started again from rows that merely changed places. Sorting would hide the first."""

from __future__ import annotations

from dataclasses import dataclass

from setvalued.files.records import Record

#: A number from here on counts from an epoch, as a date does, and not from a boot.
EPOCH_COUNT = 10**9
#: Shuffled rows rise for two rows on average. A log with restarts rises for at least this many.
MEAN_RISE = 2.5
#: So many stamps show a clock's step. Only at the start of a log is a shorter rise judged.
LONG_RISE = 3
HOUR, YEAR = 3600, 365 * 86_400


@dataclass
class Fall:
    """Time falls from `before` to `after`. It had risen from `start`, by `step` a stamp.

    Then came `rows_below` stamps, from `after` to `end`, before one had `overtaken` `before`. The `second`
    stamp is the one that follows `after`.
    """

    before: Record
    after: Record
    start: float
    step: float
    end: float
    rise: int
    rows_below: int = 1
    overtaken: float | None = None
    second: float | None = None

    def is_restart(self, kind: str | None) -> bool:
        """Judge by the rows that rose from `after` to `end` without passing `before`."""
        high, low = self.before.position, self.after.position
        step = self.step or (self.end - low) / max(self.rows_below - 1, 1)
        if 0.5 * step <= self.start - self.end <= 1.5 * step or not self._goes_on(step):
            return False  # They fit in front of the others, or are strays.
        if kind == "date" and step < HOUR / 2 and abs(high + step - low - HOUR) <= step / 2:
            return True  # Summer time has ended.
        if (kind or "").startswith("date"):
            return self.start - low > YEAR
        if kind == "time of day" and high - low > max(HOUR, 4 * step):
            return True
        from_epoch = any(1 <= low / (EPOCH_COUNT * 1000**power) < 2.2 for power in range(4))
        return low - self.start <= (high - self.start) / 4 and not (from_epoch and high < 1.1 * low)

    def _goes_on(self, step: float) -> bool:
        """Tell whether the clock counts on from where it fell. A short rise takes more evidence."""
        low, passed = self.after.position, self.overtaken is not None
        if self.rise >= LONG_RISE:
            return self.rows_below > 1 or not (passed or low > self.start + step / 2)
        if self.rise > 1:
            return self.second is not None and abs(self.second - low - step) <= step / 4
        # A row that changed its place has left a hole, and one from before a reboot has not.
        gap = (self.start if self.overtaken is None else self.overtaken) - self.end
        return self.rows_below >= LONG_RISE and (gap <= 1.25 * step if passed else gap > 1.5 * step)


class RestartWatch:
    """Follows records in the order of their file."""

    def __init__(self) -> None:
        self._rows = self._falls = self._rise = 0
        self._start = 0.0
        self._sensors: set[object] = set()
        self._last: Record | None = None
        self._open: Fall | None = None
        self._found: Fall | None = None

    def add(self, record: Record, kind: str | None) -> None:
        """Take in the next record, whose stamp is of the given kind."""
        if record.chosen and not any(record.chosen):
            return  # It is a row of some other sensor.
        last, now, fall = self._last, record.position, self._open
        if last is None or now < last.position:
            self._close(kind)
            # A table may list all the rows of one sensor, and then those of the next.
            if last and (self._rise >= LONG_RISE or self._falls == 1) and record.chosen in self._sensors:
                step = (last.position - self._start) / max(self._rise - 1, 1)
                self._open = Fall(last, record, self._start, step, now, self._rise)
            self._falls, self._rise, self._start, self._sensors = self._falls + 1, 0, now, set()
        elif fall and now > last.position and fall.overtaken is None:
            fall.second = now if fall.second is None else fall.second
            if now > fall.before.position:
                fall.overtaken = now
            else:
                fall.rows_below, fall.end = fall.rows_below + 1, now
        new = last is None or now != last.position
        self._rows, self._rise, self._last = self._rows + new, self._rise + new, record
        self._sensors.add(record.chosen)

    def restart(self, kind: str | None) -> Fall | None:
        """Return the first restart among the records so far."""
        self._close(kind)
        return self._found if self._falls == 2 or self._rows >= MEAN_RISE * self._falls else None

    def _close(self, kind: str | None) -> None:
        if self._open and not self._found and self._open.is_restart(kind):
            self._found = self._open
        self._open = None
