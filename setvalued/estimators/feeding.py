"""Feed a log to an estimator from its first row: in parts, or while writing a proof."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from setvalued.errors import ModelError
from setvalued.estimators.clock import Clock
from setvalued.horizon import loop
from setvalued.horizon.estimates import Batch, Listed
from setvalued.horizon.memory import Horizon
from setvalued.horizon.policy import Policy
from setvalued.models.stamps import as_seconds
from setvalued.solvers.rows import Reading
from setvalued.solvers.solver import Solver

if TYPE_CHECKING:
    from setvalued.models.requirement import Requirement
    from setvalued.proofs import Proof
    from setvalued.proofs.checker.support import Step
    from setvalued.proofs.nonlinear.recording import CellRecorder
    from setvalued.proofs.recording import Recorder


class Feed:
    """Keeps nothing of the parts that it has taken. `stamps` are those of the last."""

    def __init__(self, policy: Policy, solver: Solver) -> None:
        self._policy, self._model, self._solver, self._clock = policy, policy.logged, solver, Clock()
        self._horizon: Horizon | None = None
        self.stamps: tuple[Any, ...] | None = None
        self._recorder: Recorder | CellRecorder
        #: What the proof establishes of the row that `certify` has yielded last.
        self.proven: Step | None = None

    def take(self, measurements: ArrayLike, inputs: ArrayLike | None, times: Any) -> Iterator[Batch]:
        """Check the next rows, and return their estimates. In later parts, `inputs` begin a row earlier."""
        self._clock, readings, timeline = self._clock.read_series(self._model, measurements, inputs, times)
        self.stamps = timeline.stamps

        def batches() -> Iterator[Batch]:
            for horizon, batch in loop.advance_many(self._policy, self._recalled(), readings, self._solver):
                self._horizon = horizon
                yield batch

        return timeline.given(batches())

    def certify(
        self,
        measurements: ArrayLike,
        inputs: ArrayLike | None,
        times: Any,
        for_table: bool = False,
        requirements: Sequence[Requirement] = (),
    ) -> Iterator[Batch]:
        """Like `take`, for the whole log. The estimates are recorded for `proof` as they are drawn."""
        model = self._model
        model.require_prompt("A proof (certify)")
        if model.nonconvex and not self._policy.branching:
            raise ModelError(
                f"A proof (certify) of CentralizedEstimator cannot take {model.nonconvex}. "
                "Use WindowEstimator, which is --method window."
            )
        _, series, timeline = Clock().read_series(model, measurements, inputs, times)
        self.stamps = timeline.stamps
        readings = [series.at(k) for k in range(series.steps)]
        if model.time_unit:
            pairs = zip(readings, self.stamps or (), strict=True)
            readings = [
                reading._replace(seconds=as_seconds(stamp, model.time_unit)) for reading, stamp in pairs
            ]
        return timeline.given(self._certified(readings, for_table, requirements))

    def _certified(
        self, readings: list[Reading], for_table: bool, requirements: Sequence[Requirement]
    ) -> Iterator[Batch]:
        from setvalued.proofs.nonlinear.recording import CellRecorder
        from setvalued.proofs.recording import Recorder

        policy, solver = self._policy, self._solver
        given = self._model, policy.initial, readings, policy.cases.max_faulty
        if policy.branching:
            self._recorder = CellRecorder(*given)
            policy, solver = policy.branching_only(), solver.with_branch_solver(self._recorder.solver)
        else:
            self._recorder = Recorder(*given, for_table, requirements)
            solver = solver.proving_to(self._recorder)
        horizon = policy.begin()
        for reading in readings:
            horizon, estimate = loop.advance(policy, horizon, reading, solver)
            found: Any = horizon.branches if policy.branching else estimate
            self._horizon, self.proven = horizon, self._recorder.conclude(found)
            yield Listed(estimate)

    def notes(self) -> list[str]:
        """Return what has been warned of so far."""
        return self._policy.notes(self._horizon) if self._horizon else []

    def proof(self) -> Proof:
        """Return the proof of the rows that `certify` has yielded."""
        return self._recorder.proof()

    def _recalled(self) -> Horizon:
        return self._horizon or self._policy.begin()
