"""The methods that can be compared, behind one interface: rows in, a `Track` out."""

from __future__ import annotations

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, erfc

import kalman_baselines as kb
from kalman_baselines.filtering.filter import Filter
from setvalued.arrays import EPSILON, Array
from setvalued.errors import InconsistentDataError, ModelError
from setvalued.estimators.base import Estimator, new_feed
from setvalued.estimators.centralized import CentralizedEstimator
from setvalued.estimators.distributed.estimator import DistributedEstimator
from setvalued.estimators.window import WindowEstimator
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.studies.comparison.stochastic import Rule, StochasticTwin

#: Each set-valued estimator, and what may follow its name after colons.
ESTIMATORS = {"window": "window[:ROWS|:all]"} | {
    n: f"{n}[:box][:axes]" for n in ("centralized", "distributed")
}
CLASSES: dict[str, Any] = {
    "window": WindowEstimator,
    "centralized": CentralizedEstimator,
    "distributed": DistributedEstimator,
}
FILTERS: dict[str, Any] = {
    "kalman": lambda model, prior: kb.KalmanFilter(model, prior, compiled=False),
    "random-matrix": kb.RandomMatrixFilter,
    "information": kb.InformationFilter,
    "sequential": kb.SequentialFilter,
    "distributed-kalman": kb.DistributedKalmanFilter,
    "matrix-weighted": kb.MatrixWeightedFilter,
}


class Data(NamedTuple):
    """One run. `truth` is NaN where it is unknown, and `inputs` has a row for each motion."""

    measurements: Array
    truth: Array
    inputs: Array
    times: Sequence[Any] | None

    def head(self, rows: int) -> Data:
        """Return the first rows."""
        times = None if self.times is None else self.times[:rows]
        return Data(self.measurements[:rows], self.truth[:rows], self.inputs[: rows - 1], times)


class Track(NamedTuple):
    """What a method made of a run, as far as it got. `error` is what stopped it."""

    center: Array
    radius: Array
    inside: NDArray[np.bool_]
    seconds: float
    error: Exception | None = None


@dataclass(frozen=True)
class Setting:
    """What the named methods are built from."""

    model: BaseModel
    initial: Set
    covariance: Rule
    sigmas: float
    max_faulty: int
    durations: list[float] | None

    def confidence(self, method: Any) -> float:
        """Return the share of rows in which a method claims to hold the truth."""
        stochastic = isinstance(method, Filter) or (isinstance(method, str) and method in FILTERS)
        return float(1 - erfc(self.sigmas / np.sqrt(2))) if stochastic else 1.0

    def build(self, method: Any) -> tuple[Any, StochasticTwin | None]:
        """Return an estimator or a filter that no other run shares, and the twin that a named filter uses."""
        if isinstance(method, Estimator | Filter):
            return copy.deepcopy(method), None
        if not isinstance(method, str):
            raise ModelError(f"A method is a name, an estimator or a filter, but {method!r} is none of them.")
        if method in FILTERS:
            random = method == "random-matrix"
            twin = StochasticTwin(self.model, self.initial, self.covariance, self.durations, random=random)
            return FILTERS[method](twin.model, twin.prior), twin
        name, options = _parse(method)
        if self.max_faulty:
            if name == "distributed":
                raise ModelError("max_faulty does not apply to the distributed method. Drop one of the two.")
            options["max_faulty"] = self.max_faulty
        return CLASSES[name](self.model, self.initial, **options), None

    def track(self, method: Any, data: Data) -> Track:
        """Run a method over the rows."""
        built, twin = self.build(method)
        if isinstance(built, Estimator):
            return _bound(built, data)
        values, inputs = twin.shift(data.measurements, data.inputs) if twin else (data[0], data.inputs)
        started = time.perf_counter()
        result = built.run(values, inputs if inputs.shape[1] else None)
        seconds = time.perf_counter() - started
        if not (np.isfinite(result.mean).all() and np.isfinite(result.cov).all()):
            raise OverflowError("the filter's estimate is not finite")
        tail = erfc(self.sigmas / np.sqrt(2))
        radius = np.sqrt(chdtri(self.model.size, tail)) * result.std
        return Track(result.mean, radius, _in_region(result.mean, result.cov, data.truth, tail), seconds)


def label_methods(methods: Any) -> dict[str, Any]:
    """Return the methods by label. An object in a list goes by the name of its class."""
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        listed = methods if np.iterable(methods) and not isinstance(methods, str) else [methods]
        pairs = [(m if isinstance(m, str) else type(m).__name__, m) for m in listed]
    labels = [label for label, _ in pairs]
    if not labels:
        raise ModelError("methods is empty. Name at least one, such as 'window' or 'kalman'.")
    for label in labels:
        if labels.count(label) > 1:
            raise ModelError(f"The method {label!r} is there twice. Drop one, or give each its own label.")
    return dict(pairs)


def _parse(method: str) -> tuple[str, dict[str, Any]]:
    name, *words = method.split(":")
    if name == "window" and len(words) == 1 and (words[0] in ("auto", "all") or words[0].isdecimal()):
        return name, {"window": int(words[0]) if words[0].isdecimal() else {"auto": "auto"}.get(words[0])}
    flags = {} if name == "window" else {"box": "bound", "axes": "weights"}
    if name in ESTIMATORS and set(words) <= set(flags):
        return name, {flags[word]: word for word in words}
    raise ModelError(
        f"There is no method {method!r}. Choose from: {', '.join([*ESTIMATORS.values(), *FILTERS])}."
    )


def _bound(estimator: Estimator, data: Data) -> Track:
    """Like `run`, but it keeps the rows that came before a failure, and no sets."""
    inputs = data.inputs if estimator.model.input_size else None
    batches = new_feed(estimator).take(data.measurements, inputs, data.times)
    center, radius = np.empty_like(data.truth), np.empty_like(data.truth)
    inside = np.zeros(len(center), dtype=bool)
    done, seconds, error, started = 0, 0.0, None, time.perf_counter()
    try:
        for batch in batches:
            seconds += time.perf_counter() - started
            for estimate, x in zip(batch, data.truth[done:], strict=False):
                center[done], radius[done] = estimate.center, estimate.radius
                if np.isfinite(x).all():
                    inside[done] = estimate.contains(x)
                else:
                    inside[done] = not ((x < estimate.lower) | (x > estimate.upper)).any()
                done += 1
            started = time.perf_counter()
    except Exception as caught:
        error = caught
    return Track(center[:done], radius[:done], inside[:done], seconds, error)


def _in_region(mean: Array, cov: Array, truth: Array, tail: float) -> NDArray[np.bool_]:
    """Tell which rows have their known states in the χ² ellipsoid that leaves out the probability `tail`."""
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
    return distance <= chdtri(np.maximum(known.sum(axis=1), 1), tail)


def explain(error: BaseException) -> str:
    """Return why a run failed, in one line. Compiled code wraps Ctrl-C in an error, which is no failure."""
    if isinstance(error.__cause__, KeyboardInterrupt):
        raise error.__cause__
    if isinstance(error, InconsistentDataError):
        return error.reason
    return " ".join(f"{type(error).__name__}: {error}".split())
