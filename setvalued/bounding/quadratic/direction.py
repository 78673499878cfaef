"""One step of the interior-point method: Newton's direction for the conditions in `newton`, and its length.

B holds the bounds' rows in whitened unknowns, so that A = I and ``K = B B'`` is ``rows · A⁻¹ · rows'``.
Eliminating everything but Δθ leaves a positive definite system with the matrix

    H[i, j] = Σ weight_r · weight_s · K[r, s] · (2 U'U + B Z B')[r, s]  +  δ_ij s_j / θ_j,

summed over the rows r of bound i and the rows s of bound j.
"""

from __future__ import annotations

from typing import NamedTuple

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import in_place, keep_compact
from setvalued.bounding.kernels.dense import cholesky, definite_step, multiply, solve_factored
from setvalued.bounding.quadratic.lifting import Records
from setvalued.bounding.quadratic.projection import weighted_squares


class Point(NamedTuple):
    """An iterate, or a step from one.

    An iterate's `A` is the identity, and its `s` is zero for the free multipliers and only for them.
    `Z` is empty without the barrier.
    """

    theta: Array
    s: Array
    U: Array
    A: Array
    Z: Array


class System(NamedTuple):
    """The Newton system at an iterate, and room to work in."""

    B: Array
    K: Array
    H: Array  # factored
    values: Array  # Σ_i v_i' Q_j v_i for each bound
    E: Array  # how U would change if θ stayed
    like_U: Array
    like_B: Array


@in_place
def subtract_product(
    base: Array, U: Array, squares: Records, theta: Array, M: Array, out: Array, scratch: Array
) -> None:
    """Write ``base − U diag(each row's weight and multiplier) M`` to `out`, which is not `base`."""
    keep_compact()
    for c in range(len(U)):
        for i in range(U.shape[1]):
            scratch[c, i] = squares[i].weight * theta[squares[i].owner] * U[c, i]
    multiply(scratch, M, out)
    for c in range(len(out)):
        for k in range(out.shape[1]):
            out[c, k] = base[c, k] - out[c, k]


@in_place
def add_by_bound(X: Array, Y: Array, squares: Records, factor: float, total: Array) -> None:
    """Add to each bound the weighted products ``X[:, i] · Y[:, i]`` of the rows i that it owns."""
    keep_compact()
    for c in range(len(X)):
        for i in range(X.shape[1]):
            total[squares[i].owner] += factor * squares[i].weight * X[c, i] * Y[c, i]


@in_place
def factor_hessian(system: System, moments: Array, squares: Records, point: Point) -> bool:
    """Form H from ``moments = 2 U'U + B Z B'`` and factor it. Rounding may call for a small ridge."""
    H, K = system.H, system.K
    ridge = 1e-15
    while ridge < 1e-5:
        for j in range(len(H)):
            for k in range(len(H)):
                H[j, k] = 0.0
            H[j, j] = ridge if point.s[j] == 0 else point.s[j] / point.theta[j]
        for i in range(len(K)):
            j, weight = squares[i].owner, squares[i].weight
            H[j, j] += ridge * K[i, i] * moments[i, i]
            for k in range(len(K)):
                H[j, squares[k].owner] += weight * squares[k].weight * K[i, k] * moments[i, k]
        if cholesky(H):
            return True
        ridge *= 100
    return False


@in_place
def complementarity(point: Point, step: Point, length: float) -> float:
    """Return ``θ's + trace(Z A)`` after a step of the given length."""
    keep_compact()
    total = 0.0
    for j in range(len(point.s)):
        total += (point.theta[j] + length * step.theta[j]) * (point.s[j] + length * step.s[j])
    for i in range(len(point.Z)):
        for k in range(len(point.Z)):
            total += (point.Z[i, k] + length * step.Z[i, k]) * (point.A[i, k] + length * step.A[i, k])
    return total


@in_place
def aim_at(
    mu: float, trust: float, system: System, squares: Records, point: Point, step: Point, aim: Point
) -> None:
    """Write the right-hand side for the centrality μ to `aim`.

    `step` is a first try, and its second-order terms enter with the factor `trust`.
    """
    keep_compact()
    for j in range(len(point.s)):
        aim.s[j] = 0.0 if point.s[j] == 0 else (mu - trust * step.theta[j] * step.s[j]) / point.theta[j]
        aim.theta[j] = system.values[j] + aim.s[j]
        step.theta[j] *= trust
    add_by_bound(step.U, step.U, squares, trust, aim.theta)
    subtract_product(system.E, step.U, squares, step.theta, system.K, aim.U, system.like_U)
    if len(point.Z):
        multiply(step.Z, step.A, aim.A)
        for i in range(len(aim.Z)):
            for k in range(len(aim.Z)):
                aim.Z[i, k] = mu * point.A[i, k] - 0.5 * trust * (aim.A[i, k] + aim.A[k, i])
        multiply(system.B, aim.Z, system.like_B)
        for i in range(len(system.B)):
            product = 0.0
            for k in range(len(aim.Z)):
                product += system.like_B[i, k] * system.B[i, k]
            aim.theta[squares[i].owner] += squares[i].weight * product


@in_place
def aim_at_zero(system: System, aim: Point) -> None:
    """Write the right-hand side for μ = 0 to `aim`."""
    for j in range(len(aim.s)):
        aim.s[j], aim.theta[j] = 0.0, system.values[j]
    for c in range(len(aim.U)):
        for i in range(aim.U.shape[1]):
            aim.U[c, i] = system.E[c, i]
    for i in range(len(aim.Z)):
        for k in range(len(aim.Z)):
            aim.Z[i, k] = 0.0


@in_place
def direction(system: System, squares: Records, point: Point, aim: Point, step: Point, with_A: bool) -> None:
    """Write Newton's direction towards `aim` to `step`."""
    keep_compact()
    add_by_bound(point.U, aim.U, squares, 2.0, aim.theta)
    solve_factored(system.H, aim.theta)
    for j in range(len(point.s)):
        step.theta[j] = aim.theta[j]
        if point.s[j] > 0:
            step.s[j] = aim.s[j] - point.s[j] * (1 + step.theta[j] / point.theta[j])
    subtract_product(aim.U, point.U, squares, step.theta, system.K, step.U, system.like_U)
    if with_A:
        weighted_squares(system.B, squares, step.theta, system.like_B, step.A)
    if len(point.Z):
        multiply(point.Z, step.A, aim.A)
        for i in range(len(aim.Z)):
            for k in range(len(aim.Z)):
                step.Z[i, k] = aim.Z[i, k] - point.Z[i, k] - 0.5 * (aim.A[i, k] + aim.A[k, i])


@in_place
def longest_step(point: Point, step: Point, squares: Records, with_A: bool, scratch: Array) -> float:
    """Return how far θ, s, Z and, if asked, A can go along the step, up to a little over 1."""
    keep_compact()
    length = 1.1
    for j in range(len(point.s)):
        if point.s[j] > 0:
            if length * step.theta[j] < -point.theta[j]:
                length = -point.theta[j] / step.theta[j]
            if length * step.s[j] < -point.s[j]:
                length = -point.s[j] / step.s[j]
    if with_A:
        length = definite_step(point.A, step.A, length, scratch)
    if len(point.Z):
        length = definite_step(point.Z, step.Z, length, scratch)
    return length
