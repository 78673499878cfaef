"""Widen a set, and nudge its multipliers, until the exact check passes. Most sets pass as they are."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache, partial

import numpy as np

from setvalued.arrays import Array
from setvalued.numerics.intervals import SMALLEST
from setvalued.proofs.checker.errors import Unproven
from setvalued.proofs.checker.rules import QuadraticRule, RoundRule
from setvalued.proofs.checker.sets import sides
from setvalued.proofs.writing import as_exact
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import trusted_ellipsoid
from setvalued.solvers.premises import Premises
from setvalued.solvers.s_procedure.recursion import project_chain

#: The first nudge, as a share of the set's width. It fits in the room that rebuilding leaves for rounding.
FIRST_SHARE = 1e-15
ATTEMPTS = 40
#: A multiplier that stands for an equation is so many times the largest.
PINNING = 2.0**50
#: A rebuilt ellipsoid has grown by an unknown share to take in the rounding of its center. Its multipliers
#: must shrink by up to as much, which leaves that share of ρ = 1 for the center.
CENTER_SHARES = (*(5e-11 * 3**k for k in range(20)), 0.15, 0.3, 0.49)


def widen(region: Set, multipliers: Array, premises: Premises, rule: QuadraticRule) -> tuple[Set, Array]:
    """Return a set around `region` and multipliers that prove it exactly, or raise `Unproven`."""

    @cache
    def inward() -> Array:
        """Return multipliers that make the form definite, scaled so that their constant is of order one."""
        projected, start = project_chain(premises.chain(), region.dimension)
        return pinning(start / np.abs(start).sum() * projected.bounds["unit"], rule)

    multipliers = pinning(multipliers, rule)
    if isinstance(region, Ellipsoid):
        return widen_ellipsoid(region, multipliers[0], rule, inward)
    bounds, rows = zip(
        *(
            _widen_side(region, j, sign, row, rule, inward)
            for (j, sign), row in zip(sides(region.dimension), multipliers, strict=True)
        ),
        strict=True,
    )
    return trusted_box(np.array(bounds[::2]), np.array(bounds[1::2])), np.array(rows)


def pinning(multipliers: Array, rule: QuadraticRule) -> Array:
    """Cap the multiplier of each bound ``p'p ≤ 0``, of an LFR whose q is zero. A solver's overflows."""
    idle = [set(bound.values()) - {0} == {1} for bound in rule.lifted.bounds]
    others = np.abs(np.where(idle, 0, multipliers)).max(axis=-1, keepdims=True, initial=0)
    return np.where(idle, PINNING * others, multipliers)


def attempts() -> Iterator[tuple[float, float]]:
    """Yield the shares by which to nudge and to widen. The second grows faster, to pay for the first."""
    yield 0.0, 0.0
    yield FIRST_SHARE, 0.0
    for attempt in range(1, ATTEMPTS):
        yield FIRST_SHARE * 6.0**attempt, 4 * FIRST_SHARE * 8.0**attempt


def _widen_side(
    box: Box, j: int, sign: int, given: Array, rule: QuadraticRule, inward: Callable[[], Array]
) -> tuple[float, Array]:
    side = float(box.upper[j] if sign > 0 else box.lower[j])
    width = max(float(box.upper[j] - box.lower[j]), float(np.spacing(abs(side))), SMALLEST)
    for nudge, growth in attempts():
        bound = side + sign * growth * width
        multipliers = given + nudge * width * inward() if nudge else given
        if np.isfinite(bound) and passes(partial(rule.prove_side, j, sign, Fraction(bound)), multipliers):
            return bound, multipliers
    raise Unproven("no widening of a box passes the exact check")


def widen_ellipsoid(
    ellipsoid: Ellipsoid, given: Array, rule: QuadraticRule | RoundRule, inward: Callable[[], Array]
) -> tuple[Set, Array]:
    """Like `widen`. `inward` returns multipliers that make the form definite."""
    prove = partial(rule.prove_ellipsoid, as_exact(ellipsoid))
    for share in CENTER_SHARES:
        if passes(prove, multipliers := given * (1 - share)):
            return ellipsoid, multipliers[None]
    for nudge, growth in attempts():
        # Half of the growth raises ρ from 1, and the rest leaves room in every direction.
        wider = grown(ellipsoid, growth)
        multipliers = (given + nudge * inward()) / (1 + growth / 2) if nudge else given
        if passes(partial(rule.prove_ellipsoid, as_exact(wider)), multipliers):
            return wider, multipliers[None]
    raise Unproven("no widening of an ellipsoid passes the exact check")


def grown(ellipsoid: Ellipsoid, growth: float) -> Ellipsoid:
    """Add a share to the shape matrix, and as much again to its diagonal."""
    P = ellipsoid.shape_matrix
    shape = (1 + growth) * P + growth * np.diag(np.maximum(P.diagonal(), SMALLEST**2))
    return trusted_ellipsoid(ellipsoid.center, shape) if np.isfinite(shape).all() else ellipsoid


def passes(prove: Callable[[list[Fraction]], None], multipliers: Array) -> bool:
    """Tell whether the multipliers prove a claim exactly."""
    if not np.isfinite(multipliers).all():
        return False
    try:
        prove([Fraction(value) for value in multipliers.tolist()])
    except Unproven:
        return False
    return True
