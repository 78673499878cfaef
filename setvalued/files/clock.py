"""Read a log's time stamps: numbers, times of day and dates, each to its last digit."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from setvalued.files.layout import Dialect
from setvalued.files.numbers import Cell, CellError, NumberReader, is_missing, readings
from setvalued.files.precision import (
    NOTED_BLUR,
    REFUSED_BLUR,
    BlurWatch,
    SerialDate,
    ShownWhole,
    Single,
    blur_of,
)
from setvalued.files.timeformat import TimeFormat
from setvalued.files.timing.compact import CarryWatch, compact_format
from setvalued.files.timing.forms import DATES, DURATION, MONTHS, TIME_OF_DAY, seconds_of_day
from setvalued.files.timing.midnight import Days
from setvalued.models.stamps import ExactStamp

Exact = int | Fraction
Stamp = int | float | Fraction | np.datetime64 | str

#: The units that a continuous model does not take itself. Their stamps are handed over in seconds.
LONG_UNITS = {"min": 60, "h": 3600, "d": 86400}
#: Past this, a float would show a stamp more than 1e-10 of its unit off, so it is handed over as a fraction.
FLOAT_STAMP_LIMIT = 2**20
#: As seconds since 1970 this is the year 5138, so a larger stamp must be in a finer unit.
LARGEST_SECONDS = 10**11
#: The years 2000 to 2050 in the day counts of spreadsheets and of MATLAB.
DAY_COUNTS = ((36_526, 54_789), (730_486, 748_749))

_UNIT_WORDS = {
    "ns": "ns nsec nanos nanoseconds",
    "us": "us µs μs usec micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs seconds",
    "min": "min mins minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
_EPOCH = datetime.datetime(1970, 1, 1)


class Instant(NamedTuple):
    """A stamp as an `exact` number, to order and subtract, and as the `stamp` that an estimator takes."""

    exact: Exact
    stamp: Stamp


def unit_in_name(name: str) -> str | None:
    """Return the time unit that a column's name ends with, as in "Time (ms)" or "t_us"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((unit for unit, names in _UNIT_WORDS.items() if words and words[-1] in names.split()), None)


