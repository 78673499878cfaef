"""Sums, products and eigenvalues that are rounded in a known direction.

All that is assumed is IEEE double precision with rounding to nearest, and that a matrix product or a
Cholesky factorization adds its terms up in some order. An eigenvalue routine only ever proposes.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import lru_cache
from operator import mul

import numpy as np

from setvalued.arrays import EPSILON, Array, frozen

#: The least positive number. A product that underflows is wrong by less than this.
TINY = math.ulp(0.0)
_EXACT_FACTORS = frozenset((-1.0, 0.0, 1.0))


def sum_up(a: float, b: float) -> float:
    """Return the least float that is at least ``a + b``."""
    total = a + b
    # Taking the larger term from the rounded sum is exact (Dekker, 1971), so one of these sees any loss.
    return math.nextafter(total, math.inf) if total - a < b or total - b < a else total


def float_up(value: Fraction) -> float:
    """Return the least float that is at least `value`."""
    try:
        nearest = float(value)
    except OverflowError:
        return math.inf if value > 0 else math.nextafter(-math.inf, 0)
    return math.nextafter(nearest, math.inf) if nearest < value else nearest


def root_up(square: Fraction) -> float:
    """Return a float just above the square root, or zero if `square` is not positive."""
    if square <= 0:
        return 0.0
    top, bottom = square.as_integer_ratio()
    return float_up(Fraction(math.isqrt(top * bottom << 128) + 1, bottom << 64))


def dot_up(a: list[float], x: list[float]) -> float:
    """Return an upper bound on ``a'x``. An x may be infinite if its term is zero or plus infinity."""
    if not any(x):
        return 0.0
    terms = list(map(mul, a, x))
    size = sum(map(abs, terms))
    if 1e-280 < size < 1e300:
        # Each product is within half a unit of rounding. `math.fsum` rounds once, so it gets a sign right.
        if not _EXACT_FACTORS.issuperset(a):
            terms.append(0.501 * EPSILON * size)
            return math.nextafter(math.fsum(terms), math.inf)
        total = math.fsum(terms)
        return math.nextafter(total, math.inf) if math.fsum([*terms, -total]) > 0 else total
    if any(p and math.isinf(q) for p, q in zip(a, x, strict=True)):
        return math.inf
    return float_up(
        sum((Fraction(p) * Fraction(q) for p, q in zip(a, x, strict=True) if p and q), Fraction())
    )


def length_up(x: list[float]) -> float:
    """Return an upper bound on the Euclidean norm. `math.hypot` is within one unit in the last place."""
    length = math.hypot(*x)
    return length * (1 + 2 * EPSILON) + TINY if length else 0.0


def cholesky_margin(size: int) -> float:
    """Return the share of its diagonal that covers the backward error of factorizing a matrix, twice."""
    return size * (size + 3) * EPSILON


def proves_definite(matrix: Array, shift: float | Array = 0.0) -> bool:
    """Tell whether a symmetric matrix, with `shift` added to its diagonal, is certainly positive definite.

    It is if a Cholesky factorization succeeds with its own backward error taken off the diagonal first
    (Rump, 2006). The test does not depend on units. A stack of matrices passes if all do.
    """
    size = matrix.shape[-1]
    lowered = matrix.copy()
    diagonal = lowered.reshape(-1, size * size)[:, :: size + 1]
    diagonal[:] = (diagonal + shift) * (1 - cholesky_margin(size)) - 2 * size * size * TINY
    return _factorizes(lowered)


def _factorizes(matrix: Array) -> bool:
    """A NaN or an overflow in any row of the factor reaches its diagonal."""
    try:
        return math.isfinite(sum(np.linalg.cholesky(matrix).diagonal(0, -2, -1).ravel().tolist()))
    except np.linalg.LinAlgError:
        return False


@lru_cache(maxsize=8)
def _identity(size: int) -> Array:
    return frozen(np.eye(size))


def largest_eigenvalue(matrix: Array) -> float:
    """Return an upper bound on the eigenvalues of a finite symmetric matrix."""
    size = len(matrix)
    if size == 2:
        (a, b), (_, d) = matrix.tolist()
        middle, reach = a / 2 + d / 2, math.hypot(a / 2 - d / 2, b)
        return float(middle + reach + 4 * (EPSILON * abs(middle) + EPSILON * reach + 2 * TINY))
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return float(matrix.diagonal().max())
    values = np.linalg.eigvalsh(matrix).tolist()
    margin, underflow = cholesky_margin(size), 4 * size * size * TINY
    room = margin * max(values[-1], -values[0]) + underflow
    while (guess := values[-1] + room) < 1e307:
        # As in `proves_definite`, but with the backward error added afterwards, which is quicker.
        gap = guess * _identity(size) - matrix
        if _factorizes(gap):
            return float(guess + (margin * max(gap.diagonal().tolist()) + EPSILON * abs(guess) + underflow))
        room *= 8
    return math.inf


def norm_up(matrix: Array) -> float:
    """Return an upper bound on the spectral norm of a matrix whose squares do not overflow."""
    square = matrix.T @ matrix
    error = (len(matrix) + 2) * (EPSILON * float(square.trace()) + len(square) * TINY)
    return math.sqrt(largest_eigenvalue(square) + error) * (1 + 2 * EPSILON)
