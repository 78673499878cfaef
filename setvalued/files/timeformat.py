"""Read stamps by a `strptime` format, without losing the parts that `strptime` matches and then drops."""

from __future__ import annotations

import datetime
import re

from setvalued.files.numbers import CellError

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
        digits = re.search(r"(?:^| )(%H%M(?:%S)?)(?:\.%f)?$", pattern)
        self._digits = len(digits[1]) if digits else 0

    def read(self, text: str) -> datetime.datetime:
        """Return the moment that a text names."""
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
