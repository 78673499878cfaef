"""Count the days of stamps that give only the time of day."""

from __future__ import annotations

from fractions import Fraction

from setvalued.files.numbers import CellError

DAY = 86_400
#: A rise of more than this, among rows that are out of order, goes back across midnight.
NEARLY_A_DAY = 23 * 3600


class Days:
    """A fall of more than half a day is the next day. `passed` tells whether any midnight was."""

    def __init__(self) -> None:
        self.passed = False
        self._day, self._change = 0, 0.0
        self._last: float | None = None

    def unrolled(self, seconds: int | Fraction) -> int | Fraction:
        """Return the seconds since the midnight before the first stamp."""
        now = float(seconds)
        if self._last is not None and now != self._last and max(now, self._last) <= DAY:
            change = now - self._last
            if change < -DAY / 2:
                if self._change > NEARLY_A_DAY:
                    raise _unclear()
                self._day, self.passed, change = self._day + 1, True, change + DAY
            elif change > NEARLY_A_DAY and (self.passed or self._change < 0):
                self._day, self.passed, change = self._day - 1, True, change - DAY
            elif change < 0 and self._change > NEARLY_A_DAY:
                raise _unclear()
            self._change = change
        self._last = now
        return seconds + self._day * DAY if self._day else seconds


def _unclear() -> CellError:
    return CellError("is out of order near midnight, so its day is unknown. Add the date to the stamps.")
