"""Interval arithmetic, rounded outward.

Each result also holds what floating point would make of the operation. So a trajectory that was itself
computed in floating point is enclosed too. An end may be infinite. It is never NaN.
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
def outward(low: float, high: float, share: float) -> Interval:
    """Widen an interval by a share of each end."""
    low = -math.inf if math.isnan(low) else min(low, HUGE)
    high = math.inf if math.isnan(high) else max(high, -HUGE)
    return low - (abs(low) * share + TINY), high + (abs(high) * share + TINY)


@in_order
def add(a: float, b: float, c: float, d: float) -> Interval:
    """Return ``[a, b] + [c, d]``. The allowance follows the terms, so a sum may be taken in any order."""
    return outward(a + c - SLACK * (abs(a) + abs(c)), b + d + SLACK * (abs(b) + abs(d)), 0.0)


@in_order
def multiply(a: float, b: float, c: float, d: float) -> Interval:
    """Return ``[a, b] · [c, d]``."""
    low, high = math.inf, -math.inf
    for product in (a * c, a * d, b * c, b * d):
        known = 0.0 if math.isnan(product) else product  # zero times an end that is infinite
        low, high = min(low, known), max(high, known)
    return outward(low, high, SLACK)


@in_order
def factor(low: float, high: float, a: float, b: float, c: float, d: float) -> Interval:
    """Narrow ``[low, high]`` to the numbers whose product with one of ``[c, d]`` lies in ``[a, b]``."""
    if a <= 0 <= b and c <= 0 <= d:
        return low, high
    least, most = math.inf, -math.inf
    for sign in (1.0, -1.0):
        near, far = max(min(sign * c, sign * d), 0.0), max(sign * c, sign * d)
        if far > 0:
            small, large = outward(1 / far, 1 / near if near > 0 else math.inf, SLACK)
            start, end = multiply(min(sign * a, sign * b), max(sign * a, sign * b), max(small, 0.0), large)
            start, end = max(start, low), min(end, high)
            if start <= end:
                least, most = min(least, start), max(most, end)
    return least, most
