"""The few lines that sum up a run, gathered row by row in constant memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from setvalued.files.errors import counted, quote
from setvalued.files.log import Row

if TYPE_CHECKING:
    from setvalued.estimators.estimate import Estimate

SHOWN_STATES = 12


class Summary:
    """Counts of solvers, of rows that held the truth and of convictions, and the mean half-widths."""

    def __init__(self, states: Sequence[str]) -> None:
        self.rows = 0
        self._states = states
        self._widths = np.zeros(len(states))
        self._solvers: Counter[str] = Counter()
        self._faulty: Counter[str] = Counter()
        self._has_truth = False
        self._compared = self._held = 0
        self._first_miss: Row | None = None

    def add(self, row: Row, estimate: Estimate) -> None:
        """Count one row."""
        self.rows += 1
        self._widths += estimate.upper - estimate.lower
        self._solvers[estimate.solver] += 1
        if estimate.faulty:
            self._faulty.update(estimate.faulty)
        if row.truth:
            self._has_truth = True
            self._compare(row, estimate)

    def _compare(self, row: Row, estimate: Estimate) -> None:
        truth = np.array(row.truth)
        unknown = np.isnan(truth)
        if unknown.all():
            return
        held = not ((truth < estimate.lower) | (truth > estimate.upper)).any()
        if held and len(truth) > 1 and not unknown.any():
            held = estimate.contains(truth)
        self._compared += 1
        self._held += held
        if not held and self._first_miss is None:
            self._first_miss = row

    def lines(self, method: str, seconds: float) -> Iterator[str]:
        """Yield the summary, if any row was done."""
        if not self.rows:
            return
        yield f"{counted(self.rows, 'row')} in {seconds:.3g} s, by the {method} estimator."
        yield "Steps by solver: " + ", ".join(f"{name} {n:,}" for name, n in self._solvers.most_common())
        means = [
            f"{name} {w / 2 / self.rows:.4g}" for name, w in zip(self._states, self._widths, strict=True)
        ]
        yield "Mean half-widths: " + ", ".join(means[:SHOWN_STATES] + ["..."] * bool(means[SHOWN_STATES:]))
        if self._has_truth:
            without = self.rows - self._compared
            rest = f" ({without:,} more without truth)" * bool(without)
            yield f"Truth inside the bounds: {self._held:,} of {counted(self._compared, 'row')}{rest}"
        if self._first_miss:
            yield (
                f"THE TRUTH LEFT THE BOUNDS, first at {self._first_miss.place}. A stated bound is too small, "
                "or the truth is off: `setvalued check` shows each sensor's real error."
            )
        if self._faulty:
            counts = (f"{quote(name)} in {counted(n, 'row')}" for name, n in self._faulty.most_common())
            yield "Proven faulty: " + ", ".join(counts)
