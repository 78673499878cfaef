"""The few lines that sum up a run, gathered row by row in constant memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from setvalued.arrays import Array
from setvalued.files.errors import counted, quote
from setvalued.files.rows import Row
from setvalued.reporting.verdicts import Verdicts

if TYPE_CHECKING:
    from setvalued.horizon.estimates import Batch

SHOWN_STATES = 12


class Summary:
    """Counts of solvers, of rows that held the truth and of convictions, and the mean half-widths."""

    def __init__(self, states: Sequence[str], units: Sequence[str] = ()) -> None:
        self.rows = 0
        self._states, self._units = states, units or [""] * len(states)
        self._widths = np.zeros(len(states))
        self._solvers: Counter[str] = Counter()
        self._faulty: Counter[str] = Counter()
        self._has_truth = False
        self._compared = self._held = 0
        self._first_miss: Row | None = None

    def compare(
        self, rows: Sequence[Row], batch: Batch, verdicts: Verdicts, ranges: Array
    ) -> list[bool | None]:
        """Tell for each row whether its estimate holds the truth, or None where there is none."""
        if not rows[0].truth:
            return []
        truth = np.array([row.truth for row in rows])
        unknown = np.isnan(truth)
        held: Any = (~verdicts.missed(truth, batch.hulls, ranges)).tolist()
        for k in np.flatnonzero(~unknown.any(axis=1)) if truth.shape[1] > 1 else ():
            held[k] = held[k] and batch[k].contains(truth[k])
        return [
            None if absent else inside for absent, inside in zip(list(unknown.all(axis=1)), held, strict=True)
        ]

    def add(self, rows: Sequence[Row], batch: Batch, held: list[bool | None]) -> None:
        """Count some rows, with what `compare` has found."""
        self.rows += len(rows)
        self._widths += (batch.hulls[:, 1] - batch.hulls[:, 0]).sum(axis=0)
        self._solvers.update(batch.solvers)
        self._faulty.update(chain.from_iterable(batch.faulty()))
        self._has_truth |= bool(held)
        self._compared += len(held) - held.count(None)
        self._held += held.count(True)
        if self._first_miss is None and False in held:
            self._first_miss = rows[held.index(False)]

    def miss(self) -> str | None:
        """Say where the truth has left the bounds, if it has."""
        if self._first_miss is None:
            return None
        return (
            f"THE TRUTH LEFT THE BOUNDS, first at {self._first_miss.place}. A stated bound is too small, "
            "or the truth is off: `setvalued check` shows each sensor's real error."
        )

    def lines(self, method: str, seconds: float) -> Iterator[str]:
        """Yield the summary, if any row was done."""
        if not self.rows:
            return
        yield f"{counted(self.rows, 'row')} in {seconds:.3g} s, by the {method} estimator."
        yield "Steps by solver: " + ", ".join(f"{name} {n:,}" for name, n in self._solvers.most_common())
        means = [
            f"{name} {w / 2 / self.rows:.4g} {unit}".rstrip()
            for name, w, unit in zip(self._states, self._widths, self._units, strict=True)
        ]
        yield "Mean half-widths: " + ", ".join(means[:SHOWN_STATES] + ["..."] * bool(means[SHOWN_STATES:]))
        if self._has_truth:
            without = self.rows - self._compared
            rest = f" ({without:,} more without truth)" * bool(without)
            yield f"Truth inside the bounds: {self._held:,} of {counted(self._compared, 'row')}{rest}"
        if miss := self.miss():
            yield miss
        if self._faulty:
            counts = (f"{quote(name)} in {counted(n, 'row')}" for name, n in self._faulty.most_common())
            yield "Proven faulty: " + ", ".join(counts)
