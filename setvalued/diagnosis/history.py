"""The whole log as one sparse linear system.

The unknowns are the state x of every row, and one unit coordinate z for each dimension of each bounded
quantity: the initial set, every noise, and the state bounds. The equations are ``X x + Z z = target``.
A box asks ``|z_i| ≤ 1`` of each of its coordinates, and an ellipsoid ``‖z‖ ≤ 1`` of all of them together.
Model error is left out.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.models import BaseModel
from setvalued.models.discretization import discretize
from setvalued.models.stage import Stage
from setvalued.sets import Box, Set


@dataclass(frozen=True)
class History:
    """The equations of a log.

    `balls` lists the first coordinate and the size of each group of z with a norm bound, and `scaled` tells
    for each group whether the scale applies to it. `reading` gives each equation's position in the flattened
    measurements, or -1. `limits` holds the lower and upper bound of each x.
    """

    X: Any
    Z: Any
    target: Array
    balls: NDArray[np.int64]
    scaled: NDArray[np.bool_]
    reading: NDArray[np.int64]
    limits: tuple[Array, Array]

    def with_slack(self, slack: Array) -> History:
        """Return equations that may each be wrong by their own slack."""
        balls = np.column_stack([self.Z.shape[1] + np.arange(len(slack)), np.ones(len(slack), dtype=int)])
        return replace(
            self,
            Z=sparse.hstack([self.Z, sparse.diags_array(slack)]),
            balls=np.vstack([self.balls, balls]),
            scaled=np.concatenate([self.scaled, np.zeros(len(slack), dtype=bool)]),
        )

    def without_scaled_bounds(self) -> History:
        """Return the same equations with the scaled bounds dropped, and all others scaled instead."""
        balls = self.balls[~self.scaled]
        return replace(self, balls=balls, scaled=np.ones(len(balls), dtype=bool))


class _Noise(NamedTuple):
    """A noise as ``center + gain z``, with the size of each ball in z."""

    center: Array
    gain: Array
    sizes: list[int]


def _unit_form(gain: Array, regions: Sequence[Set]) -> _Noise:
    center, columns, sizes, start = np.zeros(len(gain)), [gain[:, :0]], [], 0
    for region in regions:
        own, start = gain[:, start : start + region.dimension], start + region.dimension
        center += own @ region.center
        factor = own * region.radius if isinstance(region, Box) else own @ region.factor
        factor = factor[:, factor.any(axis=0)]
        columns.append(factor)
        if factor.size:
            sizes += [1] * factor.shape[1] if isinstance(region, Box) else [factor.shape[1]]
    return _Noise(center, np.hstack(columns), sizes)


class _Blocks:
    """A sparse matrix made of a few dense blocks, each in many places."""

    def __init__(self) -> None:
        self._places: dict[int, tuple[Array, list[int], list[int]]] = {}

    def add(self, block: Array, row: int, column: int) -> None:
        _, rows, columns = self._places.setdefault(id(block), (block, [], []))
        rows.append(row)
        columns.append(column)

    def matrix(self, shape: tuple[int, int]) -> Any:
        parts = []
        for block, rows, columns in self._places.values():
            i, j = np.nonzero(block)
            parts.append((np.tile(block[i, j], len(rows)), np.add.outer(rows, i), np.add.outer(columns, j)))
        values, i, j = (
            np.concatenate([array.ravel() for array in part]) for part in zip(*parts, strict=True)
        )
        return sparse.csr_array((values, (i, j)), shape=shape)


def build_history(
    model: BaseModel,
    initial: Set,
    measurements: Array,
    inputs: Array,
    durations: Sequence[float] | None,
    scale_process: bool,
    scale_sensors: Collection[str],
) -> History:
    """Write down the equations of every row. `durations` are the gaps of a continuous model."""
    n, X, Z = model.size, _Blocks(), _Blocks()
    identity = np.eye(n)
    targets: list[Array] = []
    readings: list[int] = []
    sizes: list[int] = []
    scaled: list[bool] = []
    coordinates = 0

    def equate(block: Array, step: int, noise: _Noise, value: Array, scales: bool, first: int = -1) -> None:
        """Add ``block x_step + noise = value``."""
        nonlocal coordinates
        X.add(block, len(readings), step * n)
        Z.add(noise.gain, len(readings), coordinates)
        coordinates += noise.gain.shape[1]
        sizes.extend(noise.sizes)
        scaled.extend([scales] * len(noise.sizes))
        targets.append(value - noise.center)
        readings.extend([-1] * len(value) if first < 0 else range(first, first + len(value)))

    @lru_cache(maxsize=len(model.sensors) + 2)
    def noise_of(stage: Stage) -> _Noise:
        return _unit_form(stage.noise_gain, stage.noises)

    @lru_cache(maxsize=256)
    def motion(step: int, duration: float | None) -> tuple[Stage, Array, Array | float]:
        if duration is None:
            return model.at(step), model.input_gain_at(step), 0.0
        return discretize(model.at(step), model.input_gain_at(step), duration)[:3]

    backwards, region = -identity, model.state_bounds
    inside = None if region is None or isinstance(region, Box) else _unit_form(identity, [region])
    equate(backwards, 0, _unit_form(identity, [initial]), np.zeros(n), False)
    varies = model.varies
    for k, row in enumerate(measurements):
        if k:
            stage, B, drift = motion(k - 1 if varies else 0, None if durations is None else durations[k - 1])
            X.add(backwards, len(readings), k * n)
            equate(stage.matrix, k - 1, noise_of(stage), -(B @ inputs[k - 1] + drift), scale_process)
        if inside:
            equate(backwards, k, inside, np.zeros(n), False)
        for sensor, name, columns in zip(model.sensors, model.sensor_names, model.sensor_slices, strict=True):
            stage = sensor.at(k)
            first = k * model.outputs + columns.start
            equate(stage.matrix, k, noise_of(stage), row[columns], name in scale_sensors, first)

    target, steps = np.concatenate(targets), len(measurements)
    present = np.flatnonzero(~np.isnan(target))
    lower, upper = (
        (region.lower, region.upper) if isinstance(region, Box) else np.outer([-np.inf, np.inf], [1] * n)
    )
    return History(
        X.matrix((len(target), steps * n))[present],
        Z.matrix((len(target), coordinates))[present],
        target[present],
        np.column_stack([np.cumsum(sizes) - sizes, sizes]).astype(np.int64),
        np.array(scaled, dtype=bool),
        np.array(readings)[present],
        (np.tile(lower, steps), np.tile(upper, steps)),
    )
