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
#: From such points to the logarithm of a density at each.
LogDensity = Callable[[Array], Array]

#: A reading is linear on a cloud if a plane fits it to this share of its noise.
LINEAR = 0.05
#: Where it stays unexplained, the slightest bend may lead to a better mode far away. So this share holds.
STRAIGHT = 1e-7
#: The most planes that are tried, the most stages of tempering, and the most moves in one stage.
PLANES, STAGES, SWEEPS = 8, 200, 10
#: A posterior is in the tail if the prior's log density is this much lower there than on its own cloud.
TAIL = 4.0
#: A reading is unexplained if at each particle some value is off by this many deviations of its noise.
UNEXPLAINED = 5.0
#: Modes are sought from a multiple of so many points. One with a log mass so far below the best is dropped.
STARTS, FAINT = 5, 30.0
#: In the search for a mode, this is the residual outside a function's domain.
OUTSIDE = 1e30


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
    sample, evidence = _linear(prior, start.points, errors, local, rng) or _nonlinear(
        prior, start, errors, local, rng
    )
    return sample._replace(points=mean[:, None] + basis @ sample.points), evidence


def is_unexplained(errors: Array) -> bool:
    """Tell whether no point fits a reading. The posterior may then lie where there is no point."""
    return not (np.abs(errors) < UNEXPLAINED).all(axis=0).any()


def _unit_rows(matrix: Array) -> Array:
    return matrix * reciprocal(np.linalg.norm(matrix, axis=1, keepdims=True))


def _linear(
    prior: Mixture, points: Array, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float] | None:
    """Draw from the closed form, if the reading is linear both on the cloud and where that puts it.

    The plane is fitted again on each new cloud (posterior linearization; García-Fernández et al., 2015). One
    that turns on the way would lead to just one of several modes, so it is given up.
    """
    count, slopes = points.shape[1], []
    for _ in range(PLANES):
        if not np.isfinite(errors).all():
            break
        center, level = points.mean(axis=1, keepdims=True), errors.mean(axis=1, keepdims=True)
        slope = np.linalg.lstsq((points - center).T, (errors - level).T)[0].T
        slopes.append(slope)
        turn = np.linalg.norm(slope - slopes[0])
        if turn > LINEAR * np.linalg.norm(slope) or not _fits(level + slope @ (points - center), errors):
            break
        mixture, evidence = prior.given(-slope, (level - slope @ center)[:, 0])
        points = mixture.draw(rng, count)
        errors = residuals(points)
        if _fits(level + slope @ (points - center), errors, STRAIGHT if is_unexplained(errors) else LINEAR):
            return Sample(points, np.full(count, 1 / count), np.arange(count)), evidence
    return None


def _fits(plane: Array, errors: Array, share: float = LINEAR) -> bool:
    allowed = share + 64 * EPSILON * np.abs(errors).max()
    return bool(((plane - errors) ** 2).sum(axis=0).mean() < allowed**2)


