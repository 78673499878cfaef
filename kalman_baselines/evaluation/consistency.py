"""Statistics that tell whether a filter's covariances are honest."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, floats, series
from kalman_baselines.core.roots import apply, reciprocal
from kalman_baselines.errors import ModelError
from kalman_baselines.models.results import Result
from kalman_baselines.tolerances import EPSILON


def nees(result: Result, states: Any) -> Array:
    """Return the normalized estimation error squared `e' P⁺ e` of each row.

    For an honest filter its mean is the rank of `P`, normally the number of states.

    Parameters
    ----------
    result
        What a filter's `run` returned.
    states
        The true states, `(steps, n)` or `(runs, steps, n)`, in the units of the result's mean.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.nees(kb.KalmanFilter(model, prior).run([2.0]), [[0.0]]).round(6).tolist()
    [2.0]
    """
    truth = series(states, "states", result.mean.shape[-1], gaps=True)
    if truth.shape != result.mean.shape:
        raise ModelError(f"states has shape {truth.shape}, but the estimates have shape {result.mean.shape}.")
    cov = result.cov[0] if result.cov.ndim == 4 and result.cov.strides[0] == 0 else result.cov
    unit = reciprocal(np.sqrt(np.linalg.diagonal(cov)))
    inverse = np.linalg.pinv(cov * unit[..., None] * unit[..., None, :], 64 * EPSILON, hermitian=True)
    error = (truth - result.mean) * unit
    return np.vecdot(error, apply(inverse, error))


def nis(result: Result) -> Array:
    """Return the normalized innovation squared of each row, which needs no true states.

    For an honest filter its mean is the number of values present in the row.

    Parameters
    ----------
    result
        What a filter's `run` returned, with `(steps,)` or `(runs, steps)` rows.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.nis(kb.KalmanFilter(model, prior).run([4.0])).round(6).tolist()
    [8.0]
    """
    if result.nis is None:
        raise ModelError("This estimator forms no single innovation, so it has no NIS. Use nees.")
    return result.nis


def consistency_interval(dimension: float, samples: int = 1, confidence: float = 0.95) -> tuple[float, float]:
    """Return the interval for the mean of independent NEES or NIS values, if errors are Gaussian.

    Parameters
    ----------
    dimension
        The degrees of freedom of each value: the number of states for NEES, and of outputs for NIS.
    samples
        How many values are averaged.
    confidence
        The interval's probability, between 0 and 1.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> [round(limit, 2) for limit in kb.consistency_interval(2, samples=100)]
    [1.63, 2.41]
    """
    from scipy.special import chdtri

    if not ((floats([dimension, samples], "dimension and samples") > 0).all() and 0 < confidence < 1):
        raise ModelError("dimension and samples must be positive, and confidence between 0 and 1.")
    low, high = chdtri(dimension * samples, [(1 + confidence) / 2, (1 - confidence) / 2]) / samples
    return float(low), float(high)
