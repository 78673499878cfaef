"""New particles from the posterior of a smoothed cloud, however sharp the reading is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.mixtures import logarithm, normalize
from kalman_baselines.core.roots import reciprocal
from kalman_baselines.nonlinear.density import (
    Mixture,
    Sample,
    effective_size,
    fit_mixture,
    log_normal,
    resample,
)
from kalman_baselines.tolerances import EPSILON

#: From points, one in each column, to the reading's errors there, in deviations of its noise.
Residuals = Callable[[Array], Array]

#: A reading is linear on a cloud if a plane fits it to this share of its noise.
LINEAR = 0.05
#: The most planes that are tried, the most stages of tempering, and the most moves in one stage.
PLANES, STAGES, SWEEPS = 8, 200, 10


def posterior(
    predicted: Sample, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Return a sample of the posterior, and the log density of the whitened reading.

    `errors` are the residuals at the predicted points. The work is done in the cloud's own coordinates,
    which leave out each direction in which it is flat.
    """
    mean, root = predicted.moments()
    scale = np.abs(predicted.points).max(axis=1, keepdims=True)
    axes, spread, _ = np.linalg.svd(root * reciprocal(scale))
    wide = spread > 64 * EPSILON
    if not wide.any():
        return predicted, float(normalize(logarithm(predicted.weights) + log_normal(errors))[1])
    offsets = (predicted.points - mean[:, None]) * reciprocal(scale)
    # The symmetric root keeps each coordinate near its state, along which modes often lie apart.
    left, _, right = np.linalg.svd(_unit_rows(axes[:, wide] * spread[wide]), full_matrices=False)
    turn = right.T @ left.T if wide.all() else np.eye(wide.sum())
    basis = scale * (axes[:, wide] * spread[wide]) @ turn
    start = predicted._replace(points=turn.T @ (axes[:, wide] / spread[wide]).T @ offsets)

    def local(points: Array) -> Array:
        return residuals(mean[:, None] + basis @ points)

    prior = fit_mixture(start)
    sample, evidence = _linear(prior, start.points, errors, local, rng) or _tempered(
        prior, start, errors, local, rng
    )
    return sample._replace(points=mean[:, None] + basis @ sample.points), evidence


def _unit_rows(matrix: Array) -> Array:
    return matrix * reciprocal(np.linalg.norm(matrix, axis=1, keepdims=True))


def _linear(
    prior: Mixture, points: Array, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float] | None:
    """Draw from the closed form, if the reading is linear both on the cloud and where that puts it.

    The plane is fitted again on each new cloud (posterior linearization; García-Fernández et al., 2015).
    """
    count = points.shape[1]
    for _ in range(PLANES):
        if not np.isfinite(errors).all():
            break
        center, level = points.mean(axis=1, keepdims=True), errors.mean(axis=1, keepdims=True)
        slope = np.linalg.lstsq((points - center).T, (errors - level).T)[0].T
        if not _fits(level + slope @ (points - center), errors):
            break
        mixture, evidence = prior.given(-slope, (level - slope @ center)[:, 0])
        points = mixture.draw(rng, count)
        errors = residuals(points)
        if _fits(level + slope @ (points - center), errors):
            return Sample(points, np.full(count, 1 / count), np.arange(count)), evidence
    return None


def _fits(plane: Array, errors: Array) -> bool:
    allowed = LINEAR + 64 * EPSILON * np.abs(errors).max()
    return bool(((plane - errors) ** 2).sum(axis=0).mean() < allowed**2)


def _tempered(
    prior: Mixture, sample: Sample, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Raise the likelihood's power from 0 to 1 in stages (Del Moral et al., 2006).

    Each stage weighs, resamples and moves the points. A reading that is still out of reach after the last
    stage keeps the power that it has got, as if it were noisier.
    """
    power, evidence, log_likelihood = 0.0, 0.0, log_normal(errors)
    for _ in range(STAGES):
        step = _next_step(sample.weights, log_likelihood, 1 - power)
        log_weights, gained = normalize(logarithm(sample.weights) + step * log_likelihood)
        sample, evidence = sample._replace(weights=np.exp(log_weights)), evidence + float(gained)
        power = 1.0 if step == 1 - power else power + step
        sample, log_likelihood = _moved(prior, power, sample, log_likelihood, residuals, rng)
        if power == 1:
            break
    return sample, evidence + float(normalize(logarithm(sample.weights) + (1 - power) * log_likelihood)[1])


def _next_step(weights: Array, log_likelihood: Array, most: float) -> float:
    """Return the largest rise of the power that keeps half of the effective size, by bisection."""
    alive = (log_likelihood > -np.inf) & (weights > 0)
    weights, drop = weights[alive], log_likelihood[alive] - log_likelihood[alive].max()
    target = effective_size(weights) / 2

    def allows(step: float) -> bool:
        tilted = weights * np.exp(step * drop)
        return effective_size(tilted / tilted.max()) >= target

    if allows(most):
        return most
    low, high = 0.1 / -drop.min(), most
    while high > 1.1 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if allows(middle) else (low, middle)
    return float(low)


def _moved(
    prior: Mixture,
    power: float,
    sample: Sample,
    log_likelihood: Array,
    residuals: Residuals,
    rng: np.random.Generator,
) -> tuple[Sample, Array]:
    """Resample, and move by Metropolis–Hastings until most points are new (Gilks and Berzuini, 2001).

    Draws from a mixture fitted to the sample take turns with steps of all lengths along the difference of
    two points (differential evolution; ter Braak, 2006), which serve where the mixture fits badly.
    """
    count, proposal = len(log_likelihood), fit_mixture(sample)
    chosen = resample(sample.weights, rng)
    points, log_likelihood, families = (
        sample.points[:, chosen],
        log_likelihood[chosen],
        sample.families[chosen],
    )
    log_prior = prior.log_density(points)
    for sweep in range(SWEEPS):
        if sweep % 2:
            first, second = rng.integers(count, size=(2, count))
            step = 10 ** rng.uniform(-2.5, 0, count) * (sample.points[:, first] - sample.points[:, second])
            tried, bias = points + step, np.zeros(count)
        else:
            tried = proposal.draw(rng, count)[:, rng.permutation(count)]
            bias = proposal.log_density(tried) - proposal.log_density(points)
        tried_prior, tried_likelihood = prior.log_density(tried), log_normal(residuals(tried))
        odds = tried_prior - log_prior + power * (tried_likelihood - log_likelihood) - bias
        taken = odds > -rng.exponential(size=count)
        points, log_prior = np.where(taken, tried, points), np.where(taken, tried_prior, log_prior)
        log_likelihood = np.where(taken, tried_likelihood, log_likelihood)
        families = np.where(taken, count + np.arange(count), families)
        if (families >= count).mean() > 0.8:
            break
    families = np.unique(families, return_inverse=True)[1]
    return Sample(points, np.full(count, 1 / count), families), log_likelihood
