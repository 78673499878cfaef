"""Turn the bytes of a text file into numbered lines."""

from __future__ import annotations

import codecs
import io
import math
import re
from collections.abc import Iterator
from typing import BinaryIO

from setvalued import limits
from setvalued.files.errors import FileError, quote

Line = tuple[int, str]


def encoding_of(data: bytes) -> str:
    """Return the first encoding that fits: the one that a byte-order mark names, UTF-8, or a Western one."""
    from charset_normalizer import from_bytes

    # A table has too few words to tell a language by, so the library is given no text to weigh.
    unweighed = {"steps": 1, "chunk_size": 1, "threshold": math.inf, "language_threshold": 1.0}
    choices = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
    match = from_bytes(data, cp_isolation=choices, preemptive_behaviour=False, **unweighed).best()  # type: ignore[arg-type]
    return text_encoding(match.encoding if match else "utf-8", "")


def text_encoding(name: str, place: str) -> str:
    """Return the standard name of an encoding. UTF-8 may have a byte-order mark."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise FileError(f"{place}: the encoding {quote(name)} is unknown. Give one such as cp1252.") from None
    return re.sub("^utf-8$", "utf-8-sig", codecs.lookup(name).name)


class Lines:
    """The lines of a stream, with their numbers and without their ends. `count` have been read."""

    def __init__(self, stream: BinaryIO, encoding: str, name: str) -> None:
        self.count, self._lines = 0, self._read(stream, encoding, name)

    def __iter__(self) -> Iterator[Line]:
        return self._lines

    def _read(self, stream: BinaryIO, encoding: str, name: str) -> Iterator[Line]:
        size = 0
        with io.TextIOWrapper(stream, encoding, "replace") as text:
            try:
                while line := text.readline(limits.MAX_ROW_CHARACTERS + 2):
                    self.count, size, line = self.count + 1, size + len(line), line.removesuffix("\n")
                    if len(line) > limits.MAX_ROW_CHARACTERS:
                        raise row_too_long(name, self.count)
                    if size > limits.MAX_LOG_BYTES:
                        raise too_large(name, limits.MAX_LOG_BYTES, "a log")
                    if "\0" in line:
                        raise FileError(
                            f"{name}, line {self.count} has zero bytes. If it is UTF-16 without a byte-order "
                            'mark, set encoding = "utf-16-le" or "utf-16-be" in [log]. Otherwise it is '
                            "damaged or is not text: repair the line, or export the log as CSV."
                        )
                    yield self.count, line
            except UnicodeError as error:
                raise FileError(f"{name} is not {encoding} ({error}). Correct encoding in [log].") from None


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
