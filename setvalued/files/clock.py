"""Read a log's time stamps: numbers, times of day and dates, each to its last digit."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np

from setvalued.files.layout import Dialect
from setvalued.files.numbers import Cell, CellError, NumberReader, is_missing, readings
from setvalued.files.precision import SerialDate, digits_blur
from setvalued.files.timing.forms import (
    DURATION,
    MONTHS,
    TIME_OF_DAY,
    TimeFormat,
    date_match,
    format_of,
    seconds_of_day,
)
from setvalued.files.timing.local import Days, Zone
from setvalued.models.pace import DAY
from setvalued.models.stamps import DATE, EPOCH, ZONED_DATE, ExactStamp

Exact = int | Fraction
Stamp = int | float | Fraction | np.datetime64 | str

#: The units that a model does not take itself. Their stamps are handed over in seconds.
LONG_UNITS = {"min": 60, "h": 3600, "d": 86400}
#: Past this, a float would show a stamp more than 1e-10 of its unit off, so it is handed over as a fraction.
FLOAT_STAMP_LIMIT = 2**20
#: The first day of 1970 in the day counts of spreadsheets and of MATLAB.
DAY_COUNTS = (25_569, 719_529)
#: Times of day are judged as if on this day since 1970, when clocks went forward at 0, 1, 2 and 3 o'clock.
SPRING_DAY = 20_177

_UNIT_WORDS = {
    "ns": "ns nsec nsecs nanos nanosec nanoseconds",
    "us": "us µs μs usec usecs micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs seconds",
    "min": "min mins minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}


#: A stamp as an exact number, to order and subtract; as an estimator takes it; and as the nearest float.
Instant = tuple[Exact, Stamp, float]


def unit_in_name(name: str) -> str | None:
    """Return the time unit that a column's name ends with, as in "Time (ms)" or "t_us"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((unit for unit, names in _UNIT_WORDS.items() if words and words[-1] in names.split()), None)


def since_1970(days: float) -> float | None:
    """Return the seconds since 1970 of a count of days, if it could be a date from 2000 to 2050."""
    return next(((days - zero) * DAY for zero in DAY_COUNTS if 10_957 <= days - zero <= 29_220), None)


