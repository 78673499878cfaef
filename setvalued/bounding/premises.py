"""What a bound is derived from: sets held at some step, and the rows that follow."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.layout import HEADER, MARK, MOVE, OBSERVE, new_link, open_link
from setvalued.bounding.links import set_link, stage_link
from setvalued.models import BaseModel
from setvalued.models.discretization import Motion, discretize
from setvalued.sets import Set

#: A continuous model's discretizations are kept for this many different gaps.
KEPT_GAPS = 256


class Reading(NamedTuple):
    """The data of one step. `last_input` and `duration` describe the motion that led to it.

    `duration` is None for a discrete model and at step 0. `seconds` is the row's exact time, for a proof.
    """

    step: int
    measurement: Array
    last_input: Array
    duration: float | None = None
    seconds: Fraction | None = None


class Row(NamedTuple):
    """A reading as links: the motion into its step, if any, and then every sensor."""

    reading: Reading
    links: Array
    slots: NDArray[np.intp]  # where the measurement stands in the links
    sets: tuple[Set, ...] = ()  # known to hold the state at this step

    def keeping(self, columns: NDArray[np.bool_]) -> Row:
        """Return the row with every other measured value missing."""
        measurement, links = np.where(columns, self.reading.measurement, np.nan), self.links.copy()
        links[self.slots] = measurement
        return Row(self.reading._replace(measurement=measurement), links, self.slots, self.sets)

    def within(self, *sets: Set) -> Row:
        """Return the row with more sets that hold its state."""
        return Row(self.reading, self.links, self.slots, self.sets + sets)


class Premises(NamedTuple):
    """The `start` sets hold the state one step before the first row, or at step 0 if that is the first.

    The state to bound is that of ``rows[target]``. Multipliers come in the order of the chain: the start
    sets, and for each row its motion, the sensors that have a value, and its sets.

    `recent` offers the sparse form, which needs a model with no LFR and a box among the sets of every
    other row. It holds the sets that would be the start if the target were the only row.
    """

    start: tuple[Set, ...]
    rows: tuple[Row, ...]
    target: int = -1
    recent: tuple[Set, ...] = ()

    def unknowns(self) -> int:
        """Return about how many unknowns the lifted set has."""
        size, chain = self.start[0].dimension, self.rows[-1].links
        count = at = 0
        while at < len(chain):
            link = open_link(chain, at, size)
            count, at = count + len(link.owners), link.end
        return len(self.rows) * (count + size) + size

    def chain(self) -> Array:
        """Return all the links, packed in one array."""
        links = [set_link(OBSERVE if i else MOVE, region) for i, region in enumerate(self.start)]
        for i, row in enumerate(self.rows):
            links.append(row.links)
            for region in row.sets:
                links.append(set_link(OBSERVE, region))
            if i == self.target:
                links.append(new_link(MARK, 0, 0, 0, 0, 0))
        return np.concatenate(links)

    def replacing(self, row: Row) -> Premises:
        """Return the premises with another row in the place of the target."""
        rows = list(self.rows)
        rows[self.target] = row
        return self._replace(rows=tuple(rows))


class _Template(NamedTuple):
    links: Array
    slots: NDArray[np.intp]
    input_gain: Array
    motion: Motion | None


class RowMaker:
    """Turns a model's readings into rows. What does not change with the step is built once."""

    def __init__(self, model: BaseModel) -> None:
        self._model, self._varies = model, model.varies
        self._templates: dict[tuple[bool, float | None], _Template] = {}
        self._links: dict[int, Array] = {}

    def row(self, reading: Reading, lower: Array, upper: Array) -> Row:
        """Return the row of a reading. The state lay between `lower` and `upper` one step before."""
        step, measurement, u, duration = reading[:4]
        template = self._templates.get((step > 0, duration))
        if template is None:
            template = self._template(step, duration)
            if len(self._templates) >= KEPT_GAPS:
                self._templates.clear()
            if not self._varies:
                self._templates[step > 0, duration] = template
        links = template.links.copy()
        links[template.slots] = measurement
        if step and (len(u) or template.motion):
            n, B = self._model.size, template.input_gain
            values, errors = links[HEADER : HEADER + n], links[HEADER + n : HEADER + 2 * n]
            values += B @ u
            errors += (len(u) + 2) * EPSILON * (np.abs(B) @ np.abs(u))
            if template.motion:
                values += template.motion.drift
                errors += template.motion.rounding @ np.concatenate(
                    [np.maximum(-lower, upper), np.abs(u), [1]]
                )
        return Row(reading, links, template.slots)

    def _template(self, step: int, duration: float | None) -> _Template:
        model, motion = self._model, None
        links, B = [np.zeros(0)], np.zeros((model.size, 0))
        if step:
            B = model.input_gain_at(step - 1)
            if duration is not None:
                motion = discretize(model.at(step - 1), B, duration)
                links[0], B = stage_link(MOVE, motion.stage), motion.input_gain
            else:
                links[0] = self._link(-1, step - 1)
        slots: list[int] = []
        at = len(links[0])
        for i, sensor in enumerate(model.sensors):
            links.append(self._link(i, step))
            slots += range(at + HEADER, at + HEADER + sensor.outputs)
            at += len(links[-1])
        return _Template(np.concatenate(links), np.array(slots, np.intp), B, motion)

    def _link(self, sensor: int, step: int) -> Array:
        """Return the link of a sensor, or of the dynamics for −1."""
        if sensor in self._links:
            return self._links[sensor]
        stages = (self._model if sensor < 0 else self._model.sensors[sensor])._stages
        link = stage_link(MOVE if sensor < 0 else OBSERVE, stages.at(step))
        if not stages.varies:
            self._links[sensor] = link
        return link
