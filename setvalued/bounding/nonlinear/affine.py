"""Enclose each node as an affine function of the states and noises, plus a bounded remainder.

Each operation is a plane through its operands' intervals: ``z = z₀ + s (a − a₀) + t (b − b₀) ± e``. The
planes are then composed. They hold for every trajectory that fits, since the intervals do.
"""

from __future__ import annotations

import math

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_order
from setvalued.bounding.kernels.rounding import middle_and_radius
from setvalued.bounding.nonlinear.angles import tangent_plane
from setvalued.bounding.nonlinear.functions import secant
from setvalued.bounding.nonlinear.intervals import LIBRARY_SLACK, SLACK, TINY, add
from setvalued.bounding.nonlinear.layout import (
    ADD,
    ANGLE,
    CENTER,
    DETAIL,
    ERROR,
    FIRST,
    FORM,
    FORWARD,
    HEADER,
    HIGH,
    LEAF,
    LIVE,
    LOW,
    MAXIMUM,
    MEET,
    MULTIPLY,
    NEGATIVE,
    NODES,
    NOISES,
    OPERATION,
    REFLECTION,
    SECOND,
    SPAN,
    SUBTRACT,
    TURNED,
    WIDTH,
)


@in_order
def _plane(stage: Array, node: int, room: Array) -> tuple[float, float, float, float, float, float]:
    """Return s, t, a₀, b₀, z₀ and e. Where there is no plane, e is infinite or NaN."""
    at = HEADER + WIDTH * node
    operation, first, second = int(stage[at + OPERATION]), int(stage[at + FIRST]), int(stage[at + SECOND])
    a, b, c, d = room[first, LOW], room[first, HIGH], room[second, LOW], room[second, HIGH]
    a0, b0 = room[first, CENTER], room[second, CENTER]
    if operation <= SUBTRACT:
        sign = 1.0 if operation == ADD else -1.0
        return 1.0, sign, a0, b0, a0 + sign * b0, SLACK * (max(-a, b) + max(-c, d))
    if operation in (NEGATIVE, MEET):
        sign = 1.0 if operation == MEET else -1.0
        return sign, 0.0, a0, b0, sign * a0, 0.0
    if operation == REFLECTION:
        return 0.0, 0.0, a0, b0, 0.0, math.inf
    if operation == MULTIPLY:
        (a0, first_radius), (b0, second_radius) = middle_and_radius(a, b), middle_and_radius(c, d)
        return b0, a0, a0, b0, a0 * b0, first_radius * second_radius + SLACK * max(-a, b) * max(-c, d)
    if operation == MAXIMUM:
        # With 0 ≤ s ≤ 1, max(a, b) exceeds s a + (1 − s) b by (1 − s)(a − b) or by s (b − a).
        under, over = add(a, b, -d, -c)
        s = 1.0 if under >= 0 else 0.0 if over <= 0 else over / (over - under)
        e = max(-s * under, (1 - s) * over, 0.0) / 2
        rounding = 4 * EPSILON * (abs(a0) + abs(b0) + max(-c, d)) if 0 < s < 1 else 0.0
        return s, 1 - s, a0, b0, s * a0 + (1 - s) * b0 + e, e + rounding
    if operation <= ANGLE:
        return tangent_plane((a, b, c, d), room[node, TURNED] > 0)
    s, a0, z0, e = secant(operation, a, b, stage[at + DETAIL], stage)
    return s, 0.0, a0, b0, z0, e + LIBRARY_SLACK * max(-room[node, LOW], room[node, HIGH])


@in_order
def linearise(stage: Array, box: Array, size: int, room: Array) -> bool:
    """Give each live node its form, about the middle of a finite box. Tell whether any state is left.

    Each form narrows its node's interval, too. A node with no good form is just that interval.
    """
    count, extent = size + int(stage[NOISES]), 0.0
    for i in range(int(stage[NODES])):
        at, line = HEADER + WIDTH * i, room[i]
        if i >= count and not line[LIVE]:
            continue
        center, error, span = 0.0, math.inf, 0.0
        if i >= count and stage[at + OPERATION] != LEAF:
            first, second = room[int(stage[at + FIRST])], room[int(stage[at + SECOND])]
            s, t, a0, b0, z0, error = _plane(stage, i, room)
            center, terms = z0, abs(z0)
            for j in range(count):
                line[FORM + j] = s * first[FORM + j] + t * second[FORM + j]
                span += abs(line[FORM + j]) * room[j, SPAN]
            for slope, operand, middle in ((s, first, a0), (t, second, b0)):
                if slope != 0:
                    center += slope * (operand[CENTER] - middle)
                    error += abs(slope) * operand[ERROR]
                    terms += abs(slope) * (abs(operand[CENTER] - middle) + operand[SPAN])
            # The last term covers coefficients that underflow.
            span *= 1 + (count + 2) * EPSILON
            error = (error + 4 * EPSILON * terms) * (1 + 8 * EPSILON) + TINY * (1 + extent)
        if error + span + abs(center) < math.inf:
            low, high = add(center, center, -(span + error), span + error)
            line[LOW], line[HIGH] = max(line[LOW], low), min(line[HIGH], high)
            if line[LOW] > line[HIGH]:
                return False
        if not (error + span + abs(center) < math.inf and error < line[FORWARD] + 64 * EPSILON * abs(center)):
            (center, error), span = middle_and_radius(line[LOW], line[HIGH]), 0.0
            if not error < math.inf:
                center, error = 0.0, math.inf
            for j in range(count):
                line[FORM + j] = 0.0
        if i < size:
            center, span = middle_and_radius(box[0, i], box[1, i])
        elif i < count:
            center, span = (center, error) if stage[at + SECOND] == 1 else (0.0, 1.0)
        if i < count:
            line[FORM + i], error, extent = 1.0, 0.0, extent + span
        line[CENTER], line[ERROR], line[SPAN] = center, error, span
    return True
