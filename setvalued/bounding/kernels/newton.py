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
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import kernel
from setvalued.bounding.kernels.dense import (
    absolute_sum,
    cholesky,
    definite_step,
    factor_along,
    invert_lower,
    solve_factored,
    square_sum,
)
from setvalued.bounding.kernels.lifting import Bounds
from setvalued.bounding.kernels.projection import (
    EMPTY,
    SOLVED,
    STALLED,
    Projected,
    factor_weighted_sum,
    weighted_squares,
)

#: The duality gap, as a share of the objective, and the largest violation of a bound at the solution.
TOLERANCE = 1e-7
#: The solvers see each bound loosened by this much, which keeps the multipliers finite when sets only touch.
LOOSENING = 1e-11


class Point(NamedTuple):
    """An iterate, or a step from one. `A` is the identity for an iterate."""

    theta: Array
    s: Array
    U: Array
    A: Array
    Z: Array


@kernel
def solver_limits(projected: Projected) -> Array:
    """Return the bounds' limits as solvers should see them: with what rebuilding will add for rounding."""
    limits = projected.bounds.limits.copy()
    for j in range(len(limits)):
        if not projected.bounds.free[j]:
            limits[j] += 2 * projected.slack[j] + LOOSENING
    return limits


@kernel
def _new_point(count: int, targets: int, rows: int, size: int, barrier: bool) -> Point:
    dual = size if barrier else 0
    return Point(
        np.zeros(count),
        np.zeros(count),
        np.zeros((targets, rows)),
        np.zeros((size, size)),
        np.zeros((dual, dual)),
    )


@kernel
def _subtract_product(
    U: Array, bounds: Bounds, theta: Array, M: Array, base: Array, out: Array, scratch: Array
) -> None:
    """Write ``base − U diag(each row's weight and multiplier) M`` to `out`, which is not `base`."""
    for i in range(U.shape[1]):
        weight = bounds.weights[i] * theta[bounds.owners[i]]
        for c in range(len(U)):
            scratch[c, i] = weight * U[c, i]
    np.dot(scratch, M, out)
    for c in range(len(out)):
        for k in range(out.shape[1]):
            out[c, k] = base[c, k] - out[c, k]


@kernel
def _add_by_bound(X: Array, Y: Array, bounds: Bounds, factor: float, total: Array) -> None:
    """Add to each bound the weighted products ``X[:, i] · Y[:, i]`` of the rows i that it owns."""
    for i in range(X.shape[1]):
        product = 0.0
        for c in range(len(X)):
            product += X[c, i] * Y[c, i]
        total[bounds.owners[i]] += factor * bounds.weights[i] * product


@kernel
def _factor_hessian(K: Array, moments: Array, bounds: Bounds, point: Point, H: Array) -> bool:
    """Factor the matrix of the Newton system in θ. Rounding may call for a little regularisation."""
    for ridge in (1e-14, 1e-11, 1e-8):
        for j in range(len(H)):
            for k in range(len(H)):
                H[j, k] = 0.0
        for i in range(len(K)):
            row, weight = H[bounds.owners[i]], bounds.weights[i]
            for k in range(len(K)):
                row[bounds.owners[k]] += weight * bounds.weights[k] * K[i, k] * moments[i, k]
        for j in range(len(H)):
            H[j, j] += ridge * (abs(H[j, j]) + bounds.free[j])
            if not bounds.free[j]:
                H[j, j] += point.s[j] / point.theta[j]
        if cholesky(H):
            return True
    return False


@kernel
def _gap(point: Point, step: Point, length: float) -> float:
    """Return ``θ's + trace(Z A)`` after a step of the given length."""
    total = 0.0
    for j in range(len(point.s)):
        total += (point.theta[j] + length * step.theta[j]) * (point.s[j] + length * step.s[j])
    for i in range(len(point.Z)):
        for k in range(len(point.Z)):
            total += (point.Z[i, k] + length * step.Z[i, k]) * (point.A[i, k] + length * step.A[i, k])
    return total


