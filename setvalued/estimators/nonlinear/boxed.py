"""The engine for outliers on a constant, discrete, linear model whose states do not interact."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.nonlinear.cells import Cell
from setvalued.bounding.nonlinear.looping import go_through
from setvalued.bounding.nonlinear.window import RowPacker, Template
from setvalued.bounding.rows import Reading, Readings
from setvalued.bounding.waiting import patiently
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.nonlinear.cellular import Cellular, Memory
from setvalued.estimators.nonlinear.estimate import CellEstimate
from setvalued.models import BaseModel, Model, Sensor
from setvalued.sets import Box, Ellipsoid, Set

#: One compiled call takes about this many cells, in all its rows.
CELLS_PER_CALL = 50_000


def is_boxed(model: BaseModel, initial: Set) -> bool:
    """Tell whether a model's cells are boxes that lose nothing."""
    if not isinstance(model, Model) or model.varies or isinstance(model.state_bounds, Ellipsoid):
        return False
    if not all(isinstance(sensor, Sensor) and sensor.period is None for sensor in model.sensors):
        return False
    return isinstance(initial, Box) and not RowPacker(model, initial).whole.needs.joint


class _Boxes(Batch):
    """Each row's cells are those up to its `ends`. `wrong` marks the sensors that are proven so."""

    def __init__(
        self, first: int, boxes: Array, ends: Array, wrong: Any, names: Sequence[str], solver: str
    ) -> None:
        self._boxes, self._starts, self._wrong, self._names = boxes, np.append(0, ends), wrong, names
        sides = (
            each.reduceat(boxes[:, k], self._starts[:-1]) for k, each in enumerate((np.minimum, np.maximum))
        )
        super().__init__(first, np.stack(list(sides), axis=1) + 0.0, [solver] * len(ends))

    def _named(self, place: int) -> tuple[str, ...]:
        return tuple(self._names[i] for i in np.flatnonzero(self._wrong[place]).tolist())

    def faulty(self) -> Sequence[tuple[str, ...]]:
        """See `Batch`."""
        return [self._named(k) if some else () for k, some in enumerate(self._wrong.any(axis=1).tolist())]

    def _make(self, place: int) -> Estimate:
        boxes, faces = (
            self._boxes[self._starts[place] : self._starts[place + 1]],
            np.zeros((0, self.hulls.shape[2])),
        )
        return CellEstimate(self.first + place, boxes.copy(), faces, self.solvers[place], self._named(place))


class Boxed(Cellular):
    """Takes every row but the first in `looping.go_through`. Its track has only the newest row."""

    @cached_property
    def _plan(self) -> tuple[Template, Array, Array]:
        template, limits, size = self._tracker.packer.whole, self._model.state_bounds, self._model.size
        corners = (
            np.outer([-np.inf, np.inf], np.ones(size)) if limits is None else [limits.lower, limits.upper]
        )
        return (
            template,
            np.concatenate([template.values[0], template.leaves, template.leaves + 1]),
            np.array(corners),
        )

    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """See `Engine`."""
        memory, batch = next(self.advance_many(memory, Readings.of([reading]), bounder))
        return memory, batch[0]

    def advance_many(
        self, memory: Memory, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[Memory, Batch]]:
        """See `Engine`. A row that the loop leaves undone gets its explanation from the general method."""
        while readings.steps:
            part = readings.part(0, CELLS_PER_CALL // self._tracker.budget)
            found = self._loop(memory, part, bounder.solvers.names[0]) if part.first else None
            if found is None:
                memory, estimate = super().advance(memory, part.at(0), bounder)
                found = memory, Listed(estimate)
            yield found
            memory, readings = found[0], readings.part(len(found[1]))

    def _loop(self, memory: Memory, readings: Readings, solver: str) -> tuple[Memory, Batch] | None:
        (template, slots, limits), tracker, track = self._plan, self._tracker, memory.track
        n, wild, count = self._model.size, tracker.cases.table, len(track.cells)
        room = tracker.budget * 2 ** np.count_nonzero(wild[:, 2])
        boxes, ages = np.empty((room, 2, n)), np.empty((room, len(tracker.cases.first)), np.int64)
        boxes[:count], ages[:count] = (
            [c.bounds[-1, :, :n] for c in track.cells],
            [c.ages for c in track.cells],
        )
        own = readings.inputs if readings.own_inputs is None else readings.own_inputs
        inputs = np.hstack([readings.inputs, own])[:, template.sources]
        heard = tracker.packer.heard(readings.measurements)
        data = np.ascontiguousarray(np.hstack([readings.measurements[:, template.values[1]], inputs, inputs]))
        counts, found = np.zeros(readings.steps, np.int64), np.empty((readings.steps, tracker.budget, 2, n))
        given, trusted = (
            (template.numbers.copy(), slots, data, heard, wild, limits, count),
            np.zeros_like(heard),
        )
        done = patiently(100.0 * room * found.size, go_through, *given, boxes, ages, counts, found, trusted)
        if not done:
            return None
        kept, wrong = found[np.arange(tracker.budget) < counts[:, None]], (heard & ~trusted)[:done]
        nobody, copies = np.zeros((1, len(wild)), bool), 2 if tracker.faces else 1
        cells = [
            Cell(np.tile(boxes[c], (1, 1, copies)), nobody, tuple(ages[c].tolist()))
            for c in range(counts[done - 1])
        ]
        row, faces = tracker.packer.row(readings.at(done - 1)), np.eye(n)[None, : tracker.faces]
        batch = _Boxes(readings.first, kept, counts[:done].cumsum(), wrong, self._model.sensor_names, solver)
        return Memory(track._replace(rows=(row,), faces=faces, cells=tuple(cells))), batch
