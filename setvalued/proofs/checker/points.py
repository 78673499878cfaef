"""Check a point that a proof offers: values of the states and the noises that satisfy some conditions.

That shows the conditions to be consistent, at far less cost than the search in `conflicts`. It has the same
blind spots: the bounds on model error, and the share `FINEST`. A mistake here could never widen a claim.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import ceil
from operator import mul
from typing import Any

from setvalued.proofs.checker.algebra import ONE, integers, never_negative, quadratic_form
from setvalued.proofs.checker.conditions import Conditions, Equation, Member
from setvalued.proofs.checker.conflicts import FINEST
from setvalued.proofs.checker.reading import MAX_PLACES, fields, whole, wholes
from setvalued.proofs.checker.sets import Box, Ellipsoid, Slabs


def fits(point: Any, conditions: Conditions, room: Fraction, place: str) -> bool:
    """Tell whether the point satisfies the equations, and lies in the sets if they are looser by `room`."""
    fields(point, place, ("places", "values"))
    unit = 1 << min(whole(point["places"], place), MAX_PLACES)
    finest = FINEST / ceil(conditions.inflation())
    z, room = [unit, *wholes(point["values"], place)], max(room, finest)
    if len(z) != conditions.count + 1:
        return False
    held = {ONE}.union(*(c.unknowns for c in conditions.listed if isinstance(c, Member)))
    for condition in conditions.listed:
        if isinstance(condition, Equation):
            coefficients, scale = integers(condition.residual.values())
            terms = list(map(mul, coefficients, map(z.__getitem__, condition.residual)))
            if excess := abs(sum(terms)):
                size = max(
                    [abs(term) for term, i in zip(terms, condition.residual, strict=True) if i in held]
                )
                excess -= size // finest.denominator
            if excess > 0 and excess > condition.blur * scale * unit:
                return False
        elif isinstance(condition, Member):
            x, region = [z[i] for i in condition.unknowns], condition.region
            if isinstance(region, Ellipsoid):
                inside = _in_ellipsoid([Fraction(c, unit) for c in x], region, room)
            else:
                inside = _in_box(((c, unit) for c in x), region.hull(), room, finest)
            if isinstance(region, Slabs):
                along = ((sum(map(mul, d, x)), scale * unit) for d, scale in map(integers, region.directions))
                inside = inside and _in_box(along, region.sides, room, finest)
            if not inside:
                return False
    return True


def _in_box(ratios: Iterable[tuple[int, int]], box: Box, room: Fraction, finest: Fraction) -> bool:
    for (a, b), lower, upper in zip(ratios, *box, strict=True):
        (p, q), (r, s) = lower.as_integer_ratio(), upper.as_integer_ratio()
        if p * b > a * q or r * b < a * s:
            margin = room * (upper - lower) / 4 + finest * abs(lower)
            if not lower - margin <= Fraction(a, b) <= upper + margin:
                return False
    return True


def _in_ellipsoid(x: Sequence[Fraction], ellipsoid: Ellipsoid, room: Fraction) -> bool:
    """It is inside if ``s'Ps − 2 s'(x − center) + 1`` is never negative."""
    s = range(1, len(x) + 1)
    cross = {(a, ONE): 2 * (c - value) for a, c, value in zip(s, ellipsoid.center, x, strict=True)}
    return never_negative(quadratic_form(ellipsoid.padded, s) | cross | {(ONE, ONE): 1 + 2 * room})
