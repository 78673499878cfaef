"""The discrete model that a continuous one has on a grid of times."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, Varying, read_only, vector
from kalman_baselines.errors import ModelError, UnsupportedModelError
from kalman_baselines.models.checks import require_fixed
from kalman_baselines.models.model import Model, Sensor

#: Time-varying dynamics are held at their midpoint value over each of this many parts of a step.
SUBSTEPS = 4

#: How many of the latest steps keep their integrals, since each is asked for several times.
REMEMBERED = 256


def sample(model: Model, dt: float) -> Model:
    """Return the discrete model whose row `k` is time `k · dt`.

    Constant dynamics are integrated exactly, with the input held over each step. A sensor noise of
    intensity `R` becomes one of covariance `R / dt`, which is that of its average over a step.

    Parameters
    ----------
    model
        A `Model` with `continuous=True`.
    dt
        The time between rows, in the model's unit of time.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.Model(0.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0, continuous=True)
    >>> kb.sample(model, dt=0.1).sensors[0].noise_cov.round(6).tolist()
    [[10.0]]
    """
    if not isinstance(model, Model) or not model.continuous:
        raise ModelError("This needs a continuous model. Build one with Model(..., continuous=True).")
    if model.is_random or model._process_cross:
        raise UnsupportedModelError(
            "A continuous model can have neither random matrices nor process_cross_cov. "
            "Drop them with model.without('randomness', 'process_correlation')."
        )
    dt = float(vector(dt, "dt", 1)[0])
    if dt <= 0:
        raise ModelError(f"dt must be positive, but is {dt}.")
    integrals = _Integrals(model, dt)
    transition, process_cov, input_gain = (
        partial(integrals.part, i) if model._fixed_motion is None else integrals.part(i, 0) for i in range(3)
    )

    def averaged(intensity: Varying[Array]) -> Any:
        return partial(_averaged, intensity, dt) if intensity.varies else intensity(0) / dt

    sensors = [
        Sensor(
            partial(_observation, s, dt) if s._observation.varies else s.observation,
            averaged(s._noise_cov),
            name=s.name,
        )
        for s in model.sensors
    ]
    return Model(
        transition,
        sensors,
        process_cov=process_cov,
        input_gain=input_gain if model.input_size else None,
        sensor_cross_cov={pair: averaged(cov) for pair, cov in model._sensor_cross.items()},
    )


def _averaged(intensity: Varying[Array], dt: float, step: int) -> Array:
    return intensity(step * dt) / dt


def _observation(sensor: Sensor, dt: float, step: int) -> Array:
    law = sensor._observation(step * dt)
    require_fixed({} if law.spread is None else {sensor: law.spread})
    return law.mean


class _Integrals:
    """The transition, the process covariance and the input gain of each step."""

    def __init__(self, model: Model, dt: float) -> None:
        self._model, self._dt = model, dt
        self._known: dict[int, tuple[Array, ...]] = {}

    def part(self, index: int, step: int) -> Array:
        found = self._known.get(step) or self._integrate(step)
        if len(self._known) >= REMEMBERED:
            self._known = {}
        self._known[step] = found
        return found[index]

    def _integrate(self, step: int) -> tuple[Array, ...]:
        model, n = self._model, self._model.state_size
        parts = SUBSTEPS if model._fixed_motion is None else 1
        total = np.eye(n), np.zeros((n, n)), np.zeros((n, model.input_size))
        for part in range(parts):
            time: Any = (step + (part + 0.5) / parts) * self._dt
            motion = model.motion_at(time)
            require_fixed(motion.spreads)
            input_gain = np.zeros((n, 0)) if motion.input_gain is None else motion.input_gain
            total = _then(
                total, _van_loan(motion.matrix, motion.root @ motion.root.T, input_gain, self._dt / parts)
            )
        return tuple(map(read_only, total))


def _then(
    first: tuple[Array, Array, Array], second: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    F, Q, B = second
    return F @ first[0], F @ first[1] @ F.T + Q, F @ first[2] + B


def _van_loan(A: Array, Q: Array, B: Array, dt: float) -> tuple[Array, Array, Array]:
    """Integrate constant dynamics. The exponential holds `exp(−A t)`, so a stiff step is halved first."""
    from scipy.linalg import expm

    n, halvings = len(A), int(np.log2(max(2 * np.abs(np.linalg.eigvals(A)).max() * dt, 1)))
    q_scale, b_scale = np.abs(Q).max() or 1.0, np.abs(B).max(initial=0) or 1.0
    block = np.zeros((2 * n + B.shape[1],) * 2)
    block[:n] = np.hstack([A, Q / q_scale, B / b_scale])
    block[n : 2 * n, n : 2 * n] = -A.T
    top = expm(block * (dt / 2**halvings))[:n]
    total = top[:, :n], q_scale * top[:, n : 2 * n] @ top[:, :n].T, b_scale * top[:, 2 * n :]
    for _ in range(halvings):
        total = _then(total, total)
    return total
