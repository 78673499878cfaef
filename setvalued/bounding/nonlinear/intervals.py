"""Interval arithmetic, rounded outward (Moore, 1966).

Each result also holds what floating point would make of the operation. So a trajectory that was itself
computed in floating point is enclosed too, and an infinite end belongs to its interval.

Two rules keep NaN harmless. An end that is not a number means no bound on that side: see `ends`. And an
interval is empty only if ``low > high``, which NaN fails.
"""

from __future__ import annotations

import math

from setvalued.arrays import EPSILON
from setvalued.bounding.kernels.compiling import in_order

Interval = tuple[float, float]

#: Results widen by these shares: of a sum or a product, and of a library function. Libraries promise 4 ulp.
SLACK, LIBRARY_SLACK = 2 * EPSILON, 16 * EPSILON
#: The first covers underflow. A result that overflows is at least the second.
TINY, HUGE = 1e-300, 1e308


@in_order
def ends(low: float, high: float) -> Interval:
    """Return the interval with infinity in the place of an end that is not a number."""
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


@in_order
def outward(low: float, high: float, share: float) -> Interval:
    """Widen an interval by a share of each end."""
    low, high = min(low, HUGE), max(high, -HUGE)
    return ends(low - (abs(low) * share + TINY), high + (abs(high) * share + TINY))


@in_order
def add(a: float, b: float, c: float, d: float) -> Interval:
    """Return ``[a, b] + [c, d]``. The allowance follows the terms, so a sum may be taken in any order.

    Here and in `multiply`, rounding never takes positive terms below zero, where it would make a pole.
    """
    a, b, c, d = min(a, HUGE), max(b, -HUGE), min(c, HUGE), max(d, -HUGE)
    low, high = a + c - (SLACK * abs(a) + SLACK * abs(c)), b + d + (SLACK * abs(b) + SLACK * abs(d))
    low, high = outward(low, high, 0.0)
    return max(low, 0.0) if a >= 0 and c >= 0 else low, high


@in_order
def multiply(a: float, b: float, c: float, d: float) -> Interval:
    """Return ``[a, b] · [c, d]``."""
    (a, b), (c, d), low, high = ends(a, b), ends(c, d), math.inf, -math.inf
    for product in (a * c, a * d, b * c, b * d):
        known = 0.0 if math.isnan(product) else product  # zero times an end that is infinite
        low, high = min(low, known), max(high, known)
    low, high = outward(low, high, SLACK)
    return max(low, 0.0) if a >= 0 and c >= 0 else low, high


@in_order
def factor(low: float, high: float, a: float, b: float, c: float, d: float) -> Interval:
    """Narrow ``[low, high]`` to the numbers whose product with one of ``[c, d]`` lies in ``[a, b]``."""
    (low, high), (a, b), (c, d) = ends(low, high), ends(a, b), ends(c, d)
    if a <= 0 <= b and c <= 0 <= d:
        return low, high
    least, most = math.inf, -math.inf
    for sign in (1.0, -1.0):
        near, far = max(min(sign * c, sign * d), 0.0), max(sign * c, sign * d)
        if far > 0:
            small, large = outward(1 / far, 1 / near if near > 0 else math.inf, SLACK)
            start, end = multiply(min(sign * a, sign * b), max(sign * a, sign * b), max(small, 0.0), large)
            start, end = max(start, low), min(end, high)
            if not start > end:
                least, most = min(least, start), max(most, end)
    return least, most
