"""The engine of the automatic window, for a model with no LFR and no faulty sensors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.certifying import Notes
from setvalued.bounding.automatic.smoothing import smoothed_views
from setvalued.bounding.automatic.survey import Stretch, Survey
from setvalued.bounding.automatic.trail import Block, Trail
from setvalued.bounding.automatic.views import Near
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet
from setvalued.bounding.rows import Reading, Readings
from setvalued.bounding.waiting import on_all_cores
from setvalued.errors import InconsistentDataError
from setvalued.estimators.batches import Batch
from setvalued.estimators.engine import Engine, Names
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.fusion import blame, failing
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.trails import read_trail, write_trail
from setvalued.estimators.smoothing import two_sided_contradiction
from setvalued.estimators.viewed import Viewed, ViewedEstimate
from setvalued.sets import Set

if TYPE_CHECKING:
    import cvxpy

#: A thread is started for about this much work, counted as rows times the length of their tape.
WORK_PER_JOB = 200_000


class Memory(NamedTuple):
    """The trail and, while a proof is written, what has been proven of it."""

    trail: Trail
    notes: Notes | None = None


class Automatic(Engine[Memory]):
    """No row's near window needs another's result, so a run solves many at once."""

    def __init__(self, survey: Survey, initial: Set) -> None:
        self._survey, self._initial = survey, initial

    def first_memory(self) -> Memory:
        """See `Engine`."""
        return Memory(self._survey.begin(self._initial))

    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """See `Engine`."""
        try:
            return self._advance(memory, reading, bounder)
        except EmptySet:
            raise self._contradiction(memory.trail, reading, bounder.watched_by(None)) from None

    def _advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        survey, solvers, keep = self._survey, bounder.solvers, bounder.witness is not None
        readings, row = Readings.of([reading]), survey.maker.row(reading)
        rows = survey.prepared(readings, row.alone())
        frames, stale = survey.frames(memory.trail, rows)
        if not len(frames):
            raise EmptySet
        trail = survey.extend(memory.trail, readings, rows, frames)
        near = Near(trail, 1, solvers, keep).propose()
        view, notes, sets = near.view(), None, None
        if not len(view.hulls):
            raise EmptySet
        if keep:
            notes = memory.notes or Notes(survey, (self._initial,))
            view, sets = notes.note_row(bounder, row, frames[0], near, view)
        if stale or survey.is_due(trail):
            trail, far = survey.close(trail, solvers, keep)
            if notes:
                notes.note_anchor(bounder, trail, far)
        return Memory(trail, notes), ViewedEstimate(reading.step, view, 0, near.solvers[0], (), sets)

    def advance_many(
        self, memory: Memory, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[Memory, Batch]]:
        """See `Engine`."""
        stretches = self._survey.stretches(memory.trail, readings, bounder.solvers)
        tasks = ((s, s.within and Near(s.within, s.readings.steps, bounder.solvers)) for s in stretches)
        for job in on_all_cores(_propose, _in_jobs(tasks)):
            for stretch, near in job:
                view = near and near.view()
                if near and view and stretch.after and len(view.hulls) == stretch.readings.steps:
                    yield Memory(stretch.after), Viewed(stretch.readings.first, view, near.solvers)
                    continue
                # No state fits one of these rows. Going through them one by one finds it, and says why.
                yield from super().advance_many(Memory(stretch.before), stretch.readings, bounder)
                raise AssertionError("A stretch and its single steps disagree.")

    def pass_over(self, memory: Memory, readings: Readings, bounder: Bounder) -> tuple[Memory, list[Names]]:
        """No near window is needed for that."""
        trail = memory.trail
        for stretch in self._survey.stretches(trail, readings, bounder.solvers):
            if stretch.after is None:
                return super().pass_over(memory, readings, bounder)
            trail = stretch.after
        return Memory(trail), [()] * readings.steps

    def smooth(
        self, readings: Readings, bounder: Bounder, hulls: list[Array] | None = None
    ) -> Sequence[Batch]:
        """Return the estimates from all the rows, within the `hulls` of the filter if they are given."""
        if self._survey.structure.separate:
            hulls = [batch.hulls for _, batch in self.advance_many(self.first_memory(), readings, bounder)]
            return Automatic(self._survey.with_tapes(), self._initial).smooth(readings, bounder, hulls)
        memory, blocks, filtered, far = self.first_memory(), dict[int, Block](), [], 1
        for after, batch in self.advance_many(memory, readings, bounder):
            blocks.update(after.trail.newest(memory.trail))
            memory, far = after, max(far, after.trail.lengths.far)
            filtered.append(batch.hulls)
        if not filtered:
            return []
        return smoothed(self._survey, blocks.values(), far, np.concatenate(hulls or filtered), bounder)

    def _contradiction(self, trail: Trail, reading: Reading, bounder: Bounder) -> InconsistentDataError:
        model = self._survey.model
        fails = failing(model, reading, lambda heard: self._advance(Memory(trail), heard, bounder))
        return blame(model, reading, fails)

    def program(self, memory: Memory, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """Return the near window's linear or cone programs. Their objective sums the box's widths."""
        from setvalued.bounding.linear.problem import as_problem

        survey, readings = self._survey.with_tapes(), Readings.of([reading])
        rows, trail = survey.rows(readings), memory.trail
        if self._survey.structure.separate:
            trail = survey.begin_at(trail.blocks[-1].frames[-1], reading.step)
        frames = survey.frames(trail, rows)[0]
        if not len(frames):
            raise self._contradiction(memory.trail, reading, bounder)
        near = Near(survey.extend(trail, readings, rows, frames), 1, bounder.solvers)
        return as_problem(np.concatenate(near.parts), int(near.rows[0, 0]))

    def notes(self, memory: Memory) -> list[str]:
        """See `Engine`."""
        return [self._survey.structure.complaint()] * memory.trail.lengths.warned

    def write(self, memory: Memory) -> Any:
        """See `Engine`."""
        return {"trail": write_trail(memory.trail)}

    def read(self, part: Part, next_step: int) -> Memory:
        """See `Engine`."""
        return Memory(read_trail(part["trail"], self._survey, next_step))


def smoothed(
    survey: Survey, blocks: Iterable[Block], far: int, filtered: Array, bounder: Bounder
) -> list[Viewed]:
    """Return the smoothed estimates of a whole log, within the `filtered` boxes."""
    batches = []
    for block, view, solvers in smoothed_views(
        list(blocks), survey.structure, far, filtered, bounder.solvers
    ):
        if len(view.hulls) < block.readings.steps:
            raise two_sided_contradiction(survey.model, block.first + len(view.hulls))
        batches.append(Viewed(block.first, view, solvers))
    return batches[::-1]


Task = tuple[Stretch, Near | None]


def _in_jobs(tasks: Iterator[Task]) -> Iterator[list[Task]]:
    """Group tasks until they are worth a thread. If drawing one fails, those before it are still yielded."""
    job: list[Task] = []
    work = 0
    try:
        for task in tasks:
            job.append(task)
            work += task[1].work if task[1] else 0
            if work >= WORK_PER_JOB or len(job) >= 64:
                yield job
                job, work = [], 0
    except Exception:
        yield job
        raise
    yield job


def _propose(job: list[Task]) -> list[Task]:
    return [(stretch, near and near.propose()) for stretch, near in job]
