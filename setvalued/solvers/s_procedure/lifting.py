"""Turn a chain of stages into the lifted set ``{C ξ : ξ = [1; z], Ψ ξ = 0, ξ' Q_j ξ ≤ 0}``.

Every unknown is scaled so that ``|z_i| ≤ 1``. All the rounding bounds downstream rest on that. Each state is
measured from a center of its own, so that they do not grow with its offset.

`project` then restricts that set to the null space of Ψ, by solving each equation for its largest unknown.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import in_place, keep_compact, kernel
from setvalued.numerics.dense import absolute_sum, cholesky, multiply, power_of_two_above
from setvalued.numerics.intervals import LARGEST, SMALLEST, at_center
from setvalued.solvers.stages import BALL, MARK, MOVE, OBSERVE, PackedStage, open_stage

#: ``ξ' Q_j ξ = Σ weight · (row ξ)² − limit``, summed over the rows whose square has the owner j.
SQUARE = np.dtype((np.record, [("weight", "f8"), ("owner", "u4"), ("stage", "u4")]))
BOUND = np.dtype(
    (
        np.record,
        [
            ("limit", "f8"),
            ("slack", "f8"),  # the most that rounding can have added to ξ' Q_j ξ
            ("start", "f8"),  # see `projection.admissible_multipliers`
            ("unit", "f8"),  # takes a multiplier to that of the bound as the model states it
            ("depth", "u4"),  # how many uncertain motions come before the bound
            ("stage", "u4"),  # numbers the stage that the bound comes from
            ("measures", "?"),  # that stage is a measurement or a set, and not a motion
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
    stages: NDArray[np.int64]  # per equation: the number of its stage
    measured: NDArray[np.bool_]  # per equation: it is a sensor's, and not a set's
    center: Array  # what is to be added to C ξ


class _State(NamedTuple):
    """``x = center + forms ξ``, which lies within `reach` of the center."""

    center: Array
    forms: Array
    reach: Array


@in_place
def _equations(stage: PackedStage) -> int:
    count = 0
    if stage.kind != MOVE:
        for i in range(len(stage.values)):
            count += not math.isnan(stage.values[i])
    return count


@kernel
def _scales(stage: PackedStage, center: Array, reach: Array) -> Array:
    """Return, for each bound, a number that its block of p and of q cannot exceed in norm."""
    keep_compact()
    size, outputs = len(reach), len(stage.values)
    unknowns = stage.matrix.shape[1] - 1 - size
    squares, scales = np.zeros(len(stage.groups)), np.ones(len(stage.groups))
    for i in range(stage.signals):
        row = stage.matrix[outputs + i]
        total = abs(row[0]) + stage.errors[outputs + i]
        for k in range(size):
            total += abs(row[1 + k]) * (abs(center[k]) + reach[k])
        for k in range(unknowns):
            if stage.groups[int(stage.owners[k])] == BALL:
                total += abs(row[1 + size + k])
        squares[int(stage.groups[int(stage.owners[unknowns + i])])] += max(total, SMALLEST) ** 2
    for j in range(len(scales)):
        if stage.groups[j] != BALL:
            norm = (1 + 1e-9) * stage.gain * math.sqrt(squares[int(stage.groups[j])])
            scales[j] = power_of_two_above(norm) if norm < LARGEST else math.nan
    return scales


@in_place
def _substitute(
    stage: PackedStage,
    i: int,
    value: float,
    state: _State,
    scales: Array,
    first: int,
    form: Array,
    moves: bool,
) -> tuple[float, float]:
    """Write row i of the stage, plus `value`, as a form in ξ. Return its constant and a bound on its error.

    If the row `moves` the state, the constant is left out of the form.
    """
    size, row = len(state.reach), stage.matrix[i]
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
        if len(stage.leaks):
            error += stage.leaks[i * size + k] * (abs(state.center[k]) + state.reach[k])
    for k in range(len(row) - 1 - size):
        form[first + k] = row[1 + size + k] * scales[int(stage.owners[k])]
        magnitude += abs(form[first + k])
    return constant, (stage.errors[i] + error) * (1 + 1e-9) + terms * EPSILON * magnitude


@kernel
def lift(chain: Array, size: int) -> Lifted:
    """Return the lifted set of a chain whose first stage defines the state."""
    keep_compact()
    equations = unknowns = rows = count = moves = at = 0
    while at < len(chain):
        stage = open_stage(chain, at, size)
        at, present = stage.end, _equations(stage)
        if stage.kind == MOVE or present:
            equations, moves = equations + present, moves + (stage.kind == MOVE)
            unknowns += len(stage.owners) - len(stage.weights)
            rows, count = rows + len(stage.owners), count + len(stage.groups)
    # If the equations could use up every unknown, an idle one joins the first ball. No matrix is then empty.
    idle = unknowns <= equations
    unknowns, rows = unknowns + idle, rows + idle

    width = 1 + unknowns + moves * size
    forms, errors = np.zeros((equations + rows + size, width)), np.zeros(equations + rows + size)
    squares, bounds = np.zeros(rows, SQUARE), np.zeros(count, BOUND)
    origins, stages = np.zeros(unknowns, np.int64), np.zeros(equations, np.int64)
    measured = np.zeros(equations, np.bool_)
    state = _State(np.zeros(size), np.zeros((size, width)), np.zeros(size))
    target, marked = state, False
    equation = row = bound = depth = number = at = 0
    column, spare = 1, 1 + unknowns
    while at < len(chain):
        stage = open_stage(chain, at, size)
        at = stage.end
        if stage.kind == MARK:
            target, marked = state, True
        if stage.kind != MOVE and not _equations(stage):
            continue
        outputs, own = len(stage.values), len(stage.owners) - len(stage.weights)
        scales = _scales(stage, state.center, state.reach)
        for i in range(len(stage.owners)):
            squares[row].owner, squares[row].stage = bound + int(stage.owners[i]), number
            form = forms[equations + row]
            if i < own:
                form[column + i], squares[row].weight, origins[column + i - 1] = 1.0, 1.0, row
            else:
                shrink = 1.0 / scales[int(stage.owners[i])]
                error = _substitute(stage, outputs + i - own, 0.0, state, scales, column, form, False)[1]
                errors[equations + row], squares[row].weight = error * shrink, stage.weights[i - own]
                for k in range(width):
                    form[k] *= shrink
            row += 1
        for j in range(len(scales)):
            record = bounds[bound]
            record.limit, record.unit = 1.0 if stage.groups[j] == BALL else 0.0, 1.0 / (scales[j] * scales[j])
            record.free, record.start, record.depth = stage.free[j] > 0, stage.starts[j], depth
            record.stage, record.measures = number, stage.kind != MOVE
            bound += 1
        if stage.kind == MOVE:
            moved = _State(np.zeros(size), np.zeros((size, width)), np.zeros(size))
            for i in range(size):
                form = moved.forms[i]
                middle, error = _substitute(stage, i, stage.values[i], state, scales, column, form, True)
                moved.center[i], form[spare + i] = middle, error
                moved.reach[i] = absolute_sum(form)
            state, spare, depth = moved, spare + size, depth + (stage.signals > 0)
        else:
            for i in range(outputs):
                if not math.isnan(stage.values[i]):
                    form = forms[equation]
                    error = _substitute(stage, i, -stage.values[i], state, scales, column, form, False)[1]
                    errors[equation], measured[equation] = error, stage.kind == OBSERVE
                    stages[equation], equation = number, equation + 1
        column, number = column + own, number + 1

    if idle:
        forms[equations + row, column], squares[row].weight, origins[column - 1] = 1.0, 1.0, row
    target = target if marked else state
    for i in range(size):
        for k in range(width):
            forms[equations + rows + i, k] = target.forms[i, k]
    return Lifted(
        forms, errors, equations, unknowns, squares, bounds, origins, stages, measured, target.center
    )


SOLVED, EMPTY, STALLED, OVERFLOW = 0, 1, 2, 3

#: An equation whose largest coefficient is under this many times its rounding error says nothing new,
#: as with the same exact sensor twice. It is left out, which can only widen the set.
#: A reading with a noise of its own needs only the second.
LEAST_PIVOT, LEAST_NOISY_PIVOT = 16.0, 2.0
#: A reading is blurred if its equation's rounding error is the first share of its own noise, or if wide sets
#: before it could make that the second. An offset costs a few ulp in any method, but wide sets need not.
BLURRED_SHARES = 0.02, 1e-4
#: From this many measuring stages on, most are left out of a solve: see `screening`.
CROWD = 20
#: In a crowd, an equation is solved for its own noise unless another unknown is this many times larger.
OWN_PIVOT = 30.0


class Projected(NamedTuple):
    """``{center + C ξ ± errors : ξ = [1; z], ξ' Q_j ξ ≤ slack_j}``. Each of `rows` has one of `squares`."""

    status: int
    rows: Array
    squares: Records
    bounds: Records
    C: Array
    errors: Array
    origins: NDArray[np.int64]
    crowded: bool
    center: Array
    blurred: bool


@in_place
def _eliminate(lifted: Lifted, reaches: Array, favour: float) -> tuple[int, bool]:
    """Substitute each equation into the forms below it. Return the unknowns left, or −1 if none fit.

    The column of an eliminated unknown moves behind the others and stands for the equation's error. Also tell
    whether some reading is blurred.
    """
    forms, errors, origins, unknowns = lifted.forms, lifted.errors, lifted.origins, lifted.unknowns
    blurred = False
    for e in range(lifted.equations):
        equation, pivot, best, own = forms[e], unknowns, 0.0, 0.0
        for k in range(1, 1 + unknowns):
            merit = abs(equation[k])
            if lifted.squares[origins[k - 1]].stage == lifted.stages[e]:
                own, merit = own + merit * lifted.measured[e], merit * favour
            if merit > best:
                pivot, best = k, merit
        spread = absolute_sum(equation[1:]) + errors[e]
        if abs(equation[0]) > spread * (1 + 1e-9) + SMALLEST:
            return -1, False
        noise = absolute_sum(equation[1 + unknowns :]) + errors[e]
        blurred |= 0 < own < max(noise / BLURRED_SHARES[0], 16 * EPSILON * reaches[e] / BLURRED_SHARES[1])
        if not abs(equation[pivot]) > (LEAST_NOISY_PIVOT if own else LEAST_PIVOT) * noise + SMALLEST:
            continue
        largest, reach = equation[pivot], spread + abs(equation[0])
        equation[pivot], equation[unknowns] = equation[unknowns], errors[e]
        origins[pivot - 1] = origins[unknowns - 1]
        for i in range(e + 1, len(forms)):
            factor = forms[i, pivot] / largest
            forms[i, pivot] = forms[i, unknowns]
            forms[i, unknowns] = 0.0
            if factor != 0.0:
                total = abs(factor) * reach
                for k in range(forms.shape[1]):
                    forms[i, k] -= factor * equation[k]
                    total += abs(forms[i, k])
                errors[i] += EPSILON * total
        unknowns -= 1
    return unknowns, blurred


@kernel
def project(lifted: Lifted) -> Projected:
    """Return the same set with no equations left. This uses up `lifted`."""
    forms, errors, first, _, squares, bounds, origins, _, _, center = lifted
    count = len(squares)
    status, reach = SOLVED, np.empty(len(forms))
    for i in range(len(forms)):
        reach[i] = absolute_sum(forms[i, 1:]) + errors[i]
        if i >= first:
            reach[i] += abs(forms[i, 0])
        offset = abs(center[i - first - count]) if i >= first + count else 0.0
        if not reach[i] + offset < (math.inf if i < first else LARGEST):
            status = OVERFLOW
    measuring = 0
    for j in range(1, len(bounds)):
        measuring += bounds[j].measures and bounds[j].stage != bounds[j - 1].stage
    crowded = measuring >= CROWD
    unknowns, blurred = (
        _eliminate(lifted, reach, OWN_PIVOT if crowded else 1.0) if status == SOLVED else (1, False)
    )
    if unknowns < 0:
        status, unknowns = EMPTY, 1

    rows, C = np.zeros((count, 1 + unknowns)), np.zeros((len(forms) - first - count, 1 + unknowns))
    blur, summing = np.empty(len(C)), (count + 4) * EPSILON
    for i in range(count + len(C)):
        form = forms[first + i]
        error = (errors[first + i] + absolute_sum(form[1 + unknowns :])) * (1 + 1e-9)
        kept = rows[i] if i < count else C[i - count]
        for k in range(1 + unknowns):
            kept[k] = form[k]
        if i < count:
            rounding = error * (2 * reach[first + i] + error) + summing * (1 + absolute_sum(kept) ** 2)
            bounds[squares[i].owner].slack += abs(squares[i].weight) * rounding
        else:
            blur[i - count] = error + SMALLEST
    return Projected(status, rows, squares, bounds, C, blur, origins[:unknowns], crowded, center, blurred)


@in_place
def weighted_squares(rows: Array, squares: Records, multipliers: Array, scratch: Array, total: Array) -> None:
    """Write ``Σ θ_j Q_j`` to `total`, without the limits."""
    for i in range(len(rows)):
        weight = squares[i].weight * multipliers[squares[i].owner]
        for k in range(rows.shape[1]):
            scratch[i, k] = weight * rows[i, k]
    multiply(scratch.T, rows, total)


@kernel
def factor_weighted_sum(projected: Projected, multipliers: Array) -> tuple[bool, Array, Array]:
    """With ``Σ θ_j Q_j = [[c, b'], [b, A]]``, return whether A ≻ 0, its factor, and the row ``[c, b']``."""
    rows, size = projected.rows, projected.rows.shape[1] - 1
    total, L = np.empty((size + 1, size + 1)), np.zeros((size, size))
    weighted_squares(rows, projected.squares, multipliers, np.empty(rows.shape), total)
    for j in range(len(multipliers)):
        total[0, 0] -= multipliers[j] * projected.bounds[j].limit
    for i in range(size):
        for k in range(i + 1):
            L[i, k] = total[1 + i, 1 + k]
    return cholesky(L), L, total[0]


@in_place
def structure(bounds: Records) -> tuple[bool, int]:
    """Return whether all the bounds are balls, and how many multipliers are free."""
    balls = free = 0
    for j in range(len(bounds)):
        balls, free = balls + (bounds[j].limit > 0), free + bounds[j].free
    return balls == len(bounds), free


@kernel
def admissible_multipliers(projected: Projected) -> Array:
    """Return multipliers with A ≻ 0, well inside that cone.

    A bound ``‖p‖² − ‖q‖²`` takes away from the unknowns that q depends on. So it gets a smaller multiplier
    than theirs, and the smaller the later it comes.
    """
    bounds = projected.bounds
    multipliers, rivals = np.empty(len(bounds)), 0
    for j in range(len(bounds)):
        multipliers[j] = bounds[j].start
        rivals += bounds[j].limit == 0 and bounds[j].depth == bounds[-1].depth
    # Each try costs a factorization, and in a crowd the first few would all fail.
    share, found = 2 / max(rivals, 2) if projected.crowded else 1.0, structure(bounds)[0]
    while not found and share > 1e-30:
        for scale in (share, 0.5 * share):
            for j in range(len(multipliers)):
                if bounds[j].limit == 0:
                    multipliers[j] = bounds[j].start * scale * share ** (0.5 * bounds[j].depth)
            if scale == share:
                found = factor_weighted_sum(projected, multipliers)[0]
        share *= 0.5
    return multipliers
