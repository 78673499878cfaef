"""Near windows, and what else a solved one can say about its rows when somebody wants to know."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.trail import Anchor, Trail, axes, last_rows, tapes, within_frames
from setvalued.bounding.linear.rounds import fit_ellipsoids
from setvalued.bounding.linear.solving import EXACT, Accuracy, Problem
from setvalued.bounding.linear.tape import BODY, KIND, ROW, Whole, pinned, plan_of
from setvalued.bounding.solvers import Solvers
from setvalued.bounding.waiting import patiently
from setvalued.sets.rounding import TINY

#: The slabs under an ellipsoid need no more than this.
ROUGH = Accuracy(2e-2, math.inf)
#: An aim of zero ends a solve as soon as some trajectory fits.
FEASIBLE = Accuracy(0.0, math.inf)


class Rounds(NamedTuple):
    """An ellipsoid for each row, the bounds along the axes and faces under it, and its weights."""

    centers: Array
    shapes: Array
    bounds: Array
    weights: Array
    problem: Problem | None


class View:
    """Some rows of a window, with the boxes `hulls`. With no tape, those are exact.

    A `relaxed` window has left out some of what is known, so other sets may say more.
    """

    relaxed = False
    #: The parts of a longer window and the rows in it. Its length suits any direction, and not only the axes.
    far: tuple[tuple[Array, ...], Whole] | None = None

    def __init__(
        self, hulls: Array, parts: tuple[Array, ...], rows: Whole, anchor: Anchor, solvers: Solvers
    ) -> None:
        self.hulls, self._parts, self._rows, self._anchor, self._solvers = hulls, parts, rows, anchor, solvers

    @classmethod
    def of(
        cls,
        bounds: Array,
        frames: Array,
        parts: tuple[Array, ...],
        rows: Whole,
        anchor: Anchor,
        solvers: Solvers,
    ) -> View:
        """Return the view of the rows before the first that no state fits. The anchor lends its faces."""
        hulls = within_frames(bounds, frames)
        if (crossed := hulls[:, 0] > hulls[:, 1]).any():
            hulls = hulls[: crossed.any(axis=1).argmax()]
        return cls(hulls, parts, rows, anchor, solvers)

    @cached_property
    def faces(self) -> Array:
        """The directions that the ellipsoids rest on, beside the axes."""
        size = self.hulls.shape[2]
        return self._anchor.faces if self._parts and size > 1 else np.zeros((0, size))

    def with_hulls(self, hulls: Array) -> View:
        """Return the view with other boxes."""
        view = copy.copy(self)
        view.hulls = hulls
        return view

    def as_relaxed(self) -> View:
        """Mark the view as relaxed, and return it."""
        self.relaxed = True
        return self

    def support(self, place: int, direction: Array) -> float:
        """Return an upper bound on ``direction'x`` at one of the rows."""
        if not self._parts or not direction.any():
            return math.inf
        exponent = math.frexp(np.abs(direction).max())[1]
        scaled = np.ldexp(direction, -exponent)
        if (np.ldexp(scaled, exponent) != direction).any():
            return math.inf
        (parts, rows), accuracy = self.far or (self._parts, self._rows), EXACT._replace(enough=math.inf)
        problem = Problem(parts, scaled[None], rows[place : place + 1], self._solvers.quietly(), accuracy)
        lower, upper = problem.propose().finish().flat
        with np.errstate(over="ignore"):
            return float(np.ldexp(upper, exponent)) + TINY if lower <= upper else math.inf

    def excludes(self, place: int, point: Array) -> bool:
        """Tell whether the window proves that the state of one of the rows is not at a point of its box."""
        if not self._parts or len(point) == 1:
            return False
        parts, rows = self.far or (self._parts, self._rows)
        tape = pinned(np.concatenate(parts), self._ends[place], point)
        problem = Problem(
            (tape,), 0 * point[None], rows[place : place + 1], self._solvers.quietly(), FEASIBLE
        )
        lower, upper = problem.propose().finish().flat
        return bool(lower > upper)

    @cached_property
    def _ends(self) -> Whole:
        parts, rows = self.far or (self._parts, self._rows)
        plan = plan_of(np.concatenate(parts), rows[-1, 0])[0]
        return plan[plan[:, KIND] == ROW, BODY][rows[:, 0]]

    @cached_property
    def rounds(self) -> Rounds:
        """The ellipsoids."""
        return self.fit(keep=False)

    def fit(self, keep: bool) -> Rounds:
        """Find the ellipsoids. With `keep`, the problem keeps its multipliers."""
        (count, _, size), bounds, problem = self.hulls.shape, self.hulls.copy(), None
        if len(self.faces):
            problem = Problem(self._parts, self.faces, self._rows, self._solvers.quietly(), ROUGH, None, keep)
            slabs = problem.propose().finish()
            slabs = np.where((slabs[:, 0] <= slabs[:, 1])[:, None], slabs, [[-np.inf], [np.inf]])
            bounds = np.concatenate([bounds, slabs], axis=2)
        directions = np.vstack([np.eye(size), self.faces])
        centers, shapes = np.empty((count, size)), np.empty((count, size, size))
        weights = np.empty((count, len(directions)))
        patiently(30.0 * count * size**3, fit_ellipsoids, directions, bounds, centers, shapes, weights)
        return Rounds(centers, shapes, bounds, weights, problem if keep else None)


class Near:
    """The near window of the last rows of a trail. `propose` may run in any thread."""

    def __init__(self, trail: Trail, count: int, solvers: Solvers, keep: bool = False) -> None:
        blocks, self._all, self._solvers = trail.near, trail.blocks, solvers
        self.first, self.rows, self._anchor = blocks[0].first, last_rows(blocks, count), blocks[-1].anchor
        self.bounds = self._frames = blocks[-1].frames[-count:]
        self.parts, self.problem, self.solvers, self.work = (), None, ["newton"] * count, count
        if len(blocks[-1].tape):
            self.parts, directions = tapes(blocks), axes(self._frames.shape[2])
            accuracy, start = trail.lengths.accuracy(blocks[-1].first), blocks[0].anchor.frame
            self.problem = Problem(self.parts, directions, self.rows, solvers, accuracy, start, keep)
            self.solvers, self.work = self.problem.solvers, count * sum(map(len, self.parts))

    parts: tuple[Array, ...]
    problem: Problem | None

    def propose(self) -> Near:
        """Run the compiled solver."""
        if self.problem is not None:
            self.problem.propose()
        return self

    def view(self) -> View:
        """Finish the solve, and return the rows before the first that no state fits."""
        if self.problem is not None:
            self.bounds = self.problem.finish()
        view = View.of(self.bounds, self._frames, self.parts, self.rows, self._anchor, self._solvers)
        if self.parts:
            view.far = tapes(self._all), self.rows + (self.first - self._all[0].first)
        return view