class Clock:
    """Reads the stamps of one file, which must all be of one `kind`.

    It is `strict` where the bounds depend on the gaps. Numbers that do not look like seconds are then refused
    unless their unit is stated, and stamps that the file holds too coarsely are refused or noted.
    `stamps` gives all the file's stamps, for when the first does not show the order of day and month.
    """

    def __init__(
        self,
        name: str,
        dialect: Dialect,
        numbers: NumberReader,
        strict: bool = False,
        stamps: Callable[[], Iterable[str]] = tuple,
    ) -> None:
        self.kind: str | None = None
        self._name, self._dialect, self._numbers = name, dialect, numbers
        self._check_unit = strict and dialect.time_unit is None
        self._watch = BlurWatch() if strict else None
        self._format = TimeFormat(dialect.time_format) if dialect.time_format else None
        self._day_first: bool | None = None
        self._stamps, self.days = stamps, Days()
        self._scale = LONG_UNITS.get(dialect.time_unit or "s", 1)
        self._carries = CarryWatch()
        self._carries.active = strict
        self._counting = False
        self._day_count: Exact | None = None  # a whole first stamp that the next may show to be a date
        self._format_day: int | None = None

    def read(self, cell: Cell) -> Instant:
        """Return the instant in a cell."""
        if self._counting and type(cell) is str and len(cell) < 40:
            whole, _, fraction = cell.partition(".")
            if (
                (digits := whole + fraction).isdigit()
                and digits.isascii()
                and self._numbers.plain(cell) == cell
            ):
                ticks = int(digits) * self._scale
                return _numeric(Fraction(ticks, 10 ** len(fraction))) if fraction else Instant(ticks, ticks)
        if isinstance(cell, ShownWhole) and self._check_unit:
            raise CellError(
                "has a hidden fraction, as when pandas writes a duration in days. "
                'Set time_unit = "d" or "s" in [dynamics].'
            )
        if is_missing(cell):
            raise CellError("is not a time. Give every row a stamp, or delete the row.")
        text = cell.strip() if isinstance(cell, str) else repr(cell)
        if self._format:
            kind, instant = _formatted(self._format.read(text))
            if self._format.is_time_of_day:
                days, seconds = divmod(instant.exact, 86400)
                days = days if self._format_day is None else self._format_day
                self._format_day = days
                kind, instant = "time of day", _dated(days * 86400 + self.days.unrolled(seconds))
        elif not isinstance(cell, str) or readings(text):
            kind, instant = (
                "number",
                self._number(self._numbers.plain(text) if isinstance(cell, str) else text),
            )
        elif match := TIME_OF_DAY.fullmatch(text):
            kind, instant = "time of day", self._time_of_day(match)
        elif match := DURATION.fullmatch(text):
            self._require_no_unit("duration")
            kind, instant = "duration", _numeric(int(match["days"]) * 86400 + seconds_of_day(match))
        else:
            kind, instant = self._date(text)
        self.kind = self.kind or kind
        if kind != self.kind:
            raise CellError(f"is a {kind}, but the first stamp is a {self.kind}. Use one kind throughout.")
        if self._watch and (self._watch.blur or type(cell) is not str):
            self._require_sharp(self._watch, cell, instant)
        watched = self._carries.active or self._day_count or (self._watch and self._watch.blur)
        self._counting = kind == "number" and not watched
        return instant

    def blur_note(self) -> str | None:
        """Return a remark on the stamps so far, if the file has rounded them noticeably."""
        if self._watch is None or not self._watch.exceeds(NOTED_BLUR):
            return None
        unit = self._dialect.time_unit if self.kind == "number" else None
        return (
            f"holds its stamps only to about {self._watch.blur:.1g} "
            f"{'s' if unit is None or unit in LONG_UNITS else unit}. The bounds take them as exact."
        )

    def _require_sharp(self, watch: BlurWatch, cell: Cell, instant: Instant) -> None:
        if isinstance(cell, str):
            blur = cell.blur if isinstance(cell, SerialDate) else 0.0
        else:
            blur = blur_of(cell) * LONG_UNITS.get(self._dialect.time_unit or "s", 1)
        watch.add(float(instant.exact), blur)
        if isinstance(cell, Single) and watch.exceeds(REFUSED_BLUR):
            raise CellError(
                "is in single precision, which is too coarse for the gaps between the rows. "
                "Record the stamps as doubles or as whole numbers."
            )

    def _number(self, plain: str | None) -> Instant:
        if plain is None or len(plain) > 60 or not math.isfinite(float(plain)):
            raise CellError("is not a time. Give every row a finite stamp, or delete the row.")
        if not float(plain) and re.match(r"[^eE]*[1-9]", plain):
            raise CellError("is too small to be a time. Write 0.")
        exact: Exact = int(plain) if plain.isdigit() else Fraction(plain) if float(plain) else 0
        if self._check_unit and self.kind is None:
            self._require_seconds(exact, plain)
        elif self._day_count not in (None, exact):
            self._day_count = None
            if exact % 1:
                self._require_seconds(exact, plain)
        if self._carries.active:
            self._carries.active = self._check_unit or len(plain) > 11  # A stated unit settles short numbers.
            if self._carries.active:
                self._carries.add(plain)
        exact *= self._scale
        if not -1e300 < exact < 1e300:
            raise CellError("is too large to be a time. Correct it, or delete the row.")
        return _numeric(exact)

    def _require_seconds(self, first: Exact, text: str) -> None:
        if pattern := compact_format(text):
            raise CellError(
                f'looks like a date. Set time_format = "{pattern}" in [log]'
                + (", or time_unit in [dynamics] if it is a count." if len(text) < 14 else ".")
            )
        unit = unit_in_name(self._name)
        if unit not in (None, "s"):
            raise CellError(f'seems to be in {unit}. Set time_unit = "{unit}" or "s" in [dynamics].')
        if not -LARGEST_SECONDS < first < LARGEST_SECONDS:
            raise CellError(
                'is too large for seconds. Set time_unit = "ms", "us" or "ns" in [dynamics], '
                "or time_format in [log] if it is a date."
            )
        if unit is None and any(low <= first <= high for low, high in DAY_COUNTS):
            if first % 1 or "date" in self._name.lower():
                raise CellError(
                    "could be seconds or a date as a serial number of days. "
                    'Set time_unit = "s" or "d" in [dynamics].'
                )
            self._day_count = first

    def _time_of_day(self, match: re.Match[str]) -> Instant:
        if match["S"] is None and not match["half"]:
            raise CellError(
                "could be hours and minutes, or minutes and seconds. "
                'Set time_format = "%H:%M" or "%M:%S" in [log].'
            )
        self._require_no_unit("time of day")
        return _numeric(self.days.unrolled(seconds_of_day(match)))

    def _require_no_unit(self, kind: str) -> None:
        if self._dialect.time_unit not in (None, "s", *LONG_UNITS):
            raise CellError(f"is a {kind}, which has its own unit. Remove time_unit from [dynamics].")

    def _date(self, text: str) -> tuple[str, Instant]:
        match = next(filter(None, (pattern.fullmatch(text) for pattern in DATES)), None)
        if match is None:
            raise CellError(
                "is not a time. Give a number or a date such as 2025-04-07 11:40:16, "
                "or set time_format in [log]."
            )
        day, month = self._day_and_month(match) if "a" in match.re.groupindex else match.group("d", "m")
        try:
            number = int(month) if month.isdigit() else MONTHS.index(month[:3].lower()) + 1
            days = (datetime.datetime(int(match["y"]), number, int(day)) - _EPOCH).days
            if int(match["H"] or 0) > 24:
                raise ValueError
        except ValueError:
            raise CellError("is not a date. Correct it, or set time_format in [log].") from None
        zone = match["zone"] or ""
        digits = zone[1:].replace(":", "") if zone[:1] in ("+", "-") else "00"
        shift = (int(digits[:2]) * 60 + int(digits[2:] or 0)) * (-60 if zone[:1] == "-" else 60)
        return "date with a time zone" if zone else "date", _dated(
            days * 86400 + seconds_of_day(match) - shift
        )

    def _day_and_month(self, match: re.Match[str]) -> tuple[str, str]:
        a, b = match.group("a", "b")
        if self._day_first is None and max(int(a), int(b)) <= 12:
            stamps, self._stamps = self._stamps, tuple
            for other in filter(None, map(match.re.fullmatch, stamps())):
                if max(int(other["a"]), int(other["b"])) > 12:
                    self._day_first = int(other["a"]) > 12
                    break
        if self._day_first is None:
            if max(int(a), int(b)) <= 12:
                mark = "/" if "/" in match[0] else "-"
                clock = " %I:%M" if match["half"] else " %H:%M" if match["H"] else ""
                clock += ":%S" * bool(match["S"]) + ".%f" * bool(match["f"]) + " %p" * bool(match["half"])
                raise CellError(
                    f'could have the day or the month first. Set time_format = "%d{mark}%m{mark}%Y{clock}" '
                    f'or "%m{mark}%d{mark}%Y{clock}" in [log].'
                )
            self._day_first = int(a) > 12
        return (a, b) if self._day_first else (b, a)


def _formatted(moment: datetime.datetime) -> tuple[str, Instant]:
    since = moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or datetime.timedelta())
    kind = "date" if moment.tzinfo is None else "date with a time zone"
    return kind, _dated(Fraction(since // datetime.timedelta(microseconds=1), 10**6))


def _numeric(exact: Exact) -> Instant:
    if isinstance(exact, int) or exact.denominator == 1:
        return Instant(int(exact), int(exact))
    small = abs(exact.numerator) < FLOAT_STAMP_LIMIT * exact.denominator
    return Instant(exact, ExactStamp(exact) if small else exact)


def _dated(seconds: Exact) -> Instant:
    """Return a NumPy date if one holds every digit, and otherwise ISO text."""
    for unit, ticks in (("ns", seconds * 10**9), ("us", seconds * 10**6)):
        if ticks.denominator == 1 and -(2**63) < ticks < 2**63:
            return Instant(seconds, np.datetime64(int(ticks), unit))  # type: ignore[call-overload]
    whole, part = divmod(seconds, 1)
    return Instant(seconds, f"{np.datetime64(int(whole), 's')}.{int(part * 10**18):018}")
