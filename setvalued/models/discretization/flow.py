"""The matrix exponential ``exp(A t)`` in ball arithmetic: with a proven bound on each entry's error.

Time is counted in spans, so short that the Taylor series converges fast within one. Whole spans are
products of powers, and the rest of a gap is the series. Every bound is built from the entries' own absolute
values and never from a norm, so any scaling of the states gives the result that balanced states would.
Sums may be taken in any order, and results may underflow.

Where the products cancel too much for floats, `FixedPointFlow` does the whole spans again in long integers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array

#: More than underflow can cost one sum of products.
TINY = 2.0**-1000


class Ball(NamedTuple):
    """Each true entry lies within `error` of `value`. Leading axes make a stack of matrices."""

    value: Array
    error: Array

    def __matmul__(self, other: Ball) -> Ball:
        terms, size = self.value.shape[-1], np.abs(other.value)
        error = np.abs(self.value) @ (other.error + (terms + 1) * EPSILON / 2 * size + TINY)
        error += self.error @ (size + other.error)
        return Ball(self.value @ other.value, error * (1 + (terms + 6) * EPSILON) + TINY)

    def at(self, index: Any) -> Ball:
        """Index both arrays."""
        return Ball(self.value[index], self.error[index])

    def reshape(self, *shape: int) -> Ball:
        """Reshape both arrays."""
        return Ball(self.value.reshape(shape), self.error.reshape(shape))


def exactly(value: Array) -> Ball:
    """Return a ball with no error."""
    return Ball(value, np.zeros(value.shape))


def stacked(balls: Iterable[Ball]) -> Ball:
    """Join balls along a new first axis."""
    values, errors = zip(*balls, strict=True)
    return Ball(np.array(values), np.array(errors))


def row_norms(matrices: Array) -> Array:
    """Return the length of each row, to a few ulp. No square overflows, and none that counts underflows."""
    size = np.abs(matrices)
    scale = size.max(axis=-1, keepdims=True) + TINY
    size /= scale
    return scale[..., 0] * np.sqrt(np.einsum("...j,...j->...", size, size))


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


#: A product is computed again in integers if an entry's error passes this share of it.
ACCURACY = 2.0**-40
#: An entry that has decayed to this share of its size within one span counts as zero in that test.
NEGLIGIBLE = 2.0**-200
#: No gap has more spans than this.
MAX_SPANS = 2.0**128


def longest_span(A: Array) -> float:
    """Return the power of two in which ``|A|`` turns by a quarter to a half. That ignores the units."""
    loops = np.abs(A) * _paths(A != 0).T  # Only links that lie on a loop set the eigenvalues.
    if loops.any():
        speed = max(np.abs(np.linalg.eigvals(loops)).max(), loops.diagonal().max(), TINY)
        return math.ldexp(0.5, -math.ceil(math.log2(speed)))
    return math.inf


class Flow:
    """The exponentials of one matrix. `span` is a power of two, at most `longest_span`.

    Attributes
    ----------
    moving
        The entries that can differ from the identity. The others are exact.
    terms
        The Taylor terms of one span. The last one stands for the whole tail.
    """

    def __init__(self, A: Array, span: float) -> None:
        self.matrix, self.span, self.moving = A, span, _paths(A != 0)
        n, X = len(A), A * span
        self._identity = np.eye(n)
        series = _geometric_series(np.maximum(np.abs(X), TINY * (A != 0)), self.moving)
        # A state at the end of a chain first moves in a late term. Without loops, the series ends.
        count = min(n + (16 if self.moving.diagonal().any() else 1), 40)
        pairs = np.empty((count, 2, n, n))
        pairs[0], factors = self._identity, np.array([X, np.abs(X)])
        orders = np.arange(count)[:, None, None]
        for k in range(1, count):
            np.matmul(pairs[k - 1], factors / k, out=pairs[k])
        values, sizes = pairs[:, 0].copy(), pairs[:, 1]
        # The allowance also covers evaluating the series: the time's rounding, its powers, and the sum.
        errors = (orders * (n + 3) + count) * EPSILON * sizes
        values[-1], errors[-1] = 0, 2 * sizes[-1] @ series
        underflow = TINY * np.outer(series.sum(axis=1), series.sum(axis=0)) * self.moving
        errors[0] = EPSILON * self._identity * self.moving + underflow
        self.terms, self._sizes = Ball(values, errors), (sizes + errors).reshape(count, -1)
        self._growth = self.growth(1)

        # Integers cost far more than floats in a large model, which therefore settles for less.
        self._accuracy = ACCURACY * max(1, n / 8) ** 6
        self._precise = FixedPointFlow(A, span, series, self.moving)
        self._wholes: dict[int, Ball] = {}
        self._first = exactly(self._identity[None])

    def over(self, duration: float) -> Ball:
        """Enclose ``exp(A t)`` for every t that rounds to `duration`."""
        if TINY < duration < self.span:
            return self._within(duration / self.span)
        if duration / self.span > MAX_SPANS:
            raise OverflowError
        slip = max(math.ulp(duration) / 2, math.ulp(0))
        growth = self.growth(min(slip / self.span, 1))
        if slip > self.span:
            # The series does not reach that far. Start from the float below, and look only forward.
            duration, slip = math.nextafter(duration, 0), 4 * slip
            for level in range(round(math.log2(slip / self.span))):
                value, error = self.whole(1 << level)
                growth = np.maximum(growth, (np.abs(value) + error) @ growth * (1 + 2.0**-30))
        spans, rest = divmod(duration, self.span)
        flow = self._within(rest / self.span)
        if spans:
            flow = self.whole(int(spans)) @ flow
        # Multiplying by A before taking absolute values leaves out the fast modes that have died.
        blur = flow.error + (len(growth) + 1) * EPSILON * np.abs(flow.value)
        rate = np.abs(flow.value @ self.matrix) + blur @ np.abs(self.matrix) + TINY
        slipped = slip * (rate @ growth) * self.moving
        if spans and (slipped > (np.abs(flow.value) + self._identity) @ self._growth + TINY).any():
            raise OverflowError  # The gap's last digit decides the motion.
        return Ball(flow.value, (flow.error + TINY) * self.moving + slipped)

    def whole(self, spans: int) -> Ball:
        """Enclose the flow over a whole number of spans."""
        if spans <= 1:
            return self._within(spans)
        if (known := self._wholes.get(spans)) is not None:
            return known
        last = min(spans & -spans, spans // 2)
        value, error = self.whole(spans - last) @ self.whole(last)
        if not np.isfinite(value).all():
            raise OverflowError
        flow = Ball(value, error * self.moving)
        allowed = (self._accuracy * np.abs(value) + NEGLIGIBLE * self._identity) @ self._growth + 2**20 * TINY
        if not (flow.error <= allowed).all():
            flow = self._precise.whole(spans, allowed / 2**10)
        return remember(self._wholes, spans, flow, value.size)

    def first(self, count: int) -> Ball:
        """Enclose the flows over 0, 1, 2, ... spans, at least `count` of them."""
        first = self._first
        if len(first.value) < count:
            inner = stacked(map(self.whole, range(min(count, 16))))
            outer = stacked(map(self.whole, range(0, count, 16)))
            self._first = first = (outer.at(np.s_[:, None]) @ inner).reshape(-1, *self.matrix.shape)
        return first

    def powers(self, shares: Array | float) -> Array:
        """Return the weight of each term at these shares of a span."""
        powers = np.empty((*getattr(shares, "shape", ()), len(self._sizes)))
        powers.T[0], powers.T[1:] = 1, shares
        return np.multiply.accumulate(powers, axis=-1)

    def growth(self, share: float) -> Array:
        """Bound ``exp(|A| t)`` up to this share of a span."""
        return (self.powers(share) @ self._sizes).reshape(self.matrix.shape)

    def _within(self, share: float) -> Ball:
        powers, (values, errors) = self.powers(share), self.terms.reshape(len(self._sizes), -1)
        flow = Ball(powers[1:] @ values[1:] + values[0], powers @ errors)
        return flow.reshape(*self.matrix.shape)


def _paths(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the pairs of states that one or more links join."""
    paths = links.astype(float)
    for _ in range((len(links) - 1).bit_length()):
        paths = np.minimum(paths + paths @ paths, 1)
    return paths > 0


def _geometric_series(X: Array, moving: NDArray[np.bool_]) -> Array:
    """Return an S with ``S ≥ I + X S``, for X ≥ 0. It bounds ``Σ X^k``, and so ``exp(X)``."""
    identity, power = np.eye(len(X)), 1.25 * X
    S = 1.5 * identity + TINY * moving
    for _ in range(6 + len(X).bit_length()):
        S, power = S + power @ S, power @ power
    if not ((identity + X @ S) * (1 + 2.0**-30) + TINY / 2**20 * moving <= S).all():
        raise OverflowError
    return S
