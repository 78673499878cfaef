"""The compiled functions that Python calls to solve a chain."""

from __future__ import annotations

import math
from typing import Any

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import compiled, inlined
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
from setvalued.bounding.quadratic.series import Series, assemble, keep


@inlined
def _solve(projected: Projected, weights: Array, relative: bool, budget: Any, answers: Answers) -> int:
    status = projected.status
    if status != SOLVED:
        return status
    start = admissible_multipliers(projected)
    for program in range(len(answers.stalled)):
        if not budget[0]:
            return STALLED
        targets = program_targets(projected, answers, program, weights, relative)
        outcome, multipliers = propose(projected, targets, start, budget[0])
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
    chain: Array, weights: Array, relative: bool, budget: Any, answers: Answers, series: Series
) -> tuple[int, int, int, bool]:
    """Answer every program by Newton's method, in at most ``budget[0]`` iterations each.

    With a series, `chain` is only room, and its steps are answered for as long as nothing else is needed.
    Return the last status, the first step that is not done, the number of bounds, and whether a reading is
    blurred. Unless the status is SOLVED, the hull and the answers to stalled programs mean nothing.
    """
    step, steps = series.window, len(series.ends)
    while True:
        length = assemble(chain, series, step) if steps else len(chain)
        projected = project(lift(chain[:length], weights.shape[1]))
        status, done = _solve(projected, weights, relative, budget, answers), -1
        if steps and status == SOLVED and not (projected.blurred and answers.sides.shape[1]):
            done = keep(answers, series, step)
        step += max(done, 0)
        if done < 0 or step == steps:
            return status, step, len(projected.bounds), projected.blurred


@compiled
def project_chain(chain: Array, size: int) -> tuple[Projected, Array]:
    """Return the projected set of a chain, and admissible multipliers."""
    projected = project(lift(chain, size))
    return projected, admissible_multipliers(projected)


adopt_proposal = compiled(adopt)
