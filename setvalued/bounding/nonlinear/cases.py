"""The cases of which readings are right, for sensors that may be faulty or have outliers."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import accumulate, combinations, product
from typing import Any

import numpy as np

from setvalued import limits
from setvalued.errors import ModelError
from setvalued.models import BaseModel

Ages = tuple[int, ...]


class Cases:
    """Lists the cases of a row. One of them trusts any given reading that is right, and none that is wrong.

    A sensor with ``outliers=(q, m)`` has q ages: how many readings ago its last outliers were, the newest
    first. An age of m − 1 is as good as never, and only then may another be spent. Older is more permissive.
    """

    def __init__(self, model: BaseModel, max_faulty: int) -> None:
        self._sensors, self._max_faulty = len(model.sensors), max_faulty
        allowances = {i: sensor.outliers for i, sensor in enumerate(model.sensors) if sensor.outliers}
        #: So many cells keep apart the runs of outliers, which is what makes a sensor be believed again.
        self.least_cells = math.prod(q + 1 for q, _ in allowances.values())
        count = math.comb(self._sensors, max_faulty) * 2 ** len(allowances)
        if count > limits.MAX_CASES or self.least_cells > limits.MAX_CELLS:
            raise ModelError(
                f"max_faulty and outliers make {count:,} cases in each row and at least {self.least_cells:,} "
                f"patterns, past the limit of {limits.MAX_CASES} cases or {limits.MAX_CELLS:,} cells. Allow "
                "fewer, or join sensors that fail together into one."
            )
        ends = accumulate(q for q, _ in allowances.values())
        self._wild = [
            (i, end - q, end, m - 1) for (i, (q, m)), end in zip(allowances.items(), ends, strict=True)
        ]
        self.first: Ages = tuple(m - 1 for q, m in allowances.values() for _ in range(q))
        self.spans = np.array(self.first, float) + 1
        #: For each sensor, where its ages begin and end, and m − 1.
        self.table = np.zeros((self._sensors, 3), np.int64)
        for i, *entries in self._wild:
            self.table[i] = entries
        self._remember()

    def _remember(self) -> None:
        self.of, self.class_of = lru_cache(4096)(self._of), lru_cache(4096)(self._class_of)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("of", "class_of")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._remember()

    def _of(self, ages: Ages, heard: tuple[int, ...]) -> list[tuple[Any, Ages]]:
        """Return the sensors that each case trusts, as marks, and its ages. The most trusting is first."""
        subsets = list(combinations(heard, max(len(heard) - self._max_faulty, 0)))
        if len(heard) <= self._max_faulty:  # These add no state, but show which readings cannot be right.
            subsets = [(i,) for i in heard] + subsets
        cases = []
        for subset in subsets:
            free = [i for i, _, end, never in self._wild if i in subset and ages[end - 1] == never]
            for choice in product((False, True), repeat=len(free)):
                spent, later = {i for i, wild in zip(free, choice, strict=True) if wild}, list(ages)
                for i, start, end, never in self._wild:
                    if i in heard:
                        older = [min(age + 1, never) for age in ages[start:end]]
                        later[start:end] = [0, *older[:-1]] if i in spent else older
                trust = np.zeros((1, self._sensors), bool)
                trust[0, [i for i in subset if i not in spent]] = True
                cases.append((trust, tuple(later)))
        return cases

    def _class_of(self, ages: Ages) -> int:
        """Number the combination of how many outliers in a row each sensor has just had."""
        number = 0
        for _, start, end, _ in self._wild:
            number = number * (end - start + 1) + sum(age == k for k, age in enumerate(ages[start:end]))
        return number
