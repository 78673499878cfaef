"""Run any kind of method over one log: rows in, a `Track` out."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from setvalued.arrays import EPSILON, Array, as_floats
from setvalued.errors import InconsistentDataError, ModelError
from setvalued.estimators.base import Estimator, new_feed


class Data(NamedTuple):
    """One run. `truth` is NaN where it is unknown. `inputs` has a row for each motion, or for each row."""

    measurements: Array
    truth: Array
    inputs: Array
    times: Sequence[Any] | None

    def head(self, rows: int) -> Data:
        """Return the first rows."""
        times = None if self.times is None else self.times[:rows]
        return Data(self.measurements[:rows], self.truth[:rows], self.inputs[:rows], times)

    @property
    def controls(self) -> Array | None:
        """The inputs as a method takes them: None if the model has none."""
        return self.inputs if self.inputs.shape[1] else None


class Track(NamedTuple):
    """What a method made of a run, as far as it got. `error` is what stopped it. Bounds have no `nees`."""

    center: Array
    radius: Array
    inside: NDArray[np.bool_]
    seconds: float
    error: Exception | None = None
    nees: Array | None = None


def track_estimator(estimator: Estimator, data: Data) -> Track:
    """Like `run`, but it keeps the rows that came before a failure. Testing the truth is not timed."""
    batches = new_feed(estimator).take(data.measurements, data.controls, data.times)
    center, radius, n = np.empty_like(data.truth), np.empty_like(data.truth), data.truth.shape[1]
    inside = np.zeros(len(center), dtype=bool)
    done, seconds, error, started = 0, 0.0, None, time.perf_counter()
    try:
        for batch in batches:
            seconds += time.perf_counter() - started
            for estimate, x in zip(batch, data.truth[done:], strict=False):
                center[done], radius[done] = estimate.center[:n], estimate.radius[:n]
                if np.isfinite(x).all() and estimator.model.size == n:
                    inside[done] = estimate.contains(x)
                else:
                    inside[done] = _in_box(estimate.lower[:n], estimate.upper[:n], x)
                done += 1
            started = time.perf_counter()
    except Exception as caught:
        error = caught
    return Track(center[:done], radius[:done], inside[:done], seconds, error)


def track_function(function: Callable[..., Any], data: Data, tail: float) -> Track:
    """Call ``function(measurements, inputs)``, which gives means and covariances, or bounds.

    A filter's region leaves out the probability `tail`.
    """
    options = {}
    with suppress(TypeError, ValueError):
        options = {"times": data.times} if "times" in inspect.signature(function).parameters else {}
    arguments = data.measurements.copy(), None if data.controls is None else data.inputs.copy()
    started = time.perf_counter()
    result = function(*arguments, **options)
    seconds = time.perf_counter() - started
    first, second = _pair(result, *data.truth.shape)
    if second.ndim == 3:
        if not (np.isfinite(first).all() and np.isfinite(second).all()):
            raise OverflowError("the filter's estimate is not finite")
        if (np.linalg.diagonal(second) < 0).any():
            raise ModelError("The method returned a negative variance.")
        nees = _nees(first, second, data.truth)
        inside = nees <= chdtri(np.maximum(np.isfinite(data.truth).sum(axis=1), 1), tail)
        radius = np.sqrt(chdtri(first.shape[1], tail) * np.linalg.diagonal(second))
        return Track(first, radius, inside, seconds, None, nees)
    if not (np.isfinite([first, second]).all() and (first <= second).all()):
        raise ModelError(
            "The method returned two arrays of one shape, but they are not finite bounds with lower ≤ upper. "
            "Covariances must have the shape (steps, n, n)."
        )
    return Track(first / 2 + second / 2, second / 2 - first / 2, _in_box(first, second, data.truth), seconds)


def _pair(result: Any, steps: int, n: int) -> tuple[Array, Array]:
    """Return means and covariances, or lower and upper bounds, of the first `n` states."""
    for names in (("mean", "cov"), ("lower", "upper")):
        if all(isinstance(getattr(result, name, None), np.ndarray) for name in names):
            result = [getattr(result, name) for name in names]
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ModelError("A method must return (mean, cov) or (lower, upper), with a row for each step.")
    first, second = (as_floats(part, "The method's result") for part in result)
    shapes = first.shape, second.shape
    if first.ndim == 1 or (first.ndim == 3 and first.shape[2] == 1):  # one state; or columns, as in filterpy
        first = first.reshape(len(first), -1)
    second = second[:, None] if second.ndim == 1 else second
    size = first.shape[-1] if first.ndim == 2 else 0
    if size < n or first.shape != (steps, size) or second.shape not in (first.shape, (steps, size, size)):
        raise ModelError(
            f"The method returned the shapes {shapes[0]} and {shapes[1]}. Give means ({steps}, n) and "
            f"covariances ({steps}, n, n), or two bounds ({steps}, n), with n at least {n}."
        )
    return first[:, :n], second[:, :n, :n] if second.ndim == 3 else second[:, :n]


def _in_box(lower: Array, upper: Array, truth: Array) -> Any:
    return ~((truth < lower) | (truth > upper)).any(axis=-1)


def _nees(mean: Array, cov: Array, truth: Array) -> Array:
    """Return the squared Mahalanobis distance of the known states in each row."""
    known = np.isfinite(truth)
    error = np.where(known, truth - mean, 0)
    # Rounding gives even a singular covariance a little width in every direction.
    variance = np.linalg.diagonal(cov) * (1 + 1e3 * EPSILON) + (1e3 * EPSILON * mean) ** 2
    scale = np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    correlation = cov / scale[:, :, None] / scale[:, None, :] * (known[:, :, None] & known[:, None, :])
    correlation[:, *np.diag_indices(mean.shape[1])] = 1
    with np.errstate(over="ignore", invalid="ignore"):
        z = error / scale
        distance = np.vecdot(z, np.linalg.solve(correlation, z[..., None])[..., 0])
    return np.where(distance >= 0, distance, np.inf)


def explain(error: BaseException) -> str:
    """Return why a run failed, in one line. Compiled code wraps Ctrl-C in an error, which is no failure."""
    if isinstance(error.__cause__, KeyboardInterrupt):
        raise error.__cause__
    if isinstance(error, InconsistentDataError):
        return error.reason
    return " ".join(f"{type(error).__name__}: {error}".split())
