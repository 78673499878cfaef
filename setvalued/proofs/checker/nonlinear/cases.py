"""The cases of which readings of a row are right. Whichever may be wrong, some case trusts all the others.

For a sensor with at most q outliers in any m readings, a cell has q *ages*: how many readings ago its last
outliers were, the newest first, up to m − 1. Another may come only if the oldest has that age. So a
cell whose ages are greater allows all that one with smaller ages does.
"""

from __future__ import annotations

from itertools import combinations, product
from math import comb
from typing import Any

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import items, whole

#: The ages of each sensor that has outliers, in the order of the sensors.
Ages = tuple[tuple[int, ...], ...]


class Cases:
    """`outliers` has null or [q, m] for each sensor. Beside those, `max_faulty` may be wrong in each row."""

    def __init__(self, outliers: list[Any], max_faulty: int) -> None:
        self._max_faulty, self._wild, first = max_faulty, list[tuple[int, int]](), list[tuple[int, ...]]()
        for i, pair in enumerate(outliers):
            if pair is not None:
                q, m = (whole(count, "model.outliers", 1) for count in items(pair, "model.outliers", 2))
                if q > limits.MAX_CELLS or 2 ** len(first) > limits.MAX_CASES:
                    raise ProofFormatError("model.outliers is past the limits on cells and cases.")
                self._wild.append((i, m - 1))
                first.append((m - 1,) * q)
        self.first: Ages = tuple(first)

    def of(self, ages: Ages, heard: list[int]) -> list[tuple[frozenset[int], Ages]]:
        """Return the sensors that each case trusts, of those that have a value, and its new ages."""
        right, cases = max(len(heard) - self._max_faulty, 0), []
        if comb(len(heard), right) * 2 ** len(self._wild) > limits.MAX_CASES:
            raise ProofFormatError(f"A row is past the limit of {limits.MAX_CASES} cases.")
        subsets = list(combinations(heard, right))
        if not right:  # These add no trajectory, but show which readings cannot be right.
            subsets = [*((i,) for i in heard), *subsets]
        sensors = list(zip(self._wild, ages, strict=True))
        for subset in subsets:
            free = [i for (i, never), own in sensors if i in subset and own[-1] == never]
            for choice in product((False, True), repeat=len(free)):
                spent, later = {i for i, wild in zip(free, choice, strict=True) if wild}, []
                for (i, never), own in sensors:
                    older = tuple(min(age + 1, never) for age in own) if i in heard else own
                    later.append((0, *older[:-1]) if i in spent else older)
                cases.append((frozenset(subset) - spent, tuple(later)))
        return cases
