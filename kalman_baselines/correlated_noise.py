"""The filter for noises that are correlated over finitely many steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import (
    Belief,
    above,
    apply,
    beside,
    deviations,
    gram,
    reciprocal,
    square_root,
    stack,
    transform,
    widen,
)
from kalman_baselines.core.update import condition
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Filter, Outcome
from kalman_baselines.models.checks import require_fixed
from kalman_baselines.models.lags import INVALID_LAGS, Lags, NoiseLags
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian
from kalman_baselines.tolerances import ROUNDING


class _Memory(NamedTuple):
    """The estimate, and all of the past that a coming noise can be correlated with."""

    belief: Belief
    innovations: Array  #: The last `reach` whitened innovations, newest first.
    exposure: Array  #: The coefficients of the last `reach` noises in `[error of the state; innovations]`.


class CorrelatedNoiseFilter(Filter[_Memory]):
    """The best linear estimate for noises correlated over a few steps (Zhu 2012, section 3.1).

    A new noise is correlated only with the last few noises. So the filter keeps the coefficients of those
    in its error and in its last few innovations. They give the new noise's prediction and its covariance
    with the error, at a cost that does not grow with time.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    process_lags
        `{d: E[v_{k+d} v_k']}` for `d ≥ 1`, each `(q, q)`, in the noise's units squared.
    sensor_lags
        `{d: E[w_{k+d} w_k']}` for `d ≥ 1`, each `(m, m)`, where `w` stacks all sensors.
    cross_lags
        `{d: E[v_{k+d} w_k']}` for `d` of either sign, each `(q, m)`. Any of these covariances may be a
        function of `k`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.CorrelatedNoiseFilter(model, prior, sensor_lags={1: 0.5}).run([7.0, 7.0]).mean.round(6).tolist()
    [[3.5], [4.0]]
    """

    _uses = ("process_correlation",)

    def __init__(
        self,
        model: Model,
        prior: Gaussian,
        *,
        process_lags: Lags = None,
        sensor_lags: Lags = None,
        cross_lags: Lags = None,
    ) -> None:
        super().__init__(model, prior)
        self._lags = NoiseLags(model, process_lags, sensor_lags, cross_lags)

    def _advance(
        self, state: _Memory | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[_Memory, Outcome]:
        model, reach = self.model, self._lags.reach
        n, m, q = model.state_size, model.output_size, model.noise_size
        if state is None:
            state = _Memory(self._initial, np.zeros(reach * m), np.zeros((n + reach * m, reach * (q + m))))
        reading = model.reading_at(step, values)
        joint, noise_gain = self._with_noise(state, step, reading.unknown)

        # [y_k; x_k] is a linear map of [x_{k−1}; v_{k−1}; w_k].
        move, push = np.eye(n, n + q + m), np.zeros(n)
        require_fixed(reading.spreads)
        if step:
            motion = model.motion_at(step - 1)
            require_fixed(motion.spreads)
            move = widen(beside(motion.matrix, model.noise_gain_at(step - 1)), n + q + m)
            if motion.input_gain is not None and last_input is not None:
                push = apply(motion.input_gain, last_input)
        outputs = above(reading.matrix, np.eye(n))
        mapping = transform(outputs, move) + np.eye(m + n, n + q + m, n + q)
        predicted = Belief(apply(mapping, joint.mean) + apply(outputs, push), transform(mapping, joint.root))
        update = condition(predicted, values, apply(np.abs(mapping[:m]), deviations(joint.root)))

        # The same maps take the coefficients along. The new noise gets the first columns.
        old = beside(np.zeros((n + reach * m, q + m)), state.exposure[..., : (reach - 1) * (q + m)])
        new_noise = np.eye(q + m, reach * (q + m)) - noise_gain @ old[..., n:, :]
        errors = mapping @ above(old[..., :n, :], new_noise)
        surprise, error = errors[..., :m, :], errors[..., m:, :]
        exposure = above(error - update.gain @ surprise, update.whitener @ surprise, old[..., n:-m, :])
        innovations = beside(update.whitened[..., None, :], state.innovations[..., None, :-m])[..., 0, :]
        memory = _Memory(update.belief.compressed(), innovations, exposure)
        return memory, Outcome(update.belief, update.log_likelihood, update.nis)

    def _with_noise(self, state: _Memory, step: int, unread: Mask | None) -> tuple[Belief, Array]:
        """Return `[x_{k−1}; n_k]` given the rows before `k`, and the gain of the innovations on `n_k`."""
        n, lags, belief = self.model.state_size, self._lags, state.belief
        recent = [lags.between(step, step - lag) for lag in range(1, min(step, lags.reach) + 1)]
        with_recent = widen(beside(np.zeros((lags.size, 0)), *recent), lags.reach * lags.size)
        cross = with_recent @ state.exposure.mT
        with_error, gain = cross[..., :n], cross[..., n:]
        own = lags.between(step, step, unread)
        own, variances = own - gram(gain), own.diagonal()
        runs = np.broadcast_shapes(belief.root.shape[:-2], cross.shape[:-2])
        parts = [np.broadcast_to(a, runs + a.shape[-2:]) for a in (belief.root, with_error, own)]
        root = np.empty((*runs, n + lags.size, n + lags.size))
        for run in np.ndindex(runs):
            root[run] = _joint_root(parts[0][run], parts[1][run], parts[2][run], variances, step)
        noise = Belief(apply(gain, state.innovations), root[..., n:, :])
        return stack(Belief(belief.mean, root[..., :n, :]), noise), gain


def _joint_root(error: Array, cross: Array, own: Array, variances: Array, step: int) -> Array:
    """Return a root of `[e; n]`, from the root of `e`, `E[n e']` and `E[n n']`.

    Extending the root of `e` keeps what a vague prior would round away in its covariance. Where `e` is too
    nearly singular to divide by, the whole covariance is factored instead.
    """
    cov = above(beside(gram(error), cross.T), beside(cross, own))
    whole = np.concatenate([cov.diagonal()[: len(error)], variances])
    unit = reciprocal(np.sqrt(np.abs(whole)))
    shared = np.zeros_like(cross)
    if cross.any():
        whitener = condition(Belief(np.zeros(len(error)), error), np.zeros(len(error))).whitener
        shared = cross @ whitener.T @ (whitener @ error)
    extended = above(widen(error, len(cov)), beside(shared, square_root(own - gram(shared), variances)))
    if np.abs((gram(extended) - cov) * unit * unit[:, None]).max() <= ROUNDING:
        return extended
    root = square_root(cov, whole)
    if np.abs((gram(root) - cov) * unit * unit[:, None]).max() > np.sqrt(ROUNDING):
        raise ModelError(f"Step {step}: {INVALID_LAGS}")
    return root
