"""The compiled functions that Python calls to solve a chain."""

from __future__ import annotations

import math

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import compiled, inlined, uninterrupted
from setvalued.bounding.quadratic.lifting import lift
from setvalued.bounding.quadratic.programs import Answers, adopt, intersect, program_targets
from setvalued.bounding.quadratic.projection import (
    EMPTY,
    SOLVED,
    STALLED,
    Projected,
    admissible_multipliers,
    project,
)
from setvalued.bounding.quadratic.rebuild import proves_empty
from setvalued.bounding.quadratic.screening import propose
from setvalued.bounding.quadratic.series import Series, carry_over


@inlined
def _solve(chain: Array, weights: Array, relative: bool, iterations: int, answers: Answers) -> int:
    projected = project(lift(chain, weights.shape[1]))
    status = projected.status
    if status != SOLVED:
        return status
    start = admissible_multipliers(projected)
    for program in range(len(answers.stalled)):
        targets = program_targets(projected, answers, program, weights, relative)
        outcome, multipliers = propose(projected, targets, start, iterations)
        if outcome == EMPTY and proves_empty(projected, multipliers):
            return EMPTY
        objective = adopt(
            projected, answers, program, weights, relative, multipliers, start, outcome == SOLVED
        )
        if objective == -math.inf:
            return EMPTY
        if outcome != SOLVED or math.isnan(objective):
            status, answers.stalled[program] = STALLED, 1
    return EMPTY if status == SOLVED and not intersect(answers) else status


@compiled
def solve_chain(
    chain: Array, weights: Array, relative: bool, iterations: int, answers: Answers, series: Series
) -> tuple[int, int]:
    """Answer every program by Newton's method, and go on through the series for as long as that works.

    Return the last status and the steps of the series that are done. Unless the status is SOLVED, the hull
    and the answers to stalled programs mean nothing.
    """
    done = 0
    while True:
        status = _solve(chain, weights, relative, iterations, answers)
        if status == SOLVED and done < len(series.measurements):
            carry_over(chain, answers, series, done)
            done += 1
        if status != SOLVED or done == len(series.measurements):
            return status, done


@compiled
def _project_chain(chain: Array, size: int) -> tuple[Projected, Array]:
    projected = project(lift(chain, size))
    return projected, admissible_multipliers(projected)


def project_chain(chain: Array, size: int) -> tuple[Projected, Array]:
    """Return the projected set of a chain and admissible multipliers, for a solver outside compiled code."""
    with uninterrupted():
        return _project_chain(chain, size)


adopt_proposal = compiled(adopt)
