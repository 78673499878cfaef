"""Hand a log's rows to an estimator in parts, and pair each batch of estimates with its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from setvalued.errors import InconsistentDataError, SetValuedError
from setvalued.files.errors import require_all_rows
from setvalued.files.rows import Row
from setvalued.models.requirement import Requirement
from setvalued.models.stamps import CheckedStamps

if TYPE_CHECKING:
    from setvalued.estimators.base import Estimator
    from setvalued.horizon.estimates import Batch

SHOWN_RESTARTS = 10


def in_parts(rows: Iterator[Row], count: int) -> Iterator[list[Row]]:
    """Yield so many rows at a time. A fault in the log comes after the rows before it."""
    while True:
        part: list[Row] = []
        try:
            part.extend(islice(rows, count))
        except SetValuedError:
            if part:
                yield part
            raise
        if not part:
            return
        yield part


class Stepper:
    """Keeps no row but the `current` one, which is the first that has no estimate yet.

    To `certify`, the whole log must be one part. Certifying may widen a set by a hair, so the table is then
    written from that same pass. After a contradiction, `restart` gives the estimator that begins at that row.
    """

    def __init__(
        self,
        estimator: Estimator,
        certify: bool,
        restart: Callable[[int], Estimator] | None = None,
        requirements: Sequence[Requirement] = (),
    ) -> None:
        self._model, self._certify, self._restart = estimator.model, certify, restart
        self._requirements = requirements
        self.current: Row | None = None
        self.segment = self.restarts = self._done = 0
        self.complaints: list[str] = []
        self._begin(estimator)

    def _begin(self, estimator: Estimator) -> None:
        from setvalued.estimators.base import new_feed

        self.feed, self._first = new_feed(estimator), self._done
        self._before: list[Row] = []

    def batches(self, parts: Iterator[list[Row]]) -> Iterator[tuple[list[Row], Batch]]:
        """Yield the estimates, some at a time, with their rows."""
        afresh = False
        for part in parts:
            while part:
                start = self._done
                try:
                    yield from self._take(part)
                    break
                except InconsistentDataError as error:
                    if self._restart is None:
                        raise
                    part = part[self._done - start :]
                    hopeless = afresh and self._done == self._first
                    if hopeless:
                        if np.isnan(part[0].measurement).all():
                            raise
                        part[0] = part[0]._replace(measurement=[np.nan] * self._model.outputs)
                    if len(self.complaints) < SHOWN_RESTARTS:
                        reason = "the readings do not fit the restart set either, and were not used"
                        self.complaints.append(f"{part[0].place}: {reason if hopeless else error.reason}.")
                    self.segment += self._done > self._first
                    self.restarts, afresh = self.restarts + (not hopeless), True
                    self._begin(self._restart(self._done))

    def _take(self, part: list[Row]) -> Iterator[tuple[list[Row], Batch]]:
        certify = partial(self.feed.certify, for_table=True, requirements=self._requirements)
        take, model = certify if self._certify else self.feed.take, self._model
        self.current, inputs, done = None, None, 0  # A refusal of the whole part is about no one row.
        if model.input_size:
            acting = [*self._before, *(part if model.input_readers else part[:-1])]
            inputs = np.array([row.inputs for row in acting]).reshape(-1, model.input_size)
        times = CheckedStamps(row.stamp for row in part) if model.time_unit else None
        batches = take(np.array([row.measurement for row in part], dtype=np.float64), inputs, times)
        self.current = part[0]
        for batch in batches:
            yield part[done : done + len(batch)], batch
            done, self._done = done + len(batch), self._done + len(batch)
            self.current = part[min(done, len(part) - 1)]
        require_all_rows(part[-1].place, len(part), done)
        self._before = part[-1:]
