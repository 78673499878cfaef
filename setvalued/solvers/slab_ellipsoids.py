"""An ellipsoid around the intersection of a box and some slabs.

With each slab as ``d'x = middle + radius · u``, any matrix M gives

    x = M middle + M (radius · u) + (I − M D) x.

For weights θ that sum to one, the second term lies in the ellipsoid of ``Σ radius² / θ · m m'``, over the
columns m of M. Weighted least squares gives an M that leaves only rounding in the third.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import compiled
from setvalued.numerics.dense import cholesky, solve_factored
from setvalued.numerics.intervals import SMALLEST, middle_and_radius

#: Each sweep moves the weights towards those of the least volume, as in Titterington (1976).
SWEEPS = 12
#: The ellipsoid grows by at least this share, to take in the rounding.
LEAST_GROWTH = 1e-9


@compiled
def fit_ellipsoids(directions: Array, bounds: Array, centers: Array, shapes: Array, weights: Array) -> None:
    """Write an ellipsoid for each row of `bounds`, and its weights. The first directions must be the axes."""
    count, size = directions.shape
    origin, unit, blur = np.zeros(size), np.zeros(size), np.zeros(size)
    D, M, A, middle = (
        np.zeros((count, size)),
        np.zeros((count, size)),
        np.zeros((size, size)),
        np.zeros(count),
    )
    for row in range(len(bounds)):
        theta = weights[row]
        # In units of the box, from its middle, each slab becomes |D[k]'x − middle[k]| ≤ 1.
        for j in range(size):
            origin[j], radius = middle_and_radius(bounds[row, 0, j], bounds[row, 1, j])
            unit[j] = radius + SMALLEST
        for k in range(count):
            center, radius = middle_and_radius(bounds[row, 0, k], bounds[row, 1, k])
            at_origin = magnitude = reach = 0.0
            for j in range(size):
                at_origin += directions[k, j] * origin[j]
                magnitude += abs(directions[k, j] * origin[j]) if k >= size else 0.0
                reach += abs(directions[k, j]) * unit[j]
            offset = center - at_origin if k >= size else 0.0
            radius += (size + 4) * EPSILON * (magnitude + reach + abs(offset) + radius) + 1e-7 * reach * (
                k >= size
            )
            radius += SMALLEST
            known = radius < math.inf
            middle[k], theta[k] = offset / radius if known else 0.0, 1.0 / count
            for j in range(size):
                D[k, j] = directions[k, j] * unit[j] / radius if known else 0.0
        for sweep in range(SWEEPS + 1):
            for i in range(size):
                for j in range(i + 1):
                    A[i, j] = 0.0
                    for k in range(count):
                        A[i, j] += theta[k] * D[k, i] * D[k, j]
            definite = cholesky(A)
            for k in range(count):
                for j in range(size):
                    M[k, j] = theta[k] * D[k, j] if definite else 1.0 if j == k else 0.0
                if definite:
                    solve_factored(A, M[k])
                if definite and sweep < SWEEPS:
                    share = 0.0
                    for j in range(size):
                        share += M[k, j] * D[k, j]
                    theta[k] = max(share / size, 1e-4 / count)
        total, worst = 0.0, LEAST_GROWTH**2
        for k in range(count):
            total += theta[k]
        for i in range(size):
            shift = magnitude = square = 0.0
            for k in range(count):
                shift, magnitude = shift + M[k, i] * middle[k], magnitude + abs(M[k, i] * middle[k])
                square += M[k, i] * M[k, i] / theta[k]
            error = 0.0
            for j in range(size):
                rest = 1.0 if i == j else 0.0
                for k in range(count):
                    rest, magnitude = rest - M[k, i] * D[k, j], magnitude + abs(M[k, i] * D[k, j])
                error += abs(rest)
            centers[row, i] = origin[i] + unit[i] * shift
            error += (count + 4) * EPSILON * (magnitude + 1.0) + EPSILON * abs(centers[row, i]) / unit[i]
            blur[i] = size * error * error
            worst = max(worst, min(blur[i] / square, 1.0))
        # For any η > 0, the sum of two ellipsoids lies in that of (1 + η) P1 + (1 + 1/η) P2.
        eta, summing = math.sqrt(worst), 2 * size * (count + 8) * EPSILON
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for k in range(count):
                    entry += M[k, i] * M[k, j] / theta[k]
                entry *= total * (1 + eta)
                if i == j:
                    entry = (entry + (1 + 1 / eta) * blur[i]) * (1 + summing)
                shapes[row, i, j] = shapes[row, j, i] = entry * unit[i] * unit[j]
        for k in range(count):
            theta[k] /= total
