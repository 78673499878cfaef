"""The long window over convex rows, which finds its own length.

Every few rows, a *far* window bounds the state along template directions. That is an arrival set. Each row is
bounded from a *near* window, which starts at a recent one. Arrival sets are few, so far windows can be long.
They are near exact, so they both spare the near windows their length and show how much length those need.

Model error and faulty sensors are not convex. The recursion treats them as they are, and its boxes become the
a-priori boxes here, where model error is relaxed and only the sensors that are proven right count. The box
from here is fed back. A system that forgets within the recursion's rows is spared all this, and only tested.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.errors import WindowWarning
from setvalued.horizon.certifying import Proven
from setvalued.horizon.estimates import Batch, Estimate
from setvalued.horizon.lengths import (
    LOSSES,
    RESTING_GAIN,
    SHORT,
    START_SHARES,
    TEST_EVERY,
    TESTED_ROWS,
    WAKING_GAIN,
    WARNING_LOSS,
    WARNING_SHARE,
    Structure,
    accuracy,
    is_brief,
    is_tested,
)
from setvalued.horizon.maps import LinearMaps
from setvalued.horizon.memory import Arrival, Block, Horizon, Lengths, Past, reaching_back, within
from setvalued.horizon.recursion import SHORT_WINDOW, boxed
from setvalued.horizon.views import Near, Viewed, ViewedEstimate, problem_of
from setvalued.numerics.deadlines import SOLVING_SHARE, is_past
from setvalued.numerics.interrupts import on_all_cores
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box
from setvalued.solvers.choice import Solvers
from setvalued.solvers.premises import EmptySet
from setvalued.solvers.riccati.centering import STALE
from setvalued.solvers.riccati.support import (
    UNBOUND,
    always_binding,
    boxes_after,
    centered_stages,
    excess,
    resting_stage,
    within_stages,
)
from setvalued.solvers.rows import Readings, Row, Rows
from setvalued.solvers.solver import Solver
from setvalued.solvers.stages import Region, Slabs
from setvalued.solvers.templates import follow, with_diagonals

if TYPE_CHECKING:
    import cvxpy

#: No window starts at an arrival set this many times wider than the newest. Rounding would outweigh it.
TOO_WIDE = 1e12
#: A thread is started for about this much work, counted as rows times the length of their stages.
WORK_PER_JOB = 200_000


class Stretch(NamedTuple):
    """So many rows of one block, the horizon with them, and that after any arrival set at their end."""

    steps: int
    within: Horizon
    after: Horizon


class LongWindow:
    """Bounds the state along `directions`, the axes first. With `binding`, every box restricts it."""

    def __init__(self, maps: LinearMaps, structure: Structure, directions: Array, binding: bool) -> None:
        self.model, self.maps, self.structure, self.directions = maps.model, maps, structure, directions
        limits, always = self.model.state_bounds, always_binding(self.model.size)
        self._faulty = binding
        self._limit_sets = () if limits is None or isinstance(limits, Box) else (limits,)
        self.limits = -always if limits is None else np.array([limits.lower, limits.upper])
        self.binding = always if binding else self.limits if isinstance(limits, Box) else UNBOUND

    def with_stages(self) -> LongWindow:
        """Return a window that writes stages even where boxes alone would be exact."""
        window = copy.copy(self)
        window.structure = self.structure._replace(separate=False)
        return window

    def begin(self, horizon: Horizon, box: Array, step: int, *sets: Region) -> Horizon:
        """Return the horizon whose one block has only a box and some sets, from before the row of `step`."""
        arrival = Arrival(box, (), np.zeros(0)) if self.structure.separate else Arrival.of(box, *sets)
        lengths = horizon.lengths._replace(near=1, far=min(SHORT, self.structure.ceiling), start=0)
        return horizon._replace(blocks=(self.block_after(arrival, step),), lengths=lengths)

    def block_after(self, arrival: Arrival, step: int) -> Block:
        """Return a block with no rows yet, whose first will be `step`."""
        none = np.zeros(0)
        readings = Readings(
            step, np.zeros((0, self.model.outputs)), np.zeros((0, self.model.input_size)), none
        )
        return Block(arrival, readings, Rows(none, np.zeros(0, np.int64), 0), arrival.box[None], none)

    def extend(self, horizon: Horizon, readings: Readings, boxes: Array, rows: Rows | None = None) -> Horizon:
        """Return the horizon with more rows in its open block, within their a-priori boxes."""
        block, rows = horizon.blocks[-1], rows or self.prepared(readings, self.maps.rows(readings))
        boxes, centered = np.concatenate([block.boxes, boxes]), block.centered
        if not self.structure.separate:
            later = centered_stages(rows, boxes[block.readings.steps :], self.binding)
            readings, rows = block.readings.then(readings), block.rows.then(rows)
            centered = np.concatenate([centered, later])
        return _with_open(horizon, Block(block.arrival, readings, rows, boxes, centered))

    def prepared(self, readings: Readings, rows: Rows) -> Rows:
        """Return rows as they are centered: each with a motion, and with limits that no box stands for."""
        if readings.first == 0:
            resting = resting_stage(self.model.size)
            rows = Rows(np.concatenate([resting, rows.stages]), rows.ends + len(resting), rows.unknowns)
        for stage in within_stages(self._limit_sets):
            stages = [part for row in np.split(rows.stages, rows.ends[:-1]) for part in (row, stage)]
            rows = Rows(np.concatenate(stages), rows.ends + len(stage) * np.arange(1, readings.steps + 1), 0)
        return rows

    def _boxes(self, horizon: Horizon, rows: Rows) -> tuple[Array, bool]:
        """Return a-priori boxes for the next rows, up to a stale one or to one that no state fits."""
        block = horizon.blocks[-1]
        boxes, status = boxes_after(rows, block.boxes[-1], self.limits, block.arrival.box, block.stop)
        return boxes[1:], status == STALE

    def _with_box(self, horizon: Horizon, box: Array) -> Horizon:
        """Return the horizon with a tighter box for its last row."""
        block = horizon.blocks[-1]
        boxes = np.concatenate([block.boxes[:-1], box[None]])
        centered = centered_stages(block.rows, boxes, self.binding)
        return _with_open(horizon, block._replace(boxes=boxes, centered=centered))

    def _space(self, horizon: Horizon) -> int:
        """Return how many more rows the open block takes."""
        return self.structure.block(horizon.lengths) - horizon.blocks[-1].readings.steps

    def _with_row(self, horizon: Horizon, row: Row, short: Estimate | None) -> tuple[Horizon, bool]:
        """Return the horizon with one more row, and whether its box is stale, or raise `EmptySet`."""
        readings = Readings.of([row.reading])
        rows = self.prepared(readings, row.alone())
        boxes, stale = (
            (np.array([[short.lower, short.upper]]), False) if short else self._boxes(horizon, rows)
        )
        if not len(boxes):
            raise EmptySet
        return self.extend(horizon, readings, boxes, rows), stale

    def advance(
        self, horizon: Horizon, row: Row, solver: Solver, short: Estimate | None
    ) -> tuple[Horizon, Estimate]:
        """Return the horizon after one more row, and its estimate, or raise `EmptySet`.

        If the recursion has bounded the row, that is the `short` estimate, and the last of the recent rows.
        """
        if short:
            row = horizon.recent[-1].row
            if not horizon.blocks and not (horizon := self._tested(horizon, solver)).blocks:
                return horizon, short
        keep, (horizon, stale) = solver.prover is not None, self._with_row(horizon, row, short)
        near, sets = Near(horizon, 1, self.directions, solver.solvers, keep).propose(), None
        if not len((view := near.view()).hulls):
            raise EmptySet
        if keep:
            horizon = horizon._replace(proven=horizon.proven or Proven(self.model, horizon.recent[0].held))
            solved = near.problem and (self.directions, near.bounds[0], near.problem.multipliers(0))
            box = horizon.blocks[-1].boxes[-1]
            view, sets = horizon.proven.note_row(solver, row, box, near.first, solved, view, not short)
        if short:
            horizon = self._fed_back(horizon, view.hulls[0], near.bounds[0])
        if stale or self.structure.separate or self._space(horizon) <= 0:
            horizon = self._close(horizon, solver)
        if not short:
            return horizon, ViewedEstimate(row.reading.step, view, 0, near.solvers[0], (), sets)
        if not (short.step + 1) % (2 * TEST_EVERY):
            rests = horizon.lengths.far <= SHORT and horizon.lengths.gained < RESTING_GAIN * 2 * TEST_EVERY
            horizon = horizon._replace(lengths=horizon.lengths._replace(gained=0.0))
            horizon = horizon._replace(blocks=(), closed=None, proven=None) if rests else horizon
        return horizon, view.narrowing(short, 0, near.solvers[0])

    def _fed_back(self, horizon: Horizon, hull: Array, alone: Array) -> Horizon:
        """Give the last row its box, here and among the recent rows. `alone` is the near window's own."""
        box, past, lengths = trusted_box(*hull.copy()), horizon.recent[-1], horizon.lengths
        held: tuple[Set, ...] = box, *(region for region in past.held if not isinstance(region, Box))
        recent = *horizon.recent[:-1], Past(held, box.lower, box.upper, boxed(past.row, box))
        gained = lengths.gained + max(excess(horizon.blocks[-1].boxes[-1], hull) - 1, 0.0)
        if not (is_brief(lengths, past.row.reading.step) or self._faulty):
            owed = min(max(excess(alone, hull) - 1, 0), 1)
            lengths = lengths._replace(owed=0.7 * lengths.owed + 0.3 * owed)
        return self._with_box(horizon, hull)._replace(recent=recent, lengths=lengths._replace(gained=gained))

    def resting_rows(self, readings: Readings) -> int:
        """Return how many of the next rows come before a test."""
        due = is_tested(readings.first + 1 + np.arange(readings.steps)) | np.isnan(readings.measurements).all(
            axis=1
        )
        return int(due.argmax()) if due.any() else readings.steps

    def _tested(self, horizon: Horizon, solver: Solver) -> Horizon:
        """When a test is due, try the recent rows as a block. If that is worth it, keep all but the last."""
        recent, step = horizon.recent, horizon.recent[-1].row.reading.step
        # After a short window with no readings, the arrival set is all there is.
        silent = (np.isnan(past.row.reading.measurement).all() for past in recent[: -SHORT_WINDOW - 1 : -1])
        if len(recent) <= 2 or not (is_tested(step + 1) or (len(recent) > TESTED_ROWS and all(silent))):
            return horizon
        tried = self.laid_over(horizon, recent)
        near = Near(tried, 1, self.directions, solver.solvers.quietly()).propose()
        hulls, block = near.view().hulls, tried.blocks[0]
        share = near.start_shares()[self.structure.coupled].max()
        if len(hulls) and excess(block.boxes[-1], hulls[0]) < 1 + WAKING_GAIN and share < START_SHARES[0]:
            return horizon
        rows = [past.row for past in recent[1:-1]]
        proven = Proven(self.model, recent[0].held, block.first, rows) if solver.prover else None
        lengths = horizon.lengths._replace(gained=RESTING_GAIN * TEST_EVERY)
        return self.laid_over(horizon._replace(lengths=lengths, proven=proven), recent[:-1])

    def laid_over(self, horizon: Horizon, steps: Sequence[Past]) -> Horizon:
        """Return the horizon with one block, from the oldest of some steps."""
        boxes = np.array([(past.lower, past.upper) for past in steps])
        readings = Readings.of([past.row.reading for past in steps[1:]])
        sets = [region for region in steps[0].held if isinstance(region, Ellipsoid)]
        return self.extend(self.begin(horizon, boxes[0], readings.first, *sets), readings, boxes[1:])

    def stretches(
        self, horizon: Horizon, readings: Readings, solver: Solver, given: Array | None = None
    ) -> Iterator[Stretch]:
        """Go through readings up to a block that no state fits. The near windows are left to the caller.

        Unless their a-priori boxes are `given`, the rows must have no model error.
        """
        for part, rows in self.maps.in_parts(readings):
            rows, done = self.prepared(part, rows), 0
            while done < part.steps:
                stop, first = min(done + self._space(horizon), part.steps), part.first - readings.first
                if given is None:
                    boxes, stale = self._boxes(horizon, rows.part(done, stop))
                else:
                    boxes, stale = given[first + done : first + stop], False
                if (stop := done + len(boxes)) == done:
                    return
                horizon = opened = self.extend(horizon, part.part(done, stop), boxes, rows.part(done, stop))
                try:
                    if stale or self.structure.separate or self._space(opened) <= 0:
                        horizon = self._close(opened, solver)
                except EmptySet:
                    return
                yield Stretch(stop - done, opened, horizon)
                done = stop

    def remember(
        self, horizon: Horizon, readings: Readings, solver: Solver, lasting: bool
    ) -> tuple[int, Horizon]:
        """Take rows whose bounds nobody wants, and that may not last. Return how many, and the horizon."""
        done = 0
        for steps, _, after in self.stretches(horizon, readings, solver):
            horizon, done = after, done + steps
        return done, horizon

    def resumed(self, horizon: Horizon) -> Horizon:
        """Return a horizon that was read from a file, ready to go on."""
        return horizon

    def batches(
        self, horizon: Horizon, readings: Readings, solver: Solver
    ) -> Iterator[tuple[Horizon, Batch]]:
        """Yield what `advance` would, up to a block that no state fits.

        No row's near window needs another's result, so many are solved at once, on all cores.
        """
        stretches = self.stretches(horizon, readings, solver)
        tasks = ((s.after, Near(s.within, s.steps, self.directions, solver.solvers)) for s in stretches)
        for job in on_all_cores(
            lambda job: [(after, near.propose()) for after, near in job], _in_jobs(tasks)
        ):
            for after, near in job:
                if len((view := near.view()).hulls) < len(near.rows):
                    return
                yield after, Viewed(after.blocks[-1].stop - len(near.rows), view, near.solvers)

    def _close(self, horizon: Horizon, solver: Solver) -> Horizon:
        """End the open block with an arrival set, or raise `EmptySet`."""
        block, lengths, size, ceiling = (
            horizon.blocks[-1],
            horizon.lengths,
            self.model.size,
            self.structure.ceiling,
        )
        if self.structure.separate:
            after = self.block_after(Arrival(block.boxes[-1], (), block.centered), block.stop)
            return Horizon(horizon.recent, lengths, (after,), *horizon[3:])
        far, template = (
            horizon.blocks[reaching_back(horizon.blocks, block.stop, lengths.far) :],
            np.zeros((0, size)),
        )
        if size > 1:
            template = follow(block.arrival.generators, block.centered, block.readings.steps, block.boxes[-1])
            template = with_diagonals(template, lasting=lengths.far == ceiling)
        directions, keep = np.vstack([np.eye(size), template]), solver.prover is not None
        problem = problem_of(far, 1, directions, solver.solvers, accuracy(lengths, block.first), keep)
        bounds = problem.propose().finish()[0]
        arrival = arrival_from(bounds, block.boxes[-1], template)
        if keep:
            horizon.proven.note_arrival(solver, arrival, far[0].first, bounds, problem.multipliers(0))
        blocks = list(self._with_box(horizon, arrival.box).blocks)
        closed = blocks[-1]
        while blocks and excess(blocks[0].arrival.box, arrival.box) > TOO_WIDE:
            del blocks[0]
        lengths = self._adapt(lengths, blocks, arrival, far, problem.start_shares()[:size], solver.solvers)
        blocks = blocks[reaching_back(blocks, block.stop, min(2 * lengths.far, ceiling)) :]
        lengths = lengths._replace(start=reaching_back(blocks, block.stop, lengths.near))
        return horizon._replace(
            blocks=(*blocks, self.block_after(arrival, block.stop)), lengths=lengths, closed=closed
        )

    def _adapt(
        self,
        lengths: Lengths,
        blocks: list[Block],
        arrival: Arrival,
        far: Sequence[Block],
        shares: Array,
        solvers: Solvers,
    ) -> Lengths:
        """Try the near window at the arrival set's own row, and lengthen it until it does about as well."""
        structure, stop, axes = self.structure, far[-1].stop, self.directions[: self.model.size]
        near, loss, most = lengths.near, 0.0, structure.ceiling // 4
        if is_past(SOLVING_SHARE):  # There is no time for a trial, nor for windows as long as these.
            return lengths._replace(near=max(near // 2, 1), far=max(lengths.far // 2, SHORT // 2))
        while blocks and (window := blocks[reaching_back(blocks, stop, near) :])[0].first > far[0].first:
            probe = problem_of(window, 1, axes, solvers.quietly(), accuracy(lengths, far[-1].first))
            loss = excess(probe.propose().finish()[0], arrival.box) - 1
            if loss < LOSSES[1] and near == lengths.near:
                near = max(near * 3 // 4, 1)
            if loss <= LOSSES[0] or near >= most or window[0] is blocks[0]:
                break
            near = min((stop - window[0].first) * 3 // 2 + 1, most)
        rows, warned = stop - far[0].first, lengths.warned
        held_back = rows >= structure.ceiling and shares[structure.informed].max(initial=0) > WARNING_SHARE
        held_back = held_back and not all(np.isnan(block.readings.measurements).all() for block in far)
        if not warned and (held_back or (near >= most and loss > WARNING_LOSS)):
            warnings.warn(structure.complaint(), WindowWarning, stacklevel=2)
            warned = True
        lengths = lengths._replace(near=near, warned=warned)
        return lengths._replace(
            far=structure.next_far(lengths, rows, shares[structure.coupled].max(initial=0))
        )

    def program(self, horizon: Horizon, row: Row, solver: Solver) -> cvxpy.Problem:
        """Return the near window's programs, which sum the box's widths, or raise `EmptySet`."""
        from setvalued.solvers.riccati.program import as_problem

        window = self.with_stages()
        if self.structure.separate:
            horizon = window.begin(horizon, horizon.blocks[-1].boxes[-1], row.reading.step)
        near = Near(window._with_row(horizon, row, None)[0], 1, self.directions, solver.solvers)
        return as_problem(np.concatenate(near.parts), int(near.rows[0, 0]))


def arrival_from(bounds: Array, box: Array, template: Array) -> Arrival:
    """Return the arrival set with these bounds along the axes and a template, or raise `EmptySet`."""
    size = box.shape[1]
    box = within(bounds[:, :size], box)
    if (box[0] > box[1]).any() or (bounds[0] > bounds[1]).any():
        raise EmptySet
    if len(template) and np.isfinite(bounds[:, size:]).all():
        return Arrival.of(box, Slabs(template, *bounds[:, size:]))
    return Arrival.of(box)


def _with_open(horizon: Horizon, block: Block) -> Horizon:
    return Horizon(horizon.recent, horizon.lengths, (*horizon.blocks[:-1], block), *horizon[3:])


def _in_jobs(tasks: Iterator[tuple[Horizon, Near]]) -> Iterator[list[tuple[Horizon, Near]]]:
    """Group tasks until they are worth a thread. If drawing one fails, those before it are still yielded."""
    job, work = list[tuple[Horizon, Near]](), 0
    try:
        for task in tasks:
            job.append(task)
            work += task[1].work
            if work >= WORK_PER_JOB or len(job) >= 64:
                yield job
                job, work = [], 0
    except Exception:
        yield job
        raise
    yield job
