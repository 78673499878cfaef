"""The direction of a point in the plane, and readings that are known only up to whole periods."""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON
from setvalued.bounding.kernels.compiling import in_order
from setvalued.bounding.kernels.rounding import middle_and_radius
from setvalued.bounding.nonlinear.intervals import (
    LIBRARY_SLACK,
    TINY,
    Interval,
    ends,
    factor,
    multiply,
    outward,
)

#: A rectangle is its least and greatest y, and then x.
Rectangle = tuple[float, float, float, float]


@in_order
def meets_cut(box: Rectangle) -> bool:
    """Tell whether a rectangle touches the ray along which arctan2 jumps."""
    return not (box[2] > 0 or box[0] > 0 or box[1] < 0)


@in_order
def _direction(y: float, x: float, turned: bool) -> float:
    angle = math.atan2(y, x)
    return angle + 2 * math.pi if turned and angle < 0 else angle


@in_order
def directions(box: Rectangle, turned: bool) -> Interval:
    """Return the range of arctan2. If it is `turned` it runs from 0 to 2π, and x must be negative."""
    low, high = math.inf, -math.inf
    for y in ends(box[0], box[1]):
        for x in ends(box[2], box[3]):
            angle = _direction(y, x, turned)
            low, high = min(low, angle), max(high, angle)
    if meets_cut(box) and not turned:
        low, high = -math.pi, math.pi
    return outward(low, high, LIBRARY_SLACK)


@in_order
def within_cone(box: Rectangle, low: float, high: float) -> Rectangle:
    """Narrow a rectangle to the points whose direction lies in ``[low, high]``."""
    south, north, west, east = box
    for side in range(2 if high - low < 3 else 0):
        # The point lies to the left of one edge, and to the right of the other: c y ≥ s x.
        sign, angle = (-1.0, high + 1e-13) if side else (1.0, low - 1e-13)
        c, s = sign * math.cos(angle), sign * math.sin(angle)
        south, north = factor(south, north, multiply(s, s, west, east)[0], math.inf, c, c)
        if south > north:
            break
        west, east = factor(west, east, -math.inf, multiply(c, c, south, north)[1], s, s)
        if west > east:
            break
    return south, north, west, east


@in_order
def tangent_plane(box: Rectangle, turned: bool) -> tuple[float, float, float, float, float, float]:
    """Return the slopes along y and x, the middles of y and x, the direction there, and the plane's error.

    At a distance ρ from the origin, the Hessian has the eigenvalues ±1/ρ².
    """
    y, tall = middle_and_radius(box[0], box[1])
    x, wide = middle_and_radius(box[2], box[3])
    nearest = max(box[0], -box[1], 0.0) ** 2 + max(box[2], -box[3], 0.0) ** 2
    square = x * x + y * y
    if (meets_cut(box) and not turned) or not (nearest > 1e-200 and square < 1e200):
        return 0.0, 0.0, 0.0, 0.0, 0.0, math.inf
    along_y, along_x = x / square, -y / square
    error = (tall * tall + wide * wide) / nearest * (0.5 + 1e-9) + 1e-100
    error += 8 * EPSILON * (abs(along_y) * tall + abs(along_x) * wide)
    return along_y, along_x, y, x, _direction(y, x, turned), error + 7 * LIBRARY_SLACK


@in_order
def windings(low: float, high: float, least: float, most: float, period: float) -> tuple[float, float, bool]:
    """Return the hull of the copies of ``[least, most]``, whole periods apart, that meet ``[low, high]``.

    Also tell whether there are several, with gaps between them. The allowance covers a period that is a few
    ulp from the turn of an ANGLE.
    """
    room = 128 * EPSILON * (period + abs(least) + abs(most)) + TINY
    if not most - least + 2 * room < period:
        return -math.inf, math.inf, False
    first = np.ceil((low - most - room - 8 * EPSILON * abs(low)) / period)
    last = np.floor((high - least + room + 8 * EPSILON * abs(high)) / period)
    if first > last:
        return math.inf, -math.inf, False
    start, end = outward(least + first * period - room, most + last * period + room, 16 * EPSILON)
    return start, end, first < last
