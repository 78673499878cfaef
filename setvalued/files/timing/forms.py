"""The written forms of dates, times of day and durations: those that explain themselves, and formats."""

from __future__ import annotations

import datetime
import re
from fractions import Fraction

from setvalued.files.numbers import CellError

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
    return next(filter(None, (pattern.fullmatch(text) for pattern in DATES)), None)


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
