"""A trajectory whose measurements can arrive late, or be taken back."""

from __future__ import annotations

from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, series, vector, whole
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import collect
from kalman_baselines.filtering.recursion import LinearFilter, Link
from kalman_baselines.models.model import Model, sensor_label
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, to_gaussian


class TrajectoryFilter(LinearFilter):
    """The best estimate of a whole trajectory, under out-of-sequence changes (Zhu 2012, section 3.3).

    The forward pass is stored row by row. A change at row `j` leaves the rows before `j` as they are; the
    next query redoes the rows from `j` on, once for all changes since the last query. Nothing is ever
    subtracted from a covariance, so removing a measurement is as accurate as never having had it.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    inputs
        `(steps, p)`, the inputs that are known in advance. `step` can supply later ones.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> tracker = kb.TrajectoryFilter(model, prior)
    >>> tracker.add(1, 0, 3.0)
    >>> tracker.add(0, 0, 3.0)  # It comes late.
    >>> tracker.trajectory().mean.round(6).tolist()
    [[2.0], [2.0]]
    """

    _uses = ("randomness", "process_correlation")

    def __init__(self, model: Model, prior: Gaussian, inputs: Any = None) -> None:
        super().__init__(model, prior)
        if inputs is not None and not model.input_size:
            raise ModelError("inputs were given, but the model has no input_gain.")
        known = np.zeros((0, 0)) if inputs is None else series(inputs, "inputs", model.input_size)
        if known.ndim != 2:
            raise ModelError("A TrajectoryFilter stores one run, so inputs must have shape (steps, inputs).")
        self._known_inputs = known
        self.reset()

    def reset(self) -> None:
        """Forget all measurements."""
        super().reset()
        self._inputs: dict[int, Array] = dict(enumerate(self._known_inputs))
        self._values: dict[int, Array] = {}
        self._links: list[Link] = []

    def add(self, step: int, sensor_index: int, value: Any) -> None:
        """Take in a sensor's measurement of any row, earlier or later than those so far.

        Parameters
        ----------
        step
            The row that was measured, from 0.
        sensor_index
            The sensor's position in the model's `sensors`, from 0.
        value
            That sensor's outputs, `(m_i,)`, in its units.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> tracker = kb.TrajectoryFilter(model, prior)
        >>> tracker.add(2, 0, 3.0)
        >>> tracker.trajectory().mean.shape
        (3, 1)
        """
        step, rows, held = self._slot(step, sensor_index)
        if not np.isnan(held).all():
            raise ModelError(
                f"Row {step} already has {sensor_label(self.model, sensor_index)}. Remove that value first."
            )
        value = vector(value, "value", len(held), gaps=True)
        self._require_inputs(step)
        self._change(step, rows, value)

    def remove(self, step: int, sensor_index: int) -> None:
        """Take back a measurement. The trajectory keeps its length.

        Parameters
        ----------
        step
            The measurement's row, from 0.
        sensor_index
            The sensor's position in the model's `sensors`, from 0.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> tracker = kb.TrajectoryFilter(model, prior)
        >>> tracker.add(0, 0, 40.0)
        >>> tracker.remove(0, 0)
        >>> tracker.trajectory().mean.tolist()
        [[0.0]]
        """
        step, rows, held = self._slot(step, sensor_index)
        if np.isnan(held).all():
            raise ModelError(
                f"Row {step} has no value of {sensor_label(self.model, sensor_index)} to remove."
            )
        self._change(step, rows, np.nan)

    def trajectory(self, steps: int | None = None) -> Result:
        """Return every state, given all the measurements that are held.

        Parameters
        ----------
        steps
            The number of rows. The default is all up to the latest so far.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> kb.TrajectoryFilter(model, prior).trajectory(4).cov.shape
        (4, 1, 1)
        """
        steps = self._row if steps is None else whole(steps, "steps", self._row)
        self._require_inputs(steps - 1)
        self._catch_up(steps)
        return collect(self._backward(self._links[:steps]), np.empty((steps, 0)), self.model.state_size)

    @overflow_checked
    def step(self, measurement: Any, last_input: Any = None) -> Gaussian:
        """Append a row after the latest one, and return the estimate of its state. See `Filter.step`.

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
        >>> kb.TrajectoryFilter(model, prior).step(3.0).mean.round(6).tolist()
        [1.5]
        """
        step, values = self._row, self._read_row(measurement)
        drive = (
            self._inputs.get(step - 1)
            if last_input is None and step - 1 in self._inputs
            else self._read_input(last_input)
        )
        self._catch_up(step)
        link = self._link(self._links[step - 1] if step else None, step, values, drive)
        estimate = to_gaussian(link.outcome.belief, step)
        if step and drive is not None:
            self._inputs[step - 1] = drive
        self._change(step, slice(None), values)
        self._links.append(link)
        return estimate

    def predict(self, steps: int, inputs: Any = None) -> Result:
        """Return the next `steps` states after the latest row. See `Filter.predict`.

        Parameters
        ----------
        steps
            The number of rows.
        inputs
            `(steps, p)`, in the inputs' units. Row 0 acts from now to the first of the coming rows.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> tracker = kb.TrajectoryFilter(model, prior)
        >>> tracker.add(0, 0, 3.0)
        >>> tracker.predict(2).mean.round(6).tolist()
        [[1.5], [1.5]]
        """
        self._catch_up(self._row)
        self._state = self._links[self._row - 1].track if self._row else None
        return super().predict(steps, inputs)

    def _slot(self, step: int, sensor_index: int) -> tuple[int, slice, Array]:
        step = whole(step, "step")
        rows = self.model.sensor_slices[whole(sensor_index, "sensor_index", 0, len(self.model.sensors))]
        return step, rows, self._values.get(step, self._read_row(None))[rows]

    def _require_inputs(self, step: int) -> None:
        if self.model.input_size and step > len(self._inputs):
            raise ModelError(
                f"Row {step} needs {step} rows of inputs, but {len(self._inputs)} are known. "
                "Pass them as TrajectoryFilter(model, prior, inputs), or through step."
            )

    def _change(self, step: int, rows: slice, value: Any) -> None:
        self._values.setdefault(step, self._read_row(None))[rows] = value
        self._row = max(self._row, step + 1)
        del self._links[step:]

    @overflow_checked
    def _catch_up(self, steps: int) -> None:
        for step in range(len(self._links), steps):
            values, last = self._values.get(step, self._read_row(None)), self._links[-1] if step else None
            self._links.append(self._link(last, step, values, self._inputs.get(step - 1)))
