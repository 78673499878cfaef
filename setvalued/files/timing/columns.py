"""Guess which columns of a log hold its time."""

from __future__ import annotations

import re
from collections.abc import Sequence

from setvalued.files.names import fold
from setvalued.files.numbers import Cell, CellError, is_missing
from setvalued.files.tables.header import is_value
from setvalued.files.timeformat import TimeFormat
from setvalued.files.timing.compact import CarryWatch, compact_format
from setvalued.files.timing.forms import looks_like_time

_TIME_NAME = re.compile(
    r"time|date|stamp|epoch|clock|zeit|^t$|^t[(\[]?[mun]?s[)\]]?$|^sec|^millis|^micros|^utc|hhmm"
)
_PARTS = (
    "y+|yr|year",
    "mm?|mo|mon|month",
    "dd?|dy|day",
    "hh?|hr|hour",
    "mm?|mn|mi|min|minute",
    "ss?|sec|second",
)


def is_time_name(name: str) -> bool:
    """Tell whether a column's name suggests a time. A capital T is more often a temperature."""
    return name != "T" and bool(_TIME_NAME.search(fold(name)))


def time_columns(
    names: list[str], sample: Sequence[Sequence[Cell]], pattern: str | None
) -> tuple[list[int], str | None]:
    """Return the columns and their format. Prefer those that change, and a date to a number."""
    columns = [[str(row[j]).strip().removesuffix(" 00:00:00") for row in sample] for j in range(len(names))]
    options: list[tuple[list[int], str | None]] = []
    for j, cells in enumerate(columns):
        text, both = cells[0], " ".join(column[0] for column in columns[j : j + 2])
        if pattern:
            options += [(i, pattern) for i, t in (([j], text), ([j, j + 1], both)) if _follows(t, pattern)][
                :1
            ]
        elif looks_like_time(text):
            options.append(
                ([j, j + 1] if ":" not in text and ":" in both and looks_like_time(both) else [j], None)
            )
        elif (
            len(names) > 1
            and all(map(compact_format, cells))
            and (len(text) > 8 or j == 0 or _named(names[j]))
        ):
            clock = len(text) == 8 and j + 1 < len(names) and _named(names[j + 1]) and _clock(columns[j + 1])
            options.append(([j, j + 1], f"%Y%m%d {clock}") if clock else ([j], compact_format(text)))
        elif re.fullmatch(r"\d{4}", text) and len(parts := _parts(names, j)) >= 3:
            options.append((parts, None))
    for j, name in enumerate(names):
        text = columns[j][0]
        if (
            len(names) > 1
            and is_time_name(name)
            and (is_value(text) or is_missing(text) or text[:1].isdigit())
        ):
            options.append(([j], pattern or (_clock(columns[j]) if _carries(name, columns[j]) else None)))
    changing = [option for option in options if any(len(set(columns[j])) > 1 for j in option[0])]
    return (changing or options or [([], pattern)])[0]


def _named(name: str) -> bool:
    return is_time_name(name) or bool(re.search(r"ymd|yymm|day|hour|hrmn|^hm", fold(name)))


def _parts(names: list[str], first: int) -> list[int]:
    fits = [bool(re.fullmatch(part, fold(name))) for part, name in zip(_PARTS, names[first:], strict=False)]
    return list(range(first, first + [*fits, False].index(False)))


def _follows(text: str, pattern: str) -> bool:
    try:
        TimeFormat(pattern).read(text)
    except CellError:
        return False
    return not text.isdigit() or len(text) > 3


def _clock(cells: list[str]) -> str | None:
    """Return the format of a column of times of day."""
    if all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", cell) for cell in cells):
        return "%H:%M" + ":%S" * (cells[0].count(":") - 1)
    if not all(re.fullmatch(r"\d{1,6}(\.\d+)?", cell) for cell in cells):
        return None
    if any("." in cell for cell in cells):
        return "%H%M%S.%f"
    if max(map(len, cells)) < 3:
        return "%H" if len(set(cells)) > 1 and max(map(int, cells)) < 24 else None
    return "%H%M%S" if max(map(len, cells)) > 4 else "%H%M"


def _carries(name: str, cells: list[str]) -> bool:
    watch = CarryWatch()
    try:
        for cell in cells:
            if watch.active:
                watch.add(cell)
    except ValueError as error:
        return isinstance(error, CellError)
    return "hhmm" in fold(name)
