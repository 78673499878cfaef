"""Let any engine take late readings: keep it `delay` rows behind, and take those rows again at each step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.rows import Reading, Readings
from setvalued.errors import InconsistentDataError, ModelError
from setvalued.estimators.batches import Batch, Joined, Listed
from setvalued.estimators.delayed.estimate import Relabelled
from setvalued.estimators.engine import Engine, Names
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.fusion import blame, failing
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.pieces import read_reading, write_reading
from setvalued.estimators.smoothing import two_sided_contradiction
from setvalued.models import BaseModel
from setvalued.models.delays import on_time

if TYPE_CHECKING:
    import cvxpy


class Memory(NamedTuple):
    """The inner memory after the rows that have all their readings, and the rows that await some."""

    settled: Any
    pending: Readings | None = None


class Delayed(Engine[Memory]):
    """`inner` is an engine for ``model.on_time()``. No estimate uses a later row than its own."""

    def __init__(self, inner: Engine[Any], model: BaseModel) -> None:
        self._inner, self._model, self.max_faulty = inner, model, inner.max_faulty
        if self.max_faulty and any(sensor.delay != model.delay for sensor in model.sensors):
            raise ModelError(
                "max_faulty needs one delay for all sensors, since it counts the readings of one state. Move "
                "the late columns up and drop their delay, or give those sensors outliers instead."
            )

    def first_memory(self) -> Memory:
        """See `Engine`."""
        return Memory(self._inner.first_memory())

    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """See `Engine`."""
        try:
            return self._advance(memory, reading, bounder)
        except InconsistentDataError as error:
            if self.max_faulty:
                raise InconsistentDataError(reading.step, error.sensors, error.reason) from None
        fails = failing(self._model, reading, lambda heard: self._advance(memory, heard, bounder))
        raise blame(self._model, reading, fails)

    def _advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        after, before_last, last, faulty = self._catch_up(memory, reading, bounder)
        estimate = self._inner.advance(before_last, last, bounder)[1]
        if any(faulty):
            names = self._as_logged([*faulty, estimate.faulty], len(faulty))
            estimate = Relabelled(estimate, estimate.lower, estimate.upper, names)
        return after, estimate

    def _catch_up(
        self, memory: Memory, reading: Reading, bounder: Bounder
    ) -> tuple[Memory, Any, Reading, list[Names]]:
        """Return the next memory, the inner one before the last row, that row, and the faults before it."""
        model, (settled, rows) = self._model, memory
        newest = Readings.of([reading._replace(measurement=np.full(model.outputs, np.nan))])
        rows, faulty = newest if rows is None else rows.then(newest), list[Names]()
        for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
            if sensor.delay < rows.steps:
                rows.measurements[-1 - sensor.delay, columns] = reading.measurement[columns]
        if rows.steps > model.delay:
            settled, faulty = self._inner.pass_over(settled, rows.part(0, 1), bounder)
            rows = rows.part(1)
        ahead, later = self._inner.pass_over(settled, rows.part(0, rows.steps - 1), bounder)
        return Memory(settled, rows), ahead, rows.at(rows.steps - 1), faulty + later

    def _as_logged(self, faulty: Sequence[Names], row: int) -> Names:
        """Return the sensors whose reading in a row is faulty, from the faults of the rows on time."""
        pairs = zip(self._model.sensor_names, self._model.sensors, strict=True)
        return tuple(name for name, s in pairs if s.delay <= row and name in faulty[row - s.delay])

    def smooth(self, readings: Readings, bounder: Bounder) -> list[Batch]:
        """See `Engine`."""
        filtered = [batch.hulls[0] for _, batch in self.advance_many(self.first_memory(), readings, bounder)]
        moved = readings._replace(measurements=on_time(self._model, readings.measurements))
        estimates, batches = list(Joined(self._inner.smooth(moved, bounder))), list[Batch]()
        faulty = [estimate.faulty for estimate in estimates]
        for k, (estimate, (lower, upper)) in enumerate(zip(estimates, filtered, strict=True)):
            lower, upper = np.maximum(lower, estimate.lower), np.minimum(upper, estimate.upper)
            if (lower > upper).any():
                raise two_sided_contradiction(self._model, k)
            batches.append(Listed(Relabelled(estimate, lower, upper, self._as_logged(faulty, k))))
        return batches

    def program(self, memory: Memory, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """Return the program of the last row. The rows before it are solved to state it."""
        _, before_last, last, _ = self._catch_up(memory, reading, bounder)
        return self._inner.program(before_last, last, bounder)

    def notes(self, memory: Memory) -> list[str]:
        """See `Engine`."""
        return self._inner.notes(memory.settled)

    def write(self, memory: Memory) -> Any:
        """See `Engine`."""
        rows = memory.pending
        pending = [] if rows is None else [write_reading(rows.at(k)) for k in range(rows.steps)]
        return {"settled": self._inner.write(memory.settled), "pending": pending}

    def read(self, part: Part, next_step: int) -> Memory:
        """See `Engine`."""
        first = max(next_step - self._model.delay, 0)
        entries = part["pending"].items(next_step - first, next_step - first)
        rows = [read_reading(entry, self._model, step) for step, entry in enumerate(entries, first)]
        return Memory(self._inner.read(part["settled"], first), Readings.of(rows) if rows else None)
