"""Turn a chain of links into the lifted set ``{C ξ : ξ = [1; z], Ψ ξ = 0, ξ' Q_j ξ ≤ 0}``.

Every unknown is scaled so that ``|z_i| ≤ 1``. All the rounding bounds downstream rest on that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_place, kernel
from setvalued.bounding.kernels.dense import absolute_sum, power_of_two_above
from setvalued.bounding.kernels.layout import BALL, MARK, MOVE, OBSERVE, Link, open_link

#: No width or scale goes below the first, and none may pass the second, so that squares stay normal floats.
SMALLEST, LARGEST = 1e-130, 1e140


class Bounds(NamedTuple):
    """``ξ' Q_j ξ = Σ weights[i] · (row_i ξ)² − limits[j]``, summed over the rows i that bound j owns."""

    owners: NDArray[np.int64]
    weights: Array
    limits: Array
    free: Array  # 1 where the multiplier may be negative
    starts: Array  # see `projection.admissible_multipliers`
    depths: Array  # how many uncertain motions come before the bound
    units: Array  # takes a multiplier of the scaled bound to one of the bound as the model states it
    links: NDArray[np.int64]  # numbers the link that the bound comes from
    measures: Array  # 1 where that link is a measurement or a set, and not a motion


class Lifted(NamedTuple):
    """`forms` stacks Ψ, the bounds' rows and C.

    Its columns are the constant, the unknowns, and one unknown for each rounding error of a state.
    Carrying those with their signs keeps them from growing along a window.
    """

    forms: Array
    errors: Array  # per form: the rest of its rounding error
    equations: int
    unknowns: int
    bounds: Bounds
    origins: NDArray[np.int64]  # per unknown: the row of the bounds that is this unknown alone
    spans: NDArray[np.int64]  # per equation: the range of the bounds' rows that are its own link's unknowns


@kernel
def new_bounds(rows: int, count: int) -> Bounds:
    """Return room for `count` bounds that own `rows` rows."""
    table, owners, links = np.zeros((6, count)), np.zeros(rows, np.int64), np.zeros(count, np.int64)
    return Bounds(owners, np.zeros(rows), table[0], table[1], table[2], table[3], table[4], links, table[5])


@in_place
def _equations(link: Link) -> int:
    count = 0
    if link.kind == OBSERVE:
        for i in range(len(link.values)):
            count += not math.isnan(link.values[i])
    return count


@kernel
def _scales(link: Link, reach: Array) -> Array:
    """Return, for each bound, a number that its block of p and of q cannot exceed in norm."""
    size, outputs = len(reach), len(link.values)
    unknowns = link.matrix.shape[1] - 1 - size
    squares, scales = np.zeros(len(link.groups)), np.ones(len(link.groups))
    for i in range(link.signals):
        row = link.matrix[outputs + i]
        total = abs(row[0]) + link.errors[outputs + i]
        for k in range(size):
            total += abs(row[1 + k]) * reach[k]
        for k in range(unknowns):
            if link.groups[int(link.owners[k])] == BALL:
                total += abs(row[1 + size + k])
        squares[int(link.groups[int(link.owners[unknowns + i])])] += max(total, SMALLEST) ** 2
    for j in range(len(scales)):
        if link.groups[j] != BALL:
            norm = (1 + 1e-9) * link.gain * math.sqrt(squares[int(link.groups[j])])
            scales[j] = power_of_two_above(norm) if norm < LARGEST else math.nan
    return scales


@in_place
def _substitute(
    link: Link, i: int, value: float, state: Array, reach: Array, scales: Array, first: int, form: Array
) -> float:
    """Write row i of the link, plus `value`, as a form in ξ. Return a bound on its error."""
    size, row = len(reach), link.matrix[i]
    form[0] = row[0] + value
    magnitude, terms = abs(row[0]) + abs(value), 2
    for k in range(size):
        entry = row[1 + k]
        if entry != 0.0:
            for column in range(len(form)):
                form[column] += entry * state[k, column]
            magnitude += abs(entry) * reach[k]
            terms += 1
    for k in range(len(row) - 1 - size):
        form[first + k] = row[1 + size + k] * scales[int(link.owners[k])]
        magnitude += abs(form[first + k])
    return link.errors[i] + terms * EPSILON * magnitude


