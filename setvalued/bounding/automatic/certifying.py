"""Show a witness how the automatic window derived its sets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.survey import Far, Survey
from setvalued.bounding.automatic.trail import Trail
from setvalued.bounding.automatic.views import Near, View
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.linear.solving import Problem
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Row
from setvalued.bounding.slabs import Region, Slabs
from setvalued.sets import Box, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid


class Notes:
    """The rows and the anchors of one run, with the sets that the witness has admitted."""

    def __init__(
        self, survey: Survey, start: tuple[Set, ...], first: int = 0, rows: Sequence[Row] = ()
    ) -> None:
        """Begin with the sets before step `first`, and any rows since whose boxes are proven."""
        self._survey, self._first, self._rows = survey, first, list(rows)
        self._anchors: dict[int, tuple[Region, ...]] = {first: start}  # by the step that follows them

    def note_row(
        self, bounder: Bounder, row: Row, frame: Array, near: Near, view: View
    ) -> tuple[View, tuple[Set, ...]]:
        """Record a row's frame, its box and its ellipsoid. Return the view and the sets to report."""
        step, limits = row.reading.step, self._survey.model.state_bounds
        before = self._anchors.get(step) or self._rows[-1].sets
        used = Premises(before[:1], (row._replace(sets=() if limits is None else (limits,)),))
        proven = _admit(bounder, trusted_box(*frame.copy()), used, np.zeros((0, 0)), "interval")
        view = self.note_box(bounder, row, bounder.hull([proven, *used.rows[0].sets]), near, view)
        rounds, sets = view.fit(keep=True), [self._rows[-1].sets[0]]
        if rounds.problem is not None:
            slabs = Slabs(view.faces, *rounds.bounds[0, :, frame.shape[1] :])
            sets.append(self._costate(bounder, slabs, rounds.problem, near.first, slice(None)))
        ellipsoid = trusted_ellipsoid(rounds.centers[0], rounds.shapes[0])
        return view, (
            sets[0],
            _admit(bounder, ellipsoid, Premises(tuple(sets), (row,)), rounds.weights, "round"),
        )

    def note_box(self, bounder: Bounder, row: Row, frame: Box, near: Near, view: View) -> View:
        """Record a row's box, within a proven frame. Return the view with the box to report."""
        self._rows.append(row._replace(sets=(frame, *self._survey.limit_sets)))
        box = frame
        if near.problem is not None:
            found = trusted_box(*near.bounds[0].copy())
            box = bounder.hull([frame, self._costate(bounder, found, near.problem, near.first, slice(None))])
        self._rows[-1] = row._replace(sets=(box, *self._survey.limit_sets))
        return view.with_hulls(np.array([[box.lower, box.upper]]))

    def note_anchor(self, bounder: Bounder, trail: Trail, far: Far | None) -> None:
        """Record the anchor that follows the last row."""
        if far is not None:
            anchor, size, row = trail.blocks[-1].anchor, self._survey.model.size, self._rows[-1]
            found = self._costate(
                bounder, trusted_box(*far.bounds[:, :size].copy()), far.problem, far.first, slice(2 * size)
            )
            slabs = [
                self._costate(bounder, s, far.problem, far.first, slice(2 * size, None)) for s in anchor.sets
            ]
            box = bounder.hull([row.sets[0], found])
            self._anchors[row.reading.step + 1], self._rows[-1] = (
                (box, *slabs),
                row._replace(sets=(box, *row.sets[1:])),
            )

    def _costate(self, bounder: Bounder, region: Region, problem: Problem, first: int, sides: slice) -> Any:
        premises = Premises(self._anchors[first], tuple(self._rows[first - self._first :]))
        return _admit(bounder, region, premises, problem.multipliers(0)[sides], "costate")


def _admit(bounder: Bounder, region: Region, premises: Premises, multipliers: Array, rule: str) -> Any:
    assert bounder.witness is not None
    return bounder.witness.admit(region, premises, multipliers, rule)
