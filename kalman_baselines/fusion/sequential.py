"""Sequential fusion: one sensor at a time, in any order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, vector, whole
from kalman_baselines.core.roots import Belief, stack
from kalman_baselines.core.update import Update, condition, output_scale, with_outputs
from kalman_baselines.errors import ModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.filtering.recursion import LinearFilter, Track, time_update
from kalman_baselines.models.model import Model, sensor_label
from kalman_baselines.models.results import Gaussian, overflow_checked, to_gaussian


class _OpenRow(NamedTuple):
    """A row that can still take measurements."""

    track: Track
    joint: Belief  #: `[all outputs; track's belief]`, given the sensors received.
    scale: Array | None
    received: frozenset[int] = frozenset()

    def belief(self) -> Belief:
        return self.joint.rows(slice(len(self.track.reading.matrix), None))


class SequentialFilter(LinearFilter):
    """The centralized estimate, reached one sensor at a time (Wen, Wen and Li).

    The outputs still to come are updated along with the state. That is the paper's Gram–Schmidt
    decorrelation, over exactly the sensors that have arrived.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    order
        The order of arrival for `step` and `run`: all sensor indices, or a function of the step that returns
        them. To take sensors as they come, open a row with `step(None)` and call `receive`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.SequentialFilter(model, prior, order=[1, 0]).run([[2.0, 4.0]]).mean.round(6).tolist()
    [[2.0]]
    """

    _uses = ("randomness", "process_correlation")

    def __init__(
        self,
        model: Model,
        prior: Gaussian,
        *,
        order: Sequence[int] | Callable[[int], Sequence[int]] | None = None,
    ) -> None:
        super().__init__(model, prior)
        self._order = (
            order if callable(order) else list(range(len(model.sensors)) if order is None else order)
        )
        self._arrivals(0)
        self._open: _OpenRow | None = None

    @overflow_checked
    def step(self, measurement: Any, last_input: Any = None) -> Gaussian:
        """Open the next row with the values that have arrived so far. See `Filter.step`.

        Parameters
        ----------
        measurement
            `(m,)`, in the sensors' units. NaN marks a missing value, and None a row with no values at all.
        last_input
            `(p,)`, the input that acted since the row before. None acts before row 0.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> kb.SequentialFilter(model, prior).step([None, 4.0]).mean.round(6).tolist()
        [2.0]
        """
        values = self._read_row(measurement)
        track = time_update(self, self._state, self._row, self._read_input(last_input), values)
        estimate = self._keep(self._take_all(track, self._row, values)[0], self._row)
        self._row += 1
        return estimate

    @overflow_checked
    def receive(self, sensor_index: int, value: Any) -> Gaussian:
        """Add one sensor's value to the row of the last `step`, and return the new estimate.

        Parameters
        ----------
        sensor_index
            The sensor's position in the model's `sensors`, from 0.
        value
            That sensor's outputs, `(m_i,)`, in its units.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> online = kb.SequentialFilter(model, prior)
        >>> _ = online.step([None, 4.0])
        >>> online.receive(0, 5.0).mean.round(6).tolist()
        [3.0]
        """
        if self._state is None or self._open is None:
            raise ModelError("No row is open. Open one with step(None), or step(None, last_input).")
        index = whole(sensor_index, "sensor_index", 0, len(self.model.sensors))
        if index in self._open.received:
            raise ModelError(
                f"Row {self._row - 1} already has {sensor_label(self.model, index)}. Call step for a new row."
            )
        values = vector(value, "value", self.model.sensors[index].size, gaps=True)
        unknown = self._open.track.reading.unknown
        if unknown is not None and (unknown[self.model.sensor_slices[index]] & ~np.isnan(values)).any():
            raise ModelError(
                f"The matrices of {sensor_label(self.model, index)} could not be had when row "
                f"{self._row - 1} was opened. Make its functions answer for that row before calling step."
            )
        return self._keep(self._take(self._open, index, values)[0], self._row - 1)

    def _keep(self, row: _OpenRow, step: int) -> Gaussian:
        estimate = to_gaussian(row.belief().rows(slice(self.model.state_size)), step)
        self._open, self._state = row, row.track._replace(belief=row.belief())
        return estimate

    def _arrivals(self, step: int) -> list[int]:
        order = [
            whole(i, "An index in order")
            for i in (self._order(step) if callable(self._order) else self._order)
        ]
        if sorted(order) != list(range(len(self.model.sensors))):
            raise ModelError(
                f"order must list every sensor once, but is {order}. Mark a missing sensor with NaN."
            )
        return order

    def _take(self, row: _OpenRow, index: int, values: Array) -> tuple[_OpenRow, Update]:
        rows = self.model.sensor_slices[index]
        scale = None if row.scale is None else row.scale[..., rows]
        update = condition(stack(row.joint.rows(rows), row.joint), values, scale)
        received = row.received if np.isnan(values).all() else row.received | {index}
        return row._replace(joint=update.belief, received=received), update

    def _take_all(self, track: Track, step: int, values: Array) -> tuple[_OpenRow, Any, Any]:
        belief, _, reading, noise = track
        scale = output_scale(belief, reading.matrix, noise.root) if reading.exact else None
        row = _OpenRow(track, with_outputs(belief, reading.matrix, noise.root, carry=noise.carried), scale)
        updates = []
        for index in self._arrivals(step):
            row, update = self._take(row, index, values[..., self.model.sensor_slices[index]])
            updates.append(update)
        return row, sum(u.log_likelihood for u in updates), sum(u.nis for u in updates)

    def _measurement_update(self, track: Track, step: int, values: Array) -> tuple[Track, Outcome]:
        row, log_likelihood, nis = self._take_all(track, step, values)
        return self._report(track, row.belief(), log_likelihood, nis)
