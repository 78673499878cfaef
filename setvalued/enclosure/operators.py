"""The operators of a graph over intervals: their range, their inverse, and a plane that stays close.

Only the ranges and the bounds on second derivatives must be right. An inverse merely proposes a cut, which
the range then confirms.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.enclosure.graphs import ABSOLUTE, ARCTAN, COS, EXP, INTERP, LOG, POWER, SIN, TAN, TANH
from setvalued.numerics.compiling import in_order
from setvalued.numerics.intervals import (
    LIBRARY_SLACK,
    TINY,
    Interval,
    ends,
    factor,
    middle_and_radius,
    multiply,
    outward,
)

#: A table has its number of knots, the most that rounding changes a value by, the knots, and their heights.
COUNT, BLUR, KNOTS = range(3)


@in_order
def _raised(size: float, p: float) -> float:
    if size == 0:
        return 0.0 if p > 0 else math.inf
    if p == 2:
        return size * size
    return math.sqrt(size) if p == 0.5 else 1 / size if p == -1 else np.power(size, p)


@in_order
def _power(a: float, b: float, p: float) -> Interval:
    """Unless p is whole, a is not negative."""
    if p == 0:
        return 1.0, 1.0
    low, high = math.inf, -math.inf
    for sign in (1.0, -1.0):
        near, far = max(min(sign * a, sign * b), 0.0), max(sign * a, sign * b)
        if far > 0 or (a == b == 0 and sign > 0):
            first, second = _raised(near, p), _raised(far, p)
            least, most = outward(min(first, second), max(first, second), LIBRARY_SLACK)
            least = max(least, 0.0)
            if sign < 0 and np.floor(p / 2) != p / 2:
                least, most = -most, -least
            low, high = min(low, least), max(high, most)
    return low, high


@in_order
def _height(graph: Array, table: int, t: float) -> float:
    count = int(graph[table + COUNT])
    first, last = table + KNOTS, table + KNOTS + count - 1
    if t <= graph[first] or t >= graph[last]:
        return graph[(first if t <= graph[first] else last) + count]
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if graph[middle] <= t else (first, middle)
    share = (t - graph[first]) / (graph[last] - graph[first])
    return graph[first + count] + share * (graph[last + count] - graph[first + count])


@in_order
def image(operation: int, a: float, b: float, detail: float, graph: Array) -> Interval:
    """Return the range of a function over an interval of its domain."""
    a, b = ends(a, b)
    if operation == POWER:
        return _power(a, b, detail)
    if operation == ABSOLUTE:
        return max(a, -b, 0.0), max(-a, b)
    if operation == INTERP:
        table = int(detail)
        count, first, second = int(graph[table + COUNT]), _height(graph, table, a), _height(graph, table, b)
        low, high = min(first, second), max(first, second)
        for k in range(table + KNOTS, table + KNOTS + (count if a < b else 0)):
            if a < graph[k] < b:
                low, high = min(low, graph[k + count]), max(high, graph[k + count])
        return outward(low - graph[table + BLUR], high + graph[table + BLUR], 0.0)
    low, high = math.inf, -math.inf
    if SIN <= operation <= TAN and a < b:
        # These number the half turns, from one extreme or pole to the next. A huge end leaves them all open.
        offset = 0.0 if operation == COS else 0.5
        start, end = a / math.pi - offset, b / math.pi - offset
        start, end = (
            np.ceil(start - 4 * EPSILON * (abs(start) + 1)),
            np.floor(end + 4 * EPSILON * (abs(end) + 1)),
        )
        if operation == TAN and not start > end:
            return -math.inf, math.inf
        if not end - start < 1:
            return -1.0, 1.0
        if start == end:
            low = high = 1.0 if np.floor(start / 2) == start / 2 else -1.0
    for side in range(2 if a < b else 1):
        t = b if side else a
        if operation == EXP:
            value = np.exp(t)
        elif operation == LOG:
            value = np.log(t) if t > 0 else -math.inf
        elif operation <= TAN:
            value = np.sin(t) if operation == SIN else np.cos(t) if operation == COS else np.tan(t)
        else:
            value = np.tanh(t) if operation == TANH else np.arctan(t)
        if math.isnan(value):
            return -math.inf, math.inf
        low, high = min(low, value), max(high, value)
    low, high = outward(low, high, LIBRARY_SLACK)
    if operation in (SIN, COS, TANH):
        return max(low, -1.0), min(high, 1.0)
    return (max(low, 0.0) if operation == EXP else low), high


@in_order
def reflection(a: float, b: float, c: float, d: float, graph: Array) -> Interval:
    """Return the range of ``x**y − |x|**y``. It is ``−2 |x|**y`` for a negative x and an odd y, or else 0."""
    (a, b), (c, d) = ends(a, b), ends(c, d)
    first, last = np.ceil(c), np.floor(d)
    if a >= 0 or first > last or (first == last and first % 2 == 0):
        return 0.0, 0.0
    low, high = image(LOG, max(-b, 0.0), -a, 0.0, graph)
    low, high = multiply(low, high, first, last)
    low, high = image(EXP, low, high, 0.0, graph)
    low, high = multiply(low, high, -2.0, -2.0)
    return low, high if b < 0 and first == last else 0.0


@in_order
def _crossing(operation: int, level: float, start: float, sign: float, detail: float, graph: Array) -> float:
    """Return about where the function first reaches a level, going from `start`, times the way's sign."""
    first = second = math.nan
    nearest = math.inf
    if operation == POWER and (level >= 0 or detail % 2 == 1):
        first = math.copysign(_raised(abs(level), 1 / detail), level)
        second = -first if detail % 2 == 0 else first
    elif operation == EXP and level > 0:
        first = np.log(level)
    elif operation == LOG:
        first = np.exp(level)
    elif operation in (SIN, COS) and abs(level) < 1:
        first = math.asin(level) if operation == SIN else math.acos(level)
        second = (math.pi if operation == SIN else 0.0) - first
    elif operation == TAN:
        first = np.arctan(level)
        second = first + math.pi
    elif operation == TANH and abs(level) < 1:
        first = math.atanh(level)
    elif operation == ARCTAN and abs(level) < math.pi / 2:
        first = np.tan(level)
    elif operation == ABSOLUTE and level >= 0:
        first, second = level, -level
    elif operation == INTERP:
        table = int(detail)
        count = int(graph[table + COUNT])
        for k in range(table + KNOTS, table + KNOTS + count - 1):
            before, after = graph[k + count], graph[k + count + 1]
            if (
                min(before, after) - 4 * graph[table + BLUR]
                <= level
                <= max(before, after) + 4 * graph[table + BLUR]
            ):
                run, rise = graph[k + 1] - graph[k], after - before
                share = (
                    (level - before) / rise - sign * 4 * graph[table + BLUR] / abs(rise)
                    if rise
                    else (1 - sign) / 2
                )
                t = graph[k] + run * min(max(share, 0.0), 1.0) - sign * 4 * EPSILON * run
                if sign * t >= sign * start:
                    nearest = min(nearest, sign * t)
    for solution in (first, second):
        t = sign * solution
        if SIN <= operation <= TAN:
            t += 2 * math.pi * np.ceil((sign * start - t) / (2 * math.pi))
        if t >= sign * start:
            nearest = min(nearest, t)
    return nearest


