"""Find the columns that hold a log's time, and what their numbers mean."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import filterfalse, islice, pairwise

from setvalued.files.clock import Clock, looks_like_time, since_1970, unit_in_name
from setvalued.files.errors import listing, quote
from setvalued.files.layout import Dialect
from setvalued.files.names import fold
from setvalued.files.numbers import Cell, CellError, NumberReader, ShownWhole, is_missing, readings
from setvalued.files.tables import Table
from setvalued.models.stamps import SECONDS_PER

#: So many stamps are searched for digits that carry at 60.
SEARCHED_STAMPS = 100_000

#: What the last digit of a clock can stand for, in microseconds.
_TICKS = (*(10**power for power in range(7)), 60 * 10**6, 3600 * 10**6)
_TIME_NAME = re.compile(
    r"time|date|stamp|epoch|clock|zeit|^t$|^t[(\[]?(?:[mun]?s|sec|min)[)\]]?$|^t[(\[][hd][)\]]$|^xvalue$|^utc"
    r"|^t-.*[(\[][mun]?s[)\]]$|hhmm|^(?:nano|n|u)?sec|^millis|^micros"
)
_PARTS = r"(y+|yr|year) (mm?|mon?|month) (dd?|dy|day)( h[hr]?| hour)?( m[mni]?| min\w*)?( ss?| sec\w*)?\b"
_YEAR, _DAY, _HOUR = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])", r"(?:[01]\d|2[0-3])"
#: Dates that are written as bare digits, and so look like counts.
_COMPACT = {
    "%Y%j": rf"{_YEAR}(?!000)(?:[0-2]\d\d|3[0-5]\d|36[0-6])",
    "%Y%m%d": _YEAR + _DAY,
    "%Y%m%d%H": _YEAR + _DAY + _HOUR,
    "%Y%m%d%H%M": rf"{_YEAR}{_DAY}{_HOUR}[0-5]\d",
    "%y%m%d%H%M%S": rf"\d\d{_DAY}{_HOUR}(?:[0-5]\d){{2}}",
    "%Y%m%d%H%M%S": rf"{_YEAR}{_DAY}{_HOUR}(?:[0-5]\d){{2}}",
    "%Y%m%d%H%M%S.%f": rf"{_YEAR}{_DAY}{_HOUR}(?:[0-5]\d){{2}}(?:\.\d+)?",
    "%Y%m%d%H%M%S%f": rf"{_YEAR}{_DAY}{_HOUR}(?:[0-5]\d){{2}}\d{{3}}",
}
#: These are taken for dates only under a name that says so.
_NAMED_COMPACT = {
    "%Y%m": rf"{_YEAR}(?:0[1-9]|1[0-2])",
    "%y%m%d": rf"\d?\d{_DAY}",
    "%d%m%Y": rf"[0-3]?\d(?:0[1-9]|1[0-2]){_YEAR}",
    "%m%d%Y": rf"[01]?\d[0-3]\d{_YEAR}",
    "%d%m%y": r"[0-3]?\d(?:0[1-9]|1[0-2])\d\d",
}


def is_time_name(name: str) -> bool:
    """Tell whether a column's name suggests a time. A capital T is more often a temperature."""
    return name != "T" and bool(_TIME_NAME.search(fold(name)))


def joiner(table: Table, indices: Sequence[int]) -> Callable[[Sequence[Cell]], Cell]:
    """Return what makes one stamp of a date and a time, of a date's parts, or of seconds and their parts."""
    if len(indices) == 1:
        return lambda cells: cells[indices[0]]
    unit = unit_in_name(table.names[indices[-1]]) if len(indices) == 2 else None
    places = {"ms": 3, "us": 6, "ns": 9}.get(unit or "", 0)

    def joined(cells: Sequence[Cell]) -> Cell:
        texts = [str(cells[index]).strip().removesuffix(" 00:00:00") for index in indices]
        parts = [re.sub(r"[.,]0*$", "", text) for text in texts]
        if places and all(map(str.isdecimal, parts)) and len(parts[1]) <= places:
            return f"{int(parts[0]) * 10**places + int(parts[1])}e-{places}"
        if not table.dialect.time_format and re.fullmatch(r"\d{4}( \d\d?){2,5}([.,]\d+)?", " ".join(parts)):
            year, month, day, hour, minute, second = [*parts, "0", "0", "0"][:6]
            second = re.sub(r"^\d(?!\d)", r"0\g<0>", second)
            return f"{year}-{month:0>2}-{day:0>2} {hour:0>2}:{minute:0>2}:{second}"
        return " ".join(texts)

    return joined


def clock_for(table: Table, indices: Sequence[int], numbers: NumberReader, needs_unit: bool) -> Clock:
    """Return the clock of some columns. Numbers that could be other than seconds are settled first."""
    join = joiner(table, indices)

    def stamps() -> Iterator[str]:
        yield from (str(join(cells)).strip() for cells in table.sample)
        if table.reopen:
            with table.reopen() as again:
                rows = (cells for _, cells in again.rows if len(cells) > max(indices))
                yield from (str(join(cells)).strip() for cells in islice(rows, len(table.sample), None))

    cells = [cell for cell in map(join, table.sample) if not is_missing(cell)]
    if cells and readings(str(cells[0])) and not (table.dialect.time_format or table.dialect.time_unit):
        name, seconds = table.names[indices[0]], 'time_unit = "s"'
        doubt = f"{table.name}: the stamp {quote(cells[0])} in column {quote(name)}"
        is_date = re.search("dat(?:e|um)$|month|yymm|mmyy", fold(name)) and _unit(name, cells) == "s"
        form = _compact_format(str(cells[0]), _COMPACT | _NAMED_COMPACT if is_date else _COMPACT)
        form = form or _carried_format(stamps(), table.live or "hhmm" in fold(name))
        if form and not unit_in_name(name):
            table.settle(f"{doubt} could be a count, a date or a time.", "time_format", form, seconds)
        elif needs_unit and (unit := unit_in_name(name) or _unit(name, cells)) != "s":
            table.settle(f"{doubt} does not seem to count seconds.", "time_unit", unit, seconds)
    return Clock(table.dialect, numbers, stamps)


