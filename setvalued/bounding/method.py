"""The one interface of every way to bound a state: from sets and rows, proven sets and their multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.premises import Premises
from setvalued.bounding.slabs import Region, Slabs
from setvalued.errors import UnboundedError
from setvalued.sets import Box, Set
from setvalued.sets.ellipsoid import axis_bounds


class EmptySet(Exception):
    """The premises have been proven to hold no state."""


class Goal(NamedTuple):
    """The sets wanted: a box whose sides have their own multipliers, and an ellipsoid per row of weights."""

    sides: bool
    weights: Array
    relative: bool = False  # the weights count each state in units of its own width
    boxed: bool = False  # each ellipsoid gives way to its bounding box: objective (49), shared multipliers


class Derivation(NamedTuple):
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

    def derive(self, premises: Premises, goal: Goal, earlier: Derivation | None) -> Derivation:
        """Return the sets of `goal`, or raise `EmptySet`. `earlier` is what was tried before, if anything."""


class Witness(Protocol):
    """Is shown how each set was derived, so that it can write a proof."""

    #: Only the box and `error_bound` of each estimate are wanted, so other sets need not be shown.
    for_table: bool

    def admit(self, region: Region, premises: Premises, multipliers: Array, rule: str) -> Region:
        """Record a set, and return the one to use, which may be a little wider."""

    def enclose(self, box: Box, sets: Sequence[Region]) -> None:
        """Record that each side of `box` lies at or beyond the same side of one of the sets."""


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
