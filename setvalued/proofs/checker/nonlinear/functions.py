"""The functions of one number. Each is given by its range over an interval, and that of its bend, f''."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from math import inf
from typing import Any

from setvalued.proofs.checker.nonlinear import series
from setvalued.proofs.checker.nonlinear.intervals import (
    CAP,
    ONE,
    PLACES,
    SLACK,
    WHOLE,
    Interval,
    Meter,
    between,
    capped,
    fixed,
    hull,
    is_finite,
    meet,
    minus,
    negated,
    overlap,
    plus,
    reciprocal,
    sides_of_zero,
    times,
)
from setvalued.proofs.checker.nonlinear.operations import Operation, Plane
from setvalued.proofs.checker.reading import Vector

_UNIT, _TWO = (ONE, ONE), (2 * ONE, 2 * ONE)


@dataclass(eq=False)
class Function(Operation):
    """A function of x alone. `bend` takes x and its range.

    `kinks` gives the corners within x of a function that is otherwise straight: where, and how high.
    """

    range: Callable[[Interval], Interval]
    bend: Callable[[Interval, Interval], Interval] = lambda x, z: (0, 0)
    kinks: Callable[[Interval], list[tuple[Interval, Interval]]] = lambda x: []
    nonnegative: bool = False
    cost: int = 40

    def image(self, x: Interval, y: Interval) -> Interval:
        return self.range(x)

    def operands(self, z: Interval, x: Interval, y: Interval, meter: Meter) -> tuple[Interval, Interval]:
        return self.shaved(x, lambda part: map(self.range, sides_of_zero(part)), z, meter), y

    def plane(self, x: Interval, y: Interval) -> Plane | None:
        """A function leaves its chord by ``f''(ξ)(t − a)(t − b) / 2``.

        A convex one also dips at most twice as far as it does in the middle. That serves where f'' is huge.
        """
        (a, b), z, of = x, self.range(x), self.range
        ends = of((a, a)), of((b, b))
        if b - a < 2 or not all(map(is_finite, (z, *ends))):
            return None
        slope, middle = (ends[1][0] - ends[0][0] << PLACES) // (b - a), (a + b) // 2

        def off(t: Interval, value: Interval) -> Interval:
            return minus(value, times((slope, slope), t))

        if abs(slope) > CAP:
            return None
        kinks = [off(*kink) for kink in self.kinks(x)]
        low, high = chord = hull(off((a, a), ends[0]), off((b, b), ends[1]), *kinks)
        bend = self.bend(x, z)
        least, dip = times(bend, capped(0, ((b - a) ** 2 >> PLACES + 3) + 1))
        if dip - least > (z[1] - z[0]) // 16 and is_finite(chord):
            there = off((middle, middle), of((middle, middle)))
            if is_finite(there) and bend[0] >= 0:
                dip = min(dip, (high - there[0]) * (b - a) // (middle - a) + 1)
            if is_finite(there) and bend[1] <= 0:
                least = max(least, (low - there[1]) * (b - a) // (middle - a))
        return Plane(slope, 0, minus(chord, (least, dip)))


def _rising(point: Callable[[Any], Interval]) -> Callable[[Interval], Interval]:
    return lambda x: (point(x[0])[0], point(x[1])[1])


def _wave(quarters: int, x: Interval) -> Interval:
    if not is_finite(x):
        return -ONE, ONE
    turns = [(k + quarters) % 4 for k in series.quarter_turns(x)]
    low, high = hull(series.sin(x[0], quarters), series.sin(x[1], quarters))
    return -ONE if 3 in turns else max(low, -ONE), ONE if 1 in turns else min(high, ONE)


def _tan(x: Interval) -> Interval:
    if not is_finite(x) or any(k % 2 for k in series.quarter_turns(x)):
        return WHOLE
    return hull(*(times(series.sin(t, 0), reciprocal(series.sin(t, 1))) for t in x))


def _tanh(t: Any) -> Interval:
    return minus(_UNIT, times(_TWO, reciprocal(plus(series.exp(2 * t), _UNIT))))


def _arctan(t: Any) -> Interval:
    return series.angle(min(max(t, -CAP), CAP), ONE)  # Beyond that, it gains less than its error.


def _power(exponent: Fraction, x: Interval) -> Interval:
    """Unless the exponent is whole, x is not negative."""
    if not exponent:
        return _UNIT
    parts = []
    for low, high in sides_of_zero(x):
        size = hull(series.raised(abs(low), exponent), series.raised(abs(high), exponent))
        parts.append(negated(size) if low < 0 and exponent.numerator % 2 else size)
    return hull(*parts)


_square = partial(_power, Fraction(2))
_inverse_square = partial(_power, Fraction(-2))


def power(exponent: Fraction) -> Function:
    """Return the function that raises to a fixed power."""
    weight, lower = between(*[exponent * (exponent - 1)] * 2), exponent - 2
    return Function(
        partial(_power, exponent),
        lambda x, z: times(weight, _power(lower, x)),
        nonnegative=exponent.denominator > 1,
    )


def table(knots: Vector, heights: Vector) -> Function:
    """Return the function that joins some points by lines, and is level beyond them. The knots increase."""
    corners = [(between(t, t), between(z, z)) for t, z in zip(knots, heights, strict=True)]
    slack = min(fixed(max(map(abs, heights))) >> SLACK, CAP)

    def point(end: Any) -> Interval:
        t = knots[0] if end == -inf else knots[-1] if end == inf else Fraction(end, ONE)
        k = bisect_right(knots, t)
        z = heights[max(k - 1, 0)]
        if 0 < k < len(knots):
            z += (heights[k] - z) * (t - knots[k - 1]) / (knots[k] - knots[k - 1])
        return between(z, z)

    def kinks(x: Interval) -> list[tuple[Interval, Interval]]:
        first = bisect_left(corners, x[0], key=lambda corner: corner[0][1])
        return corners[first : bisect_right(corners, x[1], key=lambda corner: corner[0][0])]

    def image(x: Interval) -> Interval:
        return plus(hull(*map(point, set(x)), *(z for _, z in kinks(x))), (-slack, slack))

    return Function(image, kinks=kinks, cost=100 + len(knots) // 4)


def _twice(x: Interval, y: Interval, most: float = inf) -> Interval:
    """Return 2 x y, which is known to be at most so many hundredths in size."""
    bound = most if most == inf else int(most) * ONE // 100
    return meet(times(_TWO, times(x, y)), (-bound, bound))


UNARY = {
    "exp": Function(_rising(series.exp), lambda x, z: z),
    "log": Function(_rising(series.log), lambda x, z: negated(_inverse_square(x)), nonnegative=True),
    "sin": Function(partial(_wave, 0), lambda x, z: negated(z)),
    "cos": Function(partial(_wave, 1), lambda x, z: negated(z)),
    "tan": Function(_tan, lambda x, z: _twice(z, plus(_UNIT, _square(z)))),
    "tanh": Function(_rising(_tanh), lambda x, z: _twice(z, minus(_square(z), _UNIT), 77)),
    "arctan": Function(
        _rising(_arctan), lambda x, z: _twice(negated(x), _inverse_square(plus(_UNIT, _square(x))), 65)
    ),
    "absolute": Function(
        lambda x: (max(x[0], -x[1], 0), max(-x[0], x[1])),
        kinks=lambda x: [((0, 0), (0, 0))] * overlap(x, (0, 0)),
        cost=4,
    ),
}
