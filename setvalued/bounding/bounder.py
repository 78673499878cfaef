"""From premises to proven sets: choose a solver, take its multipliers, and rebuild."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from setvalued.arrays import Array, as_count
from setvalued.bounding.kernels import solving
from setvalued.bounding.kernels.projection import EMPTY, OVERFLOW, SOLVED, STALLED, Projected
from setvalued.bounding.premises import Premises
from setvalued.bounding.solvers import NEWTON_ITERATIONS, SOLVERS, last_resort, warn_of_fallback
from setvalued.errors import ModelError, UnboundedError
from setvalued.sets import Box, Ellipsoid, Set

if TYPE_CHECKING:
    import cvxpy

    from setvalued.bounding.sdp import SdpSolver

#: With more unknowns than this, a window without model error is quicker to solve in its sparse form.
DENSE_UNKNOWNS = 70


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
        if premises.recent and self.solver != "newton" and premises.unknowns() > DENSE_UNKNOWNS:
            return self._bound_sparse(premises, goal)
        chain, solver, answers = premises.chain(), "newton", None
        status = STALLED
        if SOLVERS[self.solver][0] == "newton":
            limit = self.iterations or NEWTON_ITERATIONS
            status, corners, answers = solving.solve_chain(
                chain, goal.sides, goal.weights, goal.relative, limit
            )
        if status != SOLVED or answers is None:
            _raise_for(status, premises)
            answers, solver = self._hand_over(*_project(chain, goal, premises), answers, goal)
            corners = solving.hull(answers)
            _raise_for(EMPTY if solving.crossed(corners) else SOLVED, premises)

        sets: list[Set] = [Box._trusted(answers.sides[0], answers.sides[1])] if goal.sides else []
        for e in range(len(answers.centers)):
            sets.append(Ellipsoid._trusted(answers.centers[e], answers.shapes[e]))
        if self.witness is not None:
            first = 2 * answers.sides.shape[1]
            rows = [answers.multipliers[:first]] * goal.sides + list(answers.multipliers[first:, None])
            sets = [self.witness.admit(region, premises, row) for region, row in zip(sets, rows, strict=True)]
        if goal.boxed:
            sets = [self.hull([region]) for region in sets]
        if self.witness is not None:
            return self.outcome(sets, solver)
        return Outcome(tuple(sets), corners[0], corners[1], solver)

    def hull(self, sets: Sequence[Set]) -> Box:
        """Return a box around the intersection of the sets, or raise `EmptySet`."""
        lower, upper = np.max([s.lower for s in sets], axis=0), np.min([s.upper for s in sets], axis=0)
        if (lower > upper).any():
            raise EmptySet
        box = Box._trusted(lower, upper)
        if self.witness is not None:
            self.witness.enclose(box, sets)
        return box

    def outcome(self, sets: Sequence[Set], solver: str) -> Outcome:
        """Return the outcome that consists of these sets."""
        box = self.hull(sets)
        return Outcome(tuple(sets), box.lower, box.upper, solver)

    def _bound_sparse(self, premises: Premises, goal: Goal) -> Outcome:
        """Take the ellipsoids from one step, and then the sides from the whole window."""
        from setvalued.bounding.sparse import bound_sides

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

    def _hand_over(
        self, projected: Projected, start: Array, answers: solving.Answers | None, goal: Goal
    ) -> tuple[solving.Answers, str]:
        """Answer with CVXPY what Newton has not. The best admissible proposal wins."""
        used = []
        fresh = answers is None
        if answers is None:
            answers = solving.new_answers(projected, goal.sides, len(goal.weights))
        for program in range(len(answers.statuses)) if fresh else np.flatnonzero(answers.statuses).tolist():
            arguments = projected, answers, program, goal.weights, goal.relative
            targets = solving.program_targets(*arguments)
            proposals = [start] if fresh else [start, solving.scaled_multipliers(projected, answers, program)]
            used.append("fallback")
            for name in SOLVERS[self.solver][not fresh :]:
                converged, proposal = self._sdp(name).propose(projected, targets)
                proposals += [] if proposal is None else [proposal]
                if converged:
                    used[-1] = name
                    break
            objectives = [
                solving.compiled_adopt(*arguments, proposal, start, False) for proposal in proposals
            ]
            if -math.inf in objectives:
                raise EmptySet
            if np.isnan(objectives).all():
                raise UnboundedError("The bounds span more than floating point can hold. Rescale the model.")
            solving.compiled_adopt(*arguments, proposals[np.nanargmin(objectives)], start, False)
        warn_of_fallback(used)
        return answers, last_resort(used)

    def _sdp(self, name: str) -> SdpSolver:
        from setvalued.bounding.sdp import SdpSolver

        if name not in self._programs:
            self._programs[name] = SdpSolver(name, self.iterations)
        return self._programs[name]


def as_problem(cases: Iterable[Premises], goal: Goal) -> cvxpy.Problem:
    """Return all the programs of `goal`, for each case, as one unsolved problem in the model's units.

    Its objective sums ``Σ weights[j] · P[j, j]`` over the ellipsoids, and the widths of a box of sides.
    """
    import cvxpy as cp

    from setvalued.bounding.sdp import program_for, quadratic_forms

    objective = 0
    constraints: list[Any] = []
    for premises in cases:
        projected, _ = _project(premises.chain(), goal, premises)
        answers = solving.new_answers(projected, goal.sides, len(goal.weights))
        Q, sides = quadratic_forms(projected), 2 * answers.sides.shape[1]
        for program in range(len(answers.statuses)):
            targets = solving.program_targets(projected, answers, program, goal.weights, goal.relative)
            if program < sides:
                unit = abs(solving.side_scale(projected, program))
            else:
                weights = solving.ellipsoid_weights(
                    projected, answers, goal.weights[program - sides], goal.relative
                )
                unit = solving.ellipsoid_scale(projected, weights)
            part = program_for(Q, targets, projected.bounds.free)
            objective, constraints = objective + unit * part.objective, constraints + part.constraints
    return cp.Problem(cp.Minimize(objective), constraints)


def _project(chain: Array, goal: Goal, premises: Premises) -> tuple[Projected, Array]:
    projected, start = solving.project_chain(chain, goal.weights.shape[1])
    _raise_for(projected.status, premises)
    return projected, start


def _raise_for(status: int, premises: Premises) -> None:
    if status == EMPTY:
        raise EmptySet
    if status == OVERFLOW:
        raise UnboundedError(
            f"Step {premises.rows[-1].reading.step}: the bounds have outgrown floating point. "
            "An unstable state needs a sensor that sees it, or state_bounds."
        )
