"""The flow over whole spans in long integers, for dynamics whose products cancel too much for floats."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.balls import TINY, Ball

#: The binary places that are tried in turn.
PLACES = (320, 960, 2880, 8640)
#: A table of results starts again when it holds this many numbers.
KEPT_NUMBERS = 200_000

Integers = NDArray[np.object_]
T = TypeVar("T")


def remember(table: dict[Any, T], key: Any, result: T, size: int) -> T:
    """Keep and return a result of `size` numbers. The latest hundreds always have room."""
    if len(table) > max(KEPT_NUMBERS // max(size, 100), 256):
        table.clear()
    table[key] = result
    return result


class FixedPointFlow:
    """The flow of A, with the states balanced so that the same binary places suit every entry.

    `series` bounds ``Σ |A span|^k``. Its row sums are units in which ``A span`` has a norm of about 1.
    """

    def __init__(self, A: Array, span: float, series: Array, moving: NDArray[np.bool_]) -> None:
        self._A, self._span, self._series, self._moving = A, span, series, moving
        self._wholes: dict[tuple[int, int], tuple[Integers, Integers]] = {}

    def whole(self, spans: int, wanted: Array) -> Ball:
        """Enclose the flow over so many spans, with errors within `wanted` if any number of places can."""
        for places in PLACES:
            try:
                values, errors = (self._as_floats(part, places) for part in self._whole(spans, places))
            except OverflowError:
                continue
            if (errors <= wanted).all() or places == PLACES[-1]:
                return Ball(values, (2 * errors + EPSILON * np.abs(values) + TINY) * self._moving)
        raise OverflowError

    @cached_property
    def _shifts(self) -> Integers:
        """A balanced entry times two to this power is the entry itself."""
        units = np.frexp(self._series.sum(axis=1))[1]
        return (units[:, None] - units).astype(object)

    def _as_floats(self, integers: Integers, places: int) -> Array:
        """Python divides integers with correct rounding."""
        shifts = self._shifts
        return ((integers << np.maximum(shifts, 0)) / (1 << (places - np.minimum(shifts, 0)))).astype(float)

    def _whole(self, spans: int, places: int) -> tuple[Integers, Integers]:
        """Return the balanced flow and its errors, both in units of the last place."""
        if (known := self._wholes.get((spans, places))) is not None:
            return known
        if spans == 1:
            values, errors = self._one_span(places)
        else:
            last = min(spans & -spans, spans // 2)
            (a, a_errors), (b, b_errors) = self._whole(spans - last, places), self._whole(last, places)
            values = (a @ b) >> places
            errors = ((abs(a) @ b_errors + a_errors @ (abs(b) + b_errors)) >> places) + 2
            if errors.max() >> places + 2048:
                raise OverflowError
        return remember(self._wholes, (spans, places), (values, errors * self._moving), values.size)

    def _one_span(self, places: int) -> tuple[Integers, Integers]:
        """Sum the Taylor series of the balanced matrix, which is exactly ``X / 2^scale``."""
        fractions, exponents = np.frexp(self._A)
        exponents = exponents.astype(object) - 54 + int(np.frexp(self._span)[1]) - self._shifts
        exponents *= self._A != 0
        scale = -min(exponents.min(), 0)
        X = np.ldexp(fractions, 53).astype(np.int64).astype(object) << (exponents + scale)
        norm = (abs(X).sum(axis=1).max() >> scale) + 1
        total = term = np.eye(len(X), dtype=int).astype(object) << places
        order = error = total_error = 0
        while order < 2 * norm or abs(term).max() > norm:
            order += 1
            term, error = ((X @ term) >> scale) // order, error * norm // order + 2
            total, total_error = total + term, total_error + error
        # Each later term is at most half the one before.
        return total, np.full(X.shape, total_error + error + norm, dtype=object)
