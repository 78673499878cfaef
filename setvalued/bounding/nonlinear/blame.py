"""What the remainders cost. A remainder e widens a bound by e times its multiplier, or its costate."""

from __future__ import annotations

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import compiled
from setvalued.bounding.linear.tape import COEFFICIENTS, body_length
from setvalued.bounding.nonlinear.taping import BLAMED_OUTPUT, BLAMED_ROW, BLAMED_STAGE, LOSS
from setvalued.bounding.nonlinear.writing import (
    BODY,
    INPUTS,
    KIND,
    MOTION,
    OUTPUT,
    OUTPUTS,
    PREVIOUS,
    READING,
    REMAINDER,
    ROW,
    STAGE,
    UNKNOWNS,
)

#: A split helps later rows too, so each row of age takes this factor off the blame.
DISCOUNT = 0.8


@compiled
def assign_blame(
    tape: Array, notes: Array, multipliers: Array, target: int, scratch: Array, report: Array
) -> None:
    """Fill in a line of the report for each side of the target row's box, from that side's multipliers."""
    at, last, readings, rows = 0, -1, 0, 0
    while at < len(tape):
        kind, notes[at + PREVIOUS], last = int(tape[at + KIND]), last, at
        readings, rows = readings + (kind == READING), rows + (kind == ROW)
        at += BODY + body_length(
            kind, int(tape[at + INPUTS]), int(tape[at + OUTPUTS]), int(tape[at + UNKNOWNS])
        )
    p, earlier = scratch[0], scratch[1]
    for side in range(len(report)):
        at, reading, row, line, worst, weight = last, readings, rows, report[side], 0.0, 1.0
        line[LOSS] = 0.0
        for j in range(len(p)):
            p[j] = 0.0
        while at >= 0:
            kind, inputs, outputs = int(tape[at + KIND]), int(tape[at + INPUTS]), int(tape[at + OUTPUTS])
            body, columns = at + BODY, inputs + int(tape[at + UNKNOWNS])
            if kind == ROW:
                row -= 1
                weight = weight * DISCOUNT if row < target else 1.0 if row == target else 0.5
                p[side // 2] += 0.0 if row != target else 1.0 if side % 2 else -1.0
            reading -= kind == READING
            for i in range(outputs if kind == MOTION else 1 if kind == READING else 0):
                loss = notes[at + REMAINDER + i] * abs(p[i] if kind == MOTION else multipliers[side, reading])
                line[LOSS] += loss
                if loss * weight > worst:
                    worst, line[BLAMED_ROW], line[BLAMED_STAGE] = (
                        loss * weight,
                        row - (kind == MOTION),
                        notes[at + STAGE],
                    )
                    line[BLAMED_OUTPUT] = i if kind == MOTION else notes[at + OUTPUT]
            for j in range(outputs if kind == READING else 0):
                p[j] -= multipliers[side, reading] * tape[body + COEFFICIENTS + j]
            if kind == MOTION:
                for j in range(len(p)):
                    earlier[j] = 0.0
                    for i in range(outputs if j < inputs else 0):
                        earlier[j] += tape[body + i * columns + j] * p[i]
                p, earlier = earlier, p
            at = int(notes[at + PREVIOUS])
