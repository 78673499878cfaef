"""The methods that give a box by linear duality: one row by intervals, and a window of any length."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.linear.frames import EMPTY, OVERFLOW, find_frames
from setvalued.bounding.linear.solving import (
    EXACT,
    Problem,
    always_binding,
    as_rows,
    excess,
    opening,
    resting_link,
    tape_of,
    within_links,
)
from setvalued.bounding.method import Derivation, EmptySet, Goal, common_corners, overflow
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Row, Rows
from setvalued.bounding.solvers import Solvers
from setvalued.bounding.waiting import patiently
from setvalued.sets.box import trusted_box

#: A start that is wider than the result by the first factor costs digits, and by the second all of them.
WIDE, HOPELESS = 1e10, 1e14


class Intervals:
    """Moves the box of the step before, and cuts it by each reading in turn. It takes no model error."""

    def derive(self, premises: Premises, goal: Goal, earlier: Derivation | None) -> Derivation:
        """See `Method`."""
        assert not premises.uncertain
        place = premises.target % len(premises.rows)
        used = Premises(premises.rows[place - 1].sets if place else premises.start, (premises.rows[place],))
        frames = _frames(used)
        rows = as_rows([_own_links(used.rows[0], frames.shape[2])])
        frames = frames_after(rows, frames[0], frames[1], frames[0], used.step)[0]
        if len(frames) < 2:
            raise EmptySet
        return Derivation(
            used, "interval", (trusted_box(*frames[1]),), (np.zeros((0, 0)),), frames[1], "newton"
        )


class LongWindow:
    """Bounds each side over all the rows at once. Every row needs a box or an ellipsoid among its sets."""

    def __init__(self, solvers: Solvers) -> None:
        self._solvers = solvers

    def derive(self, premises: Premises, goal: Goal, earlier: Derivation | None) -> Derivation:
        """See `Method`."""
        tape, frames = premises_tape(premises)
        place, size = 1 + premises.target % len(premises.rows), frames.shape[2]
        rows = np.array([[place, len(premises.rows)]])
        problem = Problem((tape,), np.eye(size), rows, self._solvers, EXACT, frames[0], keep=True)
        corners = problem.propose().finish()[0]
        if (corners[0] > corners[1]).any():
            raise EmptySet
        box = trusted_box(*corners)
        return Derivation(premises, "costate", (box,), (problem.multipliers(0),), corners, problem.solvers[0])


def premises_tape(premises: Premises) -> tuple[Array, Array]:
    """Return the tape of some premises, and its frames."""
    frames = _frames(premises)
    size = frames.shape[2]
    rows = as_rows([[*_own_links(row, size), *within_links(row.sets)] for row in premises.rows])
    return np.concatenate(
        [opening(frames[0], premises.start), tape_of(rows, frames, always_binding(size))]
    ), frames


def frames_after(rows: Rows, before: Array, limits: Array, fresh: Array, step: int) -> tuple[Array, int]:
    """Return the frame `before`, those of the rows from `step` on, and why `find_frames` stopped."""
    frames = np.empty((len(rows.ends) + 1, *before.shape))
    frames[0] = before
    work = len(rows.links) * before.size
    count, status = patiently(work, find_frames, rows.links, rows.ends, limits, fresh, frames)
    if status == OVERFLOW and not count:
        raise overflow(step)
    return frames[: count + 1], EMPTY if status == OVERFLOW else status


def without_wide_rows(premises: Premises, lower: Array, upper: Array) -> Iterator[Premises]:
    """Yield the premises and, if they begin far wider than `lower` and `upper`, their later rows alone."""
    result, place = np.array([lower, upper]), premises.target % len(premises.rows)
    factor = excess(np.array(common_corners(premises.start)), result)
    if factor < HOPELESS or not place:
        yield premises
    if factor > WIDE and place:
        narrow = (
            excess(np.array(common_corners(row.sets)), result) < WIDE for row in premises.rows[: place - 1]
        )
        first = next((k for k, fits in enumerate(narrow) if fits), place - 1) + 1
        target = -1 if premises.target == -1 else place - first
        yield Premises(premises.rows[first - 1].sets, premises.rows[first:], target)


def _frames(premises: Premises) -> Array:
    return np.array([common_corners(sets) for sets in (premises.start, *(row.sets for row in premises.rows))])


def _own_links(row: Row, size: int) -> list[Array]:
    return [row.links] if row.reading.step else [resting_link(size), row.links]
