"""Contract boxes against the stages: forward through each graph, and back (Benhamou and others, 1999)."""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import in_order
from setvalued.bounding.nonlinear.angles import directions, meets_cut, windings, within_cone
from setvalued.bounding.nonlinear.functions import image, preimage, reflection
from setvalued.bounding.nonlinear.intervals import LIBRARY_SLACK, SLACK, add, ends, factor, multiply, outward
from setvalued.bounding.nonlinear.layout import (
    ADD,
    ANGLE,
    CUT,
    DETAIL,
    FIRST,
    FORWARD,
    HEADER,
    HIGH,
    LEAF,
    LEAST,
    LIVE,
    LOG,
    LOW,
    MAXIMUM,
    MEET,
    MOST,
    MOTION,
    MULTIPLY,
    NEGATIVE,
    NODE,
    NODES,
    OPERATION,
    OUTPUTS,
    PERIOD,
    POWER,
    REFLECTION,
    SECOND,
    SENSOR,
    SUBTRACT,
    TURNED,
    VALUE,
    WIDTH,
    output_at,
)

#: What a contraction has done.
EMPTY, SAME, SHRUNK = -1, 0, 1
#: A side has shrunk if it is left with less than this share of its length.
WORTHWHILE = 0.95


@in_order
def tighten(box: Array, j: int, low: float, high: float) -> int:
    """Cut one side of a box, ``(2, sides)``, to an interval."""
    box[0, j], box[1, j] = ends(box[0, j], box[1, j])
    before = box[1, j] - box[0, j]
    if low > box[0, j]:
        box[0, j] = low
    if high < box[1, j]:
        box[1, j] = high
    if box[0, j] > box[1, j]:
        return EMPTY
    return SHRUNK if box[1, j] - box[0, j] < WORTHWHILE * before else SAME


@in_order
def _cut(room: Array, node: int, low: float, high: float) -> bool:
    """Narrow a node, and tell whether anything is left of it."""
    if low > room[node, LOW]:
        room[node, LOW], room[node, CUT] = low, 1.0
    if high < room[node, HIGH]:
        room[node, HIGH], room[node, CUT] = high, 1.0
    return not room[node, LOW] > room[node, HIGH]


@in_order
def _needs_positive(operation: int, detail: float, exponent: Array) -> bool:
    """Tell whether an operation is not defined for a negative first operand."""
    if operation == REFLECTION:
        return bool(np.ceil(exponent[LOW]) > exponent[HIGH])
    return operation == LOG or (operation == POWER and detail != int(detail))


@in_order
def forward(stage: Array, box: Array, size: int, room: Array) -> bool:
    """Enclose the live nodes, each operand cut to its function's domain. Tell whether any state is left."""
    nodes = int(stage[NODES])
    for i in range(nodes):
        room[i, LIVE] = room[i, CUT] = room[i, TURNED] = 0.0
    for output in range(int(stage[OUTPUTS])):
        at = output_at(stage, output)
        if not math.isnan(stage[at + VALUE]):
            room[int(stage[at + NODE]), LIVE] = 1.0
    for i in range(nodes - 1, -1, -1):
        at = HEADER + WIDTH * i
        if room[i, LIVE] and stage[at + OPERATION] != LEAF:
            room[int(stage[at + FIRST]), LIVE] = room[int(stage[at + SECOND]), LIVE] = 1.0
    for i in range(nodes):
        at = HEADER + WIDTH * i
        operation, low, high = int(stage[at + OPERATION]), stage[at + LEAST], stage[at + MOST]
        if i < size:
            low, high = box[0, i], box[1, i]
        elif operation != LEAF and room[i, LIVE]:
            first, second, detail = int(stage[at + FIRST]), int(stage[at + SECOND]), stage[at + DETAIL]
            if _needs_positive(operation, detail, room[second]) and not _cut(room, first, 0.0, math.inf):
                return False
            a, b, c, d = room[first, LOW], room[first, HIGH], room[second, LOW], room[second, HIGH]
            if operation <= SUBTRACT:
                low, high = add(a, b, c, d) if operation == ADD else add(a, b, -d, -c)
            elif operation == MULTIPLY:
                low, high = multiply(a, b, c, d)
            elif operation == MEET:
                low, high = max(a, c), min(b, d)
                if low > high:
                    return False
            elif operation == REFLECTION:
                low, high = reflection(a, b, c, d, stage)
            elif operation == MAXIMUM:
                low, high = max(a, c), max(b, d)
            elif operation <= ANGLE:
                turned = operation == ANGLE and d < 0 and meets_cut((a, b, c, d))
                low, high = directions((a, b, c, d), turned)
                room[i, TURNED] = 1.0 if turned else 0.0
            elif operation == NEGATIVE:
                low, high = -b, -a
            else:
                low, high = image(operation, a, b, detail, stage)
        low, high = ends(low, high)
        room[i, LOW], room[i, HIGH], room[i, FORWARD] = low, high, high / 2 - low / 2
    return True


