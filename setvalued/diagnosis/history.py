"""The whole log as one sparse linear system.

The unknowns are the state x of every row, and one unit coordinate z for each dimension of each bounded
quantity: every noise, and an initial set or state bounds that are ellipsoids. Boxes of states are limits
on x. The equations are ``X x + Z z = target``.
A box asks ``|z_i| ≤ 1`` of each of its coordinates, and an ellipsoid ``‖z‖ ≤ 1`` of all of them together.
Model error is left out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.diagnosis.noises import Noise, unit_form
from setvalued.diagnosis.signals import Signals
from setvalued.models import BaseModel
from setvalued.sets import Box, Set


@dataclass(frozen=True)
class History:
    """The equations of a log.

    `balls` lists the first coordinate and the size of each group of z with a norm bound, and `scaled` tells
    for each group whether the scale applies to it. `reading` gives each equation's position in the flattened
    measurements, or -1, and `gap` the motion that it belongs to, or -1. `limits` holds the lower and upper
    bound of each x. Rounding may have moved each equation by ``rounding + blur @ |x|``. The `rigid` equations
    have too little noise of their own to be independent of the others for sure, as with an exact sensor.
    """

    X: Any
    Z: Any
    target: Array
    balls: NDArray[np.int64]
    scaled: NDArray[np.bool_]
    reading: NDArray[np.int64]
    gap: NDArray[np.int64]
    rigid: NDArray[np.bool_]
    limits: tuple[Array, Array]
    rounding: Array
    blur: Any
    scales_readings: bool

    def with_slack(self, slack: Array) -> History:
        """Return equations that may each be wrong by their own slack."""
        balls = np.column_stack([self.Z.shape[1] + np.arange(len(slack)), np.ones(len(slack), dtype=int)])
        return replace(
            self,
            Z=sparse.hstack([self.Z, sparse.diags_array(slack)], format="csr"),
            balls=np.vstack([self.balls, balls]),
            scaled=np.concatenate([self.scaled, np.zeros(len(slack), dtype=bool)]),
        )


class _Collector:
    """Collects equations ``matrix x + noise = value``, for many rows of the log at once."""

    def __init__(self, states: int) -> None:
        self._states, self._count, self._coordinates = states, 0, 0
        self._lists: dict[str, list[Any]] = defaultdict(list)

    def add(
        self,
        steps: NDArray[np.int64],
        matrices: Sequence[Array],
        noises: Sequence[Noise],
        values: Array,
        *,
        scaled: bool = False,
        reading: NDArray[np.int64] | None = None,
        rounding: Array | float = 0.0,
        blur: Array | None = None,
        moves: bool = False,
    ) -> None:
        """Add the equations of these steps. A single matrix or noise serves for all of them.

        If it `moves`, the next state is taken off the left side.
        """
        n, lists = self._states, self._lists
        rows = self._count + np.arange(values.size).reshape(values.shape)
        states = steps[:, None] * n + np.arange(n)
        self._count += values.size
        lists["X"].append(_entries(np.array(matrices), rows, states))
        if moves:
            lists["X"].append(_entries(-np.eye(n)[None], rows, states + n))
        if blur is not None:
            lists["blur"].append(_entries(blur, rows, states))
        alike, rigid = defaultdict(list), np.zeros(values.shape, dtype=bool)
        for i, noise in enumerate(noises):
            alike[noise.sizes].append(i)
        for sizes, members in alike.items():
            own = rows[members] if len(noises) > 1 else rows
            columns = self._coordinates + np.arange(len(own) * sum(sizes)).reshape(len(own), sum(sizes))
            self._coordinates += columns.size
            gains = np.array([noises[i].gain for i in members])
            lists["Z"].append(_entries(gains, own, columns))
            if not moves:
                rigid[members if len(noises) > 1 else slice(None)] = _lacks_rank(gains)[:, None]
            lists["sizes"].append(np.tile(np.array(sizes, dtype=np.int64), len(own)))
            lists["scaled"].append(np.full(len(own) * len(sizes), scaled))
        centers, step = np.array([noise.center for noise in noises]), steps.repeat(values.shape[1])
        lists["target"].append((values - centers).ravel())
        lists["rounding"].append((EPSILON * (np.abs(values) + 2 * np.abs(centers)) + rounding).ravel())
        lists["reading"].append(np.full(values.size, -1) if reading is None else reading.ravel())
        lists["gap"].append(step if moves else np.full(values.size, -1))
        lists["rigid"].append(rigid.ravel())
        lists["time"].append(2 * step + moves)

    def history(self, lower: Array, upper: Array, scales_readings: bool) -> History:
        """Put the equations in the order of time, without those whose value is missing."""
        target, rounding, reading, gap, rigid, time, sizes, scaled = (
            np.concatenate(self._lists[key])
            for key in ("target", "rounding", "reading", "gap", "rigid", "time", "sizes", "scaled")
        )
        order = np.argsort(time, kind="stable")
        order = order[~np.isnan(target[order])]

        def matrix(key: str, width: int) -> Any:
            values, i, j = map(np.concatenate, zip(*self._lists[key], strict=True))
            return sparse.csr_array((values, (i, j)), shape=(len(target), width))[order]

        return History(
            matrix("X", lower.size),
            matrix("Z", self._coordinates),
            target[order],
            np.column_stack([np.cumsum(sizes) - sizes, sizes]),
            scaled,
            reading[order],
            gap[order],
            rigid[order],
            (lower.ravel(), upper.ravel()),
            rounding[order],
            matrix("blur", lower.size) if self._lists["blur"] else None,
            scales_readings,
        )


def _lacks_rank(gains: Array) -> NDArray[np.bool_]:
    """Tell for each of a stack of gains whether its rows are dependent."""
    count, rows, columns = gains.shape
    if columns < rows or rows < 2:
        return np.full(count, columns < rows)
    sizes = np.abs(gains).max(axis=2, keepdims=True)
    return np.asarray(np.linalg.matrix_rank(gains / np.where(sizes > 0, sizes, 1)) < rows)


def _entries(blocks: Array, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> tuple[Array, Any, Any]:
    """List the nonzero entries of a stack of blocks, or of one block in many places."""
    k, i, j = np.nonzero(blocks)
    if len(blocks) == 1:
        return np.tile(blocks[k, i, j], len(rows)), rows[:, i].ravel(), columns[:, j].ravel()
    return blocks[k, i, j], rows[k, i], columns[k, j]


def build_history(
    model: BaseModel,
    initial: Set,
    measurements: Array,
    inputs: Array,
    signals: Signals | None,
    scale_process: bool,
    scale_sensors: Collection[str],
    own_inputs: Array | None = None,
) -> History:
    """Write down the equations of every row. `signals` gives the motions of a continuous model."""
    n, steps = model.size, np.arange(len(measurements))
    equations, identity = _Collector(n), np.eye(n)
    lower, upper = np.full((len(steps), n), -np.inf), np.full((len(steps), n), np.inf)

    def fix(rows: NDArray[np.int64], which: NDArray[np.bool_], values: Array) -> None:
        matrix = identity[which]
        equations.add(rows, [matrix], [unit_form(matrix, ())], np.tile(values[which], (len(rows), 1)))

    for region, rows in (initial, steps[:1]), (model.state_bounds, steps):
        if isinstance(region, Box):
            flat = region.lower == region.upper
            fix(rows, flat, region.lower)
            lower[rows] = np.maximum(lower[rows], np.where(flat, -np.inf, region.lower))
            upper[rows] = np.minimum(upper[rows], np.where(flat, np.inf, region.upper))
        elif region is not None:
            equations.add(rows, [-identity], [unit_form(identity, [region])], np.zeros((len(rows), n)))
    if (pinned := lower[0] >= upper[0]).any():  # The initial set only touches the limits, or misses them.
        fix(steps[:1], pinned, lower[0])
        fix(steps[:1], pinned, upper[0])
        lower[0, pinned], upper[0, pinned] = -np.inf, np.inf

    for sensor, name, columns in zip(model.sensors, model.sensor_names, model.sensor_slices, strict=True):
        rows = np.flatnonzero(~np.isnan(measurements[:, columns]).all(axis=1))
        if len(rows):
            places = rows.tolist() if sensor.varies else [0]
            stages, terms = [sensor.at(k) for k in places], np.zeros((1, 1, 0))
            if own_inputs is not None and sensor.input_gain is not None:
                terms = np.array([sensor.input_gain_at(k) for k in places]) * own_inputs[rows, None]
            equations.add(
                rows,
                [stage.matrix for stage in stages],
                [unit_form(stage.noise_gain, stage.noises) for stage in stages],
                measurements[rows, columns] - terms.sum(axis=2),
                rounding=(terms.shape[2] + 1) * EPSILON * np.abs(terms).sum(axis=2),
                scaled=name in scale_sensors,
                reading=rows[:, None] * model.outputs + np.arange(columns.start, columns.stop),
            )

    if len(gaps := steps[:-1]):
        blur, rounding = None, np.zeros(1)
        if signals is None:
            stages = [model.at(k) for k in range(len(gaps) if model.varies else 1)]
            matrices, gains = [s.matrix for s in stages], [model.input_gain_at(k) for k in range(len(stages))]
            forms = {stage: unit_form(stage.noise_gain, stage.noises) for stage in set(stages)}
            noises = [forms[stage] for stage in stages]
        else:
            matrices, gains, noises, errors = map(list, zip(*signals.motions(), strict=True))
            blur, on_inputs = np.split(np.array(errors), [n], axis=2)
            rounding = (on_inputs[..., :-1] @ np.abs(inputs)[..., None])[..., 0] + on_inputs[..., -1]
        pushed = (np.array(gains) @ inputs[..., None])[..., 0]
        equations.add(
            gaps, matrices, noises, -pushed, scaled=scale_process, rounding=rounding, blur=blur, moves=True
        )
    return equations.history(lower, upper, bool(scale_sensors))
