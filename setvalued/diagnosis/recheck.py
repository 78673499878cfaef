"""Bound the smallest scale from both sides, from a point and from multipliers that are taken on no trust.

No trajectory in floats obeys an equation exactly. So a residual is let through if it is a tiny share of
the terms of its own kind, whatever their units, and its effect on the scale is then charged to the bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.diagnosis.equations import Bounds, Equations

#: The share of its terms, or of a bound, that counts as the rounding of a solve.
RESIDUAL = 1e-10


class Floor(NamedTuple):
    """Multipliers of the equations which show that ``excess ≤ rate · s`` wherever the log fits."""

    multipliers: Array
    excess: float
    rate: float

    @property
    def scale(self) -> float:
        """The least scale that this leaves possible."""
        if not self.excess > 0:
            return 0.0
        return self.excess / self.rate if self.rate > 0 else math.inf

    def despite(self, errors: Array) -> Floor:
        """Return what remains if each equation may be wrong by so much."""
        return self._replace(excess=self.excess - float(np.abs(self.multipliers) @ errors))


def floor_from(equations: Equations, bounds: Bounds, multipliers: Array, w: Array) -> Floor:
    """Evaluate ``λ'target = (A'λ)'w ≤`` the support of the bounds. w gives the sizes of free unknowns."""
    count, pull = equations.count, equations.transposed @ multipliers
    sizes = np.abs(multipliers)
    terms = equations.over_time(equations.sizes.T @ sizes)
    noise = RESIDUAL * (terms + equations.effect * sizes[equations.history.gap < 0].max(initial=0))
    free = np.isinf(bounds.base)
    forgiven = (np.abs(pull) <= noise) & np.concatenate([np.ones(count, dtype=bool), free[equations.ball]])
    charge = np.abs(pull * forgiven) @ equations.over_time(np.abs(w))
    pull = np.where(forgiven, 0, pull)
    on_balls, on_states = equations.lengths(pull), pull[:count]
    support = on_balls @ np.where(on_balls > 0, bounds.base, 0)
    support += on_states @ np.where(on_states > 0, bounds.upper, np.where(on_states < 0, bounds.lower, 0))
    excess = float(multipliers @ equations.target - support - charge)
    rate = float(on_balls @ bounds.slope + np.abs(on_states) @ bounds.give)
    return Floor(multipliers, excess if math.isfinite(excess + rate) else -math.inf, rate)


def scale_needed(equations: Equations, bounds: Bounds, w: Array) -> float:
    """Return the least scale at which w lies within the bounds, or infinity."""
    x = w[: equations.count]
    beyond = np.concatenate(
        [equations.lengths(w) - bounds.base, np.maximum(x - bounds.upper, bounds.lower - x)]
    )
    growth = np.concatenate([bounds.slope, bounds.give])
    room = RESIDUAL * np.concatenate([np.ones(len(bounds.base)), np.minimum(bounds.upper - bounds.lower, 1)])
    if not np.isfinite(w).all() or ((beyond > room) & (growth == 0)).any():
        return math.inf
    return float((beyond[growth > 0] / growth[growth > 0]).max(initial=0))


def residual_of(equations: Equations, w: Array) -> tuple[Array, bool]:
    """Return what is left of each equation at w, and whether all of that is rounding."""
    residual = equations.target - equations.A @ w
    terms = equations.sizes @ equations.over_time(np.abs(w)) + np.abs(equations.target)
    allowed = RESIDUAL * (terms + RESIDUAL) + equations.history.rigid * equations.rounding
    return residual, bool((np.abs(residual) <= allowed).all())


def ceiling_from(equations: Equations, bounds: Bounds, w: Array, multipliers: Array) -> float:
    """Return a scale at which the log fits, or infinity. `multipliers` are the scale's rates of change."""
    residual, small = residual_of(equations, w)
    ceiling = scale_needed(equations, bounds, w) + float(np.abs(multipliers) @ np.abs(residual))
    return ceiling if small and ceiling < math.inf else math.inf
