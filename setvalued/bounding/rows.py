"""A model's readings as links, one row at a time or many at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.layout import HEADER, MOVE, OBSERVE, count_unknowns, open_link, with_leaks
from setvalued.bounding.links import stage_link
from setvalued.models import BaseModel, ContinuousModel
from setvalued.models.discretization import discretize
from setvalued.sets import Set

#: A continuous model's discretizations are kept for this many different gaps.
KEPT_GAPS = 256
#: A part of a long series has about this many numbers, and few rows if each may need links of its own.
NUMBERS_PER_PART, SLOW_ROWS_PER_PART = 100_000, 512


class Reading(NamedTuple):
    """The data of one step. `last_input` and `duration` describe the motion that led to it.

    `duration` is None for a discrete model and at step 0. `seconds` is the row's exact time, for a proof.
    `input` is the row's own input, if some sensor reads that.
    """

    step: int
    measurement: Array
    last_input: Array
    duration: float | None = None
    seconds: Fraction | None = None
    input: Array | None = None


class Readings(NamedTuple):
    """The readings of the steps from `first` on, as arrays. A duration of −1 stands for None."""

    first: int
    measurements: Array
    inputs: Array
    durations: Array
    own_inputs: Array | None = None

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Readings:
        """Stack one or more readings."""
        steps, measurements, inputs, durations, _, own = zip(*readings, strict=True)
        gaps = [-1.0 if duration is None else duration for duration in durations]
        return cls(
            steps[0],
            np.array(measurements),
            np.array(inputs),
            np.array(gaps),
            None if own[0] is None else np.array(own),
        )

    @property
    def steps(self) -> int:
        """The number of readings."""
        return len(self.durations)

    def at(self, place: int) -> Reading:
        """Return one reading, counted from the first."""
        duration = float(self.durations[place])
        gap = None if duration < 0 else duration
        own = None if self.own_inputs is None else self.own_inputs[place]
        return Reading(self.first + place, self.measurements[place], self.inputs[place], gap, None, own)

    def part(self, start: int, stop: int | None = None) -> Readings:
        """Return some of the readings, counted from the first."""
        span = slice(start, stop)
        own = None if self.own_inputs is None else self.own_inputs[span]
        return Readings(
            self.first + start, self.measurements[span], self.inputs[span], self.durations[span], own
        )

    def then(self, later: Readings) -> Readings:
        """Return these readings and those that follow them."""
        if not self.steps:
            return later
        pairs: Any = zip(self[1:], later[1:], strict=True)
        return Readings(self.first, *(np.concatenate(pair) for pair in pairs if pair[0] is not None))


class Row(NamedTuple):
    """A reading as links: the motion into its step, if any, and then every sensor."""

    reading: Reading
    links: Array
    slots: NDArray[np.intp]  # where the measurement stands in the links
    unknowns: int  # at least as many as the links have, and as they have bounds
    uncertain: bool  # the model has an LFR
    sets: tuple[Set, ...] = ()  # known to hold the state at this step

    def keeping(self, columns: NDArray[np.bool_]) -> Row:
        """Return the row with every other measured value missing."""
        measurement, links = np.where(columns, self.reading.measurement, np.nan), self.links.copy()
        links[self.slots] = measurement
        return self._replace(reading=self.reading._replace(measurement=measurement), links=links)

    def within(self, *sets: Set) -> Row:
        """Return the row with more sets that hold its state."""
        return Row(self.reading, self.links, self.slots, self.unknowns, self.uncertain, self.sets + sets)

    def alone(self) -> Rows:
        """Return its links as those of one row."""
        return Rows(self.links, np.array([len(self.links)]), self.unknowns)


class Rows(NamedTuple):
    """The links of many rows in one array, where each row ends, and the most unknowns of any."""

    links: Array
    ends: NDArray[np.int64]
    unknowns: int

    def part(self, start: int, stop: int) -> Rows:
        """Return some of the rows."""
        at, ends = self.ends[start - 1] if start else 0, self.ends[start:stop]
        return Rows(self.links[at : ends[-1]], ends - at, self.unknowns)

    def then(self, later: Rows) -> Rows:
        """Return these rows and those that follow them."""
        ends = np.concatenate([self.ends, later.ends + len(self.links)])
        return Rows(np.concatenate([self.links, later.links]), ends, max(self.unknowns, later.unknowns))


class _Direct(NamedTuple):
    """A sensor's input gain, and where its outputs' constants and their rounding errors stand."""

    gain: Array
    constants: NDArray[np.intp]
    errors: NDArray[np.intp]

    @classmethod
    def of(cls, gain: Array, link: Array, at: int, size: int) -> _Direct:
        places = at + np.arange(len(link), dtype=np.float64)
        places[:HEADER] = link[:HEADER]
        opened = open_link(places, 0, size)
        return cls(gain, *np.array([opened.matrix[:, 0], opened.errors], np.intp)[:, : len(gain)])


class _Template(NamedTuple):
    links: Array
    slots: NDArray[np.intp]
    unknowns: int
    input_gain: Array
    input_errors: Array
    direct: tuple[_Direct, ...]

    def fill(self, links: Array, measurement: Array, u: Array, own: Array | None) -> None:
        """Write the data into one copy of the links, or into a stack of copies."""
        links[..., self.slots] = measurement
        for gain, constants, errors in self.direct:
            assert own is not None
            terms = gain * own[..., None, :]
            sizes = np.abs(terms).sum(axis=-1) + np.abs(links[..., constants])
            links[..., errors] += (gain.shape[1] + 2) * EPSILON * sizes
            links[..., constants] += terms.sum(axis=-1)
        if self.input_gain.size:
            n = len(self.input_gain)
            links[..., HEADER : HEADER + n] += (self.input_gain * u[..., None, :]).sum(axis=-1)
            links[..., HEADER + n : HEADER + 2 * n] += (self.input_errors * np.abs(u)[..., None, :]).sum(
                axis=-1
            )

    def stacked(self, readings: Readings, places: Any = slice(None)) -> Array:
        """Return the links of some of the readings, one under the other."""
        measurements, own = readings.measurements[places], readings.own_inputs
        stack = self.links[None].repeat(len(measurements), axis=0)
        self.fill(stack, measurements, readings.inputs[places], None if own is None else own[places])
        return stack


class RowMaker:
    """Turns a model's readings into rows. What does not change with the step is built once."""

    def __init__(self, model: BaseModel) -> None:
        model.require_linear("Distributed fusion")  # Other estimators have engines of their own for those.
        self._model, self._varies = model, model.varies
        self.uncertain = model.uncertainty is not None or any(
            s.uncertainty is not None for s in model.sensors
        )
        self._templates: dict[tuple[bool, float | None], _Template] = {}
        self._links: dict[int, tuple[object, Array]] = {}

    def row(self, reading: Reading) -> Row:
        """Return the row of a reading."""
        template = self._template(reading.step, reading.duration, reading.measurement)
        links = template.links.copy()
        template.fill(links, reading.measurement, reading.last_input, reading.input)
        return Row(reading, links, template.slots, template.unknowns, self.uncertain)

    def rows(self, readings: Readings) -> Rows:
        """Return the links of one or more readings. They equal those of `row`, bit for bit."""
        if self._varies or readings.steps == 1:
            rows = [self.row(readings.at(k)) for k in range(readings.steps)]
            ends = np.cumsum([len(row.links) for row in rows])
            return Rows(np.concatenate([row.links for row in rows]), ends, max(row.unknowns for row in rows))
        if readings.first == 0:
            return self.rows(readings.part(0, 1)).then(self.rows(readings.part(1)))
        if (readings.durations == readings.durations[0]).all():
            template = self._template(1, readings.at(0).duration)
            stack = template.stacked(readings)
            return Rows(stack.ravel(), stack.shape[1] * np.arange(1, len(stack) + 1), template.unknowns)
        gaps, kinds = np.unique(readings.durations, return_inverse=True)
        templates = [self._template(1, None if gap < 0 else gap) for gap in gaps.tolist()]
        ends = np.array([len(template.links) for template in templates])[kinds].cumsum()
        links = np.empty(ends[-1])
        groups = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        for template, places in zip(templates, groups, strict=True):
            stack = template.stacked(readings, places)
            links[ends[places, None] - np.arange(stack.shape[1], 0, -1)] = stack
        return Rows(links, ends, max(template.unknowns for template in templates))

    def in_parts(self, readings: Readings) -> Iterator[tuple[Readings, Rows]]:
        """Yield readings with their links, in parts that take little memory. A faulty row ends a part."""
        model, done = self._model, 0
        count = NUMBERS_PER_PART // (model.size + model.outputs + 4) ** 2 + 1
        count = (
            min(count, SLOW_ROWS_PER_PART) if self._varies or isinstance(model, ContinuousModel) else count
        )
        while done < readings.steps:
            part = readings.part(done, done + count)
            try:
                rows = self.rows(part)
            except Exception:
                if part.steps == 1:
                    raise
                count = part.steps // 2
                continue
            yield part, rows
            done += part.steps

    def _template(self, step: int, duration: float | None, values: Array | None = None) -> _Template:
        if (template := self._templates.get((step > 0, duration))) is not None:
            return template
        model = self._model
        motion, B, errors = self._motion(step, duration) if step else (np.zeros(0), *np.zeros((2, 0, 0)))
        links, at = [motion], len(motion)
        slots, direct = list[int](), list[_Direct]()
        for i, sensor in enumerate(model.sensors):
            links.append(self._link(i, step, values))
            slots += range(at + HEADER, at + HEADER + sensor.outputs)
            if sensor.input_gain is not None:
                gain = sensor.input_gain_at(step, None if values is None else values[model.sensor_slices[i]])
                direct.append(_Direct.of(gain, links[-1], at, model.size))
            at += len(links[-1])
        unknowns = sum(count_unknowns(link) for link in links if len(link))
        template = _Template(
            np.concatenate(links), np.array(slots, np.intp), unknowns, B, errors, tuple(direct)
        )
        if len(self._templates) >= KEPT_GAPS:
            self._templates.clear()
        if not self._varies:
            self._templates[step > 0, duration] = template
        return template

    def _motion(self, step: int, duration: float | None) -> tuple[Array, Array, Array]:
        """Return the link of the motion into a step, its input gain, and the rounding per unit of input."""
        n, B = self._model.size, self._model.input_gain_at(step - 1)
        summing = (B.shape[1] + 1) * EPSILON
        if duration is None:
            return self._link(-1, step - 1), B, summing * np.abs(B)
        motion = discretize(self._model.at(step - 1), B, duration)
        link, rounding = stage_link(MOVE, motion.stage), motion.rounding
        link[HEADER : HEADER + n] = motion.drift
        link[HEADER + n : HEADER + 2 * n] += rounding[:, -1] + EPSILON * np.abs(motion.drift) * bool(B.size)
        link = with_leaks(link, rounding[:, :n]) if rounding[:, :n].any() else link
        return link, motion.input_gain, summing * np.abs(motion.input_gain) + rounding[:, n:-1]

    def _link(self, sensor: int, step: int, values: Array | None = None) -> Array:
        """Return the link of a sensor, or of the dynamics for −1. A stage that never varies is one object."""
        if values is None:
            stage = (self._model if sensor < 0 else self._model.sensors[sensor]).at(step)
        else:
            stage = self._model.sensors[sensor].at_reading(step, values[self._model.sensor_slices[sensor]])
        if self._links.get(sensor, (None,))[0] is not stage:
            self._links[sensor] = stage, stage_link(MOVE if sensor < 0 else OBSERVE, stage)
        return self._links[sensor][1]
