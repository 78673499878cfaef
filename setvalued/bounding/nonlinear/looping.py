"""Many rows in one compiled loop, for outliers on a model whose states do not interact.

There a cell is just a box, contraction is exact, and no older row is needed. The cases are those of `cases`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import compiled, in_place
from setvalued.bounding.kernels.rounding import LARGEST
from setvalued.bounding.linear.tape import Whole
from setvalued.bounding.nonlinear.contraction import EMPTY, backward, forward, tighten
from setvalued.bounding.nonlinear.layout import FORM, HIGH, LENGTH, LOW, NODES, SENSOR
from setvalued.bounding.nonlinear.merging import CLASS, COLUMNS, LEAST_WIDTH, merge_cheapest


@compiled
def go_through(
    stages: Array,
    slots: Whole,
    data: Array,
    heard: Any,
    wild: Whole,
    limits: Array,
    count: int,
    boxes: Array,
    ages: Whole,
    counts: Whole,
    found: Array,
    trusted: Any,
) -> int:
    """Take the first `count` cells of `boxes` and `ages` through rows, and return how many were done.

    `stages` is a row with its motion and every sensor, whose `slots` take a line of `data`. `wild` has each
    sensor's first age, the end of its ages, and m − 1. Each row gets its cells in `found` and `counts`, and
    marks the sensors that some cell has `trusted`. A row that leaves no state, or no bound, is not done.
    """
    size, most, at, nodes = boxes.shape[2], len(boxes), 0, 0
    while at < len(stages):
        at, nodes = at + int(stages[at + LENGTH]), max(nodes, int(stages[at + NODES]))
    room, floors, table = np.empty((nodes, FORM)), np.empty(size), np.zeros((most, COLUMNS))
    new, shares = np.empty((most, 2, size)), np.empty((most, ages.shape[1]))
    aged, into = np.empty((most, ages.shape[1]), np.int64), np.empty(most, np.int64)
    believes = np.empty((most, len(wild)), np.bool_)
    for row in range(len(data)):
        for k in range(len(slots)):
            stages[slots[k]] = data[row, k]
        at = made = 0
        while at < len(stages):
            stage, sensor = stages[at:], int(stages[at + SENSOR])
            at, kept = at + int(stage[LENGTH]), 0
            if sensor >= 0 and not heard[row, sensor]:
                continue
            first, end, never = (
                (wild[sensor, 0], wild[sensor, 1], wild[sensor, 2]) if sensor >= 0 else (0, 0, 0)
            )
            total = trusting = made if sensor >= 0 else count
            for c in range(trusting if end > first else 0):  # A copy of each cell that can spends an outlier.
                spends = aged[c, end - 1] == never
                for k in range(first, end):
                    aged[c, k] = min(aged[c, k] + 1, never)
                if spends:
                    _copy(new, aged, believes, c, total)
                    for k in range(first, end):
                        aged[total, k] = aged[c, k - 1] if k > first else 0
                    total += 1
            for c in range(total):
                if sensor < 0:
                    for j in range(size):
                        new[c, 0, j], new[c, 1, j] = limits[0, j], limits[1, j]
                    for k in range(ages.shape[1]):
                        aged[c, k] = ages[c, k]
                    for i in range(len(wild)):
                        believes[c, i] = False
                if c < trusting:
                    if not forward(stage, new[c] if sensor >= 0 else boxes[c], size, room):
                        continue
                    if backward(stage, new[c], room) == EMPTY:
                        continue
                    for j in range(size if sensor >= 0 else 0):
                        tighten(new[c], j, room[j, LOW], room[j, HIGH])
                        believes[c, sensor] = True
                _copy(new, aged, believes, c, kept)
                kept += 1
            made = kept
        for j in range(size):
            low, high = math.inf, -math.inf
            for c in range(made):
                low, high = min(low, new[c, 0, j]), max(high, new[c, 1, j])
            if not (made and max(-low, high) < LARGEST):
                return row
            floors[j] = LEAST_WIDTH * (high - low) + 1e-12 * abs(high) + 1e-150
        for c in range(made):
            into[c], table[c, CLASS] = c, 0.0
            for i in range(len(wild)):
                trusted[row, i] |= believes[c, i]
                table[c, CLASS] *= wild[i, 1] - wild[i, 0] + 1
                for k in range(wild[i, 0], wild[i, 1]):
                    shares[c, k] = aged[c, k] / (wild[i, 2] + 1)
                    table[c, CLASS] += aged[c, k] == k - wild[i, 0]
        merge_cheapest(new, shares, table, floors, found.shape[1], 1.0, into[:made])
        for c in range(made):
            for k in range(ages.shape[1]):
                aged[into[c], k] = max(aged[into[c], k], aged[c, k])
        count = 0
        for c in range(made):
            if into[c] == c:
                for j in range(size):
                    for side in range(2):
                        boxes[count, side, j] = found[row, count, side, j] = new[c, side, j]
                for k in range(ages.shape[1]):
                    ages[count, k] = aged[c, k]
                count += 1
        counts[row] = count
    return len(data)


@in_place
def _copy(boxes: Array, ages: Whole, believes: Any, source: int, target: int) -> None:
    for j in range(boxes.shape[2]):
        boxes[target, 0, j], boxes[target, 1, j] = boxes[source, 0, j], boxes[source, 1, j]
    for k in range(ages.shape[1]):
        ages[target, k] = ages[source, k]
    for i in range(believes.shape[1]):
        believes[target, i] = believes[source, i]
