"""The window estimator: bounds as tight as the last rows allow."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import as_count
from setvalued.bounding.bounder import Bounder, EmptySet, Goal
from setvalued.bounding.premises import Premises, Reading, Row
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, ModelError
from setvalued.estimators.base import Clock
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.recursive import History, Past, RecursiveEstimator
from setvalued.estimators.trajectory import Trajectory
from setvalued.models import BaseModel
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box


class WindowEstimator(RecursiveEstimator):
    """Bounds each state from the sets held `window` steps before it and all the rows since.

    Each side of each coordinate has its own multipliers. An estimate's sets are that box and an ellipsoid,
    which remembers how the states depend on each other. For a model with no LFR, a step's cost is about
    linear in `window`, and ``window=None`` keeps every row and is exact. The other arguments are those of
    `CentralizedEstimator`.
    """

    def __init__(
        self,
        model: BaseModel,
        initial: Set,
        *,
        window: int | None = 3,
        solver: str = "auto",
        max_faulty: int = 0,
        max_iterations: int | None = None,
    ) -> None:
        length = None if window is None else as_count(window, "window", 1)
        super().__init__(model, initial, length, solver, max_faulty, max_iterations)
        self._goal = Goal(True, np.ones((1, model.size)), relative=True)
        self._linear = model.uncertainty is None and all(s.uncertainty is None for s in model.sensors)
        if window is None and not self._linear:
            raise ModelError(
                "window=None needs a model without uncertainty: with an LFR, each step would cost more than "
                "the last and still not be exact. Give a window of a few steps."
            )

    def smooth(
        self, measurements: ArrayLike, inputs: ArrayLike | None = None, *, times: Any = None
    ) -> Trajectory:
        """Like `run`, but each state's bounds also use the rows after it. They are never wider.

        A backward pass lifts `window` rows on either side of each state, and ends on sets already smoothed.
        """
        readings, stamps = self._readings(Clock(), measurements, inputs, times)
        memory = self._first_memory()
        history, estimates = list(memory), []
        for reading in readings:
            memory, estimate = self._advance(memory, reading, self._bounder)
            history.append(memory[-1])
            estimates.append(estimate)
        rows = [past.row for past in history if past.row]
        reach = self._window or len(rows)
        for k in reversed(range(len(rows) - 1)):
            first, last = max(k + 1 - reach, 0), min(k + reach, len(rows) - 1)
            ending = rows[last].within(*[s for s in estimates[last].sets if isinstance(s, Ellipsoid)])
            recent = history[k].held if self._linear else ()
            premises = Premises(history[first].held, (*rows[first:last], ending), k - first, recent)
            filtered = estimates[k]
            try:
                sets, _, _, solver = self._bounder.bound(premises, self._goal)
                box = self._bounder.hull([*sets, trusted_box(filtered.lower, filtered.upper)])
            except EmptySet:
                reason = "the rows before and after it contradict each other"
                raise InconsistentDataError(k, self._model.sensor_names, reason) from None
            rows[k] = _boxed(rows[k], box)
            solver = last_resort([solver, filtered.solver])
            estimates[k] = Estimate(k, (box, *sets[1:]), box.lower, box.upper, solver, filtered.faulty)
        return Trajectory(tuple(estimates), self._model.states, stamps)

    def _premises(self, memory: History, reading: Reading) -> Premises:
        premises = super()._premises(memory, reading)
        return premises._replace(recent=memory[-1].held) if self._linear else premises

    def _update(self, premises: Premises, bounder: Bounder) -> tuple[Past, Estimate]:
        """Also keep the new box with its row. It carries what was known before the window's start."""
        past, estimate = super()._update(premises, bounder)
        box = trusted_box(past.lower, past.upper) if bounder.witness is None else bounder.hull(past.held)
        return past._replace(row=past.row and _boxed(past.row, box)), estimate


def _boxed(row: Row, box: Box) -> Row:
    """Return the row with `box` in the place of its boxes, which it lies within."""
    return row._replace(sets=(box, *[region for region in row.sets if isinstance(region, Ellipsoid)]))
