"""Weighted sums of local estimates, which Wen, Wen and Li compare sequential fusion with."""

from __future__ import annotations

from typing import NamedTuple

from kalman_baselines.arrays import Array, whole
from kalman_baselines.core.roots import Belief, gram, stack
from kalman_baselines.core.weights import best_weights, combine, component_weights
from kalman_baselines.filtering.filter import Filter, Outcome, collect
from kalman_baselines.filtering.recursion import (
    SensorNoise,
    advance_all,
    advance_moments,
    correct_all,
    initial_moments,
    process_noise,
    sensor_noise,
)
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, require_finite


class _Locals(NamedTuple):
    bank: list[Belief]  #: For each sensor, `[x_k; x_{k−1}; …; carried noise]`.
    moments: Belief | None
    noise: SensorNoise


class _WeightedFusion(Filter[_Locals]):
    _uses = ("randomness", "process_correlation")
    _lag = 0
    _weigh = staticmethod(best_weights)

    def _advance(
        self, state: _Locals | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[_Locals, Outcome]:
        model, n = self.model, self.model.state_size
        reading = model.reading_at(step, values)
        if state is None:
            bank = [self._initial] * len(model.sensors)
            moments = initial_moments(model, self._initial, self._uses)
        else:
            motion = model.motion_at(step - 1)
            drive = process_noise(motion, state.noise, state.moments, last_input)
            # A copy of the state goes in front and moves on; the oldest state drops out.
            old = n * min(step, self._lag + 1)
            kept = [*range(n), *range(min(old, n * self._lag)), *range(old, state.bank[0].mean.shape[-1])]
            bank = advance_all([b.rows(kept) for b in state.bank], motion, drive, last_input)
            moments = advance_moments(state.moments, motion, drive, last_input)
        noise = sensor_noise(reading, moments, model.coupled)
        state = _Locals(correct_all(bank, model.sensor_slices, reading, noise, values), moments, noise)
        for local in state.bank:
            require_finite(local.mean[..., :n], gram(local.root[..., :n, :]), step)
        return state, self._fused(state, min(step, self._lag))

    def _fused(self, state: _Locals, age: int) -> Outcome:
        n = self.model.state_size
        estimates = stack(*(belief.rows(slice(age * n, (age + 1) * n)) for belief in state.bank))
        return Outcome(combine(self._weigh(estimates.root, n), estimates))

    def _forecast(self, state: _Locals, step: int, last_input: Array | None) -> tuple[_Locals, Outcome]:
        state, _ = super()._forecast(state, step, last_input)
        return state, self._fused(state, 0)


class MatrixWeightedFilter(_WeightedFusion):
    """The best sum `Σ W_i x̂_i` of one local Kalman filter per sensor, with matrix weights.

    It is at least as good as each local filter, and no better than the centralized one. The covariance
    that it reports is its true error covariance.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.MatrixWeightedFilter(model, prior).run([[2.0, 4.0]]).mean.round(6).tolist()
    [[1.5]]
    """


class ComponentFusionSmoother(_WeightedFusion):
    """One local fixed-lag smoother per sensor, fused with scalar weights for each state on its own.

    Row `k` of `run` estimates `x_k` from the rows up to `k + lag`, or up to the last. `step` returns the
    estimate of the state `lag` rows back, or of `x_0` while there are not that many.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    lag
        How many later rows each estimate waits for.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.ComponentFusionSmoother(model, prior, lag=1).run([[3, 3], [3, 3]]).mean.round(6).tolist()
    [[2.0], [2.0]]
    """

    _weigh = staticmethod(component_weights)

    def __init__(self, model: Model, prior: Gaussian, *, lag: int = 1) -> None:
        super().__init__(model, prior)
        self._lag = whole(lag, "lag")

    @overflow_checked
    def _run(self, values: Array, drive: Array | None) -> Result:
        steps, outcomes = values.shape[-2], []
        for step, (state, outcome) in enumerate(self._walk(values, drive)):
            if step >= self._lag:
                outcomes.append(outcome)
            if step == steps - 1:
                outcomes += [self._fused(state, age) for age in reversed(range(min(self._lag, steps)))]
        return collect(outcomes, values, self.model.state_size)
