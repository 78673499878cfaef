"""Estimates that are kept as arrays, and become objects only when they are asked for."""

from __future__ import annotations

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.estimators.estimate import Estimate, radius_of
from setvalued.sets import Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid
from setvalued.sets.rounding import TINY


class Batch(Sequence[Estimate]):
    """The estimates of the steps from `first` on. `hulls` has their corners, ``(steps, 2, n)``."""

    def __init__(self, first: int, hulls: Array, solvers: Sequence[str]) -> None:
        self.first, self.hulls, self.solvers = first, hulls, solvers
        self._made: dict[int, Estimate] = {}

    @abstractmethod
    def _make(self, place: int) -> Estimate: ...

    def error_bounds(self) -> list[float]:
        """Return each estimate's `error_bound`."""
        if self.hulls.shape[2] == 1:
            # `distance_bound` of an interval, for all at once
            radius = radius_of(self.hulls[:, 0, 0], self.hulls[:, 1, 0])
            bounds: list[float] = (np.where(radius == 0, 0.0, radius + TINY) * (1 + 4 * EPSILON)).tolist()
            return bounds
        return [self._make(place).error_bound for place in range(len(self))]

    def faulty(self) -> Sequence[tuple[str, ...]]:
        """Return each estimate's `faulty`."""
        return [()] * len(self)

    def __len__(self) -> int:
        return len(self.hulls)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return tuple(self[k] for k in place)
        if place not in self._made:
            self._made[place] = self._make(place)
        return self._made[place]


class Listed(Batch):
    """One estimate that is an object already."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate.step, np.array([[estimate.lower, estimate.upper]]), [estimate.solver])
        self._estimate = estimate

    def _make(self, place: int) -> Estimate:
        return self._estimate

    def faulty(self) -> Sequence[tuple[str, ...]]:
        """Return each estimate's `faulty`."""
        return [self._estimate.faulty]


class Picked(Batch):
    """The estimates at some `places` of a batch."""

    def __init__(self, batch: Batch, places: list[int]) -> None:
        super().__init__(batch.first + places[0], batch.hulls[places], [batch.solvers[k] for k in places])
        self._batch, self._places = batch, places

    def _make(self, place: int) -> Estimate:
        estimate: Estimate = self._batch[self._places[place]]
        return estimate

    def faulty(self) -> Sequence[tuple[str, ...]]:
        """Return each estimate's `faulty`."""
        named = self._batch.faulty()
        return [named[k] for k in self._places]


class Stacked(Batch):
    """Estimates from one solver. Each has its `boxes`, and then its ellipsoids."""

    def __init__(
        self, first: int, hulls: Array, boxes: Array, centers: Array, shapes: Array, solver: str
    ) -> None:
        super().__init__(first, hulls, [solver] * len(hulls))
        self._boxes, self._centers, self._shapes = boxes, centers, shapes

    def _make(self, place: int) -> Estimate:
        sets: list[Set] = [trusted_box(*corners) for corners in self._boxes[place].copy()]
        sets += map(trusted_ellipsoid, self._centers[place].copy(), self._shapes[place].copy())
        lower, upper = self.hulls[place].copy()
        return Estimate(self.first + place, tuple(sets), lower, upper, self.solvers[place])


class Joined(Sequence[Estimate]):
    """Batches, one after the other."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self._starts = list(accumulate(map(len, batches), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Estimate]:
        return chain.from_iterable(self.batches)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return tuple(self[k] for k in place)
        batch = bisect_right(self._starts, place) - 1
        return self.batches[batch][place - self._starts[batch]]
