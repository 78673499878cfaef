"""Weights and moments of a mixture of Gaussians. The weights are kept as logarithms."""

from __future__ import annotations

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import Belief, beside


def logarithm(probabilities: Array) -> Array:
    """Return the logarithm, which is −∞ for probability zero."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def normalize(log_weights: Array) -> tuple[Array, Array]:
    """Return log weights that add up to one along the last axis, and the log of the sum that they had."""
    peak = log_weights.max(axis=-1, keepdims=True)
    shifted = np.where(peak > -np.inf, log_weights - np.where(peak > -np.inf, peak, 0), 0)
    rest = np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return shifted - rest, (peak + rest)[..., 0]


def reweigh(log_weights: Array, log_likelihood: Array, rank: Array, impossible: Mask) -> tuple[Array, Array]:
    """Apply Bayes' rule. Return the new log weights, and the log likelihood of the mixture.

    Exact sensors make densities of different dimension. Then a hypothesis that the values contradict drops
    out, and of the rest those that predicted the most values exactly take all the weight. Values that
    nothing explains leave the weights as they were.
    """
    score = np.where(impossible, -np.inf, log_weights + log_likelihood)
    lowest = np.where(score > -np.inf, rank, np.inf).min(axis=-1, keepdims=True)
    posterior, evidence = normalize(np.where(rank == lowest, score, -np.inf))
    return np.where(evidence[..., None] > -np.inf, posterior, log_weights), evidence


def merge(weights: Array, parts: Belief) -> Belief:
    """Return the mean and the root of a mixture whose parts lie along the last leading axis."""
    mean = (weights[..., None] * parts.mean).sum(axis=-2)
    roots = np.sqrt(weights)[..., None, None] * beside(
        parts.root, (parts.mean - mean[..., None, :])[..., None]
    )
    roots = roots.swapaxes(-3, -2)
    return Belief(mean, roots.reshape(*roots.shape[:-2], -1))
