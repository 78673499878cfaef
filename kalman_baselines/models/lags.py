"""Covariances of noises that are correlated over finitely many steps."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, Mask, Varying, covariance, matrix
from kalman_baselines.core.roots import square_root
from kalman_baselines.errors import ModelError
from kalman_baselines.models.model import Model, cross_cov_at, sensor_cov_at

Lags = Mapping[int, Any] | None

INVALID_LAGS = (
    "No noise has these covariances: with process_lags, sensor_lags and cross_lags the joint covariance is "
    "not positive semidefinite. Lower the correlations; at lag 1 alone they cannot exceed one half."
)


class NoiseLags:
    """The covariances of `n_k = [v_{k−1}; w_k]`, the noises that enter at row `k`. `v_{−1}` is zero."""

    def __init__(self, model: Model, process_lags: Lags, sensor_lags: Lags, cross_lags: Lags) -> None:
        q, m = model.noise_size, model.output_size
        self._model, self.size = model, q + m
        self._process = _read(process_lags, "process_lags", q, q, "process_cov")
        self._sensor = _read(sensor_lags, "sensor_lags", m, m, "noise_cov")
        self._cross = _read(cross_lags, "cross_lags", q, m, None)
        if 0 in self._cross and model._process_cross:
            raise ModelError("cross_lags[0] and process_cross_cov are the same covariance. Give only one.")
        self.given = bool(self._process or self._sensor or self._cross)
        #: `n_j` and `n_k` are uncorrelated if they are further apart than this.
        self.reach = max([1, *self._process, *self._sensor, *(abs(lag + 1) for lag in self._cross)])

    def between(self, late: int, early: int, unread: Mask | None = None) -> Array:
        """Return `E[n_late n_early']`, for `late ≥ early`. White noise of `unread` outputs is made up."""
        q, lag = self._model.noise_size, late - early
        cov = np.zeros((self.size, self.size))
        if early and (lag == 0 or lag in self._process):
            cov[:q, :q] = self._process.get(lag, self._model._process_cov)(early - 1)
        if lag == 0:
            tied = self._sensor or self._cross or self._model._process_cross
            cov[q:, q:] = sensor_cov_at(self._model, early, None if tied else unread)
        elif lag in self._sensor:
            cov[q:, q:] = self._sensor[lag](early)
        cov[:q, q:], cov[q:, :q] = self._cross_cov(late - 1, early), self._cross_cov(early - 1, late).T
        return cov

    def band(self, steps: int) -> Array:
        """Return the covariance of `n_0 … n_{steps−1}` by diagonals: entry `[d, j]` is `cov[j + d, j]`."""
        size = self.size
        band = np.zeros(((min(self.reach, steps - 1) + 1) * size, steps * size))
        for early in range(steps):
            blocks = [self.between(late, early) for late in range(early, min(early + self.reach + 1, steps))]
            for j, column in enumerate(np.concatenate(blocks).T):
                band[: len(column) - j, early * size + j] = column[j:]
        return band

    def _cross_cov(self, process_step: int, sensor_step: int) -> Array:
        lag = process_step - sensor_step
        if process_step >= 0 and (lag == 0 or lag in self._cross):
            return (
                self._cross[lag](sensor_step)
                if lag in self._cross
                else cross_cov_at(self._model, sensor_step)
            )
        return np.zeros((self._model.noise_size, self._model.output_size))


def dense_root(band: Array) -> Array:
    """Return a root of the covariance that `NoiseLags.band` stores."""
    size = band.shape[1]
    cov = np.zeros((size, size))
    for offset, diagonal in enumerate(band):
        index = np.arange(size - offset)
        cov[index + offset, index] = cov[index, index + offset] = diagonal[index]
    try:
        return square_root(covariance(cov, "the noises"))
    except ModelError:
        raise ModelError(INVALID_LAGS) from None


def _read(given: Lags, name: str, rows: int, columns: int, lag_zero: str | None) -> dict[int, Varying[Array]]:
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"{name} must be a dictionary from lag to covariance, such as {{1: cov}}.")
    for lag in given or {}:
        if not isinstance(lag, Integral):
            raise ModelError(f"The lags in {name} must be whole numbers, but one is {lag!r}.")
        if lag_zero and lag < 1:
            raise ModelError(
                f"The lags in {name} start at 1, but one is {lag}. Lag 0 is the model's {lag_zero}."
            )
    return {
        int(lag): Varying(cov, f"{name}[{lag}]", matrix, rows, columns) for lag, cov in (given or {}).items()
    }
