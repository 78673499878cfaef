"""Bound each state from the rows on both sides of it, with the windows of `survey` reaching both ways."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.lengths import LOSSES, Lengths, Structure
from setvalued.bounding.automatic.survey import TOO_WIDE, anchor_from
from setvalued.bounding.automatic.trail import Anchor, Block, axes, reaching_back, tapes
from setvalued.bounding.automatic.views import View
from setvalued.bounding.kernels.layout import WITHIN
from setvalued.bounding.linear.solving import UNBOUND, Problem, as_rows, excess, resting_link, tape_of
from setvalued.bounding.links import set_link
from setvalued.bounding.method import EmptySet
from setvalued.bounding.solvers import Solvers
from setvalued.bounding.waiting import on_all_cores
from setvalued.sets.box import trusted_box


def smoothed_views(
    blocks: Sequence[Block], structure: Structure, far: int, filtered: Array, solvers: Solvers
) -> Iterator[tuple[Block, View, list[str]]]:
    """Yield each block from the last, with its rows up to any that no state fits, and their solvers."""
    problems = _Backwards(blocks, structure, Lengths(far=far), solvers).problems()
    for block, problem in on_all_cores(lambda task: (task[0], task[1] and task[1].propose()), problems):
        frames = filtered[block.first : block.stop]
        if problem is None:
            yield block, View(frames[:-1], (), np.zeros((0, 2), np.int64), block.anchor, solvers), []
            return
        yield (
            block,
            View.of(problem.finish(), frames, problem.parts, problem.rows, block.anchor, solvers),
            problem.solvers,
        )


class _Backwards:
    """Goes through all the blocks of a log from the last, and sets a smoothed anchor at the end of each."""

    def __init__(
        self, blocks: Sequence[Block], structure: Structure, lengths: Lengths, solvers: Solvers
    ) -> None:
        self._blocks, self._structure, self._lengths, self._solvers = blocks, structure, lengths, solvers
        self._closings: dict[int, Array] = {}

    def problems(self) -> Iterator[tuple[Block, Problem | None]]:
        """Yield each block with the problem of bounding its rows, or with None if no state fits its last."""
        blocks, lengths = self._blocks, self._lengths
        size, near = blocks[0].frames.shape[2], 1
        for i in reversed(range(len(blocks))):
            block = blocks[i]
            if i + 1 < len(blocks):
                faces = blocks[i + 1].anchor.slabs.directions[: None if size > 1 else 0]
                far = self._problem(i, lengths.far, np.vstack([axes(size), faces]), 1)
                try:
                    anchor = anchor_from(far.propose().finish()[0], block.frames[-1], faces)
                except EmptySet:
                    yield block, None
                    return
                near = max(near * 3 // 4, 1)
                while near < min(lengths.far, self._structure.ceiling // 4):
                    if (
                        excess(self._problem(i, near, axes(size), 1).propose().finish()[0], anchor.frame)
                        <= 1 + LOSSES[0]
                    ):
                        break
                    near = 2 * max(near, block.readings.steps)
                self._closings[i] = _closing(anchor, block.frames[-1])
            yield block, self._problem(i, near, axes(size), block.readings.steps)

    def _problem(self, i: int, reach: int, directions: Array, count: int) -> Problem:
        """Return the problem of the last `count` rows of block i, from so many rows before and after."""
        blocks, stop = self._blocks, self._blocks[i].stop
        first = reaching_back(blocks[max(i - reach - 1, 0) : i + 1], stop - count + 1, reach) + max(
            i - reach - 1, 0
        )
        while first < i and excess(blocks[first].anchor.frame, blocks[i].frames[-1]) > TOO_WIDE:
            first += 1
        last = next((j for j in range(i, len(blocks)) if blocks[j].stop >= stop + reach), len(blocks) - 1)
        parts = (
            *tapes(blocks[first : last + 1]),
            *([self._closings[last]] if last in self._closings else []),
        )
        origin = blocks[first].first - 1
        rows = np.full((count, 2), blocks[last].stop - 1 - origin + (last in self._closings))
        rows[:, 0] = range(stop - count - origin, stop - origin)
        return Problem(
            parts,
            directions,
            rows,
            self._solvers,
            self._lengths.accuracy(blocks[-1].first),
            blocks[first].anchor.frame,
        )


def _closing(anchor: Anchor, frame: Array) -> Array:
    """Return one more row of tape, in which the state stays where it is, within an anchor's sets."""
    links = [set_link(WITHIN, region) for region in (trusted_box(*anchor.frame), *anchor.sets)]
    return tape_of(as_rows([[resting_link(frame.shape[1]), *links]]), np.array([frame, frame]), UNBOUND)
