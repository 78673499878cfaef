"""Put local times on one line: count the midnights between times of day, and undo a zone's offsets."""

from __future__ import annotations

import datetime
from fractions import Fraction
from zoneinfo import ZoneInfo, available_timezones

from setvalued.files.errors import FileError, quote
from setvalued.files.names import nearest
from setvalued.files.numbers import CellError
from setvalued.models.pace import DAY, HOUR, offsets_at
from setvalued.models.stamps import EPOCH


class Days:
    """Midnight has `passed` between two times of day if that makes their gap an ordinary one."""

    def __init__(self) -> None:
        self.passed = False
        self._day, self._longest = 0, 0.0
        self._last: float | None = None

    def unrolled(self, seconds: int | Fraction) -> int | Fraction:
        """Return the seconds since the midnight before the first stamp."""
        now = float(seconds)
        if self._last is not None and max(now, self._last) <= DAY:
            change = now - self._last
            ordinary = max(60, 4 * self._longest) if self._longest else HOUR
            if abs(change) > DAY / 2 and DAY - abs(change) <= ordinary:
                self._day, self.passed, change = (
                    self._day + (1 if change < 0 else -1),
                    True,
                    DAY - abs(change),
                )
            elif change < -DAY / 2:
                raise CellError(
                    "could be a stray, or of the next day. Correct it, or add the date to the stamps."
                )
            self._longest = max(self._longest, abs(change))
        self._last = now
        return seconds + self._day * DAY if self._day else seconds


def zone_name(name: str | None, place: str) -> str | None:
    """Return the name of a zone that the user gave, if there is such a zone."""
    if name is not None and name not in (zones := available_timezones()):
        raise FileError(f'{place} is {quote(name)}.{nearest(name, zones)} Give one such as "Europe/Berlin".')
    return name


class Zone:
    """Turns local times into UTC. Of an hour that comes twice, it takes the one that keeps the rows' pace."""

    def __init__(self, name: str) -> None:
        self._zone, self._gap, self._repeats = ZoneInfo(name), 0.0, False
        self.changes = self._zone.utcoffset(None) is None
        self._last: tuple[float, int, bool] | None = None  # in UTC; its offset; whether it came twice

    def offset(self, local: float) -> int:
        """Return the offset of the next stamp, which is in seconds since 1970."""
        early, late = offsets_at(EPOCH + datetime.timedelta(seconds=min(local // 1, 2**37)), self._zone)
        if early < late:
            raise CellError(f"is a time that the clocks skip in {self._zone}. Correct time_zone in [log].")
        offset = early
        if self._last:
            last, before, was_twice = self._last
            expected = last + self._gap * (not self._repeats)
            offset = min(early, late, key=lambda offset: abs(local - offset - expected))
            if offset != before and was_twice != (early > late):
                raise CellError(
                    "borders on an hour that came twice, and could be in either. Give the stamps offsets."
                )
            self._gap = local - offset - last
            self._repeats |= not self._gap
        self._last = local - offset, offset, early > late
        return offset
