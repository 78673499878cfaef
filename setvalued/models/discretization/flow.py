"""The matrix exponential ``exp(A t)``, with a proven bound on each entry's error.

Time is counted in spans, so short that the Taylor series converges fast within one. Whole spans are
products of powers, and the rest of a gap is the series. Every bound is built from the entries' own absolute
values and never from a norm, so any scaling of the states gives the result that balanced states would.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.balls import TINY, Ball, exactly, stacked
from setvalued.models.discretization.fixed_point import FixedPointFlow, remember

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
