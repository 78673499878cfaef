"""The bootstrap particle filter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, whole
from kalman_baselines.core.mixtures import normalize
from kalman_baselines.core.roots import Belief, compress
from kalman_baselines.core.update import LOG_2PI
from kalman_baselines.errors import ModelError, UnsupportedModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.models.maps import Map, wrapped
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import NonlinearModel
from kalman_baselines.models.results import Gaussian
from kalman_baselines.nonlinear.base import NonlinearFilter


class _Cloud(NamedTuple):
    points: Array  #: One particle in each column.
    log_weights: Array


class ParticleFilter(NonlinearFilter[_Cloud]):
    """Move particles by the model, weigh them by the readings, and report their mean and covariance.

    It resamples systematically once fewer than half of them count. Every sensor needs some noise. A state
    without process noise ends up with one value, so give a constant a small drift.

    Parameters
    ----------
    model
        A `NonlinearModel` or a `Model`, with `n` states.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    particles
        How many there are.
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
        self._count, self._seed = whole(particles, "particles", 2), whole(seed, "seed")

    def _advance(
        self, state: _Cloud | None, step: int, values: Array, last_input: Any
    ) -> tuple[_Cloud, Outcome]:
        rng, count = np.random.default_rng([self._seed, step]), self._count
        even = np.full(count, -np.log(count))
        if state is None:
            mean, root = self._initial
            points, log_weights = mean[:, None] + root @ rng.standard_normal((len(mean), count)), even
        else:
            (points, log_weights), weights = state, np.exp(state.log_weights)
            if weights @ weights > 2 / count:
                total = np.cumsum(weights)
                chosen = np.searchsorted(total, (rng.random() + np.arange(count)) * total[-1] / count)
                points, log_weights = points[:, np.minimum(chosen, count - 1)], even
            motion = self._maps.motion(step - 1, last_input)
            points = motion.function(
                np.vstack([points, motion.root @ rng.standard_normal((len(motion.root), count))])
            )
        if not np.isnan(values).all():
            reading = self._maps.reading(step, values, last_input)
            log_weights = log_weights + _log_density(reading, values[~np.isnan(values)], points)
        alive = np.isfinite(points).all(axis=0) & (log_weights > -np.inf)
        if not alive.any():
            raise ModelError(
                f"Row {step}: the model's functions are not finite at any particle. Keep the prior "
                "inside their domain. A sensor that uses its input needs one for its own row."
            )
        log_weights, evidence = normalize(np.where(alive, log_weights, -np.inf))
        best = points[:, log_weights.argmax(), None]
        points, weights = np.where(alive, points, best), np.exp(log_weights)
        offsets = wrapped(points - best, self._maps.period)
        shift = offsets @ weights
        belief = Belief(best[:, 0] + shift, (offsets - shift[:, None]) * np.sqrt(weights))
        return _Cloud(points, log_weights), Outcome(belief, evidence)


def _log_density(reading: Map, values: Array, points: Array) -> Array:
    root = compress(reading.root)
    if not root.diagonal().all():
        raise UnsupportedModelError(
            "ParticleFilter cannot weigh an exact reading. Give every sensor some noise."
        )
    white = np.linalg.inv(root) @ reading.wrapped(values[:, None] - reading.function(points))
    return -((white * white).sum(axis=0) + len(root) * LOG_2PI) / 2 - np.log(np.abs(root.diagonal())).sum()
