"""Dates and times of day that are written as bare digits, and so look like counts."""

from __future__ import annotations

import re

from setvalued.files.numbers import CellError

_DATE = re.compile(
    r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])((?:[01]\d|2[0-3])(?:[0-5]\d){0,2})?"
)


def compact_format(text: str) -> str | None:
    """Return the `strptime` format of a stamp such as 20250407 or 20250407115930.5, if it is one."""
    whole, _, fraction = text.partition(".")
    match = _DATE.fullmatch(whole)
    if match is None or (fraction and len(whole) != 14):
        return None
    return "%Y%m%d" + "%H%M%S"[: len(match[1] or "")] + ".%f" * bool(fraction)


class CarryWatch:
    """Refuses numbers whose digits carry at 60, as from 115959 to 120000. It is `active` while they may."""

    def __init__(self) -> None:
        self.active = True
        self._last: tuple[float, float] | None = None
        self._gaps = 0.0, 0.0

    def add(self, text: str) -> None:
        """Take in the next stamp."""
        number, digits = float(text), len(text.partition(".")[0])
        hours, minutes, seconds = number // 10**4 % 100, number // 100 % 100, number % 100
        if (
            number < 0
            or hours > 23
            or max(minutes, seconds) >= 60
            or (digits > 6 and digits != len("yymmddHHMMSS") and not compact_format(text))
        ):
            self.active = False
            return
        now = number, number // 10**6 * 86400 + hours * 3600 + minutes * 60 + seconds
        if self._last and now != self._last:
            (plain, carried), (plain_before, carried_before) = (
                (abs(now[0] - self._last[0]), abs(now[1] - self._last[1])),
                self._gaps,
            )
            even = abs(carried - carried_before) <= carried / 4
            if even and digits > 3 and max(plain, plain_before) > 1.5 * min(plain, plain_before):
                plainest = "%y%m%d" * (digits > 6) + "%H%M" + "%S" * (digits > 4) + ".%f" * ("." in text)
                pattern = compact_format(text) or plainest
                raise CellError(
                    f'carries at 60, as a clock does. Set time_format = "{pattern}" in [log]'
                    + ("." if digits > 6 else ', or time_unit = "s" in [dynamics] if these are seconds.')
                )
            self._gaps = plain, carried
        self._last = now
