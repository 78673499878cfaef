"""The calling pattern of all estimators."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import as_count
from setvalued.errors import SetValuedError
from setvalued.estimators.clock import Clock, Timeline
from setvalued.estimators.feeding import Feed
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.horizons import read_horizon, write_horizon
from setvalued.estimators.saved.resumable import Resumable
from setvalued.estimators.trajectory import Trajectory
from setvalued.horizon import loop
from setvalued.horizon.estimates import Batch, Estimate, Joined, with_outputs
from setvalued.horizon.forecast import forecast
from setvalued.horizon.memory import Horizon
from setvalued.horizon.policy import Policy, start_of
from setvalued.models import BaseModel
from setvalued.models.model import compare_functions, require_model
from setvalued.models.simulation import simulate
from setvalued.models.stage import require_set
from setvalued.muting import muted
from setvalued.numerics.deadlines import within
from setvalued.sets import AnySet
from setvalued.sets.hull import stated
from setvalued.solvers.rows import Readings
from setvalued.solvers.solver import Solver

if TYPE_CHECKING:
    import cvxpy

#: `warm_up` takes so many rows, in which a window meets each of its parts, or as many as fit into this time.
WARM_ROWS, WARM_SECONDS = 80, 0.5


class Estimator(Resumable):
    """Checks its user's data, keeps time, and hands the rows to the loop, with a subclass's `Policy`."""

    _deadline: float | None = None

    def __init__(self, model: BaseModel, initial: AnySet, solver: str, max_iterations: int | None) -> None:
        self._model = require_model(model)
        self._initial = require_set(initial, "initial", model.size, bounded=False)
        self._solver = Solver(solver, max_iterations)
        compare_functions(model, start_of(model, self._initial))

    def _start(self, policy: Policy, **settings: Any) -> None:
        """Take a policy, and the arguments that `from_json` needs to make it again."""
        self._policy, self._online = policy, (Clock(), None)
        self._settings = {"solver": self._solver.name, "max_iterations": self._solver.iterations, **settings}

    def _horizon(self, skipped: Readings | None = None) -> Horizon:
        """Return the horizon after any skipped steps. The first is made late: it may need the compiler."""
        horizon = self._online[1] or self._policy.begin()
        return horizon if skipped is None else loop.pass_over(self._policy, horizon, skipped, self._solver)

    @property
    def model(self) -> BaseModel:
        """The model."""
        return self._model

    @property
    def initial(self) -> AnySet:
        """The set that holds the state at step 0."""
        return stated(self._initial)  # type: ignore[no-any-return]

    @property
    def next_step(self) -> int:
        """The number of the row that `step` takes next."""
        return int(self._online[0].step)

    def restarted(self) -> Self:
        """Return an estimator with the same arguments that has taken no row."""
        fresh = copy.copy(self)
        fresh._online = Clock(), None
        return fresh

    def step(
        self,
        measurement: ArrayLike | None,
        last_input: ArrayLike | None = None,
        *,
        time: Any = None,
        input: ArrayLike | None = None,
    ) -> Estimate:
        """Take in one row, and return where the state must be now.

        The first row measures the initial state, with no motion before it.

        Parameters
        ----------
        measurement
            ``(m,)``, in the sensors' units. NaN marks a missing value, and None a row with none.
        last_input
            ``(p,)``, in the inputs' units: the input that has acted since the row before.
        time
            The row's stamp: a date, ISO 8601 text, or a number in the model's `time_unit`.
        input
            ``(p,)``: this row's own input, for a sensor that reads it.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> [estimator.step(y).upper.round(3).tolist() for y in (5.8, 4.3, None)]
        [[6.8], [5.3], [5.5]]
        """
        if self._deadline is None:
            return self._step(measurement, last_input, time, input)
        return within(self._deadline, self._step, measurement, last_input, time, input)

    def _step(self, *row: Any) -> Estimate:
        clock, skipped, reading = self._online[0].read(self._model, *row)
        horizon, estimate = loop.advance(self._policy, self._horizon(skipped), reading, self._solver)
        self._online = clock, horizon
        return with_outputs(estimate, self._policy.outputs)

    def warm_up(self) -> None:
        """Compile and load now what `step` needs, on simulated rows. The online state is left alone.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> estimator.warm_up()
        >>> estimator.next_step
        0
        """
        model, trial, spent = self._model, self.restarted(), list[float]()
        start, inputs = np.nan_to_num(self._initial.center), np.zeros((WARM_ROWS, model.input_size))
        times = np.arange(WARM_ROWS) / 100 if model.time_unit else None
        trial._deadline, rows = None, np.full((WARM_ROWS, model.outputs), np.nan)
        with muted():  # The model need not suit these rows, and they are nobody's concern.
            with suppress(SetValuedError, ArithmeticError, LookupError):
                rows = simulate(model, start, WARM_ROWS, inputs=inputs, times=times).measurements
            with suppress(SetValuedError, LookupError):
                for k, row in enumerate(rows):
                    began, u = perf_counter(), inputs[k] if model.input_size else None
                    estimate = trial._step(
                        row, u, None if times is None else times[k], u if model.input_readers else None
                    )
                    spent.append(perf_counter() - began)
                    if k == 2:  # This loads the solver that a later row may be handed over to.
                        estimate.support(np.ones(model.size))
                    if k > 4 and k * np.median(spent) > WARM_SECONDS:
                        break
        self._online = self._online[0], self._policy.ready(self._horizon(), self._solver)

    def run(
        self,
        measurements: ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        times: Any = None,
        certify: bool = False,
    ) -> Trajectory:
        """Bound the state at every row, starting from `initial`. The online state is left alone.

        Parameters
        ----------
        measurements
            ``(steps, m)``, the sensors' outputs side by side, each in its own unit. NaN marks a missing
            value.
        inputs
            ``(steps, p)`` or ``(steps − 1, p)``, in the inputs' units, if the model has any. Row k acts from
            k to k + 1.
        times
            ``(steps,)``: a stamp for each row. It is a date, ISO 8601 text, or a number in the model's
            `time_unit`.
        certify
            Whether the result gets a `proof`, for `verify`.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> estimator.run([5.8, 4.3, None]).upper.round(3).tolist()
        [[6.8], [5.3], [5.5]]
        """
        feed = new_feed(self)
        take = partial(feed.certify, outputs=self._policy.outputs) if certify else feed.take
        estimates = Joined(list(take(measurements, inputs, times)))
        proof = feed.proof() if certify else None
        return Trajectory(estimates, self._model.states, feed.stamps, proof, self._policy.outputs)

    def predict(
        self, steps: int, inputs: ArrayLike | AnySet | None = None, *, times: Any = None
    ) -> Trajectory:
        """Bound the next `steps` rows without measurements. The online state is left alone.

        Parameters
        ----------
        steps
            How many rows to bound. Before any row has been taken in, the first is step 0.
        inputs
            ``(steps, p)``, in the inputs' units. The first row acts from the last row taken in. With a
            set of dimension ``p``, the bounds hold for any input within it at each row.
        times
            ``(steps,)``: a stamp for each row. It is a date, ISO 8601 text, or a number in the model's
            `time_unit`.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
        >>> _ = estimator.step(5.0)
        >>> estimator.predict(2).upper.round(3).tolist()
        [[6.2], [6.4]]
        """
        silence = np.full((as_count(steps, "steps"), self._model.outputs), np.nan)
        region = None
        if isinstance(inputs, AnySet):
            region = require_set(inputs, "inputs", self._model.input_size or None)
            inputs = np.zeros((steps, region.dimension))
        _, readings, timeline = self._online[0].read_series(self._model, silence, inputs, times)
        if region is not None:
            readings = readings._replace(inputs=np.full_like(readings.inputs, np.nan), input_set=region)
        return self._trajectory(forecast(self._policy, self._horizon(), readings, self._solver), timeline)

    def _trajectory(self, batches: Iterable[Batch], timeline: Timeline) -> Trajectory:
        estimates = Joined(list(timeline.given(batches)))
        return Trajectory(estimates, self._model.states, timeline.stamps, None, self._policy.outputs)

    def program(
        self,
        measurement: ArrayLike | None,
        last_input: ArrayLike | None = None,
        *,
        time: Any = None,
        input: ArrayLike | None = None,
    ) -> cvxpy.Problem:
        """Return the convex program that `step` would solve, unsolved. The online state is left alone.

        A step with several sets has independent programs, and this is their sum.

        Parameters
        ----------
        measurement
            ``(m,)``, in the sensors' units. NaN marks a missing value, and None a row with none.
        last_input
            ``(p,)``, in the inputs' units: the input that has acted since the row before.
        time
            The row's stamp: a date, ISO 8601 text, or a number in the model's `time_unit`.
        input
            ``(p,)``: this row's own input, for a sensor that reads it.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> sv.CentralizedEstimator(tank, sv.Box(0, 10)).program(5.8).is_dcp()
        True
        """
        _, skipped, reading = self._online[0].read(self._model, measurement, last_input, time, input)
        return loop.program(self._policy, self._horizon(skipped), reading, self._solver)

    def _write_memory(self) -> Any:
        return write_horizon(self._horizon())

    def _read_memory(self, part: Part, clock: Clock) -> None:
        self._online = clock, read_horizon(part, self._policy, clock.step)
        if self._deadline is not None:
            self._online = clock, self._policy.ready(self._horizon(), self._solver)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._model!r}, next_step={self.next_step})"


def new_feed(estimator: Estimator) -> Feed:
    """Return a way to do what `run` does, in parts and with the rows before an error."""
    return Feed(estimator._policy, estimator._solver)
