"""Two ways to get one estimate for each row of a log: online, or while recording a proof."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from setvalued.files.log import Log, Row
from setvalued.models import ContinuousModel

if TYPE_CHECKING:
    from setvalued.estimators.base import Estimator
    from setvalued.estimators.estimate import Estimate
    from setvalued.proofs.proof import Proof


class Online:
    """Steps through the rows as they come, and keeps none of them."""

    def __init__(self, estimator: Estimator[Any]) -> None:
        self._estimator = estimator
        self._timed = isinstance(estimator.model, ContinuousModel)
        self._inputs: list[float] | None = None

    def advance(self, row: Row) -> Estimate:
        """Return the estimate of the next row."""
        estimate = self._estimator.step(
            row.measurement, self._inputs, time=row.stamp if self._timed else None
        )
        self._inputs = row.inputs or None
        return estimate


class Certified:
    """``estimator.run(certify=True)``, one row at a time.

    Certifying may widen a set by a hair. The table must hold the bounds that the proof proves, so it is
    written from this pass and not from an online one.
    """

    def __init__(self, estimator: Estimator[Any], rows: Sequence[Row]) -> None:
        from setvalued.estimators.base import Clock

        log = Log.from_rows(rows)
        readings, _ = estimator._readings(Clock(), log.measurements, log.inputs, log.times)
        self._recorder, self._estimates = estimator._certified(readings)

    def advance(self, row: Row) -> Estimate:
        """Return the estimate of the next row."""
        return next(self._estimates)

    def proof(self) -> Proof:
        """Return the proof of the rows done."""
        return self._recorder.proof()
