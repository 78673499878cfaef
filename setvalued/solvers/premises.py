"""What a solve is given and what it returns: sets and rows, the sets wanted, and a certificate."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from setvalued.arrays import Array
from setvalued.errors import UnboundedError
from setvalued.sets import Box, Set
from setvalued.sets.ellipsoid import axis_bounds
from setvalued.solvers.rows import Row
from setvalued.solvers.stages import MARK, MOVE, WITHIN, Region, Slabs, new_stage, set_stage


class Premises(NamedTuple):
    """The `start` sets hold the state one step before the first row, or at step 0 if that is the first.

    The state to bound is that of ``rows[target]``. Multipliers come in the order of the chain: the start
    sets, and for each row its motion, the sensors that have a value, and its sets.

    `recent` offers the long-window form, which needs a box among the sets of every other row. It holds the
    sets that would be the start if only the last `reach` rows up to the target were used.
    """

    start: tuple[Region, ...]
    rows: tuple[Row, ...]
    target: int = -1
    recent: tuple[Region, ...] = ()
    reach: int = 1

    @property
    def uncertain(self) -> bool:
        """Whether there is model error, which only the S-procedure treats exactly."""
        return self.rows[-1].uncertain

    @property
    def step(self) -> int:
        """The step of the state to bound."""
        return self.rows[self.target].reading.step

    def shortened(self) -> Premises:
        """Return the premises that start at the `recent` sets, and go as far past the target as before it."""
        place = self.target % len(self.rows)
        first = max(place + 1 - self.reach, 0)
        rows = self.rows[first : place + self.reach]
        return Premises(self.recent, rows, -1 if rows[-1] is self.rows[place] else place - first)

    def most_bounds(self, size: int) -> int:
        """Return a number that the bounds of the chain do not exceed."""
        return size * len(self.start) + sum(row.unknowns + size * len(row.sets) for row in self.rows)

    def chain(self) -> Array:
        """Return all the stages, packed in one array."""
        stages = [set_stage(WITHIN if i else MOVE, region) for i, region in enumerate(self.start)]
        for i, row in enumerate(self.rows):
            stages.append(row.stages)
            for region in row.sets:
                stages.append(set_stage(WITHIN, region))
            if i == self.target:
                stages.append(new_stage(MARK, 0, 0, 0, 0, 0))
        return np.concatenate(stages)

    def replacing(self, row: Row) -> Premises:
        """Return the premises with another row in the place of the target."""
        rows = list(self.rows)
        rows[self.target] = row
        return self._replace(rows=tuple(rows))


class EmptySet(Exception):
    """The premises have been proven to hold no state."""


class Goal(NamedTuple):
    """The sets wanted: a box whose sides have their own multipliers, and an ellipsoid per row of weights."""

    sides: bool
    weights: Array
    relative: bool = False  # the weights count each state in units of its own width
    boxed: bool = False  # each ellipsoid gives way to its bounding box: objective (49), shared multipliers


class Certificate(NamedTuple):
    """Sets that hold the state, and why.

    `rule` says how to read the multipliers, in the words of a proof. An ellipsoid has one row of them. A box
    has two for each state: for its lower side, then for its upper.
    """

    premises: Premises
    rule: str
    sets: tuple[Set, ...]
    multipliers: tuple[Array, ...]
    corners: Array  # of a box around the intersection of the sets
    solver: str
    stalled: Array | None = None  # marks the programs that are left for another method
    blurred: bool = False  # rounding has cost width, which the long-window form can win back


class Method(Protocol):
    """A way to bound a state."""

    def derive(self, premises: Premises, goal: Goal, earlier: Certificate | None) -> Certificate:
        """Return the sets of `goal`, or raise `EmptySet`. `earlier` is what was tried before, if anything."""


class Prover(Protocol):
    """Checks each certificate exactly, and writes a proof. The run goes on from the set that it admits."""

    #: Only the box and `error_bound` of each estimate are wanted, so other sets need not be shown.
    for_table: bool

    def admit(self, region: Region, premises: Premises, multipliers: Array, rule: str) -> Region:
        """Record a set, and return the one to use, which may be a little wider."""

    def enclose(self, box: Box, sets: Sequence[Region]) -> None:
        """Record that each side of `box` lies at or beyond the same side of one of the sets."""

    def supposing(self, sensors: tuple[int, ...]) -> AbstractContextManager[None]:
        """Within this, sets are taken to hold only if those sensors are right at the current step."""

    def refute(self, premises: Premises) -> None:
        """Record that no state fits the premises, the model's limits and the sets of the supposed case."""

    def unite(self, region: Set, parts: dict[tuple[int, ...], Set]) -> Set:
        """Record a set around that of each case which is not refuted. Return the one to use."""


def common_corners(sets: Sequence[Region]) -> tuple[Array, Array]:
    """Return the corners of a box around what the boxes and ellipsoids share, or raise `EmptySet`."""
    lowers, uppers = zip(*(_corners(region) for region in sets if not isinstance(region, Slabs)), strict=True)
    lower, upper = reduce(np.maximum, lowers), reduce(np.minimum, uppers)
    if (lower > upper).any():
        raise EmptySet
    return lower, upper


def _corners(region: Set) -> tuple[Array, Array]:
    if isinstance(region, Box):
        return region.lower, region.upper
    return axis_bounds(region.center, region.shape_matrix)


def overflow(step: int) -> UnboundedError:
    """Return the error of bounds that have grown too large."""
    return UnboundedError(
        f"Step {step}: the bounds have outgrown floating point. "
        "Keep the sets under 1e140. An unstable state needs a sensor that sees it, or state_bounds."
    )
