"""A seeded simulator for any model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_count, as_vector
from setvalued.errors import ModelError
from setvalued.models.blocks import ScalarBlock, spans
from setvalued.models.continuous import durations_of
from setvalued.models.discretization import discretize
from setvalued.models.inputs import input_rows
from setvalued.models.lfr import LFR
from setvalued.models.model import BaseModel
from setvalued.models.stage import Stage, require_set
from setvalued.sets import Box, Set

NOISE_KINDS = ("uniform", "boundary", "bias", "gaussian")
#: Gaussian noise has each bound at this many standard deviations.
GAUSSIAN_SIGMAS = 3.0
#: The noise of a continuous model changes this many times between two rows.
PIECES = 4
#: Draws on a boundary stay inside it by this factor. Rounded readings would otherwise break their bounds in
#: the last place, and a proof refuses data that conflict.
EDGE = 1 - 2.0**-40
#: A step that leaves `state_bounds` is drawn again, at most this often.
REDRAWS = 200


class Simulation(NamedTuple):
    """The true `states`, ``(steps, n)``, and the `measurements`, ``(steps, m)``."""

    states: Array
    measurements: Array


def simulate(
    model: BaseModel,
    initial: Set | ArrayLike,
    steps: int,
    *,
    inputs: ArrayLike | None = None,
    times: Any = None,
    noise: str = "uniform",
    model_error: bool = True,
    seed: int | np.random.SeedSequence | np.random.Generator | None = 0,
) -> Simulation:
    """Simulate `steps` rows, starting at a point or at a random point of a set.

    Parameters
    ----------
    noise
        How the noises and each Δ are drawn. "uniform": inside their bounds. "boundary": on them, at
        corners for a box. "bias": at one point of the boundary, held for the whole run. "gaussian":
        normal noise with each bound at three standard deviations, which therefore breaks the bounds now
        and then; Δ and the start are then uniform.
    model_error
        With False, every Δ is zero.
    times
        The rows' stamps, for a continuous model.
    """
    if noise not in NOISE_KINDS:
        raise ModelError(f"noise is {noise!r}. Choose from {', '.join(NOISE_KINDS)}.")
    steps = as_count(steps, "steps")
    controls = input_rows(model, inputs, max(steps - 1, 0))
    durations = durations_of(model, times, steps)
    source = _Source(np.random.default_rng(seed), noise, model_error)
    states, measurements = np.empty((steps, model.size)), np.empty((steps, model.outputs))

    def draw(k: int) -> Array:
        if k == 0 and isinstance(initial, Set):
            return source.point(require_set(initial, "initial", model.size), "start", bounded=True)
        if k == 0:
            return as_vector(initial, "initial", model.size)
        stage, B, u = model.at(k - 1), model.input_gain_at(k - 1), controls[k - 1]
        if durations is None:
            return source.output(stage, states[k - 1], "dynamics") + B @ u
        held = discretize(
            Stage(stage.matrix, B[:, :0], ()), np.hstack([B, stage.noise_gain]), durations[k - 1] / PIECES
        )
        x = states[k - 1]
        for _ in range(PIECES):
            x = held.stage.matrix @ x + held.input_gain @ np.concatenate([u, source.noise(stage, "dynamics")])
        return x

    for k in range(steps):
        for _ in range(REDRAWS):
            states[k] = draw(k)
            if model.state_bounds is None or model.state_bounds.contains(states[k]):
                break
            source.forget("dynamics", "start")
        else:
            raise ModelError(f"No draw kept step {k} inside state_bounds. Change the inputs or the start.")
        for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
            measurements[k, columns] = source.output(sensor.at(k), states[k], columns.start)
    return Simulation(states, measurements)


class _Source:
    """Draws noise and model error. `owner` tells apart the draws that a bias must hold."""

    def __init__(self, generator: np.random.Generator, kind: str, model_error: bool) -> None:
        self._generator, self._kind, self._model_error = generator, kind, model_error
        self._on_boundary = kind in ("boundary", "bias")
        self._held: dict[tuple[Any, ...], Array] = {}
        self._factors: dict[Any, tuple[Set, Array]] = {}

    def forget(self, *owners: Any) -> None:
        self._held = {key: value for key, value in self._held.items() if key[0] not in owners}

    def output(self, stage: Stage, x: Array, owner: Any) -> Array:
        v = self.noise(stage, owner)
        result = stage.matrix @ x + stage.noise_gain @ v
        lfr = stage.uncertainty
        if lfr is not None and self._model_error:
            delta = self._delta(lfr, owner)
            q = lfr.right @ x + (0 if lfr.right_noise is None else lfr.right_noise @ v)
            if lfr.feedthrough.any():
                q[:] = np.linalg.solve(np.eye(len(q)) - lfr.feedthrough @ delta, q)
            result += lfr.left @ (delta @ q)
        return result

    def noise(self, stage: Stage, owner: Any) -> Array:
        return self.point(stage.noises[0], owner, bounded=False) if stage.noises else np.zeros(0)

    def point(self, region: Set, owner: Any, *, bounded: bool) -> Array:
        if self._factors.get(owner, (None,))[0] is not region:
            factor = np.diag(region.radius) if isinstance(region, Box) else region.factor
            self._factors[owner] = region, factor[:, factor.any(axis=0)]
        factor = self._factors[owner][1]
        size = factor.shape[1]
        if self._kind == "gaussian" and not bounded:
            return region.center + factor @ self._generator.standard_normal(size) / GAUSSIAN_SIGMAS
        if isinstance(region, Box):
            point = region.center + factor @ self._cube((owner, size), size)
            return np.minimum(np.maximum(point, region.lower), region.upper)
        direction = self._normal((owner, size), size)
        return region.center + factor @ direction * self._length(size) / (np.linalg.norm(direction) or 1)

    def _delta(self, lfr: LFR, owner: Any) -> Array:
        delta = np.zeros(lfr.feedthrough.shape[::-1])
        for block, p, q in spans(lfr.blocks):
            key = (owner, p.start, block)
            if isinstance(block, ScalarBlock) or block.rows == block.cols == 1:
                delta[p, q] = self._cube(key, 1) * np.eye(block.rows)
            else:
                U, _, Vt = np.linalg.svd(self._normal(key, block.rows, block.cols), full_matrices=False)
                delta[p, q] = U * self._length(1) @ Vt
        return delta

    def _cube(self, key: tuple[Any, ...], size: int) -> Array:
        return (
            EDGE * np.sign(self._normal(key, size))
            if self._on_boundary
            else self._generator.uniform(-1, 1, size)
        )

    def _length(self, size: int) -> float:
        return EDGE if self._on_boundary else self._generator.random() ** (1 / max(size, 1))

    def _normal(self, key: tuple[Any, ...], *shape: int) -> Array:
        fresh = self._generator.standard_normal(shape)
        return self._held.setdefault(key, fresh) if self._kind == "bias" else fresh
