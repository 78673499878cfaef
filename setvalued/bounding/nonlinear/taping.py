"""Contract one cell's window, and write it as a tape for the solver of long windows.

A cell has `bounds`, ``(rows, 2, directions)``, whose first directions are the axes and whose others are each
row's `faces`. Its `trust`, ``(rows, sensors)``, marks the readings that it takes to be right.
"""

from __future__ import annotations

import math
from typing import Any

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, in_order
from setvalued.bounding.kernels.rounding import LARGEST, SMALLEST, middle_and_radius
from setvalued.bounding.linear.tape import Whole
from setvalued.bounding.nonlinear.affine import linearise
from setvalued.bounding.nonlinear.contraction import EMPTY, SAME, SHRUNK, allowed, backward, forward, tighten
from setvalued.bounding.nonlinear.intervals import add
from setvalued.bounding.nonlinear.layout import (
    CENTER,
    CURVED,
    CUT,
    ERROR,
    FORM,
    HIGH,
    LENGTH,
    LOW,
    MOTION,
    NODE,
    NOISES,
    OUTPUTS,
    SENSOR,
    SPAN,
    VALUE,
    output_at,
)
from setvalued.bounding.nonlinear.writing import (
    BODY,
    OUTPUT,
    REMAINDER,
    ROW,
    STAGE,
    begin,
    write_joining,
    write_motion,
    write_reading,
)
from setvalued.bounding.nonlinear.writing import MOTION as TAPE_MOTION

#: A line of a report: what remainders cost, and the row, the stage and the output that are most to blame.
LOSS, BLAMED_ROW, BLAMED_STAGE, BLAMED_OUTPUT, REPORT = range(5)
#: The lines of `scratch`, which has a column for each state and noise.
RADII, COEFFICIENTS, SPANS, SCRATCH = range(4)
#: The entries of `task`. Contraction begins at the row SINCE. The rows up to TIED have their faces on the
#: tape. A BARE tape has no bound but those of its first row. TARGET is the row to be bounded.
SINCE, TIED, BARE, TARGET = range(4)
#: What `write_cell` returns in the place of a length.
REFUTED, UNBOUNDED = -1, -2
SWEEPS = 8
#: A remainder that hides a reading has no multiplier, so it is also compared with the reading's noise. That
#: counts as at least this share of what the reading varies by over the whole set.
FINEST = 0.02


@in_order
def _is_heard(stage: Array, trust: Any, row: int) -> bool:
    if stage[SENSOR] < 0:
        return bool(row > 0 or stage[SENSOR] != MOTION)
    if trust[row, int(stage[SENSOR])]:
        for output in range(int(stage[OUTPUTS])):
            if not math.isnan(stage[output_at(stage, output) + VALUE]):
                return True
    return False


@in_order
def _contract(
    stages: Array, ends: Whole, bounds: Array, trust: Any, size: int, room: Array, due: Any
) -> bool:
    """Sweep the window both ways while boxes shrink. A row is `due` for its motion, and for its sensors."""
    rows = len(ends)
    for sweep in range(SWEEPS):
        for k in range(rows):
            row = rows - 1 - k if sweep % 2 else k
            at, moving, sensing = (ends[row - 1] if row else 0), due[row, 0], due[row, 1]
            due[row, 0] = due[row, 1] = False
            while at < ends[row] and (moving or sensing):
                stage = stages[at:]
                at, motion = at + int(stage[LENGTH]), stage[SENSOR] == MOTION
                if not (moving if motion else sensing) or not _is_heard(stage, trust, row):
                    continue
                own = row - 1 if motion else row
                done = (
                    backward(stage, bounds[row], room) if forward(stage, bounds[own], size, room) else EMPTY
                )
                if done == EMPTY:
                    return False
                if done == SHRUNK:
                    sensing = due[min(row + 1, rows - 1), 0] = True
                done = SAME
                for j in range(size):
                    done = max(done, tighten(bounds[own], j, room[j, LOW], room[j, HIGH]))
                if done == SHRUNK:
                    due[own, 0] = due[own, 1] = due[min(own + 1, rows - 1), 0] = True
    return True


@in_order
def _along(face: Array, box: Array) -> tuple[float, float, float]:
    """Return a face's value in the middle of a box, the rounding of that, and the reach from there."""
    center = terms = span = 0.0
    for j in range(len(face)):
        middle, radius = middle_and_radius(box[0, j], box[1, j])
        center, terms, span = (
            center + face[j] * middle,
            terms + abs(face[j] * middle),
            span + abs(face[j]) * radius,
        )
    return center, (len(face) + 2) * EPSILON * (terms + span) + 1e-300, span


