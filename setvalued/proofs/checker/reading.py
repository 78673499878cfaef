"""Strict reading of JSON. A number stands for the nearest float64, and becomes that exact fraction."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection
from fractions import Fraction
from functools import lru_cache
from math import isfinite
from typing import Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.streaming import LongList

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
