"""One row as linear links, with the remainders as noise, for the methods of linear models."""

from __future__ import annotations

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding import rows as linear
from setvalued.bounding.kernels.layout import HEADER as LINK_HEADER
from setvalued.bounding.kernels.layout import MOVE, OBSERVE, count_unknowns
from setvalued.bounding.links import stage_link
from setvalued.bounding.method import EmptySet
from setvalued.bounding.nonlinear import layout
from setvalued.bounding.nonlinear.cells import Cell, united
from setvalued.bounding.nonlinear.contraction import allowed
from setvalued.bounding.nonlinear.layout import CENTER, ERROR, FORM, HIGH, LOW, SPAN, output_at
from setvalued.bounding.nonlinear.refining import clear_of_poles
from setvalued.bounding.nonlinear.solving import Solver
from setvalued.bounding.nonlinear.taping import enclose
from setvalued.bounding.nonlinear.tracking import lost
from setvalued.bounding.nonlinear.window import Row, Window
from setvalued.bounding.solvers import Solvers
from setvalued.bounding.waiting import patiently
from setvalued.models import BaseModel
from setvalued.models.stage import Stage
from setvalued.sets import Ellipsoid, Set
from setvalued.sets.box import trusted_box


def linearised(
    model: BaseModel, row: Row, before: Array, trusting: bool, solvers: Solvers
) -> tuple[linear.Row, Array]:
    """Return a row's links, and the boxes of its state and the one before, over which they hold.

    `before` is a box for the state before the row, or at step 0 for its own. Unless it is `trusting`, no
    reading narrows the boxes. Raise `EmptySet` if they hold no state.
    """
    n, reading, limits = model.size, row.reading, model.state_bounds
    boxes = np.array([before, np.outer([-np.inf, np.inf], np.ones(n)) if reading.step else before])
    if limits is not None:
        boxes[1] = np.maximum(boxes[1, 0], limits.lower), np.minimum(boxes[1, 1], limits.upper)
    window = Window((row._replace(stages=row.stages[:0]), row), np.zeros((2, 0, n)))
    cell = Cell(boxes, np.full((2, len(model.sensors)), trusting))
    window.needs = window.needs._replace(joint=False)  # Boxes are all that is wanted of the cell.
    solver = Solver(window, 1, before[1] / 2 - before[0] / 2, solvers)
    if (boxes[1, 0] > boxes[1, 1]).any() or not solver.bound(cell, 1):
        raise EmptySet
    if not (parts := clear_of_poles(solver, [cell])):
        raise lost(reading.step) if parts is None else EmptySet
    boxes = united(parts, reading.step).bounds

    room, stages, at = np.empty((row.needs.nodes, FORM + row.needs.variables)), {}, 0
    while at < len(row.stages):
        stages[int(row.stages[at + layout.SENSOR])] = row.stages[at:]
        at += int(row.stages[at + layout.LENGTH])
    links, slots = [], list[int]()
    if reading.step:
        if not patiently(0, enclose, stages[layout.MOTION], boxes[0], boxes[1], True, room):
            raise EmptySet
        links.append(stage_link(MOVE, _stage(stages[layout.MOTION], room, boxes[1], None)))
    for i, columns in enumerate(model.sensor_slices):
        values = reading.measurement[columns]
        if i in stages and patiently(0, enclose, stages[i], boxes[1], boxes[1], True, room):
            stage = _stage(stages[i], room, boxes[1], values)
        else:  # No state explains these values, if there are any.
            far = 2 * np.abs(np.nan_to_num(values)) + 1
            stage = Stage(np.zeros((len(values), n)), np.eye(len(values)), (trusted_box(far, 2 * far),))
        first = sum(map(len, links)) + LINK_HEADER
        slots += range(first, first + len(values))
        links.append(stage_link(OBSERVE, stage))
        links[-1][LINK_HEADER : LINK_HEADER + len(values)] = values
    chain, unknowns = np.concatenate([np.zeros(0), *links]), sum(map(count_unknowns, links))
    return linear.Row(reading, chain, np.array(slots, np.intp), unknowns, False), boxes


def _stage(stage: Array, room: Array, box: Array, values: Array | None) -> Stage:
    """Return the forms in the room as a linear stage: of a sensor with these values, or of the motion."""
    n, shared, outputs = box.shape[1], int(stage[layout.NOISES]), int(stage[layout.OUTPUTS])
    matrix, own = np.zeros((outputs, n + shared)), np.zeros((2, outputs))
    for i in range(outputs):
        at = output_at(stage, i)
        line = room[int(stage[at + layout.NODE])]
        if values is not None and np.isnan(values[i]):
            continue
        if not line[ERROR] + line[SPAN] + abs(line[CENTER]) < 1e140:
            own[:, i] = box[:, i] if values is None else values[i]
            continue
        if values is None:
            low, high, size = stage[at + layout.LEAST], stage[at + layout.MOST], 0.0
        else:
            with np.errstate(all="ignore"):
                least, most, _ = allowed(stage, at, room)
            least, most = (least, most) if most - least < np.inf else (line[LOW], line[HIGH])
            low, high, size = values[i] - most, values[i] - least, abs(values[i])
        matrix[i] = line[FORM : FORM + n + shared]
        matrix[i, n:] *= room[n : n + shared, SPAN]
        terms = matrix[i, :n] * room[:n, CENTER]
        size += abs(line[CENTER]) + np.abs(terms).sum() + line[SPAN] + line[ERROR] + max(-low, high)
        constant, error = line[CENTER] - terms.sum(), line[ERROR] + (n + 6) * EPSILON * size
        own[:, i] = constant + low - error, constant + high + error
    noises: list[Set] = []
    for ball in (int(stage[layout.HEADER + layout.WIDTH * (n + c) + layout.SECOND]) for c in range(shared)):
        if ball:
            noises.append(
                Ellipsoid(np.zeros(ball), np.eye(ball)) if ball > 1 else trusted_box(-np.ones(1), np.ones(1))
            )
    return Stage(matrix[:, :n], np.hstack([matrix[:, n:], np.eye(outputs)]), (*noises, trusted_box(*own)))
