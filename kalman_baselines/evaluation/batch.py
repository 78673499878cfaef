"""The best linear estimate computed in one piece: slow, and the definition that the filters must meet."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, beside, deviations, gram, reciprocal, stack, widen
from kalman_baselines.core.update import LOG_2PI, with_outputs
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.recursion import advance, process_noise, sensor_noise
from kalman_baselines.models.checks import input_before, read_data, require_fixed, require_usable
from kalman_baselines.models.lags import Lags, NoiseLags, dense_root
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result, to_belief
from kalman_baselines.random_parameters.moving_average import white_equivalent
from kalman_baselines.tolerances import CANCELLATION


def batch_estimate(
    model: Model,
    prior: Gaussian,
    measurements: Any,
    inputs: Any = None,
    *,
    smooth: bool = False,
    process_lags: Lags = None,
    sensor_lags: Lags = None,
    cross_lags: Lags = None,
) -> Result:
    """Return `E[x] + Cov(x, Y) Var(Y)⁺ (Y − E[Y])` and its error (Zhu 2012, equations 3 and 4).

    `Y` stacks the rows up to each step, or with `smooth` all of them. The lags are those of
    `CorrelatedNoiseFilter`. The cost grows with the fourth power of the number of steps.
    """
    require_usable(model, "batch_estimate", ("moving_average", "randomness", "process_correlation"))
    values, drive = read_data(model, measurements, inputs)
    lags, n = NoiseLags(model, process_lags, sensor_lags, cross_lags), model.state_size
    if lags.given and model.is_random:
        raise UnsupportedModelError(
            "Lags cannot be combined with random matrices. Use model.without('randomness')."
        )
    initial, rows, steps = to_belief(prior, n), values.shape[:-1], values.shape[-2]
    mean, cov, total = np.empty((*rows, n)), np.empty((*rows, n, n)), np.zeros(rows[:-1])
    for run in np.ndindex(rows[:-1]) if steps else ():
        own = drive[run] if drive is not None and drive.ndim == 3 else drive
        laws = _lagged(model, initial, steps, own, lags) if lags.given else _white(model, initial, steps, own)
        columns = laws[-1].root.shape[1]
        laws = [Belief(law.mean, widen(law.root, columns)) for law in laws]
        outputs = stack(*(law.rows(slice(model.output_size)) for law in laws))
        states = [law.rows(slice(model.output_size, model.output_size + n)) for law in laws]
        signals = [np.abs(model.reading_at(k).matrix) @ deviations(x.root) for k, x in enumerate(states)]
        scale = deviations(outputs.root) + np.concatenate(signals)
        innovation = values[run].ravel() - outputs.mean
        for step, state in enumerate(states):
            if step == 0 or not smooth:
                used = np.flatnonzero(
                    ~np.isnan(innovation[: None if smooth else (step + 1) * model.output_size])
                )
                basis, white, total[run] = _whiten(outputs.root[used], innovation[used], scale[used])
            gain = state.root @ basis.T
            mean[(*run, step)], cov[(*run, step)] = state.mean + gain @ white, gram(state.root - gain @ basis)
    return Result(mean, cov, total if total.ndim else float(total))


def _whiten(root: Array, innovation: Array, scale: Array) -> tuple[Array, Array, float]:
    """Return an orthonormal basis of what was measured, the values in that basis, and their log density."""
    left, strength, basis = np.linalg.svd(root * reciprocal(scale)[:, None], full_matrices=False)
    basis = basis[strength > CANCELLATION]
    if len(basis) == len(scale):
        white, volume = left.T @ (innovation / scale) / strength, np.log(scale * strength).sum()
    else:
        support, triangle = np.linalg.qr(root @ basis.T)
        white, volume = (
            np.linalg.solve(triangle, support.T @ innovation),
            np.log(np.abs(triangle.diagonal())).sum(),
        )
    return basis, white, -(white @ white + len(white) * LOG_2PI) / 2 - volume


def _white(model: Model, initial: Belief, steps: int, drive: Array | None) -> list[Belief]:
    """Return each `[y_k; x_k; …]` as a function of the prior's error and of all white noises so far."""
    (system, state), laws = white_equivalent(model, initial), []
    for step in range(steps):
        reading, moments = system.reading_at(step), state.compressed()
        noise = sensor_noise(reading, moments, True)
        laws.append(with_outputs(state, reading.matrix, noise.root, carry=True))
        if step < steps - 1:
            motion, push = system.motion_at(step), input_before(drive, step + 1)
            carried = laws[-1].rows(slice(model.output_size, None))
            state = advance(carried, motion, process_noise(motion, noise, moments, push), push, clean=True)
    return laws


def _lagged(model: Model, initial: Belief, steps: int, drive: Array | None, lags: NoiseLags) -> list[Belief]:
    """Return each `[y_k; x_k]` as a function of the prior's error and of the root of all noises."""
    n, q = model.state_size, model.noise_size
    noises = beside(np.zeros((steps * lags.size, n)), dense_root(lags.band(steps))).reshape(
        steps, lags.size, -1
    )
    mean, root, laws = initial.mean, widen(initial.root, noises.shape[-1]), []
    for step, noise in enumerate(noises):
        if step:
            motion, push = model.motion_at(step - 1), input_before(drive, step)
            require_fixed(motion.spreads)
            mean = motion.matrix @ mean + (
                0 if push is None or motion.input_gain is None else motion.input_gain @ push
            )
            root = motion.matrix @ root + model.noise_gain_at(step - 1) @ noise[:q]
        reading = model.reading_at(step)
        require_fixed(reading.spreads)
        laws.append(
            stack(Belief(reading.matrix @ mean, reading.matrix @ root + noise[q:]), Belief(mean, root))
        )
    return laws
