"""The engine of `CentralizedEstimator` for nonlinear models: Theorem 4 on each row's linearisation."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet, Goal, common_corners
from setvalued.bounding.nonlinear.window import RowPacker
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Reading, Readings
from setvalued.bounding.solvers import SOLVERS, Solvers
from setvalued.errors import InconsistentDataError, ModelError
from setvalued.estimators.batches import Batch
from setvalued.estimators.engine import Engine
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.faulty import as_max_faulty
from setvalued.estimators.fusion import blame, failing
from setvalued.estimators.history import History, Past, Shape
from setvalued.estimators.nonlinear.links import linearised
from setvalued.estimators.recursive import Recursion
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.sets.box import trusted_box

if TYPE_CHECKING:
    import cvxpy


class Linearised(Recursion):
    """The remainders join the noise. Each estimate also has the box over which they were bounded."""

    def __init__(self, model: BaseModel, initial: Set, goal: Goal, max_faulty: int) -> None:
        for name, sensor in zip(model.sensor_names, model.sensors, strict=True):
            if sensor.outliers:
                raise ModelError(
                    f"CentralizedEstimator cannot take the outliers of sensor {name!r}, since it keeps one "
                    "set. Use WindowEstimator."
                )
        self.model, self._initial, self._packer = model, initial, RowPacker(model, initial)
        self.max_faulty = as_max_faulty(max_faulty, len(model.sensors))
        self.shape = Shape.of(model, goal, 1, windowed=False, uncertain=False)

    def _premises(self, memory: History, reading: Reading) -> Premises:
        past, solvers = memory[0], Solvers(SOLVERS["newton"], None)
        before = np.array([past.lower, past.upper])
        row, boxes = linearised(self.model, self._packer.row(reading), before, not self.max_faulty, solvers)
        return Premises((*past.held, trusted_box(*boxes[0])), (row.within(trusted_box(*boxes[1])),))

    def _advance(self, memory: History, reading: Reading, bounder: Bounder) -> tuple[History, Estimate]:
        premises = self._premises(memory, reading)
        past, found = self._update(premises, bounder)
        lower, upper = common_corners([trusted_box(past.lower, past.upper), *premises.rows[0].sets])
        sets = (*found.sets, trusted_box(lower, upper))
        estimate = Estimate(reading.step, sets, lower, upper, found.solver, found.faulty)
        return (Past(found.sets, lower, upper, None),), estimate

    def advance(self, memory: History, reading: Reading, bounder: Bounder) -> tuple[History, Estimate]:
        """See `Engine`."""
        try:
            return self._advance(memory, reading, bounder)
        except (EmptySet, InconsistentDataError) as error:
            if self.max_faulty and isinstance(error, InconsistentDataError):
                raise
        fails = failing(self.model, reading, lambda heard: self._advance(memory, heard, bounder))
        raise blame(self.model, reading, fails)

    def advance_many(
        self, memory: History, readings: Readings, bounder: Bounder
    ) -> Iterator[tuple[History, Batch]]:
        """Each row's links need the set before it, so they are taken one by one."""
        return Engine.advance_many(self, memory, readings, bounder)

    def program(self, memory: History, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """See `Engine`."""
        self.advance(memory, reading, bounder)  # This explains a contradiction.
        return super().program(memory, reading, bounder)
