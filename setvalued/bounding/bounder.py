"""From premises to proven sets: choose a solver, take its multipliers, and rebuild."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from setvalued.arrays import Array, as_count
from setvalued.bounding.premises import Premises
from setvalued.bounding.quadratic import solving
from setvalued.bounding.quadratic.programs import (
    Answers,
    intersect,
    new_answers,
    program_targets,
    scaled_multipliers,
)
from setvalued.bounding.quadratic.projection import EMPTY, OVERFLOW, SOLVED, STALLED, Projected
from setvalued.bounding.quadratic.series import NO_SERIES, Series
from setvalued.bounding.solvers import NEWTON_ITERATIONS, SOLVERS, last_resort, warn_of_fallback
from setvalued.errors import ModelError, UnboundedError
from setvalued.sets import Box, Set
from setvalued.sets.box import trusted_box
from setvalued.sets.ellipsoid import axis_bounds, trusted_ellipsoid

if TYPE_CHECKING:
    from setvalued.bounding.quadratic.sdp import SdpSolver

#: With more unknowns than this, a window without model error is quicker to solve in its sparse form.
DENSE_UNKNOWNS = 70
#: Clarabel's cost grows with the sixth power of the unknowns. Past this many, "auto" goes straight to SCS.
CLARABEL_UNKNOWNS = 40
#: An ellipsoid whose objective is under this share of the first guess may stand for an empty set.
SUSPECT = 0.02


class EmptySet(Exception):
    """The premises have been proven to hold no state."""


class Goal(NamedTuple):
    """The sets wanted: a box whose sides have their own multipliers, and an ellipsoid per row of weights."""

    sides: bool
    weights: Array
    relative: bool = False  # the weights count each state in units of its own width
    boxed: bool = False  # each ellipsoid gives way to its bounding box: objective (49), shared multipliers


class Outcome(NamedTuple):
    """Sets that each hold the state, a box around their intersection, and the solver of last resort."""

    sets: tuple[Set, ...]
    lower: Array
    upper: Array
    solver: str


class Witness(Protocol):
    """Is shown how each set was derived, so that it can write a proof."""

    def admit(self, region: Set, premises: Premises, multipliers: Array, *, linear: bool = False) -> Set:
        """Record a set, and return the one to use, which may be a little wider.

        An ellipsoid comes with one row of multipliers. A box has two for each state: for its lower side,
        then for its upper. They belong to the bounds, or with `linear` to the equations: see `sparse`.
        """

    def enclose(self, box: Box, sets: Sequence[Set]) -> None:
        """Record that each side of `box` lies at or beyond the same side of one of the sets."""


class Bounder:
    """Bounds the state with one choice of solver. It holds compiled programs, so threads cannot share it."""

    def __init__(self, solver: str, iterations: int | None = None, witness: Witness | None = None) -> None:
        if not isinstance(solver, str) or solver not in SOLVERS:
            raise ModelError(f"solver is {solver!r}. Choose from {', '.join(SOLVERS)}.")
        self.solver, self.witness = solver, witness
        self.iterations = None if iterations is None else as_count(iterations, "max_iterations", 1)
        self._programs: dict[str, SdpSolver] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Bounder, (self.solver, self.iterations)

    def watched_by(self, witness: Witness | None) -> Bounder:
        """Return a bounder with the same solvers and another witness."""
        bounder = Bounder(self.solver, self.iterations, witness)
        bounder._programs = self._programs
        return bounder

    def bound(self, premises: Premises, goal: Goal) -> Outcome:
        """Return the sets of `goal`, or raise `EmptySet`."""
        sparse = bool(premises.recent) and self.solver != "newton"
        if sparse and premises.unknowns() > DENSE_UNKNOWNS:
            return self._bound_sparse(premises, goal)
        chain, solver, status = premises.chain(), "newton", STALLED
        if SOLVERS[self.solver][0] == "newton" and self.witness is None:
            answers = new_answers(goal.weights.shape[1], 0, goal.sides, len(goal.weights))
            status = self._newton(chain, goal, answers)
            if sparse and status == STALLED:
                return self._bound_sparse(premises, goal)
        if status != SOLVED:
            raise_for(status, premises)
            answers, solver = self._in_turn(chain, premises, goal)

        sets: list[Set] = [trusted_box(answers.sides[0], answers.sides[1])] if goal.sides else []
        for e in range(len(answers.centers)):
            sets.append(trusted_ellipsoid(answers.centers[e], answers.shapes[e]))
        if self.witness is not None:
            first = 2 * answers.sides.shape[1]
            rows = [answers.multipliers[:first]] * goal.sides + list(answers.multipliers[first:, None])
            sets = [self.witness.admit(region, premises, row) for region, row in zip(sets, rows, strict=True)]
        if goal.boxed:
            sets = [self.hull([region]) for region in sets]
        if self.witness is not None:
            return self.outcome(sets, solver)
        return Outcome(tuple(sets), answers.hull[0], answers.hull[1], solver)

    def bound_series(self, premises: Premises, goal: Goal, series: Series) -> int:
        """Do what `bound` would for a series of steps, by Newton alone. Return how many are done.

        The premises are the first step's: the goal's own sets, and one row that differs from the others
        only in its measurement.
        """
        chain, row = premises.chain(), premises.rows[0]
        series = series._replace(slots=row.slots + (len(chain) - len(row.links)))
        answers = new_answers(goal.weights.shape[1], 0, goal.sides, len(goal.weights))
        limit = self.iterations or NEWTON_ITERATIONS
        return solving.solve_chain(chain, goal.weights, goal.relative, limit, answers, series)[1]

    def hull(self, sets: Sequence[Set]) -> Box:
        """Return a box around the intersection of the sets, or raise `EmptySet`."""
        lowers, uppers = zip(*map(_corners, sets), strict=True)
        lower, upper = reduce(np.maximum, lowers), reduce(np.minimum, uppers)
        if (lower > upper).any():
            raise EmptySet
        box = trusted_box(lower, upper)
        if self.witness is not None:
            self.witness.enclose(box, sets)
        return box

    def outcome(self, sets: Sequence[Set], solver: str) -> Outcome:
        """Return the outcome that consists of these sets."""
        box = self.hull(sets)
        return Outcome(tuple(sets), box.lower, box.upper, solver)

    def _bound_sparse(self, premises: Premises, goal: Goal) -> Outcome:
        """Take the ellipsoids from one step, and then the sides from the whole window."""
        from setvalued.bounding.linear.sparse import bound_sides

        row = premises.rows[premises.target]
        first = self.bound(Premises(premises.recent, (row,)), goal._replace(sides=False))
        premises = premises.replacing(row.within(self.hull(first.sets)))
        solvers = tuple(name for name in SOLVERS[self.solver] if name != "newton")
        if (found := bound_sides(premises, solvers, self.iterations)) is None:
            raise EmptySet
        box, multipliers, used = found
        warn_of_fallback(used)
        proven = box if self.witness is None else self.witness.admit(box, premises, multipliers, linear=True)
        return self.outcome([proven, *first.sets], last_resort([first.solver, *used]))

    def _newton(self, chain: Array, goal: Goal, answers: Answers) -> int:
        limit = self.iterations or NEWTON_ITERATIONS
        return solving.solve_chain(chain, goal.weights, goal.relative, limit, answers, NO_SERIES)[0]

    def _in_turn(self, chain: Array, premises: Premises, goal: Goal) -> tuple[Answers, str]:
        """Give each program to the solvers in turn until one converges, and keep all the multipliers."""
        projected, start = solving.project_chain(chain, goal.weights.shape[1])
        raise_for(projected.status, premises)
        answers = new_answers(len(projected.C), len(start), goal.sides, len(goal.weights))
        names, used = SOLVERS[self.solver], ["newton"]
        if names[0] == "newton":
            raise_for(self._newton(chain, goal, answers), premises)
            names = names[1:] if projected.rows.shape[1] <= CLARABEL_UNKNOWNS else names[2:]
        else:
            answers.stalled[:] = 1
        for program in np.flatnonzero(answers.stalled).tolist():
            used.append(self._hand_over(names, projected, start, answers, program, goal))
        warn_of_fallback(used)
        raise_for(SOLVED if intersect(answers) else EMPTY, premises)
        return answers, last_resort(used)

    def _hand_over(
        self,
        names: tuple[str, ...],
        projected: Projected,
        start: Array,
        answers: Answers,
        program: int,
        goal: Goal,
    ) -> str:
        """Answer one program with CVXPY, and name the solver that converged. The best proposal wins."""
        task = projected, answers, program, goal.weights, goal.relative

        def adopt(proposal: Array) -> float:
            return solving.adopt_proposal(*task, proposal, start, False)

        targets, used = program_targets(*task), "fallback"
        proposals = [start, scaled_multipliers(projected, answers, program)]
        for name in names:
            converged, proposal = self._sdp(name).propose(projected, start, targets)
            proposals += [] if proposal is None else [proposal]
            if converged:
                used = name
                break
        objectives = [adopt(proposal) for proposal in proposals]
        if -math.inf in objectives:
            raise EmptySet
        if np.isnan(objectives).all():
            raise UnboundedError("The bounds span more than floating point can hold. Rescale the model.")
        best = int(np.nanargmin(objectives))
        adopt(proposals[best])

        # An empty set shows as an ellipsoid that tends to a point, so a solver may stop before ρ < 0.
        # The side program with no objective asks for ρ < 0 directly.
        if names and len(targets) > 1 and not objectives[best] > SUSPECT * objectives[0]:
            proposal = self._sdp(names[0]).propose(projected, start, targets[:1])[1]
            if proposal is not None and adopt(proposal) == -math.inf:
                raise EmptySet
            adopt(proposals[best])
        return used

    def _sdp(self, name: str) -> SdpSolver:
        from setvalued.bounding.quadratic.sdp import SdpSolver

        if name not in self._programs:
            self._programs[name] = SdpSolver(name, self.iterations)
        return self._programs[name]


def _corners(region: Set) -> tuple[Array, Array]:
    if isinstance(region, Box):
        return region.lower, region.upper
    return axis_bounds(region.center, region.shape_matrix)


def raise_for(status: int, premises: Premises) -> None:
    """Raise the error that a kernel's status stands for, if any."""
    if status == EMPTY:
        raise EmptySet
    if status == OVERFLOW:
        raise UnboundedError(
            f"Step {premises.rows[-1].reading.step}: the bounds have outgrown floating point. "
            "Keep the sets under 1e140. An unstable state needs a sensor that sees it, or state_bounds."
        )
