"""Conditions as polynomials: equations e = 0, and bounds Q ≤ 0 in the order of their multipliers."""

from __future__ import annotations

from fractions import Fraction
from itertools import combinations

from setvalued.proofs.checker.algebra import ONE, UNIT, Linear, Quadratic, linear, products, quadratic_form
from setvalued.proofs.checker.conditions import Conditions, Equation, Uncertain
from setvalued.proofs.checker.sets import Box, Ellipsoid, Rounding, Slabs

MINUS_ONE: Quadratic = {(ONE, ONE): -UNIT}


class Lifted:
    """At the true values no bound is positive, and the squares of the equations sum to at most `blur`.

    Attributes
    ----------
    convex
        The numbers of the bounds that stand for sets. Each is −1 at its set's center.
    signed
        The numbers of the bounds whose multipliers may be negative.
    rounding
        The numbers of the bounds that stand for a `Rounding`.
    scalings
        For each repeated scalar, the multiplier of each entry of its S.
    """

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.equations: list[Linear] = []
        self.blur = Fraction(0)
        self.bounds: list[Quadratic] = []
        self.convex: list[int] = []
        self.signed: set[int] = set()
        self.rounding: list[int] = []
        self.scalings: list[dict[tuple[int, int], int]] = []
        for condition in conditions.listed:
            if isinstance(condition, Equation):
                self.equations.append(condition.residual)
                if condition.blur:
                    self.blur += condition.blur**2
            elif isinstance(condition, Uncertain):
                self._add_model_error(*condition)
            elif isinstance(condition.region, Box):
                self._add_box(condition.unknowns, condition.region)
            elif isinstance(condition.region, Slabs):
                self._add_slabs(condition.unknowns, condition.region)
            else:
                self._add_ellipsoid(condition.unknowns, condition.region)

    def _add_box(self, x: list[int], box: Box) -> None:
        """``(x − lower)(x − upper) / radius² ≤ 0`` for each coordinate. One of no width is an equation."""
        if isinstance(box, Rounding):
            self.rounding += range(len(self.bounds), len(self.bounds) + len(x))
        for i, lower, upper in zip(x, *box, strict=True):
            if lower == upper:
                self.bounds.append({})
                self.equations.append({i: UNIT, ONE: -lower})
            else:
                scale = 4 / (upper - lower) ** 2
                self.convex.append(len(self.bounds))
                self.bounds.append(
                    {(i, i): scale, (i, ONE): -scale * (lower + upper), (ONE, ONE): scale * lower * upper}
                )

    def _add_slabs(self, x: list[int], slabs: Slabs) -> None:
        """The box, and then the same for ``d'x`` along each direction d."""
        self._add_box(x, slabs.box)
        for d, lower, upper in zip(slabs.directions, *slabs.sides, strict=True):
            above, below = (linear(d, x) | {ONE: -side} for side in (lower, upper))
            if lower == upper:
                self.bounds.append({})
                self.equations.append(above)
            else:
                self.convex.append(len(self.bounds))
                self.bounds.append(products([(4 / (upper - lower) ** 2, above, below)]))

    def _add_ellipsoid(self, x: list[int], ellipsoid: Ellipsoid) -> None:
        """``x = center + P v`` and ``v'Pv − 1 ≤ 0``."""
        v = self.conditions.new_unknowns(len(x))
        for i, center, row in zip(x, ellipsoid.center, ellipsoid.padded, strict=True):
            self.equations.append({**linear(row, v), ONE: center, i: -UNIT})
        self.convex.append(len(self.bounds))
        self.bounds.append(quadratic_form(ellipsoid.padded, v) | MINUS_ONE)

    def _add_model_error(self, p: list[Linear], q: list[Linear], scalar: bool) -> None:
        """``p'p − q'q ≤ 0``. For p = δq, ``p'Sp − q'Sq − 2 q'Gp ≤ 0`` with any S ⪰ 0 and skew G."""
        if not scalar:
            self.bounds.append(products([(1, a, a) for a in p] + [(-1, b, b) for b in q]))
            return
        S = {(a, a): len(self.bounds) + a for a in range(len(p))}
        self.bounds += [products([(1, p[a], p[a]), (-1, q[a], q[a])]) for a in range(len(p))]
        for a, b in combinations(range(len(p)), 2):
            S[b, a] = len(self.bounds)
            self.signed |= {len(self.bounds), len(self.bounds) + 1}
            self.bounds.append(products([(2, p[a], p[b]), (-2, q[a], q[b])]))
            self.bounds.append(products([(-2, q[a], p[b]), (2, q[b], p[a])]))
        self.scalings.append(S)
