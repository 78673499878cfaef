"""Everything that the true states, noises and model errors satisfy over the last few steps.

`Lifted` writes that as polynomials: equations e = 0, and bounds Q ≤ 0 in the order of their multipliers.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import combinations
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import ONE, UNIT, Linear, Quadratic, linear, products, quadratic_form
from setvalued.proofs.checker.problem import Problem, Stage
from setvalued.proofs.checker.sets import Box, Ellipsoid, Rounding, Set, Slabs, require_finite

#: Sets up to this many times the size of the model's sets and the data are of ordinary size.
ORDINARY = 2**32


class Equation(NamedTuple):
    """The residual is zero. If it holds a rounded matrix exponential, it is within `blur` of zero."""

    residual: Linear
    blur: Fraction | int = 0


class Member(NamedTuple):
    """The unknowns, which are a noise or a state, lie in the set."""

    unknowns: list[int]
    region: Set
    noise: bool


class Uncertain(NamedTuple):
    """p = Δq with ‖Δ‖ ≤ 1. If `scalar`, Δ is a multiple of the identity."""

    p: list[Linear]
    q: list[Linear]
    scalar: bool


@dataclass
class Row:
    """What is used of one step: some columns of its measurement, and sets that hold its state."""

    columns: Collection[int]
    sets: Sequence[Set]
    #: What a rule has worked out for this row, and needs again for later derivations.
    prepared: dict[Any, Any] = field(default_factory=dict, compare=False)


class Conditions:
    """The conditions of the `rows` that end at `step`, in the order of their multipliers.

    The `start` sets hold the state one step before the first row, or at step 0 if that is the first.
    `state` is the unknowns of the last state.
    """

    def __init__(self, problem: Problem, step: int, start: Sequence[Set], rows: Sequence[Row]) -> None:
        self.listed: list[Equation | Member | Uncertain] = []
        self._assumed = [region for region in (problem.initial, problem.state_bounds) if region]
        self.count = problem.size  # The lowest numbers are left for the unknowns of a claim.
        self.state = self.new_unknowns(problem.size)
        self._hold(start)
        for k, row in enumerate(rows, step + 1 - len(rows)):
            if k > 0:
                self._move(problem, k - 1)
            self._measure(problem, k, row.columns)
            self._hold(row.sets)

    def new_unknowns(self, count: int) -> list[int]:
        """Return numbers that no unknown has yet."""
        self.count += count
        return list(range(self.count + 1 - count, self.count + 1))

    def inflation(self) -> Fraction:
        """Return how many times larger than ordinary the largest set of states is, or else 1.

        A proof chooses its own sets. So no tolerance may grow with them, or it could hide any conflict.
        """
        given = [abs(c.residual[ONE]) for c in self.listed if isinstance(c, Equation)]
        ordinary = ORDINARY * max(*given, *map(_size, self._assumed), Fraction(1, 2**1074))
        held = (c.region for c in self.listed if isinstance(c, Member) and not c.noise)
        return max(max(map(_size, held), default=0) / ordinary, UNIT)

    def _hold(self, sets: Sequence[Set]) -> None:
        require_finite(sets)
        self.listed += [Member(self.state, region, False) for region in sets]

    def _move(self, problem: Problem, step: int) -> None:
        stage, pushes, blurs = problem.motion_from(step)
        outputs, self.state = self._outputs(stage), self.new_unknowns(problem.size)
        for output, push, blur, moved in zip(outputs, pushes, blurs, self.state, strict=True):
            self.listed.append(Equation({**output, ONE: push, moved: -UNIT}, blur))

    def _measure(self, problem: Problem, step: int, columns: Collection[int]) -> None:
        for stage, values in problem.readings(step, columns):
            outputs = self._outputs(stage)
            self.listed += [Equation({**outputs[i], ONE: -y}) for i, y in values.items()]

    def _outputs(self, stage: Stage) -> list[Linear]:
        """Bring in a stage's noise and model error, and return its outputs at the current state."""
        noises = [Member(self.new_unknowns(region.dimension), region, True) for region in stage.noises]
        p = self.new_unknowns(sum(block.rows for block in stage.blocks))
        unknowns = self.state + [i for noise in noises for i in noise.unknowns] + p
        self.listed += noises
        q = [linear(row, unknowns) for row in stage.signals]
        for scalar, rows, cols in stage.blocks:
            self.listed.append(Uncertain([{i: UNIT} for i in p[:rows]], q[:cols], scalar))
            p, q = p[rows:], q[cols:]
        return [linear(row, unknowns) for row in stage.outputs]


def _size(region: Set) -> Fraction:
    """Return about how far from zero the farthest finite side lies."""
    sizes = [abs(side) for corner in region.hull() for side in corner if side]
    if isinstance(region, Slabs):
        slabs = zip(region.directions, *region.sides, strict=True)
        sizes += [max(-lower, upper) / max(map(abs, d)) for d, lower, upper in slabs if any(d)]
    return max(sizes, default=Fraction(0))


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
