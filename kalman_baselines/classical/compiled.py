"""Hand a long run of a constant model to the compiled loops."""

from __future__ import annotations

import numpy as np
from numba.core import event

from kalman_baselines.arrays import Array
from kalman_baselines.core.loops import CompileNotice, filter_runs, locked
from kalman_baselines.core.roots import Belief, compress
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Result


def run_compiled(model: Model, initial: Belief, values: Array, drive: Array | None) -> Result | None:
    """Return what `KalmanFilter.run` returns, or None if the loops overflow."""
    reading, motion, n = model.reading_at(0), model.motion_at(0), model.state_size
    rows, steps = values.shape[:-1], values.shape[-2]
    batch = values if values.ndim == 3 else values[None]
    inputs = np.zeros((1, 0, 0)) if drive is None else drive if drive.ndim == 3 else drive[None]
    input_gain = np.zeros((n, 0)) if motion.input_gain is None else motion.input_gain
    fixed = [
        locked(a)
        for a in (motion.matrix, input_gain, motion.root, reading.matrix, reading.root, initial.mean)
    ]
    root = compress(initial.root)

    missing = np.isnan(batch)
    same_gaps = (missing == missing[0]).all()
    groups = [slice(None)] if same_gaps else [slice(run, run + 1) for run in range(len(batch))]
    mean, nis = np.empty((len(batch), steps, n)), np.empty((len(batch), steps))
    cov, volume = np.empty((len(groups), steps, n, n)), np.empty(len(groups))
    with event.install_listener("numba:compile", CompileNotice()):
        for i, runs in enumerate(groups):
            data = locked(batch[runs]), locked(inputs[runs] if len(inputs) > 1 else inputs)
            volume[i] = filter_runs(*fixed, root.copy(), *data, mean[runs], cov[i], nis[runs])
    if not (np.isfinite(mean).all() and np.isfinite(cov).all() and np.isfinite(volume).all()):
        return None
    total = -(volume + nis.sum(axis=1)) / 2
    if values.ndim == 2:
        return Result(mean[0], cov[0], float(total[0]), nis[0])
    return Result(mean, np.broadcast_to(cov, (*rows, n, n)), total, nis)