def _unit(name: str, cells: Sequence[Cell]) -> str:
    """Return the unit that numbers suggest: that of an epoch, or the serial days of a spreadsheet."""
    first, *others = (abs(float(way)) for cell in cells for way in islice(readings(str(cell)).values(), 1))
    is_dated = first % 1 or next((x for x in others if x != first), 0) % 1 or "date" in fold(name)
    if (is_dated and since_1970(first)) or ShownWhole in map(type, cells):
        return "d"
    return "ns" if first > 1e17 else "us" if first > 1e14 else "ms" if first > 1e11 else "s"


def _compact_format(text: str, forms: dict[str, str] = _COMPACT) -> str | None:
    return next((key for key, form in forms.items() if re.fullmatch(rf" *{form}(?:\.0)? *", text)), None)


def _carried_format(stamps: Iterable[str], is_likely: bool) -> str | None:
    """Return the format of digits that are more evenly spaced as times of day, such as 115959 and 120000."""
    plain, is_long = [], False
    for text in islice(filterfalse(is_missing, stamps), SEARCHED_STAMPS):
        number = float(text) if re.fullmatch(r"\d{1,6}(?:\.\d+)?", text) else 99
        if number >= 240_000 or number % 100 >= 60 or number % 10**4 >= 6000:
            return None
        plain.append(number)
        is_long |= len(text.partition(".")[0]) > 3
    carried = [number - number // 100 * 40 - number // 10**4 * 2400 for number in plain]
    carries = is_long and _unevenness(plain) > 1.5 * _unevenness(carried)
    if carries or (is_likely and plain[0] >= 10**4):
        return "%H%M%S.%f" if any(number % 1 for number in plain) else "%H%M" + "%S" * (max(plain) > 2359)
    return None


def _unevenness(times: Sequence[float]) -> float:
    gaps = [abs(after - before) for before, after in pairwise(times) if after != before] or [1.0]
    return max(gaps) / min(gaps)


def time_columns(table: Table, numbers: NumberReader) -> list[int]:
    """Propose the time of a log, and say so if there was another clock."""
    options = [(_rank(table, *option, numbers), *option) for option in _options(table)]
    options = [one for one in options if not any(r[0] and {*one[1]} < {*whole} for r, whole, _ in options)]
    rank, indices, form = max(options, key=lambda option: option[0], default=((0, 0), [], None))
    if not any(rank):
        return []
    table.found(time_format=form)
    if others := [table.names[i[0]] for rank, i, _ in options if rank[0] and not {*i} & {*indices}]:
        table.notes.append(f"The time is {quote(table.names[indices[0]])}, and not {listing(others)}.")
    return indices


def _options(table: Table) -> Iterator[tuple[list[int], str | None]]:
    """Yield the columns that could hold the time, by their names or their first cells, with their format."""
    names, form = [*table.names, ""], table.dialect.time_format
    texts = [str(cell).strip().removesuffix(" 00:00:00") for row in table.sample[:1] for cell in [*row, ""]]
    for j, (name, (text, after)) in enumerate(zip(table.names, pairwise(texts), strict=False)):
        compact, pair = _compact_format(text), [j, j + 1]
        if form and len(text) > 3:
            yield from (([j], form), (pair, form))[: 1 + bool(after)]
        elif looks_like_time(text):
            yield pair if ":" in after and looks_like_time(f"{text} {after}") else [j], None
        elif compact == "%Y%m%d" and after and re.search("time|hour|hh|hrmn|^hm|utc", fold(names[j + 1])):
            digits = max(len(str(row[j + 1]).strip().split(".")[0]) for row in table.sample)
            clock = "%H:%M" + ":%S" * (digits > 5) if ":" in after else "%H%M%S"[: digits + digits % 2]
            yield pair, f"{compact} {clock}" + ".%f" * ("." in after)
        elif len(text) == 4 and (parts := re.match(_PARTS, " ".join(map(fold, names[j : j + 6])))):
            yield list(range(j, j + len(parts[0].split()))), None
        elif after and unit_in_name(name) == "s" and unit_in_name(names[j + 1]) in ("ms", "us", "ns"):
            yield pair, None
        if len(table.names) > 1 and (is_time_name(name) or (compact and (len(text) > 8 or j == 0))):
            yield [j], form


def _rank(table: Table, indices: list[int], form: str | None, numbers: NumberReader) -> tuple[float, ...]:
    """Rank a clock: it can be read, its stamps mostly differ, never turn, repeat least, and are finest."""
    trial = Table("", Dialect(time_format=form), True, names=table.names, sample=table.sample)
    cells = list(map(joiner(trial, indices), table.sample))
    try:
        times = [exact for exact, _, _ in map(clock_for(trial, indices, numbers, True).read, cells)]
    except CellError:  # The survey will tell why.
        return 0, any(map(str.isdigit, str(cells[0])))
    micros = 10**6 * SECONDS_PER.get(trial.dialect.time_unit or "s", 1)
    gaps = [round((after - before) * micros) for before, after in pairwise(times)] or [1]
    tick = max(tick for tick in _TICKS if math.gcd(*gaps) % tick == 0)
    return 1, 2 * gaps.count(0) < len(gaps), min(gaps) * max(gaps) >= 0, -gaps.count(0), -tick
