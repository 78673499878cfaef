"""The cases of which readings of a row are right. Whichever may be wrong, some case trusts all the others.

For a sensor with at most q outliers in any m readings, a cell has q *ages*: how many readings ago its last
outliers were, the newest first, up to m − 1. Another may come only if the oldest has that age. So a
cell whose ages are greater allows all that one with smaller ages does.

`max_faulty` counts within a row of the log. A sensor's *lag* is its delay less the least delay. With lags,
the readings of one state stand in several rows of the log, so a cell also knows how many faults each of
the rows to come has left. There too, more allows all that less does.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, combinations, product
from math import comb, prod
from typing import Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import items, whole

#: The ages of each sensor that has outliers, in the order of the sensors, and then the faults left.
Ages = tuple[tuple[int, ...], ...]


class Cases:
    """`outliers` has null or [q, m] for each sensor. Beside those, `max_faulty` may be wrong in each row."""

    def __init__(self, outliers: list[Any], max_faulty: int, delays: list[int]) -> None:
        self._max_faulty, self._wild, first = max_faulty, list[tuple[int, int]](), list[tuple[int, ...]]()
        for i, pair in enumerate(outliers):
            if pair is not None:
                q, m = (whole(count, "model.outliers", 1) for count in items(pair, "model.outliers", 2))
                if q > limits.MAX_CELLS or 2 ** len(first) > limits.MAX_CASES:
                    raise ProofFormatError("model.outliers is past the limits on cells and cases.")
                self._wild.append((i, m - 1))
                first.append((m - 1,) * q)
        self._lags = [(delay - min(delays)) * bool(max_faulty) for delay in delays]
        self.first: Ages = (*first, (max_faulty,) * max(self._lags, default=0))

    def _right(self, left: tuple[int, ...], heard: list[int]) -> Iterator[tuple[list[int], tuple[int, ...]]]:
        """Yield the sensors that are not faulty in each case, and the faults that later rows have left."""
        left, lags = (*left, self._max_faulty), sorted({self._lags[i] for i in heard})
        groups = {lag: [i for i in heard if self._lags[i] == lag] for lag in lags}
        most = {lag: min(len(own), left[lag]) for lag, own in groups.items()}
        # A row's readings of lag 0 are its last, so they may as well use up its faults.
        counts = {lag: range(0 if lag else most[lag], most[lag] + 1) for lag in lags}
        ways = prod(sum(comb(len(own), wrong) for wrong in counts[lag]) for lag, own in groups.items())
        if ways * 2 ** len(self._wild) > limits.MAX_CASES:
            raise ProofFormatError(f"A row is past the limit of {limits.MAX_CASES} cases.")
        choices = []
        for lag, own in groups.items():
            subsets = [right for wrong in counts[lag] for right in combinations(own, len(own) - wrong)]
            # Single sensors add no trajectory where none need be right, but show which cannot be.
            choices.append([(i,) for i in own if subsets == [()]] + subsets)
        for choice in product(*choices):
            later = list(left)
            for (lag, own), right in zip(groups.items(), choice, strict=True):
                later[lag] -= len(own) - len(right)
            yield sorted(chain(*choice)), tuple(later[1:])

    def of(self, ages: Ages, heard: list[int]) -> list[tuple[frozenset[int], Ages]]:
        """Return the sensors that each case trusts, of those that have a value, and its new ages."""
        sensors, cases = list(zip(self._wild, ages[:-1], strict=True)), []
        for subset, left in self._right(ages[-1], heard):
            free = [i for (i, never), own in sensors if i in subset and own[-1] == never]
            for choice in product((False, True), repeat=len(free)):
                spent, later = {i for i, wild in zip(free, choice, strict=True) if wild}, []
                for (i, never), own in sensors:
                    older = tuple(min(age + 1, never) for age in own) if i in heard else own
                    later.append((0, *older[:-1]) if i in spent else older)
                cases.append((frozenset(subset) - spent, (*later, left)))
        return cases
