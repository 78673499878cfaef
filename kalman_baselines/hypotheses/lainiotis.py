"""The optimal filter for sensors that may carry nothing but noise."""

from __future__ import annotations

from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, probabilities, read_only
from kalman_baselines.core.mixtures import logarithm, merge, reweigh
from kalman_baselines.core.roots import Belief
from kalman_baselines.core.update import correct
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.filter import Filter, Outcome, State
from kalman_baselines.filtering.recursion import SensorNoise, advance, process_noise, sensor_noise
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian


class Bank(NamedTuple):
    """One Kalman filter per hypothesis, along the last leading axis, after one row."""

    beliefs: Belief
    noise: SensorNoise
    gains: Array
    log_weights: Array
    log_likelihood: Array


class HypothesisFilter(Filter[State]):
    """A filter for `y_i = θ_i H_i x + w_i`, where each `θ_i` is an unknown constant, 0 or 1."""

    #: The most sensors accepted. There are `2^N` hypotheses for `N` sensors.
    max_sensors: ClassVar[int]

    def __init__(self, model: Model, prior: Gaussian, present: Any) -> None:
        super().__init__(model, prior)
        count = len(model.sensors)
        if count > self.max_sensors:
            raise UnsupportedModelError(
                f"{type(self).__name__} takes at most {self.max_sensors} sensors, since {count} sensors make "
                f"2^{count} hypotheses. Join sensors that fail together into one, or use RandomMatrixFilter."
            )
        self._present = probabilities(present, "present", count, total=False)
        self._hypotheses = read_only(np.array(list(product((1.0, 0.0), repeat=count))))
        self._log_prior = logarithm(np.where(self._hypotheses, self._present, 1 - self._present)).sum(axis=1)
        self._sensor_of_output = np.repeat(np.arange(count), [sensor.size for sensor in model.sensors])

    @property
    def hypotheses(self) -> Array:
        """Row `h` holds the `θ_i` that go with `Result.weights[..., h]`. Row 0 is all ones."""
        return self._hypotheses

    def _advance_bank(self, bank: Bank | None, step: int, values: Array, last_input: Array | None) -> Bank:
        model, reading = self.model, self.model.reading_at(step, values)
        beliefs, log_weights = self._initial, self._log_prior
        if bank is not None:
            motion, push = model.motion_at(step - 1), None if last_input is None else last_input[..., None, :]
            drive = process_noise(motion, bank.noise, None, push)
            beliefs = advance(bank.beliefs, motion, drive, push).compressed()
            log_weights = bank.log_weights
        noise = sensor_noise(reading, None, model.coupled)
        observations = self._hypotheses[:, self._sensor_of_output, None] * reading.matrix
        update = correct(
            beliefs, observations, noise.root, values[..., None, :], exact=reading.exact, carry=noise.carried
        )
        posterior, evidence = reweigh(log_weights, update.log_likelihood, update.rank, update.impossible)
        return Bank(update.belief, noise, update.gain, posterior, evidence)


class LainiotisFilter(HypothesisFilter[Bank]):
    """The exact posterior mean and covariance when sensors may lack the signal (Deepak and Shin 2007, III).

    A sensor either always carries the signal, or gives only its noise. `Result.weights` holds the posterior
    probabilities of the `hypotheses`.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    present
        `(sensors,)`: the probability that each sensor carries the signal.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.LainiotisFilter(model, prior, [0.5]).run([9.0, 9.0]).mean[-1].round(3).tolist()
    [6.0]
    """

    _uses = ("process_correlation",)
    max_sensors = 12

    def _advance(
        self, state: Bank | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[Bank, Outcome]:
        bank = self._advance_bank(state, step, values, last_input)
        weights = np.exp(bank.log_weights)
        estimate = merge(weights, bank.beliefs.rows(slice(self.model.state_size)))
        return bank, Outcome(estimate, bank.log_likelihood, weights=weights)
