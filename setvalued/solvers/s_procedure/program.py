"""A step's programs as one CVXPY problem, for users to read, change or solve."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from setvalued.solvers.premises import Goal, Premises
from setvalued.solvers.s_procedure.rebuild import (
    ellipsoid_scale,
    ellipsoid_weights,
    new_answers,
    program_targets,
    side_scale,
)
from setvalued.solvers.s_procedure.sdp import balance, program_for
from setvalued.solvers.s_procedure.solve import project


def as_problem(cases: Iterable[Premises], goal: Goal) -> cp.Problem:
    """Return all the programs of `goal`, for each case, as one unsolved problem in the model's units.

    Its objective sums ``Σ weights[j] · P[j, j]`` over the ellipsoids, and the widths of a box of sides.
    """
    objective, size = 0, goal.weights.shape[1]
    constraints: list[Any] = []
    for premises in cases:
        projected, start = project(premises, size)
        answers, balanced = new_answers(size, 0, goal.sides, len(goal.weights)), balance(projected, start)
        answers.sides[1] = 2 * abs(projected.C[: answers.sides.shape[1], 1:]).sum(axis=1)
        for program in range(len(answers.stalled)):
            targets = program_targets(projected, answers, program, goal.weights, goal.relative)
            if (row := program - answers.sides.size) < 0:
                unit = abs(side_scale(projected, program))
            else:
                unit = ellipsoid_scale(
                    projected, ellipsoid_weights(projected, answers, goal.weights[row], goal.relative)
                )
            part = program_for(balanced.Q, targets @ balanced.basis, balanced.free)
            objective, constraints = objective + unit * part.objective, constraints + part.constraints
    return cp.Problem(cp.Minimize(objective), constraints)
