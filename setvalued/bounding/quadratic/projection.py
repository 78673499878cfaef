"""Restrict a lifted set to the null space of Ψ, by solving each equation for its largest unknown."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import in_place, kernel
from setvalued.bounding.kernels.dense import absolute_sum, cholesky, multiply
from setvalued.bounding.kernels.rounding import LARGEST, SMALLEST
from setvalued.bounding.quadratic.lifting import Lifted, Records

SOLVED, EMPTY, STALLED, OVERFLOW = 0, 1, 2, 3

#: An equation whose largest coefficient is under this many times its rounding error says nothing new,
#: as with the same exact sensor twice. It is left out, which can only widen the set.
#: A reading with a noise of its own needs only the second.
LEAST_PIVOT, LEAST_NOISY_PIVOT = 16.0, 2.0
#: A reading is blurred if its equation's rounding error is the first share of its own noise, or if wide sets
#: before it could make that the second. An offset costs a few ulp in any method, but wide sets need not.
BLURRED_SHARES = 0.02, 1e-4
#: From this many measuring links on, most are left out of a solve: see `screening`.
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
            if lifted.squares[origins[k - 1]].link == lifted.links[e]:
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
        measuring += bounds[j].measures and bounds[j].link != bounds[j - 1].link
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
