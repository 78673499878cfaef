"""Add rows to a trail, state their near windows, and set anchors."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.lengths import LOSSES, WARNING_LOSS, WARNING_SHARE, Lengths, Structure
from setvalued.bounding.automatic.trail import (
    Anchor,
    Block,
    Trail,
    axes,
    last_rows,
    reaching_back,
    tapes,
    within_frames,
)
from setvalued.bounding.linear.frames import STALE
from setvalued.bounding.linear.method import frames_after
from setvalued.bounding.linear.shapes import follow, with_diagonals
from setvalued.bounding.linear.solving import (
    UNBOUND,
    Accuracy,
    Problem,
    always_binding,
    excess,
    resting_link,
    tape_of,
    within_links,
)
from setvalued.bounding.method import EmptySet
from setvalued.bounding.rows import Readings, RowMaker, Rows
from setvalued.bounding.slabs import Slabs
from setvalued.bounding.solvers import Solvers
from setvalued.errors import WindowWarning
from setvalued.models import BaseModel
from setvalued.sets import Box, Set

#: No window starts at an anchor that is this many times wider than the newest. Rounding would outweigh it.
TOO_WIDE = 1e12


class Stretch(NamedTuple):
    """Rows of one block, with the trail before them, with them, and after any anchor at their end.

    `after` is None if no state fits the last of them.
    """

    readings: Readings
    before: Trail
    within: Trail | None
    after: Trail | None


class Far(NamedTuple):
    """A solved far window, its bounds, and its first step."""

    problem: Problem
    bounds: Array
    first: int


class Survey:
    """The automatic window of one model. With `binding`, every frame restricts its state."""

    def __init__(self, model: BaseModel, maker: RowMaker, structure: Structure, binding: bool) -> None:
        self.structure, self.model, self.maker = structure, model, maker
        limits = model.state_bounds
        self.limit_sets = () if limits is None or isinstance(limits, Box) else (limits,)
        self._limits = (
            -always_binding(model.size) if limits is None else np.array([limits.lower, limits.upper])
        )
        self.binding = (
            always_binding(model.size) if binding else self._limits if isinstance(limits, Box) else UNBOUND
        )

    def with_tapes(self) -> Survey:
        """Return a survey that writes tapes even where frames alone would be exact."""
        survey = copy.copy(self)
        survey.structure = self.structure._replace(separate=False)
        return survey

    def begin(self, initial: Set) -> Trail:
        """Return the trail before any row."""
        return self.begin_at(
            np.array([initial.lower, initial.upper]), 0, *[initial] * (not isinstance(initial, Box))
        )

    def begin_at(self, frame: Array, step: int, *sets: Set) -> Trail:
        """Return the trail that knows only a frame and some sets, from before the row of `step`."""
        anchor = Anchor(frame, (), np.zeros(0)) if self.structure.separate else Anchor.of(frame, *sets)
        return Trail((self.block_after(anchor, step),), 0, self.structure.first_lengths())

    def rows(self, readings: Readings) -> Rows:
        """Return the `prepared` links of some readings."""
        return self.prepared(readings, self.maker.rows(readings))

    def block_after(self, anchor: Anchor, step: int) -> Block:
        """Return an empty block."""
        return Block.after(anchor, step, self.model.outputs, self.model.input_size)

    def prepared(self, readings: Readings, rows: Rows) -> Rows:
        """Return rows as a tape takes them: each with a motion, and with limits that no frame stands for."""
        if readings.first == 0:
            resting = resting_link(self.model.size)
            rows = Rows(np.concatenate([resting, rows.links]), rows.ends + len(resting), rows.unknowns)
        for link in within_links(self.limit_sets):
            links = [part for row in np.split(rows.links, rows.ends[:-1]) for part in (row, link)]
            rows = Rows(np.concatenate(links), rows.ends + len(link) * np.arange(1, readings.steps + 1), 0)
        return rows

    def stretches(self, trail: Trail, readings: Readings, solvers: Solvers) -> Iterator[Stretch]:
        """Go through readings of a model with no LFR. The near windows are left for the caller to solve."""
        for part, rows in self.maker.in_parts(readings):
            rows, done = self.prepared(part, rows), 0
            while done < part.steps:
                frames, stale = self.frames(trail, rows.part(done, done + self.room(trail)))
                if not len(frames):
                    yield Stretch(part.part(done, done + 1), trail, None, None)
                    return
                taken, stop = part.part(done, done + len(frames)), done + len(frames)
                within = after = self.extend(trail, taken, rows.part(done, stop), frames)
                if stale or self.is_due(within):
                    try:
                        after = self.close(within, solvers)[0]
                    except EmptySet:
                        yield Stretch(taken, trail, within, None)
                        return
                yield Stretch(taken, trail, within, after)
                trail, done = after, stop

    def frames(self, trail: Trail, rows: Rows) -> tuple[Array, bool]:
        """Return the frames of the next rows, up to a stale one or to one that no state fits."""
        block = trail.blocks[-1]
        frames, status = frames_after(rows, block.frames[-1], self._limits, block.anchor.frame, block.stop)
        return frames[1:], status == STALE

    def extend(self, trail: Trail, readings: Readings, rows: Rows, frames: Array) -> Trail:
        """Return the trail with more rows in its open block."""
        block = trail.blocks[-1]
        frames = np.concatenate([block.frames, frames])
        if self.structure.separate:
            return trail.with_open(Block(block.anchor, readings, rows, frames, block.tape))
        tape = np.concatenate([block.tape, tape_of(rows, frames[block.readings.steps :], self.binding)])
        return trail.with_open(
            Block(block.anchor, block.readings.then(readings), block.rows.then(rows), frames, tape)
        )

    def reframed(self, trail: Trail, frame: Array) -> Trail:
        """Return the trail with a tighter frame for its last row."""
        block = trail.blocks[-1]
        frames = np.concatenate([block.frames[:-1], frame[None]])
        return trail.with_open(block._replace(frames=frames, tape=tape_of(block.rows, frames, self.binding)))

    def is_due(self, trail: Trail) -> bool:
        """Tell whether the open block is full."""
        return self.structure.separate or self.room(trail) <= 0

    def room(self, trail: Trail) -> int:
        """Return how many more rows the open block takes."""
        return self.structure.block(trail.lengths) - trail.blocks[-1].readings.steps

    def close(self, trail: Trail, solvers: Solvers, keep: bool = False) -> tuple[Trail, Far | None]:
        """End the open block with an anchor, or raise `EmptySet`."""
        block, lengths, size = trail.blocks[-1], trail.lengths, self.model.size
        if self.structure.separate:
            return self.begin_at(block.frames[-1], block.stop), None
        far = trail.blocks[reaching_back(trail.blocks, block.stop, lengths.far) :]
        faces = np.zeros((0, size))
        if size > 1:
            faces = follow(block.anchor.generators, block.tape, block.readings.steps, block.frames[-1])
            faces = with_diagonals(faces, lasting=lengths.far == self.structure.ceiling)
        problem = last_row_problem(
            far, np.vstack([axes(size), faces]), solvers, lengths.accuracy(block.first), keep
        )
        bounds = problem.propose().finish()[0]
        anchor = anchor_from(bounds, block.frames[-1], faces)
        blocks = list(self.reframed(trail, anchor.frame).blocks)
        closed = blocks[-1]
        while blocks and excess(blocks[0].anchor.frame, anchor.frame) > TOO_WIDE:
            del blocks[0]
        lengths = self._adapt(lengths, blocks, anchor, far, problem.start_shares()[:size], solvers)
        blocks = [*blocks[reaching_back(blocks, block.stop, min(2 * lengths.far, self.structure.ceiling)) :]]
        start = reaching_back(blocks, block.stop, lengths.near)
        return Trail((*blocks, self.block_after(anchor, block.stop)), start, lengths, closed), Far(
            problem, bounds, far[0].first
        )

    def _adapt(
        self,
        lengths: Lengths,
        blocks: list[Block],
        anchor: Anchor,
        far: Sequence[Block],
        shares: Array,
        solvers: Solvers,
    ) -> Lengths:
        """Try the near window at the anchor's own row, and lengthen it until it does about as well."""
        structure, stop = self.structure, far[-1].stop
        near, loss, most = lengths.near, 0.0, structure.ceiling // 4
        while blocks and (window := blocks[reaching_back(blocks, stop, near) :])[0].first > far[0].first:
            probe = last_row_problem(
                window, axes(self.model.size), solvers.quietly(), lengths.accuracy(far[-1].first)
            )
            loss = excess(probe.propose().finish()[0], anchor.frame) - 1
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
        lengths = Lengths(near, lengths.far, warned)
        return lengths._replace(
            far=structure.next_far(lengths, rows, shares[structure.coupled].max(initial=0))
        )


def last_row_problem(
    blocks: Sequence[Block], directions: Array, solvers: Solvers, accuracy: Accuracy, keep: bool = False
) -> Problem:
    """Return the problem of bounding the last row of some blocks from all of them."""
    return Problem(
        tapes(blocks), directions, last_rows(blocks, 1), solvers, accuracy, blocks[0].anchor.frame, keep
    )


def anchor_from(bounds: Array, frame: Array, faces: Array) -> Anchor:
    """Return the anchor with these bounds along the axes and the faces, or raise `EmptySet`."""
    size = frame.shape[1]
    frame = within_frames(bounds[:, :size], frame)
    if (frame[0] > frame[1]).any() or (bounds[0] > bounds[1]).any():
        raise EmptySet
    if len(faces) and np.isfinite(bounds[:, size:]).all():
        return Anchor.of(frame, Slabs(faces, *bounds[:, size:]))
    return Anchor.of(frame)
