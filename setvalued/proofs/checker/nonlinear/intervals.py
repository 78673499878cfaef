"""Intervals whose ends are integers, in units of 2^−PLACES. Everything is rounded outward.

An end past `CAP` is replaced by `inf`, which only marks that there is no bound on that side.
"""

from __future__ import annotations

from fractions import Fraction
from math import inf
from typing import Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError

PLACES = 256
ONE, CAP = 1 << PLACES, 1 << 1000
#: Each result is widened by 2^−SLACK of itself. No bound needs that. It lets in a trajectory that was
#: computed in floats, and so readings at the very edge of their bounds.
SLACK = 50

Interval = tuple[Any, Any]
WHOLE: Interval = (-inf, inf)


class Empty(Exception):
    """No trajectory lies in the cell at hand."""


class Meter:
    """Counts work, in about microseconds, against what a proof of so many bytes is allowed."""

    def __init__(self, size: float) -> None:
        self._allowed, self.spent = limits.FREE_PROOF_WORK + limits.PROOF_WORK_PER_BYTE * size, 0

    def spend(self, work: int) -> None:
        """Count some work, before it is done."""
        self.spent += work
        if self.spent > self._allowed:
            raise ProofFormatError(
                f"The proof is past the limit of {limits.PROOF_WORK_PER_BYTE:,} operations for each of its "
                "bytes. Certify with a shorter window, or simplify the model."
            )


def fixed(value: Fraction) -> int:
    """Return a number in units, rounded down."""
    return (value.numerator << PLACES) // value.denominator


def capped(low: Any, high: Any) -> Interval:
    """Return an interval around this one, whose finite ends are within `CAP`."""
    if low > -CAP and high < CAP:
        return low, high
    return min(low, CAP) if low > -CAP else -inf, max(high, -CAP) if high < CAP else inf


def between(low: Fraction | None, high: Fraction | None) -> Interval:
    """Return an interval around two numbers. None is no bound."""
    return capped(-inf if low is None else fixed(low), inf if high is None else -fixed(-high))


def blurred(x: Interval) -> Interval:
    """Widen by the slack. No end changes its sign."""
    low, high = capped(*x)
    return (
        low if low == -inf else low + (-abs(low) >> SLACK),
        high if high == inf else high - (-abs(high) >> SLACK),
    )


def is_finite(x: Interval) -> bool:
    """Tell whether both sides have a bound."""
    return bool(x[0] != -inf and x[1] != inf)


def meet(x: Interval, y: Interval) -> Interval:
    """Return the intersection, or raise `Empty`."""
    low, high = x[0] if x[0] > y[0] else y[0], x[1] if x[1] < y[1] else y[1]
    if low > high:
        raise Empty
    return low, high


def hull(*parts: Interval) -> Interval:
    """Return the least interval that holds them all."""
    lows, highs = zip(*parts, strict=True)
    return min(lows), max(highs)


def negated(x: Interval) -> Interval:
    """Return −x."""
    return -x[1], -x[0]


def plus(x: Interval, y: Interval) -> Interval:
    """Return x + y."""
    return capped(x[0] + y[0], x[1] + y[1])


def minus(x: Interval, y: Interval) -> Interval:
    """Return x − y."""
    return capped(x[0] - y[1], x[1] - y[0])


def times(x: Interval, y: Interval) -> Interval:
    """Return x · y."""
    products = [p * q if p and q else 0 for p in x for q in y]
    low, high = min(products), max(products)
    return capped(low if low == -inf else low >> PLACES, high if high == inf else -(-high >> PLACES))


def reciprocal(x: Interval) -> Interval:
    """Return 1 / x, for the x that are not zero."""
    low, high = x
    if low < 0 and high <= 0:
        return negated(reciprocal(negated(x)))
    if low < 0 or not high:
        return WHOLE
    return 0 if high == inf else ONE * ONE // high, -(-ONE * ONE // low) if low else inf


def sides_of_zero(x: Interval) -> list[Interval]:
    """Return the interval, in two pieces if zero lies inside it."""
    return [(x[0], 0), (0, x[1])] if x[0] < 0 < x[1] else [x]


def overlap(x: Interval, y: Interval) -> bool:
    """Tell whether two intervals have a point in common."""
    return bool(x[0] <= y[1] and y[0] <= x[1])
