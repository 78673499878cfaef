"""Estimates that are kept as arrays, and become objects only when they are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from setvalued.arrays import Array
from setvalued.estimators.estimate import Estimate
from setvalued.sets import Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid


class StackedEstimates(Sequence[Estimate]):
    """Steps 0, 1, ... from one solver. Their sets are the ellipsoids or, with none, the hull as a box."""

    def __init__(self, hulls: Array, centers: Array, shapes: Array, solver: str) -> None:
        self.hulls, self._centers, self._shapes, self._solver = hulls, centers, shapes, solver
        self._made: dict[int, Estimate] = {}

    def put(self, estimate: Estimate) -> None:
        """Set a step that was found in another way."""
        self._made[estimate.step], self.hulls[estimate.step] = estimate, (estimate.lower, estimate.upper)

    def __len__(self) -> int:
        return len(self.hulls)

    def __getitem__(self, index: Any) -> Any:
        step = range(len(self))[index]
        if isinstance(step, range):
            return tuple(self[k] for k in step)
        if step not in self._made:
            lower, upper = self.hulls[step].copy()
            sets: tuple[Set, ...] = tuple(
                map(trusted_ellipsoid, self._centers[step].copy(), self._shapes[step].copy())
            )
            self._made[step] = Estimate(
                step, sets or (trusted_box(lower, upper),), lower, upper, self._solver
            )
        return self._made[step]
