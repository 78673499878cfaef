"""A primal-dual interior-point method for the multipliers.

With ``Σ θ_j Q_j = [[c, b'], [b, A]]`` and targets ``t_0 .. t_k``, it minimises the convex function

    f(θ) = (t_0 − b)' A⁻¹ (t_0 − b) − c + Σ_{i ≥ 1} t_i' A⁻¹ t_i.

For an ellipsoid, t_0 = 0 and the other targets are the weighted rows of C1. For the bound ``max a'z``,
t_0 = a/2 stands alone. The dual unknowns are vectors v_i that tend to ``A⁻¹(t_0 − b)`` and ``A⁻¹ t_i``,
a slack s_j for each bound, and, with the barrier on A, a matrix Z ⪰ 0. The optimality conditions are

    A v = t − b,      s_j = −Σ_i v_i' Q_j v_i − trace(Z A_j),      θ_j s_j = μ,      Z A = μ I,      μ → 0.

Two choices keep an iteration to a few matrix products. The unknowns are whitened after every step, so
that A = I. And each Q_j is a sum of signed squares of rows, so only the values U of those rows at the
v_i are kept.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import in_place, inlined, keep_compact, kernel
from setvalued.bounding.kernels.dense import absolute_sum, factor_along, invert_lower, multiply, square_sum
from setvalued.bounding.quadratic.direction import (
    Point,
    System,
    add_by_bound,
    aim_at,
    aim_at_zero,
    complementarity,
    direction,
    factor_hessian,
    longest_step,
    subtract_product,
)
from setvalued.bounding.quadratic.lifting import Records
from setvalued.bounding.quadratic.projection import (
    EMPTY,
    SOLVED,
    STALLED,
    Projected,
    factor_weighted_sum,
    structure,
)

#: The manners, from quick to sure. The careful one has the barrier too, and keeps farther from it.
PLAIN, BARRIER, CAREFUL = 0, 1, 2
#: The duality gap, as a share of the objective, and the largest violation of a bound at the solution.
TOLERANCE = 3e-7
#: Where rounding ends the progress before that, this much is accepted.
ACCEPTABLE = 1e-5
#: So is this violation once the gap has closed. The last Newton systems can be nearly singular.
ROUNDED_VIOLATION = 1e-3
#: So is an ellipsoid this much smaller than its unknowns, as when sets touch in a single point.
COLLAPSED = 2e-4
#: The solvers see each bound loosened by this much, which keeps the multipliers finite when sets only touch.
LOOSENING = 1e-11


@kernel
def solver_limits(bounds: Records) -> Array:
    """Return the bounds' limits as solvers should see them: with what rebuilding will add for rounding."""
    limits = np.empty(len(bounds))
    for j in range(len(limits)):
        limits[j] = 0.0 if bounds[j].free else bounds[j].limit + 2 * bounds[j].slack + LOOSENING
    return limits


@kernel
def _new_point(count: int, ranks: int, rows: int, size: int, dual: int) -> Point:
    return Point(
        np.zeros(count),
        np.zeros(count),
        np.zeros((ranks, rows)),
        np.zeros((size, size)),
        np.zeros((dual, dual)),
    )


@in_place
def _objective(
    rows: Array, squares: Records, limits: Array, theta: Array, B: Array, T: Array, b: Array
) -> tuple[float, float]:
    """Return f(θ) and ρ(θ), from the whitened rows B and targets T."""
    minus_c = 0.0
    for j in range(len(theta)):
        minus_c += theta[j] * limits[j]
    for k in range(len(b)):
        b[k] = 0.0
    for i in range(len(B)):
        constant = squares[i].weight * theta[squares[i].owner] * rows[i, 0]
        minus_c -= constant * rows[i, 0]
        for k in range(len(b)):
            b[k] += constant * B[i, k]
    rho, cross = minus_c, 0.0
    for k in range(len(b)):
        rho += b[k] * b[k]
        cross += b[k] * T[0, k]
    return rho - 2 * cross + square_sum(T), rho


