"""The calling pattern of the nonlinear filters, whose rows may also have an input and a stamp."""

from __future__ import annotations

from datetime import datetime
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, floats, series, vector, whole
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Filter, State, collect
from kalman_baselines.labels import in_row_order
from kalman_baselines.models.checks import by_sensor, read_data, require_usable
from kalman_baselines.models.maps import Drive, Maps
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import PER_SECOND, NonlinearModel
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
        seconds = self._gaps(None if time is None else [self._stamp if self._row else time, time], 2)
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
        values, runs = self.read_runs(measurements, inputs, times)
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
        ((_, drives),) = self.read_runs(blank, inputs, None if times is None else [self._stamp, *times])[1]
        state = self._state if self._row else self._advance(None, 0, blank[0], drives[0])[0]  # type: ignore[arg-type]
        return self._filter(state, max(self._row, 1), blank[1:], drives[1:])

    def read_runs(
        self, measurements: Any, inputs: Any, times: Any
    ) -> tuple[Array, list[tuple[Array, list[Drive]]]]:
        """Check a series or a batch. Return it, and the values and the drives of each of its runs."""
        if isinstance(self._model, Model):
            values, controls = read_data(self._model, measurements, inputs)
        else:
            values = series(
                by_sensor(self._model, measurements), "measurements", self._model.output_size, gaps=True
            )
            controls = _controls(
                in_row_order(inputs, measurements, "inputs", ModelError), self._model.input_size, values
            )
        batch, steps = values if values.ndim == 3 else values[None], values.shape[-2]
        controls = np.zeros((steps, 0)) if controls is None else controls
        padded = np.full((len(batch), steps + 1, controls.shape[-1]), np.nan)
        padded[:, 1 : 1 + controls.shape[-2]] = controls
        seconds = self._gaps(in_row_order(times, measurements, "times", ModelError), steps)
        return values, [
            (rows, list(map(Drive, u, u[1:], seconds))) for rows, u in zip(batch, padded, strict=True)
        ]

    def _filter(self, state: Any, first: int, values: Array, drives: Any) -> Result:
        def outcomes(state: Any) -> Any:
            for step, (row, drive) in enumerate(zip(values, drives, strict=True), first):
                state, outcome = self._advance(state, step, row, drive)
                yield outcome

        return collect(outcomes(state), values, len(self._initial.mean))

    def _gaps(self, times: Any, steps: int) -> list[Any]:
        """Return the seconds that lead to each row."""
        if (times is None) != (self._time_unit is None):
            raise ModelError("Time stamps go with a model that has a time_unit. Give both, or neither.")
        if self._time_unit is None:
            return [None] * steps
        if len(times) != steps:
            raise ModelError(f"times has {len(times)} stamps, but there are {steps} rows.")
        return [0.0, *(_elapsed(*pair, self._time_unit) for pair in pairwise(times))][:steps]


def _controls(inputs: Any, size: int | None, values: Array) -> Array | None:
    steps = values.shape[-2]
    if inputs is None:
        if size and steps > 1:
            raise ModelError(f"The model has {size} inputs, so pass inputs: zeros if nothing acted.")
        return None
    given = floats(inputs, "inputs", gaps=True)
    controls = series(given, "inputs", size or (given.shape[-1] if given.ndim > 1 else 1), gaps=True)
    if controls.shape[-2] not in (steps - 1, steps) or controls.shape[:-2] not in ((), values.shape[:-2]):
        raise ModelError(
            f"inputs has shape {given.shape}, but must have {steps - 1} or {steps} rows, "
            "for all runs or for each."
        )
    floats(controls[..., : steps - 1, :], "inputs")
    return controls


def _elapsed(before: Any, now: Any, unit: str) -> float:
    """Subtract first, so that whole nanoseconds since 1970 keep their last digits."""
    try:
        before, now = (datetime.fromisoformat(t) if isinstance(t, str) else t for t in (before, now))
        if isinstance(now, np.datetime64 | np.timedelta64):
            seconds = float((now - before) / np.timedelta64(1, "s"))
        elif isinstance(now, Real):
            seconds = float(np.asarray(now).item() - np.asarray(before).item()) / PER_SECOND[unit]
        else:
            seconds = (now - before).total_seconds()
    except (TypeError, ValueError, AttributeError):
        seconds = np.nan
    if not 0 <= seconds < np.inf:
        raise ModelError(
            f"The stamp {now!r} follows {before!r}. Give numbers or dates, of one kind and in order."
        )
    return seconds
