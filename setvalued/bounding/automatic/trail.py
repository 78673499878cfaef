"""The rows that the automatic window remembers, in blocks that each begin at an anchor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.automatic.lengths import Lengths
from setvalued.bounding.kernels.rounding import SMALLEST
from setvalued.bounding.linear.shapes import with_diagonals
from setvalued.bounding.linear.solving import opening
from setvalued.bounding.linear.tape import Whole
from setvalued.bounding.rows import Readings, Rows
from setvalued.bounding.slabs import Region, Slabs


class Anchor(NamedTuple):
    """A tight frame for one step, more sets that hold its state, and the first row of a tape that says so."""

    frame: Array
    sets: tuple[Region, ...]
    opening: Array

    @classmethod
    def of(cls, frame: Array, *sets: Region) -> Anchor:
        """Return the anchor that consists of a frame and some sets."""
        return cls(frame, sets, opening(frame, sets))

    @property
    def slabs(self) -> Slabs:
        """Its slabs, the faces of a parallelotope first. Without any, they are the sides of the frame."""
        if self.sets and isinstance(self.sets[0], Slabs):
            return self.sets[0]
        return Slabs(np.eye(self.frame.shape[1]), *self.frame)

    @property
    def faces(self) -> Array:
        """Directions that suit the shape of the sets near it."""
        if self.sets and isinstance(self.sets[0], Slabs):
            return self.sets[0].directions
        units = self.frame[1] - self.frame[0] + EPSILON * np.abs(self.frame).max(axis=0) + SMALLEST
        return with_diagonals(np.diag(1 / units))

    @property
    def generators(self) -> Array:
        """The half-edges of that parallelotope, as columns."""
        slabs, size = self.slabs, self.frame.shape[1]
        radii = (slabs.upper - slabs.lower)[:size] / 2
        return np.asarray(np.linalg.solve(slabs.directions[:size], np.diag(radii)), np.float64)


class Block(NamedTuple):
    """The rows after an anchor. `frames` begins with the anchor's, and `tape` is made from them."""

    anchor: Anchor
    readings: Readings
    rows: Rows
    frames: Array
    tape: Array

    @classmethod
    def after(cls, anchor: Anchor, step: int, outputs: int, inputs: int) -> Block:
        """Return a block with no rows yet, whose first will be `step`."""
        readings = Readings(step, np.zeros((0, outputs)), np.zeros((0, inputs)), np.zeros(0))
        return cls(
            anchor, readings, Rows(np.zeros(0), np.zeros(0, np.int64), 0), anchor.frame[None], np.zeros(0)
        )

    @property
    def first(self) -> int:
        """The step of its first row."""
        return self.readings.first

    @property
    def stop(self) -> int:
        """The step after its last row."""
        return self.readings.first + self.readings.steps


class Trail(NamedTuple):
    """Blocks, of which the last is still open. The near window begins with ``blocks[start]``."""

    blocks: tuple[Block, ...]
    start: int
    lengths: Lengths
    closed: Block | None = None  # the block that has just ended, which may be too wide to keep

    @property
    def near(self) -> tuple[Block, ...]:
        """The blocks of the near window."""
        return self.blocks[self.start :]

    def newest(self, before: Trail) -> dict[int, Block]:
        """Return the block that was open in the trail just `before`, as it is now, by its first step."""
        return {
            block.first: block
            for block in (self.blocks[-1], self.closed)
            if block and block.first == before.blocks[-1].first
        }

    def with_open(self, block: Block) -> Trail:
        """Return the trail with another last block."""
        return Trail((*self.blocks[:-1], block), self.start, self.lengths)


def reaching_back(blocks: Sequence[Block], step: int, rows: int) -> int:
    """Return the place of the last block that begins at least so many rows before `step`, or else 0."""
    return next((i for i in reversed(range(len(blocks))) if blocks[i].first <= step - rows), 0)


def tapes(blocks: Sequence[Block]) -> tuple[Array, ...]:
    """Return the parts of the tape of a window. Its row 0 is the anchor."""
    return (blocks[0].anchor.opening, *(block.tape for block in blocks))


def last_rows(blocks: Sequence[Block], count: int) -> Whole:
    """Return the last rows of that tape, each to be bounded from the rows up to itself."""
    rows = blocks[-1].stop - blocks[0].first
    return np.arange(rows + 1 - count, rows + 1).repeat(2).reshape(count, 2)


@lru_cache(maxsize=8)
def axes(size: int) -> Array:
    """Return the directions of a box."""
    return np.eye(size)


def within_frames(bounds: Array, frames: Array) -> Array:
    """Return the intersections of boxes, whose corners cross where they are empty."""
    corners = np.minimum(bounds, frames)
    np.maximum(bounds[..., 0, :], frames[..., 0, :], out=corners[..., 0, :])
    return corners
