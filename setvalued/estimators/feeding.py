"""Feed a log to an estimator from its first row: in parts, or while writing a proof."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.rows import Reading
from setvalued.errors import ModelError
from setvalued.estimators.batches import Batch, Listed
from setvalued.estimators.clock import Clock
from setvalued.estimators.engine import Engine
from setvalued.estimators.nonlinear.cellular import Cellular
from setvalued.models import BaseModel
from setvalued.models.stamps import as_seconds
from setvalued.sets import Set

if TYPE_CHECKING:
    from setvalued.models.requirement import Requirement
    from setvalued.proofs import Proof
    from setvalued.proofs.checker.support import Step
    from setvalued.proofs.nonlinear.recording import CellRecorder
    from setvalued.proofs.recording import Recorder


class Feed:
    """Keeps nothing of the parts that it has taken. `stamps` are those of the last."""

    def __init__(self, model: BaseModel, initial: Set, engine: Engine[Any], bounder: Bounder) -> None:
        self._model, self._initial, self._engine, self._bounder = model, initial, engine, bounder
        self._clock, self._memory = Clock(), None
        self.stamps: tuple[Any, ...] | None = None
        self._recorder: Recorder | CellRecorder
        #: What the proof establishes of the row that `certify` has yielded last.
        self.proven: Step | None = None

    def take(self, measurements: ArrayLike, inputs: ArrayLike | None, times: Any) -> Iterator[Batch]:
        """Check the next rows, and return their estimates. In later parts, `inputs` begin a row earlier."""
        self._clock, readings, timeline = self._clock.read_series(self._model, measurements, inputs, times)
        self.stamps = timeline.stamps

        def batches() -> Iterator[Batch]:
            for memory, batch in self._engine.advance_many(self._recalled(), readings, self._bounder):
                self._memory = memory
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
        from setvalued.proofs.recording import Recorder

        model, engine = self._model, self._engine
        model.require_prompt("A proof (certify)")
        if model.special and not isinstance(engine, Cellular):
            raise ModelError(
                f"A proof (certify) of CentralizedEstimator cannot take {model.special}. "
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
        if isinstance(engine, Cellular):
            return timeline.given(self._certify_cells(engine, readings))
        self._recorder = recorder = Recorder(
            model, self._initial, readings, engine.max_faulty, for_table, requirements
        )

        def batches() -> Iterator[Batch]:
            bounder = self._bounder.watched_by(recorder)
            for reading in readings:
                self._memory, estimate = engine.advance(self._recalled(), reading, bounder)
                self.proven = recorder.conclude(estimate)
                yield Listed(estimate)

        return timeline.given(batches())

    def _certify_cells(self, engine: Cellular, readings: list[Reading]) -> Iterator[Batch]:
        from setvalued.proofs.nonlinear.recording import CellRecorder

        self._recorder = recorder = CellRecorder(self._model, self._initial, readings, engine.max_faulty)
        for reading in readings:
            memory, estimate = engine.track(self._recalled(), reading, self._bounder, recorder.solver)
            self.proven = recorder.conclude(memory.track.cells)
            self._memory = memory  # type: ignore[assignment]
            yield Listed(estimate)

    def notes(self) -> list[str]:
        """Return what the engine has warned of so far."""
        return [] if self._memory is None else self._engine.notes(self._memory)

    def proof(self) -> Proof:
        """Return the proof of the rows that `certify` has yielded."""
        return self._recorder.proof()

    def _recalled(self) -> Any:
        return self._engine.first_memory() if self._memory is None else self._memory
