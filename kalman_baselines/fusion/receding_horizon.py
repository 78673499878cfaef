"""The continuous-time filter and predictor with limited memory."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, rounding_of, vector
from kalman_baselines.core.roots import Belief, gram, stack, widen
from kalman_baselines.core.update import presence
from kalman_baselines.core.weights import best_weights, combine
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Filter, Outcome, collect
from kalman_baselines.filtering.recursion import (
    ProcessNoise,
    advance_all,
    advance_plain,
    correct_all,
    sensor_noise,
)
from kalman_baselines.labels import in_row_order
from kalman_baselines.models.checks import read_inputs, read_values
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, require_finite
from kalman_baselines.models.sampling import sample


class _Windows(NamedTuple):
    #: Per local filter, all the windows that are open, oldest first on the last leading axis.
    bank: list[Belief]
    unconditional: Belief
    estimate: Belief
    silent: Array  #: For how many rows each local filter has had no value.


class RecedingHorizonFilter(Filter[_Windows]):
    """Estimate the state from the last `horizon` of time only (Song and Shin), and forget model errors.

    Each window starts from the unconditional mean and covariance of the state. Row `k` is time `k · dt`.
    The estimate is exact for `sample(model, dt)`, and tends to the paper's differential equations as `dt`
    shrinks. NaN marks a sensor that has failed; both variants go on with the others.

    Parameters
    ----------
    model
        A model with `continuous=True`.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    dt
        The time between rows, in the model's unit of time.
    horizon
        The length of the window in that unit, a multiple of `dt`. It holds the last `horizon / dt` rows.
    distributed
        Run one filter per sensor and fuse them with the best matrix weights, instead of one on all sensors.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.Model(0.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0, continuous=True)
    >>> forgetful = kb.RecedingHorizonFilter(model, kb.Gaussian(0.0, 1.0), dt=1.0, horizon=1.0)
    >>> forgetful.run([8.0, 2.0]).mean.round(6).tolist()
    [[4.0], [1.0]]
    """

    def __init__(
        self, model: Model, prior: Gaussian, *, dt: float, horizon: float, distributed: bool = False
    ) -> None:
        super().__init__(sample(model, dt), prior)
        self._dt = float(vector(dt, "dt", 1)[0])
        self._window = self._steps(horizon, "horizon", 1)
        self._outputs = self.model.sensor_slices if distributed else [slice(None)]

    @overflow_checked
    def run(self, measurements: Any, inputs: Any = None, *, lead: float = 0.0) -> Result:
        """Like `Filter.run`, but it can also predict.

        Parameters
        ----------
        measurements
            `(steps, m)` or `(runs, steps, m)`, the sensors' outputs side by side, each in its own unit. NaN
            marks a missing value.
        inputs
            `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from
            `k` to `k + 1`.
        lead
            A multiple of `dt`, in the model's unit of time. Row `k` predicts the state at `k · dt + lead`.
            `inputs` must then reach that much further than the measurements.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.Model(0.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0, continuous=True)
        >>> predictor = kb.RecedingHorizonFilter(model, kb.Gaussian(0.0, 1.0), dt=1.0, horizon=2.0)
        >>> predictor.run([3.0, 3.0], lead=2.0).mean.round(6).tolist()
        [[1.5], [2.0]]
        """
        ahead = self._steps(lead, "lead", 0)
        values = read_values(self.model, measurements)
        steps = values.shape[-2]
        drive = read_inputs(
            self.model,
            in_row_order(inputs, measurements, "inputs", ModelError),
            steps + ahead,
            values.shape[:-2],
        )
        motions = [self.model.motion_at(step) for step in range(steps + ahead - 1)] if ahead else []
        outcomes = []
        for step, (_, outcome) in enumerate(self._walk(values, drive)):
            belief = outcome.belief
            for later in range(step, step + ahead):
                belief = advance_plain(
                    belief, motions[later], None if drive is None else drive[..., later, :]
                )
            require_finite(belief.mean, gram(belief.root), step)
            outcomes.append(Outcome(belief))
        return collect(outcomes, values, self.model.state_size)

    def _advance(
        self, state: _Windows | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[_Windows, Outcome]:
        reading, n = self.model.reading_at(step, values), self.model.state_size
        if state is None:
            unconditional = self._initial
            bank = [Belief(unconditional.mean[None], unconditional.root[None])] * len(self._outputs)
        else:
            motion = self.model.motion_at(step - 1)
            push = None if last_input is None else last_input[..., None, :]
            opened = [self._slide(windows, state.unconditional) for windows in state.bank]
            bank = advance_all(opened, motion, ProcessNoise(motion.shared, motion.root), push)
            unconditional = advance_plain(state.unconditional, motion, last_input).compressed()
        bank = correct_all(
            bank, self._outputs, reading, sensor_noise(reading, None, False), values[..., None, :]
        )
        present = presence(values)
        measured = np.stack([present[..., rows].any(axis=-1) for rows in self._outputs], axis=-1)
        silent = np.where(measured, 0, state.silent + 1 if state else self._window)
        estimate = stack(*(Belief(windows.mean[..., 0, :], windows.root[..., 0, :, :]) for windows in bank))
        if len(bank) > 1:
            # A sensor with nothing in its window has failed. A copy of a working one takes its place.
            used = np.where(silent < self._window, np.arange(len(bank)), silent.argmin(axis=-1)[..., None])
            pick = np.kron(np.eye(len(bank))[used], np.eye(n))
            estimate = combine(best_weights(pick @ estimate.root, n) @ pick, estimate)
        return _Windows(bank, unconditional, estimate, silent), Outcome(estimate)

    def _forecast(self, state: _Windows, step: int, last_input: Array | None) -> tuple[_Windows, Outcome]:
        # The coming process noise is the same in every local prediction, so it leaves the weights alone.
        estimate = advance_plain(state.estimate, self.model.motion_at(step - 1), last_input).compressed()
        return state._replace(estimate=estimate), Outcome(estimate)

    def _slide(self, windows: Belief, start: Belief) -> Belief:
        """Close the window that is full, and open one that has seen nothing yet."""
        first, (mean, root) = int(windows.root.shape[-3] == self._window), windows
        new_mean = np.broadcast_to(start.mean[..., None, :], mean[..., :1, :].shape)
        new_root = np.broadcast_to(widen(start.root, root.shape[-1]), root[..., :1, :, :].shape)
        return Belief(
            np.concatenate([mean[..., first:, :], new_mean], axis=-2),
            np.concatenate([root[..., first:, :, :], new_root], axis=-3),
        )

    def _steps(self, duration: float, name: str, least: int) -> int:
        ratio = vector(duration, name, 1)[0] / self._dt
        tolerance = max(rounding_of(duration), rounding_of(self._dt))
        if round(ratio) < least or abs(ratio - round(ratio)) > tolerance * max(ratio, 1):
            kind = "positive" if least else "nonnegative"
            raise ModelError(f"{name} must be a {kind} multiple of dt = {self._dt:g}, but is {duration:g}.")
        return round(ratio)
