"""The horizon: all that an estimator remembers. It is immutable, so a step that raises changes nothing.

blocks     convex rows, far back, in blocks that each begin at an arrival set
recent     the last few rows, which are treated as they are: with model error, or as expression graphs
branches   parts of the set, each with its own box for every recent row, and its own hypothesis
archive    for unknown constants, the rows that the branches have left behind
diffuse    while the state has no bound along some directions, those and the rows so far
pending    the newest rows, while they await late readings
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.intervals import SMALLEST
from setvalued.sets import Set
from setvalued.solvers.riccati.support import opening
from setvalued.solvers.rows import Reading, Readings, Rows
from setvalued.solvers.stages import Region, Slabs
from setvalued.solvers.templates import edges_of, with_diagonals


class Past(NamedTuple):
    """A step that is done: sets that hold its state, a box around them, and its row as far as it is trusted.

    The row is a `Row` of stages, or among branches a `GraphRow`. What stands for the initial set has none.
    """

    held: tuple[Set, ...]
    lower: Array
    upper: Array
    row: Any = None

    @classmethod
    def of(cls, region: Set) -> Past:
        """Return the step of which only one set is known."""
        return cls((region,), region.lower, region.upper)

    @classmethod
    def within(cls, box: Array, row: Any) -> Past:
        """Return the step of a row of graphs, whose sets are the branches'."""
        return cls((), box[0], box[1], row)


class Arrival(NamedTuple):
    """An arrival set: what the rows before a window say about its start (Rao, Rawlings and Lee, 2001).

    It is a tight box and more sets. `opening` has the centered stages that say so.
    """

    box: Array
    sets: tuple[Any, ...]  # each a `Region`, or the first a `Zonotope`
    opening: Array

    @classmethod
    def of(cls, box: Array, *sets: Region) -> Arrival:
        """Return the arrival set that consists of a box and some sets."""
        return cls(box, sets, opening(box, sets))

    @property
    def slabs(self) -> Slabs:
        """Its template polytope, the faces of a parallelotope first. Without one, that is the box."""
        if self.sets and isinstance(self.sets[0], Slabs):
            return self.sets[0]
        return Slabs(np.eye(self.box.shape[1]), *self.box)

    @property
    def template(self) -> Array:
        """Directions that suit the shape of the sets near it."""
        if self.sets and isinstance(self.sets[0], Slabs):
            return self.sets[0].directions
        units = self.box[1] - self.box[0] + EPSILON * np.abs(self.box).max(axis=0) + SMALLEST
        return with_diagonals(np.diag(1 / units))

    @property
    def generators(self) -> Array:
        """The half-edges of that parallelotope, as columns."""
        slabs, size = self.slabs, self.box.shape[1]
        radii = (slabs.upper - slabs.lower)[:size] / 2
        return edges_of(slabs.directions[:size]) * radii


class Block(NamedTuple):
    """The rows after an arrival set. `boxes` begins with its box, and the stages are `centered` on those."""

    arrival: Arrival
    readings: Readings
    rows: Rows
    boxes: Array
    centered: Array

    @property
    def first(self) -> int:
        """The step of its first row."""
        return self.readings.first

    @property
    def stop(self) -> int:
        """The step after its last row."""
        return self.readings.first + self.readings.steps


@dataclass(eq=False)
class Branch:
    """Every trajectory that fits lies in some branch. A branch is changed only during the row that made it.

    Attributes
    ----------
    bounds
        ``(rows, 2, directions)``: the least and the greatest value along the axes, and then the template.
    trust
        ``(rows, sensors)``: the readings that are right, for the trajectories of this branch.
    ages
        Its hypothesis: which readings may yet be wrong. See `Cases`.
    tied
        The step up to which a merge has put something into the template bounds that the rows do not say.
    loss
        The share of the set's width that this branch's remainders cost.
    report
        What its last solve has found to blame: see `linearization`.
    """

    bounds: Array
    trust: Any
    ages: tuple[int, ...] = ()
    tied: int = -1
    loss: float = 0.0
    report: Any = None

    def halves(self, row: int, state: int) -> tuple[Branch, Branch]:
        """Split one side of one row's box in the middle."""
        first, second = replace(self, bounds=self.bounds.copy()), replace(self, bounds=self.bounds.copy())
        low, high = self.bounds[row, :, state]
        first.bounds[row, 1, state] = second.bounds[row, 0, state] = min(max(low / 2 + high / 2, low), high)
        return first, second


class Archive(NamedTuple):
    """Rows of graphs from before the recent ones, with what all branches agreed on. See `long_memory`."""

    rows: tuple[Any, ...]
    whole: Branch
    paving: Array  # boxes that cover the constants
    credit: float  # the work that a revisit may take,
    due: int  # from this step on


