"""The extended and the unscented Kalman filter. They differ only in how a Gaussian passes through a map."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, vector
from kalman_baselines.core.roots import Belief, above, beside, deviations, gram, stack, widen
from kalman_baselines.core.update import condition
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.models.maps import Drive, Map
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import NonlinearModel
from kalman_baselines.models.results import Gaussian, require_finite
from kalman_baselines.nonlinear.base import NonlinearFilter
from kalman_baselines.nonlinear.jacobian import jacobian
from kalman_baselines.tolerances import ROUNDING


class _GaussianFilter(NonlinearFilter[Belief]):
    @abstractmethod
    def _through(self, function: Map, belief: Belief) -> Belief:
        """Return the law of a map's value. The first columns of its root are those of `belief`."""

    def _advance(
        self, state: Belief | None, step: int, values: Array, last_input: Any
    ) -> tuple[Belief, Outcome]:
        belief = self._initial
        if state is not None:
            motion = self._maps.motion(step - 1, last_input)
            belief = self._through(motion, _with_noise(state, motion)).compressed()
            require_finite(belief.mean, gram(belief.root), step)
        if np.isnan(values).all():
            return belief, Outcome(belief, 0.0, np.zeros(()))
        reading = self._maps.reading(step, values, last_input)
        return _corrected(belief, reading, self._through(reading, belief), values)


def _with_noise(state: Belief, motion: Map) -> Belief:
    n, q = len(state.mean), len(motion.root)
    root = above(widen(state.root, n + q), beside(np.zeros((q, n)), motion.root))
    return Belief(np.concatenate([state.mean, np.zeros(q)]), root)


def _corrected(belief: Belief, reading: Map, outputs: Belief, values: Array) -> tuple[Belief, Outcome]:
    root = beside(outputs.root, reading.root)
    joint = stack(Belief(0 * outputs.mean, root), Belief(belief.mean, widen(belief.root, root.shape[1])))
    update = condition(joint, reading.wrapped(values[~np.isnan(values)] - outputs.mean))
    return update.belief.compressed(), Outcome(update.belief, update.log_likelihood, update.nis)


class Tangent(NamedTuple):
    """One row of the linear model that the extended filter used. `values` are that model's readings."""

    transition: Array
    noise_gain: Array
    push: Array
    observation: Array
    values: Array


class ExtendedKalmanFilter(_GaussianFilter):
    """The Kalman filter of the model's tangent at each estimate. It finds the Jacobians itself.

    Parameters
    ----------
    model
        A `NonlinearModel` or a `Model`, with `n` states.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> square = kb.NonlinearSensor(lambda x, u: [x[0] ** 2], 4.0)
    >>> model = kb.NonlinearModel(lambda x, u, v: x + v, [square], process_cov=0.1)
    >>> kb.ExtendedKalmanFilter(model, kb.Gaussian(1.0, 1.0)).run([3.0]).mean.round(6).tolist()
    [[1.5]]
    """

    def _through(self, function: Map, belief: Belief) -> Belief:
        value, slope = jacobian(function, belief.mean, deviations(belief.root))
        return Belief(value, slope @ belief.root)

    def tangents(self, values: Array, drives: list[Drive]) -> Iterator[Tangent]:
        """Filter one run, and yield for each row the motion that led to it and its reading."""
        belief, n = self._initial, len(self._initial.mean)
        for step, (row, drive) in enumerate(zip(values, drives, strict=True)):
            move, push = np.eye(n, n + len(self._model.process_cov_at(0))), np.zeros(n)
            if step:
                motion = self._maps.motion(step - 1, drive)
                before = _with_noise(belief, motion)
                value, move = jacobian(motion, before.mean, deviations(before.root))
                belief, push = Belief(value, move @ before.root).compressed(), value - move @ before.mean
            H, linear, present = np.zeros((len(row), n)), row.copy(), ~np.isnan(row)
            if present.any():
                reading = self._maps.reading(step, row, drive)
                value, H[present] = jacobian(reading, belief.mean, deviations(belief.root))
                linear[present] = reading.wrapped(row[present] - value) + H[present] @ belief.mean
                belief = _corrected(belief, reading, Belief(value, H[present] @ belief.root), row)[0]
            yield Tangent(move[:, :n], move[:, n:], push, H, linear)


class UnscentedKalmanFilter(_GaussianFilter):
    """The Kalman filter with moments from scaled sigma points, drawn anew for each reading.

    The points lie `alpha · √(n + kappa)` deviations from the mean. The process noise gets points at the
    same distance, so it need not be additive; where it is, this is the usual additive form.

    Parameters
    ----------
    model
        A `NonlinearModel` or a `Model`, with `n` states.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    alpha, beta, kappa
        The usual dimensionless constants. `beta = 2` suits a Gaussian.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.NonlinearModel(lambda x, u, v: x**2 + v, [kb.Sensor(1.0, 1.0)], process_cov=0.5)
    >>> ahead = kb.UnscentedKalmanFilter(model, kb.Gaussian(0.0, 1.0)).predict(1)
    >>> round(ahead.mean.item(), 6), round(ahead.cov.item(), 6)
    (1.0, 2.5)
    """

    def __init__(
        self,
        model: Model | NonlinearModel,
        prior: Gaussian,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(model, prior)
        alpha, beta, kappa = vector([alpha, beta, kappa], "alpha, beta and kappa", 3)
        if alpha <= 0 or len(prior.mean) + kappa <= 0:
            raise ModelError(f"alpha must be positive, and kappa above −{len(prior.mean)}.")
        self._reach, self._center = alpha * np.sqrt(len(prior.mean) + kappa), beta - alpha**2

    def _through(self, function: Map, belief: Belief) -> Belief:
        """Each pair of points gives a slope `a` and a bend `b`, and the mean moves by `m = Σ b / reach`.

        The weighted sum of squares is then `a a' + b b' + (beta − alpha²) m m'`, here as a root.
        """
        offsets = self._reach * belief.root
        points = belief.mean[:, None] + np.hstack([0 * offsets[:, :1], offsets, -offsets])
        values = function.require_finite(function.function(points), "a sigma point")
        ahead, behind = np.hsplit(function.wrapped(values[:, 1:] - values[:, :1]) / (2 * self._reach), 2)
        slopes, bends = ahead - behind, ahead + behind
        total = bends.sum(axis=1)
        # Columns without a bend, such as those of additive noise, must not count against a negative weight.
        bent = (np.abs(bends) > ROUNDING * deviations(slopes)[:, None]).any(axis=0)
        count = max(bent.sum(), 1)
        stretch = (np.sqrt(max(1 + self._center * count / self._reach**2, 0)) - 1) / count
        return Belief(
            values[:, 0] + total / self._reach, beside(slopes, bends + stretch * np.outer(total, bent))
        )
