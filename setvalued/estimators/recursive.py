"""The recursion behind the centralized and the window estimator: lift the last rows from sets held before."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from setvalued.arrays import Array
from setvalued.bounding.bounder import Bounder, EmptySet, Goal
from setvalued.bounding.premises import Premises, Reading, Row, RowMaker
from setvalued.estimators.base import Estimator
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.faulty import as_max_faulty, judge, subsets
from setvalued.estimators.fusion import bound_within, contradiction, hearing, refuted, reporting
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.sets.box import trusted_box

if TYPE_CHECKING:
    import cvxpy


class Past(NamedTuple):
    """A step that is done: sets that hold its state, a box around them, and its row as far as it is trusted.

    The entry that stands for the initial set has no row.
    """

    held: tuple[Set, ...]
    lower: Array
    upper: Array
    row: Row | None


History = tuple[Past, ...]


class RecursiveEstimator(Estimator[History]):
    """Bounds each state from the sets held `window` steps before it and the rows since."""

    _goal: Goal

    def __init__(
        self,
        model: BaseModel,
        initial: Set,
        window: int | None,
        solver: str,
        max_faulty: int,
        max_iterations: int | None,
    ) -> None:
        super().__init__(model, initial, solver, max_iterations)
        self._window, self._rows = window, RowMaker(model)
        self._max_faulty = as_max_faulty(max_faulty, len(model.sensors))

    def _first_memory(self) -> History:
        return (Past((self._initial,), self._initial.lower, self._initial.upper, None),)

    def _premises(self, memory: History, reading: Reading) -> Premises:
        row = self._rows.row(reading, memory[-1].lower, memory[-1].upper)
        return Premises(memory[0].held, (*[past.row for past in memory[1:] if past.row], row))

    def _advance(self, memory: History, reading: Reading, bounder: Bounder) -> tuple[History, Estimate]:
        past, estimate = self._update(self._premises(memory, reading), bounder)
        return (*memory, past)[-(self._window or 0) :], estimate

    def _update(self, premises: Premises, bounder: Bounder) -> tuple[Past, Estimate]:
        """Bound the state of the target row."""
        model = self._model
        faulty: tuple[str, ...] = ()
        if self._max_faulty:
            outcome, right, wrong = judge(model, bounder, premises, self._goal, self._max_faulty)
            # Later steps may rely only on sensors proven right. The box keeps what the others added.
            premises, faulty = hearing(model, premises, right), tuple(model.sensor_names[i] for i in wrong)
            known: tuple[Set, ...] = (trusted_box(outcome.lower, outcome.upper),)
        else:
            try:
                outcome, known = bound_within(model.state_bounds, bounder, premises, self._goal)
            except EmptySet:
                raise contradiction(model, bounder, premises) from None
        row = premises.rows[premises.target]
        sets, lower, upper, solver = outcome
        past = Past(sets + known, lower, upper, row.within(*known) if known else row)
        return past, Estimate(row.reading.step, sets, lower, upper, solver, faulty)

    def _program(self, memory: History, reading: Reading) -> cvxpy.Problem:
        from setvalued.bounding.quadratic.problem import as_problem

        model, premises = self._model, self._premises(memory, reading)
        if model.state_bounds is not None and not self._max_faulty:
            premises = premises.replacing(self._update(premises, self._bounder)[0].row or premises.rows[-1])
        cases = [
            hearing(model, premises, subset)
            for subset in subsets(reporting(model, premises), self._max_faulty)
        ]
        if self._max_faulty:
            cases = [case for case in cases if not refuted(model, self._bounder, case)] or cases
        try:
            return as_problem(cases, self._goal)
        except EmptySet:
            raise contradiction(model, self._bounder, premises) from None
