"""The calling pattern of every filter: `step`, `run` and `predict`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from kalman_baselines.arrays import Array, vector, whole
from kalman_baselines.core.roots import Belief, gram
from kalman_baselines.errors import ModelError
from kalman_baselines.models.checks import by_sensor, input_before, read_data, read_inputs, require_usable
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import (
    Gaussian,
    Result,
    overflow_checked,
    require_finite,
    to_belief,
    to_gaussian,
)

State = TypeVar("State")


class Outcome(NamedTuple):
    """What a filter reports for one row."""

    belief: Belief
    log_likelihood: Any = np.nan
    nis: Array | None = None
    weights: Array | None = None


class Filter(ABC, Generic[State]):
    """A recursion over immutable states, so a call that fails changes nothing.

    Row `k` is time `k`. The prior describes `x_0`, and row 0 measures it with no motion before.
    """

    #: Which of "randomness", "moving_average" and "process_correlation" the filter can use.
    _uses: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: Model, prior: Gaussian) -> None:
        require_usable(model, type(self).__name__, self._uses)
        self._model, self._prior, self._initial = model, prior, to_belief(prior, model.state_size)
        self._state: State | None = None
        self._row = 0

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def prior(self) -> Gaussian:
        """The law of `x_0` before any measurement."""
        return self._prior

    @abstractmethod
    def _advance(
        self, state: State | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[State, Outcome]:
        """Process row `step`. The state is None at row 0. `values` may have the runs as a first axis."""

    def step(self, measurement: Any, last_input: Any = None) -> Gaussian:
        """Take the next row, and return the estimate of the state at that row.

        Parameters
        ----------
        measurement
            `(m,)`, in the sensors' units. NaN marks a missing value, and None a row with no values at all.
        last_input
            `(p,)`, the input that acted since the row before. None acts before row 0.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> online = kb.KalmanFilter(model, prior)
        >>> [online.step(y).mean.round(6).tolist() for y in (3.0, None, 3.0)]
        [[1.5], [1.5], [2.0]]
        """
        return self._commit(self._read_row(measurement), self._read_input(last_input))

    def run(self, measurements: Any, inputs: Any = None) -> Result:
        """Filter a series or a batch from the prior. The state of `step` is left alone.

        Parameters
        ----------
        measurements
            `(steps, m)` or `(runs, steps, m)`, the sensors' outputs side by side, each in its own unit. NaN
            marks a missing value.
        inputs
            `(steps, p)` for all runs, or `(runs, steps, p)`, in the inputs' units. Row `k` acts from `k` to
            `k + 1`, so the last row may be left out.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> kb.InformationFilter(model, prior).run([3.0, 3.0]).mean.round(6).tolist()
        [[1.5], [2.0]]
        """
        return self._run(*read_data(self.model, measurements, inputs))

    @overflow_checked
    def predict(self, steps: int, inputs: Any = None) -> Result:
        """Return the next `steps` states after the last `step`, or after `x_0`, without moving on.

        Parameters
        ----------
        steps
            The number of rows.
        inputs
            `(steps, p)`, in the inputs' units. Row 0 acts from now to the first of the coming rows.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=1.0), kb.Gaussian(0.0, 1.0)
        >>> kb.KalmanFilter(model, prior).predict(2).cov.round(6).tolist()
        [[[2.0]], [[3.0]]]
        """
        values = np.full((whole(steps, "steps"), self.model.output_size), np.nan)
        drive = read_inputs(self.model, inputs, steps + 1)
        state, row = self._state, max(self._row, 1)
        if state is None:
            state, _ = self._advance(None, 0, self._read_row(None), None)
        outcomes = []
        for ahead in range(steps):
            state, outcome = self._forecast(state, row + ahead, None if drive is None else drive[ahead])
            require_finite(outcome.belief.mean, gram(outcome.belief.root), row + ahead)
            outcomes.append(outcome)
        return collect(outcomes, values, self.model.state_size)

    def reset(self) -> None:
        """Go back to the prior."""
        self._state, self._row = None, 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r}, next_row={self._row})"

    @overflow_checked
    def _commit(self, values: Array, last_input: Any) -> Gaussian:
        state, outcome = self._advance(self._state, self._row, values, last_input)
        estimate = to_gaussian(outcome.belief, self._row)
        self._state, self._row = state, self._row + 1
        return estimate

    def _forecast(self, state: State, step: int, last_input: Array | None) -> tuple[State, Outcome]:
        return self._advance(state, step, self._read_row(None), last_input)

    def _run(self, values: Array, drive: Array | None) -> Result:
        return collect((outcome for _, outcome in self._walk(values, drive)), values, self.model.state_size)

    def _walk(self, values: Array, drive: Array | None) -> Iterator[tuple[State, Outcome]]:
        state = None
        for step in range(values.shape[-2]):
            state, outcome = self._advance(state, step, values[..., step, :], input_before(drive, step))
            yield state, outcome

    def _read_row(self, measurement: Any) -> Array:
        if measurement is None:
            return np.full(self.model.output_size, np.nan)
        return vector(
            by_sensor(self.model, measurement, row=True), "measurement", self.model.output_size, gaps=True
        )

    def _read_input(self, last_input: Any) -> Array | None:
        size = self.model.input_size
        if last_input is None:
            if size and self._row:
                raise ModelError("The model has an input_gain, so pass last_input: zeros if nothing acted.")
            return None
        if not size:
            raise ModelError("last_input was given, but the model has no input_gain.")
        return vector(last_input, "last_input", size)


@overflow_checked
def collect(outcomes: Iterable[Outcome], values: Array, states: int) -> Result:
    """Gather the rows of a run. A covariance that all runs share is stored once."""
    rows = values.shape[:-1]
    mean, cov, total = np.empty((*rows, states)), np.empty((rows[-1], states, states)), np.zeros(rows[:-1])
    nis = weights = None
    for step, outcome in enumerate(outcomes):
        if outcome.belief.root.ndim == cov.ndim == 3:
            cov = np.broadcast_to(cov, (*rows, states, states)).copy()
        mean[..., step, :], cov[..., step, :, :] = outcome.belief.mean, gram(outcome.belief.root)
        require_finite(mean[..., step, :], cov[..., step, :, :], step)
        total += outcome.log_likelihood
        if outcome.nis is not None:
            nis = np.empty(rows) if nis is None else nis
            nis[..., step] = outcome.nis
        if outcome.weights is not None:
            weights = np.empty((*rows, outcome.weights.shape[-1])) if weights is None else weights
            weights[..., step, :] = outcome.weights
    cov = np.broadcast_to(cov, (*rows, states, states))
    return Result(mean, cov, total if total.ndim else float(total), nis, weights)
