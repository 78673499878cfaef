"""The calling pattern of the nonlinear filters, whose rows may also have an input and a stamp."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, vector, whole
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Filter, State, collect
from kalman_baselines.labels import in_row_order
from kalman_baselines.models.checks import read_data, read_values, require_usable
from kalman_baselines.models.maps import Maps
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import Drive, NonlinearModel, drives_of, read_controls, read_gaps
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, to_belief


class NonlinearFilter(Filter[State]):
    """A filter for a `NonlinearModel` or a `Model`. Its `_advance` gets one run's values and a `Drive`."""

    def __init__(self, model: Model | NonlinearModel, prior: Gaussian) -> None:
        size = len(prior.mean) if isinstance(prior, Gaussian) else 0
        if not isinstance(model, NonlinearModel):
            require_usable(model, type(self).__name__, ())
            size = model.state_size
        self._model: Any = model
        self._prior, self._initial = prior, to_belief(prior, size).compressed()
        self._maps, self._time_unit = Maps(model, size), getattr(model, "time_unit", None)
        self._stamp: Any = None
        self.reset()

    def step(
        self, measurement: Any, last_input: Any = None, *, input: Any = None, time: Any = None
    ) -> Gaussian:
        """Like `Filter.step`, with this row's own input and stamp.

        Parameters
        ----------
        measurement
            `(m,)`, in the sensors' units. NaN marks a missing value, and None a row with no values at all.
        last_input
            `(p,)`, the input that acted since the row before. None acts before row 0.
        input
            `(p,)`, this row's own input, for sensors that use it.
        time
            A date, or a number in the model's `time_unit`, if it has one.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.NonlinearModel(lambda x, u, v: 2 * x + v, [kb.Sensor(1.0, 1.0)], process_cov=0.1)
        >>> kb.ExtendedKalmanFilter(model, kb.Gaussian(0.0, 1.0)).step(3.0).mean.round(6).tolist()
        [1.5]
        """
        size = self._model.input_size
        if isinstance(self._model, Model) or size:
            last_input = self._read_input(last_input)
        given = [None if u is None else vector(u, "An input", size) for u in (last_input, input)]
        unknown = np.full(max([size or 0, *(len(u) for u in given if u is not None)]), np.nan)
        before, now = (unknown if u is None else u for u in given)
        stamps = None if time is None else [self._stamp if self._row else time, time]
        seconds = read_gaps(stamps, self._time_unit, 2)
        estimate = self._commit(self._read_row(measurement), Drive(before, now, seconds[1]))
        self._stamp = time
        return estimate

    def run(self, measurements: Any, inputs: Any = None, *, times: Any = None) -> Result:
        """Like `Filter.run`, with a stamp for each row.

        Parameters
        ----------
        measurements
            `(steps, m)` or `(runs, steps, m)`, the sensors' outputs side by side, each in its own unit. NaN
            marks a missing value.
        inputs
            `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from
            `k` to `k + 1`.
        times
            `(steps,)`, dates or numbers in the model's `time_unit`, if it has one.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.NonlinearModel(lambda x, u, v: 2 * x + v, [kb.Sensor(1.0, 1.0)], process_cov=0.1)
        >>> kb.ExtendedKalmanFilter(model, kb.Gaussian(0.0, 1.0)).run([3.0, None]).mean.round(6).tolist()
        [[1.5], [3.0]]
        """
        values, runs = read_runs(self, measurements, inputs, times)
        results = [self._filter(None, 0, rows, drives) for rows, drives in runs]
        if values.ndim == 2:
            return results[0]
        fields = zip(*((r.mean, r.cov, r.log_likelihood, r.nis) for r in results), strict=True)
        return Result(*(None if field[0] is None else np.array(field) for field in fields))  # type: ignore[arg-type]

    @overflow_checked
    def predict(self, steps: int, inputs: Any = None, *, times: Any = None) -> Result:
        """Like `Filter.predict`, with the stamps of the coming rows.

        Parameters
        ----------
        steps
            The number of rows.
        inputs
            `(steps, p)`, in the inputs' units. Row 0 acts from now to the first of the coming rows.
        times
            `(steps,)`, dates or numbers in the model's `time_unit`, if it has one.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model = kb.NonlinearModel(lambda x, u, v: 2 * x + v, [kb.Sensor(1.0, 1.0)], process_cov=0.1)
        >>> kb.ExtendedKalmanFilter(model, kb.Gaussian(1.0, 1.0)).predict(2).mean.round(6).tolist()
        [[2.0], [4.0]]
        """
        if times is not None and not self._row:
            raise ModelError("predict needs the stamp of row 0. Call step(None, time=...) first.")
        blank = np.full((whole(steps, "steps") + 1, self._model.output_size), np.nan)
        ((_, drives),) = read_runs(self, blank, inputs, None if times is None else [self._stamp, *times])[1]
        state = self._state if self._row else self._advance(None, 0, blank[0], drives[0])[0]  # type: ignore[arg-type]
        return self._filter(state, max(self._row, 1), blank[1:], drives[1:])

    def _filter(self, state: Any, first: int, values: Array, drives: Any) -> Result:
        def outcomes(state: Any) -> Any:
            for step, (row, drive) in enumerate(zip(values, drives, strict=True), first):
                state, outcome = self._advance(state, step, row, drive)
                yield outcome

        return collect(outcomes(state), values, len(self._initial.mean))


def read_runs(
    nonlinear: NonlinearFilter, measurements: Any, inputs: Any, times: Any
) -> tuple[Array, list[tuple[Array, list[Drive]]]]:
    """Check a series or a batch. Return it, and the values and the drives of each of its runs."""
    if isinstance(nonlinear._model, Model):
        values, controls = read_data(nonlinear._model, measurements, inputs)
    else:
        values = read_values(nonlinear._model, measurements)
        inputs = in_row_order(inputs, measurements, "inputs", ModelError)
        controls = read_controls(inputs, nonlinear._model.input_size, values.shape[-2], values.shape[:-2])
    times = in_row_order(times, measurements, "times", ModelError)
    drives = drives_of(controls, read_gaps(times, nonlinear._time_unit, values.shape[-2]))
    return values, list(zip(values if values.ndim == 3 else values[None], cycle(drives)))
