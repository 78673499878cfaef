"""The outcome of a comparison, and its table."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.files.errors import counted
from setvalued.files.output import text_output
from setvalued.files.results import as_text, separator_for
from setvalued.studies.comparison.scores import Score
from setvalued.studies.comparison.wording import aligned, figure, percent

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

        return plot_comparison(
            self.scores, self.states, self.runs, self.conditions[0], self.times, states, axes
        )

    def __getitem__(self, label: str) -> Score:
        return self.scores[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, ["\n".join(self.conditions), self.table(), "\n".join(self.notes())]))
