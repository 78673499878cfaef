"""Read a log's time stamps: numbers, times of day and dates, each to its last digit."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np

from setvalued.files.layout import Dialect
from setvalued.files.numbers import (
    Cell,
    CellError,
    NumberReader,
    SerialDate,
    digits_blur,
    is_missing,
    readings,
)
from setvalued.models.pace import DAY, HOUR, offsets_at
from setvalued.models.stamps import DATE, EPOCH, SECONDS_PER, ZONED_DATE, ExactStamp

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

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = r"(?P<H>\d{1,6}):(?P<M>[0-5]\d)(?::(?P<S>[0-5]\d)(?:[.,](?P<f>\d{1,18}))?)?\s?(?P<half>[ap]m)?"
_ZONE = r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
TIME_OF_DAY = re.compile(_TIME, re.IGNORECASE)
#: As pandas and Python print one: "0 days 00:00:10", or "1 day, 2:00:00".
DURATION = re.compile(rf"(?P<days>\d{{1,6}}) days?,? {_TIME}", re.IGNORECASE)
DATES = [
    re.compile(rf"{date}(?:(?:T|,? +|_){_TIME}{_ZONE})?", re.IGNORECASE)
    for date in (
        r"(?P<y>\d{4})[-/.] ?(?P<m>\d\d?)[-/.] ?(?P<d>\d\d?)\.?",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4})\.?",
        r"(?P<a>\d\d?)[-/](?P<b>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<d>\d\d?)[- ](?P<m>[a-z]{3,9})\.?[- ](?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]


def looks_like_time(text: str) -> bool:
    """Tell whether the text has the form of a date, a time of day or a duration."""
    return any(pattern.fullmatch(text.strip()) for pattern in (TIME_OF_DAY, DURATION, *DATES))


def date_match(text: str) -> re.Match[str] | None:
    """Return the parts of a date."""
    for pattern in DATES:
        if match := pattern.fullmatch(text):
            return match
    return None


def format_of(match: re.Match[str], day_first: bool) -> str:
    """Return the `strptime` format of a date."""
    month = "%m" if match.groupdict().get("m", "1").isdigit() else "%b"
    fields = {
        "y": "%Y",
        "m": month,
        "d": "%d",
        "H": "%I" if match["half"] else "%H",
        "half": "%p",
        "zone": "%z",
    }
    fields |= {"a": "%d", "b": "%m"} if day_first else {"a": "%m", "b": "%d"}
    text = match[0]
    for name in sorted(filter(match.group, match.groupdict()), key=match.start, reverse=True):
        text = text[: match.start(name)] + fields.get(name, f"%{name}") + text[match.end(name) :]
    return text


def seconds_of_day(match: re.Match[str]) -> int | Fraction:
    """Return the seconds since midnight in a match of any of these forms."""
    hours = int(match["H"] or 0)
    if match["half"] and hours <= 12:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    whole = hours * 3600 + int(match["M"] or 0) * 60 + int(match["S"] or 0)
    return whole + Fraction(int(match["f"]), 10 ** len(match["f"])) if match["f"] else whole


_DIRECTIVE = re.compile(r"%(:?.)", re.DOTALL)
_UNIVERSAL = ("UTC", "GMT", "UT", "Z")


class TimeFormat:
    """Reads the stamps of one file."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self._fields = {field.lstrip(":") for field in _DIRECTIVE.findall(pattern)}
        self._before_march: set[bool] = set()
        self.is_time_of_day = not self._has("djcxUWV") and (
            self._has("HX") or (self._has("I") and self._has("p"))
        )
        digits = re.search(r"(?:^| )((?:%[YymdHMS]){2,})(?:\.%f)?$", pattern)
        self._digits = len(digits[1].replace("%Y", "YYYY")) if digits else 0
        self._is_whole = {"Y", "m", "d"} <= self._fields <= {*"YmdHMSf"} and not digits

    def read(self, text: str) -> datetime.datetime:
        """Return the moment that a text names."""
        if self._is_whole and (moment := _parse(text, self._pattern)):
            return moment
        if self._digits:  # Stored as a number, 01:30 is 130, which `strptime` would take for 13:00.
            text = re.sub(r"(?<!\S)\d+(?=(?:\.\d*)?$)", lambda found: found[0].zfill(self._digits), text)
        if self._pattern.endswith("%S.%f") and text[-3:].isdigit():
            text += ".0" * ("." not in text)
        moment = self._with_zone_name(text) if self._has("Z") else _parse(text, self._pattern)
        if moment is None:
            raise CellError(f"does not follow time_format = {self._pattern!r}. Correct one of them.")
        if self._has("p") and not self._has("I") and f"{moment:%p}".casefold() not in text.casefold():
            raise CellError("has AM or PM, which %H ignores. Write %I for the hour in time_format.")
        if self._has("aAwu") != self._has("UWV") and not self._has("djcx"):
            raise CellError(
                "has a weekday or a week, which names no day by itself. Give a date, or both in time_format."
            )
        if self._has("mbB") and not self._has("YyGcx"):
            self._before_march.add(moment.month < 3)
            if len(self._before_march) > 1:
                raise CellError(
                    "has no year, so the length of February is unknown. Add the year to the stamps."
                )
        return moment

    def _has(self, fields: str) -> bool:
        return not self._fields.isdisjoint(fields)

    def _with_zone_name(self, text: str) -> datetime.datetime | None:
        """`strptime` knows the names of this computer's zone alone, and ignores even those."""
        words = re.findall(r"[A-Za-z]+|[+-]\d+", text)
        for name in dict.fromkeys([*_UNIVERSAL, *words[:20]]):
            pattern = "%%".join(piece.replace("%Z", name) for piece in self._pattern.split("%%"))
            if moment := _parse(text, pattern):
                if moment.tzinfo is None and name not in _UNIVERSAL:
                    raise CellError(
                        f"names the zone {name!r}, and a name does not fix an offset. Write the stamps in "
                        "UTC, or with an offset such as +02:00 and %z in time_format."
                    )
                return moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
        return None


def _parse(text: str, pattern: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None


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
                self._day += 1 if change < 0 else -1
                self.passed, change = True, DAY - abs(change)
            elif change < -DAY / 2:
                raise CellError(
                    "could be a stray, or of the next day. Correct it, or add the date to the stamps."
                )
            self._longest = max(self._longest, abs(change))
        self._last = now
        return seconds + self._day * DAY if self._day else seconds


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

    @property
    def tick(self) -> float:
        """The seconds that one unit of an instant stands for."""
        return float(SECONDS_PER.get(self._unit, 1)) if self.kind in (None, "number") else 1.0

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
