"""Arithmetic on large numbers that stand close together. Its order is fixed, so it costs the fewest ulp."""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_order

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
