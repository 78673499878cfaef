"""What every estimator does with its user's data: check it, keep time, and step through it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_count, as_series, as_vector
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.premises import Reading
from setvalued.errors import ModelError
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.saved.resumable import Resumable, require_model
from setvalued.estimators.trajectory import Trajectory
from setvalued.models import BaseModel, ContinuousModel
from setvalued.models.inputs import input_row, input_rows
from setvalued.models.stage import require_set
from setvalued.models.stamps import as_seconds, as_stamps, elapsed
from setvalued.sets import Set

if TYPE_CHECKING:
    import cvxpy

    from setvalued.proofs.recording import Recorder

Memory = TypeVar("Memory")


class Clock(NamedTuple):
    """The next step's number and, for a continuous model, the time of the step before it."""

    step: int = 0
    seconds: Fraction | None = None

    def tick(
        self, model: BaseModel, measurement: Array, last_input: Array, time: Any
    ) -> tuple[Clock, Reading]:
        """Return the clock after one more row, and that row's reading."""
        if not isinstance(model, ContinuousModel):
            return Clock(self.step + 1), Reading(self.step, measurement, last_input)
        if time is None:
            raise ModelError("A ContinuousModel needs a stamp for every row. Pass time to step, or times.")
        now = as_seconds(time, model.time_unit, f"The time of step {self.step}")
        duration = None if self.seconds is None else elapsed(self.seconds, now, self.step)
        return Clock(self.step + 1, now), Reading(self.step, measurement, last_input, duration, now)

    def read(
        self, model: BaseModel, measurement: ArrayLike | None, last_input: ArrayLike | None, time: Any
    ) -> tuple[Clock, Reading]:
        """Like `tick`, for the arguments of `step` as a user gave them."""
        if measurement is None:
            measurement = np.full(model.outputs, np.nan)
        y = _no_infinity(as_vector(measurement, "measurement", model.outputs, finite=False), "measurement")
        unused = self.step == 0 and last_input is None
        u = np.zeros(model.input_size) if unused else input_row(model, last_input, "last_input")
        return self.tick(model, y, u, time)


