"""Everything that the true states, noises and model errors satisfy over the last few steps."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import ONE, UNIT, Linear, linear
from setvalued.proofs.checker.problem import Problem, Stage
from setvalued.proofs.checker.sets import Set, Slabs, require_finite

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