@kernel
def lift(chain: Array, size: int) -> Lifted:
    """Return the lifted set of a chain whose first link defines the state."""
    equations = unknowns = rows = count = moves = at = 0
    while at < len(chain):
        link = open_link(chain, at, size)
        at, present = link.end, _equations(link)
        if link.kind == MOVE or present:
            equations, moves = equations + present, moves + (link.kind == MOVE)
            unknowns += len(link.owners) - len(link.weights)
            rows, count = rows + len(link.owners), count + len(link.groups)
    # If the equations could use up every unknown, an idle one joins the first ball. No matrix is then empty.
    idle = unknowns <= equations
    unknowns, rows = unknowns + idle, rows + idle

    width = 1 + unknowns + moves * size
    forms, errors = np.zeros((equations + rows + size, width)), np.zeros(equations + rows + size)
    bounds, origins = new_bounds(rows, count), np.zeros(unknowns, np.int64)
    spans = np.zeros((equations, 2), np.int64)
    state, reach = np.zeros((size, width)), np.zeros(size)
    target, marked = state, False
    equation = row = bound = depth = number = at = 0
    column, spare = 1, 1 + unknowns
    while at < len(chain):
        link = open_link(chain, at, size)
        at = link.end
        if link.kind == MARK:
            target, marked = state, True
        if link.kind != MOVE and not _equations(link):
            continue
        outputs, own = len(link.values), len(link.owners) - len(link.weights)
        scales = _scales(link, reach)
        for i in range(len(link.owners)):
            bounds.owners[row] = bound + int(link.owners[i])
            form = forms[equations + row]
            if i < own:
                form[column + i], bounds.weights[row], origins[column + i - 1] = 1.0, 1.0, row
            else:
                shrink = 1.0 / scales[int(link.owners[i])]
                error = _substitute(link, outputs + i - own, 0.0, state, reach, scales, column, form)
                errors[equations + row], bounds.weights[row] = error * shrink, link.weights[i - own]
                for k in range(width):
                    form[k] *= shrink
            row += 1
        for j in range(len(scales)):
            bounds.limits[bound] = 1.0 if link.groups[j] == BALL else 0.0
            bounds.free[bound], bounds.starts[bound] = link.free[j], link.starts[j]
            bounds.depths[bound], bounds.units[bound] = depth, 1.0 / (scales[j] * scales[j])
            bounds.links[bound], bounds.measures[bound] = number, link.kind == OBSERVE
            bound += 1
        if link.kind == MOVE:
            moved = np.zeros((size, width))
            for i in range(size):
                error = _substitute(link, i, link.values[i], state, reach, scales, column, moved[i])
                moved[i, spare + i] = error
            state, spare, depth = moved, spare + size, depth + (link.signals > 0)
            for i in range(size):
                reach[i] = absolute_sum(state[i])
        else:
            for i in range(outputs):
                if not math.isnan(link.values[i]):
                    form = forms[equation]
                    errors[equation] = _substitute(
                        link, i, -link.values[i], state, reach, scales, column, form
                    )
                    spans[equation, 0] = row - len(link.owners)
                    spans[equation, 1] = row - len(link.weights)
                    equation += 1
        column, number = column + own, number + 1

    if idle:
        forms[equations + row, column], bounds.weights[row], origins[column - 1] = 1.0, 1.0, row
    target = target if marked else state
    for i in range(size):
        for k in range(width):
            forms[equations + rows + i, k] = target[i, k]
    return Lifted(forms, errors, equations, unknowns, bounds, origins, spans)