@in_order
def _misses(operation: int, a: float, b: float, low: float, high: float, detail: float, graph: Array) -> bool:
    """Tell whether the function stays out of ``[low, high]``. The sides of a pole at zero count apart."""
    pole = operation == POWER and detail < 0 and a < 0 < b
    for side in range(2 if pole else 1):
        least, most = image(operation, 0.0 if side else a, 0.0 if pole and not side else b, detail, graph)
        if not (least > high or most < low):
            return False
    return True


@in_order
def preimage(
    operation: int, a: float, b: float, low: float, high: float, detail: float, graph: Array
) -> Interval:
    """Narrow ``[a, b]`` to where the function can lie in ``[low, high]``. The ends cross if it cannot."""
    (a, b), (under, over) = ends(a, b), outward(low, high, 4 * LIBRARY_SLACK)
    for sign in (1.0, -1.0):
        start, end = (a, b) if sign > 0 else (b, a)
        if not _misses(operation, start, start, low, high, detail, graph):
            continue
        reached = sign * end
        for level in (under, over):
            reached = min(reached, _crossing(operation, level, start, sign, detail, graph))
        t = end if reached == sign * end else sign * (reached - 8 * EPSILON * abs(reached) - TINY)
        if sign * t > sign * start and _misses(
            operation, min(start, t), max(start, t), low, high, detail, graph
        ):
            if t == end:
                return math.inf, -math.inf
            a, b = (t, b) if sign > 0 else (a, t)
    return a, b


