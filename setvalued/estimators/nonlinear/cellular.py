"""The engine of `WindowEstimator` that keeps the set as a union of cells."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued import limits
from setvalued.arrays import Array, as_count
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet
from setvalued.bounding.nonlinear.cases import Cases
from setvalued.bounding.nonlinear.cells import Cell, merged
from setvalued.bounding.nonlinear.smoothing import Record
from setvalued.bounding.nonlinear.solving import Solver, SolverMaker
from setvalued.bounding.nonlinear.tracking import Track, Tracker
from setvalued.bounding.nonlinear.window import Window
from setvalued.bounding.rows import Reading, Readings
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, ModelError, WindowWarning, name_sensors
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.engine import Engine
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.faulty import as_max_faulty
from setvalued.estimators.fusion import blame, failing, reporting_in
from setvalued.estimators.nonlinear.estimate import CellEstimate
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.tracks import read_track, write_track
from setvalued.estimators.smoothing import two_sided_contradiction
from setvalued.models import BaseModel
from setvalued.sets import Set

if TYPE_CHECKING:
    import cvxpy

#: The budget of cells, without outliers and with them.
CELLS, CELLS_WITH_OUTLIERS = 24, 48
#: A warning comes once the remainders have cost this share of a width in so many rows running.
POOR_LOSS, POOR_ROWS = 0.45, 25


class Memory(NamedTuple):
    """The track, and for how many rows its enclosures have been poor. That stays once it is warned of."""

    track: Track
    poor: int = 0


class Cellular(Engine[Memory]):
    """See `bounding.nonlinear.tracking`."""

    def __init__(
        self, model: BaseModel, initial: Set, window: int | str | None, max_faulty: int, max_cells: int | None
    ) -> None:
        self.max_faulty, self._model = as_max_faulty(max_faulty, len(model.sensors)), model
        cases = Cases(model, self.max_faulty)
        usual = max(CELLS_WITH_OUTLIERS, cases.least_cells) if cases.first else CELLS
        budget = usual if max_cells is None else as_count(max_cells, "max_cells", 1)
        if not cases.least_cells <= budget <= limits.MAX_CELLS:
            raise ModelError(
                f"max_cells is {budget:,}. Give at least the {cases.least_cells} that the sensors need, and "
                f"at most the limit of {limits.MAX_CELLS:,}."
            )
        self._tracker = Tracker(model, initial, window, cases, budget)

    def first_memory(self) -> Memory:
        """See `Engine`."""
        return Memory(self._tracker.begin())

    def advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """See `Engine`."""
        return self.track(memory, reading, bounder)

    def track(
        self, memory: Memory, reading: Reading, bounder: Bounder, proving: SolverMaker | None = None
    ) -> tuple[Memory, Estimate]:
        """Advance by the general method. A proof supplies the solver."""
        try:
            track, (trusted, loss, solver) = self._tracker.advance(
                memory.track, reading, bounder.solvers, proving
            )
        except EmptySet:
            raise self._contradiction(memory.track, reading, bounder) from None
        poor = memory.poor if memory.poor >= POOR_ROWS else (memory.poor + 1) * (loss > POOR_LOSS)
        if poor == POOR_ROWS > memory.poor:
            warnings.warn(self._complaint(), WindowWarning, stacklevel=2)
        faulty = self._faulty(reading, trusted)
        return Memory(track, poor), _estimate(reading.step, track.cells, track.faces[-1], solver, faulty)

    def _faulty(self, reading: Reading, trusted: NDArray[np.bool_]) -> tuple[str, ...]:
        wrong = self._tracker.packer.heard(reading.measurement) & ~trusted
        return tuple(self._model.sensor_names[i] for i in np.flatnonzero(wrong))

    def smooth(self, readings: Readings, bounder: Bounder) -> list[Batch]:
        """Return the estimates from all the rows."""
        memory, filtered, batches = self.first_memory(), [], list[Batch]()
        record, budget = Record(memory.track, readings.steps), self._tracker.budget
        for k in range(readings.steps):
            memory, estimate = self.track(memory, readings.at(k), bounder)
            record.note(memory.track)
            filtered.append((estimate.solver, estimate.faulty))
        if type(self) is not Cellular:  # Its own run merges in another order, and must hold these bounds.
            for _, batch in self.advance_many(self.first_memory(), readings, bounder):
                record.within(batch.first, batch.hulls)
        for k, cells, solver in record.backward(budget, bounder.solvers):
            if not cells:
                raise two_sided_contradiction(self._model, k)
            # A merged cell trusts only what all its parts did, so only the run can name a sensor.
            cells = merged(cells, k, budget, 0.0, np.ones(0), [0] * len(cells))
            solver, faulty = last_resort([solver, filtered[k][0]]), filtered[k][1]
            batches.append(Listed(_estimate(k, cells, record.faces[k], solver, faulty)))
        return batches[::-1]

    def _contradiction(self, track: Track, reading: Reading, bounder: Bounder) -> InconsistentDataError:
        model = self._model
        fails = failing(model, reading, lambda heard: self._tracker.advance(track, heard, bounder.solvers))
        if self.max_faulty and not fails([]):
            names = [model.sensor_names[i] for i in reporting_in(model, reading)]
            reason = f"more than {self.max_faulty} of {name_sensors(names)} must be wrong"
            return InconsistentDataError(reading.step, names, reason)
        error = blame(model, reading, fails)
        spent = [name for name, s in zip(model.sensor_names, model.sensors, strict=True) if s.outliers]
        if set(spent) & set(error.sensors):
            return InconsistentDataError(
                error.step, error.sensors, f"{error.reason}, beyond the outliers allowed"
            )
        return error

    def _complaint(self) -> str:
        return (
            f"The set is too large or too bent for {self._tracker.budget} cells to follow. The bounds hold "
            "the state, but may be much wider than they need be. Raise max_cells, or give state_bounds."
        )

    def notes(self, memory: Memory) -> list[str]:
        """See `Engine`."""
        return [self._complaint()] * (memory.poor >= POOR_ROWS)

    def program(self, memory: Memory, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """Return the programs of the cells that the step ends with. The objective sums their widths."""
        from setvalued.bounding.linear.problem import as_problem

        track = self.advance(memory, reading, bounder)[0].track
        last, problems = len(track.rows) - 1, []
        solver = Solver(Window(track.rows, track.faces), last, np.zeros(self._model.size), bounder.solvers)
        for cell in track.cells:
            if (length := solver.write(cell, last)) > 0:
                problems.append(as_problem(solver.tape(length).copy(), last))
        if not problems:
            raise self._contradiction(memory.track, reading, bounder)
        return sum(problems[1:], problems[0])

    def write(self, memory: Memory) -> Any:
        """See `Engine`."""
        return {"track": write_track(memory.track), "poor": memory.poor}

    def read(self, part: Part, next_step: int) -> Memory:
        """See `Engine`."""
        return Memory(read_track(part["track"], self._tracker, next_step), part["poor"].count())


def _estimate(
    step: int, cells: Sequence[Cell], faces: Array, solver: str, faulty: tuple[str, ...]
) -> Estimate:
    return CellEstimate(step, np.array([cell.bounds[-1] for cell in cells]), faces.copy(), solver, faulty)