class Clock:
    """Reads the stamps of one file, which must all be of one `kind`. `blur` is the largest so far.

    `stamps` gives all the file's stamps, for when the first does not show whether the `day_first`.
    """

    def __init__(
        self, dialect: Dialect, numbers: NumberReader, stamps: Callable[[], Iterable[str]] = tuple
    ) -> None:
        self.kind: str | None = None
        self.day_first: bool | None = None
        self.days, self.blur = Days(), 0.0
        self._unit, self._numbers, self._stamps = dialect.time_unit or "s", numbers, stamps
        self._format = TimeFormat(dialect.time_format) if dialect.time_format else None
        self._zone = Zone(dialect.time_zone) if dialect.time_zone else None
        self._scale = LONG_UNITS.get(self._unit, 1)

    def read(self, cell: Cell) -> Instant:
        """Return the instant in a cell."""
        if self.kind == "number" and type(cell) is str and len(cell) < 40 and not self._zone:
            whole, _, fraction = cell.partition(".")
            digits = whole + fraction
            if digits.isdigit() and digits.isascii() and self._numbers.plain(cell) == cell:  # as most are
                ticks = int(digits) * self._scale
                return numeric(Fraction(ticks, 10 ** len(fraction)) if fraction else ticks)
        if is_missing(cell):
            raise CellError("is not a time. Give every row a stamp, or delete the row.")
        text = cell.strip() if isinstance(cell, str) else repr(cell)
        if self._format and type(cell) is not SerialDate:
            kind, instant = self._formatted(self._format, text)
        elif not isinstance(cell, str):
            kind, instant = "number", self._number(text)
            self.blur = max(self.blur, digits_blur(cell) * self._scale)
        elif match := date_match(text):
            kind, instant = self._date(match)
        elif match := TIME_OF_DAY.fullmatch(text) or DURATION.fullmatch(text):
            kind, instant = self._time_of_day(match)
        else:
            kind, instant = "number", self._number(self._numbers.plain(text) if readings(text) else None)
        self.kind = self.kind or kind
        if kind == "time of day" and self._zone and self._zone.changes:
            raise CellError('has no date, which time_zone needs. Add it, or vouch with time_zone = "UTC".')
        if kind != self.kind:
            raise CellError(f"is a {kind}, but the first stamp is a {self.kind}. Use one kind throughout.")
        if type(cell) is SerialDate:
            self.blur = max(self.blur, cell.blur)
        return instant

    def local(self, position: float) -> float | None:
        """Return a stamp as seconds since 1970, if it is of a clock on the wall and has no zone."""
        if self.kind == DATE:
            return position
        if self.kind == "time of day" and not self._zone:
            return SPRING_DAY * DAY + position % DAY
        return since_1970(position / DAY) if self._unit == "d" and not self._zone else None

    def _number(self, plain: str | None) -> Instant:
        if plain is None or len(plain) > 60 or not math.isfinite(float(plain)):
            raise CellError("is not a time. Give a number or an ISO date, or set time_format in [log].")
        if not float(plain) and re.match(r"[^eE]*[1-9]", plain):
            raise CellError("is too small to be a time. Write 0.")
        exact = self._scale * (Fraction(plain) if float(plain) else 0)
        if not -1e300 < exact < 1e300:
            raise CellError("is too large to be a time. Correct it, or delete the row.")
        if self._zone and self._unit == "d" and (local := since_1970(float(plain))):
            exact -= self._zone.offset(round(local, 2))
        return numeric(exact)

    def _time_of_day(self, match: re.Match[str]) -> tuple[str, Instant]:
        if match["S"] is None and not match["half"]:
            raise CellError('could end in minutes or seconds. Set time_format = "%H:%M" or "%M:%S" in [log].')
        if self._unit not in ("s", *LONG_UNITS):
            raise CellError("has its own unit. Remove time_unit from the model file.")
        if match.re is DURATION:
            return "duration", numeric(int(match["days"]) * DAY + seconds_of_day(match))
        return "time of day", numeric(self.days.unrolled(seconds_of_day(match)))

    def _formatted(self, form: TimeFormat, text: str) -> tuple[str, Instant]:
        moment = form.read(text)
        offset = moment.utcoffset()
        micros = (moment.replace(tzinfo=None) - EPOCH) // datetime.timedelta(microseconds=1)
        seconds = Fraction(micros, 10**6) if micros % 10**6 else micros // 10**6
        shift = None if offset is None else int(offset.total_seconds())
        if form.is_time_of_day:
            midnight, since = divmod(seconds, DAY)
            kind = "time of day" + " with a zone" * (shift is not None)
            return kind, dated(midnight * DAY + self.days.unrolled(since) - (shift or 0))
        return self._in_zone(seconds, shift)

    def _date(self, match: re.Match[str]) -> tuple[str, Instant]:
        day, month = self._day_and_month(match) if "a" in match.re.groupindex else match.group("d", "m")
        try:
            number = int(month) if month.isdigit() else MONTHS.index(month[:3].lower()) + 1
            days = (datetime.datetime(int(match["y"]), number, int(day)) - EPOCH).days
            if int(match["H"] or 0) > 24:
                raise ValueError
        except ValueError:
            raise CellError("is not a date. Correct it, or set time_format in [log].") from None
        shift = None
        if zone := match["zone"]:
            digits = zone[1:].replace(":", "") if zone[0] in "+-" else "00"
            shift = (int(digits[:2]) * 60 + int(digits[2:] or 0)) * (-60 if zone[0] == "-" else 60)
        return self._in_zone(days * DAY + seconds_of_day(match), shift)

    def _in_zone(self, local: Exact, offset: int | None) -> tuple[str, Instant]:
        if offset is None and self._zone:
            offset = self._zone.offset(float(local))
        return (DATE, dated(local)) if offset is None else (ZONED_DATE, dated(local - offset))

    def _day_and_month(self, match: re.Match[str]) -> tuple[str, str]:
        a, b = match.group("a", "b")
        if self.day_first is None:
            stamps, self._stamps = self._stamps, tuple
            others = [match] if max(int(a), int(b)) > 12 else filter(None, map(match.re.fullmatch, stamps()))
            telling = next((other for other in others if max(int(other["a"]), int(other["b"])) > 12), None)
            if telling is None:
                raise CellError(
                    f'could have the day or the month first. Set time_format = "{format_of(match, True)}" '
                    f'or "{format_of(match, False)}" in [log].'
                )
            self.day_first = int(telling["a"]) > 12
        return (a, b) if self.day_first else (b, a)


def numeric(exact: Exact) -> Instant:
    """Return a number as a whole one if it is, and else as a float that keeps its digits."""
    count, per = exact.as_integer_ratio()
    if per == 1:
        return count, count, float(count)
    return exact, ExactStamp(exact) if abs(count) < FLOAT_STAMP_LIMIT * per else exact, count / per  # type: ignore[arg-type]


def dated(seconds: Exact) -> Instant:
    """Return a NumPy date if one holds every digit, and otherwise ISO text."""
    for unit, per_second in ("ns", 10**9), ("us", 10**6):
        ticks, rest = divmod(seconds.numerator * per_second, seconds.denominator)
        if not rest and -(2**63) < ticks < 2**63:
            return seconds, np.datetime64(ticks, unit), ticks / per_second  # type: ignore[call-overload]
    whole, part = divmod(seconds, 1)
    return seconds, f"{np.datetime64(int(whole), 's')}.{int(part * 10**18):018}", float(seconds)
