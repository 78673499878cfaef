"""The compiled loop over a tableau's rows: find a box, center the stages, eliminate, and bound each side."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import compiled, in_place
from setvalued.numerics.deadlines import CLOCK, time_left
from setvalued.numerics.intervals import SMALLEST, add_outward
from setvalued.solvers.riccati import centering
from setvalued.solvers.riccati.centering import center_stages, find_boxes
from setvalued.solvers.riccati.stages import Whole
from setvalued.solvers.simplex.dual import (
    CROWDED,
    INFEASIBLE,
    OPTIMAL,
    SIZE,
    STOPPED,
    Basis,
    Scratch,
    bound_from_multipliers,
    forget,
    solve,
)
from setvalued.solvers.simplex.tableau import (
    AGE,
    CENTER,
    CONSTANT,
    DENSE_STATES,
    ERROR,
    FIRST_UNKNOWNS,
    HALF,
    RADIUS,
    READINGS,
    TILE,
    UNKNOWNS,
    WANTED,
    Sparse,
    Tableau,
    along,
    eliminate,
    growth,
    needs,
)

#: Why a sweep ends. A FULL tableau takes no more rows, and a BLURRED one has begun to lose width to rounding.
#: NO_ROOM asks for longer arrays.
DONE, EMPTY, OVERFLOW, FULL, NO_ROOM, NO_BASIS, BLURRED = range(7)
#: What is found for each direction: its bounds, a width that would be as good as none, the arrival set's part
#: of the width, rounding's share of it, and how many of its sides have stopped short.
LOWER, UPPER, NEGLIGIBLE, START, BLUR, STOPS, FINDINGS = range(7)
#: What each direction keeps: the half-width that its tolerance is a share of, and its recent work for a row.
WIDTH, EFFORT = range(2)
#: A width is negligible under this share of the noises that its multipliers weigh.
NEGLIGIBLE_SHARE = 1e-3
#: Pivots fail long before rounding has a large share of a width, so a tableau's growth counts as this much.
BLUR_OF_GROWTH = 3e-10
#: What a pivot costs in multiplications, beside those that grow with the basis.
PIVOT_WORK = 10_000
#: A solve begins again after so many pivots for each line that its basis could have.
PIVOTS_PER_LINE = 6
#: Of more directions than this, those that find no time left are passed over.
FEW_DIRECTIONS = 6


class Bases(NamedTuple):
    """The arrays of a `Basis` for each side, the lower first, and what each direction keeps."""

    counts: Whole
    members: Whole
    inverses: Array  # The last two lines have the signs and the multipliers.
    z: Array
    values: Array
    kept: Array


class Task(NamedTuple):
    """Directions to bound, each from some age of the tableau on.

    The first `axes` are those, and cut each row's box. Only a task that `leads` ends at a contradiction, or
    once rounding has a share of `blur` in some width.
    """

    directions: Array
    ages: Whole
    axes: int
    tolerance: float
    leads: bool
    blur: float
    budget: Whole  # Its iterations are the pivots of a side.


@in_place
def _costs(
    tableau: Tableau, direction: Array, sign: float, work: Scratch, sparse: Sparse
) -> tuple[float, float, float]:
    costs = work.costs[: tableau.counts[UNKNOWNS]]
    constant, norm, error = along(tableau, direction, sparse, costs)
    for j in range(len(costs)):
        costs[j] *= sign
    return sign * constant, norm, error


@in_place
def _side(
    tableau: Tableau,
    bases: Bases,
    task: Task,
    side: int,
    work: Scratch,
    sparse: Sparse,
    spare: float,
    found: Array,
) -> tuple[int, float]:
    """Add to the findings of one side's direction. Return how its solve has ended, and its work."""
    direction, sign, inverse = task.directions[side // 2], 1.0 if side % 2 else -1.0, bases.inverses[side]
    members, kept, counts = bases.members[side], bases.kept[side // 2], tableau.counts
    basis = Basis(
        bases.counts[side], members[0], members[1], inverse[-2], inverse, bases.z[side], bases.values[side]
    )
    work = Scratch(
        work.costs, work.reduced, work.falls, inverse[-1], work.edge, work.steps, work.weights, work.places
    )
    size, spent = basis.counts[SIZE] + 8, 0.0
    price = PIVOT_WORK + size * (counts[UNKNOWNS] + counts[READINGS] + 4 * size)
    for attempt in range(2):  # Where rounding has spoilt a basis, it goes round or finds a false ray.
        constant, norm, error = _costs(tableau, direction, sign, work, sparse)
        kept[WIDTH] = max(kept[WIDTH] if 0 < kept[WIDTH] < norm else norm, 1e-12 * norm)
        tolerance = max(task.tolerance, 1e-12 * norm / kept[WIDTH]) * (1 + 9 * attempt)
        enough = PIVOTS_PER_LINE * (1 + 2 * attempt) * (min(counts[READINGS], counts[UNKNOWNS]) + 16)
        status, pivots = solve(
            tableau, basis, work, tolerance, kept[WIDTH], min(task.budget[0], enough), task.budget, spare
        )
        _costs(tableau, direction, 0.0 if status == INFEASIBLE else sign, work, sparse)
        bound, noise, start = bound_from_multipliers(tableau, basis, work, norm * (status != INFEASIBLE))
        spent += (pivots + 2.0) * price
        if status == INFEASIBLE and (bound < 0 or attempt):
            found[STOPS] += 1
            forget(basis)
            return INFEASIBLE if bound < 0 else STOPPED, spent
        if attempt or (status != INFEASIBLE and pivots < enough):
            break
        forget(basis)
    found[STOPS] += status != OPTIMAL
    middle = magnitude = 0.0
    for j in range(len(direction)):
        term = sign * direction[j] * tableau.states[counts[HALF], j, CENTER]
        middle, magnitude = middle + term, magnitude + abs(term)
    found[START], found[BLUR] = found[START] + start, error
    error += (side // 2 >= task.axes) * (len(direction) + 1) * EPSILON * magnitude
    bound = add_outward(middle, add_outward(add_outward(bound, constant, 1.0), error, 1.0), 1.0)
    later = counts[UNKNOWNS] - counts[FIRST_UNKNOWNS]
    for j in range(min(later * len(direction) // max(counts[AGE], 1) + 1, later)):  # The last rows' noises.
        noise += abs(work.costs[counts[UNKNOWNS] - 1 - j])
    found[NEGLIGIBLE] += NEGLIGIBLE_SHARE * noise + 1e5 * EPSILON * abs(bound)
    if abs(bound) < math.inf:
        found[side % 2] = sign * bound + 0.0
    return status, spent


@in_place
def _bound(tableau: Tableau, bases: Bases, task: Task, work: Scratch, sparse: Sparse, found: Array) -> int:
    """Write the findings of each direction. One that has become much narrower is solved again."""
    count = len(task.directions)
    # In case that time runs out, each is first in its turn. Any time that is left goes to those that stopped.
    for turn in range(count * (3 if task.budget[CLOCK] and task.leads else 1)):
        k = (turn + tableau.counts[AGE] * (count // 8 + 1)) % count
        own, kept, spent = found[k], bases.kept[k], 0.0
        if turn >= count and not (own[STOPS] and time_left(task.budget) > 0):
            continue
        for attempt in range(8):
            own[LOWER], own[UPPER] = -math.inf, math.inf
            own[NEGLIGIBLE] = own[START] = own[BLUR] = own[STOPS] = 0.0
            if tableau.counts[AGE] < task.ages[k] or task.budget[0] == 0:
                break
            left = time_left(task.budget)
            if 0 < turn < count and not attempt and left < 0 and count > FEW_DIRECTIONS:
                own[STOPS] = 2.0
                break
            for side in range(2 * k, 2 * k + 2):
                spare = min(left, 1e18) * (
                    1 - (1 + side % 2) / 2 / min(0.7 * (count - turn % count) + 0.3, 16)
                )
                status, cost = _side(tableau, bases, task, side, work, sparse, spare, own)
                if status == CROWDED or (status == INFEASIBLE and task.leads):
                    return NO_BASIS if status == CROWDED else EMPTY
                spent += cost
            if own[LOWER] > own[UPPER] and task.leads:
                return EMPTY
            half = max(own[UPPER] - own[LOWER], own[NEGLIGIBLE], SMALLEST) / 2
            narrower, own[BLUR] = half < 0.3 * kept[WIDTH], own[BLUR] / half
            if narrower or half > 2 * kept[WIDTH]:
                kept[WIDTH] = half
            if not narrower or own[STOPS] or (attempt and own[BLUR] > 1e-3):
                break
        kept[EFFORT] = 0.9 * kept[EFFORT] + 0.1 * spent
    return DONE


@in_place
def _cut(tableau: Tableau, j: int, box: Array) -> None:
    """Cut one side of a box to the hull of the zonotope, which ignores the readings."""
    state = tableau.states[tableau.counts[HALF], j]
    reach = (state[RADIUS] + state[ERROR]) * (1 + 4 * EPSILON) + 2 * EPSILON * abs(state[CONSTANT])
    low = add_outward(state[CENTER], state[CONSTANT] - reach, -1.0)
    high = add_outward(state[CENTER], state[CONSTANT] + reach, 1.0)
    box[0, j], box[1, j] = low if low > box[0, j] else box[0, j], high if high < box[1, j] else box[1, j]


@compiled
def sweep(
    tableau: Tableau,
    bases: Bases,
    task: Task,
    opening: Array,
    chain: Array,
    ends: Whole,
    limits: tuple[Array, Array],
    origin: Array,
    boxes: Array,
    found: Array,
) -> tuple[int, int]:
    """Take in centered stages, and then rows of a chain. Return how many rows are done, and why no more.

    `boxes` has the box before the rows, and one for each, which a task that leads writes. `origin` has the
    box that the tableau is centered on, and room for the next. `limits` has a box of limits, and the
    `binding` of `center_stages`. With no rows, the sides are bounded as the tableau stands.
    """
    size, counts, room = boxes.shape[2], tableau.counts, bases.z.shape[1]
    most, widest = room + bases.values.shape[1] + bases.members.shape[2] + 1, tableau.states.shape[1]
    memory, places = np.empty((6, most)), np.empty(most + widest, np.int64)
    work = Scratch(memory[0], memory[1], memory[2], memory[3], memory[3], memory[4], memory[5], places)
    sparse = Sparse(
        np.empty(widest), places, np.empty((widest >= DENSE_STATES) * widest * (widest + 2 * TILE))
    )
    centered = np.empty(4 * len(chain) // max(len(ends), 1) + 2000)
    pair, end = np.empty((2, 2, size)), np.empty(1, np.int64)
    eliminate(tableau, opening, sparse)
    for row in range(max(len(ends), 1)):
        box = boxes[min(row + 1, len(ends))]
        if len(ends):
            stages = chain[ends[row - 1] if row else 0 : ends[row]]
            end[0] = len(stages)
            for j in range(2 * size):
                pair[0, j // size, j % size] = boxes[row, j // size, j % size]
            for j in range(size):  # If the motion is unstable, an older tableau's box is far wider.
                _cut(tableau, j, pair[0])
                if pair[0, 0, j] > pair[0, 1, j]:
                    pair[0, 0, j], pair[0, 1, j] = boxes[row, 0, j], boxes[row, 1, j]
            count, status = find_boxes(stages, end, limits[0], pair[0], pair)
            if not count:
                return row, OVERFLOW if status == centering.OVERFLOW else EMPTY
            for j in range(2 * size):
                origin[1, j // size, j % size] = pair[1, j // size, j % size]
            length = center_stages(stages, end, origin, limits[1], centered)
            while length < 0:
                centered = np.empty(4 * len(centered))
                length = center_stages(stages, end, origin, limits[1], centered)
            unknowns, readings, outputs = needs(centered[:length])
            unknowns, readings = unknowns + counts[UNKNOWNS], readings + counts[READINGS]
            if not len(tableau.rows):
                unknowns, readings = unknowns + readings, 0
            counts[WANTED], counts[WANTED + 1], counts[WANTED + 2] = unknowns, readings, outputs
            if len(tableau.rows) and (unknowns > len(tableau.columns) or readings > len(tableau.rows)):
                return row, FULL
            if unknowns > room or readings > bases.values.shape[1] or outputs > widest:
                return row, NO_ROOM
            eliminate(tableau, centered[:length], sparse)
            for j in range(size):
                origin[0, 0, j], origin[0, 1, j] = origin[1, 0, j], origin[1, 1, j]
                if task.leads:
                    box[0, j], box[1, j] = origin[0, 0, j], origin[0, 1, j]
        own, blur = found[row], BLUR_OF_GROWTH * growth(tableau, size)
        status = _bound(tableau, bases, task, work, sparse, own)
        if status != DONE:
            return row, status
        for k in range(len(own)):
            if k < task.axes and task.leads:
                box[0, k], box[1, k] = max(box[0, k], own[k, LOWER]), min(box[1, k], own[k, UPPER])
            own[k, BLUR] = blur = max(blur, own[k, BLUR])
        for j in range(size if task.leads else 0):
            if j >= task.axes or own[j, STOPS] or not own[j, UPPER] - own[j, LOWER] < math.inf:
                _cut(tableau, j, box)
            if box[0, j] > box[1, j]:
                return row, EMPTY
        if task.leads and (blur > task.blur or task.budget[0] == 0):
            return row + 1, BLURRED
    return len(ends), DONE
