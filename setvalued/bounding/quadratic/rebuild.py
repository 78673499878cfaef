"""Rebuild a set from multipliers. This, and no solver, is what the guarantee rests on.

Every feasible ξ has ``ξ' (Σ θ_j Q_j) ξ ≤ 0``. With ``A = L L'`` and ``g = L⁻¹ b`` that reads
``‖L'z + g‖² ≤ ρ = g'g − c``. Since ``|z_i| ≤ 1``, each rounding error is a known amount added to ρ.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import kernel
from setvalued.bounding.kernels.dense import multiply, solve_lower, square_sum
from setvalued.bounding.kernels.rounding import add_outward
from setvalued.bounding.quadratic.projection import Projected, factor_weighted_sum

#: The least share by which an ellipsoid grows to take in the rounding of its center.
LEAST_GROWTH = 1e-10


@kernel
def complete_square(
    projected: Projected, multipliers: Array, tilt: Array
) -> tuple[float, Array, Array, Array]:
    """Return ρ, L, g and each row's reach in ``‖L'z + g‖² ≤ ρ − 2 tilt'z``.

    ρ is NaN if the multipliers are not admissible. With no tilt, ``ρ < 0`` proves that the set is empty.
    """
    admissible, L, top = factor_weighted_sum(projected, multipliers)
    size = len(L)
    g, reach = np.empty((1, size)), np.zeros(size)
    for k in range(size):
        g[0, k] = top[1 + k] - tilt[k]
    solve_lower(L, g)
    for i in range(size):
        reach[i] += abs(g[0, i])
        for k in range(i + 1):
            reach[k] += abs(L[i, k])
    # Twice the backward error of the factorization: once for A, and once more for a scaling S inside it
    # that is positive definite only to within that error.
    rounding = abs(top[0])
    for k in range(size):
        rounding += 2 * reach[k] * reach[k]
    rounding *= (size + 4) * EPSILON
    for j in range(len(multipliers)):
        admissible = admissible and (multipliers[j] >= 0 or projected.bounds[j].free)
        rounding += abs(multipliers[j]) * projected.bounds[j].slack
    rho = (square_sum(g) - top[0]) + rounding
    return rho if admissible and abs(rho) < math.inf else math.nan, L, g[0], reach


@kernel
def side_from_multipliers(projected: Projected, multipliers: Array, j: int, scale: float) -> float:
    """Return the upper bound on state j that the multipliers prove, or the lower if `scale` is negative.

    `scale` is a power of two, and the multipliers are those of the objective ``x_j / scale``.
    """
    row = projected.C[j]
    tilt = np.empty(len(row) - 1)
    for k in range(len(tilt)):
        tilt[k] = 0.5 * row[1 + k] / scale
    offset = scale * complete_square(projected, multipliers, tilt)[0]
    margin = projected.errors[j] + 2 * EPSILON * (abs(row[0]) + abs(offset))
    return add_outward(
        projected.center[j], row[0] + offset + math.copysign(margin, scale), math.copysign(1, scale)
    )


@kernel
def ellipsoid_from_multipliers(
    projected: Projected, multipliers: Array, weights: Array, center: Array, shape: Array
) -> float:
    """Write the ellipsoid that the multipliers prove to `center` and `shape`, and return ρ.

    They are ``c0 − C1 A⁻¹ b`` and ``ρ C1 A⁻¹ C1'``, widened for rounding in the way that costs the least
    under `weights`. Nothing is written unless ``ρ ≥ 0``.
    """
    C = projected.C
    states, size = C.shape[0], C.shape[1] - 1
    rho, L, g, reach = complete_square(projected, multipliers, np.zeros(size))
    if not rho >= 0:
        return rho
    Y, blur = np.empty((states, size)), np.empty(states)
    for j in range(states):
        for k in range(size):
            Y[j, k] = C[j, 1 + k]
    solve_lower(L, Y)
    multiply(Y, Y.T, shape)
    unit = (size + 4) * EPSILON
    width = error = 0.0
    for j in range(states):
        shift = magnitude = 0.0
        for k in range(size):
            shift += Y[j, k] * g[k]
            magnitude += abs(Y[j, k]) * reach[k]
        center[j] = projected.center[j] + (C[j, 0] - shift)
        placing = EPSILON * (abs(center[j]) + abs(C[j, 0]))
        blur[j] = states * (projected.errors[j] + unit * magnitude + placing) ** 2
        width, error = width + weights[j] * rho * shape[j, j], error + weights[j] * blur[j]
    # For any η > 0, the sum of two ellipsoids lies in that of (1 + η) P1 + (1 + 1/η) P2.
    eta = max(math.sqrt(error / width), LEAST_GROWTH) if width > error else 1.0
    for j in range(states):
        for k in range(j):
            shape[j, k] = shape[k, j] = (1 + eta) * rho * shape[j, k]
        shape[j, j] = ((1 + eta) * rho * shape[j, j] + (1 + 1 / eta) * blur[j]) * (1 + 2 * states * unit)
    return rho


@kernel
def proves_empty(projected: Projected, multipliers: Array) -> bool:
    """Tell whether the multipliers give ρ < 0."""
    return complete_square(projected, multipliers, np.zeros(projected.rows.shape[1] - 1))[0] < 0
