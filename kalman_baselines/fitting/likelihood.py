"""The log likelihood of some runs, as a function of how the noises' roots are reshaped."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from kalman_baselines.arrays import Array
from kalman_baselines.core.loops import CompileNotice, innovations, locked
from kalman_baselines.core.roots import Belief, square_root
from kalman_baselines.core.score import backward
from kalman_baselines.models.checks import require_fixed
from kalman_baselines.models.model import Model
from kalman_baselines.nonlinear.gaussian import ExtendedKalmanFilter


class Run(NamedTuple):
    """A linear model and its readings. Each matrix is a stack: one for all rows, or one for each.

    Entry `k` of `F`, `push` and `G` leads to row `k`. `G` and `N` are the roots of the noises.
    """

    F: Array
    push: Array
    G: Array
    H: Array
    N: Array
    values: Array


def linear_run(model: Model, values: Array, drive: Array | None) -> Run:
    """Return one run of a linear model."""
    steps = len(values) if model.varies else 1
    motions = [model.motion_at(max(k - 1, 0)) for k in range(steps)]
    readings = [model.reading_at(k, values[k]) for k in range(steps)]
    for motion, reading in zip(motions, readings, strict=True):
        require_fixed(motion.spreads | reading.spreads)
    push = np.zeros((len(values), model.state_size))
    if drive is not None:
        gains: Any = np.array([motion.input_gain for motion in motions[model.varies :]])
        push[1:] = (gains @ drive[..., None])[..., 0]
    F, G, H = (
        np.array(part)
        for part in zip(
            *((a.matrix, a.root, b.matrix) for a, b in zip(motions, readings, strict=True)), strict=True
        )
    )
    return Run(F, push, G, H, _sensor_roots(model, values), values)


def tangent_run(extended: ExtendedKalmanFilter, values: Array, drives: Any) -> Run:
    """Return one run of the linear model that an extended filter sees."""
    model: Any = extended.model
    F, gains, push, H, linear = map(np.array, zip(*extended.tangents(values, drives), strict=True))
    rows = len(values) if callable(model.process_cov) else 1
    roots = np.array([square_root(model.process_cov_at(max(k - 1, 0))) for k in range(rows)])
    return Run(F, push, gains @ roots, H, _sensor_roots(model, values), linear)


def _sensor_roots(model: Any, values: Array) -> Array:
    varies = any(callable(sensor.noise_cov) for sensor in model.sensors)
    roots = np.zeros((len(values) if varies else 1, model.output_size, model.output_size))
    for sensor, rows in zip(model.sensors, model.sensor_slices, strict=True):
        if callable(sensor.noise_cov):
            for k, unread in enumerate(np.isnan(values[:, rows])):
                roots[k, rows, rows] = square_root(sensor.noise_cov_at(k, unread))
        else:
            roots[:, rows, rows] = square_root(sensor.noise_cov)
    return roots


def likelihood(runs: list[Run], initial: Belief) -> Callable[[Array], tuple[float, Array]]:
    """Return a function of `A`, which is block diagonal and multiplies the roots `[G, N]` from the right.

    It gives the log likelihood, and the two sums whose difference is twice its gradient in `A A'`.
    """
    runs, (mean, root) = [Run(*map(locked, run)) for run in runs], initial.compressed()
    q, m, n = runs[0].G.shape[-1], runs[0].N.shape[-1], len(mean)
    widest = max(int((~np.isnan(run.values)).sum(axis=1).max()) for run in runs)
    steps = max(len(run.values) for run in runs)
    factors, white = np.zeros((steps, widest + n, widest)), np.zeros((steps, widest))

    def evaluate(A: Array) -> tuple[float, Array]:
        total, process, sensors = 0.0, np.zeros((2, q, q)), np.zeros((2, m, m))
        for F, push, G, H, N, values in runs:
            roots = locked(G @ A[:q, :q]), H, locked(N @ A[q:, q:])
            total += innovations(F, push, *roots, values, mean.copy(), root.copy(), factors, white)
            backward(F, G, H, N, values, factors, white, process, sensors)
        sums = np.zeros((2, q + m, q + m))
        sums[:, :q, :q], sums[:, q:, q:] = process, sensors
        return total, sums

    if not innovations.signatures:
        with event.install_listener("numba:compile", CompileNotice()):
            evaluate(np.eye(q + m))
    return evaluate