@in_place
def _begin(point: Point, bounds: Records, stack: Array, factor: float) -> None:
    """Scale the multipliers by `factor`, and put the dual unknowns on the central path."""
    keep_compact()
    mu, shrink = factor * absolute_sum(point.theta) / (2 * len(point.s)), 1 / math.sqrt(factor)
    for j in range(len(point.s)):
        point.theta[j] *= factor
        point.s[j] = 0.0 if bounds[j].free else mu / point.theta[j]
    for i in range(len(stack)):
        for k in range(stack.shape[1]):
            stack[i, k] *= shrink
    for k in range(len(point.Z)):
        point.Z[k, k] = mu


@in_place
def _second_moments(system: System, point: Point, moments: Array, spread: Array) -> None:
    """Write ``B Z B'`` to `spread`, and ``2 U'U + B Z B'`` to `moments`."""
    multiply(point.U.T, point.U, moments)
    if len(point.Z):
        multiply(system.B, point.Z, system.like_B)
        multiply(system.like_B, system.B.T, spread)
    for i in range(len(moments)):
        for k in range(len(moments)):
            moments[i, k] = 2 * moments[i, k] + spread[i, k]


@in_place
def _residuals(
    system: System, squares: Records, point: Point, spread: Array, excess: Array
) -> tuple[float, float, float]:
    """Return the bounds' part of the duality gap, their worst violation, and the weighted error in s."""
    keep_compact()
    gap = violation = error = 0.0
    for j in range(len(excess)):
        excess[j] = system.values[j]
        gap -= point.theta[j] * excess[j]
    for i in range(len(spread)):
        excess[squares[i].owner] += squares[i].weight * spread[i, i]
    for j in range(len(excess)):
        violation = max(violation, abs(excess[j]) if point.s[j] == 0 else excess[j])
        error += abs(point.theta[j] * (excess[j] + point.s[j]))
    return gap, violation, error


@in_place
def _move(point: Point, step: Point, length: float, L: Array, square: Array) -> None:
    """Take the step. `L` is the factor of the new A, and Z follows it into the next whitened unknowns."""
    for j in range(len(point.s)):
        point.theta[j] += length * step.theta[j]
        point.s[j] += length * step.s[j]
    for c in range(len(point.U)):
        for i in range(point.U.shape[1]):
            point.U[c, i] += length * step.U[c, i]
    if len(point.Z):
        for i in range(len(L)):
            for k in range(len(L)):
                point.Z[i, k] += length * step.Z[i, k]
                L[i, k] = L[i, k] if k <= i else 0.0
        multiply(point.Z, L, square)
        multiply(L.T, square, point.Z)


@in_place
def _recenter(point: Point, mu: float) -> None:
    """Lift s and Z off their boundaries. Once μ has run ahead of their error, steps only grow shorter."""
    keep_compact()
    for j in range(len(point.s)):
        if point.s[j] > 0:
            point.s[j] = max(point.s[j], mu / point.theta[j])
    for k in range(len(point.Z)):
        point.Z[k, k] += mu


