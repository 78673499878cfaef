"""The engine of the automatic window for model error and for faulty sensors.

Both are not convex. A short window treats them as they are, and its boxes become the frames of the long one,
which sees chords for the model error, and only the sensors that are proven right. Its box is fed back.
A system that forgets within the short window is spared the long one, and only tested now and then.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.bounding.automatic.certifying import Notes
from setvalued.bounding.automatic.lengths import SHORT, START_SHARES
from setvalued.bounding.automatic.survey import Survey
from setvalued.bounding.automatic.trail import Block, Trail
from setvalued.bounding.automatic.views import Near, View
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.linear.solving import excess
from setvalued.bounding.method import EmptySet
from setvalued.bounding.rows import Reading, Readings
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, name_sensors
from setvalued.estimators.automatic import smoothed
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.engine import Engine
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.fusion import reporting_in
from setvalued.estimators.history import SHORT_WINDOW, History, Past, boxed
from setvalued.estimators.recursive import Recursion
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.trails import read_trail, write_trail
from setvalued.estimators.smoothing import smooth_back, two_sided_contradiction
from setvalued.estimators.viewed import ViewedEstimate
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box

if TYPE_CHECKING:
    import cvxpy

#: The long window is tested on the first number of rows, after that many and then after every second number.
TESTED_ROWS, TEST_EVERY = 8, 32
#: It starts if it gains the first share of a width in a test, and rests if it has gained under the second.
WAKING_GAIN, RESTING_GAIN = 0.04, 0.01


class Memory(NamedTuple):
    """The last steps, the trail unless the long window rests, and its gains since the last test."""

    history: History
    trail: Trail | None = None
    gained: float = 0.0
    notes: Notes | None = None  # while a proof is written


class Guided(Engine[Memory]):
    """A short window and the automatic one, row by row."""

    def __init__(self, short: Recursion, survey: Survey) -> None:
        self._short, self._survey, self.max_faulty = short, survey, short.max_faulty

    def first_memory(self) -> Memory:
        """See `Engine`."""
        return Memory(self._short.first_memory())

    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """See `Engine`."""
        history, estimate = self._short.advance(memory.history[-SHORT_WINDOW:], reading, bounder)
        past, rows = history[-1], reading.step + 1
        try:
            if memory.trail is None and (_is_regular(rows) or _fell_silent(memory.history, past)):
                memory = self._tested(memory, past, bounder)
            if memory.trail is not None:
                memory, past, estimate = self._lengthened(memory, past, estimate, bounder)
        except EmptySet:
            model = self._short.model
            names = [model.sensor_names[i] for i in reporting_in(model, reading)]
            reason = f"{name_sensors(names)} cannot be reconciled with the model and the earlier rows"
            raise InconsistentDataError(reading.step, names, reason) from None
        history = (*memory.history, past)[-TESTED_ROWS:]
        if memory.trail is None or rows % (2 * TEST_EVERY):
            return Memory(history, *memory[1:]), estimate
        rests = memory.trail.lengths.far <= SHORT and memory.gained < RESTING_GAIN * 2 * TEST_EVERY
        return (Memory(history) if rests else Memory(history, memory.trail, 0.0, memory.notes)), estimate

    def advance_many(
        self, memory: Memory, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[Memory, Batch]]:
        """While the long window rests, rows that no test will look back on go to the short one's own loop."""
        places, done = np.arange(readings.steps), 0
        tested = _is_regular(readings.first + 1 + places) | np.isnan(readings.measurements).all(axis=1)
        stops = np.append(places[tested], readings.steps - 1) + 1 - TESTED_ROWS
        while done < readings.steps:
            stop = int(stops[np.searchsorted(stops, done + 1 - TESTED_ROWS)])
            if memory.trail is None and stop > done + SHORT_WINDOW:
                recent = memory.history[-SHORT_WINDOW:]
                for history, batch in self._short.advance_many(recent, readings.part(done, stop), bounder):
                    yield (memory := Memory(history)), batch
                done = stop
            memory, estimate = self.advance(memory, readings.at(done), bounder)
            yield memory, Listed(estimate)
            done += 1

    def _tested(self, memory: Memory, past: Past, bounder: Bounder) -> Memory:
        """Try the long window on the remembered steps and a new one. Begin a trail if it is needed."""
        trail = self._trail_of((*memory.history, past))
        near = Near(trail, 1, bounder.solvers.quietly()).propose()
        hulls = near.view().hulls
        assert near.problem is not None
        share = near.problem.start_shares()[self._survey.structure.coupled].max()
        if (
            len(hulls)
            and excess(trail.blocks[0].frames[-1], hulls[0]) < 1 + WAKING_GAIN
            and share < START_SHARES[0]
        ):
            return memory
        oldest, *later = memory.history
        rows = [past.row for past in later if past.row]
        notes = Notes(self._survey, oldest.held, trail.blocks[0].first, rows) if bounder.witness else None
        return Memory(memory.history, self._trail_of(memory.history), RESTING_GAIN * TEST_EVERY, notes)

    def _trail_of(self, history: History) -> Trail:
        """Return a trail of one block, from the oldest of some steps."""
        survey, frames = self._survey, np.array([(past.lower, past.upper) for past in history])
        readings = Readings.of([past.row.reading for past in history[1:] if past.row])
        rounds = [region for region in history[0].held if isinstance(region, Ellipsoid)]
        return survey.extend(
            survey.begin_at(frames[0], readings.first, *rounds), readings, survey.rows(readings), frames[1:]
        )

    def _lengthened(
        self, memory: Memory, past: Past, short: Estimate, bounder: Bounder
    ) -> tuple[Memory, Past, Estimate]:
        survey, notes = self._survey, memory.notes
        assert past.row is not None and memory.trail is not None
        readings, frames = Readings.of([past.row.reading]), np.array([[short.lower, short.upper]])
        trail = survey.extend(memory.trail, readings, survey.prepared(readings, past.row.alone()), frames)
        near = Near(trail, 1, bounder.solvers, bool(notes)).propose()
        view = near.view().as_relaxed()
        if not len(view.hulls):
            raise EmptySet
        if notes:
            view = notes.note_box(bounder, past.row, trusted_box(short.lower, short.upper), near, view)
        if survey.is_due(trail := survey.reframed(trail, view.hulls[0])):
            trail, far = survey.close(trail, bounder.solvers, bool(notes))
            if notes:
                notes.note_anchor(bounder, trail, far)
        box, gain = trusted_box(*view.hulls[0].copy()), max(excess(frames[0], view.hulls[0]) - 1, 0.0)
        held: tuple[Set, ...] = (box, *(region for region in past.held if not isinstance(region, Box)))
        past = Past(held, box.lower, box.upper, boxed(past.row, box))
        return (
            Memory(memory.history, trail, memory.gained + gain, notes),
            past,
            _narrowed(short, view, 0, near.solvers[0]),
        )

    def smooth(self, readings: Readings, bounder: Bounder) -> list[Batch]:
        """Return the estimates from all the rows: those of the short smoother, cut by the long one."""
        memory, filtered = self.first_memory(), []
        history = list(memory.history)
        for k in range(readings.steps):
            memory, estimate = self.advance(memory, readings.at(k), bounder)
            history.append(memory.history[-1])
            filtered.append(estimate)
        short = smooth_back(self._short, bounder, history, filtered)
        if not short:
            return []
        hulls = np.array([(estimate.lower, estimate.upper) for estimate in short])
        blocks, far = self._blocks(history, bounder)
        return [
            Listed(_narrowed(short[batch.first + place], batch.view.as_relaxed(), place, solver))
            for batch in smoothed(self._survey, blocks, far, hulls, bounder)
            for place, solver in enumerate(batch.solvers)
        ]

    def _blocks(self, history: list[Past], bounder: Bounder) -> tuple[list[Block], int]:
        """Lay a trail over a whole run. Return its blocks, and the longest far window."""
        survey, trail = self._survey, self._trail_of(tuple(history[:2]))
        blocks, far = list[Block](), trail.lengths.far
        while (done := trail.blocks[-1].stop) + 1 < len(history):
            pasts = history[done + 1 : done + 1 + survey.room(trail)]
            readings = Readings.of([past.row.reading for past in pasts if past.row])
            trail = survey.extend(
                trail, readings, survey.rows(readings), np.array([(p.lower, p.upper) for p in pasts])
            )
            if survey.is_due(trail):
                try:
                    trail = survey.close(trail, bounder.solvers)[0]
                except EmptySet:
                    raise two_sided_contradiction(survey.model, trail.blocks[-1].stop - 1) from None
                assert trail.closed is not None
                blocks, far = [*blocks, trail.closed], max(far, trail.lengths.far)
        return [*blocks, *trail.blocks[-1:] * bool(trail.blocks[-1].readings.steps)], far

    def program(self, memory: Memory, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """Return the short window's programs."""
        return self._short.program(memory.history[-SHORT_WINDOW:], reading, bounder)

    def notes(self, memory: Memory) -> list[str]:
        """See `Engine`."""
        return [self._survey.structure.complaint()] if memory.trail and memory.trail.lengths.warned else []

    def write(self, memory: Memory) -> Any:
        """See `Engine`."""
        trail = memory.trail and write_trail(memory.trail)
        return {"history": self._short.write(memory.history), "trail": trail, "gained": [memory.gained]}

    def read(self, part: Part, next_step: int) -> Memory:
        """See `Engine`."""
        trail = None if part["trail"].value is None else read_trail(part["trail"], self._survey, next_step)
        history = self._short.read_steps(part["history"], next_step, TESTED_ROWS)
        return Memory(history, trail, float(part["gained"].vector(1)[0]))


def _is_regular(rows: Any) -> Any:
    """Tell whether a test is due after so many rows, for a number or for each of an array."""
    return (rows == TESTED_ROWS) | (rows % TEST_EVERY == 0)


def _fell_silent(history: History, past: Past) -> bool:
    """Tell whether the new step ends a short window with no readings, in which the start is all there is."""
    if not past.row or not np.isnan(past.row.reading.measurement).all() or len(history) < TESTED_ROWS:
        return False
    return all(p.row and np.isnan(p.row.reading.measurement).all() for p in history[1 - SHORT_WINDOW :])


def _narrowed(short: Estimate, view: View, place: int, solver: str) -> Estimate:
    sets = (trusted_box(*view.hulls[place].copy()), *short.sets[1:])
    return ViewedEstimate(short.step, view, place, last_resort([short.solver, solver]), short.faulty, sets)