@in_order
def _write_sensor(
    tape: Array,
    notes: Array,
    at: int,
    stages: Array,
    start: int,
    size: int,
    room: Array,
    scratch: Array,
    bare: bool,
    scale: Array,
    report: Array,
) -> int:
    """Write the readings that the box does not imply. Report the one whose remainder hides the most."""
    stage = stages[start:]
    count, joined = size + int(stage[NOISES]), False
    for output in range(int(stage[OUTPUTS])):
        place = output_at(stage, output)
        if math.isnan(stage[place + VALUE]):
            continue
        line = room[int(stage[place + NODE])]
        low, high, winding = allowed(stage, place, room)
        reach, error = high / 2 - low / 2, line[ERROR]
        for j in range(count):
            scratch[RADII, j] = room[j, SPAN] if j < size else 1.0
            scratch[COEFFICIENTS, j] = line[FORM + j] * (1.0 if j < size else room[j, SPAN])
            reach += (
                FINEST * abs(line[FORM + j]) * (max(scale[j], room[j, SPAN]) if j < size else room[j, SPAN])
            )
        share = error / (2 * error + 3 * reach) if error < math.inf else 0.5
        hidden = 1.0 if winding else stage[CURVED] * share if line[CUT] else 0.0
        if hidden > report[LOSS]:
            report[LOSS], report[BLAMED_STAGE], report[BLAMED_OUTPUT] = hidden, start, output
        if (line[CUT] or bare) and error + line[SPAN] < LARGEST:
            if count > size and not joined:
                at, joined = write_joining(tape, notes, at, stage, size), True
            low, high = add(low, high, -error, error)
            end = write_reading(
                tape, notes, at, scratch[COEFFICIENTS], scratch[RADII], count, low, high, line[CENTER]
            )
            notes[at + STAGE], notes[at + OUTPUT], notes[at + REMAINDER] = (
                start,
                output,
                error * stage[CURVED],
            )
            at = end
    return at


@compiled
def write_cell(
    stages: Array,
    ends: Whole,
    faces: Array,
    bounds: Array,
    trust: Any,
    task: Whole,
    scale: Array,
    room: Array,
    scratch: Array,
    due: Any,
    tape: Array,
    notes: Array,
    report: Array,
) -> int:
    """Narrow `bounds`, write the tape if there is one, and return its length, REFUTED or UNBOUNDED.

    Each row's stages end at one of `ends`. `scale` has the radii of the whole set. The first line of `report`
    is about the target row's readings, or about the motion that has lost a bound. The second is about
    the readings of the other rows.
    """
    rows, size, at = len(ends), len(scale), 0
    for row in range(rows):
        due[row, 0] = due[row, 1] = row >= task[SINCE]
    if not _contract(stages, ends, bounds, trust, size, room, due):
        return REFUTED
    report[0, LOSS], report[0, BLAMED_ROW] = 0.0, task[TARGET]
    for j in range(size):
        if not max(-bounds[rows - 1, 0, j], bounds[rows - 1, 1, j]) < LARGEST:
            report[0, LOSS], report[0, BLAMED_ROW], report[0, BLAMED_OUTPUT] = math.inf, rows - 2, j
            report[0, BLAMED_STAGE] = ends[rows - 2]
            return UNBOUNDED
    for row in range(task[SINCE], rows):
        for k in range(faces.shape[1]):
            center, error, span = _along(faces[row, k], bounds[row])
            if tighten(bounds[row], size + k, center - (span + error), center + (span + error)) == EMPTY:
                return REFUTED

    radii, h, spans, bare = scratch[RADII], scratch[COEFFICIENTS], scratch[SPANS], task[BARE] > 0
    for row in range(rows if len(tape) else 0):
        box, read = bounds[row], ends[row - 1] if row else 0
        if row == 0:
            at = begin(tape, notes, at, TAPE_MOTION, size, size, size)
            for j in range(size):
                radius = middle_and_radius(box[0, j], box[1, j])[1]
                tape[BODY + 2 * size * j + size + j], tape[at - size + j] = radius, 1.0
                tape[at - 2 * size + j], spans[j] = (size + 3) * EPSILON * radius, max(radius, SMALLEST)
        while read < ends[row]:
            start, stage = read, stages[read:]
            read, own = read + int(stage[LENGTH]), bounds[row - 1] if stage[SENSOR] == MOTION else box
            if not _is_heard(stage, trust, row):
                continue
            if not (
                forward(stage, own, size, room)
                and backward(stage, box, room) != EMPTY
                and linearise(stage, own, size, room)
            ):
                return REFUTED
            if stage[SENSOR] == MOTION:
                at, first = write_motion(tape, notes, at, stage, box, size, room, spans), at
                notes[first + STAGE] = start
            else:
                line = report[0 if row == task[TARGET] else 1]
                at = _write_sensor(tape, notes, at, stages, start, size, room, scratch, bare, scale, line)
        for j in range(size):
            radii[j] = middle_and_radius(box[0, j], box[1, j])[1]
        for j in range(size if row and not bare else 0):
            for k in range(size):
                h[k] = 1.0 if k == j else 0.0
            at = write_reading(tape, notes, at, h, radii, size, -radii[j], radii[j], 0.0)
        for k in range(faces.shape[1] if row == 0 or (row <= task[TIED] and not bare) else 0):
            center, error, span = _along(faces[row, k], box)
            low, high = add(box[0, size + k], box[1, size + k], -error, error)
            if max(low - center, center - high) > -0.99 * span:
                at = write_reading(tape, notes, at, faces[row, k], radii, size, low, high, center)
        at, body = begin(tape, notes, at, ROW, size, 0, 0), at + BODY
        for j in range(size):
            tape[body + j], tape[body + size + j] = middle_and_radius(box[0, j], box[1, j])[0], spans[j]
    return at


@compiled
def enclose(stage: Array, box: Array, after: Array, targeted: bool, room: Array) -> bool:
    """Fill the room for one stage over a finite box, cut to its targets or not. Tell whether any is left."""
    size = box.shape[1]
    if not forward(stage, box, size, room) or (targeted and backward(stage, after, room) == EMPTY):
        return False
    return linearise(stage, box, size, room)