@in_order
def _bend(operation: int, a: float, b: float, low: float, high: float, detail: float) -> Interval:
    """Enclose the second derivative, to nine digits. The function's range is ``[low, high]``."""
    if operation in (POWER, LOG):
        p, weight = (detail, detail * (detail - 1)) if operation == POWER else (0.0, -1.0)
        least, most = _power(a, b, p - 2)
        return (weight * least, weight * most) if weight > 0 else (weight * most, weight * least)
    if operation == EXP:
        return low, high
    if operation in (SIN, COS):
        return -high, -low
    if operation == TAN:
        return 2 * low * (1 + low * low), 2 * high * (1 + high * high)
    if operation == TANH:
        near = max(low, -high, 0.0)
        size = min(0.77, 2 * max(-low, high) * (1 - near * near + EPSILON))
    else:
        near = min(max(a, -b, 0.0), 1e70)
        size = min(0.65, 2 * max(-a, b) / (1 + near * near) ** 2)
    return (-size if b > 0 else 0.0), (size if a < 0 else 0.0)


@in_order
def secant(
    operation: int, a: float, b: float, detail: float, graph: Array
) -> tuple[float, float, float, float]:
    """Return ``slope, middle, height, error``: f(t) is within error of ``height + slope (t − middle)``.

    The error may be infinite or NaN. A function leaves its chord by ``f''(ξ) (t − a)(t − b) / 2``. A convex
    one also dips at most twice as far as it does in the middle, which serves where f'' has no bound.
    """
    middle, radius = middle_and_radius(a, b)
    least, most = image(operation, a, b, detail, graph)
    if not (a < b and radius < math.inf and most - least < math.inf):
        return 0.0, 0.0, 0.0, math.inf
    first, first_high = image(operation, a, a, detail, graph)
    last, last_high = image(operation, b, b, detail, graph)
    slope = ((last + last_high) - (first + first_high)) / 2 / (b - a)
    low = min(first - slope * (a - middle), last - slope * (b - middle))
    high = max(first_high - slope * (a - middle), last_high - slope * (b - middle))
    rounding = 8 * EPSILON * (abs(slope) * radius + max(-least, most)) + TINY
    if operation == ABSOLUTE:
        low = min(low, slope * middle) if a < 0 < b else low
    elif operation == INTERP:
        table = int(detail)
        count, rounding = int(graph[table + COUNT]), rounding + graph[table + BLUR]
        for k in range(table + KNOTS, table + KNOTS + count):
            if a < graph[k] < b:
                off = graph[k + count] - slope * (graph[k] - middle)
                low, high = min(low, off), max(high, off)
    else:
        down, up = _bend(operation, a, b, least, most, detail)
        dip, rise = max(up, 0.0) * radius * radius / 2, max(-down, 0.0) * radius * radius / 2
        if radius > 0.1 * abs(middle) or dip + rise > 0.1 * (most - least) > 0:
            there, there_high = image(operation, middle, middle, detail, graph)
            central = radius > 1e-6 * abs(middle)
            dip = min(dip, max(2 * (high - there + rounding), 0.0)) if central and down >= 0 else dip
            rise = min(rise, max(2 * (there_high - low + rounding), 0.0)) if central and up <= 0 else rise
        low, high = low - dip * (1 + 1e-8), high + rise * (1 + 1e-8)
    height, error = middle_and_radius(low, high)
    return slope, middle, height, error + rounding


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
    slack = 128 * EPSILON * (period + abs(least) + abs(most)) + TINY
    if not most - least + 2 * slack < period:
        return -math.inf, math.inf, False
    first = np.ceil((low - most - slack - 8 * EPSILON * abs(low)) / period)
    last = np.floor((high - least + slack + 8 * EPSILON * abs(high)) / period)
    if first > last:
        return math.inf, -math.inf, False
    start, end = outward(least + first * period - slack, most + last * period + slack, 16 * EPSILON)
    return start, end, first < last
