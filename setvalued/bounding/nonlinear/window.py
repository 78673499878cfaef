"""The rows that all cells share: their stages, and the faces along which each cell is bounded."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.linear.tape import HEADER, Whole
from setvalued.bounding.nonlinear import layout
from setvalued.bounding.nonlinear.packing import Packed, pack, pack_set
from setvalued.bounding.rows import KEPT_GAPS, Reading
from setvalued.models import BaseModel, ContinuousModel
from setvalued.models.discretization import discretize
from setvalued.models.expressions.graph import outcomes_of
from setvalued.sets import Ellipsoid, Set

#: Which of a graph's conditions hold in a row.
Outcomes = tuple[bool, ...]


class Needs(NamedTuple):
    """What the kernels need for some rows."""

    nodes: int  # of the largest stage
    variables: int  # its states and noises
    tape: int  # the most that one row writes
    curved: bool  # some stage is nonlinear
    joint: bool  # boxes alone would lose something


class Row(NamedTuple):
    """A reading as stages: the motion into its step, if any, the sensors that have a value, and any sets."""

    reading: Reading
    stages: Array
    needs: Needs


class Template(NamedTuple):
    """A row without its data."""

    numbers: Array
    values: Whole  # where each measured value stands, and its column
    leaves: Whole  # where an input or the time stands
    sources: Whole  # which one: the last inputs, this row's inputs, and then the time
    needs: Needs


class RowPacker:
    """Turns a model's readings into rows. What does not change with the step is built once."""

    def __init__(self, model: BaseModel, initial: Set) -> None:
        self._model, self._initial, self._varies = model, initial, model.varies
        self._starts = np.array([columns.start for columns in model.sensor_slices], np.intp)
        graphs = {layout.MOTION: model.graph} | dict(enumerate(sensor.graph for sensor in model.sensors))
        self._conditions = {i: graph.conditions for i, graph in graphs.items() if graph and graph.conditions}
        self._templates: dict[tuple[Any, ...], Template] = {}
        self._parts: dict[tuple[Any, ...], Packed] = {}

    def heard(self, measurements: Array) -> NDArray[np.bool_]:
        """Mark the sensors that have a value, in one row or in each of several."""
        present = ~np.isnan(measurements)
        return np.logical_or.reduceat(present, self._starts, axis=-1) if present.shape[-1] else present

    @cached_property
    def whole(self) -> Template:
        """The row of step 1 of a discrete model, with every sensor."""
        return self._template(1, None, list(range(len(self._starts))), {})

    def row(self, reading: Reading) -> Row:
        """Return the row of a reading."""
        heard, gap = (
            self.heard(reading.measurement),
            reading.duration if isinstance(self._model, ContinuousModel) else None,
        )
        own = reading.last_input if reading.input is None else reading.input
        outcomes = {
            i: outcomes_of(conditions, reading.last_input if i < 0 else own, reading.duration)
            for i, conditions in self._conditions.items()
            if (heard[i] if i >= 0 else reading.step)
        }
        key = reading.step > 0, gap, heard.tobytes(), *outcomes.values()
        template = self._templates.get(key) or self._template(
            reading.step, gap, np.flatnonzero(heard).tolist(), outcomes
        )
        if not self._varies:
            if len(self._templates) >= 4 * KEPT_GAPS:
                self._templates.clear()
            self._templates[key] = template
        stages = template.numbers.copy()
        stages[template.values[0]] = reading.measurement[template.values[1]]
        if len(template.leaves):
            seconds = reading.duration or 0.0
            least = np.concatenate([reading.last_input, own, [seconds * (1 - 2 * EPSILON)]])
            stages[template.leaves] = least[template.sources]
            least[-1] = seconds * (1 + 2 * EPSILON)  # The gap has been rounded.
            stages[template.leaves + 1] = least[template.sources]
        return Row(reading, stages, template.needs)

    def _template(
        self, step: int, gap: float | None, heard: list[int], outcomes: dict[int, Outcomes]
    ) -> Template:
        model, n = self._model, self._model.size
        parts = [(self._motion(step - 1, gap, outcomes.get(layout.MOTION, ())), -1)] if step else []
        parts += [(self._sensor(i, step, outcomes.get(i, ())), i) for i in heard]
        parts += [(pack_set(self._initial), -1)] if not step and isinstance(self._initial, Ellipsoid) else []
        parts += [] if self._limits is None else [(self._limits, -1)]
        at, values, leaves, nodes, noises, tape = 0, [], [], n, 0, 3 * (n + 2) * (2 * n + HEADER + 3)
        for (numbers, places, inputs, _), sensor in parts:
            if sensor >= 0:
                values += [(at + place, self._starts[sensor] + k) for k, place in enumerate(places)]
            leaves += [
                (at + place, j if j < 0 or sensor < 0 else model.input_size + j) for place, j in inputs
            ]
            own, outputs = int(numbers[layout.NOISES]), int(numbers[layout.OUTPUTS])
            at, nodes, noises = at + len(numbers), max(nodes, int(numbers[layout.NODES])), max(noises, own)
            tape += (outputs + (n + own + 1) * (own > 0) + 1) * (2 * (n + own) + HEADER + 4)
        curved, joint = any(p.numbers[layout.CURVED] for p, _ in parts), not all(p.separate for p, _ in parts)
        where, sources = np.array(leaves, np.int64).reshape(-1, 2).T.copy()
        return Template(
            np.concatenate([np.zeros(0), *(part.numbers for part, _ in parts)]),
            np.array(values, np.int64).reshape(-1, 2).T.copy(),
            where,
            sources,
            Needs(nodes, n + noises, tape, curved, joint),
        )

    @cached_property
    def _limits(self) -> Packed | None:
        limits = self._model.state_bounds
        return pack_set(limits) if isinstance(limits, Ellipsoid) else None

    def _motion(self, step: int, gap: float | None, outcomes: Outcomes) -> Packed:
        model, key = self._model, (layout.MOTION, gap, outcomes)
        if model.motion_varies or key not in self._parts:
            stage, B = model.linear_part(step), model.input_gain_at(step)
            if gap is None:
                self._keep(key, pack(layout.MOTION, stage, model.graph, outcomes, input_gain=B))
            else:
                stage, B, drift, rounding, _ = discretize(stage, B, gap)
                self._keep(key, pack(layout.MOTION, stage, input_gain=B, drift=drift, rounding=rounding))
        return self._parts[key]

    def _sensor(self, i: int, step: int, outcomes: Outcomes) -> Packed:
        sensor, key = self._model.sensors[i], (i, outcomes)
        if sensor.varies or key not in self._parts:
            stage, D = sensor.linear_part(step), sensor.input_gain_at(step)
            self._keep(key, pack(i, stage, sensor.graph, outcomes, input_gain=D, period=sensor.period))
        return self._parts[key]

    def _keep(self, key: tuple[Any, ...], packed: Packed) -> None:
        if len(self._parts) >= KEPT_GAPS + len(self._starts):
            self._parts.clear()
        self._parts[key] = packed


class Window:
    """Some rows in order, and `faces`, ``(rows, faces, n)``. The first row's motion plays no part."""

    def __init__(self, rows: tuple[Row, ...], faces: Array) -> None:
        self.rows, self.faces, self.first = rows, faces, rows[0].reading.step
        stages, needs = zip(*(row[1:] for row in rows), strict=True)
        self.stages, self.ends = np.concatenate(stages), np.cumsum(list(map(len, stages)))
        self.needs = Needs(*map(max, zip(*set(needs), strict=True)))

    def __len__(self) -> int:
        return len(self.rows)
