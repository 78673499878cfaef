"""Estimates of the automatic window. They keep its rows, and solve again for what a box cannot say."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from setvalued.arrays import as_vector, frozen
from setvalued.bounding.automatic.views import View
from setvalued.bounding.linear.shapes import DIAGONAL_STATES
from setvalued.estimators.batches import Batch
from setvalued.estimators.estimate import NO_NODES, Estimate, distance_bound
from setvalued.sets import Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid

#: An ellipsoid can lower `error_bound` only if the box's diagonal is longer than this many of its sides.
ROUND_ENOUGH = 1.08


class ViewedEstimate(Estimate):
    """One row of a `View`. Unless it is given `sets`, its ellipsoid is found when it is first needed."""

    #: Tells a plot that `support` says more than the sets do.
    keeps_rows = True

    _view: View
    _place: int
    _given: tuple[Set, ...] | None

    def __init__(
        self,
        step: int,
        view: View,
        place: int,
        solver: str,
        faulty: tuple[str, ...] = (),
        sets: tuple[Set, ...] | None = None,
    ) -> None:
        hull = frozen(view.hulls[place].copy())
        fields = {"step": step, "lower": hull[0], "upper": hull[1], "solver": solver, "faulty": faulty}
        vars(self).update(fields, nodes=NO_NODES, _view=view, _place=place, _given=sets)

    @cached_property
    def sets(self) -> tuple[Set, ...]:  # type: ignore[override]
        """The box, and an ellipsoid."""
        if self._given is not None:
            return self._given
        centers, shapes = self._view.rounds[:2]
        ellipsoid = trusted_ellipsoid(centers[self._place].copy(), shapes[self._place].copy())
        return trusted_box(self.lower, self.upper), ellipsoid

    @property
    def error_bound(self) -> float:
        """A guaranteed Euclidean distance from `center` to the true state."""
        lower, upper = self.lower.tolist(), self.upper.tolist()
        plain, longest = (
            distance_bound(lower, upper),
            max(b / 2 - a / 2 for a, b in zip(lower, upper, strict=True)),
        )
        may_help = len(self._view.faces) and len(lower) <= DIAGONAL_STATES and plain > ROUND_ENOUGH * longest
        return distance_bound(lower, upper, self.sets) if self._given or may_help else plain

    def contains(self, x: ArrayLike) -> bool:
        """Tell whether the point `x` lies in the estimate. It does not if the window's rows rule it out."""
        point = as_vector(x, "x", len(self.lower))
        inside = (
            super().contains(point) if self._given else trusted_box(self.lower, self.upper).contains(point)
        )
        return inside and not self._view.excludes(self._place, point)

    def support(self, a: ArrayLike) -> float:
        """Return the largest value of ``a'x`` that the window's rows allow, rounded up."""
        direction = as_vector(a, "a", len(self.lower))
        bound = min(
            self._view.support(self._place, direction), trusted_box(self.lower, self.upper).support(direction)
        )
        return min(bound, super().support(direction)) if self._view.relaxed else bound

    def __reduce__(self) -> tuple[Any, ...]:
        return ViewedEstimate, (self.step, self._view, self._place, self.solver, self.faulty, self._given)


class Viewed(Batch):
    """All the rows of a `View`."""

    def __init__(self, first: int, view: View, solvers: Sequence[str]) -> None:
        super().__init__(first, view.hulls, solvers)
        self.view = view

    def _make(self, place: int) -> Estimate:
        return ViewedEstimate(self.first + place, self.view, place, self.solvers[place])
