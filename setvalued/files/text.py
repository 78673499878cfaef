"""Decode text files as they come: byte-order marks, UTF-16, legacy code pages, any line ends."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from setvalued import limits
from setvalued.files.errors import FileError, quote, require_all_rows
from setvalued.files.names import Column, fold

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Tried in this order on a log that is not UTF-8. All of them spell digits and separators as ASCII does.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "euc_jp", "cp437", "cp850", "cp866", "koi8_r", "mac_roman"),
)


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first bytes show: by a byte-order mark, or by UTF-16's zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:512:2].count(0), start[1:512:2].count(0)
    if max(even, odd) > len(start[:512]) / 4 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def text_encoding(name: str, place: str) -> str:
    """Return the standard name of an encoding that the user gave."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise FileError(f"{place}: the encoding {quote(name)} is unknown. Give one such as cp1252.") from None
    return codecs.lookup(name).name


class Tally:
    """Counts the `lines` that were read from a file."""

    lines = 0

    def unbroken(
        self, head: Sequence[tuple[int, str]], rest: Iterator[tuple[int, str]], name: str
    ) -> Iterator[tuple[int, str]]:
        """Yield the lines that were looked at and then the rest, and require that none is lost between."""
        yield from head
        passed = head[-1][0] if head else self.lines
        for pair in rest:
            passed += 1
            yield pair
        require_all_rows(name, self.lines, passed)


def numbered_lines(stream: BinaryIO, encoding: str, name: str, tally: Tally) -> Iterator[tuple[int, str]]:
    """Yield each line with its number and without its end. Bytes that are not UTF-8 become surrogates."""
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    number = size = 0
    with io.TextIOWrapper(stream, encoding, errors) as text:
        try:
            while line := text.readline(limits.MAX_ROW_CHARACTERS + 2):
                number, size, line = number + 1, size + len(line), line.removesuffix("\n")
                if len(line) > limits.MAX_ROW_CHARACTERS:
                    raise row_too_long(name, number)
                if size > limits.MAX_LOG_BYTES:
                    raise too_large(name, limits.MAX_LOG_BYTES, "a log")
                if "\0" in line:
                    raise FileError(
                        f"{name}, line {number} has zero bytes, so it is damaged or is not text. "
                        "Repair the line, or export the log as CSV, .xlsx or .mat."
                    )
                tally.lines = number
                yield number, line
        except UnicodeError as error:
            raise FileError(f"{name} is not {encoding} text ({error}). Correct encoding in [log].") from None


def is_undecoded(line: str) -> bool:
    """Tell whether a line from `numbered_lines` holds bytes that are not UTF-8."""
    return not line.isascii() and any("\udc80" <= character <= "\udcff" for character in line)


def recode(line: str, code_page: str) -> str:
    """Decode again, in a legacy code page, a line that was read as UTF-8."""
    return line if line.isascii() else line.encode("utf-8", "surrogateescape").decode(code_page, "replace")


def choose_code_page(lines: Sequence[str], wanted: Sequence[Column]) -> str | None:
    """Return the code page that spells most of the wanted names, or None if UTF-8 does as well."""
    if not any(map(is_undecoded, lines)):
        return None
    text = "\n".join(line for line in lines if not line.isascii())
    names = [fold(name) for name in wanted if isinstance(name, str) and not name.isascii()]

    def spelled(code_page: str) -> int:
        folded = fold(recode(text, code_page))
        return sum(name in folded for name in names)

    best = max(CODE_PAGES, key=spelled) if names else CODE_PAGES[0]
    return None if spelled("utf-8") > spelled(best) else best


def row_too_long(name: str, number: int) -> FileError:
    """Return the refusal of an overlong row."""
    return FileError(
        f"{name}, line {number} is past the limit of {limits.MAX_ROW_CHARACTERS:,} characters in a row. "
        "Check that this is a table, with its quotes closed."
    )


def too_large(name: object, limit: int, kind: str) -> FileError:
    """Return the refusal of an oversized file."""
    return FileError(
        f"{name} is past the size limit of {limit / limits.MEGABYTE:,g} MB for {kind}. "
        "Check that it is the right file, or make it smaller."
    )
