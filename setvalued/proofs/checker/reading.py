"""Strict reading of JSON. A number stands for the nearest float64, and becomes that exact fraction."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Collection
from fractions import Fraction
from itertools import accumulate
from typing import Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError

Vector = list[Fraction]
Matrix = list[Vector]

_ALL_BUT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)
_FRACTION = re.compile(r"-?[0-9]{1,600}(/[1-9][0-9]{0,599})?")


def require_size(size: int) -> None:
    """Refuse a proof of so many bytes if that is too many."""
    if size > limits.MAX_PROOF_BYTES:
        raise ProofFormatError(
            f"The proof is past the size limit of {limits.MAX_PROOF_BYTES:,} bytes. Certify fewer rows."
        )


def parse(text: str) -> Any:
    """Return the value of a JSON text."""
    require_size(len(text))
    depths = accumulate(1 if bracket in "[{" else -1 for bracket in _ALL_BUT_BRACKETS.sub("", text))
    if any(depth > limits.MAX_PROOF_NESTING for depth in depths):
        raise ProofFormatError(f"The proof is past the nesting limit of {limits.MAX_PROOF_NESTING}.")
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except ValueError as error:
        raise ProofFormatError(f"The proof is not valid JSON ({error}). Write it again.") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a repeated key: a person and a program might each read a different one."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r:.60} appears twice")
        table[key] = value
    return table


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


def whole(value: Any, place: str, least: int = 0) -> int:
    """Return a count or an index."""
    if type(value) is not int or not least <= value <= sys.maxsize:
        raise ProofFormatError(f"{place} has {value!r:.60} where a whole number from {least} up belongs.")
    return value


def number(value: Any, place: str) -> Fraction:
    """Return a finite number. NaN fails the comparison."""
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        raise ProofFormatError(f"{place} has {value!r:.60} where a finite number belongs.")
    return Fraction(float(value))


def exact_time(value: Any, place: str) -> Fraction:
    """Return seconds that are written as a fraction in a string."""
    if not isinstance(value, str) or not _FRACTION.fullmatch(value):
        raise ProofFormatError(f'{place} has {value!r:.60} where seconds such as "7/20" belong.')
    return Fraction(value)


def vector(value: Any, place: str, length: int | None = None) -> Vector:
    """Return a list of numbers."""
    return [number(entry, place) for entry in items(value, place, length)]


def gappy_vector(value: Any, place: str, length: int | None = None) -> list[Fraction | None]:
    """Return a list of numbers in which null is allowed."""
    return [None if entry is None else number(entry, place) for entry in items(value, place, length)]


def matrix(value: Any, place: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Return one or more rows of equal length."""
    if not items(value, place, rows):
        raise ProofFormatError(f"{place} is empty.")
    columns = len(items(value[0], f"A row of {place}", columns))
    return [vector(row, f"A row of {place}", columns) for row in value]