@inlined
def newton(
    projected: Projected, targets: Array, start: Array, manner: int, iterations: int
) -> tuple[int, float, Array, Array, Array]:
    """Return a status, the least f found, its multipliers, and the dual solution as U and ``B Z B'``.

    `start` is admissible. The barrier on A is needed where the optimum may have a singular A, and for
    free multipliers.
    """
    barrier, careful = manner >= BARRIER, manner == CAREFUL
    squares, limits = projected.squares, solver_limits(projected.bounds)
    count, rows, (ranks, size) = len(start), len(projected.rows), targets.shape
    dual = size if barrier else 0
    convex, free = structure(projected.bounds)
    cones = count - free + dual
    point = _new_point(count, ranks, rows, size, dual)
    step, aim = _new_point(count, ranks, rows, size, dual), _new_point(count, ranks, rows, size, dual)
    stack, unwhitened = np.zeros((rows + ranks, size)), np.zeros((rows + ranks, size))
    B, T, residual, b = stack[:rows], stack[rows:], np.zeros((ranks, size)), np.zeros(size)
    K, moments, spread = np.zeros((rows, rows)), np.zeros((rows, rows)), np.zeros((rows, rows))
    E, like_U, like_B = np.zeros((ranks, rows)), np.zeros((ranks, rows)), np.zeros((rows, size))
    system = System(B, K, np.zeros((count, count)), np.zeros(count), E, like_U, like_B)
    for i in range(rows + ranks):
        for k in range(size):
            unwhitened[i, k] = projected.rows[i, 1 + k] if i < rows else targets[i - rows, k]
    for i in range(rows):
        point.U[0, i] = projected.rows[i, 0]
    for k in range(size):
        point.A[k, k] = 1.0
    for j in range(count):
        point.theta[j] = start[j]

    status, best, lowest = STALLED, start.copy(), math.inf
    admissible, L, _ = factor_weighted_sum(projected, start)
    for iteration in range(iterations + 1 if admissible else 0):
        invert_lower(L, aim.A)
        multiply(unwhitened, aim.A, stack)
        objective, rho = _objective(projected.rows, squares, limits, point.theta, B, T, b)
        total = absolute_sum(point.theta)
        if rho < -1e-13 * total:
            return EMPTY, -math.inf, point.theta, point.U, spread
        if objective < lowest:
            lowest = objective
            for j in range(count):
                best[j] = point.theta[j]
        if iteration == 0:
            # Along the ray through `start`, f is t·ρ + ‖T‖²/t plus a constant. Begin at its lowest point
            # or, with the barrier, beyond it: multipliers shrink more easily than they grow.
            factor = math.sqrt(max(square_sum(T), 1e-6) / max(rho, 1e-3 * total))
            _begin(point, projected.bounds, stack, factor * 10.0**manner)

        subtract_product(T, point.U, squares, point.theta, B, residual, like_U)
        multiply(residual, B.T, E)
        if iteration == 0:
            for c in range(ranks):
                for i in range(rows):
                    point.U[c, i], E[c, i] = point.U[c, i] + E[c, i], 0.0
        for j in range(count):
            system.values[j] = -limits[j]
        add_by_bound(point.U, point.U, squares, 1.0, system.values)
        _second_moments(system, point, moments, spread)

        gap, violation, error = _residuals(system, squares, point, spread, aim.s)
        mu = complementarity(point, step, 0.0) / cones
        gap = max(abs(gap) + square_sum(residual), mu * cones) - 1e-13 * total
        scale = lowest if ranks > 1 else 1.0
        if max(gap / max(scale, 1e-3), violation) < TOLERANCE:
            return SOLVED, lowest, best, point.U, spread
        settled = gap < TOLERANCE * scale and violation < ROUNDED_VIOLATION
        if max(gap / max(scale, 0.1), violation) < ACCEPTABLE or settled or scale < COLLAPSED:
            status, iterations = SOLVED, min(iterations, iteration + 8)
        if iteration == iterations or mu * cones < 1e-6 * TOLERANCE * max(scale, 1e-3):
            break
        multiply(B, B.T, K)
        if not factor_hessian(system, moments, squares, point):
            break

        # Mehrotra: aim at μ = 0, see how far that gets, then aim again with its second-order terms.
        aim_at_zero(system, aim)
        direction(system, squares, point, aim, step, barrier)
        length = min(longest_step(point, step, squares, barrier, L), 1.0)
        ratio = complementarity(point, step, length) / (cones * mu)
        target = mu * min(max(ratio if careful else ratio * ratio, 1e-4), 1.0)
        aim_at(target, length * length if length < 0.5 else 1.0, system, squares, point, step, aim)
        direction(system, squares, point, aim, step, True)
        length = longest_step(point, step, squares, not convex, L)
        share = 0.6 if careful else 0.9
        length = min(length * (share + (0.99 - share) * min(length, 1.0)), 1.0)
        if length < 1e-9 or not factor_along(point.A, step.A, length, L):
            break
        _move(point, step, length, L, aim.A)
        if length < 0.2 and not careful:
            _recenter(point, max(mu, error / cones))
        for i in range(rows + ranks):
            for k in range(size):
                unwhitened[i, k] = stack[i, k]
    return status, lowest, best, point.U, spread
