"""Any model as maps that take many points at once, which is all that a nonlinear filter needs of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import square_root
from kalman_baselines.errors import ModelError
from kalman_baselines.models.checks import require_fixed
from kalman_baselines.models.model import Model, noise_cov_at
from kalman_baselines.models.nonlinear import ByRow, Drive, NonlinearModel, NonlinearSensor, process_cov_at
from kalman_baselines.models.pointwise import at_points


def wrapped(differences: Array, period: Array) -> Array:
    """Take whole periods off differences that lie along the first axis. A period of zero means none."""
    if not period.any():
        return differences
    period = period.reshape(-1, *[1] * (differences.ndim - 1))
    return differences - period * np.round(differences / np.where(period > 0, period, np.inf))


class Map(NamedTuple):
    """A function from points, one in each column, to their values, and the `root` of a noise.

    A motion's points are `[x; v]`, and the root is that of `v`. A reading's noise is added to its values.
    """

    name: str
    function: Callable[[Array], Array]
    root: Array
    period: Array

    def wrapped(self, differences: Array) -> Array:
        """Return differences of values, which lie along the first axis, each the short way round."""
        return wrapped(differences, self.period)

    def require_finite(self, values: Array, where: str) -> Array:
        """Return `values`, unless the function has left its domain."""
        if not np.isfinite(values).all():
            raise ModelError(
                f"{self.name} is not finite at {where}. Keep the state inside the function's domain, as "
                "with a tighter prior. A sensor that uses its input needs one for its own row."
            )
        return values


class Maps:
    """The motions and readings of a linear or nonlinear model with `states` states."""

    def __init__(self, model: Model | NonlinearModel, states: int) -> None:
        self._model, self._states = model, states
        self._roots: dict[int | None, Array] = {}
        period = getattr(model, "period", None)
        self.period = np.zeros(states) if period is None else period
        if len(self.period) != states:
            raise ModelError(f"period has {len(self.period)} entries, but the prior has {states} states.")
        for i, sensor in enumerate(model.sensors):
            if not isinstance(sensor, NonlinearSensor) and sensor._observation.shape[1] != states:
                raise ModelError(f"The observation of sensor {i} needs a column for each of {states} states.")

    def motion(self, step: int, drive: Drive) -> Map:
        """Return the motion from `step` to the next row."""
        model, n, u = self._model, self._states, drive.last_input
        name = f"The transition from row {step}"
        if isinstance(model, Model):
            motion = model.motion_at(step)
            require_fixed(motion.spreads)
            matrix = np.hstack([motion.matrix, motion.root])
            push = 0 if motion.input_gain is None else (motion.input_gain @ u)[:, None]
            return Map(name, lambda z: matrix @ z + push, np.eye(motion.root.shape[1]), self.period)
        extra = () if drive.seconds is None else (drive.seconds,)

        def move(transition: Callable[..., Any], z: Array, u: Array) -> Any:
            return transition(z[:n], u, z[n:], *extra)

        if None not in self._roots or callable(model.process_cov):
            self._roots[None] = square_root(process_cov_at(model, step))
        return Map(
            name, partial(_values, model.transition, move, step, u, n, name), self._roots[None], self.period
        )

    def reading(self, step: int, values: Array, drive: Drive) -> Map:
        """Return the reading of the outputs that are not NaN in `values`. Its root has a column for all."""
        model, present, name = self._model, ~np.isnan(values), f"A sensor's value at row {step}"
        if isinstance(model, Model):
            reading = model.reading_at(step, values)
            require_fixed(reading.spreads)
            return Map(name, reading.matrix[present].__matmul__, reading.root[present], 0 * values[present])
        root, period, parts = np.zeros((len(values),) * 2), np.zeros(len(values)), []
        for i, (sensor, rows) in enumerate(zip(model.sensors, model.sensor_slices, strict=True)):
            if present[rows].any():
                root[rows, rows] = self._noise_root(i, step, ~present[rows])
                period[rows] = 0 if getattr(sensor, "period", None) is None else sensor.period
                parts.append((_output(sensor, i, step, ~present[rows], drive.input), present[rows]))

        def read(x: Array) -> Array:
            return np.concatenate([output(x)[used] for output, used in parts])

        return Map(name, read, root[present], period[present])

    def _noise_root(self, index: int, step: int, unread: Mask) -> Array:
        sensor = self._model.sensors[index]
        if index not in self._roots or callable(sensor.noise_cov):
            self._roots[index] = square_root(noise_cov_at(sensor, step, unread))
        return self._roots[index]


def _output(sensor: Any, index: int, step: int, unread: Mask, u: Array) -> Callable[[Array], Array]:
    if isinstance(sensor, NonlinearSensor):
        name = f"The observation of sensor {sensor.name or index!r}"
        return partial(_values, sensor.observation, call, step, u, sensor.size, name)
    law = sensor._observation.where_needed(step, unread)
    require_fixed({} if law.spread is None else {sensor: law.spread})
    return law.mean.__matmul__


def _values(
    function: Callable[..., Any],
    apply: Callable[..., Any],
    step: int,
    u: Array,
    size: int,
    name: str,
    points: Array,
) -> Array:
    """Return a transition or an observation at each column. `apply(function, point, u)` calls it."""
    if isinstance(function, ByRow):
        return np.array(np.broadcast_arrays(*apply(function.make(step), points, u), points[0])[:-1])
    try:
        return at_points(lambda point: apply(function, point, u.copy()), points, size, name)
    except IndexError as error:
        raise ModelError(
            f"{name} could not be had ({error}). Check the sizes of the prior and of process_cov, and pass "
            f"the inputs that the function uses: it got {len(u)}."
        ) from error
