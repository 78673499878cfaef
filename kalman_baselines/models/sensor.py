"""A sensor with random noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, Mask, covariance, floats
from kalman_baselines.models.random_matrices import Place
from kalman_baselines.models.varying import Varying


class Immutable:
    """A public attribute can be set once."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name in vars(self):
            raise AttributeError(f"A {type(self).__name__} cannot be changed. Build a new one.")
        super().__setattr__(name, value)


class NoisySensor(Immutable):
    """What linear and nonlinear sensors share."""

    size: int
    _noise_cov: Varying[Array]

    def noise_cov_at(self, step: int, unread: Mask) -> Array:
        """Return the covariance of `w_k`. A function need not know the entries of `unread` outputs."""
        return self._noise_cov.where_needed(step, unread | unread[:, None], np.eye(self.size))


class Sensor(NoisySensor):
    """`y_k = observation x_k + w_k`, where `w_k` has covariance `noise_cov`.

    Any matrix may be a function of `k`.

    Parameters
    ----------
    observation
        `(m, n)`, in the reading's units per unit of each state, or a `RandomMatrix`.
    noise_cov
        `(m, m)`, in the reading's units squared.
    process_cross_cov
        `(q, m)`: `E[v_k w_k']`, for the process noise `v_k` that moves `k` to `k + 1`.
    name
        How messages name the sensor.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> gps = kb.Sensor([[1, 0]], noise_cov=2.0**2, name="gps")  # reads position, with a deviation of 2 m
    >>> gps.noise_cov.tolist()
    [[4.0]]
    """

    def __init__(
        self, observation: Any, noise_cov: Any, *, process_cross_cov: Any = None, name: str | None = None
    ) -> None:
        of = "" if name is None else f" of sensor {name!r}"
        self._observation = Place(observation, f"observation{of}")
        self.size = self._observation.shape[0]
        self._noise_cov = Varying(noise_cov, f"noise_cov{of}", covariance, self.size)
        if (
            self._noise_cov.varies
            and not np.isnan(floats(noise_cov(0), f"noise_cov{of} at 0", gaps=True)).any()
        ):
            self._noise_cov(0)  # With NaN, row 0 must have no reading.
        if process_cross_cov is not None:  # The model checks its shape.
            process_cross_cov = Varying(process_cross_cov, f"process_cross_cov{of}", floats).given
        self.observation, self.noise_cov = self._observation.given, self._noise_cov.given
        self.process_cross_cov, self.name = process_cross_cov, name

    def __repr__(self) -> str:
        return f"Sensor(outputs={self.size}, name={self.name!r})"
