"""Show a witness how the automatic window derived its sets.

A box and its slabs come from the same rows, so they are shown as one `Slabs` that begins with the axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.survey import Far, Survey
from setvalued.bounding.automatic.trail import Trail, axes, within_frames
from setvalued.bounding.automatic.views import Near, Rounds, View
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.linear.shapes import DIAGONAL_STATES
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
        self._survey, self._first = survey, first
        self._rows = [self._boxed(row, row.sets[0]) for row in rows]
        self._anchors: dict[int, tuple[Region, ...]] = {first: start}  # by the step that follows them

    def note_row(
        self, bounder: Bounder, row: Row, frame: Array, near: Near, view: View
    ) -> tuple[View, tuple[Set, ...]]:
        """Record a row's frame, its box and its ellipsoid. Return the view and the sets to report."""
        step, limits = row.reading.step, self._survey.model.state_bounds
        before = self._anchors.get(step) or self._rows[-1].sets
        used = Premises(before[:1], (row._replace(sets=() if limits is None else (limits,)),))
        proven = _admit(bounder, trusted_box(*frame.copy()), used, np.zeros((0, 0)), "interval")
        if bounder.witness and bounder.witness.for_table and frame.shape[1] > DIAGONAL_STATES:
            view = self.note_box(bounder, row, proven, near, view)  # No `error_bound` rests on its ellipsoid.
            return view, self._rows[-1].sets[:1]
        self._rows.append(self._boxed(row, proven))
        rounds = view.fit(keep=True)
        sets = self._near(bounder, near, view.faces, rounds)
        ellipsoid = trusted_ellipsoid(rounds.centers[0], rounds.shapes[0])
        ellipsoid = _admit(bounder, ellipsoid, Premises(sets, ()), rounds.weights, "round")
        return view.with_hulls(np.array([[sets[0].lower, sets[0].upper]])), (sets[0], ellipsoid)

    def note_box(self, bounder: Bounder, row: Row, frame: Box, near: Near, view: View) -> View:
        """Record a row's box, within a proven frame. Return the view with the box to report."""
        self._rows.append(self._boxed(row, frame))
        box = self._near(bounder, near)[0]
        return view.with_hulls(np.array([[box.lower, box.upper]]))

    def note_anchor(self, bounder: Bounder, trail: Trail, far: Far | None) -> None:
        """Record the anchor that follows the last row."""
        if far is not None:
            anchor, size = trail.blocks[-1].anchor, self._survey.model.size
            faces = anchor.slabs.directions if anchor.sets else np.zeros((0, size))
            count = size + len(faces)
            self._anchors[self._rows[-1].reading.step + 1] = self._narrow(
                bounder, far.first, faces, far.bounds[:, :count], far.problem.multipliers(0)[: 2 * count]
            )

    def _near(
        self, bounder: Bounder, near: Near, faces: Array | None = None, rounds: Rounds | None = None
    ) -> tuple[Any, ...]:
        """Record what the near window proves, along the axes and the faces of any `rounds`."""
        if near.problem is None:
            return self._rows[-1].sets[:1]
        bounds, multipliers, size = near.bounds[0], near.problem.multipliers(0), self._survey.model.size
        if faces is None or rounds is None or rounds.problem is None:
            return self._narrow(bounder, near.first, np.zeros((0, size)), bounds, multipliers)
        bounds = np.hstack([bounds, rounds.bounds[0, :, size:]])
        multipliers = np.vstack([multipliers, rounds.problem.multipliers(0)])
        return self._narrow(bounder, near.first, faces, bounds, multipliers)

    def _narrow(
        self, bounder: Bounder, first: int, faces: Array, bounds: Array, multipliers: Array
    ) -> tuple[Any, ...]:
        """Record the bounds of a window from step `first` on. Return the last row's box, and any slabs."""
        assert bounder.witness is not None
        frame, size = self._rows[-1].sets[0], self._survey.model.size
        premises = Premises(self._anchors[first], tuple(self._rows[first - self._first :]))
        corners = bounds.copy()
        region = Slabs(np.vstack([axes(size), faces]), *corners) if len(faces) else trusted_box(*corners)
        found = _admit(bounder, region, premises, multipliers, "costate")
        corners = np.array([found.lower[:size], found.upper[:size]])
        box = trusted_box(*within_frames(corners, np.array([frame.lower, frame.upper])))
        bounder.witness.enclose(box, [frame, found])
        self._rows[-1] = self._boxed(self._rows[-1], box)
        return (box, found) if len(faces) else (box,)

    def _boxed(self, row: Row, box: Set) -> Row:
        return row._replace(sets=(box, *self._survey.limit_sets))


def _admit(bounder: Bounder, region: Region, premises: Premises, multipliers: Array, rule: str) -> Any:
    assert bounder.witness is not None
    return bounder.witness.admit(region, premises, multipliers, rule)
