"""The extended and the unscented Kalman filter. They differ only in how a Gaussian passes through a map."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, vector
from kalman_baselines.core.roots import (
    Belief,
    above,
    beside,
    compress,
    deviations,
    gram,
    reciprocal,
    stack,
    widen,
)
from kalman_baselines.core.update import condition
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.models.maps import Map
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import Drive, NonlinearModel, process_cov_at
from kalman_baselines.models.results import Gaussian, require_finite
from kalman_baselines.nonlinear.base import NonlinearFilter
from kalman_baselines.tolerances import EPSILON, ROUNDING

#: Sigma points at this many deviations match a Gaussian's fourth moment (Julier and Uhlmann, 2004).
NATURAL_REACH = 3**0.5
#: Points farther out are drawn in to there if their slope is off by this share of the value's deviation.
ASTRAY = 0.1
#: How often the distance of a sigma point may be halved.
HALVINGS = 30
#: Where each step of a difference lies between the longest and the shortest, on a logarithmic scale.
_LADDER = np.linspace(0, 1, 10)[:, None]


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
    update = condition(joint, _innovation(reading, outputs, values))
    return update.belief.compressed(), Outcome(update.belief, update.log_likelihood, update.nis)


def _innovation(reading: Map, outputs: Belief, values: Array) -> Array:
    """Return the values less their prediction, with whole periods chosen so that they agree with each other.

    Under a wide prior, two compasses may fall on either side of the cut, half a turn from the prediction.
    So each angle is wrapped around its prediction given the values before it, the surest first (integer
    bootstrapping; Teunissen, 1998).
    """
    innovation, period = reading.wrapped(values[~np.isnan(values)] - outputs.mean), reading.period
    if not ((np.abs(innovation) + 10 * deviations(outputs.root) > period / 2) & (period > 0)).any():
        return innovation
    root = beside(outputs.root, reading.root)
    order = np.argsort(deviations(root) * reciprocal(period))
    lower, white = compress(root[order]), np.zeros(len(order))
    for place, i in enumerate(order):
        expected = lower[place] @ white
        innovation[i] = expected + reading.wrapped(innovation - expected)[i]
        white[place] = (innovation[i] - expected) * reciprocal(lower[place, place])
    return innovation


@np.errstate(all="ignore")
def _jacobian(function: Map, point: Array, spread: Array) -> tuple[Array, Array]:
    """Return the value and the Jacobian at a point whose entries have the deviations `spread`.

    No one step suits both a range of metres between coordinates of millions and an angle under a vague
    prior. So a ladder of steps is tried, and each entry takes the one with the least estimated error.
    None is longer than a deviation, unless rounding forces it. At the edge of the function's domain the
    difference is one-sided.
    """
    n, size = len(point), np.maximum(np.abs(point), spread)
    size = np.where(size > 0, size, 1)
    near = np.where(spread > 0, spread, 1e-6 * size)
    longest = np.clip(near, 1e6 * EPSILON * size, size / 10)
    shortest = np.maximum(1e-7 * np.minimum(near, 1), 1e3 * EPSILON * np.abs(point))
    steps = (point + longest * (shortest / longest) ** _LADDER) - point
    offsets = (steps * np.eye(n)[:, None, :]).reshape(n, -1)
    values = function.function(point[:, None] + np.hstack([np.zeros((n, 1)), offsets, -offsets]))
    value = function.require_finite(values[:, 0], "the estimate")
    probes = values[:, 1:].reshape(len(value), 2, len(_LADDER), n).swapaxes(0, 1)
    inside = np.isfinite(probes)
    ahead, behind = np.where(inside, probes, value[:, None, None])
    spans = steps * inside.sum(axis=0)

    slopes = function.wrapped(ahead - behind) / spans
    rounding = 2 * EPSILON * (np.abs(ahead) + np.abs(behind)) / spans
    change = np.abs(slopes[:, 1:] - slopes[:, :-1])
    # Long steps can agree by chance, as on the flat tail of a function. Shorter ones then contradict them.
    doubt = np.fmax.accumulate((change - 1e3 * rounding[:, 1:])[:, ::-1], axis=1)[:, ::-1]
    error = np.maximum(change, doubt) + rounding[:, 1:]
    best = np.where(np.isnan(error), np.inf, error).argmin(axis=1) + 1
    result = slopes[np.arange(len(value))[:, None], best, np.arange(n)]
    return value, function.require_finite(
        np.where(np.isfinite(result) | (spread > 0), result, 0), "points near the estimate"
    )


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
        value, slope = _jacobian(function, belief.mean, deviations(belief.root))
        return Belief(value, slope @ belief.root)


def tangents(extended: ExtendedKalmanFilter, values: Array, drives: list[Drive]) -> Iterator[Tangent]:
    """Filter one run, and yield for each row the motion that led to it and its reading."""
    belief, n = extended._initial, len(extended._initial.mean)
    for step, (row, drive) in enumerate(zip(values, drives, strict=True)):
        move, push = np.eye(n, n + len(process_cov_at(extended._model, 0))), np.zeros(n)
        if step:
            motion = extended._maps.motion(step - 1, drive)
            before = _with_noise(belief, motion)
            value, move = _jacobian(motion, before.mean, deviations(before.root))
            belief, push = Belief(value, move @ before.root).compressed(), value - move @ before.mean
        H, linear, present = np.zeros((len(row), n)), row.copy(), ~np.isnan(row)
        if present.any():
            reading = extended._maps.reading(step, row, drive)
            value, H[present] = _jacobian(reading, belief.mean, deviations(belief.root))
            outputs = Belief(value, H[present] @ belief.root)
            linear[present] = _innovation(reading, outputs, row) + H[present] @ belief.mean
            belief = _corrected(belief, reading, outputs, row)[0]
        yield Tangent(move[:, :n], move[:, n:], push, H, linear)


class UnscentedKalmanFilter(_GaussianFilter):
    """The Kalman filter with moments from scaled sigma points, drawn anew for each reading.

    The points lie `alpha · √(n + kappa)` deviations from the mean. The process noise gets points at the
    same distance, so it need not be additive; where it is, this is the usual additive form. A pair of
    points is drawn in where it would leave a function's domain, or where many states put it so far out that
    it no longer shows the function's slope.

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
        reach = np.full(belief.root.shape[1], self._reach)
        if self._reach <= NATURAL_REACH:
            value, slopes, bends = _pairs(function, belief, reach)
        else:
            both = np.repeat([self._reach, NATURAL_REACH], len(reach))
            value, slopes, bends = _pairs(function, Belief(belief.mean, np.tile(belief.root, 2)), both)
            outer, inner = np.hsplit(slopes, 2)
            astray = ~(np.abs(outer - inner) <= ASTRAY * deviations(inner)[:, None]).all(axis=0)
            chosen = np.arange(len(reach)) + len(reach) * astray
            reach, slopes, bends = both[chosen], slopes[:, chosen], bends[:, chosen]
        for _ in range(HALVINGS):
            outside = ~np.isfinite(bends).all(axis=0)
            if not outside.any():
                break
            reach[outside] /= 2
            value, slopes, bends = _pairs(function, belief, reach)
        total = function.require_finite(bends, "the sigma points") @ (1 / reach)
        # Columns without a bend, such as those of additive noise, must not count against a negative weight.
        bent = (np.abs(bends) > ROUNDING * deviations(slopes)[:, None]).any(axis=0)
        shares = bent / reach
        weight = shares @ shares or 1
        stretch = (np.sqrt(max(1 + self._center * weight, 0)) - 1) / weight
        return Belief(value + total, beside(slopes, bends + stretch * np.outer(total, shares)))


