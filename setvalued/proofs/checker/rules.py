"""The two rules by which multipliers prove a bound from conditions. A failure raises `Unproven`."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from itertools import combinations

from setvalued.proofs.checker.algebra import (
    ONE,
    UNIT,
    Linear,
    Quadratic,
    linear,
    magnitude,
    never_negative,
    products,
    quadratic_form,
    weighted_sum,
)
from setvalued.proofs.checker.conditions import Conditions, Equation, Member, Uncertain
from setvalued.proofs.checker.errors import ProofFormatError, Unproven
from setvalued.proofs.checker.reading import Vector
from setvalued.proofs.checker.sets import Box, Ellipsoid

#: The quadratic rule's cost grows with the cube of its unknowns. This many would take hours.
MAX_UNKNOWNS = 5_000
_FAILS = "does not follow from its multipliers"
_MINUS_ONE: Quadratic = {(ONE, ONE): -UNIT}


class QuadraticRule:
    """The S-procedure. At the true values each equation e is 0, and ``Σ θ_j bound_j ≤ 0``.

    So a claim is at least zero there if ``claim + Σ θ_j bound_j + κ Σ e²`` is never negative, whatever κ is.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        self._equations: list[Linear] = []
        self._bounds: list[Quadratic] = []
        self._signed: set[int] = set()  # the multipliers that may be negative
        self._scalings: list[dict[tuple[int, int], int]] = []  # the multiplier of each entry of an S
        for condition in conditions.listed:
            if isinstance(condition, Equation):
                self._equations.append(condition.residual)
            elif isinstance(condition, Uncertain):
                self._add_model_error(*condition)
            elif isinstance(condition.region, Box):
                self._add_box(condition.unknowns, condition.region)
            else:
                self._add_ellipsoid(condition.unknowns, condition.region)
        if conditions.count > MAX_UNKNOWNS:
            raise ProofFormatError(
                f"A set is past the limit of {MAX_UNKNOWNS:,} unknowns. Shorten the window."
            )
        self._squares = products((1, e, e) for e in self._equations)

    def _add_box(self, x: list[int], box: Box) -> None:
        """``(x − lower)(x − upper) / radius² ≤ 0`` for each coordinate. One of no width is an equation."""
        for i, lower, upper in zip(x, *box, strict=True):
            below, above = {i: UNIT, ONE: -lower}, {i: UNIT, ONE: -upper}
            self._bounds.append(
                products([(4 / (upper - lower) ** 2, below, above)] if lower != upper else [])
            )
            self._equations += [below] if lower == upper else []

    def _add_ellipsoid(self, x: list[int], ellipsoid: Ellipsoid) -> None:
        """``x = center + P v`` and ``v'Pv − 1 ≤ 0``."""
        v = self._conditions.new_unknowns(len(x))
        for i, center, row in zip(x, ellipsoid.center, ellipsoid.padded, strict=True):
            self._equations.append({**linear(row, v), ONE: center, i: -UNIT})
        self._bounds.append(quadratic_form(ellipsoid.padded, v) | _MINUS_ONE)

    def _add_model_error(self, p: list[Linear], q: list[Linear], scalar: bool) -> None:
        """``p'p − q'q ≤ 0``. For p = δq, ``p'Sp − q'Sq − 2 q'Gp ≤ 0`` with any S ⪰ 0 and skew G."""
        if not scalar:
            self._bounds.append(products([(1, a, a) for a in p] + [(-1, b, b) for b in q]))
            return
        S = {(a, a): len(self._bounds) + a for a in range(len(p))}
        self._bounds += [products([(1, p[a], p[a]), (-1, q[a], q[a])]) for a in range(len(p))]
        for a, b in combinations(range(len(p)), 2):
            S[b, a] = len(self._bounds)
            self._signed |= {len(self._bounds), len(self._bounds) + 1}
            self._bounds.append(products([(2, p[a], p[b]), (-2, q[a], q[b])]))
            self._bounds.append(products([(-2, q[a], p[b]), (2, q[b], p[a])]))
        self._scalings.append(S)

    def prove_side(self, j: int, sign: int, bound: Fraction, multipliers: Vector) -> None:
        """The claim is ``sign · (bound − x_j) ≥ 0``."""
        self._prove({(ONE, ONE): sign * bound, (self._conditions.state[j], ONE): -sign * UNIT}, multipliers)

    def prove_ellipsoid(self, ellipsoid: Ellipsoid, multipliers: Vector) -> None:
        """The claim is ``s'Ps − 2 s'(x − center) + 1 ≥ 0`` for every s, which puts x in the ellipsoid."""
        x = self._conditions.state
        s = self._conditions.new_unknowns(len(x))
        offsets = zip(s, x, ellipsoid.center, strict=True)
        cross = products((-2, {a: UNIT}, {i: UNIT, ONE: -center}) for a, i, center in offsets)
        claim = weighted_sum([(1, quadratic_form(ellipsoid.shape, s)), (1, cross), (-1, _MINUS_ONE)])
        self._prove(claim, multipliers)

    def _prove(self, claim: Quadratic, theta: Vector) -> None:
        if len(theta) != len(self._bounds):
            raise Unproven(f"has {len(theta)} multipliers for {len(self._bounds)} bounds")
        if any(value < 0 and j not in self._signed for j, value in enumerate(theta)):
            raise Unproven("has a negative multiplier")
        for S in self._scalings:
            if not never_negative({(a, b): theta[j] * (1 + (a != b)) for (a, b), j in S.items()}):
                raise Unproven("has a matrix of multipliers that is not positive definite")
        total = weighted_sum([(1, claim), *zip(theta, self._bounds, strict=True)])
        # Soundness does not depend on κ. It is chosen to dwarf every other number, so that nothing is lost.
        diagonal = [c for part in (total, self._squares) for (i, j), c in part.items() if i == j]
        bits = 160 + 2 * max(abs(magnitude(c)) for c in diagonal)
        if not never_negative(weighted_sum([(1, total), (2**bits, self._squares)]), 2 * bits):
            raise Unproven(_FAILS)


