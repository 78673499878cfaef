"""Turn a chain of links into the lifted set ``{C ξ : ξ = [1; z], Ψ ξ = 0, ξ' Q_j ξ ≤ 0}``.

Every unknown is scaled so that ``|z_i| ≤ 1``. All the rounding bounds downstream rest on that. Each state is
measured from a center of its own, so that they do not grow with its offset.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_place, keep_compact, kernel
from setvalued.bounding.kernels.dense import absolute_sum, power_of_two_above
from setvalued.bounding.kernels.layout import BALL, MARK, MOVE, OBSERVE, Link, open_link
from setvalued.bounding.kernels.rounding import LARGEST, SMALLEST, at_center

#: ``ξ' Q_j ξ = Σ weight · (row ξ)² − limit``, summed over the rows whose square has the owner j.
SQUARE = np.dtype((np.record, [("weight", "f8"), ("owner", "u4"), ("link", "u4")]))
BOUND = np.dtype(
    (
        np.record,
        [
            ("limit", "f8"),
            ("slack", "f8"),  # the most that rounding can have added to ξ' Q_j ξ
            ("start", "f8"),  # see `projection.admissible_multipliers`
            ("unit", "f8"),  # takes a multiplier to that of the bound as the model states it
            ("depth", "u4"),  # how many uncertain motions come before the bound
            ("link", "u4"),  # numbers the link that the bound comes from
            ("measures", "?"),  # that link is a measurement or a set, and not a motion
            ("free", "?"),  # the multiplier may be negative
        ],
    )
)
Records = NDArray[Any]


class Lifted(NamedTuple):
    """`forms` stacks Ψ, the bounds' rows and C.

    Its columns are the constant, the unknowns, and one unknown for each rounding error of a state.
    Carrying those with their signs keeps them from growing along a window.
    """

    forms: Array
    errors: Array  # per form: the rest of its rounding error
    equations: int
    unknowns: int
    squares: Records
    bounds: Records
    origins: NDArray[np.int64]  # per unknown: the square that is of this unknown alone
    links: NDArray[np.int64]  # per equation: the number of its link
    measured: NDArray[np.bool_]  # per equation: it is a sensor's, and not a set's
    center: Array  # what is to be added to C ξ


class _State(NamedTuple):
    """``x = center + forms ξ``, which lies within `reach` of the center."""

    center: Array
    forms: Array
    reach: Array


@in_place
def _equations(link: Link) -> int:
    count = 0
    if link.kind != MOVE:
        for i in range(len(link.values)):
            count += not math.isnan(link.values[i])
    return count


@kernel
def _scales(link: Link, center: Array, reach: Array) -> Array:
    """Return, for each bound, a number that its block of p and of q cannot exceed in norm."""
    keep_compact()
    size, outputs = len(reach), len(link.values)
    unknowns = link.matrix.shape[1] - 1 - size
    squares, scales = np.zeros(len(link.groups)), np.ones(len(link.groups))
    for i in range(link.signals):
        row = link.matrix[outputs + i]
        total = abs(row[0]) + link.errors[outputs + i]
        for k in range(size):
            total += abs(row[1 + k]) * (abs(center[k]) + reach[k])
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
    link: Link, i: int, value: float, state: _State, scales: Array, first: int, form: Array, moves: bool
) -> tuple[float, float]:
    """Write row i of the link, plus `value`, as a form in ξ. Return its constant and a bound on its error.

    If the row `moves` the state, the constant is left out of the form.
    """
    size, row = len(state.reach), link.matrix[i]
    constant, error = at_center(row, state.center, value, not moves)
    form[0] = 0.0 if moves else constant
    magnitude, terms = abs(form[0]), 2
    for k in range(size):
        entry = row[1 + k]
        if entry != 0.0:
            for column in range(1, len(form)):
                form[column] += entry * state.forms[k, column]
            magnitude += abs(entry) * state.reach[k]
            terms += 1
        if len(link.leaks):
            error += link.leaks[i * size + k] * (abs(state.center[k]) + state.reach[k])
    for k in range(len(row) - 1 - size):
        form[first + k] = row[1 + size + k] * scales[int(link.owners[k])]
        magnitude += abs(form[first + k])
    return constant, (link.errors[i] + error) * (1 + 1e-9) + terms * EPSILON * magnitude


@kernel
def lift(chain: Array, size: int) -> Lifted:
    """Return the lifted set of a chain whose first link defines the state."""
    keep_compact()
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
    squares, bounds = np.zeros(rows, SQUARE), np.zeros(count, BOUND)
    origins, links = np.zeros(unknowns, np.int64), np.zeros(equations, np.int64)
    measured = np.zeros(equations, np.bool_)
    state = _State(np.zeros(size), np.zeros((size, width)), np.zeros(size))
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
        scales = _scales(link, state.center, state.reach)
        for i in range(len(link.owners)):
            squares[row].owner, squares[row].link = bound + int(link.owners[i]), number
            form = forms[equations + row]
            if i < own:
                form[column + i], squares[row].weight, origins[column + i - 1] = 1.0, 1.0, row
            else:
                shrink = 1.0 / scales[int(link.owners[i])]
                error = _substitute(link, outputs + i - own, 0.0, state, scales, column, form, False)[1]
                errors[equations + row], squares[row].weight = error * shrink, link.weights[i - own]
                for k in range(width):
                    form[k] *= shrink
            row += 1
        for j in range(len(scales)):
            record = bounds[bound]
            record.limit, record.unit = 1.0 if link.groups[j] == BALL else 0.0, 1.0 / (scales[j] * scales[j])
            record.free, record.start, record.depth = link.free[j] > 0, link.starts[j], depth
            record.link, record.measures = number, link.kind != MOVE
            bound += 1
        if link.kind == MOVE:
            moved = _State(np.zeros(size), np.zeros((size, width)), np.zeros(size))
            for i in range(size):
                form = moved.forms[i]
                middle, error = _substitute(link, i, link.values[i], state, scales, column, form, True)
                moved.center[i], form[spare + i] = middle, error
                moved.reach[i] = absolute_sum(form)
            state, spare, depth = moved, spare + size, depth + (link.signals > 0)
        else:
            for i in range(outputs):
                if not math.isnan(link.values[i]):
                    form = forms[equation]
                    error = _substitute(link, i, -link.values[i], state, scales, column, form, False)[1]
                    errors[equation], measured[equation] = error, link.kind == OBSERVE
                    links[equation], equation = number, equation + 1
        column, number = column + own, number + 1

    if idle:
        forms[equations + row, column], squares[row].weight, origins[column - 1] = 1.0, 1.0, row
    target = target if marked else state
    for i in range(size):
        for k in range(width):
            forms[equations + rows + i, k] = target.forms[i, k]
    return Lifted(
        forms, errors, equations, unknowns, squares, bounds, origins, links, measured, target.center
    )
