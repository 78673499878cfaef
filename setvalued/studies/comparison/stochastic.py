"""The stochastic model that stands in for a bounded one, and the rules that turn bounds into covariances."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import kalman_baselines as kb
from setvalued.arrays import Array, as_matrix
from setvalued.errors import ModelError
from setvalued.models import BaseModel, ScalarBlock, Sensor
from setvalued.models.blocks import spans
from setvalued.models.discretization import discretize
from setvalued.models.stage import Stage
from setvalued.sets import Box, Set

#: "uniform", "boundary", a number of standard deviations, or a function from a set to a covariance.
Rule: TypeAlias = str | float | Callable[[Set], ArrayLike]


def describe_rule(rule: Rule) -> str:
    """Return a rule in words, refusing one that is not known."""
    if callable(rule):
        return "the given function of each bound"
    if isinstance(rule, str) and rule == "uniform":
        return "those of noise uniform in its bounds (r²/3 for ±r)"
    if isinstance(rule, str) and rule == "boundary":
        return "those of noise on its bounds (r² for ±r)"
    if isinstance(rule, Real) and 0 < rule < np.inf:
        return f"each bound is {float(rule):g} standard deviations"
    raise ModelError(
        f"covariance is {rule!r}. Give 'uniform', 'boundary', or the standard deviations in a bound."
    )


def covariance_of(region: Set, rule: Rule) -> Array:
    """Return the covariance that a rule gives to a set."""
    if callable(rule):
        return as_matrix(rule(region), "The result of covariance", region.dimension, region.dimension)
    if isinstance(region, Box):
        shape, dimension = np.diag(region.radius**2), 1  # Each side is an interval of its own.
    else:
        shape, dimension = region.shape_matrix, max(int(region.factor.any(axis=0).sum()), 1)
    if isinstance(rule, str):
        return shape / (dimension + 2 if rule == "uniform" else dimension)
    return shape / rule**2


class StochasticTwin:
    """A bounded model as a `kalman_baselines` `model` and `prior`, for rows that are `durations` apart.

    A noise has its set's center as its mean, which `shift` moves into the data. A continuous noise is held
    from one row to the next. `state_bounds` are dropped, and so is model error unless it is `random`.
    """

    def __init__(
        self, bounded: BaseModel, initial: Set, rule: Rule, durations: list[float] | None, *, random: bool
    ) -> None:
        self._bounded, self._rule, self._durations, self._random = bounded, rule, durations, random
        self._latest: tuple[int, tuple[Any, ...]] | None = None
        varies = bounded.varies or durations is not None
        transition, process_cov, input_gain = _parts(self._motion, varies)
        sensors = [
            kb.Sensor(*_parts(partial(self._reading, sensor), sensor.varies)[:2], name=name)
            for sensor, name in zip(bounded.sensors, bounded.sensor_names, strict=True)
        ]
        self.model = kb.Model(transition, sensors, process_cov=process_cov, input_gain=input_gain)
        self.prior = kb.Gaussian(initial.center, covariance_of(initial, rule))

    def shift(self, measurements: Array, inputs: Array) -> tuple[Array, Array]:
        """Take the sensors' mean errors off the measurements, and add an input that is always one."""
        means = np.empty_like(measurements)
        for sensor, columns in zip(self._bounded.sensors, self._bounded.sensor_slices, strict=True):
            rows = range(len(means) if sensor.varies else 1)
            means[:, columns] = [self._reading(sensor, k)[2] for k in rows]
        return measurements - means, np.column_stack([inputs, np.ones(len(inputs))])

    def _motion(self, step: int) -> tuple[Any, ...]:
        if self._latest is None or self._latest[0] != step:
            stage, B = self._bounded.at(step), self._bounded.input_gain_at(step)
            if self._durations is not None:
                duration = self._durations[step] if step < len(self._durations) else 0.0
                held = discretize(
                    Stage(stage.matrix, B[:, :0], ()), np.hstack([B, stage.noise_gain]), duration
                )
                B, G = np.hsplit(held.input_gain, [B.shape[1]])
                stage = Stage(held.stage.matrix, G, stage.noises)
            F, Q, mean = self._moments(stage)
            self._latest = step, (F, Q, np.column_stack([B, mean]))
        return self._latest[1]

    def _reading(self, sensor: Sensor, step: int) -> tuple[Any, ...]:
        return self._moments(sensor.at(step))

    def _moments(self, stage: Stage) -> tuple[Any, Array, Array]:
        """Return a stage's matrix, and the covariance and the mean of the noise that it adds."""
        matrix = _random_matrix(stage) if self._random and stage.uncertainty else stage.matrix
        size, G = len(stage.matrix), stage.noise_gain
        if not stage.noises:
            return matrix, np.zeros((size, size)), np.zeros(size)
        (noise,) = stage.noises
        return matrix, G @ covariance_of(noise, self._rule) @ G.T, G @ noise.center


def _parts(function: Callable[[int], tuple[Any, ...]], varies: bool) -> list[Any]:
    """Split a function with three results into three functions, or three constants."""
    return [partial(_part, function, i) if varies else function(0)[i] for i in range(3)]


def _part(function: Callable[[int], tuple[Any, ...]], index: int, step: int) -> Any:
    return function(step)[index]


def _random_matrix(stage: Stage) -> kb.RandomMatrix:
    """Take ``left Δ right`` as white, with each block's norm uniform in [0, 1] and no direction preferred."""
    lfr = stage.uncertainty
    assert lfr is not None
    entry_cov = np.zeros((stage.matrix.size,) * 2)
    for block, p, q in spans(lfr.blocks):
        L, R = lfr.left[:, p], lfr.right[q]
        if isinstance(block, ScalarBlock):
            entry_cov += np.outer(L @ R, L @ R) / 3
        else:
            entry_cov += np.kron(L @ L.T, R.T @ R) / (3 * max(block.rows, block.cols))
    return kb.RandomMatrix(stage.matrix, entry_cov)
