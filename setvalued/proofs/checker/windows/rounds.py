"""The round rule: an ellipsoid around boxes and slabs, by the S-procedure."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from operator import mul
from typing import Any

from setvalued.proofs.checker.algebra import ONE, floor_of, integers
from setvalued.proofs.checker.errors import Unproven
from setvalued.proofs.checker.reading import Vector
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, Slabs, finite_box

#: The digits that are tried in turn. Too few can turn a true claim down, but never pass a false one.
BITS = (88, 2400)


class RoundRule:
    """Each coordinate of a box, and each slab, gives ``(d'x − lower)(d'x − upper) ≤ 0``."""

    def __init__(self, sets: Sequence[Set]) -> None:
        n = finite_box(sets).dimension
        self._slabs: list[tuple[list[Any], Fraction, Fraction]] = []
        for region in sets:
            if isinstance(region, Box):
                self._slabs += zip(([int(i == j) for j in range(n)] for i in range(n)), *region, strict=True)
            elif isinstance(region, Slabs):
                self._slabs += zip(region.directions, *region.sides, strict=True)
            else:
                raise Unproven("is round around an ellipsoid")

    def prove_ellipsoid(self, ellipsoid: Ellipsoid, multipliers: Vector) -> None:
        """The claim is ``s'Ps − 2 s'y + 1 ≥ 0`` for every s, with ``y = x − center``."""
        if len(multipliers) != len(self._slabs):
            raise Unproven(f"has {len(multipliers)} multipliers for {len(self._slabs)} bounds")
        n, (weights, scale) = ellipsoid.dimension, integers(multipliers)
        if min(weights) < 0:
            raise Unproven("has a negative multiplier")
        # These numbers become integers over one unit. The unknowns are 1, then s, then unit · y.
        numbers, unit = integers(ellipsoid.center + [c for d, *ends in self._slabs for c in (*d, *ends)])
        center, total = numbers[:n], dict[tuple[int, int], Any]()
        for k, weight in enumerate(weights):
            *d, lower, upper = numbers[n + k * (n + 2) :][: n + 2]
            at_center = sum(map(mul, d, center))
            a, b = lower * unit - at_center, upper * unit - at_center
            total[ONE, ONE] = total.get((ONE, ONE), 0) + weight * a * b
            terms = [(i, c) for i, c in enumerate(d, n + 1) if c]
            for place, (i, c) in enumerate(terms):
                share = weight * c
                total[i, ONE] = total.get((i, ONE), 0) - share * (a + b)
                total[i, i] = total.get((i, i), 0) + share * c
                for j, other in terms[:place]:
                    total[i, j] = total.get((i, j), 0) + 2 * share * other
        claim: dict[tuple[int, int], Any] = {(ONE, ONE): 1}
        cross, P = Fraction(-2, unit), ellipsoid.shape
        for i in range(n):
            claim[i + 1, i + 1], claim[n + i + 1, i + 1] = P[i][i], cross
        pairs = {(i + 1, j + 1): P[i][j] for i in range(n) for j in range(i)}
        parts = [(Fraction(2), pairs), (Fraction(1, scale * unit**4), total)]
        if not any(floor_of(claim, parts, bits) for bits in BITS):
            raise Unproven("does not follow from its multipliers")
