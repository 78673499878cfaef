"""Outward rounding, and interval arithmetic (Moore, 1966), for the kernels. The order of each sum is fixed.

Each result also holds what floating point would make of the operation. So a trajectory that was itself
computed in floating point is enclosed too, and an infinite end belongs to its interval.

Two rules keep NaN harmless. An end that is not a number means no bound on that side: see `ends`. And an
interval is empty only if ``low > high``, which NaN fails.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import in_order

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


#: No width or scale goes below the first, and none may pass the second, so that squares stay normal floats.
SMALLEST, LARGEST = 1e-130, 1e140


@in_order
def at_center(row: Array, center: Array, value: float, measured: bool) -> tuple[float, float]:
    """Return ``row · [1; center] + value``, and an allowance for its rounding.

    The allowance is twice what this sum can lose. The other half is for data that were themselves computed
    or written down in floating point: exact sensors would otherwise contradict them in the last place.
    """
    total = size = operations = 0.0
    for k in range(len(center)):
        product = row[1 + k] * center[k]
        if product != 0.0:
            operations += (size > 0.0) + (abs(row[1 + k]) != 1.0)
            total, size = total + product, size + abs(product)
    error = operations * size
    for term in (row[0], value):
        if term != 0.0:
            error += abs(total + term) if total != 0.0 else 0.0
            total += term
    if measured:
        error += abs(value)
    elif size > 0.0:
        for k in range(1 + len(center), len(row)):
            if row[k] != 0.0:
                return total, EPSILON * (error + 0.5 * abs(total))
    return total, EPSILON * error


@in_order
def add_outward(a: float, b: float, sign: float) -> float:
    """Return ``a + b``, rounded up for a positive sign and down for a negative one."""
    total = a + b
    if sign * (total - a) < sign * b or sign * (total - b) < sign * a:
        return float(np.nextafter(total, sign * math.inf))
    return total


@in_order
def axis_corners(center: float, square: float) -> tuple[float, float]:
    """Return what `sets.ellipsoid.axis_bounds` does, for one coordinate."""
    radius = math.sqrt(square) * (1 + 3 * EPSILON)
    if radius > 0:
        reach = abs(center) + radius
        radius += (float(np.nextafter(reach, math.inf)) - reach) * (0.5 + 4 * EPSILON)
    return center - radius, center + radius


@in_order
def middle_and_radius(lower: float, upper: float) -> tuple[float, float]:
    """Return a point of an interval, and a distance from it that reaches both ends."""
    middle = 0.5 * lower + 0.5 * upper
    return middle, max(upper - middle, middle - lower) * (1 + 2 * EPSILON)
