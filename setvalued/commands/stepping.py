"""Hand a log's rows to an estimator in parts, and pair each batch of estimates with its rows."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from setvalued.errors import SetValuedError
from setvalued.files.log import Row
from setvalued.models import ContinuousModel

if TYPE_CHECKING:
    from setvalued.estimators.base import Estimator
    from setvalued.estimators.batches import Batch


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
    written from that same pass.
    """

    def __init__(self, estimator: Estimator, certify: bool) -> None:
        from setvalued.estimators.base import new_feed

        self.feed, self._model, self._certify = new_feed(estimator), estimator.model, certify
        self.current: Row | None = None

    def batches(self, parts: Iterator[list[Row]]) -> Iterator[tuple[list[Row], Batch]]:
        """Yield the estimates, some at a time, with their rows."""
        take, model = self.feed.certify if self._certify else self.feed.take, self._model
        before: list[Row] = []
        for part in parts:
            self.current, inputs, done = part[0], None, 0
            if model.input_size:
                inputs = np.array([row.inputs for row in [*before, *part[:-1]]]).reshape(-1, model.input_size)
            times = [row.stamp for row in part] if isinstance(model, ContinuousModel) else None
            for batch in take(np.array([row.measurement for row in part], dtype=np.float64), inputs, times):
                yield part[done : done + len(batch)], batch
                done += len(batch)
                self.current = part[min(done, len(part) - 1)]
            before = part[-1:]
