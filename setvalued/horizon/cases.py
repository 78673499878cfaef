"""The cases of which readings are right, for sensors that may be faulty or have outliers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate, chain, combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from setvalued import limits
from setvalued.arrays import Array, as_count
from setvalued.errors import ModelError
from setvalued.models import BaseModel
from setvalued.models.model import AnySensor, input_gain_at, linear_part
from setvalued.sets.hull import ties_coordinates
from setvalued.solvers.rows import Reading

Ages = tuple[int, ...]


class Cases:
    """Lists the cases of a row. One of them trusts any given reading that is right, and none that is wrong.

    What may yet be wrong is a branch's hypothesis: whole numbers, each more permissive the greater it is.

    A sensor with ``outliers=(q, m)`` has q *ages*: how many readings ago its last outliers were, the newest
    first. An age of m − 1 is as good as never, and only then may another be spent.

    `max_faulty` counts within a row of the log. With unequal delays, the readings of one state stand in
    several such rows, so the ages are followed by the number of faults that each of those has left.
    """

    def __init__(self, model: BaseModel, max_faulty: int) -> None:
        self._sensors, self.max_faulty = len(model.sensors), as_count(max_faulty, "max_faulty")
        if self.max_faulty and self.max_faulty >= self._sensors:
            raise ModelError(
                f"max_faulty is {self.max_faulty} and the model has {self._sensors} sensor(s), so no reading "
                "could be trusted. Keep it below the number of sensors."
            )
        delays = [sensor.delay * bool(self.max_faulty) for sensor in model.sensors]
        #: For each sensor, by how many rows its readings come later than the earliest.
        self._lags = [delay - min(delays) for delay in delays]
        self.spread = max(self._lags, default=0)
        sizes = [(lag, self._lags.count(lag)) for lag in set(self._lags)]
        if math.prod(math.comb(size, min(size, self.max_faulty)) for _, size in sizes) > limits.MAX_SUBSETS:
            raise ModelError(
                f"max_faulty={self.max_faulty} with {self._sensors} sensors needs more solves per step than "
                f"the limit of {limits.MAX_SUBSETS:,} subsets. Lower max_faulty, or join sensors that fail "
                "together into one."
            )
        allowances = {i: sensor.outliers for i, sensor in enumerate(model.sensors) if sensor.outliers}
        #: The most cases of one row.
        self.count = 2 ** len(allowances) * math.prod(
            sum(math.comb(size, wrong) for wrong in self._spendable(lag, size, self.max_faulty))
            for lag, size in sizes
        )
        #: So many branches keep apart the runs of outliers, which is what makes a sensor be believed again.
        self.least_branches = math.prod(q + 1 for q, _ in allowances.values())
        ends = accumulate(q for q, _ in allowances.values())
        self._outliers = [
            (i, end - q, end, m - 1) for (i, (q, m)), end in zip(allowances.items(), ends, strict=True)
        ]
        self.first: Ages = (
            *(m - 1 for q, m in allowances.values() for _ in range(q)),
            *[self.max_faulty] * self.spread,
        )
        self.spans = np.array(self.first, float) + 1
        #: Whether any reading may be wrong.
        self.doubted = bool(self.first or self.max_faulty)
        #: For each sensor, where its ages begin and end, and m − 1.
        self.table = np.zeros((self._sensors, 3), np.int64)
        for i, *entries in self._outliers:
            self.table[i] = entries
        self._remember()

    def _remember(self) -> None:
        self.of, self.class_of = lru_cache(4096)(self._of), lru_cache(4096)(self._class_of)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("of", "class_of")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._remember()

    @staticmethod
    def _spendable(lag: int, size: int, left: int) -> range:
        """Return how many readings of a logged row a case may distrust. The last use up its faults."""
        return range(0 if lag else min(size, left), min(size, left) + 1)

    def _groups(self, measured: Sequence[int]) -> list[tuple[int, list[int]]]:
        lags = sorted({self._lags[i] for i in measured})
        return [(lag, [i for i in measured if self._lags[i] == lag]) for lag in lags]

    def subsets(self, measured: Sequence[int]) -> list[tuple[int, ...]]:
        """Return subsets of which one holds only right sensors, whatever the other rows have spent."""
        choices = (combinations(own, max(len(own) - self.max_faulty, 0)) for _, own in self._groups(measured))
        return [tuple(sorted(chain(*choice))) for choice in product(*choices)]

    def vouched(self, model: BaseModel, reading: Reading) -> NDArray[np.bool_]:
        """Mark the values that keep their bounds whichever sensors are faulty, such as the median of three.

        Among intervals for one quantity, that is each which holds Marzullo's (1990): over `max_faulty` of
        them begin no lower than it, and as many end no higher. One of each lot is right.
        """
        groups, marks = defaultdict[Any, dict[int, Any]](dict), np.zeros(model.outputs, bool)
        for i, (sensor, columns) in enumerate(zip(model.sensors, model.sensor_slices, strict=True)):
            for k, quantity, low, high in _intervals(sensor, reading.step, reading.measurement[columns]):
                groups[self._lags[i], quantity][i] = columns.start + k, low, high
        for group in (list(group.values()) for group in groups.values() if len(group) > self.max_faulty):
            least = sorted(low for _, low, _ in group)[-1 - self.max_faulty]
            most = sorted(high for _, _, high in group)[self.max_faulty]
            marks[[column for column, low, high in group if low <= least and high >= most]] = True
        return marks

    def _right(self, left: Ages, measured: Sequence[int]) -> Iterator[tuple[list[int], Ages]]:
        """Yield the sensors that are not faulty in each case, and the faults that later rows have left."""
        groups, left, choices = self._groups(measured), (*left, self.max_faulty), list[list[Ages]]()
        for lag, own in groups:
            counts = self._spendable(lag, len(own), left[lag])
            # A single sensor adds no state where none need be right, but shows whether it can be.
            choices.append([(i,) for i in own if not lag and len(own) <= left[lag]])
            choices[-1] += [right for wrong in counts for right in combinations(own, len(own) - wrong)]
        for choice in product(*choices):
            later = list(left)
            for (lag, own), right in zip(groups, choice, strict=True):
                later[lag] -= len(own) - len(right)
            yield sorted(chain(*choice)), tuple(later[1:])

    def choices(self, ages: Ages, measured: Sequence[int]) -> Iterator[tuple[list[int], list[int], Ages]]:
        """Yield each set of sensors that are not faulty, those that may be outliers, and the faults left."""
        for subset, left in self._right(ages[len(ages) - self.spread :], measured):
            yield (
                subset,
                [i for i, _, end, never in self._outliers if i in subset and ages[end - 1] == never],
                left,
            )

    def _of(self, ages: Ages, measured: tuple[int, ...]) -> list[tuple[Any, Ages]]:
        """Return the sensors that each case trusts, as marks, and its ages. The most trusting is first."""
        cases, own = [], len(ages) - self.spread
        for subset, free, left in self.choices(ages, measured):
            for choice in product((False, True), repeat=len(free)):
                spent = {i for i, spends in zip(free, choice, strict=True) if spends}
                trust = np.zeros((1, self._sensors), bool)
                trust[0, [i for i in subset if i not in spent]] = True
                cases.append((trust, self.aged(ages[:own], measured, spent) + left))
        return cases

    def aged(self, ages: Ages, measured: Sequence[int], spent: Collection[int] = ()) -> Ages:
        """Return the ages after a row in which some sensors have a value, and some of those an outlier."""
        later = list(ages)
        for i, start, end, never in self._outliers:
            if i in measured:
                older = [min(age + 1, never) for age in ages[start:end]]
                later[start:end] = [0, *older[:-1]] if i in spent else older
        return tuple(later)

    def _class_of(self, ages: Ages) -> int:
        """Number the combination of the outliers in a row that each sensor has just had, and faults left."""
        number = 0
        for _, start, end, _ in self._outliers:
            number = number * (end - start + 1) + sum(age == k for k, age in enumerate(ages[start:end]))
        return hash((number, ages[-self.spread :])) % 2**50 if self.spread else number

    def readings_until_outlier(self, ages: Ages) -> float:
        """Return how many more readings of each sensor are sure to be no outliers."""
        return min((never - ages[end - 1] for _, _, end, never in self._outliers), default=math.inf)


def _intervals(sensor: AnySensor, step: int, values: Array) -> Iterator[tuple[int, Any, Fraction, Fraction]]:
    """Yield each output that has a value and a noise of its own: what it reads, and where that lies."""
    if sensor.outliers or sensor.period is not None or (sensor.graph and sensor.graph.reads("noise")):
        return
    stage, D = linear_part(sensor, step, values), input_gain_at(sensor, step, values)
    if stage.uncertainty or any(map(ties_coordinates, stage.noises)):
        return
    sides = [side for noise in stage.noises for side in zip(noise.lower, noise.upper, strict=True)]
    shared = stage.noise_gain[:, np.count_nonzero(stage.noise_gain, axis=0) > 1].any(axis=1)
    for k in np.flatnonzero(~np.isnan(values) & ~shared).tolist():
        pairs = zip(stage.noise_gain[k], sides, strict=True)
        ends = [sorted(Fraction(gain) * Fraction(end) for end in side) for gain, side in pairs if gain]
        quantity = tuple(stage.matrix[k]), tuple(D[k]), sensor.graph and (sensor.graph, k)
        value = Fraction(values[k])
        yield k, quantity, value - sum(high for _, high in ends), value - sum(low for low, _ in ends)
