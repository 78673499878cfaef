"""Write linearised stages as operations of a tape: see `linear.tape`.

An array of *notes* lies beside the tape. At each operation it says how much of the noise is remainder, and
which output of which stage that comes from.
"""

from __future__ import annotations

import math

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_order
from setvalued.bounding.kernels.rounding import LARGEST, SMALLEST, middle_and_radius
from setvalued.bounding.linear import tape as linear
from setvalued.bounding.linear.tape import COEFFICIENTS, LOOSE, LOOSENING, MIDDLE, REACH, body_length
from setvalued.bounding.nonlinear.layout import (
    CENTER,
    CURVED,
    CUT,
    ERROR,
    FORM,
    HEADER,
    LEAST,
    MOST,
    NODE,
    NOISES,
    SECOND,
    SPAN,
    WIDTH,
    output_at,
)

#: The notes of an operation. A motion has a remainder for each state, and a reading has one.
STAGE, OUTPUT, PREVIOUS, REMAINDER = range(4)
#: Noise above this share of a state's radius becomes an unknown. Less is left to the rounding allowance.
VISIBLE = 1e-10
BODY, KIND, INPUTS, OUTPUTS, UNKNOWNS = (
    linear.HEADER,
    linear.KIND,
    linear.INPUTS,
    linear.OUTPUTS,
    linear.NOISES,
)
MOTION, READING, ROW = linear.MOTION, linear.READING, linear.ROW


@in_order
def begin(tape: Array, notes: Array, at: int, kind: int, inputs: int, outputs: int, noises: int) -> int:
    """Begin an operation with a body of zeros and no remainder. Return where it ends."""
    end = at + BODY + body_length(kind, inputs, outputs, noises)
    for i in range(at, end):
        tape[i] = notes[i] = 0.0
    tape[at + KIND], tape[at + INPUTS], tape[at + OUTPUTS], tape[at + UNKNOWNS] = (
        kind,
        inputs,
        outputs,
        noises,
    )
    return end


@in_order
def write_reading(
    tape: Array,
    notes: Array,
    at: int,
    h: Array,
    radii: Array,
    count: int,
    low: float,
    high: float,
    center: float,
) -> int:
    """Write ``low ≤ center + h'δ ≤ high``, for ``|δ| ≤ radii``. Return where it ends."""
    used, span = 0, 0.0
    for j in range(count):
        if h[j] != 0.0:
            used, span = j + 1, span + abs(h[j]) * radii[j]
    if not used:
        return at
    end, body = begin(tape, notes, at, READING, count, used, 1), at + BODY
    for j in range(used):
        tape[body + COEFFICIENTS + j], tape[body + COEFFICIENTS + used + j] = h[j], radii[j]
    # Nothing lies past twice the span, and a solver is better off without a bound that is far out.
    middle, reach = middle_and_radius(max(low - center, -2 * span), min(high - center, 2 * span))
    reach = max(reach, 0.0) + 4 * EPSILON * (abs(middle) + abs(reach) + span) + SMALLEST
    tape[body + MIDDLE], tape[body + REACH] = middle, reach
    tape[body + LOOSE] = reach + LOOSENING * (reach if reach > 1e-6 * span else span)
    return end


@in_order
def write_joining(tape: Array, notes: Array, at: int, stage: Array, size: int) -> int:
    """Let a sensor's shared noises join δ, each in units of its radius. Return where that ends."""
    noises = int(stage[NOISES])
    count = size + noises
    end = begin(tape, notes, at, MOTION, size, count, noises)
    for j in range(count):
        tape[at + BODY + j * count + j] = 1.0
    for c in range(noises):
        tape[end - noises + c] = stage[HEADER + WIDTH * (size + c) + SECOND]
    return end


@in_order
def _has_form(line: Array) -> bool:
    return bool(line[ERROR] + line[SPAN] + abs(line[CENTER]) < 100 * LARGEST)


@in_order
def write_motion(
    tape: Array, notes: Array, at: int, stage: Array, after: Array, size: int, room: Array, spans: Array
) -> int:
    """Write a linearised motion into the box `after`, and how large its numbers were. Return where it ends.

    A noise that moves only one state becomes part of that state's own, together with the remainder.
    """
    count, kept = size + int(stage[NOISES]), 0
    for c in range(size, count):
        moved = 0
        for i in range(size):
            moved += room[int(stage[output_at(stage, i) + NODE]), FORM + c] != 0.0
        shared = moved > 1 or stage[HEADER + WIDTH * c + SECOND] != 1
        room[c, CUT], kept = (1.0 if shared else 0.0), kept + shared
    for i in range(size):
        place = output_at(stage, i)
        line = room[int(stage[place + NODE])]
        own = line[ERROR] + middle_and_radius(stage[place + LEAST], stage[place + MOST])[1]
        for c in range(size, count):
            own += 0.0 if room[c, CUT] else abs(line[FORM + c]) * room[c, SPAN]
        spans[i] = own * (1 + (count + 4) * EPSILON) if _has_form(line) else math.inf
        kept += spans[i] > VISIBLE * middle_and_radius(after[0, i], after[1, i])[1]
    end, body, columns = begin(tape, notes, at, MOTION, size, size, kept), at + BODY, size + kept
    last = columns
    for i in range(size):
        place, own = output_at(stage, i), spans[i]
        line, column = room[int(stage[place + NODE])], 0
        middle, radius = middle_and_radius(after[0, i], after[1, i])
        offset = middle_and_radius(stage[place + LEAST], stage[place + MOST])[0]
        shift = line[CENTER] - middle + offset
        if _has_form(line):
            remainder, unseen = line[ERROR], EPSILON * abs(offset)
        else:  # The stage says nothing of this state, but later rows or limits have.
            shift, own, remainder, unseen = 0.0, radius, radius, -1.0
        for c in range(count):
            if c < size or room[c, CUT]:
                entry = line[FORM + c] * (1.0 if c < size else room[c, SPAN])
                tape[body + i * columns + column] = entry if unseen >= 0 else 0.0
                if c >= size:
                    tape[end - columns + column] = stage[HEADER + WIDTH * c + SECOND]
                column += 1
        span = (line[SPAN] if unseen >= 0 else 0.0) + abs(shift) + own
        if spans[i] > VISIBLE * radius:
            last -= 1
            tape[body + i * columns + last], tape[end - columns + last], own = own, 1.0, 0.0
        tape[body + size * columns + i] = shift
        tape[body + size * (columns + 1) + i] = own + max(unseen, 0.0) + (size + 6) * EPSILON * span
        notes[at + REMAINDER + i], spans[i] = remainder * stage[CURVED], max(span, radius, SMALLEST)
    return end
