"""An estimate of the readings on time, as the user of the late ones sees it."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from setvalued.arrays import Array, frozen
from setvalued.estimators.estimate import NO_NODES, Estimate
from setvalued.sets.box import trusted_box


class Relabelled(Estimate):
    """Another estimate, with a box within its own and with the faulty readings of the row as logged."""

    _inner: Estimate

    def __init__(self, inner: Estimate, lower: Array, upper: Array, faulty: tuple[str, ...]) -> None:
        fields = {"step": inner.step, "solver": inner.solver, "nodes": NO_NODES, "faulty": faulty}
        vars(self).update(fields, lower=frozen(lower), upper=frozen(upper), _inner=inner)

    def __getattr__(self, name: str) -> Any:
        """The sets, and any cells, are found when they are asked for."""
        return getattr(self._inner, name)

    def contains(self, x: ArrayLike) -> bool:
        """See `Estimate`."""
        return self._inner.contains(x) and trusted_box(self.lower, self.upper).contains(x)

    def support(self, a: ArrayLike) -> float:
        """See `Estimate`."""
        return min(self._inner.support(a), trusted_box(self.lower, self.upper).support(a))

    def __reduce__(self) -> tuple[Any, ...]:
        return Relabelled, (self._inner, self.lower, self.upper, self.faulty)
