"""The verdicts of a run's requirements, counted in constant memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from setvalued.arrays import Array
from setvalued.files import ModelFile
from setvalued.files.errors import counted, quote
from setvalued.files.rows import Row
from setvalued.models.requirement import PROVEN, UNDECIDED, VERDICTS, VIOLATED, Requirement

if TYPE_CHECKING:
    from setvalued.estimators.batches import Batch


@dataclass
class Tally:
    """For one requirement: how many rows had each verdict, the first of each, and the quantity's extremes."""

    requirement: Requirement
    counts: list[int] = field(default_factory=lambda: [0] * len(VERDICTS))
    firsts: dict[int, Row] = field(default_factory=dict)
    least: float = math.inf
    most: float = -math.inf

    @property
    def worst(self) -> int:
        """The code of the worst verdict. With no row, nothing is decided."""
        return max(self.firsts, default=UNDECIDED)

    def in_words(self) -> str:
        """Return the counts, and the place of the first row with the worst verdict."""
        if self.worst == PROVEN:
            return f"proven in {'all ' * (self.counts[PROVEN] > 1)}{counted(self.counts[PROVEN], 'row')}"
        codes = [code for code in (VIOLATED, UNDECIDED, PROVEN) if self.counts[code]]
        parts = [f"{VERDICTS[code]} in {counted(self.counts[code], 'row')}" for code in codes]
        if not parts:
            return "no row was judged"
        return "; ".join([f"{parts[0]}, first at {self.firsts[self.worst].place}", *parts[1:]])


class Verdicts:
    """Judges each row by every requirement of a model file."""

    def __init__(self, file: ModelFile) -> None:
        self._states, self._units = file.model.states, file.units
        self.tallies = [Tally(requirement) for requirement in file.requirements]

    def ranges(self, batch: Batch, everywhere: bool) -> Array:
        """Return bounds on each requirement's quantity, ``(steps, 2, requirements)``."""
        ranges = np.empty((len(batch), 2, len(self.tallies)))
        for i, tally in enumerate(self.tallies):
            ranges[:, 0, i], ranges[:, 1, i] = tally.requirement.ranges(
                self._states, batch.hulls[:, 0], batch.hulls[:, 1], batch, everywhere=everywhere
            )
        return ranges

    def add(self, rows: Sequence[Row], ranges: Array) -> list[list[str]]:
        """Count some rows, and return each requirement's column of verdicts."""
        columns = []
        for tally, (least, most) in zip(self.tallies, ranges.T, strict=True):
            codes = tally.requirement.judge(least, most).tolist()
            for code in set(codes):
                tally.counts[code] += codes.count(code)
                tally.firsts.setdefault(code, rows[codes.index(code)])
            tally.least, tally.most = least.min(initial=tally.least), most.max(initial=tally.most)
            columns.append([VERDICTS[code] for code in codes])
        return columns

    @property
    def worst(self) -> int:
        """The code of the worst verdict of all."""
        return max((tally.worst for tally in self.tallies), default=PROVEN)

    def lines(self, refuted: bool) -> Iterator[str]:
        """Yield a line for each requirement. If the model was `refuted`, say that they prove nothing."""
        for tally in self.tallies:
            limits = tally.requirement.in_words(self._states, self._units)
            yield f"Requirement {quote(tally.requirement.name)}, {limits}: {tally.in_words()}."
        if refuted and self.tallies:
            yield "These verdicts rest on the model, which the log refutes. Do not rely on them."
