"""How one method did, added up over its runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import Array, frozen
from setvalued.errors import InconsistentDataError
from setvalued.studies.comparison.tracks import Track, explain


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
    failed_runs, contradictions
        The runs that stopped early, and those of them that ended in a proven contradiction.
    nees
        A filter's mean normalized estimation error squared. If it is honest, that is the number of states.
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
    contradictions: int = 0
    nees: float = np.nan

    @property
    def coverage(self) -> float:
        """The share of compared rows whose region held the truth."""
        return self.inside / self.compared if self.compared else np.nan


class Figures(NamedTuple):
    """The main figures of a `Score`: for each run, with the runs as first axis, or as standard errors."""

    coverage: Array
    half_width: Array
    rms_error: Array
    nees: Array
    seconds_per_step: Array


class Attempt(NamedTuple):
    """One method on one run. `track` has errors in place of centers, and is None if no row was finished."""

    track: Track | None
    step: int | None = None
    reason: str | None = None
    contradicted: bool = False

    @classmethod
    def of(cls, track: Track, truth: Array) -> Attempt:
        """Compare a track with the truth."""
        done, stop = len(track.center), track.error
        errors = track._replace(center=track.center - truth[:done], error=None) if done else None
        return cls(errors) if stop is None else cls.failed(stop)._replace(track=errors, step=done)

    @classmethod
    def failed(cls, error: Exception) -> Attempt:
        """Record what stopped a run."""
        return cls(None, None, explain(error), isinstance(error, InconsistentDataError))


class Tally:
    """Adds up one method's runs. It keeps a few sums of each run, and none of its rows."""

    def __init__(self, steps: int, size: int) -> None:
        self._squares, self._known, self._radii = np.zeros((3, steps, size))
        self._rows, self._worst = np.zeros((steps, 1)), np.full(size, np.nan)
        self._failed = self._contradicted = 0
        self._sums: list[tuple[Array, ...]] = []  # Numerators over denominators, in the order of `Figures`.
        self.stochastic = False

    def add(self, attempt: Attempt) -> None:
        """Count one run."""
        self._failed += attempt.reason is not None
        self._contradicted += attempt.contradicted
        nothing = np.zeros((0, len(self._worst)))
        error, radius, inside, seconds, _, nees = attempt.track or Track(
            nothing, nothing, np.zeros(0, bool), 0.0
        )
        done, known = len(error), ~np.isnan(error)
        squares, compared = np.where(known, error, 0) ** 2, known.any(axis=1)
        self._squares[:done] += squares
        self._known[:done] += known
        self._radii[:done] += radius
        self._rows[:done] += 1
        self._worst = np.fmax.reduce(np.abs([self._worst, *error]))
        self.stochastic |= nees is not None
        self._sums.append(
            (
                np.array([inside[compared].sum(), compared.sum()], dtype=float),
                np.array([radius.sum(axis=0), np.full(radius.shape[1], done)]),
                np.array([squares.sum(axis=0), known.sum(axis=0)]),
                np.zeros(2) if nees is None else np.array([nees[compared].sum(), compared.sum()]),
                np.array([seconds, done]),
            )
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def result(self, confidence: float) -> tuple[Score, Figures, Figures]:
        """Return the score, the figures of each run, and their standard errors.

        Rows of one run are not independent, so the errors come from the spread between runs. Each figure is
        a ratio of two sums over the runs, and has the usual error of a ratio.
        """
        sums = [np.array(part).swapaxes(0, 1) for part in zip(*self._sums, strict=True)]
        each = Figures(*(top / bottom for top, bottom in sums))
        mean = Figures(*(top.sum(axis=0) / bottom.sum(axis=0) for top, bottom in sums))
        errors: list[Any] = []
        for (top, bottom), ratio in zip(sums, mean, strict=True):
            runs = (bottom > 0).sum(axis=0)
            spread = np.sqrt(((top - ratio * bottom) ** 2).sum(axis=0) * runs / (runs - 1))
            errors.append(np.where(runs > 1, spread / bottom.sum(axis=0), np.nan))
        rms, paces = np.sqrt(mean.rms_error), each.seconds_per_step[~np.isnan(each.seconds_per_step)]
        pace = float(np.median(paces)) if len(paces) else np.nan
        errors[2] = errors[2] / np.where(rms > 0, 2 * rms, 1)
        # The error of a median, from the median absolute deviation.
        errors[4] = (
            1.858 * np.median(np.abs(paces - pace)) / np.sqrt(len(paces)) if len(paces) > 1 else np.nan
        )
        score = Score(
            frozen(rms),
            frozen(self._worst),
            frozen(mean.half_width),
            int(self._rows.sum()),
            int(sums[0][1].sum()),
            int(sums[0][0].sum()),
            confidence,
            pace,
            self._failed,
            frozen(np.sqrt(self._squares / self._known)),
            frozen(self._radii / self._rows),
            self._contradicted,
            float(mean.nees),
        )
        each = each._replace(rms_error=np.sqrt(each.rms_error))
        return score, Figures(*map(frozen, each)), Figures(*(frozen(np.array(e))[()] for e in errors))
