"""The recursion of the centralized estimator and fixed windows: lift the last rows from sets held before."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet, Goal
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Reading, Readings, RowMaker
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.engine import Engine
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.faulty import as_max_faulty, judge, subsets
from setvalued.estimators.fusion import bound_within, contradiction, hearing, refuted, reporting
from setvalued.estimators.history import History, Past, Shape, boxed
from setvalued.estimators.looping import compiled_steps
from setvalued.estimators.saved.document import Part, set_to_json
from setvalued.estimators.saved.pieces import read_reading, read_sets, write_reading, write_sets
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.sets.box import trusted_box

if TYPE_CHECKING:
    import cvxpy


class Recursion(Engine[History]):
    """Bounds each state from the sets held `window` steps before it and the rows since.

    A `windowed` one also keeps each step's box with its row, which carries what was known before the start.
    """

    def __init__(
        self,
        model: BaseModel,
        initial: Set,
        goal: Goal,
        window: int | None,
        max_faulty: int,
        *,
        windowed: bool,
    ) -> None:
        self.model, self.maker, self._initial = model, RowMaker(model), initial
        self.max_faulty = as_max_faulty(max_faulty, len(model.sensors))
        self.shape = Shape.of(model, goal, window, windowed, self.maker.uncertain)

    def first_memory(self) -> History:
        """See `Engine`."""
        return (Past((self._initial,), self._initial.lower, self._initial.upper, None),)

    def advance(self, memory: History, reading: Reading, bounder: Bounder) -> tuple[History, Estimate]:
        """See `Engine`."""
        past, estimate = self._update(self._premises(memory, reading), bounder)
        return (*memory, past)[-(self.shape.window or 0) :], estimate

    def advance_many(
        self, memory: History, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[History, Batch]]:
        """Loop in compiled code where that can be done. Where it stops, one step is done in Python."""
        if self.max_faulty or not self.shape.window or not bounder.solvers.newton:
            yield from super().advance_many(memory, readings, bounder)
            return
        for part, rows in self.maker.in_parts(readings):
            loop = partial(compiled_steps, self.shape, self.maker, bounder)
            done, stride = 0, part.steps
            while done < part.steps:
                stop = min(done + stride, part.steps)
                if found := loop(memory, part.part(done, stop), rows.part(done, stop)):
                    yield found
                    memory, done = found[0], done + len(found[1])
                stride = 2 * stride if done == stop else stride if done < self.shape.window else 16
                if done < stop:
                    memory, estimate = self.advance(memory, part.at(done), bounder)
                    yield memory, Listed(estimate)
                    done += 1

    def _premises(self, memory: History, reading: Reading) -> Premises:
        rows, shape = (*[past.row for past in memory[1:] if past.row], self.maker.row(reading)), self.shape
        if not shape.windowed:
            return Premises(memory[0].held, rows)
        return Premises(memory[0].held, rows, -1, memory[-shape.reach :][0].held, shape.reach)

    def _update(self, premises: Premises, bounder: Bounder) -> tuple[Past, Estimate]:
        """Bound the state of the target row."""
        model, goal = self.model, self.shape.goal
        faulty: tuple[str, ...] = ()
        if self.max_faulty:
            outcome, right, wrong = judge(model, bounder, premises, goal, self.max_faulty)
            # Later steps may rely only on sensors proven right. The box keeps what the others added.
            premises, faulty = hearing(model, premises, right), tuple(model.sensor_names[i] for i in wrong)
            known: tuple[Set, ...] = (trusted_box(outcome.lower, outcome.upper),)
        else:
            try:
                outcome, known = bound_within(model.state_bounds, bounder, premises, goal)
            except EmptySet:
                raise contradiction(model, bounder, premises) from None
        sets, lower, upper, solver = outcome
        row = premises.rows[premises.target].within(*known)
        if self.shape.windowed:
            row = boxed(row, trusted_box(lower, upper))
        return Past(sets + known, lower, upper, row), Estimate(
            row.reading.step, sets, lower, upper, solver, faulty
        )

    def program(self, memory: History, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """See `Engine`."""
        from setvalued.bounding.quadratic.problem import as_problem

        model, premises = self.model, self._premises(memory, reading)
        if model.state_bounds is not None and not self.max_faulty:
            premises = premises.replacing(self._update(premises, bounder)[0].row or premises.rows[-1])
        cases = [
            hearing(model, premises, subset)
            for subset in subsets(reporting(model, premises), self.max_faulty)
        ]
        if self.max_faulty:
            cases = [case for case in cases if not refuted(model, bounder, case)] or cases
        try:
            return as_problem(cases, self.shape.goal)
        except EmptySet:
            raise contradiction(model, bounder, premises) from None

    def write(self, memory: History) -> list[dict[str, Any]]:
        """The oldest step gives only its sets to the window, so its row is left out."""
        entries = [write_sets(past.held, past.lower, past.upper) for past in memory]
        for entry, past in zip(entries[1:], memory[1:], strict=True):
            if past.row is not None:
                entry["row"] = write_reading(past.row.reading) | {
                    "sets": list(map(set_to_json, past.row.sets))
                }
        return entries

    def read(self, part: Part, next_step: int) -> History:
        """See `Engine`."""
        return self.read_steps(part, next_step, self.shape.window or next_step + 1)

    def read_steps(self, part: Part, next_step: int, most: int) -> History:
        """Read a history that keeps at most so many steps."""
        model, length = self.model, min(next_step + 1, most)
        oldest, *entries = part.items(length, length)
        history = [Past(*read_sets(oldest, model.size), None)]
        for step, entry in enumerate(entries, next_step - len(entries)):
            row = self.maker.row(read_reading(entry["row"], model, step))
            known = entry["row"]["sets"].regions(model.size, least=0)
            history.append(Past(*read_sets(entry, model.size), row.within(*known)))
        return tuple(history)
