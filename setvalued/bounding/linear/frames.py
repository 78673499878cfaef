"""Frames for rows that have no bounds yet, by interval arithmetic. They need only be sure, not tight."""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, in_place
from setvalued.bounding.kernels.layout import MOVE, Link, open_link
from setvalued.bounding.kernels.rounding import LARGEST, SMALLEST, add_outward, at_center, middle_and_radius
from setvalued.bounding.linear.tape import Whole

#: How the last row ended. A stale frame is far off the size of its set, and calls for a fresh box.
FRESH, STALE, EMPTY, OVERFLOW = range(4)
#: A frame is stale once it has grown by the first factor, or a noisy reading has cut it by the second.
GROWTH, COLLAPSE = 1e3, 1e6


@in_place
def _range(link: Link, i: int, value: float, center: Array, radii: Array) -> tuple[float, float, float]:
    """Return the middle of row i plus `value`, its reach, and the part of that which is noise."""
    size, row = len(center), link.matrix[i]
    middle, error = at_center(row, center, value, link.kind != MOVE)
    reach = noise = 0.0
    for k in range(size):
        reach += abs(row[1 + k]) * radii[k]
        if len(link.leaks):
            error += link.leaks[i * size + k] * (abs(center[k]) + radii[k])
    for k in range(1 + size, len(row)):
        noise += abs(row[k])
    return middle, (reach + noise + error + link.errors[i]) * (1 + (len(row) + 4) * EPSILON) + SMALLEST, noise


@compiled
def find_frames(chain: Array, ends: Whole, limits: Array, fresh: Array, frames: Array) -> tuple[int, int]:
    """Write a frame for each row after the first of `frames`, until one is not FRESH.

    Return how many are written, and how the last ended. `fresh` is the last box that was tight. The links
    must have no model error.
    """
    size, read = frames.shape[2], 0
    center, radii, expected = np.zeros(size), np.zeros(size), np.zeros(size)
    for row in range(len(ends)):
        frame, status = frames[row + 1], FRESH
        for j in range(size):
            center[j], radii[j] = middle_and_radius(frames[row, 0, j], frames[row, 1, j])
        while read < ends[row]:
            link = open_link(chain, read, size)
            read = link.end
            for i in range(len(link.values)):
                if link.kind == MOVE:
                    middle, reach, expected[i] = _range(link, i, link.values[i], center, radii)
                    if not abs(middle) + reach < LARGEST:
                        return row, OVERFLOW
                    frame[0, i] = max(add_outward(middle, -reach, -1.0), limits[0, i])
                    frame[1, i] = min(add_outward(middle, reach, 1.0), limits[1, i])
                    expected[i] += EPSILON * abs(middle) + SMALLEST
                    for k in range(size):
                        expected[i] += abs(link.matrix[i, 1 + k]) * (fresh[1, k] - fresh[0, k])
                    continue
                for j in range(0 if math.isnan(link.values[i]) else size):
                    entry = link.matrix[i, 1 + j]
                    if entry != 0.0:
                        for k in range(size):
                            center[k], radii[k] = middle_and_radius(frame[0, k], frame[1, k])
                        before, center[j], radii[j] = radii[j], 0.0, 0.0
                        middle, reach, noise = _range(link, i, -link.values[i], center, radii)
                        if abs(entry) != 1.0:
                            reach = (reach + EPSILON * (abs(middle) + 2 * reach)) / abs(entry) + SMALLEST
                        frame[0, j] = max(frame[0, j], add_outward(-middle / entry, -reach, -1.0))
                        frame[1, j] = min(frame[1, j], add_outward(-middle / entry, reach, 1.0))
                        if frame[0, j] > frame[1, j]:
                            return row, EMPTY
                        if 0 < COLLAPSE * noise < abs(entry) * before:
                            status = STALE
        for j in range(size):
            if frame[0, j] > frame[1, j]:
                return row, EMPTY
            if frame[1, j] - frame[0, j] > GROWTH * expected[j]:
                status = STALE
        if status == STALE:
            return row + 1, STALE
    return len(ends), FRESH
