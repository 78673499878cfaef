"""The best unbiased combination of estimates with correlated errors."""

from __future__ import annotations

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, apply, deviations, reciprocal
from kalman_baselines.tolerances import SAME_ESTIMATE


def best_weights(errors: Array, size: int) -> Array:
    """Return `[W_1 … W_N]` that minimise the error of `Σ W_i x̂_i`, subject to `Σ W_i = I`.

    `errors` is the joint root of `N` estimates of `size` variables each. The usual closed form inverts the
    joint covariance, which is singular whenever two estimates agree in some direction. This solves the
    constrained least-squares problem instead: start from the best estimate of each variable, and take
    out the part of its error that the differences between the estimates reveal.
    """
    count = errors.shape[-2] // size
    spread = deviations(errors)
    best = spread.reshape(*spread.shape[:-1], count, size).argmin(axis=-2)
    pick = np.eye(count * size)[best * size + np.arange(size)]
    differences = np.eye(count * size) - np.concatenate([pick] * count, axis=-2)
    differences = differences * reciprocal(spread)[..., None]
    left, strength, right = np.linalg.svd(differences @ errors, full_matrices=False)
    inverse = reciprocal(strength * (strength > SAME_ESTIMATE))
    return pick - ((pick @ errors) @ right.mT * inverse[..., None, :]) @ left.mT @ differences


def component_weights(errors: Array, size: int) -> Array:
    """Like `best_weights`, but each variable combines only the estimates of that same variable."""
    weights = np.zeros((*errors.shape[:-2], size, errors.shape[-2]))
    for i in range(size):
        weights[..., i : i + 1, i::size] = best_weights(errors[..., i::size, :], 1)
    return weights


def combine(weights: Array, estimates: Belief) -> Belief:
    """Return the weighted sum of stacked estimates, and the root of its true error."""
    size = weights.shape[-2]
    first = estimates.mean[..., :size]  # Large weights then act on small differences only.
    offsets = estimates.mean - np.tile(first, weights.shape[-1] // size)
    return Belief(first + apply(weights, offsets), weights @ estimates.root)
