"""The best linear estimate computed in one piece: slow, and the definition that the filters must meet."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, beside, deviations, gram, stack, transform, widen
from kalman_baselines.core.update import condition, with_outputs
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.recursion import advance, process_noise, sensor_noise
from kalman_baselines.models.checks import input_before, read_data, require_fixed, require_usable
from kalman_baselines.models.lags import Lags, NoiseLags, dense_root
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, require_finite, to_belief
from kalman_baselines.random_parameters.moving_average import white_equivalent


@overflow_checked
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

    The cost grows with the fourth power of the number of steps.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    measurements
        `(steps, m)` or `(runs, steps, m)`, the sensors' outputs side by side, each in its own unit. NaN marks
        a missing value.
    inputs
        `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from `k`
        to `k + 1`.
    smooth
        Whether `Y` stacks all the rows, or only those up to each step.
    process_lags
        `{d: E[v_{k+d} v_k']}` for `d ≥ 1`, each `(q, q)`, as for `CorrelatedNoiseFilter`.
    sensor_lags
        `{d: E[w_{k+d} w_k']}` for `d ≥ 1`, each `(m, m)`.
    cross_lags
        `{d: E[v_{k+d} w_k']}` for `d` of either sign, each `(q, m)`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.batch_estimate(model, prior, [3.0, 3.0]).mean.round(6).tolist()
    [[1.5], [2.0]]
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
    m = model.output_size
    for run in np.ndindex(rows[:-1]) if steps else ():
        own, log = drive[run] if drive is not None and drive.ndim == 3 else drive, values[run]
        laws = _lagged(model, initial, log, own, lags) if lags.given else _white(model, initial, log, own)
        for step, law in enumerate(laws):
            require_finite(law.mean[m : m + n], gram(law.root[m : m + n]), step)
        for last in [steps - 1] if smooth else range(steps):
            first, columns = 0 if smooth else last, laws[last].root.shape[1]
            known = [Belief(law.mean, widen(law.root, columns)) for law in laws[: last + 1]]
            outputs = stack(*(law.rows(slice(m)) for law in known))
            states = stack(*(law.rows(slice(m, m + n)) for law in known[first:]))
            update = condition(stack(outputs, states), log[: last + 1].ravel(), deviations(outputs.root))
            mean[run][first : last + 1] = update.belief.mean.reshape(-1, n)
            cov[run][first : last + 1] = gram(update.belief.root.reshape(-1, n, columns))
            total[run] = update.log_likelihood
    return Result(mean, cov, total if total.ndim else float(total))


def _white(model: Model, initial: Belief, log: Array, drive: Array | None) -> list[Belief]:
    """Return each `[y_k; x_k; …]` as a function of the prior's error and of all white noises so far."""
    (system, state), laws = white_equivalent(model, initial), []
    for step, values in enumerate(log):
        reading, moments = system.reading_at(step, values), state.compressed()
        noise = sensor_noise(reading, moments, True)
        laws.append(with_outputs(state, reading.matrix, noise.root, carry=True))
        if step < len(log) - 1:
            motion, push = system.motion_at(step), input_before(drive, step + 1)
            carried = laws[-1].rows(slice(model.output_size, None))
            state = advance(carried, motion, process_noise(motion, noise, moments, push), push)
    return laws


def _lagged(model: Model, initial: Belief, log: Array, drive: Array | None, lags: NoiseLags) -> list[Belief]:
    """Return each `[y_k; x_k]` as a function of the prior's error and of the root of all noises."""
    n, q, steps = model.state_size, model.noise_size, len(log)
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
            root = transform(motion.matrix, root) + model.noise_gain_at(step - 1) @ noise[:q]
        reading = model.reading_at(step, log[step])
        require_fixed(reading.spreads)
        laws.append(
            stack(
                Belief(reading.matrix @ mean, transform(reading.matrix, root) + noise[q:]), Belief(mean, root)
            )
        )
    return laws
