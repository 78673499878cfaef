"""Enclose the elementary functions at one point, by series in integers with a bound on the rest."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from math import inf, isqrt
from typing import Any

from setvalued.proofs.checker.nonlinear.intervals import (
    CAP,
    ONE,
    PLACES,
    Interval,
    between,
    capped,
    minus,
    negated,
    plus,
    times,
)

#: A series ends once its terms are so many binary digits below the second.
DIGITS = 64
#: π and log 2 have this many more places. They are within 2^16 of those, and are taken under 2^750 times.
EXTRA = 850
_remembered = lru_cache(1024)


def _series(
    first: int, z: int, ratio: Callable[[int], tuple[int, int]], places: int = PLACES, digits: int = DIGITS
) -> Interval:
    """Sum the terms ``t[k + 1] = t[k] · z · ratio(k)``. The first and each ratio are at most 1 in size.

    Each term must be at most half the last. Then each is computed to within 6 units, and all the rest is
    no more than the last. The 64 units cover an argument that is off by 16, since no slope exceeds 2.
    """
    total, term, k, small = first, first, 0, max(abs(first * z) >> places + digits, 8)
    while abs(term) > small:
        above, below = ratio(k)
        term = (term * z >> places) * above // below
        total, k = total + term, k + 1
    error = abs(term) + 8 * k + 64
    return total - error, total + error


def _odd(above: int, below: int, sign: int, places: int = PLACES, digits: int = DIGITS) -> Interval:
    """Return artanh of a fraction under 0.7 in size, or with a `sign` of −1 its arctan."""
    t = (above << places) // below
    return _series(t, sign * t * t >> places, lambda k: (2 * k + 1, 2 * k + 3), places, digits)


def _constant(below: int, sign: int) -> int:
    return int(_odd(1, below, sign, PLACES + EXTRA, PLACES + EXTRA)[0])


_HALF_PI, _LOG_2 = 8 * _constant(5, -1) - 2 * _constant(239, -1), 2 * _constant(3, 1)


def _multiple(count: int, constant: int) -> Interval:
    near = count * constant >> EXTRA
    return near - 1, near + 2


PI, TAU = _multiple(2, _HALF_PI), _multiple(4, _HALF_PI)


def _reduced(x: int, constant: int) -> tuple[int, int]:
    """Return the nearest number of times that the constant goes into x, and the rest to within 2 units."""
    count = ((x << EXTRA + 1) + constant) // (2 * constant)
    return count, (x << EXTRA) - count * constant >> EXTRA


def quarter_turns(x: Interval) -> range:
    """Return all k for which a finite interval may hold kπ/2, or else four in a row."""
    first, last = -((1 - x[0] << EXTRA) // _HALF_PI), (x[1] + 1 << EXTRA) // _HALF_PI
    return range(first, min(last + 1, first + 4))


@_remembered
def exp(x: Any) -> Interval:
    """Enclose e^x."""
    if not -200 * ONE < x < 520 * ONE:
        return (0, 1) if x < 0 else (CAP, inf)
    count, rest = _reduced(x, _LOG_2)
    low, high = _series(ONE, rest, lambda k: (1, k + 1))
    return capped(low << count, high << count) if count >= 0 else (low >> -count, (high >> -count) + 1)


@_remembered
def log(x: Any) -> Interval:
    """Enclose log x, for x ≥ 0, as ``j log 2 + 2 artanh((x − 2^j) / (x + 2^j))``."""
    if x in (0, inf):
        return (0, inf) if x else (-inf, -177 * ONE)
    j = (4 * x // 3).bit_length() - 1
    half = _odd(x - (1 << j), x + (1 << j), 1)
    return plus(plus(half, half), _multiple(j - PLACES, _LOG_2))


@_remembered
def sin(x: int, quarters: int) -> Interval:
    """Enclose the sine of x plus so many quarter turns."""
    count, rest = _reduced(x, _HALF_PI)
    side, odd = divmod((count + quarters) % 4, 2)
    value = _series(
        ONE if odd else rest, -rest * rest >> PLACES, lambda k: (1, (2 * k + 2 - odd) * (2 * k + 3 - odd))
    )
    return negated(value) if side else value


@_remembered
def angle(y: int, x: int) -> Interval:
    """Enclose the direction of a point other than the origin, from −π to π."""
    if y < 0:
        return negated(angle(-y, x))
    if x < 0:
        return minus(PI, angle(y, -x))
    if y > x:
        return minus(_multiple(1, _HALF_PI), angle(x, y))
    if 5 * y > 2 * x:
        return plus(_multiple(1, _HALF_PI // 2), _odd(y - x, y + x, -1))
    return _odd(y, x, -1)


def raised(x: Any, exponent: Fraction) -> Interval:
    """Enclose a power of x ≥ 0. The exponent is not zero."""
    if x in (0, inf):
        return (CAP, inf) if (x == 0) == (exponent < 0) else (0, 0)
    halves, rest = divmod(2 * exponent.numerator, exponent.denominator)
    if rest or abs(halves) > 16:
        low, high = times(between(exponent, exponent), log(x))
        return exp(low)[0], exp(high)[1]
    if halves > 0:
        root = isqrt(x**halves << 2 * PLACES >> halves * PLACES)
    else:
        root = isqrt((1 << (2 - halves) * PLACES) // x**-halves)
    return capped(root, root + 1)
