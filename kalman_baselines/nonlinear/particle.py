"""The bootstrap particle filter (Gordon et al., 1993), whose cloud is renewed before it can collapse."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask, whole
from kalman_baselines.core.mixtures import logarithm, normalize
from kalman_baselines.core.roots import Belief, compress
from kalman_baselines.errors import ModelError, UnsupportedModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.models.drives import Drive
from kalman_baselines.models.maps import wrapped
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import NonlinearModel
from kalman_baselines.models.results import Gaussian
from kalman_baselines.nonlinear.base import NonlinearFilter
from kalman_baselines.nonlinear.density import (
    Sample,
    effective_size,
    enough_draws,
    log_normal,
    resample,
    white_noise,
)
from kalman_baselines.nonlinear.tempering import is_unexplained, posterior

#: The cloud is renewed once its effective number of families falls below this share of the particles.
RENEW_BELOW = 0.1
#: Families are forgotten once the particles are worth this many times their number.
PARTED = 1.5


class _Cloud(NamedTuple):
    points: Array  #: One particle in each column.
    log_weights: Array
    families: Any  #: For each particle, its ancestor at the last renewal.


class ParticleFilter(NonlinearFilter[_Cloud]):
    """Move particles by the model, weigh them by the readings, and report their mean and covariance.

    It resamples systematically once fewer than half of them count. A vague prior, a sharp sensor or a state
    without process noise would leave copies of a few. Before that happens, the predicted cloud is smoothed
    into a Gaussian mixture, and new particles are drawn from its posterior. Particles outside a function's
    domain are dropped. Every sensor needs some noise.

    Parameters
    ----------
    model
        A `NonlinearModel` or a `Model`, with `n` states.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    particles
        How many there are. At least `8 (n + 1)` are used, since fewer cannot show a covariance.
    seed
        A whole number. The draws of a row depend only on it and on the row, so `run` equals `step`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.NonlinearModel(lambda x, u, v: x + v, [kb.Sensor(1.0, 1.0)], process_cov=0.1)
    >>> round(kb.ParticleFilter(model, kb.Gaussian(0.0, 1.0), particles=20_000).run([1.0]).mean.item(), 1)
    0.5
    """

    def __init__(
        self, model: Model | NonlinearModel, prior: Gaussian, *, particles: int = 2000, seed: int = 0
    ) -> None:
        super().__init__(model, prior)
        enough = enough_draws(len(prior.mean))
        self._count, self._seed = max(whole(particles, "particles", 2), 2 * enough), whole(seed, "seed")
        # A small cloud is renewed sooner, while it still shows a covariance.
        self._fewest = max(RENEW_BELOW * self._count, enough)

    def _advance(
        self, state: _Cloud | None, step: int, values: Array, last_input: Any
    ) -> tuple[_Cloud, Outcome]:
        rng, evidence = np.random.default_rng([self._seed, step]), 0.0
        cloud = self._predicted(state, step, last_input, rng)
        if not np.isnan(values).all():
            cloud, evidence = self._corrected(cloud, step, values, last_input, rng)
        best, offsets = self._around_best(cloud)
        weights = np.exp(cloud.log_weights)
        shift = offsets @ weights
        return cloud, Outcome(Belief(best + shift, (offsets - shift[:, None]) * np.sqrt(weights)), evidence)

    def _predicted(self, cloud: _Cloud | None, step: int, drive: Drive, rng: np.random.Generator) -> _Cloud:
        count = self._count
        even = np.full(count, -np.log(count))
        if cloud is None:
            mean, root = self._initial
            return _Cloud(mean[:, None] + root @ white_noise(rng, len(mean), count), even, np.arange(count))
        (points, log_weights, families), weights = cloud, np.exp(cloud.log_weights)
        if effective_size(weights) < count / 2:
            chosen = resample(weights, rng)
            points, log_weights, families = points[:, chosen], even, families[chosen]
        motion = self._maps.motion(step - 1, drive)
        noise = motion.root @ rng.standard_normal((len(motion.root), count))
        points = motion.function(np.vstack([points, noise]))
        alive = np.isfinite(points).all(axis=0) & (log_weights > -np.inf)
        if not alive.all():
            _require_alive(alive, len(points), step)
            points = np.where(alive, points, points[:, alive.argmax(), None])
            log_weights = normalize(np.where(alive, log_weights, -np.inf))[0]
        # Where process noise has parted the copies of a particle in every direction, each counts again.
        sample = Sample(points, np.exp(log_weights), families)
        kin = effective_size(sample.weights, families)
        if log_weights is even and sample.independent_size() > PARTED * kin:
            families = np.arange(count)
        return _Cloud(points, log_weights, families)

    def _corrected(
        self, cloud: _Cloud, step: int, values: Array, drive: Drive, rng: np.random.Generator
    ) -> tuple[_Cloud, Any]:
        """Return the cloud after a reading, and the reading's log density."""
        reading, seen = self._maps.reading(step, values, drive), values[~np.isnan(values), None]
        root = compress(reading.root)
        if not root.diagonal().all():
            raise UnsupportedModelError(
                "ParticleFilter cannot weigh an exact reading. Give every sensor some noise."
            )
        whitener, scale = np.linalg.inv(root), -np.log(np.abs(root.diagonal())).sum()

        def residuals(points: Array) -> Array:
            return whitener @ reading.wrapped(seen - reading.function(points))

        errors = residuals(cloud.points)
        log_weights = cloud.log_weights + log_normal(errors)
        _require_alive(log_weights > -np.inf, 0, step)
        log_weights, evidence = normalize(log_weights)
        if effective_size(np.exp(log_weights), cloud.families) >= self._fewest and not is_unexplained(errors):
            return cloud._replace(log_weights=log_weights), evidence + scale
        best, offsets = self._around_best(cloud)
        predicted = Sample(best[:, None] + offsets, np.exp(cloud.log_weights), cloud.families)
        renewed, density = posterior(predicted, errors, residuals, rng)
        return _Cloud(renewed.points, logarithm(renewed.weights), np.arange(self._count)), density + scale

    def _around_best(self, cloud: _Cloud) -> tuple[Array, Array]:
        """Return the heaviest particle, and the others' offsets from it, each the short way round."""
        best = cloud.points[:, cloud.log_weights.argmax()]
        return best, wrapped(cloud.points - best[:, None], self._maps.period)


def _require_alive(alive: Mask, states: int, step: int) -> None:
    """Refuse a cloud that has lost so many particles that it no longer spans the states."""
    if alive.sum() <= states and not alive.all():
        raise ModelError(
            f"Row {step}: the model's functions are finite at only {alive.sum()} particles. Keep the prior "
            "inside their domain. A sensor that uses its input needs one for its own row."
        )