class Estimator(Resumable, ABC, Generic[Memory]):
    """The calling pattern of all estimators.

    A subclass says how one reading turns its memory, an immutable value, into the next. So a step that
    raises leaves the estimator as it was.
    """

    _max_faulty = 0

    def __init__(self, model: BaseModel, initial: Set, solver: str, max_iterations: int | None) -> None:
        self._model, self._initial = require_model(model), require_set(initial, "initial", model.size)
        self._bounder = Bounder(solver, max_iterations)
        self._online: tuple[Clock, Memory] = Clock(), self._first_memory()

    @property
    def model(self) -> BaseModel:
        """The model."""
        return self._model

    @property
    def initial(self) -> Set:
        """The set that holds the state at step 0."""
        return self._initial

    @property
    def next_step(self) -> int:
        """The number of the row that `step` takes next."""
        return self._online[0].step

    def step(
        self, measurement: ArrayLike | None, last_input: ArrayLike | None = None, *, time: Any = None
    ) -> Estimate:
        """Take in one row, and return where the state must be now.

        `last_input` is the input that has acted since the row before. NaN marks a missing value, and None a
        row with none. The first row measures the initial state, with no motion before it.
        """
        clock, memory = self._online
        clock, reading = clock.read(self._model, measurement, last_input, time)
        memory, estimate = self._advance(memory, reading, self._bounder)
        self._online = clock, memory
        return estimate

    def run(
        self,
        measurements: ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        times: Any = None,
        certify: bool = False,
    ) -> Trajectory:
        """Bound the state at every row, starting from `initial`. The online state is left alone.

        Row k of `inputs` acts from k to k + 1. With `certify`, the result has a `proof` for `verify`.
        """
        if not certify and inputs is None and times is None and (quick := self._run_compiled(measurements)):
            return Trajectory(quick, self._model.states)
        readings, stamps = self._readings(Clock(), measurements, inputs, times)
        if not certify:
            estimates = self._estimates(self._first_memory(), readings, self._bounder)
            return Trajectory(tuple(estimates), self._model.states, stamps)

        recorder, estimates = self._certified(readings)
        return Trajectory(tuple(estimates), self._model.states, stamps, recorder.proof())

    def predict(self, steps: int, inputs: ArrayLike | None = None, *, times: Any = None) -> Trajectory:
        """Bound the next `steps` rows without measurements. The online state is left alone.

        The first row of `inputs` acts from the last row taken in. Before any, the first row is step 0.
        """
        clock, memory = self._online
        silence = np.full((as_count(steps, "steps"), self._model.outputs), np.nan)
        readings, stamps = self._readings(clock, silence, inputs, times)
        return Trajectory(tuple(self._estimates(memory, readings, self._bounder)), self._model.states, stamps)

    def program(
        self, measurement: ArrayLike | None, last_input: ArrayLike | None = None, *, time: Any = None
    ) -> cvxpy.Problem:
        """Return the semidefinite program that `step` would solve, unsolved. The online state is left alone.

        A step with several sets has independent programs, and this is their sum.
        """
        clock, memory = self._online
        return self._program(memory, clock.read(self._model, measurement, last_input, time)[1])

    def _run_compiled(self, measurements: ArrayLike) -> Sequence[Estimate] | None:
        """Return the same estimates as `_estimates` by a quicker way, if there is one."""
        return None

    def _measurements(self, measurements: ArrayLike) -> Array:
        return _no_infinity(as_series(measurements, "measurements", self._model.outputs), "measurements")

    def _readings(
        self, clock: Clock, measurements: ArrayLike, inputs: ArrayLike | None, times: Any
    ) -> tuple[list[Reading], tuple[Any, ...] | None]:
        """Check a whole series before any work is done on it."""
        model = self._model
        rows = self._measurements(measurements)
        resting = clock.step == 0 and len(rows) > 0
        motions = input_rows(model, inputs, len(rows) - resting)
        controls = [np.zeros(model.input_size)] * resting + list(motions)
        stamps = None if times is None else tuple(as_stamps(times, len(rows)))
        readings = []
        for y, u, time in zip(rows, controls, stamps or [None] * len(rows), strict=True):
            clock, reading = clock.tick(model, y, u, time)
            readings.append(reading)
        return readings, stamps

    def _estimates(self, memory: Memory, readings: list[Reading], bounder: Bounder) -> Iterator[Estimate]:
        for reading in readings:
            memory, estimate = self._advance(memory, reading, bounder)
            yield estimate

    def _certified(self, readings: list[Reading]) -> tuple[Recorder, Iterator[Estimate]]:
        """Return a recorder, and the estimates that it records as they are drawn."""
        from setvalued.proofs.recording import Recorder

        recorder = Recorder(self._model, self._initial, readings, self._max_faulty)

        def estimates() -> Iterator[Estimate]:
            for estimate in self._estimates(
                self._first_memory(), readings, self._bounder.watched_by(recorder)
            ):
                recorder.conclude(estimate)
                yield estimate

        return recorder, estimates()

    @abstractmethod
    def _first_memory(self) -> Memory:
        """Return the memory before any row."""

    @abstractmethod
    def _advance(self, memory: Memory, reading: Reading, bounder: Bounder) -> tuple[Memory, Estimate]:
        """Return the memory after one more row, and that row's estimate."""

    @abstractmethod
    def _program(self, memory: Memory, reading: Reading) -> cvxpy.Problem:
        """Return the problem that `_advance` would solve."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._model!r}, next_step={self.next_step})"


def _no_infinity(values: Array, name: str) -> Array:
    if np.isinf(values).any():
        place = np.argwhere(np.isinf(values))[0].tolist()
        raise ModelError(f"{name} is infinite at {place}. Mark a missing value with NaN.")
    return values
