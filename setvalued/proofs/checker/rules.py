"""The rules by which multipliers prove a bound: the S-procedure, and duality. A failure raises `Unproven`.

Anything follows from conditions that nothing satisfies. So the quadratic and the linear rule also note, over
all that they have proven:

refuted
    Whether some multipliers, with no claim at all, show that nothing satisfies the conditions.
room
    The claims would still follow if every set were looser by this much: ``Q ≤ room`` in place of ``Q ≤ 0``.

The round rule is the S-procedure for an ellipsoid around boxes and slabs.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from math import lcm
from operator import mul
from typing import Any

from setvalued.proofs.checker.algebra import (
    ONE,
    UNIT,
    Linear,
    Quadratic,
    floor_of,
    integers,
    magnitude,
    never_negative,
    products,
    quadratic_form,
    weighted_sum,
)
from setvalued.proofs.checker.conditions import MINUS_ONE, Conditions, Equation, Lifted, Member
from setvalued.proofs.checker.errors import ProofFormatError, Unproven
from setvalued.proofs.checker.reading import Vector
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, Slabs, finite_box

#: The quadratic rule's cost can grow with the cube of its unknowns. This many would take hours.
MAX_UNKNOWNS = 5_000
#: A conflict beyond this is never put down to the rounding of the data.
MAX_ROOM = Fraction(1, 2**20)
_FAILS = "does not follow from its multipliers"


class QuadraticRule:
    """The S-procedure. At the true values each equation e is 0, and ``Σ θ_j bound_j ≤ 0``.

    So a claim is at least zero there if ``claim + Σ θ_j bound_j + κ Σ e²`` is never negative, whatever κ is.
    """

    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self.lifted = conditions, Lifted(conditions)
        self.refuted, self.room = False, MAX_ROOM
        if conditions.count > MAX_UNKNOWNS:
            raise ProofFormatError(
                f"A set is past the limit of {MAX_UNKNOWNS:,} unknowns. Shorten the window."
            )
        # The squares are summed in integers, as multiples of 1 / unit².
        equations = self.lifted.equations
        self._unit = lcm(*{c.denominator for e in equations for c in e.values()})
        self._squares: dict[tuple[int, int], Any] = {}
        for equation in equations:
            terms = sorted((i, _times(c, self._unit)) for i, c in equation.items())
            for k, (i, a) in enumerate(terms):
                for j, b in terms[: k + 1]:
                    self._squares[i, j] = self._squares.get((i, j), 0) + (a * b << (i != j))
        self._spread = _spread(self._squares, 2 * self._unit.bit_length())

    def prove_side(self, j: int, sign: int, bound: Fraction, multipliers: Vector) -> None:
        """The claim is ``sign · (bound − x_j) ≥ 0``."""
        self._prove({(ONE, ONE): sign * bound, (self._conditions.state[j], ONE): -sign * UNIT}, multipliers)

    def prove_ellipsoid(self, ellipsoid: Ellipsoid, multipliers: Vector) -> None:
        """The claim is ``s'Ps − 2 s'(x − center) + 1 ≥ 0`` for every s, which puts x in the ellipsoid."""
        x = self._conditions.state
        s = range(1, len(x) + 1)
        offsets = zip(s, x, ellipsoid.center, strict=True)
        cross = products((-2, {a: UNIT}, {i: UNIT, ONE: -center}) for a, i, center in offsets)
        self._prove(quadratic_form(ellipsoid.shape, s) | cross | {(ONE, ONE): UNIT}, multipliers)

    def prove_empty(self, multipliers: Vector) -> None:
        """The claim is ``−1 ≥ 0``, so there are no true values."""
        self._prove(MINUS_ONE, multipliers)

    def _prove(self, claim: Quadratic, theta: Vector) -> None:
        lifted = self.lifted
        if len(theta) != len(lifted.bounds):
            raise Unproven(f"has {len(theta)} multipliers for {len(lifted.bounds)} bounds")
        if any(value < 0 and j not in lifted.signed for j, value in enumerate(theta)):
            raise Unproven("has a negative multiplier")
        for S in lifted.scalings:
            if not never_negative({(a, b): theta[j] * (1 + (a != b)) for (a, b), j in S.items()}):
                raise Unproven("has a matrix of multipliers that is not positive definite")
        bounds, weight = weighted_sum(zip(theta, lifted.bounds, strict=True)), sum(map(abs, theta), 0 * UNIT)
        # Soundness does not depend on κ. It is chosen to dwarf every other number, so that nothing is lost.
        power = bits = 160 + 2 * max(_spread(claim), _spread(bounds), self._spread)
        if lifted.blur:
            power = min(bits, magnitude(weight or UNIT) - magnitude(lifted.blur) - 100)
        kappa = Fraction(2) ** power
        penalty = [
            (kappa / self._unit**2, self._squares),
            *[(kappa * lifted.blur, MINUS_ONE)] * bool(lifted.blur),
        ]
        floor = floor_of(claim, [(UNIT, bounds), *penalty], 2 * bits)
        if floor is None:
            raise Unproven(_FAILS)
        if weight:
            self.room = min(self.room, floor.least / weight)
        if floor.unneeded and (alone := floor_of(bounds, penalty, 2 * bits)) and alone.least > 0:
            self.refuted = True


def _spread(quadratic: Quadratic, places: int = 0) -> int:
    """Return about how many binary places the coefficient of any square lies from ``2^places``."""
    return max((abs(magnitude(c) - places) for (i, j), c in quadratic.items() if i == j and c), default=0)


class LinearRule:
    """Duality. At the true values ``sign · x_j = sign · x_j − Σ y_i e_i``, whatever the multipliers y are.

    The right side is bounded term by term, over the noise sets and the boxes that hold the states. A state
    in an ellipsoid counts as the equations ``s − x = 0`` for a point s of that ellipsoid. The sums are taken
    in integers, over common denominators.
    """

    lifted = None

    def __init__(self, conditions: Conditions) -> None:
        self._state, self.refuted, self.room = conditions.state, False, MAX_ROOM
        self._ellipsoids: list[tuple[list[int], Ellipsoid]] = []
        self._blurs: dict[int, Fraction] = {}
        equations: list[Linear] = []
        boxes = [(ONE, UNIT, UNIT)]
        for condition in conditions.listed:
            if isinstance(condition, Equation):
                if condition.blur:
                    self._blurs[len(equations)] = Fraction(condition.blur)
                equations.append(condition.residual)
            elif isinstance(condition, Member):
                x, region, noise = condition
                if not isinstance(region, Ellipsoid):
                    boxes += zip(x, *region.hull(), strict=True)
                else:
                    s = x if noise else conditions.new_unknowns(len(x))
                    equations += [{a: UNIT, i: -UNIT} for a, i in zip(s, x, strict=True) if not noise]
                    self._ellipsoids.append((s, region))
        numbers = [c for e in equations for c in e.values()] + [c for box in boxes for c in box[1:]]
        self._unit, self._count = lcm(*{c.denominator for c in numbers}), conditions.count + 1
        self._equations = [[(i, _times(c, self._unit)) for i, c in e.items()] for e in equations]
        #: For each unknown in a box: its lower side, its upper side, and the widest of its boxes.
        self._boxes: dict[int, tuple[int, int, int]] = {}
        for i, below, above in boxes:
            lower, upper = _times(below, self._unit), _times(above, self._unit)
            known = self._boxes.get(i, (lower, upper, 0))
            self._boxes[i] = max(lower, known[0]), min(upper, known[1]), max(upper - lower, known[2])

    def prove_side(self, j: int, sign: int, bound: Fraction, multipliers: Vector) -> None:
        """The claim is ``sign · x_j ≤ sign · bound``."""
        if len(multipliers) != len(self._equations):
            raise Unproven(f"has {len(multipliers)} multipliers for {len(self._equations)} equations")
        scale, terms, x = lcm(*{y.denominator for y in multipliers}), [0] * self._count, self._state[j]
        for y, equation in zip(multipliers, self._equations, strict=True):
            if weight := _times(y, scale):
                for i, c in equation:
                    terms[i] -= weight * c
        scale *= self._unit
        alone, terms[x] = terms[x], terms[x] + sign * scale
        largest = spread = Fraction(0)
        for s, ellipsoid in self._ellipsoids:
            middle, reach = ellipsoid.support([terms[i] for i in s])
            largest, spread = largest + middle + reach, spread + reach
            for i in s:
                terms[i] = 0
        if any(c and i not in self._boxes for i, c in enumerate(terms)):
            raise Unproven("depends on an unknown that no box holds")
        largest += Fraction(sum(terms[i] * box[terms[i] > 0] for i, box in self._boxes.items()), self._unit)
        largest += scale * sum(abs(multipliers[i]) * blur for i, blur in self._blurs.items())
        if (spare := sign * bound * scale - largest) < 0:
            raise Unproven(_FAILS)
        if spread := spread + Fraction(
            sum(abs(terms[i]) * b[2] for i, b in self._boxes.items()), 4 * self._unit
        ):
            self.room = min(self.room, spare / spread)
        if box := self._boxes.get(x):  # Without the claim's own term, the sum is zero at the true values.
            self.refuted |= largest * self._unit < terms[x] * box[terms[x] > 0] - alone * box[alone > 0]


def _times(value: Fraction, multiple: int) -> int:
    """Multiply by a multiple of the denominator."""
    return value.numerator * (multiple // value.denominator)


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
