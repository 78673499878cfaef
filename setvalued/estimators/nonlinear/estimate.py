"""Estimates that are unions of cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import EPSILON, Array, as_vector, frozen, show
from setvalued.bounding.linear.solving import EXACT, Problem, opening
from setvalued.bounding.nonlinear.cells import hull_of
from setvalued.bounding.slabs import Slabs
from setvalued.bounding.solvers import SOLVERS, Solvers
from setvalued.estimators.estimate import Estimate
from setvalued.sets.box import trusted_box


@dataclass(frozen=True, repr=False, eq=False)
class Polytope:
    """The part of the box from `lower` to `upper` in which ``least ≤ faces @ x ≤ most``."""

    lower: Array
    upper: Array
    faces: Array
    least: Array
    most: Array

    def contains(self, x: ArrayLike) -> bool:
        """Tell whether the point `x` lies in it, up to rounding. False is certain."""
        point = as_vector(x, "x", len(self.lower))
        if not trusted_box(self.lower, self.upper).contains(point):
            return False
        along, blur = self.faces @ point, (len(point) + 2) * EPSILON * (np.abs(self.faces) @ np.abs(point))
        return bool(((self.least <= along + blur + 1e-300) & (along - blur - 1e-300 <= self.most)).all())

    def supports(self, directions: Array) -> Array:
        """Return the largest value of ``a'x`` over it for each row a, rounded up."""
        box = trusted_box(self.lower, self.upper)
        bounds = np.array([box.support(a) for a in directions])
        if not len(self.faces):
            return bounds
        tape = opening(np.array([self.lower, self.upper]), (Slabs(self.faces, self.least, self.most),))
        rows, solvers = np.zeros((1, 2), np.int64), Solvers(SOLVERS["newton"], None).quietly()
        found = Problem((tape,), np.array(directions, order="C"), rows, solvers, EXACT).propose().finish()
        return np.fmin(bounds, found[0, 1])

    def __repr__(self) -> str:
        return f"Polytope(lower={show(self.lower)}, upper={show(self.upper)})"


class CellEstimate(Estimate):
    """The state lies in one of the `cells`. The only one of the `sets` is the box around them."""

    _bounds: Array
    _faces: Array

    def __init__(self, step: int, bounds: Array, faces: Array, solver: str, faulty: tuple[str, ...]) -> None:
        lower, upper = hull_of(bounds[..., : faces.shape[1]]) + 0.0
        super().__init__(step, (trusted_box(lower, upper),), lower, upper, solver, faulty)
        vars(self).update(_bounds=frozen(bounds), _faces=frozen(faces))

    @property
    def cells(self) -> tuple[Polytope, ...]:
        """Polytopes whose union holds the state. They may overlap."""
        n = len(self.lower)
        return tuple(
            Polytope(low[:n], high[:n], self._faces, low[n:], high[n:]) for low, high in self._bounds
        )

    def contains(self, x: ArrayLike) -> bool:
        """Tell whether the point `x` lies in some cell."""
        point = as_vector(x, "x", len(self.lower))
        return any(cell.contains(point) for cell in self.cells)

    def support(self, a: ArrayLike) -> float:
        """Return the largest value of ``a'x`` over the cells, rounded up."""
        direction = as_vector(a, "a", len(self.lower))
        return max(float(cell.supports(direction[None])[0]) for cell in self.cells)

    def __reduce__(self) -> tuple[Any, ...]:
        return CellEstimate, (self.step, self._bounds, self._faces, self.solver, self.faulty)
