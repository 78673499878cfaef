"""A tape: rows as a flat list of simple operations on δ, the state's distance from the middle of its frame.

A frame is any box that is known to hold a row's state. A row's operations depend only on its own links, its
frame and the frame before, so the tapes of rows can be joined. Each operation is a header and a body:

    MOTION   δ ← matrix · [δ[:inputs]; z] + shift ± errors    matrix, shift, errors, balls
    READING  |h'δ − middle| ≤ reach                           middle, reach, loose, h, radii
    ROW      a row ends, with the state center + δ[:inputs]   center, spans

The unknowns z lie in unit balls.
`balls` has the size of a ball at its first unknown. `radii` bound |δ|, `spans` say how large the numbers in
this row were, and `loose` is the reach that solvers see. Noise that several readings share joins δ for a
while, through a motion with more outputs than inputs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, in_place
from setvalued.bounding.kernels.rounding import SMALLEST

MOTION, READING, ROW = 0, 1, 2

#: The header. A reading has only its first OUTPUTS coefficients. In a proof it adds FACTOR times its
#: multiplier to the one in SLOT, counted within its row. A row's SLOT is its number of slots.
KIND, INPUTS, OUTPUTS, NOISES, SLOT, FACTOR, HEADER = range(7)
MIDDLE, REACH, LOOSE, COEFFICIENTS = range(4)

#: A plan has a line for each operation: its header up to NOISES, and then these.
BODY, UNKNOWN, STORE, STEP, BEFORE, COLUMNS = range(4, 10)
#: What the solver stores for each reading, before its gains.
INVERSE, WEIGHTED, MULTIPLIER, BEST, GAINS = range(5)

#: Solvers see each reading loosened by this share of its noise, or for an exact one, of the row's numbers.
#: That keeps the multipliers finite when sets only touch.
LOOSENING = 1e-9

Whole = NDArray[np.int64]


class Counts(NamedTuple):
    """The sizes of a tape, or of its beginning."""

    operations: int
    unknowns: int
    singles: int
    balls: int
    stored: int
    widest: int  # the most inputs and noises, or outputs, of any motion


@in_place
def body_length(kind: int, inputs: int, outputs: int, noises: int) -> int:
    """Return how many numbers follow a header."""
    if kind == MOTION:
        return outputs * (inputs + noises + 2) + noises
    return COEFFICIENTS + 2 * outputs if kind == READING else 2 * inputs


@in_place
def make_plan(tape: Array, last_row: int, plan: Whole, singles: Whole, balls: Whole) -> Counts:
    """Count a tape up to the end of `last_row`, and index it as far as there is room.

    `singles` gets each unknown that is an interval, and `balls` the first unknown of each larger ball. Both
    also get its row and its size.
    """
    at = operations = unknowns = intervals = cones = stored = widest = step = before = 0
    while at < len(tape) and step <= last_row:
        kind, inputs = int(tape[at + KIND]), int(tape[at + INPUTS])
        outputs, noises = int(tape[at + OUTPUTS]), int(tape[at + NOISES])
        if operations < len(plan):
            line = plan[operations]
            line[KIND], line[INPUTS], line[OUTPUTS], line[NOISES] = kind, inputs, outputs, noises
            line[BODY], line[UNKNOWN], line[STORE] = at + HEADER, unknowns, stored
            line[STEP], line[BEFORE] = step, before
        at += HEADER + body_length(kind, inputs, outputs, noises)
        for c in range(noises):
            size = int(tape[at - noises + c]) if kind == MOTION else 1
            listed, place = (singles, intervals) if size == 1 else (balls, cones)
            if size and place < len(listed):
                listed[place, 0], listed[place, 1], listed[place, 2] = unknowns + c, step, size
            intervals, cones = intervals + (size == 1), cones + (size > 1)
        if kind == MOTION:
            widest, before = max(widest, inputs + noises, outputs), outputs
        stored += GAINS + inputs if kind == READING else 0
        operations, unknowns, step = operations + 1, unknowns + noises, step + (kind == ROW)
    return Counts(operations, unknowns, intervals, cones, stored, widest)


@compiled
def _make_plan(tape: Array, last_row: int, plan: Whole, singles: Whole, balls: Whole) -> tuple[int, int, int]:
    counts = make_plan(tape, last_row, plan, singles, balls)
    return counts.operations, counts.singles, counts.balls


def plan_of(tape: Array, last_row: int) -> tuple[Whole, Whole, Whole]:
    """Return what `make_plan` writes, for use outside the solver."""
    nothing = np.empty((0, COLUMNS), np.int64)
    counts = _make_plan(tape, last_row, nothing, nothing, nothing)
    plan, singles, balls = (np.empty(shape, np.int64) for shape in zip(counts, (COLUMNS, 3, 3), strict=True))
    _make_plan(tape, last_row, plan, singles, balls)
    return plan, singles, balls


def pinned(tape: Array, end: int, point: Array) -> Array:
    """Return the tape with readings that put a state at a point. Its row's last body begins at `end`."""
    size = len(point)
    center, spans = tape[end : end + size], tape[end + size : end + 2 * size]
    readings = np.zeros((size, HEADER + COEFFICIENTS + 2 * size))
    readings[:, : NOISES + 1], body = (READING, size, size, 1), readings[:, HEADER:]
    body[:, MIDDLE], body[:, REACH] = (
        point - center,
        EPSILON * (np.abs(point) + np.abs(point - center)) + SMALLEST,
    )
    body[:, LOOSE] = body[:, REACH] + LOOSENING * spans
    body[:, COEFFICIENTS : COEFFICIENTS + size], body[:, COEFFICIENTS + size :] = np.eye(size), spans
    return np.concatenate([tape[: end - HEADER], readings.ravel(), tape[end - HEADER :]])
