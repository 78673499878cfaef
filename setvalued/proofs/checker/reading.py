"""Strict reading of JSON. A number stands for the nearest float64, and becomes that exact fraction.

A proof's long lists stay in the file. Each is read again, an entry at a time.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Collection, Iterator
from fractions import Fraction
from functools import lru_cache
from math import isfinite
from typing import IO, Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError

#: Marks a list that has an entry for each row. The key "*" stands for any key, and a list for its entries.
LONG = "long"
SHAPE = {
    "steps": LONG,
    "data": {"*": LONG},
    "log": {"stamps": LONG, "radii": LONG, "verdicts": LONG},
    "model": {"dynamics": LONG, "sensors": [LONG]},
}
CHUNK = 1 << 17

_SPACE = re.compile(rb"[ \t\r\n]*+")
_STRING = rb'"[^"]*+(?<!\\)"|"(?:[^"\\]++|\\.)*+"'  # The first is only quicker.
_SCALAR = re.compile(_STRING + rb'|[^][{}",: \t\r\n]*+', re.DOTALL)
_TO_BRACKET = re.compile(rb'(?:[^][{}"]++|%b|\[[^][{}"]*+\])*+' % _STRING, re.DOTALL)


class LongList:
    """A list that is still in the file."""

    def __init__(self, file: IO[bytes], offset: int, length: int) -> None:
        self._file, self._offset, self._length = file, offset, length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        cursor, count = _Cursor(self._file, self._offset), 0
        for count, _ in enumerate(cursor.entries(b"[]"), 1):
            if count > self._length:
                break
            yield _parse(cursor.text(0))
        if count != self._length:
            raise ProofFormatError("The proof changed while it was read. Verify it again.")


def outline(file: IO[bytes]) -> Any:
    """Return the value of a JSON file, with a `LongList` wherever `SHAPE` has one."""
    file.seek(0)
    cursor = _Cursor(file, 3 * (file.read(3) == b"\xef\xbb\xbf"))
    value = cursor.value(SHAPE, 0)
    if cursor.peek():
        raise _invalid("it goes on after its end")
    return value


class _Cursor:
    """A place in the file."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        self._file, self._offset, self._buffer, self._at = file, offset, b"", 0

    def value(self, shape: Any, depth: int) -> Any:
        """Read the next value."""
        first = self.peek()
        if first == b"[" and shape is LONG:
            offset = self._offset + self._at
            return LongList(self._file, offset, sum(1 for _ in self.entries(b"[]") if self.text(depth + 1)))
        if first == b"[" and isinstance(shape, list):
            return [self.value(shape[0], depth + 1) for _ in self.entries(b"[]")]
        if first == b"{" and isinstance(shape, dict):
            return _without_duplicates([self._pair(shape, depth + 1) for _ in self.entries(b"{}")])
        return _parse(self.text(depth))

    def _pair(self, shape: dict[str, Any], depth: int) -> tuple[str, Any]:
        key = _parse(self.text(depth))
        if not isinstance(key, str) or not self._take(b":"):
            raise _invalid("a key and a colon are missing")
        return key, self.value(shape.get(key, shape.get("*")), depth)

    def entries(self, brackets: bytes) -> Iterator[None]:
        """Stop at each entry of the list or the object that begins here. The caller reads it."""
        self._take(brackets[:1])
        if self._take(brackets[1:]):
            return
        yield
        while self._take(b","):
            yield
        if not self._take(brackets[1:]):
            raise _invalid(f"a comma or a bracket is missing at byte {self._offset + self._at}")

    def text(self, depth: int) -> bytes:
        """Return the text of the next value, which lies within so many brackets."""
        self.peek()
        while (end := self._end(depth)) is None:
            if not self._read_on():
                raise _invalid("it ends too soon")
        if end == self._at:
            raise _invalid(f"a value is missing at byte {self._offset + end}")
        text, self._at = self._buffer[self._at : end], end
        return text

    def _end(self, outer: int) -> int | None:
        buffer, at, depth = self._buffer, self._at, outer
        if buffer[at : at + 1] not in (b"[", b"{"):
            end = _past(_SCALAR, buffer, at)
            return None if end == len(buffer) or (end == at and buffer[at] == ord('"')) else end
        while at < len(buffer) and buffer[at] != ord('"'):
            depth += 1 if buffer[at] in b"[{" else -1
            if depth == outer:
                return at + 1
            if depth > limits.MAX_PROOF_NESTING:
                raise ProofFormatError(f"The proof is past the nesting limit of {limits.MAX_PROOF_NESTING}.")
            at = _past(_TO_BRACKET, buffer, at + 1)
        return None

    def peek(self) -> bytes:
        """Pass over white space, and return the next byte if there is one."""
        while (at := _past(_SPACE, self._buffer, self._at)) == len(self._buffer):
            self._at = at
            if not self._read_on():
                return b""
        self._at = at
        return self._buffer[at : at + 1]

    def _take(self, byte: bytes) -> bool:
        found = self.peek() == byte
        self._at += found
        return found

    def _read_on(self) -> bool:
        self._offset, self._buffer, self._at = self._offset + self._at, self._buffer[self._at :], 0
        self._file.seek(self._offset + len(self._buffer))
        piece = self._file.read(max(CHUNK, len(self._buffer)))
        self._buffer += piece
        return bool(piece)