@dataclass(frozen=True, eq=False)
class Free:
    """``x = (middle ± radius) [1; t]`` for some t, in fractions. x also lies in the box `known`."""

    middle: Any
    radius: Any
    known: Array

    @cached_property
    def moved(self) -> Any:
        """Marks the states that depend on t."""
        return ((self.middle != 0) | (self.radius != 0))[:, 1:].any(axis=1)


class Diffuse(NamedTuple):
    """Each recent row with the state before it, the state now, and the states whose limits are set aside."""

    earlier: tuple[tuple[Free, Reading], ...] = ()
    free: Free | None = None
    unlimited: tuple[int, ...] = ()


class Lengths(NamedTuple):
    """How much is remembered, and what that has been judged by. See `lengths` for the rules."""

    near: int = 1  # the rows of the near window, before the newest arrival set
    far: int = 1  # and those of the far one
    start: int = 0  # the block that the near window begins with
    recent: int = 1  # the motions that the branches keep,
    due: int = 0  # until this step
    gained: float = 0.0  # by the long window over the recent rows, since that was last tested
    poor: int = 0  # for so many rows, the branches have been too few
    warned: bool = False  # of the ceiling on the far window
    owed: float = 0.1  # the share of a width that the long window has lately owed to the recursion
    interior: bool = False  # The simplex method has handed over to the interior-point method.


class Horizon(NamedTuple):
    """See the module. The last block is still open. Branches without rows only carry a hypothesis."""

    recent: tuple[Past, ...]
    lengths: Lengths = Lengths()
    blocks: tuple[Block, ...] = ()
    branches: tuple[Branch, ...] = ()
    archive: Archive | None = None
    pending: Readings | None = None
    nodes: tuple[Past, ...] = ()  # in distributed fusion, what each node holds
    diffuse: Diffuse | None = None
    hypotheses: Mapping[str, Horizon] = {}  # with faults, the horizon of each that is left, and nothing else
    begun: int | None = None  # the step that has ruled out "healthy"
    closed: Block | None = None  # the block that has ended last, which may be too wide to keep
    proven: Any = None  # while a proof is written, the blocks as it has them
    running: Any = None  # the tableaux of a simplex window, which follow from its blocks

    @property
    def is_branched(self) -> bool:
        """Whether the recent rows are graphs, and belong to branches."""
        return bool(self.branches) and len(self.branches[0].bounds) > 0


def hull_of(bounds: Array) -> Array:
    """Return bounds that hold those along the first axis."""
    hull: Array = bounds.max(axis=0)
    hull[..., 0, :] = bounds[..., 0, :].min(axis=0)
    return hull


def within(bounds: Array, boxes: Array) -> Array:
    """Return the intersections of boxes, whose corners cross where they are empty."""
    corners = np.minimum(bounds, boxes)
    np.maximum(bounds[..., 0, :], boxes[..., 0, :], out=corners[..., 0, :])
    return corners


def is_empty(bounds: Array) -> bool:
    """Tell whether the corners of some box cross."""
    return bool((bounds[..., 0, :] > bounds[..., 1, :]).any())


def narrow(bounds: Array, found: Array) -> bool:
    """Cut bounds to those that a solve has found, and tell whether anything is left. NaN cuts nothing."""
    lower, upper = bounds[..., 0, :], bounds[..., 1, :]
    np.fmax(lower, found[..., 0, :], out=lower)
    np.fmin(upper, found[..., 1, :], out=upper)
    return not (lower > upper).any()


def united(branches: Sequence[Branch], step: int) -> Branch:
    """Return one branch that holds several."""
    if len(branches) == 1:
        return branches[0]
    bounds, trust = branches[0].bounds.copy(), branches[0].trust
    for branch in branches[1:]:
        np.minimum(bounds[:, 0], branch.bounds[:, 0], out=bounds[:, 0])
        np.maximum(bounds[:, 1], branch.bounds[:, 1], out=bounds[:, 1])
        trust = trust & branch.trust
    return Branch(
        bounds, trust, tuple(map(max, zip(*(branch.ages for branch in branches), strict=True))), step
    )


def reaching_back(blocks: Sequence[Block], step: int, rows: int) -> int:
    """Return the place of the last block that begins at least so many rows before `step`, or else 0."""
    return next((i for i in reversed(range(len(blocks))) if blocks[i].first <= step - rows), 0)


def stages_of(blocks: Sequence[Block]) -> tuple[Array, ...]:
    """Return the centered stages of a window, in parts. Its row 0 is the arrival set."""
    return (blocks[0].arrival.opening, *(block.centered for block in blocks))