@kernel
def _longest_step(point: Point, step: Point, bounds: Bounds, definite: bool, scratch: Array) -> float:
    """Return how far θ, s, Z and, if asked, A can go along the step, up to a little over 1."""
    length = 1.1
    for j in range(len(point.s)):
        if not bounds.free[j]:
            if length * step.theta[j] < -point.theta[j]:
                length = -point.theta[j] / step.theta[j]
            if length * step.s[j] < -point.s[j]:
                length = -point.s[j] / step.s[j]
    if definite:
        length = definite_step(point.A, step.A, length, scratch)
    if len(point.Z):
        length = definite_step(point.Z, step.Z, length, scratch)
    return length


@kernel
def _symmetric_product(X: Array, Y: Array, out: Array) -> None:
    np.dot(X, Y, out)
    for i in range(len(out)):
        for k in range(i):
            out[i, k] = out[k, i] = 0.5 * (out[i, k] + out[k, i])


@kernel
def newton(
    projected: Projected, targets: Array, start: Array, barrier: bool, iterations: int
) -> tuple[int, Array]:
    """Return a status and the best multipliers found, beginning at the admissible `start`.

    The barrier on A is needed where the optimum may have a singular A, and for free multipliers.
    """
    bounds, limits = projected.bounds, solver_limits(projected)
    count, rows, (ranks, size) = len(start), len(projected.rows), targets.shape
    convex = absolute_sum(bounds.limits) == count
    cones = count - absolute_sum(bounds.free) + (size if barrier else 0)
    best, lowest = start.copy(), math.inf
    admissible, L, _ = factor_weighted_sum(projected, start)
    if not admissible:
        return STALLED, best

    point, step = _new_point(count, ranks, rows, size, barrier), _new_point(count, ranks, rows, size, barrier)
    theta, s, U, Z = point.theta, point.s, point.U, point.Z
    stack, unwhitened = np.empty((rows + ranks, size)), np.empty((rows + ranks, size))
    B, T = stack[:rows], stack[rows:]
    constants, shifted = np.empty((1, rows)), np.empty((1, size))
    residual, square = np.empty((ranks, size)), np.empty((size, size))
    E, corrected, scaled = np.empty((ranks, rows)), np.empty((ranks, rows)), np.empty((ranks, rows))
    K, moments, H = np.empty((rows, rows)), np.empty((rows, rows)), np.empty((count, count))
    values, rhs, aim = np.empty(count), np.empty(count), np.empty(count)
    aim_Z, BZ, BZB = np.empty(Z.shape), np.empty((rows, size)), np.empty((rows, rows) if barrier else (0, 0))
    for i in range(rows):
        constants[0, i] = U[0, i] = projected.rows[i, 0]
        for k in range(size):
            unwhitened[i, k] = projected.rows[i, 1 + k]
    for k in range(size):
        point.A[k, k] = 1.0
        for c in range(ranks):
            unwhitened[rows + c, k] = targets[c, k]
    for j in range(count):
        theta[j] = start[j]

    for iteration in range(iterations + 1):
        invert_lower(L, square)
        np.dot(unwhitened, square, stack)
        _subtract_product(constants, bounds, theta, B, T[:1], shifted, scaled[:1])
        minus_c = rho = 0.0
        for j in range(count):
            minus_c += theta[j] * limits[j]
        for i in range(rows):
            minus_c -= bounds.weights[i] * theta[bounds.owners[i]] * constants[0, i] ** 2
        for k in range(size):
            rho += (shifted[0, k] - T[0, k]) ** 2
        rho += minus_c
        if rho < -1e-13 * absolute_sum(theta):
            return EMPTY, theta
        if iteration == 0:
            # Along the ray through `start`, f is t·ρ + ‖T‖²/t plus a constant. Begin at its lowest point.
            t = math.sqrt(max(square_sum(T), 1e-6) / max(rho, 1e-3 * absolute_sum(theta)))
            mu = t * absolute_sum(theta) / (2 * count)
            for j in range(count):
                theta[j] *= t
                s[j] = 0.0 if bounds.free[j] else mu / theta[j]
            for k in range(size):
                for i in range(rows + ranks):
                    stack[i, k] /= math.sqrt(t)
            for k in range(len(Z)):
                Z[k, k] = mu
        else:
            objective = square_sum(shifted) + minus_c + square_sum(T[1:])
            if objective < lowest:
                lowest = objective
                for j in range(count):
                    best[j] = theta[j]

        # E is how U would change if θ stayed. At the start, it is taken at once.
        _subtract_product(U, bounds, theta, B, T, residual, scaled)
        np.dot(residual, B.T, E)
        if iteration == 0:
            for c in range(ranks):
                for i in range(rows):
                    U[c, i], E[c, i] = U[c, i] + E[c, i], 0.0
        np.dot(B, B.T, K)
        np.dot(U.T, U, moments)
        for i in range(rows):
            for k in range(rows):
                moments[i, k] *= 2.0
        for j in range(count):
            values[j] = -limits[j]
        _add_by_bound(U, U, bounds, 1.0, values)
        for j in range(count):
            rhs[j] = values[j]
        if barrier:
            np.dot(B, Z, BZ)
            np.dot(BZ, B.T, BZB)
            for i in range(rows):
                rhs[bounds.owners[i]] += bounds.weights[i] * BZB[i, i]
                for k in range(rows):
                    moments[i, k] += BZB[i, k]

        if iteration > 0:
            gap, violation = square_sum(residual), 0.0
            for j in range(count):
                gap += abs(theta[j] * values[j]) if not barrier else -theta[j] * values[j]
                violation = max(violation, abs(rhs[j]) if bounds.free[j] else rhs[j])
            allowed = TOLERANCE * (max(lowest, 1e-3) if ranks > 1 else 1.0) + 1e-13 * absolute_sum(theta)
            if abs(gap) < allowed and violation < TOLERANCE and _gap(point, step, 0.0) < 10 * allowed:
                return SOLVED, best
        if iteration == iterations or not _factor_hessian(K, moments, bounds, point, H):
            break

        # Mehrotra: aim at μ = 0, see how far that gets, then aim again with its second-order terms.
        mu, length = _gap(point, step, 0.0) / cones, 1.0
        for corrector in (False, True):
            for j in range(count):
                rhs[j], aim[j] = values[j], 0.0
            if corrector:
                target = mu * max((_gap(point, step, length) / (cones * mu)) ** 3, 1e-4)
                trust = length * length if length < 0.5 else 1.0
                for j in range(count):
                    if not bounds.free[j]:
                        aim[j] = (target - trust * step.theta[j] * step.s[j]) / theta[j]
                    rhs[j] += aim[j]
                    step.theta[j] *= trust
                _add_by_bound(step.U, step.U, bounds, trust, rhs)
                _subtract_product(step.U, bounds, step.theta, K, E, corrected, scaled)
                if barrier:
                    _symmetric_product(step.Z, step.A, aim_Z)
                    for i in range(size):
                        for k in range(size):
                            aim_Z[i, k] = target * point.A[i, k] - trust * aim_Z[i, k]
                    np.dot(B, aim_Z, BZ)
                    for i in range(rows):
                        product = 0.0
                        for k in range(size):
                            product += BZ[i, k] * B[i, k]
                        rhs[bounds.owners[i]] += bounds.weights[i] * product
            drift = corrected if corrector else E
            _add_by_bound(U, drift, bounds, 2.0, rhs)
            solve_factored(H, rhs)
            for j in range(count):
                step.theta[j] = rhs[j]
                if not bounds.free[j]:
                    step.s[j] = aim[j] - s[j] - s[j] / theta[j] * rhs[j]
            _subtract_product(U, bounds, step.theta, K, drift, step.U, scaled)
            if barrier or corrector:
                weighted_squares(B, bounds, step.theta, BZ, step.A)
            if barrier:
                _symmetric_product(Z, step.A, step.Z)
                for i in range(size):
                    for k in range(size):
                        step.Z[i, k] = (aim_Z[i, k] if corrector else 0.0) - Z[i, k] - step.Z[i, k]
            length = _longest_step(point, step, bounds, barrier or (corrector and not convex), L)
            length = min(1.0, length * (0.9 + 0.09 * min(length, 1.0)) if corrector else length)

        if length < 1e-6 or not factor_along(point.A, step.A, length, L):
            break
        for j in range(count):
            theta[j] += length * step.theta[j]
            s[j] += length * step.s[j]
        for c in range(ranks):
            for i in range(rows):
                U[c, i] += length * step.U[c, i]
        for i in range(rows + ranks):
            for k in range(size):
                unwhitened[i, k] = stack[i, k]
        if barrier:
            for i in range(size):
                for k in range(size):
                    Z[i, k] += length * step.Z[i, k]
                    if k > i:
                        L[i, k] = 0.0
            np.dot(Z, L, square)
            np.dot(L.T, square, Z)
    return STALLED, best