def _past(pattern: re.Pattern[bytes], buffer: bytes, at: int) -> int:
    match = pattern.match(buffer, at)
    return match.end() if match else at


def _invalid(reason: object) -> ProofFormatError:
    return ProofFormatError(f"The proof is not valid JSON ({reason}). Write it again.")


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated key: a person and a program might each read a different one."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise _invalid(f"the key {key!r:.60} appears twice")
        table[key] = value
    return table


_DECODER = json.JSONDecoder(object_pairs_hook=_without_duplicates)


def _parse(text: bytes) -> Any:
    try:
        return _DECODER.decode(text.decode("utf-8"))
    except ProofFormatError:
        raise
    except UnicodeDecodeError:
        raise ProofFormatError("The file is not UTF-8 text, so it is no proof.") from None
    except (ValueError, RecursionError) as error:
        raise _invalid(error) from None


Vector = list[Fraction]
Matrix = list[Vector]

#: Whole numbers that count in a binary place are read at no finer one than this.
MAX_PLACES = 4000

_FRACTION = re.compile(r"-?[0-9]{1,600}(/[1-9][0-9]{0,599})?")


def require_size(size: int) -> None:
    """Refuse a proof of so many bytes if that is too many."""
    if size > limits.MAX_PROOF_BYTES:
        raise ProofFormatError(
            f"The proof is past the size limit of {limits.MAX_PROOF_BYTES:,} bytes. Certify fewer rows."
        )


def fields(value: Any, place: str, required: Collection[str], optional: Collection[str] = ()) -> Any:
    """Return an object that has all the required keys, and none whose meaning is unknown."""
    if not isinstance(value, dict):
        raise ProofFormatError(f"{place} must be an object with the keys {', '.join(required)}.")
    for key in value:
        if key not in required and key not in optional:
            raise ProofFormatError(f"{place} has {key!r:.60}, which the checker does not cover.")
    for key in required:
        if key not in value:
            raise ProofFormatError(f"{place} lacks {key!r}.")
    return value


def items(value: Any, place: str, length: int | None = None) -> list[Any]:
    """Return a list, of the given length if there is one."""
    if not isinstance(value, list) or length not in (None, len(value)):
        raise ProofFormatError(f"{place} must be a list{'' if length is None else f' of length {length}'}.")
    return value


def long_items(value: Any, place: str, length: int | None = None) -> list[Any] | LongList:
    """Return a list that may still be in the file."""
    return (
        value if isinstance(value, LongList) and length in (None, len(value)) else items(value, place, length)
    )


def wholes(value: Any, place: str) -> list[int]:
    """Return a list of whole numbers of any size. Another number is rounded toward zero."""
    return [entry if type(entry) is int else int(number(entry, place)) for entry in items(value, place)]


def whole(value: Any, place: str, least: int = 0) -> int:
    """Return a count or an index."""
    if type(value) is not int or not least <= value <= sys.maxsize:
        raise ProofFormatError(f"{place} has {value!r:.60} where a whole number from {least} up belongs.")
    return value


@lru_cache(maxsize=512)  # Most numbers come again within a few steps.
def _fraction(value: float) -> Fraction:
    return Fraction(*value.as_integer_ratio())


def number(value: Any, place: str) -> Fraction:
    """Return a finite number. NaN fails the comparison."""
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        raise ProofFormatError(f"{place} has {value!r:.60} where a finite number belongs.")
    return _fraction(float(value))


def exact_time(value: Any, place: str) -> Fraction:
    """Return seconds that are written as a fraction in a string."""
    if not isinstance(value, str) or not _FRACTION.fullmatch(value):
        raise ProofFormatError(f'{place} has {value!r:.60} where seconds such as "7/20" belong.')
    return Fraction(value)


def vector(value: Any, place: str, length: int | None = None) -> Vector:
    """Return a list of numbers."""
    if set(map(type, items(value, place, length))) == {float} and isfinite(sum(value)):
        return list(map(_fraction, value))
    return [number(entry, place) for entry in value]


def gappy_vector(value: Any, place: str, length: int | None = None) -> list[Fraction | None]:
    """Return a list of numbers in which null is allowed."""
    return [None if entry is None else number(entry, place) for entry in items(value, place, length)]


def matrix(value: Any, place: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Return one or more rows of equal length."""
    if not items(value, place, rows):
        raise ProofFormatError(f"{place} is empty.")
    columns = len(items(value[0], f"A row of {place}", columns))
    return [vector(row, f"A row of {place}", columns) for row in value]
