"""Centralized fusion: Theorem 4 of Zhu (2012), one step at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from setvalued.bounding.premises import Reading
from setvalued.bounding.quadratic.series import Series, new_series
from setvalued.bounding.solvers import SOLVERS
from setvalued.estimators.goals import weighted_goal
from setvalued.estimators.recursive import Past, RecursiveEstimator
from setvalued.estimators.stacked import StackedEstimates
from setvalued.models import BaseModel, Model
from setvalued.sets import Set

#: Compiled code cannot be interrupted, so one call takes at most about this many numbers' worth of rows.
NUMBERS_PER_CALL = 200_000


class CentralizedEstimator(RecursiveEstimator):
    """Bounds each state from the sets of the step before and all the sensors' new measurements.

    Parameters
    ----------
    initial
        A set that holds the state at step 0.
    bound
        "ellipsoid" minimises ``Σ weights[j] · P[j, j]``, and "box" ``Σ weights[j] · half_width[j]²``.
    weights
        One vector, or several rows whose sets are intersected, or "axes": the uniform vector and one row
        for each state. None is the uniform vector for an ellipsoid. For a box, None gives each side its
        own multipliers, which is best for all weights at once.
    solver
        "newton", "clarabel", "scs", or "auto", which tries them in that order.
    max_faulty
        So many sensors may be arbitrarily wrong at each step.
    max_iterations
        Cuts each solve short. That costs tightness and never containment.
    """

    def __init__(
        self,
        model: BaseModel,
        initial: Set,
        *,
        bound: str = "ellipsoid",
        weights: ArrayLike | str | None = None,
        solver: str = "auto",
        max_faulty: int = 0,
        max_iterations: int | None = None,
    ) -> None:
        super().__init__(model, initial, 1, solver, max_faulty, max_iterations)
        self._goal = weighted_goal(bound, weights, model.size)

    def _run_compiled(self, measurements: ArrayLike) -> StackedEstimates | None:
        """Where steps differ only in their measurement, loop in compiled code.

        The first step is done in the usual way, and so is each one at which that loop stops.
        """
        model, goal = self._model, self._goal
        plain = isinstance(model, Model) and not (model.varies or model.input_size or model.state_bounds)
        if not plain or self._max_faulty or goal.boxed or SOLVERS[self._bounder.solver][0] != "newton":
            return None
        rows = self._measurements(measurements)
        series = new_series(rows, model.size, len(goal.weights))
        estimates = StackedEstimates(series.hulls, series.centers, series.shapes, "newton")
        memory, k = self._first_memory(), 0
        while k < len(rows):
            memory, estimate = self._advance(memory, Reading(k, rows[k], np.zeros(0)), self._bounder)
            estimates.put(estimate)
            k += 1
            if k < len(rows):
                premises = self._premises(memory, Reading(k, rows[k], np.zeros(0)))
                span = slice(k, k + 1 + NUMBERS_PER_CALL // len(premises.rows[0].links))
                k += self._bounder.bound_series(
                    premises, goal, Series(series.slots, *(a[span] for a in series[1:]))
                )
                last = estimates[k - 1]
                memory = (Past(last.sets, last.lower, last.upper, None),)
        return estimates
