"""Matrices of integers that count in a fixed binary place, each entry with a bound on its error."""

from __future__ import annotations

from fractions import Fraction
from operator import add, mul
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import magnitude
from setvalued.proofs.checker.errors import Unproven
from setvalued.proofs.checker.reading import Matrix

Integers = list[list[int]]

#: The binary places that are tried in turn. Too few can turn a true claim down, but never pass a false one.
PLACES = (320, 960, 2880, 8640)
#: No honest proof has an entry of more bits before the point than this.
MAX_BITS = 4200


class TooCoarse(Unproven):
    """An enclosure has outgrown every float."""


class Ball(NamedTuple):
    """Each true entry lies within ``error / 2^places`` of ``value / 2^places``."""

    value: Integers
    error: Integers
    places: int

    def __matmul__(self, other: Ball) -> Ball:
        places = self.places
        # |a| · error_b + error_a · (|b| + error_b), as one product
        left = [[*map(abs, row), *errors] for row, errors in zip(self.value, self.error, strict=True)]
        error = [[(e >> places) + 2 for e in row] for row in times(left, other.error + other.sizes())]
        if max(map(max, error)).bit_length() > places + MAX_BITS:
            raise TooCoarse("overflows")
        value = [[c >> places for c in row] for row in times(self.value, other.value)]
        return Ball(value, error, places)

    def sizes(self) -> Integers:
        """Return a bound on each entry's absolute value."""
        return [
            list(map(add, map(abs, row), errors)) for row, errors in zip(self.value, self.error, strict=True)
        ]

    def transposed(self) -> Ball:
        """Return the transpose."""
        return Ball(transpose(self.value), transpose(self.error), self.places)

    def beside(self, other: Ball) -> Ball:
        """Return the columns of both."""
        return Ball(
            list(map(add, self.value, other.value)), list(map(add, self.error, other.error)), self.places
        )

    def mean(self, other: Ball) -> Ball:
        """Return half the sum."""
        value = [[c >> 1 for c in map(add, *rows)] for rows in zip(self.value, other.value, strict=True)]
        error = [
            [(c >> 1) + 1 for c in map(add, *rows)] for rows in zip(self.error, other.error, strict=True)
        ]
        return Ball(value, error, self.places)


def times(left: list[list[Any]], right: list[list[Any]]) -> list[list[Any]]:
    """Return the exact product of two matrices."""
    columns = list(zip(*right, strict=True))
    return [[sum(map(mul, row, column)) for column in columns] for row in left]


def transpose(matrix: list[list[Any]]) -> list[list[Any]]:
    """Return the transpose."""
    return [list(column) for column in zip(*matrix, strict=True)]


def scaled(matrix: Matrix, factor: Fraction) -> Matrix:
    """Return a multiple of the matrix."""
    return [[c * factor for c in row] for row in matrix]


def norm_bits(matrix: Matrix) -> int:
    """Return a k such that no row's absolute sum exceeds 2^k."""
    return magnitude(max(sum(map(abs, row), Fraction(0)) for row in matrix)) + 1


def enclose(matrix: Matrix, places: int, error: int = 1) -> Ball:
    """Round each entry down."""
    value = [[(c.numerator << places) // c.denominator for c in row] for row in matrix]
    return Ball(value, [[error] * len(row) for row in matrix], places)


def exponential(matrix: Matrix, places: int) -> Ball:
    """Enclose ``exp(matrix)``: halve it until its norm is below 2⁻⁸, sum the Taylor series, and square."""
    n, squarings = len(matrix), max(norm_bits(matrix) + 8, 0)
    X = enclose(scaled(matrix, Fraction(1, 2**squarings)), places).value
    total = term = [[(i == j) << places for j in range(n)] for i in range(n)]
    order = 0
    while any(abs(c) > 1 for row in term for c in row):
        order += 1
        term = [[(c >> places) // order for c in row] for row in times(X, term)]
        total = [list(map(add, *rows)) for rows in zip(total, term, strict=True)]
    # A term's error is at most half the last one's, plus n from rounding X, plus 1: so at most 2n + 2.
    # The tail is less than the last true term.
    flow = Ball(total, [[(order + 1) * (2 * n + 3)] * n for _ in range(n)], places)
    for _ in range(squarings):
        flow = flow @ flow
    return flow