@in_order
def allowed(stage: Array, at: int, room: Array) -> tuple[float, float, bool]:
    """Return where the node of a sensor's output must lie, and whether its winding is still open."""
    value, node = stage[at + VALUE], int(stage[at + NODE])
    low, high = add(value, value, -stage[at + MOST], -stage[at + LEAST])
    if stage[at + PERIOD] > 0:
        return windings(room[node, LOW], room[node, HIGH], low, high, stage[at + PERIOD])
    return low, high, False


@in_order
def backward(stage: Array, after: Array, room: Array) -> int:
    """Cut the outputs to their targets, and pass that on to the operands. A motion also cuts `after`."""
    result = SAME
    for output in range(int(stage[OUTPUTS])):
        at = output_at(stage, output)
        node, least, most = int(stage[at + NODE]), stage[at + LEAST], stage[at + MOST]
        if stage[SENSOR] == MOTION:
            low, high = add(room[node, LOW], room[node, HIGH], least, most)
            done = tighten(after, output, low, high)
            if done == EMPTY:
                return EMPTY
            result = max(result, done)
            low, high = add(after[0, output], after[1, output], -most, -least)
        elif math.isnan(stage[at + VALUE]):
            continue
        else:
            low, high, _ = allowed(stage, at, room)
        if not _cut(room, node, low, high):
            return EMPTY
    for i in range(int(stage[NODES]) - 1, -1, -1):
        at = HEADER + WIDTH * i
        operation, first, second = int(stage[at + OPERATION]), int(stage[at + FIRST]), int(stage[at + SECOND])
        if operation in (LEAF, REFLECTION) or not room[i, CUT]:
            continue
        low, high = outward(room[i, LOW], room[i, HIGH], SLACK if operation <= MAXIMUM else LIBRARY_SLACK)
        a, b, c, d = room[first, LOW], room[first, HIGH], room[second, LOW], room[second, HIGH]
        if operation == ADD:
            (a, b), (c, d) = add(low, high, -d, -c), add(low, high, -b, -a)
        elif operation == SUBTRACT:
            (a, b), (c, d) = add(low, high, c, d), add(a, b, -high, -low)
        elif operation == MULTIPLY:
            (a, b), (c, d) = factor(a, b, low, high, c, d), factor(c, d, low, high, a, b)
        elif operation == MEET:
            a, b = low, high
        elif operation == MAXIMUM:
            a, b, c, d = (low if d < low else a), high, (low if b < low else c), high
        elif operation <= ANGLE:
            a, b, c, d = within_cone((a, b, c, d), low, high)
        elif operation == NEGATIVE:
            a, b = -high, -low
        else:
            a, b = preimage(operation, a, b, low, high, stage[at + DETAIL], stage)
        if not (_cut(room, first, a, b) and _cut(room, second, c, d)):
            return EMPTY
    return result
