"""The written forms of dates, times of day and durations that need no `time_format`."""

from __future__ import annotations

import re
from fractions import Fraction

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_TIME = r"(?P<H>\d{1,6}):(?P<M>[0-5]\d)(?::(?P<S>[0-5]\d)(?:[.,](?P<f>\d{1,18}))?)? ?(?P<half>[ap]m)?"
_ZONE = r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
TIME_OF_DAY = re.compile(_TIME, re.IGNORECASE)
#: As pandas and Python print one: "0 days 00:00:10", or "1 day, 2:00:00".
DURATION = re.compile(rf"(?P<days>\d{{1,6}}) days?,? {_TIME}", re.IGNORECASE)
DATES = [
    re.compile(rf"{date}(?:(?:T|,? +|_){_TIME}{_ZONE})?", re.IGNORECASE)
    for date in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})",
        r"(?P<a>\d\d?)[-/](?P<b>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<d>\d\d?)[- ](?P<m>[a-z]{3,9})\.?[- ](?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]


def looks_like_time(text: str) -> bool:
    """Tell whether the text has the form of a date, a time of day or a duration."""
    return any(pattern.fullmatch(text.strip()) for pattern in (TIME_OF_DAY, DURATION, *DATES))


def seconds_of_day(match: re.Match[str]) -> int | Fraction:
    """Return the seconds since midnight in a match of any of these forms."""
    hours = int(match["H"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    whole = hours * 3600 + int(match["M"] or 0) * 60 + int(match["S"] or 0)
    return whole + Fraction(int(match["f"]), 10 ** len(match["f"])) if match["f"] else whole
