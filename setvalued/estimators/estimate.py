"""The result of one step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import EPSILON, Array, as_vector, frozen, show
from setvalued.sets import Ellipsoid, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.rounding import largest_eigenvalue, length_up

NO_NODES: Mapping[str, Estimate] = MappingProxyType({})


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Estimate:
    """Where the state must be at one step: in the intersection of `sets`.

    Attributes
    ----------
    lower, upper
        A box around that intersection, cut to the model's ``state_bounds``.
    solver
        "newton", "clarabel" or "scs": of those that this step needed, the last. "fallback" if none converged.
    faulty
        The names of the sensors proven wrong at this step.
    nodes
        Each node's own estimate by name, for distributed fusion.
    """

    step: int
    sets: tuple[Set, ...]
    lower: Array
    upper: Array
    solver: str
    faulty: tuple[str, ...]
    nodes: Mapping[str, Estimate]

    def __init__(
        self,
        step: int,
        sets: tuple[Set, ...],
        lower: Array,
        upper: Array,
        solver: str,
        faulty: tuple[str, ...] = (),
        nodes: Mapping[str, Estimate] | None = None,
    ) -> None:
        vars(self).update(
            step=step,
            sets=sets,
            lower=frozen(lower),
            upper=frozen(upper),
            solver=solver,
            faulty=faulty,
            nodes=MappingProxyType(dict(nodes)) if nodes else NO_NODES,
        )

    @property
    def center(self) -> Array:
        """The midpoint of `lower` and `upper`."""
        return self.lower / 2 + self.upper / 2

    @property
    def radius(self) -> Array:
        """For each state, a guaranteed distance from `center` to its true value."""
        return radius_of(self.lower, self.upper)

    @property
    def error_bound(self) -> float:
        """A guaranteed Euclidean distance from `center` to the true state."""
        return distance_bound(self.lower.tolist(), self.upper.tolist(), self.sets)

    def contains(self, x: ArrayLike) -> bool:
        """Tell whether the point `x` lies in every set.

        Parameters
        ----------
        x
            A state, ``(n,)``, in the states' units.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> estimator.step(5.8).contains([4.0])
        False
        """
        return trusted_box(self.lower, self.upper).contains(x) and all(s.contains(x) for s in self.sets)

    def support(self, a: ArrayLike) -> float:
        """Return the largest value of ``a'x`` over the intersection of the sets, rounded up.

        Parameters
        ----------
        a
            A direction, ``(n,)``, of any length.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> round(estimator.step(5.8).support([2]), 3)
        13.6
        """
        from setvalued.bounding.quadratic.intersection import support

        direction = as_vector(a, "a", len(self.lower))
        return support((trusted_box(self.lower, self.upper), *self.sets), direction)

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (
            self.step,
            self.sets,
            self.lower,
            self.upper,
            self.solver,
            self.faulty,
            dict(self.nodes),
        )

    def __repr__(self) -> str:
        faulty = f", faulty={list(self.faulty)}" if self.faulty else ""
        return f"Estimate(step={self.step}, lower={show(self.lower)}, upper={show(self.upper)}{faulty})"


def distance_bound(lower: list[float], upper: list[float], sets: tuple[Set, ...] = ()) -> float:
    """Return how far a point of a box and of some sets can be from the rounded midpoint of that box."""
    center = [low / 2 + high / 2 for low, high in zip(lower, upper, strict=True)]
    bound = length_up([max(high - c, c - low) for low, c, high in zip(lower, center, upper, strict=True)])
    for region in sets if len(center) > 1 else ():
        if isinstance(region, Ellipsoid):
            shift = length_up([a - b for a, b in zip(region.center.tolist(), center, strict=True)])
            if shift + math.sqrt(max(region.shape_matrix.diagonal().tolist())) < bound:
                bound = min(bound, shift + math.sqrt(largest_eigenvalue(region.shape_matrix)))
    # This covers the differences, the root and the sum, and keeps the bound above each `radius`.
    return bound * (1 + 4 * EPSILON)


def radius_of(lower: Array, upper: Array) -> Array:
    """Return the distance from the rounded midpoint to the farther end, rounded up.

    The factor adds at least one unit in the last place, except to a subnormal difference, which is exact.
    """
    center = lower / 2 + upper / 2
    return np.maximum(upper - center, center - lower) * (1 + 2 * EPSILON)
