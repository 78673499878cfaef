"""The support function of an intersection of sets."""

from __future__ import annotations

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.layout import MOVE
from setvalued.bounding.links import stage_link
from setvalued.bounding.premises import Premises
from setvalued.bounding.quadratic.programs import new_answers
from setvalued.bounding.quadratic.projection import SOLVED
from setvalued.bounding.quadratic.series import NO_SERIES
from setvalued.bounding.quadratic.solving import solve_chain
from setvalued.bounding.solvers import NEWTON_ITERATIONS
from setvalued.bounding.waiting import new_budget, patiently
from setvalued.models.stage import Stage
from setvalued.sets import Set


def support(sets: tuple[Set, ...], direction: Array) -> float:
    """Return an upper bound on ``direction'x`` over the intersection, exact to the solver's tolerance."""
    size = len(direction)
    matrix = np.zeros((size, size))
    matrix[0] = direction
    chain = np.concatenate([Premises(sets, ()).chain(), stage_link(MOVE, Stage(matrix, matrix[:, :0], ()))])
    answers = new_answers(size, size * len(sets), True, 0)
    budget = new_budget(NEWTON_ITERATIONS)
    status = patiently(0, solve_chain, chain, np.zeros((0, size)), False, budget, answers, NO_SERIES)[0]
    joint = float(answers.hull[1, 0]) if status == SOLVED else np.inf
    return min(joint, *(region.support(direction) for region in sets))