@np.errstate(invalid="ignore")
def _pairs(function: Map, belief: Belief, reach: Array) -> tuple[Array, Array, Array]:
    """Return the value at the mean, and the slope and bend of the pair `reach` deviations along each column.

    An angle may turn by more than half a period on the way to a point. Where its first small move says so,
    it is followed outward over distances that double, each unwrapped around twice the turn before.
    """
    offsets = np.hstack([reach * belief.root, -reach * belief.root])

    def changes(*shares: float) -> tuple[Array, list[Array]]:
        points = np.hstack([0 * offsets[:, :1], *(share * offsets for share in shares)])
        values = function.function(belief.mean[:, None] + points)
        value = function.require_finite(values[:, 0], "the estimate")
        return value, np.hsplit(function.wrapped(values[:, 1:] - values[:, :1]), len(shares))

    periodic = function.period > 0
    value, (change, *first) = changes(1, *[0.5**HALVINGS] * int(periodic.any()))
    if first and (np.abs(first[0]) * 2**HALVINGS > function.period[:, None] / 4)[periodic].any():
        turn = first[0]
        for farther in changes(*0.5 ** np.arange(HALVINGS)[::-1])[1]:
            turn = 2 * turn + function.wrapped(farther - 2 * turn)
        change[periodic] = turn[periodic]
    ahead, behind = np.hsplit(change, 2)
    return value, (ahead - behind) / (2 * reach), (ahead + behind) / (2 * reach)
