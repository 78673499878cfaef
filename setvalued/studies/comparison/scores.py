"""How one method did, added up over its runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from setvalued.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Score:
    """How one method did, over the rows that it finished. A figure that needs a missing truth is NaN.

    Attributes
    ----------
    rms_error, worst_error, half_width
        For each state: the error of the center or mean, and the mean half-width of the stated region.
    rows, compared, inside
        The rows finished, those of them with a truth, and those whose region held it.
    confidence
        The share of rows in which the method claims to hold the truth: 1 for a set-valued one.
    error_by_step, half_width_by_step
        `rms_error` and `half_width` over the runs alone, ``(steps, n)``.
    """

    rms_error: Array
    worst_error: Array
    half_width: Array
    rows: int
    compared: int
    inside: int
    confidence: float
    seconds_per_step: float
    failed_runs: int
    error_by_step: Array = field(repr=False)
    half_width_by_step: Array = field(repr=False)

    @property
    def coverage(self) -> float:
        """The share of compared rows whose region held the truth."""
        return self.inside / self.compared if self.compared else np.nan


class Tally:
    """Adds up one method's runs. Its size does not grow with their rows."""

    def __init__(self, steps: int, size: int) -> None:
        self._squares, self._known, self._radii = np.zeros((3, steps, size))
        self._rows, self._worst = np.zeros((steps, 1)), np.full(size, np.nan)
        self._compared = self._inside = 0
        self._paces: list[float] = []

    def add(self, error: Array, radius: Array, inside: Any, seconds: float) -> None:
        """Count the rows of one run. `error` is NaN where the truth is unknown."""
        done, known = len(error), ~np.isnan(error)
        if done:
            self._squares[:done] += np.where(known, error, 0) ** 2
            self._known[:done] += known
            self._radii[:done] += radius
            self._rows[:done] += 1
            self._worst = np.fmax(self._worst, np.fmax.reduce(np.abs(error)))
            self._compared += int(known.any(axis=1).sum())
            self._inside += int((inside & known.any(axis=1)).sum())
            self._paces.append(seconds / done)

    def score(self, confidence: float, failed_runs: int) -> Score:
        """Return the means."""
        with np.errstate(invalid="ignore"):
            return Score(
                frozen(np.sqrt(self._squares.sum(axis=0) / self._known.sum(axis=0))),
                frozen(self._worst),
                frozen(self._radii.sum(axis=0) / self._rows.sum()),
                int(self._rows.sum()),
                self._compared,
                self._inside,
                confidence,
                float(np.median(self._paces)) if self._paces else np.nan,
                failed_runs,
                frozen(np.sqrt(self._squares / self._known)),
                frozen(self._radii / self._rows),
            )