class LinearRule:
    """Duality. At the true values ``sign · x_j = sign · x_j − Σ y_i e_i``, whatever the multipliers y are.

    The right side is bounded term by term, over the noise sets and the boxes that hold the states. A state
    in an ellipsoid counts as the equations ``s − x = 0`` for a point s of that ellipsoid.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._state = conditions.state
        self._equations: list[Linear] = []
        self._ellipsoids: list[tuple[list[int], Ellipsoid]] = []
        self._lower, self._upper = {ONE: UNIT}, {ONE: UNIT}
        for condition in conditions.listed:
            if isinstance(condition, Equation):
                self._equations.append(condition.residual)
            elif isinstance(condition, Member):
                x, region, noise = condition
                if isinstance(region, Box):
                    for i, lower, upper in zip(x, *region, strict=True):
                        self._lower[i] = max(lower, self._lower.get(i, lower))
                        self._upper[i] = min(upper, self._upper.get(i, upper))
                else:
                    s = x if noise else conditions.new_unknowns(len(x))
                    self._equations += [{a: UNIT, i: -UNIT} for a, i in zip(s, x, strict=True) if not noise]
                    self._ellipsoids.append((s, region))

    def prove_side(self, j: int, sign: int, bound: Fraction, multipliers: Vector) -> None:
        """The claim is ``sign · x_j ≤ sign · bound``."""
        if len(multipliers) != len(self._equations):
            raise Unproven(f"has {len(multipliers)} multipliers for {len(self._equations)} equations")
        terms = defaultdict(Fraction, {self._state[j]: sign * UNIT})
        for y, equation in zip(multipliers, self._equations, strict=True):
            for i, c in equation.items():
                terms[i] -= y * c
        largest = Fraction(0)
        for s, ellipsoid in self._ellipsoids:
            largest += ellipsoid.support([terms.pop(i, Fraction(0)) for i in s])
        if any(c and i not in self._lower for i, c in terms.items()):
            raise Unproven("depends on an unknown that no box holds")
        largest += sum(c * (self._upper if c > 0 else self._lower)[i] for i, c in terms.items() if c)
        if largest > sign * bound:
            raise Unproven(_FAILS)
