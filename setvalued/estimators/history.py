"""What a recursion remembers, and the settings that say how much."""

from __future__ import annotations

from typing import NamedTuple

from setvalued.arrays import Array
from setvalued.bounding.method import Goal
from setvalued.bounding.rows import Row
from setvalued.models import BaseModel
from setvalued.sets import Box, Ellipsoid, Set

#: Beside a long window, the S-procedure takes this many rows of a model with an LFR, which it treats exactly.
SHORT_WINDOW = 3


class Past(NamedTuple):
    """A step that is done: sets that hold its state, a box around them, and its row as far as it is trusted.

    The entry that stands for the initial set has no row.
    """

    held: tuple[Set, ...]
    lower: Array
    upper: Array
    row: Row | None


History = tuple[Past, ...]


class Shape(NamedTuple):
    """The settings of a recursion. See `Premises` for `reach` and `uncertain`."""

    goal: Goal
    window: int | None
    windowed: bool
    limits: Set | None
    uncertain: bool
    reach: int

    @classmethod
    def of(cls, model: BaseModel, goal: Goal, window: int | None, windowed: bool, uncertain: bool) -> Shape:
        """Return the settings for a model."""
        return cls(goal, window, windowed, model.state_bounds, uncertain, SHORT_WINDOW if uncertain else 1)


def boxed(row: Row, box: Box) -> Row:
    """Return the row with `box` in the place of its boxes, which it lies within."""
    sets: tuple[Set, ...] = (box, *[region for region in row.sets if isinstance(region, Ellipsoid)])
    return Row(row.reading, row.links, row.slots, row.unknowns, row.uncertain, sets)
