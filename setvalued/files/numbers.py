"""Read the numbers in a log's cells, and refuse those that could mean two things.

A file that holds numbers in binary gives each only to within some *blur*.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Self

import numpy as np

from setvalued.files.decimals import Written, exact
from setvalued.files.layout import Dialect

#: Text, or a number from a file that stores numbers as such.
Cell = str | float

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "\\n"}
    | {"nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "nat", "null", "none", "nil", "missing"}
    | {"1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)

_PLAIN = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\1\d{3})*+(?:(?!\1)([.,])\d*+)?", re.ASCII)
_MARK_NAMES = {".": "point", ",": "comma"}


class CellError(ValueError):
    """A cell cannot be read. The message goes on from "the cell ...", and ends with the remedy."""


def is_missing(cell: Cell) -> bool:
    """Tell whether the cell is one of the usual spellings of "no value"."""
    return cell.strip().casefold() in MISSING if isinstance(cell, str) else cell != cell


def readings(text: str) -> dict[str, str]:
    """Return the text as a plain number under each decimal mark that makes it one."""
    if not text.isascii():
        if any(character.isdigit() and not character.isdecimal() for character in text):
            return {}  # NFKC would turn 10² into 102
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = text.strip()
    found = {}
    if _PLAIN.fullmatch(text):
        found["."] = text
    if "." not in text and _PLAIN.fullmatch(plain := text.replace(",", ".")):
        found[","] = plain
    if grouped := _GROUPED.fullmatch(text):
        group, mark = grouped.groups()
        for possible in mark or ".,".replace(group, ""):
            found[possible] = text.replace(group, "").replace(possible, ".")
    return found


def _nearest(number: str | float) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf


def _shown_mark(cells: Iterable[Cell]) -> str | None:
    ways = (readings(cell) for cell in cells if isinstance(cell, str))
    return next((next(iter(way)) for way in ways if len(way) == 1), None)


class NumberReader:
    """Reads the numbers of one file, all with the same decimal mark.

    Unless the dialect states the mark, the first cell that reads only one way decides it: in the `sample` of
    first rows, or later. Only the given `columns` count, but where they leave a cell such as 1,234 open, the
    other columns settle it, or failing them the mark that is usual with the file's separator.
    """

    def __init__(self, dialect: Dialect, sample: Sequence[Sequence[Cell]], columns: Sequence[int]) -> None:
        self._stated = dialect.decimal is not None
        self.mark = dialect.decimal or _shown_mark(row[j] for row in sample for j in columns)
        self._elsewhere = _shown_mark(cell for row in sample for cell in row)
        self._usual = "," if dialect.separator == ";" else None
        self._words = MISSING | {word.strip().casefold() for word in dialect.missing if isinstance(word, str)}
        listed = [entry for entry in dialect.missing if not isinstance(entry, str)]
        quoted = [word for word in self._words if _PLAIN.fullmatch(word)]
        # A sentinel is compared as the file would store it. In quotes, it also matches a stored number.
        self._sentinels = set(map(_nearest, listed))
        self._double_sentinels = self._sentinels | set(map(_nearest, quoted))
        with np.errstate(all="ignore"):
            self._single_sentinels = {float(np.float32(number)) for number in self._double_sentinels}

    def value(self, cell: Cell) -> float:
        """Return the double nearest to the cell's number, or NaN if it is missing."""
        if isinstance(cell, str):
            plain, sentinels = self.plain(cell), self._sentinels
            number = math.nan if plain is None else float(plain)
        else:
            number = _nearest(cell)
            sentinels = self._single_sentinels if isinstance(cell, Single) else self._double_sentinels
        if number in sentinels:
            return math.nan
        if math.isinf(number):
            raise CellError("is not finite. Correct it, or list it under missing in [log].")
        return number

    def exact_value(self, cell: Cell) -> Decimal:
        """Return the number, without rounding, of a cell that has one."""
        return exact(self.plain(cell) or "nan" if isinstance(cell, str) else cell)

    def plain(self, text: str) -> str | None:
        """Return the text with a decimal point and no grouping, or None if it is missing."""
        digits = text.removeprefix("-").replace(".", "", self.mark == ".")
        if digits.isdigit() and digits.isascii() and text not in self._words:  # as most cells are
            return text
        if text.strip().casefold() in self._words:
            return None
        if self.mark == "." and _PLAIN.fullmatch(text):
            return text
        ways = readings(text)
        if text.startswith("="):
            raise CellError("is a formula without a saved value. Recalculate the workbook, and save it.")
        if not ways:
            raise CellError("is not a number. Correct it, or list it under missing in [log].")
        if len(ways) == 2 and ways["."] == ways[","]:
            return ways["."]
        if len(ways) == 1:
            (mark,) = ways
        else:  # 1,234 or 1.234
            mark = "." if "." in text else ","
            if self._stated and self.mark:
                return ways[self.mark]
            if (self.mark or self._elsewhere or ("." if mark == "." else self._usual)) != mark:
                raise CellError(
                    f"could be {ways[mark]} or {ways[',' if mark == '.' else '.']}. "
                    'Set decimal = "," or decimal = "." in [log].'
                )
        self.mark = self.mark or mark
        if mark != self.mark:
            raise CellError(
                f"has a decimal {_MARK_NAMES[mark]}, but the log is read with a decimal "
                f"{_MARK_NAMES[self.mark]}. Use one mark throughout, and state it as decimal in [log]."
            )
        return ways[mark]


#: Digits are beyond doubt if their last place is this many times the blur. Few stamps are so by chance.
CLEAR = 8


class Single(float):
    """A number that was stored in single precision. It prints with the digits of that precision."""

    def __repr__(self) -> str:
        return str(np.float32(self))


class ShownWhole(Written):
    """A number whose fraction a spreadsheet hides. That is how pandas writes a duration, in days."""


class SerialDate(str):
    """A spreadsheet's date or time as text, and its `blur` in seconds."""

    blur: float

    def __new__(cls, text: str, blur: float = 0.0) -> Self:
        date = super().__new__(cls, text)
        date.blur = blur
        return date


def digits_blur(number: float) -> float:
    """Return how far the shortest digits of a stored number may be from the number that was meant."""
    if isinstance(number, int):
        return 0.0
    spacing = float(np.spacing(np.float32(abs(number)))) if isinstance(number, Single) else math.ulp(number)
    last_place = min(int(Decimal(repr(number).removesuffix(".0")).as_tuple().exponent), 0)
    return 0.0 if 10.0**last_place >= CLEAR * spacing else spacing
