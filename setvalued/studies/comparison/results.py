"""The outcome of a comparison, and its table."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.arrays import Array, frozen
from setvalued.files.errors import counted
from setvalued.files.output import text_output
from setvalued.files.results import as_text, separator_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The text lists this many failures of each method. `Comparison.failures` has all.
SHOWN_FAILURES = 3


class Failure(NamedTuple):
    """A `run` that a `method` did not finish. `step` is the row that stopped it, or None if unknown."""

    method: str
    run: int
    step: int | None
    reason: str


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


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Mapping[str, Score]):
    """A `Score` for each method, by label. Printing it gives the table.

    `conditions` says in sentences what was compared and how. `failures` lists the runs that stopped early.
    """

    scores: Mapping[str, Score]
    states: tuple[str, ...]
    runs: int
    conditions: tuple[str, ...]
    failures: tuple[Failure, ...]
    times: tuple[Any, ...] | None = None

    def table(self) -> str:
        """Return the scores as aligned text, with a line for each method and state."""
        failed = bool(self.failures)
        lines = [
            ["method", "state", "RMS error", "worst", "half-width", "truth inside", "claimed", "µs/step"]
            + ["failed runs"] * failed
        ]
        for label, s in self.items():
            inside = f"{s.inside:,} of {s.compared:,}" if s.compared else "-"
            once = [inside, percent(s.confidence), figure(s.seconds_per_step * 1e6), f"{s.failed_runs:,}"]
            for j, state in enumerate(self.states):
                numbers = map(figure, (s.rms_error[j], s.worst_error[j], s.half_width[j]))
                lines.append(["" if j else label, state, *numbers, *([] if j else once[: 3 + failed])])
        return aligned(lines, 2)

    def notes(self) -> list[str]:
        """Return the first failures of each method, in sentences."""
        notes = []
        for label in self:
            own = [failure for failure in self.failures if failure.method == label]
            if own:
                runs = counted(self.runs, "run")
                notes.append(f"{label} failed in {len(own):,} of {runs}. The rows before a failure count.")
            for _, run, step, reason in own[:SHOWN_FAILURES]:
                notes.append(f"  run {run}{'' if step is None else f', step {step}'}: {reason.rstrip('.')}.")
        return notes

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each method. An unknown figure is an empty cell."""
        counts = ("failed_runs", "rows", "compared", "inside", "confidence", "seconds_per_step")
        by_state = [
            (j, n) for j in range(len(self.states)) for n in ("rms_error", "worst_error", "half_width")
        ]
        rows: list[list[Any]] = [["method", "runs", *counts, *(f"{self.states[j]}_{n}" for j, n in by_state)]]
        for label, score in self.items():
            numbers = [getattr(score, n) for n in counts] + [float(getattr(score, n)[j]) for j, n in by_state]
            rows.append([label, self.runs, *("" if np.isnan(number) else number for number in numbers)])
        separator = separator_for(Path(path))
        with text_output(Path(path)) as stream:
            csv.writer(stream, delimiter=separator, lineterminator="\n").writerows(
                [as_text(cell.replace("\r", "\n")) if isinstance(cell, str) else cell for cell in row]
                for row in rows
            )

    def plot(self, *, states: Any = None, axes: Any = None) -> Figure:
        """Draw error and half-width over time for each of `states`, and below them coverage and speed.

        The default is the first four states. `axes` are two for each state, row by row, and two more.
        """
        from setvalued.studies.comparison.figure import plot_comparison

        return plot_comparison(self, states, axes)

    def __getitem__(self, label: str) -> Score:
        return self.scores[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, ["\n".join(self.conditions), self.table(), "\n".join(self.notes())]))


def figure(number: float) -> str:
    """Format a number to three significant digits, or a dash for NaN."""
    if np.isnan(number):
        return "-"
    return f"{number:,.0f}" if 99.5 <= abs(number) < 1e7 else f"{number:#.3g}"


def percent(share: float) -> str:
    """Format a share so that only all is 100% and only none is 0%."""
    if np.isnan(share) or share in (0, 1):
        return "-" if np.isnan(share) else f"{share:.0%}"
    return ">99.99%" if share > 0.9999 else "<0.01%" if share < 0.0001 else f"{share:.2%}"


def aligned(lines: Sequence[Sequence[str]], words: int) -> str:
    """Lay out a table whose first `words` columns are flush left, and the others flush right."""
    cells = [[" ".join(cell.split()) for cell in line] for line in lines]
    widths = [max(len(line[i]) for line in cells if i < len(line)) for i in range(len(cells[0]))]
    return "\n".join(
        "  ".join(
            c.ljust(widths[i]) if i < words else c.rjust(widths[i]) for i, c in enumerate(line)
        ).rstrip()
        for line in cells
    )