def _nonlinear(
    prior: Mixture, start: Sample, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Temper from the prior, and again from the posterior's modes if they may lie in its tail.

    A stage moves a cloud by about one deviation, so on a long way it lags, and shrinks as it does.
    """

    def likelihood(points: Array) -> Array:
        return log_normal(residuals(points))

    sample, evidence, power = _tempered(prior, start, log_normal(errors), likelihood, rng)
    usual, here = (cloud.weights @ prior.log_density(cloud.points) for cloud in (start, sample))
    if power == 1 and here > usual - TAIL and not is_unexplained(residuals(sample.points)):
        return sample, evidence
    # No better mode can cost the prior more than this one costs in all. So the cloud is stretched that far.
    count, cost = len(sample.weights), usual - here - likelihood(sample.points).max()
    scouts = start.points * max(2 * cost, 1) ** rng.uniform(0, 0.5, count)
    heights = prior.log_density(scouts) + likelihood(scouts)
    best = np.argsort(-heights)[: min(2 * STARTS, np.isfinite(heights).sum())]
    starts = np.hstack([sample.points[:, resample(sample.weights, rng, STARTS)], scouts[:, best]])
    # The first result stays in as a defensive part (Hesterberg, 1995), for shapes that no Gaussian fits.
    parts = [fit_mixture(sample), *_modes(prior, starts.T, residuals)]
    bridge = Mixture(*map(np.concatenate, zip(*parts, strict=True)))
    bridge = bridge._replace(log_weights=normalize(bridge.log_weights)[0])

    def ratio(points: Array) -> Array:
        return prior.log_density(points) + likelihood(points) - bridge.log_density(points)

    drawn = Sample(bridge.draw(rng, count), np.full(count, 1 / count), np.arange(count))
    return _tempered(bridge, drawn, ratio(drawn.points), ratio, rng)[:2]


def _modes(prior: Mixture, starts: Array, residuals: Residuals) -> list[Mixture]:
    """Return Laplace's approximation (Tierney and Kadane, 1986) at the mode that each start leads to."""
    from scipy.optimize import least_squares

    whiteners, found = np.linalg.inv(prior.roots), []

    def misfit(point: Array, part: int) -> Array:
        errors = np.concatenate(
            [whiteners[part] @ (point - prior.means[part]), residuals(point[:, None])[:, 0]]
        )
        return np.where(np.isfinite(errors), errors, OUTSIDE)

    for point in starts:
        for _ in range(min(len(whiteners), 2)):  # Another part of the prior may prevail at the mode.
            part = prior.log_parts(point[:, None]).argmax()
            fit = least_squares(misfit, point, "3-point", ftol=EPSILON, xtol=1e-12, gtol=None, args=(part,))
            point = fit.x
        root = np.linalg.inv(np.linalg.qr(fit.jac, "r"))
        height = prior.log_density(point[:, None]) + log_normal(residuals(point[:, None]))
        found.append((height[0] + np.linalg.slogdet(root)[1], Mixture(np.zeros(1), point[None], root[None])))
    best = max(mass for mass, _ in found)
    return [mode for mass, mode in found if mass > best - FAINT]


def _tempered(
    prior: Mixture, sample: Sample, log_likelihood: Array, likelihood: LogDensity, rng: np.random.Generator
) -> tuple[Sample, float, float]:
    """Raise the likelihood's power from 0 to 1 in stages (Del Moral et al., 2006).

    Each stage weighs, resamples and moves the points. Return them, the log evidence and the power reached.
    """
    power, evidence = 0.0, 0.0
    for _ in range(STAGES):
        step = _next_step(sample.weights, log_likelihood, 1 - power)
        log_weights, gained = normalize(logarithm(sample.weights) + step * log_likelihood)
        sample, evidence = sample._replace(weights=np.exp(log_weights)), evidence + float(gained)
        power = 1.0 if step == 1 - power else power + step
        sample, log_likelihood = _moved(prior, power, sample, log_likelihood, likelihood, rng)
        if power == 1:
            break
    rest = normalize(logarithm(sample.weights) + (1 - power) * log_likelihood)[1]
    return sample, evidence + float(rest), power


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
    likelihood: LogDensity,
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
        tried_prior, tried_likelihood = prior.log_density(tried), likelihood(tried)
        odds = tried_prior - log_prior + power * (tried_likelihood - log_likelihood) - bias
        taken = odds > -rng.exponential(size=count)
        points, log_prior = np.where(taken, tried, points), np.where(taken, tried_prior, log_prior)
        log_likelihood = np.where(taken, tried_likelihood, log_likelihood)
        families = np.where(taken, count + np.arange(count), families)
        if (families >= count).mean() > 0.8:
            break
    families = np.unique(families, return_inverse=True)[1]
    return Sample(points, np.full(count, 1 / count), families), log_likelihood
